"""The five weights of the paper's objective."""

import math
from dataclasses import asdict, dataclass, fields
from numbers import Real

from admm_t2star.errors import InputError

# The updates divide by λ and learn logarithms, so this stands for a weight of zero.
OFF = 1e-7


@dataclass(frozen=True)
class Weights:
    """The weights of Eqs. 10 and 15, for data scaled to about 1 in the first echo.

    Attributes:
        lambda1: Sparsity of the echo images.
        lambda2: Sparsity of H0 = log S0.
        lambda3: Sparsity of R2*, and of a signal model's further parameters.
        lam: λ, the weight of the signal model beside the data; 0 turns it off.
        rho: The ADMM penalty; keep it far below 2, and at 2.5 λ or more to converge quickly.
    """

    lambda1: float = 1e-3
    lambda2: float = 2e-3
    lambda3: float = 2e-3
    lam: float = 0.02
    rho: float = 0.1

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            is_valid = isinstance(value, Real) and 0 < float(value) < math.inf
            if not (is_valid or (name, value) == ("lam", 0)):
                raise InputError(f"the weight {name} is {value}; give a positive number")


WEIGHT_NAMES = tuple(field.name for field in fields(Weights))
