import numpy as np
import pytest
from scipy import stats
from scipy.optimize import fsolve, linear_sum_assignment
from scipy.special import lambertw
from support.analysis_models import SIR, Away, Clinic, Feedback, Patches, model_of

import pymal as pm
from pymal.analysis.roots import search as root_finder

CASE_A = pm.models.DelayedSEIRS.preset("case_a")
REST = {"x": 0}


def lambert_roots(a, b, tau):
    return a + lambertw(b * tau * np.exp(-a * tau), np.arange(-400, 401), tol=1e-15) / tau


def assert_roots(result, expected, tolerance=1e-10):
    expected = np.asarray(expected)
    expected = expected[expected.real >= result.bound]
    assert len(result.roots) == len(expected) > 0
    gaps = np.abs(result.roots[:, None] - expected)
    assert gaps[linear_sum_assignment(gaps)].max() < tolerance
    assert (np.diff(result.roots.real) <= 0).all()


@pytest.mark.parametrize(
    ("a", "b", "tau", "bound"),
    [
        (0, -1, 1, None),
        (0, -1, 1, -5.5),
        (0, -1, 2, None),
        (-0.2, 0.1, 5, -1),
        (0.5, -30, 3, 0),
        (-1, 0.9, 200, -0.002),
        (-1, -0.5, 1e-4, None),
        (-50, 1e-3, 1, None),
        (-1e-7, 2e-7, 1e7, None),
        (-0.1, 0.1 - 1e-12, 10, None),
        (0, -0.3678, 1, None),
    ],
)
def test_roots_against_lambert_w(a, b, tau, bound):
    result = pm.stability(Feedback(a=a, b=b, tau=tau), REST, bound=bound)
    expected = lambert_roots(a, b, tau)
    assert_roots(result, expected, 1e-10 * min(1, 1 / tau) if tau > 0.1 else 1e-10)
    assert result.stable == (expected.real.max() < 0)


def test_a_double_root_is_listed_twice():
    # Rounding 1 / e moves the pair by the square root of the rounding error.
    assert_roots(pm.stability(Feedback(b=-1 / np.e), REST, bound=-2), [-1, -1], 1e-7)


def test_the_verdict_does_not_depend_on_the_bound():
    result = pm.stability(Feedback(tau=2), REST, bound=5)
    assert not result.stable
    assert len(result.roots) == 0


def test_roots_on_the_axis_are_not_stable():
    assert not pm.stability(Feedback(tau=np.pi / 2), REST).stable
    assert not pm.stability(SIR(beta=1.1e-4), pm.disease_free).stable


@pytest.mark.parametrize(("shape", "b"), [(1, -3), (3, -2), (8, -40), (5, 0.2)])
def test_gamma_delays_against_the_chain_of_stages(shape, b):
    model = Feedback(a=-0.3, b=b, tau=stats.gamma(shape, scale=0.5))
    polynomial = np.poly1d([1, 0.3]) * np.poly1d([0.5, 1]) ** shape - b
    assert_roots(pm.stability(model, REST, bound=-1.9), polynomial.roots)
    with pytest.raises(pm.InputError, match="diverges at -2"):
        pm.stability(model, REST, bound=-2.5)


def newton_from_a_grid(function, left, right, top):
    """Zeros of an analytic function, from thousands of starting points."""
    z = (np.linspace(left, right, 8)[:, None] + 1j * np.linspace(-top, top, 150)).ravel()
    with np.errstate(all="ignore"):
        for _ in range(30):
            z = z - function(z) * 2e-7 / (function(z + 1e-7) - function(z - 1e-7))
        z = z[np.abs(function(z)) < 1e-11]
    return z[~np.tril(np.abs(z[:, None] - z) < 1e-7, -1).any(axis=1)]


def test_a_uniform_delay_against_its_transform():
    result = pm.stability(Feedback(b=-4, tau=stats.uniform(1, 2)), REST, bound=-1.5)
    expected = newton_from_a_grid(lambda z: z + 2 * (np.exp(-z) - np.exp(-3 * z)) / z, -2, 1, 30)
    assert len(result.roots) > 10
    assert_roots(result, expected)


def test_nested_delays_against_the_characteristic_equation():
    m, state = CASE_A, pm.endemic(CASE_A)
    S, I, g = state["S"], state["I"], m.mu + m.d + m.alpha

    def characteristic(z):
        by_I = m.beta * S / (1 + I) ** 2 * np.exp(-(0.1 + z) * 10)
        by_S, later = m.beta * I / (1 + I) / np.e, np.exp(-(m.mu + z) * 15)
        waning = m.alpha * np.exp(-(m.mu + z) * 182.5)
        return (z + m.mu + by_S) * (z + g - later * by_I) - later * by_S * (waning - by_I)

    expected = [*newton_from_a_grid(characteristic, -0.04, 0.01, 0.4), -m.mu, -m.mu]
    assert_roots(pm.stability(m, state, bound=-0.03), expected, 1e-12)


