"""The exported loop, compiled and run beside Python's."""

import re
import shutil
import sys
import warnings
from fractions import Fraction
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from setreach import (
    DataDrivenSystem,
    DataError,
    Ellipsoid,
    InexactError,
    InfeasibleError,
    InputOutputSystem,
    LimitError,
    LinearSystem,
    MatZonotope,
    Polytope,
    Trajectory,
    TubeMPC,
    UncertainSystem,
    Zonotope,
    limits,
    load,
    save,
)
from tests.control.compiled import (
    CORTEX_M4,
    SANITIZED,
    STRICT,
    CLoop,
    Pair,
    build,
    eventful_rig,
    eventful_run,
)
from tests.plants import box, named_plant
from tests.rigs import LinearRig, record

ROOT = Path(__file__).resolve().parents[2]
needs_cc = pytest.mark.skipif(
    shutil.which("cc") is None or sys.platform == "win32",
    reason="needs a C compiler named cc, and pipes that pass bytes unchanged",
)
BARS = {"double": 1e-6, "float": 1e-3}
both = pytest.mark.parametrize("precision", BARS)

A, B = np.array([[1, 0.2], [0, 0.9]]), np.array([[0.02], [0.2]])
CART = LinearSystem(A, B, box(0.002, 0.005))
X, U = box(2, 1), box(1)
DIAMOND = Polytope([[1, 1], [1, -1], [-1, 1], [-1, -1]], [1.1] * 4)
SLANTED_W = Zonotope([0.001, 0], [[0.003, 0.001], [0.002, -0.002]])
TWO_INPUTS = LinearSystem([[0.9, 0.1], [0, 0.8]], [[0.2, 0.05], [0, 0.3]], SLANTED_W)
FED = LinearSystem(A, [[0, 0.02], [0.05, 0.2]], CART.W, input_names=["wind", "motor"])
OPPOSED = LinearSystem([[0.9]], [[0.3, -0.2]], box(0.005))
HEATED = LinearSystem([[0.9, 0.05], [0.1, 0.85]], [[0.2], [0]], box(0.0, 0.0))
EVERYWHERE = Polytope(np.zeros((0, 1)), [])


def ordinary(name):
    plant, X, U, setpoint = named_plant(name)
    return plant, X, U, {"setpoint": setpoint, "tracking": True}


DESIGNS = {
    "regulator": (CART, X, U, {}),
    "own gain": (CART, X, U, {"K": [[1.0, 1.5]], "tracking": True}),
    "measured": (FED, X, U, {"tracking": True, "measured": ["wind"], "dU": box(0.3)}),
    "slanted": (TWO_INPUTS, X, DIAMOND, {"tracking": True, "dU": 0.2 * DIAMOND}),
    "ties": (TWO_INPUTS, X, box(1, 1), {"tracking": True, "Q": [1, 0], "R": 1}),
    "opposed": (OPPOSED, box(2), Polytope.box([0, 0], [1, 1]), {"tracking": True}),
    "tail": (HEATED, X, Polytope.box([0], [1]), {}),
    "hydraulic cylinder": ordinary("hydraulic cylinder"),
    "terminal": (CART, X, U, {"terminal": X}),
    "unbounded X": (CART, Polytope([[0, 1], [0, -1]], [1, 1]), U, {"tracking": True}),
    "unbounded U": (CART, X, EVERYWHERE, {"tracking": True}),
}
ONLY_DOUBLE = ["terminal", "unbounded X", "unbounded U"]


