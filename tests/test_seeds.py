"""A NumPy generator as the seed."""

import numpy as np
import pytest
from support.relay import FULL, Decay

import pymal as pm
from pymal.events import Scale


class Fading(pm.Model):
    states = infected = ("x",)

    def equations(self, t, state):
        return {"x": (0.3 * pm.noise("w") - 0.5) * state.x}


START, RUN = {"x": 1.0}, {"dt": 0.05, "paths": 8}
CALLS = {
    "simulate": lambda seed: pm.simulate(Fading(), 2, START, **RUN, seed=seed),
    "summarize": lambda seed: pm.summarize(Fading(), 2, START, **RUN, t_eval=[2], seed=seed),
    "step_error": lambda seed: pm.step_error(Fading(), 2, START, **RUN, seed=seed),
    "times": lambda seed: pm.extinction_times(Fading(), 30, START, below=0.1, **RUN, seed=seed),
    "lyapunov": lambda seed: pm.lyapunov_exponent(Fading(), START, t_end=200, **RUN, seed=seed),
    "rate": lambda seed: pm.extinction_rate(Fading(), t_end=200, paths=8, seed=seed),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_generator_gives_each_call_a_new_seed_that_repeats_it(name):
    call, generator = CALLS[name], np.random.default_rng(7)
    first, second = call(generator), call(generator)
    table = first.to_dataframe()
    assert not table.equals(second.to_dataframe())
    assert table.equals(call(first.provenance.seed).to_dataframe())
    assert table.equals(call(np.random.default_rng(7)).to_dataframe())


def test_scenarios_share_the_one_seed_that_a_generator_gives():
    idle = {"idle": Scale(time=2, parameter="k", factor=1)}
    run = RUN | {"seed": np.random.default_rng(7), "on_negative": "ignore"}
    result = pm.compare(Decay(sigma=0.1), "loss", [0, 4, 10], FULL, scenarios=idle, **run)
    assert result.averted("idle") == pytest.approx((0, 0, 0, 0), abs=1e-12)
