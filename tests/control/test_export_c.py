"""The exported C, compiled and run."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from setreach import DataError, LinearSystem, Polytope, TubeMPC
from tests.control.compiled import STRICT, build
from tests.control.explicit_cases import DESIGNS, DIAMOND, FIVE, ONE, A, B, law_of, states_of

needs_cc = pytest.mark.skipif(
    shutil.which("cc") is None or sys.platform == "win32",
    reason="needs a C compiler named cc, and pipes that pass bytes unchanged",
)
UNTOUCHED = 12345.0

# Reads states as raw doubles, and writes the region and the input for each.
DRIVER = """
#include <stdio.h>
#include "law.h"
#include "law.h"
int main(void) {
    double x[law_STATES], out[1 + law_INPUTS];
    while (fread(x, sizeof x, 1, stdin) == 1) {
        for (int i = 0; i < law_INPUTS; i++) out[1 + i] = 12345.0;
        out[0] = law_step(x, out + 1);
        fwrite(out, sizeof out, 1, stdout);
    }
    return 0;
}
"""


def run(folder, states, kind=float):
    data = np.asarray(states, dtype=kind).tobytes()
    output = subprocess.run([folder / "main"], input=data, capture_output=True, check=True).stdout
    table = np.frombuffer(output, dtype=kind).reshape(len(states), -1)
    return table[:, 0].astype(int), table[:, 1:]


def compiled(law, folder):
    law.export_c(folder, "law")
    (folder / "main.c").write_text(DRIVER)
    build(folder, "cc", "-std=c99", *STRICT, "main.c", "law.c", "-o", "main")


@needs_cc
@pytest.mark.parametrize("name", DESIGNS)
def test_the_compiled_law_is_the_online_one(name, tmp_path):
    law, states = law_of(name), states_of(name)
    compiled(law, tmp_path)
    regions, inputs = run(tmp_path, states)
    size = np.ptp(law.U.bounds(), axis=0) / 2
    assert np.abs((inputs - [law.online(x) for x in states]) / size).max() <= 1e-6
    assert regions.min() >= 0 and law.U.contains(inputs).all()
    assert regions[:100].tolist() == [law.locate(x) for x in states[:100]]

    middle = states.mean(axis=0)
    wider = middle + 1.3 * (states[:100] - middle)
    assert (run(tmp_path, wider)[0] >= 0).tolist() == law.online.domain.contains(wider).tolist()
    is_axis = np.eye(len(middle), dtype=bool)
    broken = np.vstack([np.where(is_axis, bad, middle) for bad in (np.nan, np.inf, -np.inf, 1e308)])
    regions, inputs = run(tmp_path, broken)
    assert (regions == -1).all() and (inputs == UNTOUCHED).all()


@needs_cc
def test_a_law_under_an_unbounded_u(tmp_path):
    plant = LinearSystem([[1.2]], [[1.0]])
    law = TubeMPC(plant, Polytope.box([-4], [4]), Polytope([[1]], [1]), 2).to_explicit()
    compiled(law, tmp_path)
    states = np.array([[-2.0], [0.5], [4.0]])
    assert run(tmp_path, states)[1] == pytest.approx(np.array([law.online(x) for x in states]))


@needs_cc
def test_there_are_no_cracks(tmp_path):
    law, rng = law_of("repeated rows"), np.random.default_rng(0)
    compiled(law, tmp_path)
    corners = np.repeat(states_of("repeated rows")[100:], 10, axis=0)
    jitter = rng.normal(size=corners.shape) * 10 ** rng.uniform(-16, -10, (len(corners), 1))
    regions, inputs = run(tmp_path, corners + jitter)
    assert regions.min() >= 0 and (inputs @ DIAMOND.A.T - DIAMOND.b).max() <= 1e-15
    assert np.abs(inputs - run(tmp_path, corners)[1]).max() <= 1e-7


@needs_cc
def test_it_needs_no_library_and_refuses_fast_math(tmp_path):
    law_of("repeated rows").export_c(tmp_path, "law")
    build(tmp_path, "cc", "-std=c99", *STRICT, "-O2", "-ffreestanding", "-nostdinc", "-c", "law.c")
    with pytest.raises(AssertionError, match="without -ffast-math"):
        build(tmp_path, "cc", "-ffast-math", "-c", "law.c")


@needs_cc
def test_it_works_where_a_double_has_32_bits(tmp_path):
    law, states = law_of("noisy"), states_of("noisy")
    (tmp_path / "main.c").write_text(DRIVER)
    for path in (*law.export_c(tmp_path, "law"), tmp_path / "main.c"):
        path.write_text(path.read_text().replace("double", "float"))
    build(tmp_path, "cc", "-std=c99", "main.c", "law.c", "-o", "main")
    regions, inputs = run(tmp_path, states, np.float32)
    assert regions.min() >= 0 and np.abs(inputs - [law(x) for x in states]).max() <= 1e-5


@pytest.mark.skipif(shutil.which("c++") is None, reason="needs a C++ compiler named c++")
def test_two_laws_link_into_a_cpp_program(tmp_path):
    law = law_of("noisy")
    law.export_c(tmp_path, "law")
    law_of("one state").export_c(tmp_path, "other")
    (tmp_path / "main.cpp").write_text('#include "other.h"\n#include "other.c"\n' + DRIVER)
    build(tmp_path, "cc", "-c", "law.c")
    build(tmp_path, "c++", *STRICT, "main.cpp", "law.o", "-o", "main")
    assert run(tmp_path, [[0.5, 0.1]])[1][0] == pytest.approx(law([0.5, 0.1]))


@pytest.mark.skipif(shutil.which("avr-gcc") is None, reason="needs gcc-avr and avr-libc")
def test_the_manual_links_for_an_arduino_uno_with_its_tables_in_flash(tmp_path, monkeypatch):
    page = (Path(__file__).resolve().parents[2] / "docs" / "explicit.md").read_text("utf-8")
    example = re.search(r"```python\n(.*?)```", page, re.DOTALL)[1]
    monkeypatch.chdir(tmp_path)
    exec(re.sub(r"law\.plot.*", "", example), {})
    law_of("repeated rows").export_c("firmware", "slanted")
    folder = tmp_path / "firmware"
    (folder / "main.c").write_text(
        '#include "cart.h"\ndouble x[2], u[1];\nint main(void) { return cart_step(x, u); }\n'
    )
    compiler = ["avr-gcc", "-mmcu=atmega328p", "-Os", "-std=c99", "-Wall", "-Wextra", "-Werror"]
    build(folder, *compiler, "main.c", "cart.c", "-o", "main")
    flash, data, zeroed = map(int, build(folder, "avr-size", "main").split()[6:9])
    assert flash < 32_000 and data == 0 and zeroed == 12
    # A table in flash that is read as if it were in RAM gives rubbish, and no compiler warns of it.
    code = (folder / "slanted.c").read_text().rpartition("};")[2]
    assert set(re.findall(r"(\w+)\[", code)) - {"slanted_domain", "slanted_rows"} == {
        *("x", "u", "p", "offset", "slanted_laws", "slanted_input_rows")
    }
    build(folder, *compiler, "-c", "slanted.c")


@needs_cc
def test_names_stay_in_their_comment(tmp_path):
    names = {"state_names": ["*/ int oops; /* ??/", "a\\\n#error b\r\0"], "input_names": ["°C $x"]}
    law = TubeMPC(LinearSystem(A, B, **names), FIVE, ONE, 2).to_explicit()
    compiled(law, tmp_path)
    assert "oops" not in build(tmp_path, "cc", "-std=c99", "-E", "law.c")
    header = (tmp_path / "law.h").read_text("ascii")
    assert 'u[0] is "<U+00B0>C <U+0024>x"' in header and not {"\\", "?"} & set(header)


@pytest.mark.parametrize(
    "name",
    ["", "2fast", "a-b", "../up", "a/b", "law.c", "é", "a\n", "int", "class", "_Bool", "a" * 500],
)
def test_a_bad_name_writes_nothing(name, tmp_path):
    with pytest.raises(DataError, match="name"):
        law_of("one state").export_c(tmp_path / "new", name)
    assert not list(tmp_path.iterdir())


def test_the_folder_is_made_and_the_text_repeats(tmp_path):
    first = law_of("noisy").export_c(str(tmp_path / "a" / "b"), "law")
    second = law_of("noisy").online.to_explicit().export_c(tmp_path, "law")
    assert [path.read_bytes() for path in first] == [path.read_bytes() for path in second]
    with pytest.raises(TypeError, match="must be text"):
        law_of("noisy").export_c(tmp_path, Path("law"))


@pytest.mark.parametrize("existed", [True, False])
@pytest.mark.parametrize("failing", ["law.h", "law.c"])
def test_a_failed_export_loses_nothing(failing, existed, tmp_path, monkeypatch):
    if existed:
        law_of("one state").export_c(tmp_path, "law")
    before, replace = {path: path.read_bytes() for path in tmp_path.iterdir()}, Path.replace

    def full_disk(draft, target):
        if target.name == failing:
            raise OSError("No space left on device")
        return replace(draft, target)

    monkeypatch.setattr(Path, "replace", full_disk)
    with pytest.raises(OSError, match="No space"):
        law_of("noisy").export_c(tmp_path, "law")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
