"""ISMRMRD files written with the `ismrmrd` package, independently of the product's writer."""

import ismrmrd
import numpy as np
from ismrmrd import xsd

from tests.io.scans import fft, ifft, noise, resized

_COUNTERS = {"line": "kspace_encode_step_1", "partition": "kspace_encode_step_2"}
_COUNTERS |= {"echo": "contrast"}


def acquisition(data, *, flags=(), trajectory=None, **fields):
    """One `(coil, sample)` readout; `fields` are counters or header fields."""
    data = np.ascontiguousarray(data, np.complex64)
    result = ismrmrd.Acquisition.from_array(data, trajectory)
    result.center_sample, result.sample_time_us = data.shape[1] // 2, 5.0
    for number in flags:
        result.set_flag(number)
    for name, value in fields.items():
        name = _COUNTERS.get(name, name)
        if np.ndim(value):
            getattr(result, name)[:] = list(value)
        else:
            setattr(result.idx if hasattr(result.idx, name) else result, name, int(value))
    return result


def lines_of(kspace, **fields):
    """The non-zero readouts of `(echo, coil, kx, ky, kz)` k-space, echoes innermost."""
    found = np.argwhere(kspace.any((1, 2)).transpose(2, 1, 0))
    return [
        acquisition(kspace[e, :, :, y, z], echo=e, line=y, partition=z, **fields)
        for z, y, e in found
    ]


def reverse_even_echoes(lines, *, flagged=True, shift=0):
    for line in lines:
        if line.idx.contrast % 2:
            line.data[:] = np.roll(line.data[:, ::-1], shift, 1)
            if flagged:
                line.set_flag(ismrmrd.ACQ_IS_REVERSE)
    return lines


def write_lines(
    path,
    lines,
    echo_times,
    matrix,
    *,
    fov=None,
    recon_matrix=None,
    recon_fov=None,
    centre=None,
    trajectory="cartesian",
    vendor=None,
    calibration=None,
    group="dataset",
):
    def space(size, extent):
        return xsd.encodingSpaceType(
            matrixSize=xsd.matrixSizeType(**dict(zip("xyz", map(int, size), strict=True))),
            fieldOfView_mm=xsd.fieldOfViewMm(**dict(zip("xyz", map(float, extent), strict=True))),
        )

    y, z = (
        xsd.limitType(minimum=0, maximum=size - 1, center=middle)
        for size, middle in zip(matrix[1:], centre or [n // 2 for n in matrix[1:]], strict=True)
    )
    encoding = xsd.encodingType(
        encodedSpace=space(matrix, fov or matrix),
        reconSpace=space(recon_matrix or matrix, recon_fov or fov or recon_matrix or matrix),
        encodingLimits=xsd.encodingLimitsType(kspace_encoding_step_1=y, kspace_encoding_step_2=z),
        trajectory=xsd.trajectoryType(trajectory),
    )
    if calibration:
        encoding.parallelImaging = xsd.parallelImagingType(
            accelerationFactor=xsd.accelerationFactorType(
                kspace_encoding_step_1=2, kspace_encoding_step_2=1
            ),
            calibrationMode=xsd.calibrationModeType(calibration),
        )
    header = xsd.ismrmrdHeader(
        acquisitionSystemInformation=xsd.acquisitionSystemInformationType(systemVendor=vendor),
        experimentalConditions=xsd.experimentalConditionsType(H1resonanceFrequency_Hz=127740000),
        encoding=[encoding],
        sequenceParameters=xsd.sequenceParametersType(TE=[1e3 * float(t) for t in echo_times]),
    )
    with ismrmrd.File(str(path), "a") as file:
        file[group].header = header
        file[group].acquisitions = lines
    return path


def write_slice(path, kspace, echo_times, *, noise_level=0.01):
    """Save `(echo, coil, ky, kz)` k-space, with any sampling, as a scanner would send it.

    It becomes a 3D scan one voxel thick along a twice oversampled readout, with noise lines first
    and the even echoes reversed. Maps made from the file have the shape `(1, y, z)`.
    """
    _, coils, y, z = kspace.shape
    oversampled = fft(resized(ifft(kspace[:, :, None], (2,)), (2, y, z)), (2,))
    lines = [
        acquisition(noise_level * noise((coils, 256), seed), flags=[19]) for seed in range(64)
    ] + reverse_even_echoes(lines_of(oversampled))
    return write_lines(path, lines, echo_times, (2, y, z), recon_matrix=(1, y, z))
