"""Input that would be read as something else, and flows that no equation uses."""

import math
import random

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from support.toys import model_of

import pymal as pm
from pymal.events import Scale, Set
from pymal.forcing import Seasonal, Table

MONTHLY = np.linspace(0.15, 0.4, 12)


class SIS(pm.Model):
    states = ("I",)
    infected = ("I",)

    beta: pm.Rate = 0.3
    gamma: pm.Rate = 0.1

    def equations(self, t, state):
        new = pm.flow("cases", pm.infection(self.beta * state.I * (1 - state.I)))
        return {"I": new - self.gamma * state.I}

    def disease_free(self):
        return {"I": 0 * self.beta}


def sis(**body):
    return type("Variant", (SIS,), body | {"__module__": __name__})


def run(model, history=0.01, end=2, **options):
    return pm.simulate(model, end, {"I": history}, dt=0.25, **options)


class Reported(pm.Model):
    """x = exp(-k t), of whose loss a share is reported after a lag."""

    states = ("x",)

    k: pm.Rate = 0.5
    share: pm.Probability = 0.25
    lag: pm.Delay = 1.0

    def equations(self, t, state):
        loss = self.k * state.x
        pm.flow("bare", self.share * loss)
        pm.flow("late", pm.delayed(loss, self.lag))
        pm.flow("twice", loss)
        pm.flow("twice", 2 * loss)
        forced = pm.flow("tested", t * state.x)
        return {"x": 0 * pm.flow("zeroed", loss) - loss + np.where(forced < 0, forced, 0)}

    def outputs(self, t, state):
        pm.flow("in outputs", state.x)
        return {}


LOST = 1 - math.exp(-2)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("bare", 0.25 * LOST),
        ("zeroed", LOST),
        ("twice", 3 * LOST),
        ("late", 0.5 + 1 - math.exp(-1.5)),
        ("in outputs", 2 * LOST),
        ("tested", 4 - 12 * math.exp(-2)),
    ],
)
def test_a_flow_is_counted_however_the_equations_use_it(name, expected):
    counts = pm.count_flow(Reported(), name, [0, 4], {"x": 1.0}, dt=0.05)
    assert_allclose(counts.values, [expected], rtol=1e-7)


def test_events_act_on_an_unused_flow():
    events = [Set(time=2, parameter="share", value=1.0), Scale(time=2, parameter="k", factor=2)]
    counts = pm.count_flow(Reported(), "bare", [0, 2, 4], {"x": 1.0}, dt=0.02, events=events)
    assert_allclose(counts.values, [0.25 * (1 - 1 / math.e), LOST / math.e], rtol=1e-7)


def test_an_event_on_a_parameter_left_at_none():
    def equations(p, t, s):
        pm.flow("seen", (p.k if p.share is None else p.share) * s.x)
        return {"x": 0}

    model, event = (
        model_of(equations, k=3.0, share=None),
        Scale(time=1, parameter="share", factor=2),
    )
    counts = pm.count_flow(model, "seen", [0, 1, 2], {"x": 1.0}, dt=0.5, events=event)
    assert_allclose(counts.values, [3, 6])


def test_an_unused_flow_is_fitted():
    edges = np.arange(9.0)
    data = np.round(-0.6e7 * np.diff(np.exp(-0.3 * edges)))
    bounds = {"k": (0.1, 1), "share": (0.1, 1)}
    result = pm.fit(
        Reported(), data, {"x": 1e7}, bounds, dt=0.1, flow="bare", edges=edges, errors="poisson"
    )
    assert_allclose([result.model.k, result.model.share], [0.3, 0.6], rtol=1e-4)


def test_an_event_on_the_delay_of_an_unused_flow_is_refused():
    event = Set(time=2, parameter="lag", value=2.0)
    with pytest.raises((pm.InputError, pm.ModelError), match="time-varying delays"):
        pm.count_flow(Reported(), "late", [0, 4], {"x": 1.0}, dt=0.5, events=event)


def test_a_group_multiplied_by_zero_is_still_counted():
    model = model_of(lambda p, t, s: {"x": -pm.flow("out", s.x) * [1, 0]})
    counts = pm.count_flow(model, "out", [0, 2], {"x": [1, 3]}, dt=0.02)
    assert_allclose(counts.values[:, 0], [LOST, 6], rtol=1e-7)


def test_a_flow_that_a_subclass_replaced_is_not_added():
    def equations(self, t, state):
        return SIS.equations(self, t, state) | {"I": pm.flow("cases", 3 + 0 * state.I)}

    with pytest.warns(pm.ModelWarning, match="only the first is counted"):
        counts = pm.count_flow(sis(equations=equations)(), "cases", [0, 2], {"I": 0.5}, dt=0.5)
    assert_allclose(counts.values, [6])


