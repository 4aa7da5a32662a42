import base64
import io
import re
from dataclasses import replace

import nibabel
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from admm_t2star import Maps
from admm_t2star.data.findings import Finding
from admm_t2star.data.maps import with_findings
from admm_t2star.data.outputs import ModelOutputs
from admm_t2star.report.charts import chart
from admm_t2star.report.page import render_report
from admm_t2star.report.planes import Planes
from admm_t2star.report.scales import logarithmic_ticks, ticks
from tests.report.browser import in_browser, needs_chromium


def maps_of(r2star, **changes):
    def constant(value):
        return np.broadcast_to(value, r2star.shape)

    values = {
        "s0": r2star,
        "field_hz": r2star,
        "residual": constant(np.float32(0.03)),
        "uncertainty": constant(np.float32(2.5)),
        "support": constant(True),
        "tissue": constant(True),
        "echo_times": np.array([0.004, 0.01, 0.02]),
        "decay_samples": np.array([[21.3, 1.07, 0.98, 0.87, 0.69]]),
        "history": {"primal_residual": [0.31, 0.017, 0.0042]},
        "provenance": {"Misfit": 119.4, "RelativeNoise": 0.012},
    }
    return Maps(r2star=r2star, **values | changes)


STAIRS = maps_of(np.broadcast_to(np.arange(10, 60, 10, np.float32), (12, 14, 5)))


def first_words(maps):
    page = render_report(maps, ModelOutputs(), None, "scan")
    return re.sub("<.*?>", " ", re.search("<section.*?</section>", page)[0])


def test_the_verdict_follows_the_warnings_and_gives_its_reasons():
    words = first_words(STAIRS)
    assert "No warnings" in words and "120 times" in words and "±2.5 /s" in words
    words = first_words(replace(STAIRS, warnings=("a <b> doubt",)))
    assert "Check before use: 1 warning" in words and "a &lt;b&gt; doubt" in words
    assert "2 slices failed" in first_words(replace(STAIRS, failed_slices={1: "", 2: ""}))
    words = first_words(replace(STAIRS, uncertainty=None, notes=("there is none",), provenance={}))
    assert "there is none" in words and "±" not in words and "Misfit" not in words


def test_empty_maps_get_a_page():
    nothing = np.zeros((6, 5, 4), np.float32)
    maps = maps_of(nothing, support=nothing > 0, tissue=nothing > 0, warnings=("empty",))
    assert "1 warning" in first_words(maps)


@needs_chromium
def test_the_slider_shows_each_slice_in_a_browser(tmp_path):
    script = """
        const slider = document.querySelector("input[type=range]"), seen = [];
        const [r2star, beside] = ["R2*", "Uncertainty"].map(
            name => document.querySelector(`img[alt="${name}"]`));
        const box = image => image.getBoundingClientRect();
        const level = box(r2star).top == box(beside).top && box(r2star).right < box(beside).left;
        for (let index = 0; index <= slider.max; index++) {
            slider.value = index;
            slider.dispatchEvent(new Event("input"));
            seen.push([r2star.parentNode.querySelector("figcaption").innerText,
                       document.querySelector("img[alt=S0]").src]);
        }
        const ticks = [...document.querySelectorAll(".bar span, svg text")];
        return [level, seen, ticks.map(tick => tick.textContent)];
    """
    level, seen, labels = in_browser(
        render_report(STAIRS, ModelOutputs(), None, "scan"), tmp_path, script
    )
    assert level and [caption for caption, _ in seen] == [f"R2*, slice {i}" for i in range(5)]
    greys = [np.mean(decoded(source).convert("L")) for _, source in seen]
    np.testing.assert_allclose(greys, 255 * np.arange(1, 6) / 5, atol=1)
    digits = [re.sub(r"e.*|\D", "", label).strip("0") for label in labels if label[-1].isdigit()]
    assert len(digits) > 30 and all(len(d) < 2 or int(d) % 5 == 0 or int(d) < 20 for d in digits)


def decoded(source):
    return Image.open(io.BytesIO(base64.b64decode(source.partition(",")[2])))


def test_the_papers_volume_takes_under_10_mb_even_as_pure_noise():
    plane = 100 * np.random.default_rng(0).random((320, 320, 1), np.float32)
    noise = np.broadcast_to(plane, (320, 320, 280))
    page = render_report(
        maps_of(noise, uncertainty=noise, residual=noise), ModelOutputs(), None, "scan"
    )
    assert len(page.encode()) < 10e6
    assert len(re.search('<figure data-slices="(.*?)"', page)[1].split()) >= 30


