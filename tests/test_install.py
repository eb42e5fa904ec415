"""The package works where it is installed, far from the checkout."""

import configparser
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).resolve().parents[1]
PIP = [sys.executable, "-m", "pip"]
OFFLINE = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation"]


def run(command, folder, **environment):
    done = subprocess.run(
        command, cwd=folder, env={**os.environ, **environment}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_package(source, tmp_path):
    pytest.importorskip("setuptools", minversion="70.1")
    copy, site, work = (tmp_path / name for name in ("copy", "site", "work"))
    shutil.copytree(ROOT / "setreach", copy / "setreach", ignore=shutil.ignore_patterns("*.pyc"))
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        run([*PIP, "wheel", *OFFLINE, "--wheel-dir", tmp_path, copy], tmp_path)
        (package,) = tmp_path.glob("*.whl")
    else:
        if not shutil.which("git"):
            pytest.skip("git is not installed")
        git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Add setreach"]):
            run([*git, *command], copy)
        package = f"git+{copy.as_uri()}"
    run([*PIP, "install", *OFFLINE, "--target", site, package], tmp_path)
    assert (site / "setreach" / "py.typed").exists()

    work.mkdir()
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    script = example[1] + "import setreach; print(setreach.__file__)"
    script += "; setreach.TubeMPC(plant, X, U, 3).export_c('.', 'law', 'float')"
    assert str(site) in run([sys.executable, "-c", script], work, PYTHONPATH=str(site))
    assert "int law_step(" in (work / "law.c").read_text("ascii")
    assert "6.2275" in run([sys.executable, "-m", "setreach"], work, PYTHONPATH=str(site))
    assert len(list(work.glob("*.png"))) == 2


def test_the_tests_ask_for_mat_io_only_where_it_has_a_wheel():
    config = configparser.ConfigParser()
    config.read(ROOT / "setup.cfg", encoding="utf-8")
    needs = map(Requirement, config["options.extras_require"]["test"].strip().splitlines())
    (marker,) = (need.marker for need in needs if need.name == "mat-io")
    minors = [n for n in range(10, 16) if marker.evaluate({"python_version": f"3.{n}"})]
    assert minors == [11, 12, 13]


def test_import_is_light():
    heavy = ["matplotlib", "pandas", "tqdm", "scipy.optimize", "scipy.io", "pypoman", "cvxopt"]
    script = f"import sys, setreach; print([name for name in {heavy} if name in sys.modules])"
    assert run([sys.executable, "-c", script], ROOT).strip() == "[]"
