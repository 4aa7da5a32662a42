import json
import subprocess
import sys
from contextlib import ExitStack

import pytest

from admm_t2star import InputError
from admm_t2star.parallel.executors import failure_reason, open_pool
from benchmarks.disturbances import wait_until

LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
ABSENT = "sys.modules['admm_t2star'] = None"
OLDER = "import admm_t2star._version as v; v.__version__ = '0.0.1'"


@pytest.fixture
def start_dask():
    def start(part, prelude, *arguments):
        code = f"import sys; {prelude}; from distributed.cli.dask_{part} import main; main()"
        line = [sys.executable, "-c", code, *LOOPBACK, *map(str, arguments)]
        process = stack.enter_context(subprocess.Popen(line, stderr=subprocess.DEVNULL))
        stack.callback(process.kill)
        return process

    with ExitStack() as stack:
        yield start


@pytest.mark.parametrize(
    ("scheduler", "worker", "message"),
    [
        (ABSENT, None, "the Dask scheduler has no admm-t2star; install .* start them again$"),
        ("pass", OLDER, "the Dask worker at tcp://127.0.0.1:.* has admm-t2star 0.0.1; install"),
    ],
    ids=["scheduler", "worker"],
)
@pytest.mark.slow
def test_a_cluster_without_this_release_is_named(tmp_path, start_dask, scheduler, worker, message):
    from distributed import Client

    file = tmp_path / "scheduler.json"
    start_dask("scheduler", scheduler, "--port", 0, "--scheduler-file", file)
    wait_until(lambda: file.exists() and file.stat().st_size)
    address = json.loads(file.read_text())["address"]
    if worker:
        start_dask("worker", worker, address, "--no-nanny", "--nthreads", 1)
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(1, timeout=120)
    with pytest.raises(InputError, match=message), open_pool(address, 2, "cpu"):
        pass


def test_a_scheduler_that_ends_during_a_run_is_a_lost_connection(tmp_path, start_dask):
    file = tmp_path / "scheduler.json"
    scheduler = start_dask("scheduler", "pass", "--port", 0, "--scheduler-file", file)
    wait_until(lambda: file.exists() and file.stat().st_size)

    def items():
        yield 0, -1
        scheduler.kill()

    address = json.loads(file.read_text())["address"]
    with pytest.raises(ConnectionError, match="lost the sch"), open_pool(address, 1, "cpu") as pool:
        list(pool.run(abs, items()))


def test_a_wrapped_message_is_not_cut_in_mid_sentence():
    wrapped = RuntimeError("The graph could\nnot be read. This often\nhappens.\n\nTraceback")
    assert failure_reason(wrapped) == "The graph could not be read"
    assert failure_reason(MemoryError()) == "MemoryError"
