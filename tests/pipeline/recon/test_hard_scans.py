"""What scanners and bodies do to a scan, each on a small phantom, with the shipped weights."""

from dataclasses import replace

import numpy as np
import pytest

from admm_t2star import ReconstructionWarning, Simulation, load_model, prepare, reconstruct
from admm_t2star.simulation.coils import coil_maps
from admm_t2star.simulation.patchwork import make_patchwork
from admm_t2star.simulation.space import Plane
from tests.support import WEIGHTS_1, relative_error

SIZE = 80
HEAD = Simulation(shape=(SIZE, SIZE), coils=12, rate=0.22, calibration=18, seed=11)
TRUTH, TIMES = HEAD.truth(), np.array(HEAD.echo_times)
ECHOES, MAPS = TRUTH.echoes(TIMES), coil_maps((SIZE, SIZE), HEAD.coils, 5)
Y, Z = np.meshgrid(*[np.linspace(-1, 1, SIZE)] * 2, indexing="ij")
warnings_allowed = pytest.mark.filterwarnings("ignore::admm_t2star.ReconstructionWarning")


def sampled(coil_images, mask=HEAD.sampling.mask, noise=0.01):
    axes, rng = (-2, -1), np.random.default_rng(0)
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(coil_images, axes), norm="ortho"), axes)
    kspace = kspace + noise * rng.normal(size=(*kspace.shape, 2)) @ [1, 1j] / 2**0.5
    return (kspace * mask[:, None]).astype(np.complex64)


def scan_of(echoes, **options):
    return sampled(echoes[:, None] * MAPS, **options)


def error_of(kspace, truth=TRUTH.r2star, region=TRUTH.brain, times=TIMES, **options):
    return relative_error(reconstruct(kspace, times, **options).r2star, truth, region)


@pytest.fixture(scope="module")
def plain():
    return reconstruct(scan_of(ECHOES), TIMES)


@pytest.fixture(scope="module")
def plain_error(plain):
    return relative_error(plain.r2star, TRUTH.r2star, TRUTH.brain)


def test_a_constant_phase_on_each_echo_changes_nothing(plain):
    turns = np.random.default_rng(1).random((len(TIMES), 1, 1, 1))
    kspace = (scan_of(ECHOES) * np.exp(2j * np.pi * turns)).astype(np.complex64)
    assert error_of(kspace, plain.r2star) < 0.001


def test_a_smooth_phase_on_each_echo_hardly_matters(plain_error):
    offset, along_y, along_z = np.random.default_rng(2).normal(0, 1, (3, len(TIMES), 1, 1))
    phases = np.exp(1j * (2 * offset + along_y * Y + along_z * Z))
    assert error_of(scan_of(ECHOES * phases)) < 1.1 * plain_error


def test_a_poor_shim(plain_error):
    turns = 3.5 * Z * (TIMES / TIMES[-1])[:, None, None]
    assert error_of(scan_of(ECHOES * np.exp(2j * np.pi * turns))) < 1.5 * plain_error


def test_receive_shading(plain_error):
    kspace = scan_of(ECHOES * (0.15 + 1.2 * (Y**2 + Z**2)), noise=0.003)
    assert error_of(kspace) < 1.25 * plain_error


def test_small_lesions_keep_their_contrast(plain):
    along = np.arange(SIZE) % 13 < 3
    lesions = along[:, None] & along & TRUTH.brain
    echoes = ECHOES * np.exp(-40 * lesions * TIMES[:, None, None])
    added = reconstruct(scan_of(echoes), TIMES).r2star - plain.r2star
    assert added[lesions].mean() == pytest.approx(40, rel=0.1)


def test_a_very_dark_structure_keeps_its_rate():
    spot = np.hypot(Y - 0.3, Z) < 0.16
    echoes = replace(
        TRUTH, s0=np.where(spot, 0.05, TRUTH.s0), r2star=np.where(spot, 50, TRUTH.r2star)
    ).echoes(TIMES)
    mask = replace(HEAD, rate=0.35, variable_density=True).sampling.mask
    r2star = reconstruct(scan_of(echoes, mask=mask, noise=0.002), TIMES).r2star
    assert np.median(r2star[np.hypot(Y - 0.3, Z) < 0.11]) == pytest.approx(50, rel=0.1)


@warnings_allowed
@pytest.mark.slow
def test_a_body_with_fat_nears_its_reference_as_samples_are_added():
    body = make_patchwork(Plane((SIZE, SIZE), 5, np.zeros(3), 1), fat=True, lesions=0)
    times = 0.003 * np.arange(1, 7)
    echoes = body.echoes(times, r2star=45, field_hz=60, tesla=3) * (Y**2 + Z**2 < 0.8)
    reference = reconstruct(scan_of(echoes, mask=np.ones_like(HEAD.sampling.mask)), times).r2star
    scored = (reference, (abs(echoes[0]) > 0.4) & (reference > 10), times)
    sparse, dense = (scan_of(echoes, mask=replace(HEAD, rate=r).sampling.mask) for r in (0.2, 0.9))
    assert error_of(sparse, *scored) < 0.6 * error_of(sparse, *scored, weights=WEIGHTS_1)
    assert error_of(dense, *scored) < 0.025


