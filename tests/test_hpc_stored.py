"""Files that the first release wrote. Later ones must carry them on: never write them anew."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from support.hpc import HISTORY, RUN, Walk

import pymal as pm

DATA = Path(__file__).with_name("data")
MODEL = Walk(lag=pm.delays.Gamma(mean=0.7, sd=0.2))
OPTIONS = RUN | {
    "vary": {"sigma": [0.5, 1.0]},
    "events": [pm.events.Scale(time=1, until=3, parameter="rate", factor=2)],
}
SEIRS = pm.models.DelayedSEIRS.preset(
    "case_a",
    beta=pm.forcing.Table([-10, 0, 10], [0.2, 0.4, 0.3]),
    mu_v=pm.forcing.Seasonal(0.1, 0.5, period=7),
    T1=2,
    T2=pm.delays.Mixture([1.25, pm.delays.Uniform(1, 3)], [0.5, 0.5]),
    T3=4,
    sigma_beta=0.01,
    sigma_I=0.01,
)
CAMPAIGN = {
    "history": {"S": 0.8, "E": 0.03, "I": 0.05, "R": 0.12},
    "dt": 0.5,
    "seed": np.random.SeedSequence(7, spawn_key=[1]),
    "events": [
        pm.events.BedNets(time=1, coverage=0.7, efficacy=0.5, decay=0.01, feeding_rate=0.3),
        pm.events.Spraying(time=[2, 4], coverage=0.6, efficacy=0.5, decay=0.01, feeding_rate=0.3),
        pm.events.MassTreatment(time=[1.5, 5], coverage=0.5, efficacy=0.9),
        pm.events.Set(time=4.5, parameter="d", value=0.01),
    ],
    "on_negative": "ignore",
}

# This machine's SIMD level may not be the files'.
pytestmark = pytest.mark.filterwarnings("ignore::pymal.errors.ReproducibilityWarning")


def test_a_stored_run_resumes():
    rest = pm.resume(MODEL, pm.load(DATA / "resumable-1.npz"), 4, t_eval=[4])
    whole = pm.simulate(MODEL, 4, HISTORY, **OPTIONS | {"t_eval": [4]}, paths=2)
    np.testing.assert_allclose(rest["x"], whole["x"], rtol=1e-12)


def test_a_stored_campaign_resumes_with_its_events():
    rest = pm.resume(SEIRS, pm.load(DATA / "campaign-1.npz"), 8)
    whole = pm.simulate(SEIRS, 8, **CAMPAIGN, t_eval=rest.t)
    for name in whole:
        np.testing.assert_allclose(rest[name], whole[name], rtol=1e-12)


def test_a_stored_checkpoint_carries_on_and_a_stored_summary_merges(tmp_path):
    path = shutil.copy(DATA / "checkpoint-1.npz", tmp_path)
    rest = pm.summarize(MODEL, 2, HISTORY, **OPTIONS, paths=range(5, 45), checkpoint=path)
    merged = pm.load(DATA / "summary-1.npz").merge(rest)
    values = pm.simulate(MODEL, 2, HISTORY, **OPTIONS, paths=45)["x"]
    np.testing.assert_allclose(merged.std["x"], values.std(axis=1, ddof=1), rtol=1e-12)
    np.testing.assert_allclose(merged.quantile("x", 0.5), np.median(values, axis=1), rtol=1e-12)