@pytest.mark.parametrize("codes", ["RAS", "LPS", "PIL", "SRA"])
def test_pictures_lie_alike_however_the_volume_is_stored(codes):
    volume = np.zeros((5, 7, 9))
    volume[-1, -1, -1] = 1  # right, anterior and superior
    image = nibabel.Nifti1Image(volume, np.diag([1.0, 2, 3, 1]))
    turn = nibabel.orientations.ornt_transform(
        *map(nibabel.orientations.axcodes2ornt, ("RAS", codes))
    )
    image = image.as_reoriented(turn)
    stored, found = image.get_fdata(), set()
    for axis, index in enumerate(np.argwhere(stored)[0]):
        planes = Planes.across(axis, image.affine, None)
        picture = planes.cut(stored, index)
        assert picture[0, 0] == 1
        found.add((picture.shape, planes.aspect, planes.bearings))
    assert found == {
        ((7, 5), 2, "A is up, R is left"),
        ((9, 5), 3, "S is up, R is left"),
        ((9, 7), 1.5, "S is up, A is left"),
    }


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.floats(-9, 9), st.floats(0.01, 9), st.integers(-9, 9))
def test_ticks_are_round_few_and_enclose_the_data(low, span, exponent):
    low, high = low * 10.0**exponent, (low + span) * 10.0**exponent
    found = ticks(low, high)
    step = found[1] - found[0]
    assert 2 <= len(found) <= 7 and f"{step:.3e}"[:5] in ("1.000", "2.000", "2.500", "5.000")
    assert found[0] - 1e-5 * step <= low < found[1] and found[-2] < high <= found[-1] + 1e-5 * step
    if low > 1e-30:
        found = logarithmic_ticks(low, high)
        assert 0 < found[0] <= low * 1.0001 and found[-1] >= high / 1.0001


@pytest.mark.parametrize("values", [[0.0], [0.0, 0.0], [3.0, 3.0], [-2.0, 5.0], [1.0, 0.0, 1e-9]])
@pytest.mark.parametrize("logarithmic", [False, True])
def test_flat_and_single_series_are_drawn(values, logarithmic):
    drawn = chart(np.arange(len(values)), {"a": np.array(values)}, ("x", "y"), logarithmic)
    points = re.search('points="(.*?)"', drawn)[1].split()
    assert np.isfinite(np.loadtxt(points, delimiter=",", ndmin=2)).all(1).sum() == len(values)


def picture_of(page, name):
    return np.array(
        decoded(re.search(f'alt="{re.escape(name)}".*?src="(.*?)"', page)[1]).convert("RGB")
    )


def test_the_brain_sets_the_window_and_no_tissue_is_black():
    radius = np.hypot(*np.ogrid[-40:40, -40:40])[..., None]
    layers = [radius < 3, radius < 5, radius < 30, radius < 33, radius < 36]
    r2star = np.select(layers, [167, 0, 25, 220, 120]).astype(np.float32)
    s0 = np.select(layers, [1, 1, 1, 0.2, 1]).astype(np.float32)
    page = render_report(maps_of(r2star, s0=s0, tissue=s0 > 0), ModelOutputs(), None, "scan")
    assert re.search(r">(\d+)</span></p>1/s", page)[1] == "40"
    for name in ("R2*", "T2*"):
        brightest = picture_of(page, name).max(-1, keepdims=True)
        assert brightest[s0 > 0].min() > 100 and not brightest[s0 == 0].any()


def test_the_course_of_the_field_is_drawn_and_is_no_setting():
    for seconds, label in ((0.5, "time, s"), (None, "% of the scan")):
        course = {"FieldCourse": {"Hz": [0, 1.75, -2], "SecondsPerPoint": seconds}}
        page = render_report(replace(STAIRS, provenance=course), ModelOutputs(), None, "scan")
        assert label in page and "FieldCourse" not in page


@needs_chromium
@pytest.mark.slow
def test_the_slices_of_a_warning_are_marked_and_jumped_to(tmp_path, monkeypatch):
    monkeypatch.setattr("admm_t2star.report.page._OTHER_BUDGET", 300_000)
    plane = 100 * np.random.default_rng(0).random((128, 128, 1), np.float32)
    noise = np.broadcast_to(plane, (128, 128, 110))
    findings = [Finding("poor-fit", "bad", slices=(7, 8, 9, 101))]
    findings.append(Finding("other", "fine", slices=(50,), level="note"))
    maps = with_findings(maps_of(0 * noise, residual=noise / 500), findings)
    script = """
        return [...document.querySelectorAll("button")].map(button => {
            button.click();
            const shown = [...document.querySelectorAll("output")].map(each => each.value);
            return [button.innerText || button.title, ...new Set(shown)];
        });
    """
    page = render_report(maps, ModelOutputs(), None, "scan")
    assert len(re.findall('<figure data-slices="(.*?)"', page)[-1].split()) < 80
    marks = [[f"Slice {n}: poor-fit", str(n)] for n in findings[0].slices]
    assert in_browser(page, tmp_path, script) == [["slices 7–9", "8"], ["slice 101", "101"], *marks]