def test_unused_flows_leave_a_seeded_run_alone():
    def equations(p, t, s):
        if p.named:
            pm.flow("extra", pm.noise("v") * pm.delayed(s.x, 3))
        return {"x": pm.noise("w") - s.x}

    first, second = (
        pm.simulate(model_of(equations, named=named), 5, {"x": 1}, dt=0.1, seed=1)["x"]
        for named in ("", "yes")
    )
    assert first.tobytes() == second.tobytes()


@pytest.mark.parametrize("call", [run, pm.r0, pm.endemic, pm.extinction_rate])
@pytest.mark.parametrize("beta", [MONTHLY, Seasonal(1, 0) * MONTHLY], ids=["array", "forcing"])
def test_monthly_values_of_a_rate(call, beta):
    with pytest.raises(pm.ModelWarning, match=r"12 values.*beta.*Table.*vary=.*sizes\(\)"):
        call(SIS(beta=beta))


def test_a_history_over_time():
    pandas = pytest.importorskip("pandas")
    for history in (MONTHLY, pandas.Series(MONTHLY, index=range(-11, 1))):
        with pytest.warns(pm.ModelWarning, match="12 starting values.*Table.*history.I"):
            assert run(SIS(), history)["I"].shape[0] == 12


def test_the_remedies_for_unasked_groups_work():
    run(SIS(), Table(np.arange(-11, 1), MONTHLY))
    run(SIS(), vary={"history.I": MONTHLY})
    run(SIS(beta=MONTHLY), MONTHLY)
    run(sis(sizes=lambda self: {"I": 12})(beta=MONTHLY))
    run(sis(disease_free=lambda self: {"I": np.zeros(12)})(beta=MONTHLY))
    run(sis(outputs=lambda self, t, state: {"all": state.I.mean()})(beta=MONTHLY))
    assert run(sis(__annotations__={"beta": pm.Vector})(beta=MONTHLY))["I"].shape[0] == 12


@pytest.mark.parametrize(
    "rate",
    [
        lambda x: x.mean() - x,
        lambda x: x[0] + 0 * x,
        lambda x: -np.roll(x, 1),
        lambda x: -MONTHLY * x,
        lambda x: x * pm.noise("w", 12),
    ],
)
def test_equations_that_ask_for_groups(rate):
    model = model_of(lambda p, t, s: {"I": rate(s.I)}, "I")
    assert run(model, MONTHLY, seed=1)["I"].shape[0] == 12


@pytest.mark.parametrize("call", [run, pm.r0])
@pytest.mark.parametrize(
    ("unit", "beta", "advice"),
    [
        ("years", Seasonal(0.3, 0.5), "period=1,"),
        ("Week", Seasonal(0.3, 0.5), "period=52.1786"),
        ("months", Seasonal(0.3, 0.5, period=12) * Seasonal(1, 0.5), "factors.1.*period=12,"),
        ("hours", Table([0, 100], [0.2, 0.3], period=365.25), "period=8766"),
        ("days", Table(range(12), MONTHLY, period=12), "period=365"),
        ("days", Table(2010 + np.arange(12) / 12, MONTHLY, outside="hold"), "look like years"),
        ("weeks", Table(range(2000, 2012), MONTHLY, outside="hold"), "look like years"),
    ],
)
def test_a_forcing_in_another_unit(call, unit, beta, advice):
    with pytest.raises(pm.ModelWarning, match=advice):
        call(sis(time_unit=unit)(beta=beta))


def test_a_season_in_an_event_or_in_the_equations():
    with pytest.warns(pm.ModelWarning, match="events.0.factor has period = 365"):
        event = Scale(time=1, parameter="beta", factor=Seasonal(1, 0.5))
        run(sis(time_unit="years")(), events=event)
    inside = sis(time_unit="years", equations=lambda p, t, s: {"I": Seasonal(p.beta, 0.5)(t)})
    with pytest.warns(pm.ModelWarning, match="equations has period = 365"):
        run(inside())


@pytest.mark.parametrize(
    ("unit", "first_year"), [("", 2010), ("years", 2010), ("", 0), ("days", 0)]
)
def test_a_table_of_years_against_the_run(unit, first_year):
    table = Table(first_year + np.arange(12) / 4, MONTHLY, outside="hold")
    with pytest.warns(pm.ModelWarning, match="look like years.*0 to 500"):
        run(sis(time_unit=unit)(beta=table), end=500)


