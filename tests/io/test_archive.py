"""Saving and loading."""

import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

from setreach import (
    ConstrainedZonotope,
    DataDrivenSystem,
    DataError,
    LimitError,
    LinearSystem,
    MatPolytope,
    MatZonotope,
    Polytope,
    SetTheoreticMPC,
    Trajectory,
    TubeMPC,
    UncertainSystem,
    Zonotope,
    limits,
    load,
    save,
    save_matlab,
)
from setreach.control.set_theoretic.mpc import METHODS
from tests.plants import PLANT, U, W, X, box, chain

SAVED_V1, SAVED_V2, SAVED_V3 = (Path(__file__).parent / f"saved_v{k}" for k in (1, 2, 3))
DATA = PLANT.collect(X, U, trajectories=2, steps=10, rng=0)
MODEL = np.hstack([PLANT.A, PLANT.B])
HEXAGON = Zonotope([0, 0], [[0.005, 0, 0.002], [0, 0.005, 0.002]])
SETS = {
    "zonotope": Zonotope([1, 2], [[1, 0, 1], [0, 1, 1]]),
    "point": Zonotope([1, 2], []),
    "constrained": ConstrainedZonotope([0, 0], [[1, 0, 1], [0, 1, 1]], [[1, 1, 1]], [0.5]),
    "computed constrained": Zonotope.box([0, 0], [2, 2]).convex_hull(Zonotope([5, 5], [[1], [0]])),
    "halfspaces": Polytope([[1, 0], [-1, 0]], [1, 2], [[1, 1]], [3]),
    "hull": Polytope.from_vertices([[0, 0], [1, 0], [0, 2]]),
    "rays": Polytope.from_vertices([[1, 1]], rays=[[1, 0], [1, 1]]),
    "projection": np.arange(14).reshape(2, 7) @ box(*range(1, 8)),
    "sum": Polytope.from_vertices(np.eye(3)) + box(1, 2, 3),
    "empty": Polytope.empty(3),
    "everything": Polytope(np.zeros((0, 2)), []),
    "robust": DataDrivenSystem(DATA, W).pre_augmented(box(1, 1), U, X),
    "matrix zonotope": MatZonotope([[1, 2, 3]], [[[0.1, 0, 0]], [[0, 0.2, 0.2]]]),
    "matrix polytope": MatPolytope([[[1], [2]], [[3], [5]]]),
}


def reloaded(obj, folder):
    save(folder / "saved.npz", obj)
    return load(folder / "saved.npz")


@pytest.mark.parametrize("name", SETS)
def test_sets_come_back(name, tmp_path):
    back = reloaded(SETS[name], tmp_path)
    assert type(back) is type(SETS[name]) and back == SETS[name]


def test_logs_keep_their_gaps_and_names(tmp_path):
    names = {"state_names": ['=1+1 "<b>" é\n', "array"], "input_names": ["\udc80"]}
    log = Trajectory([[1, 2], [np.nan, 3], [4, 5]], [6, 7, 8], **names)
    back = reloaded({"array": [log]}, tmp_path)["array"][0]
    np.testing.assert_array_equal(back.x, log.x)
    np.testing.assert_array_equal(back.u, log.u)
    assert (back.state_names, back.input_names) == (log.state_names, log.input_names)


def test_plain_values_and_implicit_families(tmp_path):
    mpc = SetTheoreticMPC(PLANT, X, U, 2, method="lifted")
    plain = {"dt": 0.1, "note": "=1+1", "nothing": None, "count": np.int8(3)}
    back = reloaded({"K": mpc.K, "sets": mpc.sets, "pairs": mpc.augmented, **plain}, tmp_path)
    assert back["K"].tolist() == mpc.K.tolist() and back["sets"] == list(mpc.sets)
    assert back["pairs"][0] is None and {key: back[key] for key in plain} == plain
    save_matlab(tmp_path / "sets.mat", {"T": mpc.sets})
    assert loadmat(tmp_path / "sets.mat")["T"].size == 3
    with pytest.raises(DataError, match="save_matlab"):
        save(tmp_path / "design.mat", mpc)


def two_inputs():
    plant = LinearSystem([[1.1, 0.3], [0, 0.9]], [[1, 0.2], [0.1, 0.7]], W, offset=[0.1, -0.1])
    inputs = Polytope.from_vertices([[-1, -1], [2, -1], [0, 1.5]])
    states = Zonotope([0, 0], [[4, 1, 0], [0, 1, 4]]) & Zonotope.box([-4.5, -9], [9, 9])
    system = DataDrivenSystem(plant.collect(states, inputs, 8, 4, rng=0), offset=True)
    return SetTheoreticMPC(system, states, inputs, 2, setpoint=[0.5, 0.2], Q=[1, 2], R=0.3)


