import numpy as np
import pytest


def with_sample(kspace, value):
    kspace[0, 0, 32, 30] = value
    return {"kspace": kspace}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda k, te: with_sample(k, np.nan), "NaN"),
        (lambda k, te: with_sample(k, np.inf), "infinite"),
        (lambda k, te: {"kspace": 0 * k}, "zero"),
        (lambda k, te: {"kspace": k[:1], "te": te[:1]}, "at least two"),
        (lambda k, te: {"te": te[:4]}, "6 echoes"),
        (lambda k, te: {"te": 1000 * te}, "milliseconds"),
        (lambda k, te: {"kspace": k * (np.arange(60) % 2)}, "--maps"),
        (lambda k, te: {"kspace": k * (np.arange(6) != 2)[:, None, None, None]}, "echo"),
    ],
)
def test_bad_data(small_slice, save_scan, tmp_path, command, change, words):
    scan = save_scan(small_slice, **change(small_slice.kspace(), np.array(small_slice.echo_times)))
    status, _, errors = command("recon", scan, "-o", tmp_path / "out")
    assert status == 2 and words in errors and errors.count("\n") == 1, errors
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--rho", "0"], "positive"),
        (["--lambda1", "nan"], "positive"),
        (["--method", "magic"], "joint"),
        (["--method", "reference"], "fully sampled"),
        (["--device", "cuda:99x"], "--device cpu"),
        (["--crop", "2"], "--crop"),
        (["--subject", "a/b"], "letters and digits"),
        (["--weights", "missing.safetensors"], "no weights file"),
        (["--te", "4,9"], "unit"),
        (["--method", "joint", "--tolerance", "inf"], "--tolerance"),
    ],
)
def test_bad_flags(small_slice, save_scan, tmp_path, refusal, flags, words):
    assert words in refusal("recon", save_scan(small_slice), "-o", tmp_path / "out", *flags)


def test_a_truncated_file(small_slice, save_scan, tmp_path, refusal):
    scan = save_scan(small_slice)
    scan.write_bytes(scan.read_bytes()[:100000])
    assert "truncated" in refusal("recon", scan, "-o", tmp_path)


@pytest.mark.parametrize("name", ["scan_S0map.nii.gz", "scan_R2starmap.json", "report.html"])
def test_nothing_is_overwritten_unasked(small_slice, save_scan, tmp_path, refusal, name):
    (tmp_path / name).write_text("precious")
    assert "--overwrite" in refusal("recon", save_scan(small_slice), "-o", tmp_path)
    assert (tmp_path / name).read_text() == "precious"


@pytest.mark.parametrize(
    ("line", "words"),
    [("demo --size 4x48x48", "one slice"), ("simulate --d-min nan", "d_min")],
)
def test_bad_phantoms(tmp_path, refusal, line, words):
    assert words in refusal(*line.split(), "-o", tmp_path / "a.npz")
