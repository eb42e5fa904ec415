"""What a notebook shows for an object on the last line of a cell."""

import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib import pyplot as plt

from setreach import (
    DataDrivenSystem,
    MatPolytope,
    MatZonotope,
    Polytope,
    SetTheoreticMPC,
    SolverError,
    Trajectory,
    UncertainSystem,
    Zonotope,
)
from setreach.numerics.lp import Program


class Shown(HTMLParser):
    """The tags, the table and the picture of an object's display."""

    def __init__(self, value):
        super().__init__()
        self.tags, self.cells, self.picture = set(), [], None
        self.feed(value._repr_html_())
        self.facts = dict(zip(self.cells[::2], self.cells[1::2], strict=True))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag in ("th", "td"):
            self.cells.append("")
        if tag == "img":
            data = dict(attributes)["src"].split(",")[1]
            self.picture = ElementTree.fromstring(base64.b64decode(data))

    def handle_data(self, data):
        if self.cells:
            self.cells[-1] += data

    def shapes(self, kind):
        return self.picture.findall(f".//{{*}}{kind}")


def test_a_set_shows_its_facts_and_its_shape():
    shown = Shown(Polytope.from_vertices([[0, 0], [4, 0], [0, 3]]))
    assert shown.facts == {
        "kind": "bounded, full-dimensional",
        "bounds": "[0, 4] × [0, 3]",
        "vertices": "3",
        "area": "6",
    }
    (polygon,) = shown.shapes("polygon")
    x, y = np.array([pair.split(",") for pair in polygon.get("points").split()], float).T
    # The right angle is at the bottom left, and SVG counts downwards.
    corners = {(x.min(), y.max()), (x.max(), y.max()), (x.min(), y.min())}
    assert set(zip(x, y, strict=True)) == corners
    assert not plt.get_fignums()


@pytest.mark.parametrize(
    ("region", "fact", "expected", "shape"),
    [
        (Zonotope([1, 2], []), "kind", "bounded, flat", "circle"),
        (Zonotope([1, 2], [[1], [0]]), "area", "0", "polygon"),
        (Polytope.box([-1], [2]), "length", "3", "polygon"),
        (Polytope.box([1], [np.inf]), "bounds", "[1, ∞]", "polygon"),
        (Polytope([[1, 1]], [0]), "kind", "unbounded, full-dimensional", "polygon"),
        (Polytope([[1, 1]], [0]), "picture", "cut at the frame", "polygon"),
        (Polytope([], [], [[1, 1]], [0]), "kind", "unbounded, flat", "polygon"),
        (Zonotope.box([0, 0, 0], [1, 2, 3]), "volume", "6", "polygon"),
        (Zonotope.box([0] * 6, [1] * 6), "bounds", "[0, 1] × " * 4 + "…", "polygon"),
        (Zonotope([1e6], [[0.5]]), "bounds", "[999999.5, 1000000.5]", "polygon"),
        (Zonotope.box([0, 0], [2, 2]) & Zonotope.box([1, 1], [4, 4]), "area", "1", "polygon"),
    ],
)
def test_every_kind_of_set(region, fact, expected, shape):
    shown = Shown(region)
    assert shown.facts[fact] == expected
    assert len(shown.shapes(shape)) == 1


def test_an_empty_set_says_so():
    assert Shown(Polytope([[1], [-1]], [0, -1])).facts == {"kind": "empty"}


def test_implicit_sets_of_few_states_get_a_picture(mpc, system):
    for region in (mpc.augmented[2], system.pre(mpc.sets[1], mpc.U, mpc.X), system.models):
        assert len(Shown(region).shapes("polygon")) == 1


def test_a_matrix_set_shows_the_range_of_each_entry():
    facts = Shown(MatZonotope([[1, 2]], [[[0.5, 0]], [[0.25, 3]]])).facts
    assert facts["mid-range"].split() == ["1", "2"]
    assert facts["half-widths"].split() == ["0.75", "3"]


def test_systems(plant, system):
    facts = Shown(plant).facts
    assert facts["A"].split() == ["0.7969", "-0.2247", "0.1798", "0.9767"]
    assert facts["W within"] == "[-0.005, 0.005] × [-0.005, 0.005]"
    assert Shown(system).facts["data"] == "20 transitions"
    uncertain = UncertainSystem(MatPolytope([[[1, 1]], [[2, 1]]]), None)
    assert Shown(uncertain).facts["nominal spectral radius"] == "1.5"


def test_controllers_and_runs(mpc, run, scalar_run):
    assert Shown(mpc).facts["sets"].startswith("0 to 6")
    assert len(Shown(mpc).shapes("polygon")) == 7
    assert len(Shown(scalar_run.controller).shapes("polygon")) == 5
    assert Shown(run).facts["terminal set"] == "reached at step 5"
    assert len(Shown(run).shapes("polyline")) == 2


def test_a_gap_breaks_the_line_of_a_log():
    shown = Shown(Trajectory([0, 1, np.nan, 3, 4], [1, 1, 1, 1]))
    assert shown.facts["transitions"] == "2" and len(shown.shapes("polyline")) == 2


def test_names_stay_text(system, constraints):
    names = ["<b>$x$</b>", 'a&b"<i>']
    logs = [Trajectory(log.x, log.u, state_names=names) for log in system.data]
    named = DataDrivenSystem(logs, system.W)
    controller = SetTheoreticMPC(named, *constraints, horizon=1)
    for value in (logs[0], named, controller):
        shown = Shown(value)
        assert shown.facts["states"] == ", ".join(names)
        assert not shown.tags & {"b", "i"}
    assert set(names) <= {text.text for text in Shown(controller).shapes("text")}


def test_large_objects_fall_back_to_text_without_any_solving(large_mpc, monkeypatch):
    rng = np.random.default_rng(0)
    large = [
        Zonotope(np.zeros(100), rng.normal(size=(100, 200))),
        Polytope(rng.normal(size=(5000, 6)), np.ones(5000)),
        MatZonotope(np.eye(10), rng.normal(size=(5, 10, 10))),
        large_mpc,
        large_mpc.system,
        large_mpc.sets[8],
        large_mpc.sets[8][:2],
    ]
    solved = []
    for method in ("maximize", "minimize"):
        monkeypatch.setattr(Program, method, lambda *args, **options: solved.append(args))
    assert [value._repr_html_() for value in large] == [None] * len(large)
    assert not solved


def test_a_failure_falls_back_to_text(monkeypatch):
    def fail(self):
        raise SolverError("No answer.")

    monkeypatch.setattr(Polytope, "is_empty", fail)
    assert Polytope.box([0], [1])._repr_html_() is None
