"""Models whose counts are known in closed form."""

import numpy as np

import pymal as pm


class Clearance(pm.Model):
    """I = I0 exp(-r t), and each person who leaves is a case."""

    states = ("I",)
    time_unit = "days"

    r: pm.Rate = 0.05

    def equations(self, t, state):
        return {"I": -pm.flow("cases", self.r * state.I)}


def cleared(edges, r, start):
    return -np.diff(np.multiply.outer(start, np.exp(-r * np.asarray(edges, dtype=float))))


class Arrivals(pm.Model):
    """Cases at the rate `rate` + `slope` t."""

    states = ("N",)
    time_unit = "days"

    rate: pm.Rate = 1.0
    slope: float = 0.0

    def equations(self, t, state):
        return {"N": pm.flow("cases", self.rate + self.slope * t)}
