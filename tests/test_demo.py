"""``python -m setreach``."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import setreach
from setreach import _demo
from setreach.__main__ import main


@pytest.fixture(scope="module")
def designs():
    return _demo.design_controllers()


def test_it_prints_the_table_and_writes_the_figures_to_the_current_folder(tmp_path):
    environment = os.environ | {"PYTHONPATH": str(Path(setreach.__file__).parents[1])}
    command = [sys.executable, "-m", "setreach"]
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr

    rows = (re.split(r" {2,}", line.strip()) for line in result.stdout.splitlines())
    table = {name: cells for name, *cells in rows}
    known, paper, default = map(float, table["area of T^5"])
    assert known == 6.2275  # as in the authors' run
    assert paper < 0.02 * known and 0.85 * known < default < known
    assert table["index of x0"][0] == table["steps to reach it"][0] == "5"
    assert table["guarantee verified"] == ["yes"] * 3

    files = sorted(tmp_path.iterdir())
    assert [file.name for file in files] == ["setreach_inputs.png", "setreach_sets.png"]
    for file in files:
        with Image.open(file) as image:
            assert image.format == "PNG" and np.asarray(image.convert("L")).std() > 10


def test_the_first_figure_has_every_set_and_a_zoomed_inset(designs):
    paper, default = _demo.sets_figure(designs).axes
    for ax, sets in ((paper, 6 + 16), (default, 6 + 6)):
        (inset,) = ax.child_axes
        assert np.ptp(inset.get_xlim()) < np.ptp(ax.get_xlim()) / 5
        assert sum(not patch.get_fill() for patch in inset.patches) == sets
        for view in (ax, inset):
            assert [tuple(line.get_xydata()[0]) for line in view.lines] == [(-2, 1.1)] * 2


def test_the_second_figure_has_falling_indices_and_inputs_within_the_limits(designs):
    index, inputs = _demo.inputs_figure(designs).axes
    assert len(index.lines) == len(inputs.patches) == 3
    for line, stairs in zip(index.lines, inputs.patches, strict=True):
        j = line.get_ydata()
        assert (j[1:] <= np.maximum(j[:-1] - 1, j[-1])).all()
        assert 2 < np.abs(stairs.get_data().values).max() <= 3


def test_help(capsys):
    with pytest.raises(SystemExit) as stop:
        main(["--help"])
    assert stop.value.code == 0 and "--output FOLDER" in capsys.readouterr().out


def test_an_unwritable_folder_is_named_before_any_work(tmp_path, capsys):
    (tmp_path / "a file").touch()
    with pytest.raises(SystemExit, match="Cannot write the figures to .*a file.*--output FOLDER"):
        main(["--output", str(tmp_path / "a file" / "figures")])
    assert not capsys.readouterr().out
