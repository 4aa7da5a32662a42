import os
import signal
import subprocess
import sys
import textwrap

import psutil
import pytest
import torch

from admm_t2star.parallel import executors, machine
from admm_t2star.parallel.executors import Pool, open_pool
from admm_t2star.parallel.processes import ProcessPool, can_fork
from benchmarks.disturbances import wait_until

pytestmark = pytest.mark.skipif(not can_fork(), reason="this system does not fork")


def test_a_job_that_cannot_be_pickled_runs_in_other_processes():
    def job(number):
        return os.getpid(), 1 / number

    found = dict(ProcessPool(2).run(job, enumerate([4, 2, 0, 1])))
    assert isinstance(found.pop(2), ZeroDivisionError)
    assert {index: value for index, (_, value) in found.items()} == {0: 0.25, 1: 0.5, 3: 1}
    assert os.getpid() not in {pid for pid, _ in found.values()}


@pytest.mark.parametrize("always", [False, True])
def test_a_worker_that_dies_costs_a_retry_or_at_most_its_own_slice(tmp_path, always):
    def job(number):
        if number == 3 and (always or not (tmp_path / "died").exists()):
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return number

    found = sorted(ProcessPool(3).run(job, enumerate(range(9))), key=lambda pair: pair[0])
    if always:
        assert "its process died" in str(found.pop(3)[1])
    assert found == [(n, n) for n in range(9) if not (always and n == 3)]


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.slow
def test_no_worker_outlives_a_script_without_a_main_guard(tmp_path, stop):
    script = """
        import os, signal, time
        from admm_t2star.parallel.processes import ProcessPool

        def job(_):
            open(f"{os.getpid()}.pid", "w").close()
            time.sleep(600)

        signal.signal(signal.SIGINT, signal.default_int_handler)
        list(ProcessPool(2).run(job, enumerate(range(9))))
    """
    (tmp_path / "script.py").write_text(textwrap.dedent(script))
    line = [sys.executable, "script.py"]
    with subprocess.Popen(line, cwd=tmp_path, stderr=subprocess.DEVNULL) as parent:
        wait_until(lambda: len(list(tmp_path.glob("*.pid"))) == 2)
        workers = [psutil.Process(int(path.stem)) for path in tmp_path.glob("*.pid")]
        parent.send_signal(stop)
        parent.wait(60)

    def has_ended(worker):
        try:
            return worker.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(lambda: all(map(has_ended, workers)), 60)


@pytest.mark.parametrize(
    ("slices", "options", "kind", "workers"),
    [
        (1, {}, Pool, 1),
        (6, {}, Pool, 6),
        (100, {}, ProcessPool, 32),
        (100, {"jobs": 20}, ProcessPool, 20),
        (100, {"slice_bytes": 5 * 2**30}, ProcessPool, 12),
        (100, {"slice_bytes": 2**40}, Pool, 1),
    ],
)
def test_workers_follow_the_slices_the_cores_and_the_memory(
    monkeypatch, slices, options, kind, workers
):
    monkeypatch.setattr(executors, "usable_cores", lambda: 32)
    monkeypatch.setattr(executors, "usable_memory", lambda: 100 * 2**30)
    with open_pool(None, slices, "cpu", **options) as pool:
        assert type(pool) is kind
        assert (pool.workers if kind is ProcessPool else pool.capacity()) == workers


@pytest.mark.parametrize(
    "files",
    [
        {
            "self/cgroup": "0::/job/step\n",
            "job/cpu.max": "250000 100000",
            "job/step/cpu.max": "max 100000",
            "job/memory.max": "4096",
        },
        {
            "self/cgroup": "4:memory:/job\n3:cpu,cpuacct:/job\n",
            "cpu,cpuacct/cpu.cfs_quota_us": "-1",
            "cpu,cpuacct/cpu.cfs_period_us": "100000",
            "cpu,cpuacct/job/cpu.cfs_quota_us": "300000",
            "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
            "memory/job/memory.limit_in_bytes": "4096",
        },
    ],
    ids=["version 2", "version 1"],
)
def test_the_limits_of_a_control_group_count(tmp_path, monkeypatch, files):
    for name, text in {**files, "meminfo": "MemTotal: 99 kB\nMemAvailable: 8 kB\n"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "PROC", tmp_path)
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16))
    assert (machine.usable_cores(), machine.usable_memory()) == (3, 4096)
    (tmp_path / "self/cgroup").unlink()
    assert (machine.usable_cores(), machine.usable_memory()) == (16, 8192)
