"""The batched log-likelihood, and the arguments that it refuses."""

import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support.cases import HISTORY
from support.fitting import Arrivals, Clearance, cleared

import pymal as pm

EDGES = [0, 5, 10, 20]
DATA = np.array([25, 0, 21])


def likelihood(parameters=("r",), model=None, history=None, **options):
    options = {"edges": EDGES, "dt": 0.1, "errors": "poisson"} | options
    return pm.LogLikelihood(
        model or Clearance(), DATA, history or {"I": 100}, parameters, **options
    )


def test_each_family_matches_scipy():
    mean = 0.5 * cleared(EDGES, 0.07, 100)
    poisson = stats.poisson.logpmf(DATA, mean).sum()
    assert likelihood(reporting=0.5)([0.07]) == pytest.approx(poisson, abs=1e-7)
    normal = likelihood(errors="normal", reporting=0.5)
    assert normal({"sd": 3, "r": 0.07}) == pytest.approx(stats.norm.logpdf(DATA, mean, 3).sum())
    spread = likelihood(["overdispersion", "reporting", "r"], errors="negative-binomial")
    assert spread.names == ("reporting", "r", "overdispersion")
    wanted = stats.nbinom.logpmf(DATA, 4, 4 / (4 + mean)).sum()
    scores = spread([[0.5, 0.07, value] for value in (0.25, 1e-12, 0)])
    assert_allclose(scores, [wanted, poisson, poisson], atol=1e-7)


def test_bad_rows_score_minus_infinity_and_leave_the_others_alone():
    class Fragile(Clearance):
        def validate(self):
            if 0.2 < self.r < 0.3:
                raise ValueError("r is in the forbidden band")

        def equations(self, t, state):
            factor = np.where(self.r == 0.5, np.log(-state.I), np.where(self.r > 0.8, -1, 1))
            return {"I": -pm.flow("cases", factor * self.r * state.I)}

    rates = np.array([0.07, 0.25, 0.5, 0.9, -1, 2, np.nan, np.inf, 0.1])
    scores = likelihood({"r": (0, 1)}, Fragile())(rates[:, None])
    good = [stats.poisson.logpmf(DATA, cleared(EDGES, r, 100)).sum() for r in (0.07, 0.1)]
    assert_allclose(scores, [good[0], *[-np.inf] * 7, good[1]], atol=1e-6)


@pytest.mark.heavy
def test_emcee_finds_the_exact_posterior():
    emcee = pytest.importorskip("emcee")
    options = {"edges": EDGES, "dt": 5, "errors": "poisson"}
    target = pm.LogLikelihood(Arrivals(), DATA, {"N": 0}, ["rate"], **options)
    sampler = emcee.EnsembleSampler(32, 1, target, vectorize=True)
    sampler.random_state = np.random.RandomState(5).get_state()
    sampler.run_mcmc(np.random.default_rng(5).uniform(1, 4, (32, 1)), 600)
    draws, exact = sampler.get_chain(discard=100, flat=True), stats.gamma(47, scale=1 / 20)
    # About 600 independent draws.
    assert draws.mean() == pytest.approx(exact.mean(), abs=0.15 * exact.std())
    assert draws.std() == pytest.approx(exact.std(), rel=0.1)
    assert_allclose(target.predict(draws[:50]), draws[:50] * np.diff(EDGES))


def test_groups_are_added_up_only_with_their_populations():
    model = Clearance(r=[0.05, 0.1])
    with pytest.raises(pm.InputError, match="population= one value a group"):
        likelihood(model=model)
    total = likelihood(model=model, population=[2, 3])
    assert total.names == ("r[0]", "r[1]")
    assert_allclose(total.predict([0.1, 0.2]), cleared(EDGES, 0.1, 200) + cleared(EDGES, 0.2, 300))


def test_a_model_s_own_name_wins():
    class Reported(Clearance):
        reporting: float = 1.0

    def seen(model, t, state):
        return model.reporting * model.r * state.I

    both = likelihood(["reporting", "observation.reporting"], Reported(), flow=seen)
    assert_allclose(both.predict([3, 0.5]), cleared(EDGES, 0.05, 150))


def test_bounds_come_from_the_annotations():
    model = pm.models.DelayedSEIRS(
        beta=pm.forcing.Seasonal(0.3, 0.2), T2=pm.delays.Gamma(mean=15, sd=5)
    )
    names = ["beta.mean", "T1", "T2.sd", "history.I", "reporting", "beta.peak"]
    wanted = [(0, np.inf)] * 4 + [(0, 1), (-np.inf, np.inf)]
    assert_allclose(likelihood(names, model, HISTORY, dt=1).bounds, wanted)
    with pytest.raises(pm.InputError, match=r"T2\.mean or T2\.sd"):
        likelihood(["T2"], model, HISTORY)


@pytest.mark.parametrize(("sigma", "name"), [(0.1, "beta"), (0.0, "sigma_beta")])
def test_noise_is_refused(sigma, name):
    with pytest.raises(pm.ModelError, match="is on"):
        likelihood([name], pm.models.DelayedSEIRS(sigma_beta=sigma), HISTORY)


@pytest.mark.parametrize(
    ("parameters", "options", "message"),
    [
        (["rr"], {}, "Did you mean 'r'"),
        (["history.J"], {}, "no state 'J'"),
        (["r[1]"], {}, r"no r\[1\]"),
        ([], {}, "give a dict"),
        ({"r": 0.1}, {}, "give its bounds"),
        ({"r": (1, 0)}, {}, "low < high"),
        ({"r": (-1, 1)}, {}, "own range"),
        (["sd"], {"errors": "normal"}, "names only sd"),
        (["r"], {"overdispersion": 0.1}, "has no overdispersion"),
        (["r"], {"errors": "Poisson"}, "Did you mean 'poisson'"),
        (["r"], {"reporting": 40}, "reporting = 40"),
        (["r"], {"flow": "case"}, "Did you mean 'cases'"),
        (["r"], {"flow": "cases", "state": "I"}, "either"),
        (["r"], {"dt": -1}, "not positive"),
        (["history.I"], {"history": {"I": lambda t: 100}}, r"fit initial\.I"),
    ],
)
def test_bad_arguments_are_refused(parameters, options, message):
    with pytest.raises(pm.InputError, match=message):
        likelihood(parameters, **options)


def test_an_interrupt_leaves_no_thread_behind():
    before = threading.active_count()

    def history(model):
        if threading.active_count() > before:
            raise KeyboardInterrupt
        return {"I": 100}

    with pytest.raises(KeyboardInterrupt):
        pm.fit(Clearance(), DATA, history, ["r"], edges=EDGES, dt=1, workers=1)
    assert threading.active_count() == before


def test_calls_from_threads_leave_the_warning_filters_alone():
    def history(model):
        time.sleep(model.rate / 100)  # so that the first call to start is the first to end
        return {"N": 0}

    likelihood = pm.LogLikelihood(
        Arrivals(), [3], history, "rate", edges=[0, 1], dt=1, errors="poisson"
    )
    likelihood([1])
    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(likelihood, [[3], [9]]))
    assert warnings.filters == before
