PYTHON ?= python3
CHROMIUM ?= chromium
BIN := .venv/bin
READY := .venv/.installed
run_tests = OMP_NUM_THREADS=1 $(1)/bin/python -m pytest -n 2 --dist worksteal

.PHONY: install demo lint docs docs-pictures test test-all test-lowest test-newest test-gpu dist check-dist bench bench-volume bench-accuracy paper weights

install: $(READY)

# torch goes first, at its tested version, so that no other package pulls in a different build.
# Only the modules that are used get compiled, which saves a minute.
unexport PYTHONDONTWRITEBYTECODE
$(READY): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile -c constraints.txt torch==2.13.0
	$(BIN)/python -m pip install --quiet --no-compile -c constraints.txt -e ".[dev]"
	touch $@

demo: $(READY)
	$(BIN)/admm-t2star demo -o outputs/demo --overwrite

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Sphinx cannot tell when the generated pages are out of date, so it starts afresh.
docs: $(READY)
	rm -rf outputs/docs
	$(BIN)/sphinx-build --quiet --fail-on-warning docs outputs/docs

# Chromium will not start as root with its sandbox.
docs-pictures: $(READY)
	rm -rf outputs/pictures
	$(BIN)/python -m tests.manual.blocks docs/tutorial.md outputs/pictures
	$(CHROMIUM) --headless --disable-background-networking --hide-scrollbars \
		$$(test $$(id -u) = 0 && echo --no-sandbox) --window-size=900,835 \
		--screenshot=outputs/pictures/tutorial-report.png outputs/pictures/maps/report.html
	cp outputs/pictures/tutorial-*.png docs/images

test: $(READY)
	$(MAKE) -j 2 lint docs
	$(call run_tests,.venv) -m "not slow"

test-all: $(READY)
	$(MAKE) -j 2 lint docs
	$(call run_tests,.venv)

# These two install afresh each time. Old releases use what newer ones have deprecated.
test-lowest:
	$(PYTHON) -m venv --clear outputs/lowest
	$(PYTHON) tests/lowest_bounds.py > outputs/lowest/constraints.txt
	outputs/lowest/bin/python -m pip install --quiet -c outputs/lowest/constraints.txt -e ".[dev]"
	$(call run_tests,outputs/lowest) -W ignore::DeprecationWarning

# Give the newest Python too, as in PYTHON=python3.14.
test-newest:
	$(PYTHON) -m venv --clear outputs/newest
	outputs/newest/bin/python -m pip install --quiet -e ".[dev]"
	$(call run_tests,outputs/newest)

# Without a GPU the tests would all skip, which must not pass for a success.
test-gpu: $(READY)
	$(BIN)/python -c "import sys, torch; torch.cuda.is_available() or sys.exit('torch finds no CUDA GPU here')"
	$(BIN)/python -m pytest tests/gpu
	$(BIN)/python -m benchmarks.speed gpu --no-bart

# The wheel is built from the sdist, so a file that the sdist lacks shows in both.
dist: $(READY)
	rm -rf dist
	$(BIN)/python -m build

check-dist: dist
	$(BIN)/python -m tests.distributions dist

# Trains the model from nothing on the simulator, and then its uncertainty. Run it again to resume.
weights: outputs/weights/weights.safetensors

outputs/weights-start/weights.safetensors: | $(READY)
	$(BIN)/python train.py -o $(@D) experiment=shipped

outputs/weights/weights.safetensors: outputs/weights-start/weights.safetensors
	$(BIN)/python train.py -o $(@D) --overwrite --weights $< experiment=intervals

# These need BART on the PATH (Debian package `bart`), and save tables in outputs/benchmarks.
bench: $(READY)
	$(BIN)/python -m benchmarks.speed

bench-volume: $(READY)
	$(BIN)/python -m benchmarks.paper_volume

bench-accuracy: $(READY)
	$(BIN)/python -m benchmarks.panel
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.uncertainty
	$(BIN)/python -m benchmarks.sampling_design
	$(BIN)/python -m benchmarks.tuning
	$(BIN)/python -m benchmarks.ablation
	$(BIN)/python -m benchmarks.water_fat

paper: $(READY)
	$(BIN)/python -m benchmarks.paper_experiments
