import os
import subprocess
import sys
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from admm_t2star.parallel import machine, processes, workers
from admm_t2star.parallel.processes import ProcessPool, can_fork
from tests.support import ROOT

needs_fork = pytest.mark.skipif(not can_fork(), reason="this system does not fork")

# Without a `__main__` guard, and as on macOS. The first job takes until a process answers.
SCRIPT = """
    import itertools, multiprocessing, operator, os, time, torch
    from tqdm import tqdm
    from admm_t2star.cli import main
    from admm_t2star.parallel import processes, workers

    multiprocessing.set_start_method("spawn")
    processes.can_fork = lambda: False
    print("began")
    items = ((n, time.sleep(0.02) or os.getpid) for n in range(10_000))
    pids = (pid for _, pid in processes.ProcessPool(1).run(operator.call, items))
    assert any(pid != os.getpid() for pid in pids)
    pids.close()

    def own(x):
        return x + 1

    worker = workers.SpawnedWorker(workers.pickled(own))
    assert not worker.is_ready(wait=True)
    worker.stop()
    for job in (own, lambda x: x + 1):
        assert dict(processes.ProcessPool(2).run(job, enumerate([3, 4]))) == {0: 4, 1: 5}
    main(["simulate", "-o", "scan.npz", "--size", "2x32x32", "--rate", "1"])
"""


@pytest.mark.slow
def test_new_interpreters_take_over_from_threads_and_leak_nothing(tmp_path):
    (tmp_path / "script.py").write_text(textwrap.dedent(SCRIPT))
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("began") == 1
    assert "leaked" not in done.stderr and "Traceback" not in done.stderr


@needs_fork
def test_no_tensor_crosses_through_shared_memory():
    item = torch.arange(6.0).view(2, 3).T
    [(_, (was_shared, result))] = ProcessPool(2).run(lambda x: (x.is_shared(), 2 * x), [(0, item)])
    assert not (was_shared or item.is_shared() or result.is_shared())
    assert result.tolist() == [[0, 6], [2, 8], [4, 10]]


@needs_fork
def test_a_caller_can_leave_while_a_worker_is_halfway_through_an_answer(monkeypatch, tmp_path):
    """As on a full disk. An executor's shutdown would wait for the other half for ever."""
    send, (halfway, tell) = workers._send, os.pipe()

    def stalling(pipe, message):
        if len(message) < 1000:
            return send(pipe, message)
        pipe.write(len(message).to_bytes(8) + message[:500])
        pipe.flush()
        os.write(tell, b".")
        return threading.Event().wait()

    monkeypatch.setattr(workers, "_send", stalling)
    outcomes = ProcessPool(2).run(bytes, enumerate([2000, 1]))
    assert next(outcomes) == (1, b"\0") and os.read(halfway, 1)
    outcomes.close()
    os.close(halfway)
    os.close(tell)


@needs_fork
def test_an_error_that_cannot_be_pickled_keeps_its_message():
    class Local(Exception):
        pass

    def job(_):
        raise Local("the prior failed")

    assert str(dict(ProcessPool(2).run(job, [(0, 0)]))[0]) == "the prior failed"


@needs_fork
def test_nothing_forks_from_a_thread_or_once_autograd_has_threads(tmp_path, monkeypatch):
    with ThreadPoolExecutor(1) as executor:
        assert not executor.submit(can_fork).result()
    monkeypatch.setattr(machine, "PROC", tmp_path)
    (tmp_path / "self/task/7").mkdir(parents=True)
    for name, expected in (("python", True), ("pt_autograd_0", False)):
        (tmp_path / "self/task/7/comm").write_text(f"{name}\n")
        assert processes.can_fork() is expected
