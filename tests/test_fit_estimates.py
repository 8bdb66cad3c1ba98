"""Estimates and their uncertainty, against closed forms and independent optimisation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support.fitting import Arrivals, Clearance, cleared

import pymal as pm

EDGES = np.arange(0, 82, 2)
HISTORY = pm.models.RossMacdonald.preset_history("illustration")
Z = stats.norm.ppf(0.975)


def negative_binomial(generator, mean, overdispersion):
    return generator.negative_binomial(1 / overdispersion, 1 / (1 + overdispersion * mean))


def test_a_poisson_rate_has_its_closed_form():
    counts = np.array([3, 0, 5, 2])
    result = pm.fit(
        Arrivals(), counts, {"N": 0}, "rate", edges=[0, 2, 3, 6, 8], dt=1, errors="poisson"
    )
    assert result.estimates["rate"] == pytest.approx(10 / 8, rel=1e-4)
    assert result.stderr["rate"] == pytest.approx(10**0.5 / 8, rel=1e-4)
    best = stats.poisson.logpmf(counts, 10 / 8 * np.array([2, 1, 3, 2])).sum()
    assert result.aic == pytest.approx(2 - 2 * best, abs=1e-6)
    total = 8 * np.array(result.intervals["rate"])
    assert_allclose(2 * (total - 10 - 10 * np.log(total / 10)), Z**2, rtol=2e-3)


def test_normal_errors_give_linear_regression():
    times = np.arange(1.0, 31)
    design = np.column_stack([times, times**2 / 2])
    data = design @ [2, -0.05] + np.random.default_rng(1).normal(0, 0.7, 30)
    wanted, (squares,), *_ = np.linalg.lstsq(design, data, rcond=None)
    covariance = squares / 30 * np.linalg.inv(design.T @ design)
    options = {"state": "N", "times": times, "t0": 0, "dt": 1, "errors": "normal"}
    result = pm.fit(Arrivals(), data, {"N": 0}, ["rate", "slope"], **options)
    assert_allclose(list(result.estimates.values()), [*wanted, (squares / 30) ** 0.5], rtol=1e-4)
    assert_allclose(result.covariance[:2, :2], covariance, rtol=1e-3)
    assert result.stderr["sd"] == pytest.approx(result.estimates["sd"] / 60**0.5, rel=1e-3)
    # With sd profiled out, the log-likelihood falls by n/2 log(1 + (distance / stderr)^2 / n).
    half = np.sqrt(covariance[1, 1] * 30 * np.expm1(Z**2 / 30))
    assert_allclose(np.subtract(result.intervals["slope"], wanted[1]), [-half, half], rtol=2e-3)
    wald = pm.fit(
        Arrivals(), data, {"N": 0}, ["rate", "slope"], intervals="wald", level=0.5, **options
    )
    assert np.ptp(wald.intervals["slope"]) == pytest.approx(
        1.349 * covariance[1, 1] ** 0.5, rel=1e-3
    )


def test_negative_binomial_peak_and_profiles_match_a_direct_search():
    data = negative_binomial(np.random.default_rng(2), cleared(EDGES, 0.04, 900), 0.2)

    def loss(logs):
        r, start, spread = np.exp(logs)
        chance = 1 / (1 + spread * cleared(EDGES, r, start))
        return -stats.nbinom.logpmf(data, 1 / spread, chance).sum()

    def least(function, start):
        return optimize.minimize(function, start, method="Nelder-Mead", tol=1e-7)

    best = least(loss, np.log([0.04, 900, 0.2]))
    result = pm.fit(Clearance(), data, {"I": 100}, ["r", "history.I"], edges=EDGES, dt=0.5)
    assert_allclose(list(result.estimates.values()), np.exp(best.x), rtol=1e-3)
    assert result.log_likelihood == pytest.approx(-best.fun, abs=1e-5)
    for i, ends in enumerate(result.intervals.values()):
        for end in np.log(ends):
            held = least(lambda x, i=i, end=end: loss(np.insert(x, i, end)), np.delete(best.x, i))
            assert 2 * (held.fun - best.fun) == pytest.approx(Z**2, abs=0.03)


def test_parameters_of_very_different_sizes():
    class Slow(Clearance):
        def equations(self, t, state):
            return {"I": -pm.flow("cases", 1e9 * self.r * state.I)}

    data = np.round(cleared(EDGES, 0.03, 4e9))
    bounds = {"r": (0, 1e-9), "history.I": (1, 1e14)}
    result = pm.fit(Slow(r=2e-10), data, {"I": 1e3}, bounds, edges=EDGES, dt=0.25, errors="poisson")
    assert_allclose(list(result.estimates.values()), [3e-11, 4e9], rtol=1e-6)


def test_entries_of_vectors_with_one_series_a_group():
    rates, start = [0.02, 0.05, 0.09], [1e6, 2e6, 3e6]
    data = np.round([cleared(EDGES, r, size) for r, size in zip(rates, start, strict=True)])
    data[1, 3] = np.nan
    model, history = Clearance(r=[0.02, 0.1, 0.1]), {"I": [5e5, 2e6, 3e6]}
    names = ["r[1]", "r[2]", "history.I[0]"]
    result = pm.fit(model, data, history, names, edges=EDGES, dt=0.5, errors="poisson", starts=2)
    assert_allclose(result.model.r, rates, rtol=1e-4)
    assert_allclose(result.history["I"], start, rtol=1e-4)
    assert len(result.plot().axes) == 3


def test_an_event_a_jump_and_a_reporting_fraction():
    survivors = np.exp(-0.05 * EDGES)
    data = 0.3 * 2e7 * -np.diff(survivors) * np.where(EDGES[:-1] >= 20, 0.35, 1)
    events = [pm.events.Move(time=20, source="I", target=None, fraction=0.2)]
    options = {"edges": EDGES, "dt": 0.5, "errors": "poisson", "events": events, "starts": 2}
    names = ["events.0.fraction", "reporting"]
    result = pm.fit(Clearance(), data.round(), {"I": 1}, names, population=2e7, **options)
    assert_allclose([result.events[0].fraction, result.estimates["reporting"]], [0.65, 0.3], 1e-4)
    names = ["events.0.fraction", "initial.I"]
    result = pm.fit(Clearance(), data.round(), {"I": 1e6}, names, reporting=0.3, **options)
    assert result.initial["I"] == pytest.approx(2e7, rel=1e-4)
    with pytest.raises(pm.InputError, match="when an event acts"):
        pm.fit(Clearance(), data.round(), {"I": 1}, ["events.0.time"], **options)


@pytest.mark.heavy
def test_a_delay_s_mean():
    class Onsets(pm.Model):
        states = ("pulse", "N")
        wait: pm.Delay = pm.delays.Gamma(mean=25, sd=5)

        def equations(self, t, state):
            return {"pulse": 0, "N": pm.flow("cases", pm.delayed(state.pulse, self.wait))}

    # Infections at a steady rate from t = 0 give cases at that rate times the delay's cdf.
    law = stats.gamma(9, scale=15 / 9)
    data = np.round(
        [1e4 * law.expect(lambda x, t=t: np.clip(t + 2 - x, 0, 2)) for t in EDGES[2:20]]
    )
    options = {"edges": EDGES[2:21], "t0": 0, "dt": 0.5, "errors": "poisson", "starts": 1}
    history, initial = {"pulse": 0, "N": 0}, {"pulse": 1e4}
    result = pm.fit(Onsets(), data, history, {"wait.mean": (10, 30)}, initial=initial, **options)
    assert result.model.wait.mean == pytest.approx(15, abs=0.005)


def test_starts_with_a_vast_tail_are_not_run():
    reaches = []

    class Onsets(pm.Model):
        states = ("N",)
        wait: pm.Delay = pm.delays.LogNormal(mean=8, sd=2)

        def equations(self, t, state):
            return {"N": pm.flow("cases", 1e4 * pm.delayed(np.maximum(t, 0), self.wait))}

    def history(model):
        reaches.append(model.wait.reach)
        return {"N": 0}

    edges = np.arange(4, 21, 2)
    data = pm.count_flow(Onsets(), "cases", edges, {"N": 0}, dt=1, t0=0).values.round()
    options = {"edges": edges, "t0": 0, "dt": 1, "errors": "poisson", "starts": 1}
    result = pm.fit(Onsets(), data, history, {"wait.sd": (1, 80)}, intervals="wald", **options)
    assert result.estimates["wait.sd"] == pytest.approx(2, rel=0.01)
    assert max(reaches) <= 10_000 < pm.delays.LogNormal(mean=8, sd=80).reach / 100


def test_history_from_the_model_where_some_trials_have_no_endemic_state():
    class SIS(pm.Model):
        states = infected = ("I",)
        beta: pm.Rate = 0.05

        def equations(self, t, state):
            return {"I": pm.infection(self.beta * state.I * (1 - state.I)) - 0.1 * state.I}

    options = {"state": "I", "times": [0, 1, 2], "dt": 1, "population": 1000, "errors": "poisson"}
    result = pm.fit(SIS(), [590, 600, 610], pm.endemic, {"beta": (0.01, 1)}, starts=1, **options)
    assert result.estimates["beta"] == pytest.approx(0.1 / (1 - 0.6), rel=1e-4)
    assert result.history is pm.endemic


def test_a_forcing_is_recovered_after_a_spin_up_from_a_poor_guess():
    def model(*numbers, peak):
        return pm.models.RossMacdonald(m=pm.forcing.Seasonal(*numbers, peak=peak))

    edges, run = np.arange(0, 730, 14), {"t0": -365, "dt": 1}
    mean = 1e7 * pm.count_flow(model(0.5, 0.4, peak=100), "cases", edges, HISTORY, **run).values
    data = np.random.default_rng(3).poisson(mean)
    bounds = {"m.mean": (0.05, 10), "m.amplitude": (0, 1), "m.peak": (0, 365)}
    options = {"edges": edges, "population": 1e7, "errors": "poisson"} | run
    result = pm.fit(model(3.0, 0.9, peak=300), data, HISTORY, bounds, **options)
    for name, truth in zip(bounds, (0.5, 0.4, 100), strict=True):
        assert abs(result.estimates[name] - truth) < 3 * result.stderr[name] < 0.05 * truth


@pytest.mark.heavy
def test_intervals_cover_at_their_stated_rate():
    truth = {"m.mean": 2.0, "m.amplitude": 0.6, "reporting": 0.4, "overdispersion": 0.05}
    edges = np.arange(0, 735, 7)
    true_model = pm.models.RossMacdonald(m=pm.forcing.Seasonal(2.0, 0.6))
    mean = 0.4 * 5000 * pm.count_flow(true_model, "cases", edges, HISTORY, dt=3.5).values
    guess = true_model.replace(**{"m.mean": 1.6, "m.amplitude": 0.4})
    options = {"edges": edges, "dt": 3.5, "population": 5000, "reporting": 0.5, "starts": 1}
    bounds = {"m.mean": (0.5, 8), "m.amplitude": (0, 1), "reporting": (0, 1)}
    generator, repeats = np.random.default_rng(4), 150
    covered, scores = [], []
    for _ in range(repeats):
        data = negative_binomial(generator, mean, 0.05)
        result = pm.fit(guess, data, HISTORY, bounds, **options)
        low, high = np.transpose(list(result.intervals.values()))
        covered.append((low < list(truth.values())) & (list(truth.values()) < high))
        scores.append(
            [(result.estimates[n] - truth[n]) / result.stderr[n] for n in list(truth)[:3]]
        )
    # Three standard errors of a binomial share, and of the mean and sd of standard normals.
    assert_allclose(np.mean(covered, axis=0), 0.95, atol=3 * (0.95 * 0.05 / repeats) ** 0.5)
    assert_allclose(np.mean(scores, axis=0), 0, atol=3 / repeats**0.5)
    assert_allclose(np.std(scores, axis=0), 1, atol=3 / (2 * repeats) ** 0.5)


@pytest.mark.parametrize(("guess", "bounds"), [(3e3, (0, 1e4)), (0.01, (-1e4, 1e4))])
def test_bounds_that_are_far_too_generous(guess, bounds):
    class Rooted(pm.Model):
        states = ("N",)
        k: float = guess

        def equations(self, t, state):
            return {"N": pm.flow("cases", 1000 * np.sqrt(np.abs(self.k)))}

    options = {"edges": [0, 1, 2], "dt": 1, "errors": "poisson", "starts": 1}
    result = pm.fit(Rooted(), [190, 210], {"N": 0}, {"k": bounds}, **options)
    assert result.estimates["k"] == pytest.approx(0.04, rel=1e-3)
    # The rate is 200 with a standard error of 10, and k is its square over a million.
    assert result.stderr["k"] == pytest.approx(2 * 200 * 10 / 1e6, rel=1e-3)


def test_counts_fitted_to_shares_ask_for_the_population():
    with pytest.warns(pm.FitWarning) as caught:
        pm.fit(Clearance(), [50, 60, 70, 60], {"I": 1}, {"r": (0, 1)}, edges=range(5), dt=1)
    assert any("hold 240. If its states are shares" in str(w.message) for w in caught)


def test_an_interval_that_ends_where_runs_fail_says_so():
    class Capped(Arrivals):
        def equations(self, t, state):
            return {"N": pm.flow("cases", self.rate + 1e-30 * np.sqrt(6 - self.rate))}

    with pytest.warns(pm.FitWarning, match="rate, or an end of its interval, lies at the edge"):
        result = pm.fit(Capped(), [5], {"N": 0}, "rate", edges=[0, 1], dt=1, errors="poisson")
    assert result.intervals["rate"][1] == pytest.approx(6, abs=0.01)