def ten_states():
    plant, states, inputs, data = chain(10)
    return SetTheoreticMPC(DataDrivenSystem(data, plant.W), states, inputs, 12)


DESIGNS = {
    "known": lambda: SetTheoreticMPC(PLANT, X, U, 4),
    "converged": lambda: SetTheoreticMPC(LinearSystem([[0.5]], [[1]], box(0.1)), box(1), box(1), 6),
    "consistent": lambda: SetTheoreticMPC(DataDrivenSystem(DATA, W), X, U, 2),
    "hexagon": lambda: SetTheoreticMPC(DataDrivenSystem(DATA[0], HEXAGON), X, U, 1),
    "paper": lambda: SetTheoreticMPC(
        DataDrivenSystem(DATA, W, models="zonotope"), X, U, 3, method="zonotope"
    ),
    "vertex models": lambda: SetTheoreticMPC(
        UncertainSystem(MatPolytope([MODEL, 1.01 * MODEL]), W), X, U, 2
    ),
    "borrowed models": lambda: SetTheoreticMPC(
        UncertainSystem(DataDrivenSystem(DATA, W).models, 2 * W), X, U, 2
    ),
    "two inputs": two_inputs,
    "lifted": ten_states,
}


@pytest.mark.parametrize("name", DESIGNS)
def test_a_loaded_controller_gives_the_same_bits_without_a_design(name, tmp_path, monkeypatch):
    mpc = DESIGNS[name]()
    states = np.vstack([mpc.sets[j].sample(8, rng=j) for j in (0, 1, mpc.horizon)])
    expected = [(mpc.index(x), mpc(x).tobytes()) for x in states]
    for family in METHODS.values():
        monkeypatch.setattr(family, "build", None)
    back = reloaded(mpc, tmp_path)
    assert [(back.index(x), back(x).tobytes()) for x in states[::-1]] == expected[::-1]
    assert repr(back) == repr(mpc) and repr(back.system) == repr(mpc.system)
    np.testing.assert_allclose(back.augmented[1].bounds(), mpc.augmented[1].bounds(), atol=1e-8)


def test_version_1_sets():
    sets = load(SAVED_V1 / "sets.npz")
    areas = {"zonotope": 12, "constrained": 2, "halfspaces": 6, "hull": 1, "projection": 44}
    assert {name: sets[name].volume() for name in areas} == pytest.approx(areas)
    assert sets["rays"].support([[-1, 0], [1, 0]]).tolist() == [-1, np.inf]
    assert sets["matrix zonotope"].bounds()[1].tolist() == [[1.5, 2.25]]
    assert sets["matrix polytope"].bounds()[1].tolist() == [[3], [5]]


def test_version_2_sets():
    sets = load(SAVED_V2 / "sets.npz")
    assert sets["sum"].support([[1, 1, 1], [-1, 0, 0]]).tolist() == [7, 1]
    assert sets["mapped box"].volume() == pytest.approx(8) and type(sets["mapped box"]) is Polytope
    # The round-off of the axis in pascals must not blur the one in metres.
    assert [1e-6, 0] in sets["uneven"] and [1.0001e-6, 0] not in sets["uneven"]


def test_version_2_tube_controllers():
    saved = load(SAVED_V2 / "tube.npz")
    # For x+ = x + u with Q = R = 1, LQR's gain is the golden ratio less one.
    fixed, tracking, gain = saved["fixed"], saved["tracking"], (5**0.5 - 1) / 2
    assert fixed([1.5]) == pytest.approx(-0.5 * gain) and fixed([5.0]) == pytest.approx(-1)
    assert tracking([1.5], setpoint=[2]) == pytest.approx(0.5 * gain) and not fixed.tracking
    assert fixed.filter([4.5], [1]) == pytest.approx(0.4) and tracking.verify(2, rng=0).ok


def test_a_tracking_controller_of_version_2_gains_the_load(tmp_path):
    mpc = reloaded(load(SAVED_V2 / "tube.npz")["tracking"], tmp_path)
    loop, x = mpc.start(), np.zeros(1)
    for _ in range(200):
        x = x + loop(x, setpoint=[99]) + 0.5
        assert x in mpc.X
    assert loop.guaranteed and loop.load == pytest.approx(0.5) and x == pytest.approx(loop.target)


