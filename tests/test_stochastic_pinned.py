"""The run lengths that a seeded extinction rate chooses, as the first release chose them."""

import numpy as np
import pytest
from support.analysis_models import model_of

import pymal as pm
from pymal.analysis.stochastic import outbreak


def seirs(**changes):
    return pm.models.DelayedSEIRS.preset("case_a", sigma_I=0.1, **changes)


def patches(self, t, s):
    mixing = np.array([[0.6, 0.3, 0.1], [0.2, 0.7, 0.1], [0.1, 0.1, 0.8]])
    new = pm.infection(0.1 * np.exp(-0.2 * np.arange(3)) * (mixing @ s.x) * (1 - s.x))
    return {"x": pm.delayed(new, 4, 0.05) - (0.1 + 0.1 * pm.noise("w", 3)) * s.x}


MODELS = {
    "lags": lambda: seirs(),
    "density": lambda: seirs(T2=pm.delays.Gamma(mean=15, sd=5), sigma_beta=0.01),
    "seasons": lambda: seirs(
        beta=pm.forcing.Seasonal(0.3, 0.5), mu_v=pm.forcing.Seasonal(0.02, 0.3)
    ),
    "patches": lambda: model_of(patches, "x", "x", {"x": np.zeros(3)}),
}


class ChosenError(Exception):
    pass


def chosen_length(name, paths, patch):
    def stop(t_end, dt):
        if t_end > 2 * dt:
            raise ChosenError(t_end)
        return make_grid(t_end, dt)

    make_grid = outbreak.make_grid
    patch.setattr(outbreak, "make_grid", stop)
    with pytest.raises(ChosenError) as chosen:
        pm.extinction_rate(MODELS[name](), seed=1, paths=paths)
    return chosen.value.args[0]


@pytest.mark.parametrize(
    ("name", "paths", "length"),
    [
        ("lags", None, 101570.964247),
        ("lags", 2, 18303.3971105),
        ("density", None, 8467.40050804),
        ("density", 2, 1250),
        ("seasons", None, 18250),
        ("seasons", 2, 18250),
        ("patches", None, 69284.0646651),
        ("patches", 2, 10980.966325),
    ],
)
def test_the_length_of_the_runs_never_changes(name, paths, length, monkeypatch):
    assert chosen_length(name, paths, monkeypatch) == pytest.approx(length, rel=1e-9)
