PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: install demo lint test bench bench-volume bench-accuracy paper weights

install: $(READY)

# torch goes first, at its tested version, so that no other package pulls in a different build.
$(READY): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt torch==2.13.0
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@

demo: $(READY)
	$(BIN)/admm-t2star demo -o outputs/demo --overwrite

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test: lint
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2

# Trains the shipped weights anew, into outputs/weights.
weights: $(READY)
	$(BIN)/python train.py -o outputs/weights --weights tests/stored/shipped-1.safetensors experiment=shipped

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

paper: $(READY)
	$(BIN)/python -m benchmarks.paper_experiments
