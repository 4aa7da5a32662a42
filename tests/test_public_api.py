import inspect
import re

import pytest

import admm_t2star
from tests.support import ROOT

PUBLIC = {name: getattr(admm_t2star, name) for name in admm_t2star.__all__ if name != "__version__"}


def test_the_manual_has_every_public_name():
    manual = " ".join(path.read_text(encoding="utf-8") for path in ROOT.glob("docs/*.md"))
    assert not [name for name in PUBLIC if not re.search(rf"(`|t2\.){name}\b", manual)]


@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - {"InputError", "ReconstructionWarning"}))
def test_every_argument_is_documented(name):
    owners = getattr(PUBLIC[name], "__mro__", [PUBLIC[name]])
    owners = [*owners, *[admm_t2star.reconstruct] * (name == "evaluate")]  # it refers to those
    text = " ".join(x.__doc__ or "" for x in owners if x.__module__.startswith("admm_t2star"))
    parameters = inspect.signature(PUBLIC[name]).parameters.values()
    named = [x.name for x in parameters if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)]
    assert PUBLIC[name].__doc__ and not [x for x in named if not re.search(rf"\b{x}\b", text)]
