"""The base of the parts that have settings, but no parameters to learn."""

from dataclasses import dataclass

from torch import nn

from admm_t2star.errors import InputError


@dataclass(eq=False)
class Part(nn.Module):
    """A module whose subclasses are dataclasses, so that each setting is declared only once."""

    def __post_init__(self) -> None:
        nn.Module.__init__(self)
        if getattr(self, "iterations", 1) < 1:
            raise InputError(f"a {type(self).__name__} needs at least 1 iteration; give it more")
