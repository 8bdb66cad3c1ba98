"""One small result of every class, from models whose answers are known in closed form."""

import dataclasses
from collections.abc import Mapping

import numpy as np

import pymal as pm


class Logistic(pm.Model):
    """R0 = 3. I grows at the rate 0.2, and nears 2/3 at that rate."""

    states = ("I",)
    infected = ("I",)
    beta: pm.Rate = 0.3
    gamma: pm.Rate = 0.1

    def equations(self, t, state):
        cases = pm.flow("cases", pm.infection(self.beta * state.I * (1 - state.I)))
        return {"I": cases - self.gamma * state.I}


class Lagged(pm.Model):
    """From x = 1, x = 1 - rate t up to t = tau. It oscillates once rate tau passes pi / 2."""

    states = ("x",)
    nonnegative = False
    rate: pm.Rate = 1.0
    tau: pm.Delay = 1.0

    def equations(self, t, state):
        return {"x": -pm.flow("losses", self.rate * pm.delayed(state.x, self.tau))}


X = {"x": 1.0}
ROWS = {"dt": 0.125, "vary": {"rate": [1.0, 0.5]}}
HALVED = {"halved": pm.events.Scale(time=0.5, parameter="rate", factor=0.5)}


def _diagram():
    return pm.bifurcation(Logistic(), "beta", (0.05, 0.3), points=5)


EXAMPLES = {
    "Bifurcation": _diagram,
    "Branch": lambda: _diagram().branches[-1],
    "Comparison": lambda: pm.compare(Lagged(), "losses", [0, 0.5, 1], X, scenarios=HALVED, **ROWS),
    "Counts": lambda: pm.count_flow(Lagged(), "losses", [0, 0.25, 1], X, **ROWS),
    "ExtinctionRate": lambda: pm.extinction_rate(Logistic()),
    "ExtinctionTimes": lambda: pm.extinction_times(
        Lagged(), 1, X, below={"x": 0.3}, lag=0.125, paths=2, **ROWS
    ),
    "Fit": lambda: pm.fit(
        Lagged(tau=4, rate=8),
        [9, 12, 8, 11],
        X,
        {"rate": (1, 30)},
        dt=0.125,
        flow="losses",
        edges=[0, 1, 2, 3, 4],
        errors="poisson",
        starts=1,
    ),
    "Hopf": lambda: pm.hopf(Lagged(), "tau", (1, 2), at={"x": 0}),
    "LyapunovExponent": lambda: pm.lyapunov_exponent(Logistic(), {"I": 2 / 3}, dt=0.1, t_end=100),
    "NextGenerationMatrix": lambda: pm.next_generation_matrix(Logistic()),
    "Report": lambda: pm.report(Logistic()),
    "Sensitivity": lambda: pm.sensitivity(Logistic()),
    "Solution": lambda: pm.simulate(Lagged(), 1, X, t_eval=[0.5, 1], paths=2, **ROWS),
    "Stability": lambda: pm.stability(Logistic(), {"I": 2 / 3}),
    "StepError": lambda: pm.step_error(Lagged(), 2, X, dt=0.01, t_eval=[2], method="euler"),
    "Summary": lambda: pm.summarize(Lagged(), 1, X, t_eval=[0.5, 1], paths=2, **ROWS),
}


def assert_same(a, b):
    assert type(a) is type(b)
    if dataclasses.is_dataclass(a):
        assert_same(vars(a), vars(b))
    elif isinstance(a, np.random.SeedSequence):
        assert_same(a.spawn(1)[0].generate_state(4), b.spawn(1)[0].generate_state(4))
    elif isinstance(a, Mapping):
        assert_same(list(a.items()), list(b.items()))
    elif isinstance(a, list | tuple):
        for pair in zip(a, b, strict=True):
            assert_same(*pair)
    elif isinstance(a, np.ndarray):
        assert (a.dtype, a.shape, a.tobytes()) == (b.dtype, b.shape, b.tobytes())
        assert a.flags.writeable == b.flags.writeable
    else:
        assert repr(a) == repr(b)
