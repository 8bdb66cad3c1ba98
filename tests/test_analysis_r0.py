import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq
from scipy.special import lambertw
from support.analysis_models import SIR, Feedback, HostVector, Patches, model_of

import pymal as pm
from pymal import delayed, infection

CASE_A = pm.models.DelayedSEIRS.preset("case_a")


def seir(entering, leaving, arriving, mu=0.02):
    """E and I, with the flow of new infections marked in the ways given."""

    def equations(self, t, s):
        return {
            "E": entering(0.4 * s.I) - leaving(0.4 * s.I, mu) - mu * s.E,
            "I": arriving(0.4 * s.I, mu) - 0.1 * s.I,
        }

    return model_of(equations, "E I", "E I")


def inside(new, mu):
    return delayed(infection(new), 5, mu)


def outside(new, mu):
    return infection(delayed(new, 5, mu))


def twice(new, mu):
    return infection(delayed(infection(delayed(infection(new), 2, mu)), 3, mu))


def named(new, mu):
    return pm.flow("cases", inside(new, mu))


@pytest.mark.parametrize("mark", [inside, outside, twice, named])
@pytest.mark.parametrize("mu", [0.02, 0.0])
def test_r0_does_not_depend_on_where_a_flow_is_marked(mark, mu):
    model, survival = seir(infection, mark, mark, mu), np.exp(-5 * mu)
    assert pm.r0(model) == pytest.approx(4 * survival, rel=1e-14)
    assert pm.r0(model, "cycle") == pytest.approx(4 * survival, rel=1e-14)
    result = pm.next_generation_matrix(model)
    assert result.states == ("E", "I")
    expected = [[0, 4 * (1 - survival)], [0, 4 * survival]]
    assert np.asarray(result) == pytest.approx(np.array(expected), rel=1e-13)


@pytest.mark.parametrize("mark", [inside, outside])
def test_a_flow_may_be_marked_only_as_it_leaves_a_delay(mark):
    assert pm.r0(seir(lambda new: new, mark, mark)) == pytest.approx(4 * np.exp(-0.1), rel=1e-14)


def test_marks_that_make_negative_infections_are_refused():
    def progression(self, t, s):
        onset = infection(0.2 * s.E)
        return {"E": 0.4 * s.I - onset - 0.01 * s.E, "I": onset - 0.1 * s.I}

    never_arrives = seir(lambda new: new, inside, lambda new, mu: delayed(0.1 * new, 5, mu))
    with pytest.raises(pm.AnalysisError, match=r"negative number in E.*not progression"):
        pm.r0(model_of(progression, "E I", "E I"))
    with pytest.raises(pm.AnalysisError, match=r"delayed by 5 in the equation of I.*its mark"):
        pm.r0(never_arrives)


def test_unmarked_delayed_transitions_enter_with_their_survival():
    def equations(self, t, s):
        relapse = delayed(delayed(0.05 * s.I, stats.gamma(2, scale=30), 0.01), 20, 0.005)
        return {"I": infection(0.3 * s.I) - 0.1 * s.I + relapse}

    expected = 0.3 / (0.1 - 0.05 / 1.3**2 * np.exp(-0.1))
    assert pm.r0(model_of(equations, "I", "I")) == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize(
    ("force", "slope"),
    [
        (lambda I: np.maximum(0, I), 1),
        (lambda I: np.abs(I), 1),
        (lambda I: np.where(I > 0, I * I / I, 0), 1),
        (lambda I: -np.expm1(-2 * I), 2),
        (lambda I: np.where(I < 1, I, np.sqrt(I - 1)), 1),
        (lambda I: I**1.5, 0),
        (lambda I: 1e-20 * I, 1e-20),
    ],
)
def test_the_slope_at_zero_is_the_one_from_above(force, slope):
    model = model_of(lambda self, t, s: {"I": infection(force(s.I)) - 0.5 * s.I}, "I", "I")
    assert pm.r0(model) == pytest.approx(2 * slope, 1e-14, 0)


@pytest.mark.parametrize(
    ("rates", "infected", "message"),
    [
        (lambda s: (s.I - s.E, s.E - 2 * s.I), "E I", "wrap each in pm.infection"),
        (lambda s: (infection(s.I) - s.E, s.E - 2 * s.I), "", "set `infected`"),
        (lambda s: (infection(s.I) - s.E, s.E - 2 * s.I), "I", "passes through E"),
        (lambda s: (infection(s.I) - s.E, -s.I), "I", "every infected stage"),
        (lambda s: (s.I - s.E, s.E + infection(s.I) - 3 * s.I), "I", "passes through E"),
        (lambda s: (infection(s.I) - s.E, s.E), "E I", "no finite R0"),
        (lambda s: (infection(np.sqrt(s.I)) - s.E, s.E - s.I), "E I", "no finite derivative"),
    ],
)
def test_models_without_an_r0_are_refused(rates, infected, message):
    model = model_of(lambda self, t, s: dict(zip("EI", rates(s), strict=True)), "E I", infected)
    with pytest.raises(pm.AnalysisError, match=message):
        pm.r0(model)


def test_r0_per_cycle():
    model = HostVector()
    assert pm.r0(model, per="cycle") == pytest.approx(model.cycle(), rel=1e-13)
    assert pm.r0(model) == pytest.approx(model.cycle() ** 0.5, rel=1e-13)
    assert pm.r0(Patches(), "cycle") == pm.r0(Patches())
    with pytest.raises(pm.AnalysisError, match="ambiguous"):
        pm.r0(model.replace(direct=0.001), per="cycle")


