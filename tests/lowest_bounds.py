"""Prints pip constraints that hold each dependency at the lowest release that it allows."""

import re
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads(Path(__file__).parents[1].joinpath("pyproject.toml").read_text())
    extras = project["project"]["optional-dependencies"].values()
    for requirement in sum(extras, project["project"]["dependencies"]):
        if bound := re.match(r"([\w-]+)(?:\[.*])?>=([^,;]+)", requirement):
            print("==".join(bound.groups()))
