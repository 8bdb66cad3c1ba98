"""Models with named axes, whose answers are known in closed form, and a result of each kind."""

import numpy as np

import pymal as pm

BITING = ["low", "high"]
RATES = np.array([[0.1, 0.2], [0.3, 0.4], [0.5, 0.6]])
ONES = {"x": 1.0, "by_age": 0.0, "by_biting": 0.0, "gone": 0.0}


class Fading(pm.Model):
    """x decays as exp(-rate t), and the other states hold what has left it or was moved there."""

    states = ("x", "by_age", "by_biting", "gone")
    infected = ("x",)
    ages: pm.Vector = (0.0, 5.0, 15.0)
    rate: pm.Vector = RATES
    sigma: pm.Rate = 0.0

    def sizes(self):
        both = {"age": self.ages, "biting": BITING}
        return {"x": both, "rate": both, "by_age": {"age": 3}, "by_biting": {"biting": 2}}

    def equations(self, t, state):
        losses = pm.flow("losses", self.rate * state.x)
        noise = self.sigma * state.x * pm.noise("w")
        return {"x": noise - losses, "by_age": 0.0, "by_biting": 0.0, "gone": losses.sum()}

    def outputs(self, t, state):
        return {"per_age": state.x.sum(axis=1), "flipped": state.x.T}


class Towns(pm.Model):
    """Logistic infection in two towns, which settles at 1 - gamma / beta."""

    states = ("I",)
    infected = ("I",)
    beta: pm.Rate = 0.4
    gamma: pm.Vector = (0.1, 0.2)

    def sizes(self):
        return {"I": {"town": ["Fatick", "Dielmo"]}}

    def equations(self, t, state):
        return {"I": pm.infection(self.beta * state.I * (1 - state.I)) - self.gamma * state.I}


def decayed(*times, rate=RATES):
    return np.exp(-np.multiply.outer(rate, times))


def fitted(data, **options):
    return pm.fit(
        Fading(),
        data,
        ONES,
        {"history.x": (0.1, 10)},
        dt=0.0625,
        state="x",
        times=[1, 2],
        t0=0,
        errors="normal",
        sd=0.1,
        **{"starts": 1} | options,
    )


STEP = {"dt": 0.0625}
STOPPED = {"stopped": pm.events.Set(time=1, parameter="rate", value=0.0)}
EXAMPLES = {
    "Solution": lambda: pm.simulate(Fading(), 2, ONES, t_eval=[1, 2], resumable=True, **STEP),
    "Summary": lambda: pm.summarize(Fading(), 2, ONES, t_eval=[1, 2], paths=2, **STEP),
    "Counts": lambda: pm.count_flow(Fading(), "losses", [0, 1, 2], ONES, **STEP),
    "Comparison": lambda: pm.compare(
        Fading(), "losses", [0, 1, 2], ONES, scenarios=STOPPED, **STEP
    ),
    "ExtinctionTimes": lambda: pm.extinction_times(
        Fading(), 2, ONES, below=0.5, vary={"rate": [RATES, 2 * RATES]}, **STEP
    ),
    "Fit": lambda: fitted(2 * decayed(1, 2)),
    "Report": lambda: pm.report(Towns()),
    "Bifurcation": lambda: pm.bifurcation(Towns(), "beta", (0.3, 0.4), points=3),
}