def test_version_3_loops():
    saved = load(SAVED_V3 / "loops.npz")
    fed, rig = saved["fed"], saved["rig"]
    assert fed.measured == rig.measured == rig.system.measured == ("feed",)
    # 0.9 x + 0.2 feed + 0.1 u = x
    assert fed([0.5], [0.5], previous=[-1.5], measured=[1]) == pytest.approx(-1.5)
    assert fed([0.5], [-0.5], previous=[0], measured=[0]) == pytest.approx(-0.5) and fed.dR == 0.01
    assert rig(saved["past"], [0.3], measured=[0.1]) == pytest.approx(saved["u"])
    assert rig.dU == box(0.4) and rig.verify(2, rng=0).ok
    assert saved["weighed"]([1.0], previous=[0.2]) == pytest.approx(saved["weighed u"])


def test_moves_and_measured_inputs_give_the_same_bits(tmp_path):
    for name, mpc in load(SAVED_V3 / "loops.npz").items():
        if isinstance(mpc, TubeMPC):
            loops = [each.start(previous=[0.1]) for each in (mpc, reloaded(mpc, tmp_path))]
            for y in (0.1, 0.3, 0.2, 0.9):
                first, second = (loop([y], measured=[0.2] * len(mpc.measured)) for loop in loops)
                assert first == second, name


def test_version_1_plain_values():
    saved = load(SAVED_V1 / "values.npz")
    assert saved[0].tolist() == [[1, 2]] and saved[1:] == [0.1, 3, "text", None]


def test_a_polytope_with_too_many_facets_to_list(tmp_path):
    M = np.random.default_rng(0).normal(size=(30, 50))
    back = reloaded(M @ box(*[1] * 50), tmp_path)
    assert back.support(np.ones(30)) == pytest.approx(np.abs(M.sum(axis=0)).sum())


def test_version_1_systems():
    saved = load(SAVED_V1 / "systems.npz")
    np.testing.assert_array_equal(saved["linear"].A, PLANT.A)
    assert saved["linear"].offset.tolist() == [1, 2] and saved["linear"].W == W
    assert saved["trajectory"].state_names == ("level", "flow")
    assert saved["trajectory"].n_transitions == 10
    assert MODEL in saved["uncertain"].models and MODEL in saved["models"]
    for kind in ("consistent", "zonotope"):
        assert MODEL in saved[kind].models and saved[kind].n_transitions == 20


@pytest.mark.parametrize("method", ["polytope", "zonotope", "lifted"])
def test_version_1_controllers(method):
    mpc = load(SAVED_V1 / f"controller_{method}.npz")
    recorded = json.loads((SAVED_V1 / "inputs.json").read_text())[method]
    assert mpc.method == method and mpc.verify(runs=4, rng=0).ok
    for x, index, u in recorded:
        assert mpc.index(x) == index and mpc(x) == pytest.approx(u, abs=1e-6)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "design"
    save(path, W)

    def disk_full(stream, **arrays):
        stream.write(b"half")
        raise OSError("No space left on device")

    with pytest.raises(TypeError, match="cannot be saved"):
        save(path, [X, object()])
    with limits(entries=10), pytest.raises(LimitError):
        save(path, DATA)
    monkeypatch.setattr(np, "savez", disk_full)
    with pytest.raises(OSError, match="No space"):
        save(path, X)
    assert load(path) == W and list(tmp_path.iterdir()) == [path]


def test_damage_is_reported(tmp_path):
    whole, path = (SAVED_V1 / "sets.npz").read_bytes(), tmp_path / "damaged.npz"
    for cut in range(0, len(whole), 499):
        path.write_bytes(whole[:cut])
        with pytest.raises(DataError, match="damaged.npz"):
            load(path)
    path.write_bytes(whole.replace(b"halfspaces", b"halfspacez"))
    with pytest.raises(DataError, match="damaged"):
        load(path)


def rewritten(tmp_path, **changes):
    with np.load(SAVED_V1 / "sets.npz") as saved:
        np.savez(tmp_path / "changed.npz", **{**saved, **changes})
    return tmp_path / "changed.npz"


def test_foreign_and_newer_files(tmp_path):
    with pytest.raises(DataError, match="version 99.*upgrade"):
        load(rewritten(tmp_path, setreach_version=np.array(99)))
    for wrong in (np.array([{"pickled": 1}]), np.zeros(7)):
        with pytest.raises(DataError, match="changed.npz"):
            load(rewritten(tmp_path, a0=wrong))
    np.savez(tmp_path / "log.npz", x=np.zeros(3))
    with pytest.raises(DataError, match="read_log"):
        load(tmp_path / "log.npz")


