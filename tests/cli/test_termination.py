import importlib
import signal

import pytest

from admm_t2star.pipeline.recon.partial import FinishedSlices


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("info a", "starts again"),
        ("evaluate a -o b", "starts again"),
        ("recon a -o b", "carries on"),
    ],
)
def test_a_repeated_request_to_end_lets_a_verb_clean_up(command, monkeypatch, line, advice):
    cleaned = []

    def run(_):
        try:
            signal.raise_signal(signal.SIGTERM)
        finally:
            signal.raise_signal(signal.SIGTERM)
            cleaned.append(True)

    verb = importlib.import_module(f"admm_t2star.cli.verbs.{line.split()[0]}")
    monkeypatch.setattr(verb, "run", run)
    status, _, errors = command(*line.split())
    assert status == 143 and errors.count("\n") == 1 and advice in errors and cleaned
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_recon_keeps_its_finished_slices(tmp_path, command, save_scan, small_volume, monkeypatch):
    save = FinishedSlices.save

    def save_and_end(*arguments):
        save(*arguments)
        signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(FinishedSlices, "save", save_and_end)
    out = tmp_path / "out"
    status, _, errors = command("recon", save_scan(small_volume), "-o", out, "--jobs", 2)
    assert status == 143 and errors.endswith("the same command carries on\n")
    assert [path.name[:6] for path in out.rglob("*") if path.is_file()] == ["slice-"]