def test_repeated_roots_within_one_block():
    # Equal groups that mix equally: one mode in which all move together, and five that differ.
    model = Patches(contact=0.01 * np.ones((6, 6)) + 0.03 * np.eye(6), gamma=[0.1] * 6, mu=0)
    expected = [*lambert_roots(-0.1, 0.09, 5), *np.tile(lambert_roots(-0.1, 0.03, 5), 5)]
    assert_roots(pm.stability(model, pm.disease_free, bound=-0.9), expected)


def test_the_repeated_death_rate_under_standard_incidence():
    def equations(self, t, s):
        new = pm.infection(0.3 * s.S * s.I / (s.S + s.E + s.I + s.R))
        cases, waning = pm.delayed(new, 12, 4e-5), pm.delayed(0.05 * s.I, 90, 4e-5)
        return {
            "S": 40 - new + waning - 4e-5 * s.S,
            "E": new - cases - 4e-5 * s.E,
            "I": cases - (0.05 + 4e-5) * s.I,
            "R": 0.05 * s.I - waning - 4e-5 * s.R,
        }

    roots = pm.stability(model_of(equations, "S E I R", "I"), pm.endemic).roots
    assert (np.abs(roots + 4e-5) < 1e-12).sum() == 3


def test_many_groups_against_the_modes_of_their_contact_matrix():
    contact = np.random.default_rng(3).uniform(0, 0.01, (30, 30)) + 0.02 * np.eye(30)
    model = Patches(contact=contact, gamma=[0.1] * 30, mu=0)
    expected = np.concatenate([lambert_roots(-0.1, b, 5) for b in np.linalg.eigvals(contact)])
    assert_roots(pm.stability(model, pm.disease_free), expected)


def test_without_delays_every_eigenvalue_is_given():
    result = pm.stability(SIR(), pm.endemic)
    r0 = 0.3 / 0.11
    assert result.bound == -np.inf
    assert_roots(result, [-0.01, *np.roots([1, 0.01 * r0, 0.01 * 0.11 * (r0 - 1)])], 1e-14)
    assert_roots(pm.stability(Feedback(a=-2, b=0.5, tau=0), REST), [-1.5])


def test_a_total_conserved_through_a_delay_does_not_decide_stability():
    result = pm.stability(Away(), pm.endemic)
    assert (result.stable, result.conserved, result.roots[0]) == (True, 1, 0)


def test_a_missed_root_is_an_error_not_a_shorter_list(monkeypatch):
    approximate = root_finder.approximate_roots

    def forgetful(*arguments):
        found = approximate(*arguments)
        return found[np.abs(np.abs(found.imag) - 7.59) > 0.1]

    monkeypatch.setattr(root_finder, "approximate_roots", forgetful)
    with pytest.raises(pm.AnalysisError, match="argument principle"):
        pm.stability(Feedback(), REST, bound=-3)


def test_a_rounded_state_is_refined():
    rounded = {"S": 0.4728, "E": 0.03, "I": 0.0399, "R": 0.3627}
    assert_roots(pm.stability(CASE_A, rounded), pm.stability(CASE_A, pm.endemic).roots)


def test_hopf_point_of_delayed_feedback():
    model = model_of(lambda self, t, s: {"x": -pm.delayed(s.x, self.tau)}, "x", tau=1)
    point = pm.hopf(model, "tau", (0, 40), at=REST)
    assert (point.value, point.frequency) == pytest.approx((np.pi / 2, 1), rel=1e-12)
    assert point.destabilising
    assert pm.hopf(model, "tau", (2, 10), at=REST).value == pytest.approx(2.5 * np.pi, rel=1e-12)
    with pytest.raises(pm.AnalysisError, match="pass at="):
        pm.hopf(model, "tau", (1, 2))


def blowflies(self, t, s):
    return {"x": pm.delayed(self.p * s.x * np.exp(-s.x), 3) - s.x}


def test_hopf_point_of_an_equilibrium_that_moves():
    # The slope at x = log p is 1 - log p = -sqrt(1 + w^2), where tan(3 w) = -w.
    (w,) = fsolve(lambda w: np.tan(3 * w) + w, 0.8, xtol=1e-13)
    expected = np.exp(1 + np.hypot(1, w))
    point = pm.hopf(model_of(blowflies, "x", p=20), "p", (2, 30), at={"x": 3})
    assert (point.value, point.frequency) == pytest.approx((expected, w), rel=1e-11)
    assert point.state == pytest.approx({"x": np.log(expected)})
    # The endemic state begins inside this interval, and turns unstable before the second point.
    found = pm.hopf(model_of(blowflies, "x", "x", p=20), "p", (0, 40), points=3)
    assert found.value == pytest.approx(expected, rel=1e-11)


