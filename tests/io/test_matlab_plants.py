"""`ss`, `idss` and `LTISystem`, in the layouts that MATLAB stores."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from setreach import ContinuousSystem, LinearSystem, load, load_matlab, save, save_matlab
from tests.io.matlab_objects import cells, instance, none

matio = pytest.importorskip("matio", reason="needs the extra matlab")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

A, B, C, D = [[0, 1], [0, 0]], [[0], [1]], [[1, 0], [0, 1]], [[0], [0]]
NO_DELAY = {"Input": 0, "Output": [[0], [0]], "Internal": none(0, 1)}


def ss(unit=None, **changes):
    data = {"a": A, "b": B, "c": C, "d": D, "e": none(), "Ts": 0.1, "Delay": NO_DELAY}
    data |= {"StateName": cells("height", "speed"), **changes}
    return instance(
        "ss",
        Data_=instance("ltipack.ssdata", **data),
        InputName_=cells("thrust"),
        TimeUnit_=unit or none(),
    )


def idss(K=D, **changes):
    matrices = {"A": A, "B": B, "C": C, "D": D, "K": K}
    parts = {name: instance("param.Continuous", Value_=value) for name, value in matrices.items()}
    data = {"Structure": instance("pmodel.ss", **parts), "Ts": 0.1, "Delay": NO_DELAY, **changes}
    return instance("idss", Data_=instance("idpack.ssdata", **data))


def lti_system(filters=None, **changes):
    filters = {"min": [-np.inf], "max": [np.inf], "penalty": none(), **(filters or {})}
    signal = instance("SystemSignal", Internal={"save": {"filters": filters}})
    saved = {"save": {"filters": none(), "components": {"u": cells(signal)}}}
    parts = {"A": A, "B": B, "f": D, "C": none(0, 2), "D": none(0, 1), "g": none(0, 1), **changes}
    return instance("LTISystem", Internal=saved, **parts)


@pytest.fixture(params=["v7", "v7.3"])
def loaded(request, tmp_path):
    def loaded(model):
        matio.save_to_mat(
            tmp_path / "w.mat", {"sys": model, "k": np.ones(1)}, version=request.param
        )
        workspace = load_matlab(tmp_path / "w.mat")
        assert workspace["k"] == 1
        return workspace.get("sys")

    return loaded


def test_discrete_models_are_plants(loaded):
    for model in (ss(), ss(Ts=-1), idss(), lti_system()):
        plant = loaded(model)
        assert type(plant) is LinearSystem and plant.A.tolist() == A and plant.B.tolist() == B
    named = loaded(ss())
    assert (named.state_names, named.input_names) == (("height", "speed"), ("thrust",))
    assert loaded(lti_system(f=[[1], [2]])).step([0, 0], [0]).tolist() == [1, 2]


def test_continuous_models_are_continuous_plants(loaded):
    for stored in (idss(Ts=0), ss(Ts=0)):
        model = loaded(stored)
        assert type(model) is ContinuousSystem
        plant = LinearSystem.from_statespace(pickle.loads(pickle.dumps(model)), dt=0.5)
        assert_allclose(np.hstack([plant.A, plant.B]), [[1, 0.5, 0.125], [0, 1, 0.5]])
    assert plant.state_names == ("height", "speed")


def test_a_workspace_with_a_continuous_model_can_be_saved_again(loaded, tmp_path):
    workspace = {"sys": loaded(ss(Ts=0))}
    save_matlab(tmp_path / "again.mat", workspace)
    save(tmp_path / "again.npz", workspace)
    for again in (load_matlab(tmp_path / "again.mat"), load(tmp_path / "again.npz")):
        assert type(again["sys"]) is ContinuousSystem and again["sys"].A.tolist() == A


@pytest.mark.parametrize(
    ("name", "kind"), [("linearSys", ContinuousSystem), ("linearSysDT", LinearSystem)]
)
def test_the_plants_of_cora(loaded, name, kind):
    plant = loaded(instance(name, A=A, B=B, c=[[1], [2]], C=1, D=none(), k=none(), E=C))
    assert type(plant) is kind and plant.B.tolist() == B and plant.offset.tolist() == [1, 2]
    assert loaded(instance(name, A=A, B=2, c=none())).B.tolist() == [[2, 0], [0, 2]]
    assert loaded(instance(name, A=A, B=none())).n_inputs == 0
    with pytest.warns(UserWarning, match=r"outputs \(C, D\) and its disturbance matrix"):
        assert loaded(instance(name, A=A, B=B, C=[1, 0], E=B)).A.tolist() == A


def test_plants_without_inputs(loaded):
    for model in (lti_system(B=none(2, 0)), ss(b=none(2, 0), d=none(2, 0))):
        assert loaded(model).step([1, 2]).tolist() == [2, 0]


def test_a_descriptor_matrix_is_folded_in_whatever_its_units(loaded):
    plant = loaded(ss(e=[[2e-9, 0], [1e9, 1e9]]))
    assert_allclose(np.hstack([plant.A, plant.B]), [[0, 5e8, 0], [0, -5e8, 1e-9]])


LOSSES = {
    r"not the one in MATLAB.*input delays \(3\)": ss(Delay=NO_DELAY | {"Input": 3}),
    r"not the one in MATLAB.*input delays \(0.2\)": idss(Ts=0, Delay=NO_DELAY | {"Input": 0.2}),
    r"not the one in MATLAB.*offsets\.": ss(Offsets={"dx": [[1], [0]], "u": none()}),
    "offsets that were taken off": idss(Report=instance("r", DataUsed={"InputOffset": 2})),
    r"output delays \(0, 2\)": ss(Delay=NO_DELAY | {"Output": [[0], [2]]}),
    r"\(sys\) was loaded without its outputs": ss(c=[1, 0], d=0),
    r"outputs \(C, D\)": ss(d=B),
    "dt in minutes": ss("minutes", Ts=0),
    "noise model": idss(K=B),
    r"constraints \(u.max\)\.": lti_system({"max": [3]}),
    r"penalties \(u.penalty\)": lti_system({"penalty": instance("QuadFunction", H=1)}),
    "its domain": lti_system(domain=instance("Polyhedron", H_int=[1, 0, 0, 5])),
}


@pytest.mark.parametrize("message", LOSSES)
def test_what_is_lost_is_named(loaded, message):
    with pytest.warns(UserWarning, match=message):
        assert loaded(LOSSES[message]).A.tolist() == A


TWO_MODELS = cells(ss().properties["Data_"], ss().properties["Data_"])
NO_PLANTS = {
    "E is singular": ss(e=[[1, 0], [0, 0]]),
    "or nearly so": ss(e=[[1, 1], [1, 1 + 1e-14]]),
    "internal delays": ss(b=C, Delay=NO_DELAY | {"Internal": 2}),
    "no states": ss(a=none(), b=none(0, 1)),
    "complex": ss(a=np.eye(2) * 1j),
    "NaN": lti_system(A=[[np.nan, 0], [0, 0]]),
    "array of 2 models": instance("ss", Data_=TWO_MODELS),
    "unknown layout": instance("ss", a=A),
}


@pytest.mark.parametrize("message", NO_PLANTS)
def test_a_model_that_is_no_plant_is_passed_over_and_the_rest_loads(loaded, message):
    with pytest.warns(UserWarning, match=rf"passed over.*{message}.*\(sys\)"):
        assert loaded(NO_PLANTS[message]) is None


def test_models_from_matlab(shared_data):
    quadcopter = load_matlab(shared_data / "matlab" / "ss_quadcopter.mat")["sysd"]
    assert (quadcopter.n_states, quadcopter.n_inputs) == (12, 4)
    assert quadcopter.B[0, 1] == pytest.approx(-0.07255789)
    with pytest.warns(UserWarning, match="noise model"):
        motor = load_matlab(shared_data / "matlab" / "idss.mat")
    # The file holds a continuous model, and the same one as MATLAB's c2d discretised it.
    ours = LinearSystem.from_statespace(motor["model"], dt=0.02)
    assert_allclose(ours.A, motor["zmodel"].A, rtol=1e-6)
    assert_allclose(ours.B, motor["zmodel"].B, rtol=1e-6)
    with pytest.warns(UserWarning, match=r"constraints \(u.max, u.min, x.max, x.min\).*x.penalty"):
        paper = load_matlab(shared_data / "matlab" / "authors_workspace.mat", ["model", "A"])
    assert_array_equal(paper["model"].A, paper["A"])
