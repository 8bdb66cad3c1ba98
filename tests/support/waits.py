"""Models with timed states that need the engine's queues, and answers found without them."""

import numpy as np
from scipy.integrate import solve_ivp

import pymal as pm
from pymal import transition


def warmth(t):
    return np.maximum(0.0, 3.5 + 9 * np.sin(2 * np.pi * t / 365))


def gamma(stages, mean):
    return pm.delays.Gamma(mean=mean, sd=mean / np.sqrt(stages))


def solved(rates, start, times):
    span = (0, times[-1])
    return solve_ivp(rates, span, start, "DOP853", times, rtol=1e-12, atol=1e-13, max_step=1).y


class Outbreak(pm.Model):
    states = ("S", "I", "R")
    beta: float = 0.0008
    period: pm.Delay = 5.0

    def transitions(self, t, state):
        return [
            transition("S", "I", rate=self.beta * state.I),
            transition("I", "R", after=self.period),
        ]


class DegreeDays(pm.Model):
    states = ("waiting", "done", "dead")
    wait: pm.Delay = 105.0
    death: float = 0.01
    arrivals: float = 0.0

    def transitions(self, t, state):
        return [
            transition(None, "waiting", inflow=self.arrivals),
            transition("waiting", "done", after=self.wait, speed=warmth(t)),
            transition("waiting", "dead", rate=self.death),
        ]


class Larvae(pm.Model):
    states = ("L", "A")
    wait: pm.Delay = gamma(4, 105.0)

    def transitions(self, t, state):
        return [
            transition(None, "L", inflow=2 * state.A),
            transition("L", "A", after=self.wait, speed=warmth(t)),
            transition("L", None, rate=0.05 + 0.001 * state.L),
            transition("A", None, rate=0.1),
        ]


class Cycle(pm.Model):
    """A closed life cycle of timed states only, in which those who die start again as eggs."""

    states = ("egg", "larva", "pupa", "habitat")
    hatching: pm.Delay = 12.0
    growing: pm.Delay = 40.0
    emerging: pm.Delay = 9.0
    crowding: float = 0.2
    sigma: float = 0.0

    def transitions(self, t, state):
        return [
            transition("egg", "larva", after=self.hatching, speed=warmth(t)),
            transition("larva", "pupa", after=self.growing, speed=warmth(t) / (1 + state.larva)),
            transition("pupa", "egg", after=self.emerging, speed=warmth(t)),
            transition("larva", "egg", rate=self.crowding * state.larva * state.habitat),
            transition("pupa", "egg", rate=0.02),
        ]

    def equations(self, t, state):
        change = self.sigma * state.habitat * pm.noise("habitat")
        return {"habitat": 0.1 * (1 - state.habitat) + change}


STAGES = ("egg", "larva", "pupa")
CYCLE = {"egg": 0.2, "larva": 0.3, "pupa": 0.1, "habitat": 1.0}
