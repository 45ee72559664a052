"""The package as others get it: from Cython, and installed into a fresh environment."""

import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from models import MODELS, close, dirty
from nonlinear_twin import PROBLEMS, observed

import robustkf as rk

pytestmark = pytest.mark.processes
TESTS = Path(__file__).parents[1]
built = pytest.mark.skipif("ROBUSTKF_DIST" not in os.environ, reason="`make test` builds the wheel")


def run(*command, folder, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONPATH"} | variables
    done = subprocess.run(
        list(map(str, command)), cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_an_outside_cython_module_steps_a_stream(tmp_path, monkeypatch):
    shutil.copy(TESTS / "consumer" / "consumer.pyx", tmp_path)
    installed = str(Path(rk.__file__).parents[1])
    run(
        sys.executable,
        "-m",
        "Cython.Build.Cythonize",
        "-i",
        "consumer.pyx",
        folder=tmp_path,
        PYTHONPATH=installed,
    )
    monkeypatch.syspath_prepend(tmp_path)
    import consumer

    y = dirty(MODELS["track"], 100, gaps=0.1)
    stream, means, codes = rk.Stream(MODELS["track"]), np.zeros((101, 4)), np.zeros(101, np.intc)
    consumer.run(stream, np.vstack([y, [np.inf, 0]]), means, codes)
    expected = rk.filter(MODELS["track"], y)
    close(means[:100], expected.mean)
    assert list(codes) == [*expected.outlier, -1] and stream.steps == 100
    with pytest.raises(ValueError, match="batch"):
        consumer.run(rk.Stream(MODELS["track"], series=2), y, means, codes)

    robot = PROBLEMS["robot"]
    y, means = observed(robot.model(), outliers=0.05), np.zeros((len(robot.inputs), 3))
    consumer.drive(rk.Stream(robot.model(inputs=[0, 0])), y, robot.inputs, means)
    close(means, rk.filter(robot.model(), y).mean)


def made(pattern):
    [path] = Path(os.environ["ROBUSTKF_DIST"]).glob(pattern)
    return path


@built
def test_the_wheel_ships_types_and_the_pxd_but_no_c():
    names = zipfile.ZipFile(made("*.whl")).namelist()
    assert {"robustkf/py.typed", "robustkf/_core.pyi", "robustkf/cython_api.pxd"} <= {*names}
    assert not [name for name in names if name.endswith(".c") or name.startswith("tests")]


@built
@pytest.mark.parametrize("source", ["wheel", "sdist", "git"])
def test_installs_into_a_fresh_environment(source, tmp_path):
    if source == "git" and not (TESTS.parent / ".git").exists():
        pytest.skip("this is not a git checkout")
    where = {
        "wheel": made("*.whl"),
        "sdist": made("*.tar.gz"),
        "git": re.search(r'pip install "(.*git\+.*?)"', (TESTS.parent / "README.md").read_text())[
            1
        ],
    }
    run(sys.executable, "-m", "venv", "fresh", folder=tmp_path)
    scripts = tmp_path / "fresh" / ("Scripts" if os.name == "nt" else "bin")
    # The wheel has every build. From source, a quick compile of one shows that nothing is missing.
    run(
        scripts / "pip",
        "install",
        str(where[source]).replace("$PWD", TESTS.parent.as_posix()),
        folder=tmp_path,
        ROBUSTKF_BUILDS="",
    )
    assert "flagged" in run(scripts / "python", "-m", "robustkf._demo", folder=tmp_path)
    assert rk.__version__ in run(scripts / "robustkf", "--version", folder=tmp_path)
