"""Conserved totals along a branch, and the points at which branches cross."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import fsolve

import pymal as pm


class Waning(pm.Model):
    states = ("S", "I", "R")
    infected = ("I",)
    T: float = 20.0

    def equations(self, t, x):
        new, back = pm.infection(0.5 * x.S * x.I), pm.delayed(0.2 * x.I, self.T)
        rates = {"S": back - new, "I": new - 0.2 * x.I, "R": 0.2 * x.I - back}
        return {name: rates[name] for name in self.states}

    def disease_free(self):
        return {name: float(name == "S") for name in self.states}


class Unwritten(Waning):
    states = ("S", "I")


def onset():
    """A root i w of z^2 + b I z + b I g (1 - exp(-z T)), with I = 0.6 / (1 + g T)."""

    def residual(unknowns):
        T, z = unknowns[0], 1j * unknowns[1]
        force = 0.5 * 0.6 / (1 + 0.2 * T)
        value = z * z + force * z + force * 0.2 * (1 - np.exp(-z * T))
        return value.real, value.imag

    return fsolve(residual, (31, 0.13), xtol=1e-12)[0]


@pytest.mark.parametrize(
    "model", [Waning(), Unwritten(), Waning(T=8)], ids=["R", "no R", "outside"]
)
def test_hopf_holds_the_population_as_a_delay_changes(model):
    found = pm.hopf(model, "T", (15, 45), at=pm.endemic(model), points=5)
    assert found.value == pytest.approx(onset(), rel=1e-8)


@pytest.mark.parametrize("model", [Waning(), Unwritten(T=8)], ids=["R", "no R"])
def test_each_guess_keeps_its_own_population(model):
    twice = {"S": 0.4, "I": 1.6 / (1 + 0.2 * model.T)}
    twice |= {"R": 1.6 - twice["I"]} if "R" in model.states else {}
    diagram = pm.bifurcation(model, "T", (15, 25), guesses=[pm.endemic(model), twice], points=5)
    for branch, size in zip(diagram.branches[1:], (1, 2), strict=True):
        assert_allclose(branch["I"], (size - 0.4) / (1 + 0.2 * branch.values), rtol=1e-9)


class Strains(pm.Model):
    states = infected = ("A", "B")
    bA: float = 0.2
    gB: float = 0.085
    takeover: float = 0.0
    N: float = 1.0

    def equations(self, t, x):
        S, taken = 1 - (x.A + x.B) / self.N, self.takeover * x.A * x.B / self.N
        return {
            "A": pm.infection(self.bA * S * x.A) - 0.1 * x.A - taken,
            "B": pm.delayed(pm.infection(0.27 * S * x.B), 20) - self.gB * x.B + taken,
        }


def mixed(diagram):
    (branch,) = [b for b in diagram.branches if (b["A"] * b["B"]).any()]
    return branch


@pytest.mark.parametrize(("gB", "N"), [(0.085, 1), (0.09, 1e6)], ids=["between", "on the grid"])
def test_two_strains_exchange_stability_along_a_line_of_equilibria(gB, N):
    diagram = pm.bifurcation(Strains(gB=gB, N=N), "bA", (0.15, 0.45), points=11)
    tie = 0.1 * 0.27 / gB
    assert_allclose(diagram.branch_points, [tie], rtol=1e-10)
    assert f"branch point at {tie:.8g}" in repr(diagram)
    assert (len(diagram.branches), len(diagram.folds)) == (4, 0)
    line = mixed(diagram)
    assert_allclose(line.values, tie, rtol=1e-10)
    assert_allclose(line["A"] + line["B"], N * (1 - gB / 0.27), rtol=1e-9)
    assert (line["A"].min(), line["B"].min(), line.stable.any()) == (0, 0, False)
    for branch in diagram.branches[1:]:
        if branch is not line:
            side = (branch.values - tie) * (1 if branch["A"].any() else -1)
            assert (branch.stable == (side > 1e-9)).all()


@pytest.mark.parametrize("takeover", [0.002, 0.05], ids=["narrow", "wide"])
def test_strains_coexist_between_two_branch_points(takeover):
    diagram = pm.bifurcation(Strains(takeover=takeover), "bA", (0.15, 0.95), points=11)
    S = 0.085 / 0.27
    expected = [(0.1 + takeover * (1 - S)) / S, 0.1 * (0.27 - takeover) / (0.085 - takeover)]
    assert_allclose(diagram.branch_points, expected, rtol=1e-10)
    both = mixed(diagram)
    assert_allclose(np.sort(both.values[[0, -1]]), expected, rtol=1e-10)
    assert both.stable[1:-1].all()
    assert (len(diagram.branches), len(diagram.folds)) == (4, 0)


class Normal(pm.Model):
    states = ("x",)
    nonnegative = False
    r: float = -0.5
    power: int = 2

    def equations(self, t, state):
        return {"x": self.r * (state.x - 1) - (state.x - 1) ** self.power}


@pytest.mark.parametrize("power", [2, 3], ids=["transcritical", "pitchfork"])
def test_branch_points_without_infection(power):
    diagram = pm.bifurcation(Normal(power=power), "r", (-0.7, 0.9), guesses=[{"x": 1}], points=11)
    assert_allclose(diagram.branch_points, [0], atol=1e-7)
    assert len(diagram.folds) == 0
    _, other = diagram.branches
    assert_allclose((other["x"] - 1) ** (power - 1), other.values, atol=1e-6)
    assert other["x"].min() < 0.5 < 1.5 < other["x"].max()


def test_a_branch_point_is_drawn_and_saved(tmp_path):
    pytest.importorskip("matplotlib").use("Agg")
    diagram = pm.bifurcation(Strains(), "bA", (0.25, 0.4), points=5)
    (mark,) = [line for line in diagram.plot().lines if line.get_label() == "branch point"]
    assert_allclose(mark.get_xdata(), 0.027 / 0.085)
    diagram.save(tmp_path / "diagram.npz")
    assert_allclose(pm.load(tmp_path / "diagram.npz").branch_points, [0.027 / 0.085])


class Apart(pm.Model):
    states = infected = ("x",)
    b: float = 0.2
    g: np.ndarray = np.array([0.1, 0.17, 0.3])

    def equations(self, t, state):
        return {"x": pm.infection(self.b * state.x * (1 - state.x)) - self.g * state.x}


def test_separate_patches_are_invaded_one_by_one(monkeypatch):
    diagram = pm.bifurcation(Apart(), "b", (0.05, 0.4), points=8)
    assert_allclose([*diagram.thresholds, *diagram.branch_points], Apart().g, rtol=1e-10)
    assert len(diagram.branches) == 4
    monkeypatch.setattr("pymal.analysis.bifurcation._MOST_BRANCHES", 1)
    with pytest.warns(pm.ModelWarning, match="may leave out some"):
        pm.bifurcation(Apart(), "b", (0.05, 0.4), points=8)