def test_size_counts_after_unpacking(tmp_path):
    path = tmp_path / "packed.npz"
    np.savez_compressed(path, setreach_version=np.array(1), tree=np.zeros(10**6, np.uint8))
    with limits(entries=10**4), pytest.raises(LimitError, match="unpacked"):
        load(path)
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(header, claim)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("setreach_version.npy", header.getvalue())
    with pytest.raises(DataError, match="wrong header"):
        load(path)


def zonotopes(count):
    node = {"type": "zonotope", "center": [0], "generators": {"array": "a0"}, "noise": 0}
    return {"type": "list", "items": [node] * count}


@pytest.mark.parametrize(
    "tree, array",
    [
        (zonotopes(200), np.zeros((1, 1000))),
        (zonotopes(1), np.zeros((1, 200_000), np.int8)),
        (zonotopes(500), np.zeros((1, 1))),
        ({"type": "value", "value": [[]] * 10_000}, np.zeros(1)),
        ({"type": "value", "value": "a" * 200_000}, np.zeros(1)),
        (
            {
                "type": "halfspaces",
                "A": {"array": "a0"},
                "b": [],
                "Ae": None,
                "be": None,
                "noise": 0,
            },
            np.zeros((0, 200_000)),
        ),
    ],
)
def test_size_counts_what_loading_builds(tmp_path, tree, array):
    path, text = tmp_path / "small.npz", np.frombuffer(json.dumps(tree).encode(), np.uint8)
    np.savez_compressed(path, setreach_version=np.array(1), tree=text, a0=array)
    with limits(entries=100_000), pytest.raises(LimitError, match=r"small.npz.*limits\(entries="):
        load(path)
    assert load(path) is not None


def test_what_is_saved_within_a_limit_loads_within_it(tmp_path):
    plain, Z = np.zeros(200_000, np.int8), Zonotope([0], np.ones((1, 1000)))
    with limits(entries=100_000):
        assert [len(array) for array in reloaded([plain] * 50, tmp_path)] == [200_000] * 50
        assert len(reloaded([Z] * 50, tmp_path)) == 50
        with pytest.raises(LimitError):
            save(tmp_path / "many.npz", [Z] * 200)


def arrays_in(tree):
    """The path to each array of a controller's saved values."""
    if isinstance(tree, np.ndarray):
        yield ()
    elif isinstance(tree, dict | list | tuple):
        for key, item in tree.items() if isinstance(tree, dict) else enumerate(tree):
            yield from ((key, *path) for path in arrays_in(item))


def changed(tree, path, change):
    if not path:
        return change(tree)
    copy = dict(tree) if isinstance(tree, dict) else list(tree)
    copy[path[0]] = changed(tree[path[0]], path[1:], change)
    return copy


@pytest.mark.parametrize("method", METHODS)
def test_a_damaged_design_does_not_load(method, tmp_path, monkeypatch):
    mpc = SetTheoreticMPC(PLANT, X, U, 2, method=method)
    whole = mpc.to_saved()
    damages = [(path, lambda array: array[:-1]) for path in arrays_in(whole)]
    assert len(damages) >= 20
    damages += [(["K"], np.transpose), (["K"], lambda K: K * np.nan), (["method"], str.upper)]
    for path, change in damages:
        damaged = changed(whole, path, change)
        monkeypatch.setattr(SetTheoreticMPC, "to_saved", lambda _, values=damaged: values)
        with pytest.raises(DataError, match=f"{path[0]}.*should be"):
            reloaded(mpc, tmp_path)


def test_a_damaged_tube_does_not_load(tmp_path, monkeypatch):
    mpc = TubeMPC(PLANT, X, U, 2, tracking=True)
    whole = mpc.to_saved()
    damages = [(path, lambda array: array[:-1]) for path in arrays_in(whole)]
    assert len(damages) >= 25
    damages += [(["units"], np.negative), (["tube", "K"], lambda K: -99 * K), (["tracking"], str)]
    for path, change in damages:
        damaged = changed(whole, path, change)
        monkeypatch.setattr(TubeMPC, "to_saved", lambda _, values=damaged: values)
        with pytest.raises(DataError, match=f"{path[0]}.*should be"):
            reloaded(mpc, tmp_path)