@pytest.mark.slow
def test_echoes_that_span_five_t2star_leave_no_bias():
    """At a size where few voxels are part air or bleed, which vanish before the second echo."""
    ratios = []
    for seed in range(400, 403):
        head = Simulation(shape=(160, 160), calibration=16, seed=seed)
        truth = head.truth()
        times = 0.004 + np.linspace(0, 5, 6) / np.median(truth.r2star[truth.brain])
        r2star = reconstruct(replace(head, echo_times=tuple(times)).kspace(), times).r2star
        ratios.append(r2star[truth.brain].mean() / truth.r2star[truth.brain].mean())
    assert np.mean(ratios) == pytest.approx(1, abs=0.03)


@warnings_allowed
@pytest.mark.slow
def test_regular_lines_with_no_full_centre():
    mask = np.broadcast_to((np.arange(SIZE) % 4 == 0)[:, None], HEAD.sampling.mask.shape)
    kspace = scan_of(ECHOES, mask=mask, noise=0.003)
    assert error_of(kspace, maps=MAPS) < error_of(kspace, maps=MAPS, weights=WEIGHTS_1) / 3
    assert error_of(kspace, maps=MAPS, retained_signal=1) < 0.05


def test_tissue_across_the_edge_is_as_good_as_with_the_true_maps():
    echoes, truth, brain = (np.roll(x, 30, -2) for x in (ECHOES, TRUTH.r2star, TRUTH.brain))
    kspace = scan_of(echoes)
    assert error_of(kspace, truth, brain) < 1.25 * error_of(kspace, truth, brain, maps=MAPS)


@pytest.fixture(scope="module")
def folded():
    """The head in a field of view of 56 columns."""
    coil_images, kept = ECHOES[:, None] * MAPS, slice(12, 68)
    narrow = coil_images[..., kept].copy()
    narrow[..., :12] += coil_images[..., 68:]
    narrow[..., -12:] += coil_images[..., :12]
    mask = replace(HEAD, shape=(SIZE, 56), rate=0.35).sampling.mask
    return sampled(narrow, mask), TRUTH.r2star[:, kept], TRUTH.brain[:, kept]


def test_a_folded_field_of_view_gets_a_second_set_of_maps(folded, plain_error):
    assert len(prepare(folded[0], TIMES).coil_sets) == 2
    assert len(prepare(scan_of(ECHOES), TIMES).coil_sets) == 1
    assert error_of(*folded) < 1.3 * plain_error


def test_an_exact_method_says_that_it_cannot_explain_a_fold(folded):
    with pytest.warns(ReconstructionWarning, match="unexplained"):
        reconstruct(folded[0], TIMES, method="decoupled", tolerance=0.01)


def test_maps_that_the_user_gives_are_not_refined():
    problem = prepare(scan_of(ECHOES), TIMES, maps=MAPS)
    assert problem.coil_sets is None and load_model()(problem).explained is None


def test_too_few_samples_are_called_uncertain():
    mask = replace(HEAD, rate=0.07, calibration=12).sampling.mask
    times = 0.004 + 0.002 * np.arange(6)
    kspace = sampled(TRUTH.echoes(times)[:, None] * MAPS[:2], mask, noise=0.04)
    with pytest.warns(ReconstructionWarning) as caught:
        reconstruct(kspace, times)
    assert any("uncertain by" in str(warning.message) for warning in caught)


def test_the_interval_holds_the_truth_nine_times_in_ten(plain):
    tissue = plain.tissue & (TRUTH.s0 > 0)
    misses, widths = abs(plain.r2star - TRUTH.r2star)[tissue], plain.uncertainty[tissue]
    assert 0.83 < np.mean(misses <= widths) < 0.97
    by_width = misses[widths.argsort()]
    assert by_width[-len(misses) // 10 :].mean() > 2 * by_width[: len(misses) // 2].mean()


def test_dim_tissue_far_from_bright_tissue_keeps_its_coil_maps():
    spot = np.hypot(Y - 0.7, Z - 0.7) < 0.07
    kspace = scan_of(
        np.ones_like(ECHOES) * ((np.hypot(Y + 0.3, Z + 0.3) < 0.5) + 0.05 * spot), noise=1e-4
    )
    released, default = (
        prepare(kspace, TIMES, **cut).encoding.maps[0, 0].ne(0)[spot].float().mean()
        for cut in ({"singular_value_cut": 0.01}, {})
    )
    assert released < 0.5 and default == 1


def test_samples_that_disagree_a_little_are_not_taken_for_a_folded_field_of_view():
    jitter = 1 + 0.015 * np.random.default_rng(0).normal(size=(SIZE, SIZE, 2)) @ [1, 1j]
    inner = ECHOES * (np.hypot(Y, Z) < 0.7)
    kspace = (scan_of(inner, noise=0.003) * jitter).astype(np.complex64)
    assert len(prepare(kspace, TIMES).coil_sets) == 1


def test_a_few_whole_lines_get_an_honest_interval_and_a_warning():
    lines = np.isin(np.arange(SIZE), [*range(35, 45), 14, 27, 31, 50, 58])
    with (
        pytest.warns(ReconstructionWarning, match="only 10 samples wide"),
        pytest.warns(ReconstructionWarning, match="uncertain by"),
    ):
        maps = reconstruct(scan_of(ECHOES, mask=np.broadcast_to(lines, ECHOES.shape)), TIMES)
    assert relative_error(maps.r2star, TRUTH.r2star, TRUTH.brain) > 0.1
    assert 0.83 < np.mean((abs(maps.r2star - TRUTH.r2star) <= maps.uncertainty)[TRUTH.brain]) < 0.96
