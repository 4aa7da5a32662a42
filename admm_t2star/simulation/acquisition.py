"""What acquiring adds to an object: noise, and phase errors that differ between the echoes."""

import numpy as np
import torch
from torch import Tensor


def complex_noise(shape: tuple[int, ...], level: float, rng: np.random.Generator) -> Tensor:
    """White Gaussian noise whose mean squared magnitude is `level`²."""
    parts = torch.from_numpy(rng.standard_normal((*shape, 2), np.float32))
    return torch.view_as_complex(parts) * (level / 2**0.5)


def with_bipolar_offsets(echoes: Tensor, rng: np.random.Generator) -> Tensor:
    """Give odd and even echoes opposite phase ramps, as eddy currents and timing errors do."""
    y, z = (torch.linspace(-1, 1, size) for size in echoes.shape[1:])
    constant, along_y, along_z = rng.normal(0, 0.4, 3).tolist()
    polarity = 1 - 2 * (torch.arange(len(echoes)) % 2)
    offset = constant + along_y * y[:, None] + along_z * z
    return echoes * torch.exp(1j * polarity[:, None, None] * offset)


def with_echo_phases(echoes: Tensor, extent: float, rng: np.random.Generator) -> Tensor:
    """Give each echo its own quadratic phase. `extent` is the images' share of the full view."""
    y, z = (torch.linspace(-extent, extent, size) for size in echoes.shape[1:])
    terms = torch.stack(
        torch.broadcast_tensors(y[:, None], z, y[:, None] * z, y[:, None] ** 2, z**2)
    )
    sizes = rng.uniform(0, 2.5, 5) * [1, 1, 0.3, 0.3, 0.3]
    weights = torch.tensor(rng.normal(0, sizes, (len(echoes), 5)), dtype=terms.dtype)
    offsets = torch.tensor(rng.uniform(0, 2 * np.pi, (len(echoes), 1, 1)), dtype=terms.dtype)
    return echoes * torch.exp(1j * (offsets + torch.tensordot(weights, terms, 1)))