@pytest.mark.parametrize(
    ("unit", "beta", "span"),
    [
        ("years", Seasonal(0.3, 0.5, period=1), (0, 2)),
        ("", Seasonal(0.3, 0.5), (0, 2)),
        ("days", Table([2000, 2030], [0.3, 0.2], outside="hold"), (0, 2200)),
        ("days", Table([0, 1, 2], [0.3, 0.2, 0.3], outside="hold"), (0, 2200)),
        ("", Table(range(2000, 2012), MONTHLY, outside="hold"), (1950, 2030)),
        ("years", Table(range(2000, 2012), MONTHLY, outside="hold"), (1950, 2030)),
    ],
)
def test_forcings_that_fit_their_model(unit, beta, span):
    assert run(sis(time_unit=unit)(beta=beta), end=span)["I"][-1] > 0.01


GENERATOR, LEGACY, PYTHONS = np.random.default_rng(1), np.random.RandomState(1), random.Random(1)


@pytest.mark.parametrize("call", [run, pm.r0])
@pytest.mark.parametrize(
    "draw",
    [
        lambda: np.random.randn(),  # noqa: NPY002
        lambda: np.random.poisson(1e-9),  # noqa: NPY002
        lambda: np.random.default_rng().gamma(2),
        lambda: GENERATOR.binomial(1, 1e-9),
        lambda: LEGACY.gamma(2),
        lambda: PYTHONS.betavariate(2, 2),
        lambda: random.gauss(0, 1),
        lambda: stats.norm.rvs(),
        stats.norm().rvs,
    ],
)
def test_a_random_draw_in_the_equations(call, draw):
    def equations(self, t, state):
        return {"I": SIS.equations(self, t, state)["I"] + 1e-3 * draw() * state.I}

    model = sis(equations=equations)()
    for _ in range(2):
        with pytest.warns(pm.ModelWarning, match="drawn once.*pm.noise"):
            call(model)


def test_looking_for_draws_leaves_the_users_stream_alone():
    rng = np.random.default_rng(5)
    with pytest.warns(pm.ModelWarning, match="drawn once"):
        solution = run(model_of(lambda p, t, s: {"I": rng.random()}, "I"), 0)
    assert_allclose([solution["I"][-1] / 2, rng.random()], np.random.default_rng(5).random(2))


def test_numbers_that_are_fixed_by_a_seed_or_drawn_elsewhere():
    model = sis(
        equations=lambda p, t, s: {"I": np.random.default_rng(3).random()},
        sample=lambda self: GENERATOR.normal(),
    )
    assert_allclose(run(model(), 0)["I"][-1], 2 * np.random.default_rng(3).random())


def from_a_series(t):
    return pytest.importorskip("pandas").Series(MONTHLY)[t]


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (lambda t: MONTHLY[t], "Table"),
        (lambda t: MONTHLY[t // 30 % 12], "Table"),
        (lambda t: MONTHLY[None][0, t], "Table"),
        (lambda t: list(MONTHLY)[t], "Table"),
        (lambda t: dict(enumerate(MONTHLY))[t], "Table"),
        (lambda t: MONTHLY[round(t)], "Table"),
        (lambda t: MONTHLY[np.floor(t).astype(int)], "Table"),
        (from_a_series, "Table"),
        (lambda t: special.erf(np.array([t, t])), "np.stack"),
        (special.gammaln, "^scipy.special.gammaln cannot"),
        (np.linalg.norm, "^np.linalg.norm cannot"),
        (np.frompyfunc(abs, 1, 1), r"^abs \(vectorized\) cannot"),
    ],
)
def test_errors_name_the_function_and_the_remedy(rate, message):
    with pytest.raises(pm.ModelError, match=message):
        run(model_of(lambda p, t, s: {"I": rate(t)}, "I"))
    with pytest.raises(pm.ModelError, match=message):
        pm.count_flow(SIS(), lambda p, t, s: rate(t), [0, 1], {"I": 0.1}, dt=0.5)


def test_an_index_out_of_range_is_not_explained_away():
    with pytest.raises(IndexError, match="out of bounds"):
        run(model_of(lambda p, t, s: {"I": MONTHLY[12]}, "I"))


@pytest.mark.parametrize(
    ("function", "slope"),
    [
        (special.erf, 2 / math.sqrt(math.pi)),
        (lambda x: 1 - special.erfc(x), 2 / math.sqrt(math.pi)),
        (lambda x: special.ndtr(x) - 0.5, 1 / math.sqrt(2 * math.pi)),
        (lambda x: special.exprel(x) - 1, 0.5),
        (lambda x: np.logaddexp(0, x) - math.log(2), 0.5),
        (lambda x: special.xlogy(x, 3), math.log(3)),
    ],
)
def test_r0_through_a_special_function(function, slope):
    model = sis(equations=lambda p, t, s: {"I": pm.infection(function(s.I)) - p.gamma * s.I})
    assert_allclose(pm.r0(model()), slope / 0.1, rtol=1e-12)