def test_a_cycle_of_three_hosts():
    def equations(self, t, s):
        rates = {"a": infection(2 * s.c), "b": infection(3 * s.a), "c": infection(5 * s.b)}
        return {name: rate - s[name] for name, rate in rates.items()}

    assert pm.r0(model_of(equations, "a b c", "a b c"), "cycle") == pytest.approx(30, rel=1e-13)


def test_noise_is_left_out_of_r0():
    assert pm.r0(CASE_A.replace(sigma_beta=2, sigma_I=1)) == pm.r0(CASE_A)


def test_thresholds():
    r0 = 2.1996280234
    assert pm.threshold(CASE_A, "beta") == pytest.approx(0.3 / r0, rel=1e-10)
    assert pm.threshold(CASE_A.replace(beta=0), "beta") == pytest.approx(0.3 / r0, rel=1e-10)
    assert pm.threshold(CASE_A, "incidence.a", (0, 5)) == pytest.approx(1 / r0, rel=1e-10)
    assert pm.threshold(CASE_A, "T1") == pytest.approx(10 + 10 * np.log(r0), rel=1e-10)
    # With an exponential delay of mean m, the survival is 1 / (1 + 0.1 m).
    mean = pm.threshold(CASE_A.replace(T1=stats.expon(scale=3)), "T1")
    assert mean == pytest.approx(10 * (r0 * np.e - 1), rel=1e-10)
    separate = Patches(contact=np.diag([0.05, 0.3]), mu=0)
    assert pm.threshold(separate, "gamma[1]") == pytest.approx(0.3, rel=1e-12)
    assert pm.threshold(separate, "contact[1, 1]") == pytest.approx(0.15, rel=1e-12)


def test_a_threshold_near_the_end_of_a_parameters_range():
    class Nets(SIR):
        coverage: pm.Probability = 0.5

        def equations(self, t, state):
            return {**super().equations(t, state), "I": self.rate(state.I)}

        def rate(self, I):
            return infection(500 * (1 - self.coverage) * I) - I

    assert pm.threshold(Nets(), "coverage") == pytest.approx(0.998, rel=1e-13)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pm.r0(SIR), "call the class"),
        (lambda: pm.r0(SIR(), per="year"), "per = 'year'"),
        (lambda: pm.r0(SIR(), period=-1), "period = -1"),
        (lambda: pm.threshold(SIR(), "betta"), "Did you mean 'beta'"),
        (lambda: pm.threshold(SIR(), 3), "not a name"),
        (lambda: pm.threshold(SIR(), "beta", (2, 1)), "not an interval"),
        (lambda: pm.threshold(SIR(), "beta", (1, 2)), "does not cross 1"),
        (lambda: pm.threshold(CASE_A, "T3"), "does not cross 1"),
        (lambda: pm.threshold(CASE_A, "incidence"), "incidence.a"),
        (lambda: pm.threshold(Patches(), "gamma"), r"'gamma\[0\]'"),
        (lambda: pm.threshold(Patches(), "gamma[2]"), "has shape"),
        (lambda: pm.extinction_rate(model_of(lambda self, t, s: {"x": -s.x}, "x")), "infected"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_extinction_rate_of_a_scalar_equation():
    result = pm.extinction_rate(Feedback(a=-0.2, b=0.1, tau=5))
    assert result.value == pytest.approx(0.0629846116, abs=1e-10)
    assert (result.stderr, result.strict_limit, float(result)) == (0, None, result.value)


@pytest.mark.parametrize(
    ("a", "b", "tau"),
    [(-0.1, 3000, 25), (-5, 1e-30, 100), (-0.1, 0.1 + 1e-9, 30), (-1, 0.5, 1e-6), (0, -1, 1)],
)
def test_extinction_rate_against_lambert_w(a, b, tau):
    root = a + lambertw(b * tau * np.exp(-a * tau)).real / tau
    assert pm.extinction_rate(Feedback(a=a, b=b, tau=tau)).value == pytest.approx(
        -root, 1e-12, 1e-16
    )


@pytest.mark.parametrize("b", [0.3, 1e-3, 1e-9])
def test_the_rate_stays_exact_near_the_pole_of_a_gamma_delay(b):
    root = np.roots([20, 1 + 20 * 0.5, 0.5 - b]).max()
    result = pm.extinction_rate(Feedback(a=-0.5, b=b, tau=stats.expon(scale=20)))
    assert result.value == pytest.approx(-root, rel=1e-12)
    assert result.strict_limit is None


def test_a_heavy_tail_is_cut_and_its_strict_limit_reported():
    law = stats.lognorm(0.3, scale=10)
    result = pm.extinction_rate(Feedback(a=-0.1, b=0.05, tau=law))

    def excess(z):
        return z + 0.1 - 0.05 * law.expect(lambda t: np.exp(-z * t), ub=law.isf(1e-12))

    assert result.value == pytest.approx(-brentq(excess, -0.1, 0), rel=1e-8)
    assert result.strict_limit == 0
    assert pm.extinction_rate(Feedback(a=-0.1, b=0.2, tau=law)).strict_limit is None


def test_results_save_and_export(tmp_path):
    for result in (pm.extinction_rate(CASE_A), pm.next_generation_matrix(HostVector())):
        result.save(tmp_path / "result.npz")
        assert repr(pm.load(tmp_path / "result.npz")) == repr(result)
    table = result.to_dataframe().set_index(["state", "source"])["infections"]
    assert table["H", "V"] == pytest.approx(1e-8 / 0.1)