def tube(system, X, U, horizon=8, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return TubeMPC(system, X, U, horizon, progress=False, **options)


@cache
def design(name):
    if name == "rig":
        system = InputOutputSystem(record(LinearRig(0, 2, 2), 1500), every=2, lags=3)
        return tube(system, box(0.8, 0.8), box(1, 1), tracking=True, dU=box(0.5, 0.5))
    *problem, options = DESIGNS[name]
    return tube(*problem, **options)


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    @cache
    def program(name, precision):
        flags = SANITIZED if name in ("rig", "slanted") else ["-O0"]
        return CLoop(design(name), tmp_path_factory.mktemp("c"), precision, flags)

    return program


@needs_cc
@pytest.mark.parametrize(
    ("name", "precision"),
    [(name, p) for name in DESIGNS for p in BARS if p == "double" or name not in ONLY_DOUBLE],
)
def test_it_gives_the_inputs_and_the_flags_of_python(name, precision, compiled):
    mpc = design(name)
    with compiled(name, precision) as c_loop:
        for seed, previous in enumerate([None, mpc.steady_input + 0.1]):
            pair = Pair(c_loop, previous)
            eventful_run(pair, mpc, mpc.system, seed, part=25)
            assert pair.gap <= BARS[precision] and not pair.disagreements
            assert pair.count("missed") and pair.count("outside") + (name == "unbounded X")
            assert any(step.guaranteed for step in pair.steps) == (name != "terminal")


def test_the_designs_reach_the_rare_cases():
    assert design("tail")._planner.tail_count and design("opposed")._planner.allocation
    assert not design("own gain")._planner.design.is_lqr


@needs_cc
@both
def test_it_keeps_the_past_of_a_rig(precision, compiled):
    with compiled("rig", precision) as c_loop:
        for previous in (None, [0.1, -0.2]):
            pair = Pair(c_loop, previous)
            setpoints = [[0.3, -0.2], [np.nan, 0.2], [0, 0]]
            eventful_rig(pair, LinearRig(0, 2, 2), 2, setpoints, 1.6, 0.3, part=40)
            assert pair.gap <= BARS[precision] and not pair.disagreements
            assert all(map(pair.count, ["gathering", "recent past", "settling", "outside"]))


@needs_cc
def test_a_loaded_rig_with_a_measured_input(tmp_path):
    log = record(LinearRig(0, 2, 2), 1500)
    system = InputOutputSystem(log, every=1, lags=3, measured=[0])
    save(tmp_path / "rig.npz", tube(system, box(2, 2), box(1), tracking=True))
    rig, rng = LinearRig(0, 2, 2), np.random.default_rng(0)
    with CLoop(load(tmp_path / "rig.npz"), tmp_path, "float") as c_loop:
        pair = Pair(c_loop)
        for k in range(150):
            feed = 0.3 * np.sin(k // 10)
            told = None if k % 10 or not k else [np.nan if rng.random() < 0.2 else feed]
            u = pair(rig.read(), [0.2, np.nan], told)
            rig.advance([feed, *u])
    assert pair.gap <= BARS["float"] and not pair.disagreements and pair.count("measured input")


def uncertain(kind):
    if kind == "given":
        models = MatZonotope(np.hstack([A, B]), [0.002 * np.eye(2, 3, 1), 0.001 * np.eye(2, 3)])
        return UncertainSystem(models, SLANTED_W), LinearSystem(A, B, SLANTED_W)
    logs = CART.collect(X, U, trajectories=20, steps=5, rng=0)
    if kind == "learnt":
        return DataDrivenSystem(logs, CART.W, offset=True), CART
    V = box(0.001, 0.001)
    noisy = [Trajectory(log.x + V.sample(len(log.x), rng=i), log.u) for i, log in enumerate(logs)]
    return DataDrivenSystem(noisy, CART.W, V), CART


@needs_cc
@pytest.mark.parametrize("kind", ["given", "learnt", "noisy"])
def test_uncertain_models_raise_no_false_alarm_and_pass_only_what_the_design_covers(kind, tmp_path):
    system, plant = uncertain(kind)
    mpc, rng = tube(system, X, U, tracking=True), np.random.default_rng(0)
    covered = system.W + Zonotope([0, 0], np.diag(mpc._planner.model.error + 1e-6))
    with CLoop(mpc, tmp_path, "float", ["-O0"]) as c_loop:
        pair, x = Pair(c_loop), np.zeros(2)
        corners = plant.W.vertices()
        for k in range(150):
            u = pair(x, [3 * (-1) ** (k // 50), 0])
            x = plant.step(x, u) + corners[rng.integers(len(corners))]
        assert pair.gap <= BARS["float"] and all(step.guaranteed for step in pair.steps)

        verdicts = []
        for x, miss in zip(
            (0.5 * X).sample(200, rng=0), (2 * covered).sample(200, rng=1), strict=True
        ):
            pair = Pair(c_loop)
            pair(system.nominal.step(x, pair(x)) + miss)
            verdicts.append(c_loop.guaranteed)
            assert miss in covered or not c_loop.guaranteed
            assert c_loop.guaranteed or not pair.loop.guaranteed
        assert 20 < sum(verdicts) < 100


@needs_cc
def test_a_small_learnt_plant_gets_the_verdicts_of_python(tmp_path):
    system, plant = uncertain("learnt")
    mpc = tube(system, X, U, tracking=True)
    with CLoop(mpc, tmp_path, "double", ["-O0"]) as c_loop:
        pair = Pair(c_loop)
        eventful_run(pair, mpc, plant)
    assert pair.gap <= BARS["double"] and not pair.disagreements and pair.count("the models allow")


@needs_cc
@both
@pytest.mark.parametrize("name", ["own gain", "slanted", "hydraulic cylinder"])
def test_the_guarantee_lasts_on_the_limits_under_the_worst_disturbances(name, precision, compiled):
    mpc, rng = design(name), np.random.default_rng(0)
    plant, (lower, upper) = mpc.system, mpc.X.bounds()
    corners, nearest = plant.W.vertices(), np.inf
    with compiled(name, precision) as c_loop:
        c_loop.start()
        x = mpc.steady_state
        for _ in range(12):
            side = rng.choice([-1, 1], plant.n_states)
            w = corners[(corners @ (side / (upper - lower))).argmax()]
            for _ in range(80):
                x = plant.step(x, c_loop(x, side * (upper - lower))) + w
                nearest = min(nearest, (np.minimum(upper - x, x - lower) / (upper - lower)).min())
                assert c_loop.guaranteed and nearest >= 0
    assert nearest < 1e-3


@needs_cc
@both
@pytest.mark.parametrize("name", ["rig", "slanted", "measured"])
def test_whatever_it_is_given_the_input_is_allowed_and_the_flag_is_true(name, precision, compiled):
    mpc, rng = design(name), np.random.default_rng(0)
    junk = [np.nan, np.inf, -np.inf, 1e308, -1e99, 3e38, -1e30, 1e15, 1e7, -300, 1e-310]

    def spoilt(values, chance):
        if not len(values) or rng.random() < chance / 4:
            return None
        return np.where(rng.random(len(values)) < chance, rng.choice(junk, len(values)), values)

    nominal, flags = mpc._steering.plant.nominal, []
    with compiled(name, precision) as c_loop:
        for run in range(18):
            chance = [0.01, 0.05, 0.6][run % 3]
            c_loop.start(None if run % 2 else spoilt(mpc.steady_input, 1.0))
            loop, x, last = mpc.start(), mpc._planner.center, None
            for _ in range(50):
                wanted, measured = rng.uniform(-1, 1, 2), np.full(len(mpc.measured), 0.1)
                y, told = spoilt(x[:2], chance), spoilt(measured, chance)
                u = c_loop(y, spoilt(wanted, chance), told)
                assert (mpc.U.A @ u <= mpc.U.b).all()
                assert last is None or (mpc.dU.A @ (u - last) <= mpc.dU.b).all()
                if run % 2:  # Python refuses a previous input that is junk
                    y, told = (v if v is None else c_loop.rounded(v) for v in (y, told))
                    loop(y, measured=told, applied=last)
                    assert loop.guaranteed or not c_loop.guaranteed
                assert not c_loop.guaranteed or y in mpc.X
                flags.append(c_loop.guaranteed)
                x, last = nominal.step(x, u) + mpc._steering.measured_B @ measured, u
    assert 0.2 < np.mean(flags) < 0.8


def holds_exactly(region, u, last=(0, 0)):
    move = [Fraction(a) - Fraction(b) for a, b in zip(u, last, strict=True)]
    values = [sum(Fraction(a) * b for a, b in zip(row, move, strict=True)) for row in region.A]
    return all(value <= Fraction(bound) for value, bound in zip(values, region.b, strict=True))


@needs_cc
@pytest.mark.parametrize("dU", [None, 1e5 * DIAMOND])
def test_a_huge_input_stays_in_an_open_slanted_U_and_in_dU(dU, tmp_path):
    plant = LinearSystem(TWO_INPUTS.A, [[0.2, 0.05, 0.1], [0, 0.3, 0.1]], SLANTED_W)
    half_plane, rng = Polytope([[0.7, 0.3]], [0.1]), np.random.default_rng(0)
    mpc = tube(plant, X, half_plane, 2, tracking=True, measured=[2], dU=dU)
    with CLoop(mpc, tmp_path, "double", ["-O0"]) as c_loop:
        last = c_loop.start()([0, 0], None, [0])
        for measured in rng.normal(size=500) * 10 ** rng.uniform(0, 16, 500):
            u = c_loop([0, 0], None, [measured])
            assert holds_exactly(half_plane, u) and (dU is None or holds_exactly(dU, u, last))
            last = u


@needs_cc
def test_a_loop_that_was_never_started_starts_itself(compiled):
    runs = []
    for is_started in (True, False):
        with compiled("rig", "float") as c_loop:
            if is_started:
                c_loop.start()
            runs.append([[*c_loop([0.01, 0]), c_loop.guaranteed] for _ in range(5)])
    assert runs[0] == runs[1]


@needs_cc
@both
def test_the_check_catches_a_solver_that_misses_rows(precision, tmp_path):
    mpc = design("regulator")
    c_loop, source = CLoop(mpc, tmp_path, precision, ["-O0"]), tmp_path / "rig.c"
    # This solver always answers with the gain's own plan, which only the terminal set allows.
    source.write_text(source.read_text().replace("excess > qp->tolerance", "excess > 1e9"))
    build(tmp_path, "cc", "main.c", "rig.c", "-lm", "-o", "main")
    flags, states = [], X.sample(300, rng=0)
    with c_loop:
        for x in states:
            c_loop.start()(x)
            flags.append(c_loop.guaranteed)
    assert flags == mpc.terminal.contains(states).tolist() and 0 < sum(flags) < 300


@needs_cc
def test_a_set_point_that_cannot_be_followed_is_flagged(compiled, tmp_path):
    with compiled("regulator", "float") as c_loop:
        for setpoint, is_own in (([0, np.nan], True), ([0.1, 0], False)):
            assert not c_loop.start()([0, 0], setpoint).any() and c_loop.guaranteed == is_own

    plant, only_first = LinearSystem(0.5 * np.eye(5), np.ones((5, 1))), [0.1, *[np.nan] * 4]
    mpc = tube(plant, box(*[1] * 5), U, 3, tracking=True, setpoint=only_first)
    with CLoop(mpc, tmp_path, "double", ["-O0"]) as c_loop:
        for setpoint in (2 * np.array(only_first), [0.3] * 5):
            u = c_loop.start()(np.zeros(5), setpoint)
            assert u == pytest.approx(mpc(np.zeros(5), setpoint)) and c_loop.guaranteed
        assert c_loop.start()(np.zeros(5), only_first[::-1]) == pytest.approx(mpc(np.zeros(5)))
        assert not c_loop.guaranteed
    assert "entries [0] or [0, 1, 2, 3, 4] of y" in (tmp_path / "rig.h").read_text()


TWO_LOOPS = """
#include <stdio.h>
#include "plan.h"
#include "solve.h"
int main() {
    static plan_loop first;
    static solve_loop second;
    double y[2] = {0.5, 0.1};
    float shared[2] = {0.5f, 0.1f};
    plan_start(&first, NULL);
    solve_start(&second, NULL);
    plan_step(&first, y, NULL, NULL, y);
    solve_step(&second, shared, NULL, NULL, shared);
    printf("%.9f %.9f %d %d", y[0], (double)shared[0], (int)sizeof first, (int)sizeof second);
}
"""


@needs_cc
@pytest.mark.skipif(shutil.which("c++") is None, reason="needs a C++ compiler named c++")
def test_two_loops_link_into_a_cpp_program_and_may_write_over_their_sample(tmp_path):
    names = {"state_names": ["*/ int oops; /* NAME_x", "a\\\n#error b"], "input_names": ["$real"]}
    mpc = tube(LinearSystem(A, B, CART.W, **names), X, U)
    headers = [
        mpc.export_c(tmp_path, *how)[0].read_text() for how in (["plan"], ["solve", "float"])
    ]
    (tmp_path / "main.cpp").write_text(TWO_LOOPS)
    build(tmp_path, "cc", "-std=c99", *STRICT, "-O2", "-c", "plan.c", "solve.c")
    build(tmp_path, "c++", *STRICT, "main.cpp", "plan.o", "solve.o", "-o", "main")
    *inputs, first, second = map(float, build(tmp_path, tmp_path / "main").split())
    assert inputs == pytest.approx([mpc([0.5, 0.1])[0]] * 2, abs=1e-5)
    for header, size in zip(headers, (first, second), strict=True):
        assert size <= int(re.search(r"RAM: (\d+)", header)[1]) <= 1.1 * size
        assert 'NAME_x"' in header and "oops" not in re.sub(r"(?s)/\*.*?\*/", "", header)
    with pytest.raises(AssertionError, match="without -ffast-math"):
        build(tmp_path, "cc", "-ffast-math", "-c", "plan.c")


def test_no_name_can_clash_with_the_identifiers_of_the_code(tmp_path):
    text = "".join(path.read_text() for path in design("slanted").export_c(tmp_path, "rig"))
    words = set(re.findall(r"\w+", re.sub(r"(?s)/\*.*?\*/", "", text)))
    public = {word for word in words if word.startswith("rig_")}
    endings = tuple(word.removeprefix("rig") for word in public)
    assert "_load" in endings and not [word for word in words - public if word.endswith(endings)]


needs_arm_gcc = pytest.mark.skipif(
    shutil.which("arm-none-eabi-gcc") is None, reason="needs gcc-arm-none-eabi"
)


def flash_within_the_header(folder, name):
    """Build for a Cortex-M4, check what the header states, and return its bound on the flash."""
    compiler = ["arm-none-eabi-gcc", "-std=c99", *STRICT, "-Wdouble-promotion", *CORTEX_M4, "-O2"]
    build(folder, *compiler, "-fstack-usage", "-c", *folder.glob("*.c"))
    entry = ["-nostartfiles", "--specs=nano.specs", f"-Wl,-e,{name}_step"]
    build(folder, *compiler, *entry, f"{name}.o", "-lm", "-o", "loop.elf")
    flash = sum(map(int, build(folder, "arm-none-eabi-size", "loop.elf").split()[6:8]))
    frames = re.findall(r"\t(\d+)\tstatic", (folder / f"{name}.su").read_text())
    header = (folder / f"{name}.h").read_text()
    stated = int(re.search(r"Flash: (\d+)", header)[1])
    assert flash <= stated
    assert sum(map(int, frames)) <= int(re.search(r"(\d+) of stack", header)[1])
    assert build(folder, "arm-none-eabi-size", f"{name}.o").split()[7:9] == ["0", "0"]  # no state
    return stated


@needs_arm_gcc
def test_the_header_holds_in_double_with_slanted_limits(tmp_path):
    design("slanted").export_c(tmp_path, "rig")
    flash_within_the_header(tmp_path, "rig")


@needs_arm_gcc
def test_the_manual_builds_for_a_cortex_m4_within_what_the_header_states(tmp_path, monkeypatch):
    page = (ROOT / "docs" / "firmware.md").read_text("utf-8")
    shutil.copytree(ROOT / "docs", tmp_path / "docs", ignore=shutil.ignore_patterns("*.md"))
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], {})
    folder = tmp_path / "firmware"
    (folder / "main.c").write_text(re.search(r"```c\n(.*?)```", page, re.DOTALL)[1])
    assert flash_within_the_header(folder, "heaters") <= 128 * 1024


FAR = LinearSystem([[0.9]], [[0.1]], box(0.001), offset=[1e4])


@pytest.mark.parametrize(
    ("mpc", "arguments", "error", "words"),
    [
        (lambda: design("regulator"), ["a b"], DataError, "no C identifier"),
        (lambda: design("regulator"), ["Math"], DataError, "C header"),
        (lambda: design("regulator"), ["a", "half"], DataError, '"double" or "float"'),
        (lambda: design("terminal"), ["a", "float"], DataError, "leave out `terminal`"),
        (lambda: design("unbounded X"), ["a", "float"], DataError, "must be bounded"),
        (lambda: tube(LinearSystem(A, 1e42 * B), 1e42 * X, U), ["a", "float"], DataError, "unit"),
        (lambda: design("unbounded U"), ["a", "float"], DataError, "must be bounded"),
        (
            lambda: tube(FAR, box(1) + [1e5], U, setpoint=[1e5]),
            ["a", "float"],
            InfeasibleError,
            "%",
        ),
        (
            lambda: tube(OPPOSED, box(1), box(1, 1), dU=box(1e-5, 1e-5), R=1e9),
            ["a", "float"],
            DataError,
            "narrow",
        ),
        (
            lambda: tube(LinearSystem(A, B, Ellipsoid([0, 0], 1e-6 * np.eye(2))), X, U),
            ["a"],
            InexactError,
            "curved",
        ),
    ],
)
def test_a_refusal_names_its_remedy_and_writes_nothing(mpc, arguments, error, words, tmp_path):
    controller = mpc()
    with pytest.raises(error, match=words):
        controller.export_c(tmp_path / "new", *arguments)
    assert not list(tmp_path.iterdir())


def test_a_failed_export_leaves_the_old_files_and_a_second_one_repeats_them(tmp_path):
    before = [path.read_bytes() for path in design("slanted").export_c(tmp_path, "a", "float")]
    with limits(entries=10_000), pytest.raises(LimitError, match="shorter horizon"):
        design("rig").export_c(tmp_path, "a")
    assert [(tmp_path / name).read_bytes() for name in ("a.h", "a.c")] == before
    again = design("slanted").export_c(str(tmp_path / "b"), "a", precision="float")
    assert [path.read_bytes() for path in again] == before
