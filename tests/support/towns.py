"""An array model with every kind of delayed term. tests/data/arrays-1.npz is a run of it."""

import numpy as np

import pymal as pm

N = 11
_rng = np.random.default_rng(5)


class Towns(pm.Model):
    states = ("x", "y")
    nonnegative = False

    mixing: pm.Vector
    lags: pm.Vector
    deaths: pm.Vector
    losses: pm.Vector
    lag: pm.Delay = 0.6
    spread: pm.Delay = pm.delays.Gamma(mean=1.0, sd=0.3)
    sigma: pm.Rate = 0.05

    def sizes(self):
        return {"x": N, "y": N}

    def equations(self, t, state):
        x, y = state.x, state.y
        seen = pm.delayed(np.tanh(self.mixing @ x), self.lag, mortality=self.deaths)
        own = pm.delayed(x * y, self.lags)
        nested = pm.delayed(seen * y, self.spread, mortality=0.2)
        apart = pm.delayed(y, self.spread, mortality=self.losses)
        some = pm.delayed(np.cos(y), 0.35)[2:5].sum()
        return {
            "x": 1 + seen - x - 0.3 * own + self.sigma * x * pm.noise("w", N),
            "y": 0.5 * nested + 0.2 * apart - y + 0.1 * some,
        }


PARAMETERS = {
    "mixing": _rng.random((N, N)) / N,
    "lags": np.array([0, 0.03, 0.1, 0.25, 0.3, 0.5, 0.77, 1, 1.5, 2.2, 3]),
    "deaths": np.linspace(0, 1, N),
    "losses": np.linspace(0.1, 0.5, N),
}
HISTORY = {"x": np.linspace(0.5, 1.5, N), "y": lambda t: np.linspace(1, 2, N) + 0.1 * np.sin(t)}
RUN = {
    "dt": 0.1,
    "seed": 3,
    "paths": 2,
    "events": [pm.events.Scale(time=1, parameter="deaths", factor=2)],
}
