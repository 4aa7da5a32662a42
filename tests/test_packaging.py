import tomllib

from tests.support import ROOT


def test_every_package_is_installed():
    """The list is written out because `configs` is installed from outside the package."""
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = (file.parent.relative_to(ROOT) for file in ROOT.glob("admm_t2star/**/__init__.py"))
    assert set(listed) == {"admm_t2star.configs", *(".".join(f.parts) for f in folders)}