def test_hopf_point_in_the_mean_of_a_gamma_delay():
    # z (1 + z mean / 2)^2 + 1 has the roots +- i / 2 at mean 4.
    point = pm.hopf(Feedback(tau=stats.gamma(2)), "tau", (1, 9), at=REST)
    assert (point.value, point.frequency) == pytest.approx((4, 0.5), rel=1e-11)


def test_diagram_of_a_backward_bifurcation(tmp_path):
    diagram = pm.bifurcation(Clinic(), "beta", (0.1, 1.4), points=15)
    fold = max(np.roots([1.05**2, -2 * 1.05 * 0.1 - 4 * 0.05 * 0.9, 0.01]))
    assert diagram.thresholds == pytest.approx([1], rel=1e-12)
    assert diagram.folds == pytest.approx([fold], rel=1e-10)
    free, endemic = diagram.branches
    assert (free.kind, endemic.kind, diagram.hopf) == ("disease-free", "endemic", ())
    assert list(free.stable) == list(free.values < 1 - 1e-9)
    i = endemic["I"]
    assert endemic.values == pytest.approx((0.1 + 0.9 / (1 + i / 0.05)) / (1 - i), rel=1e-10)
    assert list(endemic.stable) == list(i > i[np.argmin(endemic.values)])
    assert (i.min(), endemic.values.max()) == (0, 1.4)

    diagram.save(tmp_path / "diagram.npz")
    assert pm.load(tmp_path / "diagram.npz").to_dataframe().equals(diagram.to_dataframe())
    labels = [text.get_text() for text in diagram.plot().get_legend().get_texts()]
    assert {"endemic, stable", "endemic, unstable", "fold", "R0 = 1"} <= set(labels)


def test_the_lower_branch_is_found_when_the_fold_is_out_of_range():
    diagram = pm.bifurcation(Clinic(), "beta", (0.6, 1.2), points=8)
    assert sorted(b.stable.any() for b in diagram.branches if b.kind == "endemic") == [False, True]


def test_diagram_with_a_hopf_point():
    diagram = pm.bifurcation(CASE_A, "T3", (200, 400), points=6)
    (point,) = diagram.hopf
    assert point.value == pytest.approx(312.711581, abs=1e-6)
    branch = diagram.branches[1]
    assert list(branch.stable) == list(branch.values < point.value)


def test_diagram_keeps_a_conserved_total():
    branch = pm.bifurcation(Away(), "gamma", (0.1, 0.5), points=8).branches[1]
    assert branch["S"] + branch["I"] * (1 + 20 * branch.values) == pytest.approx(1000, rel=1e-11)
    assert branch.values.max() == pytest.approx(0.3)


def test_diagram_of_a_closed_curve_from_a_guess():
    model = model_of(lambda self, t, s: {"x": 1 - (s.x - 2) ** 2 - self.p**2}, "x", p=0.1)
    diagram = pm.bifurcation(model, "p", (-2, 2), guesses=[{"x": 3}, {"x": 1}], points=12)
    assert len(diagram.branches) == 1
    assert diagram.folds == pytest.approx([-1, 1], rel=1e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pm.stability(SIR(), {"S": 500, "I": 5, "R": 1}), "not an equilibrium"),
        (lambda: pm.stability(SIR(beta=0), pm.endemic), "no endemic state"),
        (lambda: pm.stability(SIR(), {"S": 1000}), "no value for I, R"),
        (lambda: pm.stability(Feedback(), REST, bound=np.nan), "bound"),
        (lambda: pm.stability(Feedback(), REST, bound=-30), "Too many roots"),
        (lambda: pm.stability(Feedback(), REST, bound=-1e6), "Too many roots"),
        (lambda: pm.hopf(Feedback(), "tau", (0.1, 1), at=REST), "is stable"),
        (lambda: pm.hopf(Feedback(), "tau", 3, at=REST), "not an interval"),
        (lambda: pm.hopf(Feedback(), "tau", (1, 2), at=REST, points=1), "points = 1"),
        (lambda: pm.hopf(SIR(), "beta", (0, 1e-5), points=3), "no endemic state"),
        (lambda: pm.bifurcation(model_of(blowflies, "x", p=2), "p", (1, 2)), "guesses="),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
