"""pm.diagram: what it shows, and that nothing in it hides anything else."""

from itertools import combinations, pairwise, permutations

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.patches import FancyBboxPatch

import pymal as pm
from pymal import transition


def model_of(names, moves, **settings):
    members = {"states": tuple(names), "transitions": lambda self, t, state: moves(state)}
    return type("Drawn", (pm.Model,), members | settings)()


def linked(*links):
    names = dict.fromkeys(name for link in links for name in link if name)
    return model_of(names, lambda state: [transition(*link, rate=0.1) for link in links])


class Groups(pm.Model):
    states = ("S", "E", "treated", "ill", "R", "immunity")
    infected = ("E", "treated", "ill")
    beta: pm.Rate = 0.3
    incubation: pm.Delay = 12.0
    covered: pm.Probability = 0.4
    mu: pm.Rate = 1e-4

    def sizes(self):
        return dict.fromkeys(self.states[:-1], (3, 2))

    def transitions(self, t, state):
        care = {"treated": self.covered, "ill": 1 - self.covered}
        return [
            transition(None, "S", inflow=self.mu, name="births"),
            transition("S", "E", rate=pm.infection(self.beta * state.ill.sum())),
            transition("E", care, after=self.incubation, name="cases"),
            transition(("treated", "ill"), "R", rate=0.1),
            transition("R", "S", after=180, name="waning"),
            transition("S", "S", rate=0.01, into=np.roll(np.eye(3), 1, axis=0)),
            transition(self.states[:-1], None, rate=self.mu),
        ]

    def equations(self, t, state):
        return {"immunity": state.ill.sum() - state.immunity}


MODELS = {
    "host and vector": pm.models.ThermalRossMacdonald,
    "branches and groups": Groups,
    "cycle": lambda: linked(*pairwise("SEIRS"), "IS", *((name, None) for name in "SEIR")),
    "long chain": lambda: linked(*pairwise([f"stage {k}" for k in range(20)] + ["stage 0"])),
    "shortcuts": lambda: linked("ST", "SD", "SA", "TP", "PS", "DA", "AU", "US", "UA", "UD", "AT"),
    "all to all": lambda: linked(*permutations("ABCD", 2)),
    "fan": lambda: linked(*(link for k in "12345" for link in ("S" + k, k + "R", (k, None))), "RS"),
    "one state": lambda: linked(("x", None)),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def boxes(ax):
    return {p.get_label(): p for p in ax.patches if isinstance(p, FancyBboxPatch)}


def arrows(ax):
    """Each line, by the boxes that its ends touch."""

    def touched(point):
        near = (n for n, box in boxes(ax).items() if box.get_bbox().padded(0.15).contains(*point))
        return next(near, None)

    return {tuple(map(touched, line.get_xydata()[[0, -1]])): line for line in ax.lines}


def is_red(colour):
    red, _, blue = to_rgb(colour)
    return red > blue + 0.1


@pytest.mark.parametrize("size", [None, (4, 3)])
@pytest.mark.parametrize("name", MODELS)
def test_nothing_overlaps_or_leaves_the_axes(name, size):
    ax = pm.diagram(MODELS[name](), ax=size and plt.subplots(figsize=size)[1])
    ax.figure.canvas.draw()
    frames = [box.get_window_extent() for box in boxes(ax).values()]
    texts = [text.get_window_extent() for text in ax.texts]
    for frame, text in zip(frames, texts, strict=False):
        assert frame.count_contains(text.corners()) == 4
    solid = frames + texts[len(frames) :]
    assert not any(one.overlaps(other) for one, other in combinations(solid, 2))
    points = ax.transData.transform(np.concatenate([line.get_xydata() for line in ax.lines]))
    assert sum(area.count_contains(points) for area in solid) == 0
    assert all(ax.bbox.count_contains(area.corners()) == 4 for area in solid)
    assert ax.bbox.count_contains(points) == len(points)


def test_each_arrow_joins_its_states_and_shows_its_kind():
    ax = pm.diagram(pm.models.ThermalRossMacdonald.preset("seasonal"))
    lines = arrows(ax)
    infections, wait = {("S_h", "I_h"), ("S_m", "E_m")}, ("E_m", "I_m")
    deaths = {(name, None) for name in ("S_m", "E_m", "I_m")}
    assert set(lines) == {*infections, wait, *deaths, ("I_h", "S_h"), (None, "S_m")}
    assert {ends for ends, line in lines.items() if is_red(line.get_color())} == infections
    assert [ends for ends, line in lines.items() if line.is_dashed()] == [wait]
    shaded = [name for name, box in boxes(ax).items() if is_red(box.get_facecolor())]
    assert shaded == ["I_h", "E_m", "I_m"]
    assert {"cases", "recoveries\nr", "after wait\nspeed varies"} <= {
        t.get_text() for t in ax.texts
    }


def test_arrays_shares_and_equations_are_shown():
    ax = pm.diagram(Groups())
    texts = [text.get_text() for text in ax.texts]
    assert texts.count("S\n[3 x 2]") == 1
    assert "cases\nafter incubation\nshare covered" in texts
    assert {("S", "S"), ("E", "treated"), ("E", "ill")} <= set(arrows(ax))
    assert [name for name, box in boxes(ax).items() if box.get_linestyle() == ":"] == ["immunity"]
    assert "given by equations" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_names_are_never_read_as_mathematics():
    names = (r"$\nonsense{$", "_a$b$")
    ax = pm.diagram(model_of(names, lambda state: [transition(*names, rate=1, name="$^^$")]))
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.texts] == [*names, "$^^$\n1"]


def test_bad_input_is_refused_before_a_figure_opens():
    with pytest.raises(pm.ModelError, match=r"RossMacdonald has no transitions.*pm\.transition"):
        pm.diagram(pm.models.RossMacdonald())
    with pytest.raises(pm.InputError, match="not Matplotlib axes"):
        pm.diagram(Groups(), ax="left")
    assert plt.get_fignums() == []
    with pytest.raises(pm.InputError, match="2 axes"):
        pm.diagram(Groups(), ax=plt.subplots(2)[1])
