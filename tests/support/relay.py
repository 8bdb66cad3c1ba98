"""Small models with known solutions, for the tests of seasons, events and counts."""

from itertools import pairwise

import numpy as np
from scipy.integrate import quad, solve_ivp

import pymal as pm


class Decay(pm.Model):
    """x(t) = x(0) exp(-integral of k), and y collects what leaves x."""

    states = ("x", "y")
    k: pm.Rate = 0.1
    sigma: pm.Rate = 0.0

    def equations(self, t, state):
        loss = pm.flow("loss", (self.k + self.sigma * pm.noise("k")) * state.x)
        return {"x": -loss, "y": loss}

    def outputs(self, t, state):
        return {"rate": self.k, "drift": self.k * state.x}


class Relay(pm.Model):
    """People enter `waiting` at the rate `entry`, and survivors are `done` a delay later."""

    states = ("waiting", "done")
    entry: pm.Rate = 1.0
    mu: pm.Rate = 0.0
    lag: pm.Delay = 4.0

    def equations(self, t, state):
        arrivals = pm.flow("arrivals", pm.delayed(self.entry, self.lag, self.mu))
        return {"waiting": self.entry - arrivals - self.mu * state.waiting, "done": arrivals}

    def outputs(self, t, state):
        return {"arriving": pm.delayed(self.entry, self.lag, self.mu)}


FULL = {"x": 1.0, "y": 0.0}


def integral(function, start, end, breaks=()):
    inside = [time for time in breaks if start < time < end]
    return quad(function, start, end, points=inside or None, epsabs=0, epsrel=1e-12, limit=400)[0]


def chained_ross_macdonald(model, start, times, a, g, breaks=()):
    """I_h of RossMacdonald with no incubation in people and an Erlang(3) EIP of mean 9, as ODEs.

    `a` and `g` are functions of time. No mosquito was infected before the first time.
    """
    stage = 3 / 9

    def rates(t, y, low, high):
        t = np.clip(t, low + 1e-9, high - 1e-9)
        S_h, I_h, S_m, E1, E2, E3, I_m = y
        people, mosquitoes = model.m * a(t) * model.b * I_m * S_h, a(t) * model.c * I_h * S_m
        return [
            model.r * (1 - S_h) - people,
            people - model.r * I_h,
            g(t) * (1 - S_m) - mosquitoes,
            mosquitoes - (stage + g(t)) * E1,
            stage * E1 - (stage + g(t)) * E2,
            stage * E2 - (stage + g(t)) * E3,
            stage * E3 - g(t) * I_m,
        ]

    y, found = [1 - start, start, 1, 0, 0, 0, 0], {}
    stops = np.union1d(times, breaks)
    for span in pairwise(stops):
        y = solve_ivp(rates, span, y, "DOP853", args=span, rtol=1e-11, atol=1e-14).y[:, -1]
        found[span[1]] = y[1]
    return np.array([start, *(found[time] for time in times[1:])])


def erlang_ross_macdonald(**parameters):
    eip = pm.delays.Gamma(mean=9, sd=9 / np.sqrt(3))
    return pm.models.RossMacdonald(eip=eip, incubation=0, **parameters)


def introduction(start):
    """The arguments of a run in which a share `start` of people is infected at t0."""
    history = {"S_h": 1, "I_h": 0, "S_m": 1, "I_m": 0}
    return {"history": history, "initial": {"S_h": 1 - start, "I_h": start}}
