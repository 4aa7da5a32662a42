import warnings

import numpy as np
import pytest
import torch

from admm_t2star import Simulation
from admm_t2star.calibration.centre import gridded_centre
from admm_t2star.calibration.coils import compression_matrix, covariance, whitening_matrix
from admm_t2star.calibration.espirit import eigenmaps
from admm_t2star.calibration.region import find_region
from admm_t2star.calibration.sensitivities import sensitivities
from admm_t2star.io.arrays.to_scan import scan_from_array
from admm_t2star.operators.fourier import fft2c, resize_centred
from admm_t2star.pipeline.recon.survey import survey_scan
from admm_t2star.sampling.masks import radial_trajectory
from admm_t2star.simulation.coils import coil_maps
from admm_t2star.simulation.phantom import make_phantom
from tests.operators.test_encodings import direct_dft
from tests.support import measured_data, random_complex


@pytest.mark.slow
def test_espirit_agrees_with_sigpy_on_measured_coils():
    kspace = np.load(measured_data("brain-8ch/cartesian_ksp.npy"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import sigpy.mri

        theirs = sigpy.mri.app.EspiritCalib(kspace, 20, max_iter=30, show_pbar=False).run()
    kspace = torch.tensor(kspace / np.abs(kspace).max())[None]
    block, shape = find_region(kspace.ne(0).any(1)).cut(kspace), kspace.shape[-2:]
    ours = eigenmaps(block, shape).maps(shape).numpy()
    inside = np.abs(theirs).sum(0) > 0
    agreement = np.abs((ours * theirs.conj()).sum(0))[inside]
    assert inside.mean() > 0.5 and np.median(agreement) > 0.999
    assert np.percentile(agreement, 2) > 0.98


@pytest.mark.parametrize("shape", [(64, 64), (101, 83)], ids=str)
def test_espirit_finds_simulated_coils_without_holes(shape):
    phantom, maps = make_phantom(shape, 1), torch.tensor(coil_maps(shape, 8, 1))
    echoes = torch.tensor(phantom.echoes([0.004, 0.01]))
    found = eigenmaps(resize_centred(fft2c(echoes[:, None] * maps), (24, 24)), shape).maps(shape)
    agreement = (found * maps.conj()).sum(0).abs()
    assert agreement[phantom.brain].min() > 0.999 and agreement[phantom.s0 > 0].min() > 0.9
    assert (found[:, 0, 0] == 0).all()


def test_whitening_makes_correlated_noise_white():
    mixing = random_complex(4, 4)
    white = whitening_matrix(mixing @ random_complex(4, 50000))
    result = white @ mixing @ mixing.mH @ white.mH
    assert (result / result.diagonal().mean() - torch.eye(4)).abs().max() < 0.03


def test_compression_keeps_the_signals_subspace_and_drops_noise():
    mixing = torch.linalg.qr(random_complex(10, 3)).Q
    samples = mixing @ random_complex(3, 20000) + 0.1 * random_complex(10, 20000)
    matrix = compression_matrix(covariance(samples), 0.1)
    assert len(matrix) == 3
    assert (matrix @ mixing).norm() ** 2 == pytest.approx(3, rel=1e-3)
    assert len(compression_matrix(covariance(samples), 0.1, retained=1)) == 10


def test_region_is_the_largest_complete_centre():
    mask = torch.zeros(3, 41, 40, dtype=torch.bool)
    mask[1:, 14:27, 11:29] = True
    region = find_region(mask)
    assert (region.shape, region.echoes) == ((13, 18), (1, 2))
    assert find_region(mask[:1]) is None


@pytest.mark.parametrize("noise", [0.01, 0.05])
def test_survey_measures_noise_and_scale(noise):
    simulation = Simulation(shape=(96, 96), rate=0.3, noise=noise)
    survey = survey_scan(scan_from_array(1e4 * simulation.kspace(), simulation.echo_times), 0.995)
    assert survey.noise * survey.scale == pytest.approx(1e4 * noise, rel=0.1)
    truth = simulation.truth()
    level = np.median(np.abs(truth.echoes(simulation.echo_times)[0][truth.brain]))
    assert survey.scale == pytest.approx(1e4 * level, rel=0.15)


def test_the_centre_of_a_radial_scan_is_regridded():
    image, points = make_phantom((48, 48), 2).s0, radial_trajectory(48, 1, 30)
    centre = gridded_centre(
        torch.tensor(points), torch.ones(points.shape[:2], dtype=bool), (48, 48)
    )
    found = centre.assemble(torch.tensor(direct_dft(image, points[0]))[None, centre.wanted[0]])
    expected, known = resize_centred(fft2c(torch.tensor(image)), (24, 24)), found[0, 0] != 0
    assert min(find_region(known[None]).shape) >= 10 and not known.all()
    assert (found[0, 0] - expected)[known].norm() < 0.02 * expected[known].norm()


@pytest.mark.parametrize("scale", [0, 1e-25, 1, 1e25])
def test_given_sensitivities_of_any_size_get_unit_norm_inside_their_support(scale):
    unit = torch.tensor(coil_maps((12, 10), 4, 1), dtype=torch.complex64)
    unit = unit / unit.norm(dim=0) * (torch.arange(10) > 1) * bool(scale)
    given = scale * torch.linspace(0.1, 2, 10) * unit
    maps, factor, sets = sensitivities(given, None, None, (12, 10), noise=0.0, cut=0.01)
    torch.testing.assert_close((maps, given * factor), (unit, unit))
    assert sets is None and not factor[:, :2].any()
