"""One scan is the same `Scan` however a file holds it."""

import tempfile
from pathlib import Path

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from admm_t2star.io.arrays.to_scan import scan_from_array
from admm_t2star.io.options import ReadOptions
from admm_t2star.io.read import read_scan
from tests.io import array_files, scans
from tests.io.ismrmrd_files import acquisition, write_lines
from tests.io.scans import TE, assert_close, dense, fft, ifft, resized
from tests.io.twix_files import line, measurement, protocol, write_twix

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=30)


@st.composite
def kspaces(draw):
    """`(echo, coil, kx, ky, kz)`; a 2D scan has one partition."""
    shape = draw(st.tuples(st.integers(6, 9), st.integers(4, 7), st.sampled_from([1, 4, 5])))
    kspace = fft(scans.images(shape, draw(st.integers(1, 3))), (2, 3, 4))
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    mask = rng.random((3, 1, 1, *shape[1:])) < draw(st.sampled_from([0.5, 1]))
    mask[..., shape[1] // 2, :] = True
    return (kspace * mask).astype(np.complex64)


@st.composite
def protocols(draw):
    return {
        "kind": draw(st.sampled_from(["ISMRMRD", "Siemens ISMRMRD", "twix", "twix VB"])),
        "order": draw(st.integers(0, 99)),
        "oversampling": draw(st.integers(1, 3)),
        "offsets": draw(st.tuples(st.integers(0, 9), st.integers(0, 9), st.integers(0, 2))),
        "bipolar": draw(st.booleans()),
        "averages": draw(st.integers(1, 2)),
        "reference": draw(st.booleans()),
        "echo_counter": draw(st.sampled_from(["echo", "set"])),
    }


def save_as_acquired(
    path, kspace, kind, order, oversampling, offsets, bipolar, averages, reference, echo_counter
):
    shape, is_twix = kspace.shape[2:], kind.startswith("twix")
    if is_twix:
        oversampling = 2  # unless a section that these files lack says otherwise
    encoded = (shape[0] * oversampling, *shape[1:])
    images = resized(ifft(kspace.astype(complex), (2, 3, 4)), encoded)
    stored = (fft if kind == "ISMRMRD" else ifft)(images, (2, 3, 4))
    acquired = np.argwhere(abs(stored).max((1, 2)) > 1e-9)
    places = [(*place, average) for place in acquired.tolist() for average in range(averages)]
    centre = (shape[1] // 2 + offsets[0], shape[2] // 2 + offsets[1])
    lines = []
    for echo, y, z, average in np.random.default_rng(order).permutation(places).tolist():
        backwards, embedded = bipolar and echo == 1, reference and y == shape[1] // 2 and z % 2
        data = stored[echo, :, :: -1 if backwards else 1, y, z]
        at = (y + offsets[0], z + offsets[1], echo + offsets[2], average)
        if is_twix:
            flags = ["REFLECT"] * backwards + ["PATREFSCAN"] * embedded
            names = ("Lin", "Par", {"echo": "Eco", "set": "Set"}[echo_counter], "Ave")
            counters = dict(zip(names, at, strict=True))
            lines.append(line(data, *flags, vb="VB" in kind, centre=centre, **counters))
        else:
            counters = dict(zip(("line", "partition", echo_counter, "average"), at, strict=True))
            lines.append(acquisition(data, flags=[22] * backwards + [20] * embedded, **counters))
    if not is_twix:
        vendor = "SIEMENS" if "Siemens" in kind else None
        write_lines(path, lines, TE, encoded, recon_matrix=shape, centre=centre, vendor=vendor)
        return
    content = measurement(lines, protocol(*shape, shape, TE), vb="VB" in kind)
    path.write_bytes(content) if "VB" in kind else write_twix(path, content)


def assert_same(scan, kspace):
    expected = scan_from_array(kspace, TE)
    assert (scan.matrix, scan.slices, scan.coils) == (
        expected.matrix,
        expected.slices,
        expected.coils,
    )
    assert scan.reference is None
    np.testing.assert_allclose(scan.echo_times, TE)
    np.testing.assert_array_equal(scan.mask, expected.mask)
    assert_close(dense(scan), dense(expected))


@settings(SEEDED, max_examples=25)
@given(kspaces(), protocols())
def test_through_every_scanner_file(kspace, how):
    with tempfile.TemporaryDirectory() as folder:
        save_as_acquired(path := Path(folder) / "scan", kspace, **how)
        assert_same(read_scan(path), kspace)


@SEEDED
@given(kspaces(), st.sampled_from(array_files.FORMATS), st.permutations(range(3)))
def test_through_every_array_file(kspace, kind, echo_order):
    kspace = kspace[..., 0] if kspace.shape[-1] == 1 else kspace
    with tempfile.TemporaryDirectory() as folder:
        options = array_files.save(path := Path(folder) / "scan", kind, kspace[echo_order])
        times = [TE[echo] for echo in echo_order]
        assert_same(read_scan(path, ReadOptions(axes=options.axes, echo_times=times)), kspace)
