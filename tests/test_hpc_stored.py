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

# This machine's SIMD level may not be the files'.
pytestmark = pytest.mark.filterwarnings("ignore::pymal.errors.ReproducibilityWarning")


def test_a_stored_run_resumes():
    rest = pm.resume(MODEL, pm.load(DATA / "resumable-1.npz"), 4, t_eval=[4])
    whole = pm.simulate(MODEL, 4, HISTORY, **OPTIONS | {"t_eval": [4]}, paths=2)
    np.testing.assert_allclose(rest["x"], whole["x"], rtol=1e-12)


def test_a_stored_checkpoint_carries_on_and_a_stored_summary_merges(tmp_path):
    path = shutil.copy(DATA / "checkpoint-1.npz", tmp_path)
    rest = pm.summarize(MODEL, 2, HISTORY, **OPTIONS, paths=range(5, 45), checkpoint=path)
    merged = pm.load(DATA / "summary-1.npz").merge(rest)
    values = pm.simulate(MODEL, 2, HISTORY, **OPTIONS, paths=45)["x"]
    np.testing.assert_allclose(merged.std["x"], values.std(axis=1, ddof=1), rtol=1e-12)
    np.testing.assert_allclose(merged.quantile("x", 0.5), np.median(values, axis=1), rtol=1e-12)
