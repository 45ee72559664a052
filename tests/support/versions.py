"""Reads from pyproject.toml what `make versions` is to install.

python versions.py newest|lowest python|build|test
"""

import re
import sys
import tomllib
from pathlib import Path

PYPROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
PROJECT = PYPROJECT["project"]


def pythons():
    """The versions that the classifiers name, oldest first."""
    return re.findall(r"Python :: (3\.\d+)", "\n".join(PROJECT["classifiers"]))


def pinned(requirement):
    """The requirement at exactly its declared minimum, if it has one."""
    return requirement.replace(">=", "==")


def wanted(end, stage):
    if stage == "python":
        return ["python" + pythons()[{"lowest": 0, "newest": -1}[end]]]
    extras = PROJECT["optional-dependencies"]
    requirements = {
        "build": ["build", *PYPROJECT["build-system"]["requires"]],
        "test": [*PROJECT["dependencies"], *extras["plot"], *extras["cli"], *extras["test"]],
    }[stage]
    return [*map(pinned, requirements)] if end == "lowest" else requirements


if __name__ == "__main__":
    print(*wanted(*sys.argv[1:]), sep="\n")
