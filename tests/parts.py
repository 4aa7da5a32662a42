"""Parts such as a user would write."""

import torch
from torch import nn

from admm_t2star import ComplexSignalModel, FreeParameter, SignalModel


class Stretched(SignalModel):
    free_parameters = {"beta": FreeParameter(start=1.0, low=0.3, high=2.0)}

    def predict(self, times, s0, r2star, beta):
        return s0 * torch.exp(-((times * r2star) ** beta))


class Precessing(ComplexSignalModel):
    free_parameters = {"phase": FreeParameter(0.0), "field_hz": FreeParameter(0.0, scale=15.0)}

    def predict(self, times, s0, r2star, phase, field_hz):
        return s0 * torch.exp(-times * r2star + 1j * (phase + 2 * torch.pi * field_hz * times))


class Denoiser(nn.Module):
    """Its two layers are tied, and it has dropout."""

    def __init__(self, gain=0.1):
        super().__init__()
        self.first, self.second = (nn.Conv2d(2, 2, 3, padding=1) for _ in range(2))
        self.second.weight, self.dropout, self.gain = self.first.weight, nn.Dropout(0.5), gain

    def forward(self, echoes, context):
        planes = torch.view_as_real(echoes).flatten(0, 1).movedim(-1, 1)
        change = self.second(self.dropout(self.first(planes).relu()))
        return echoes + self.gain * torch.complex(*change.unbind(1)).view_as(echoes)


class Forgetful(nn.Module):
    """It does not keep its argument under that name."""

    def __init__(self, strength=0.0):
        super().__init__()
        self.factor, self.offset = 1 - strength, nn.Parameter(torch.zeros(()))

    def forward(self, echoes, context):
        return self.factor * echoes + self.offset
