"""Small models whose analysis is known in closed form."""

import numpy as np

import pymal as pm


class Feedback(pm.Model):
    """x' = a x + b x(t - tau)."""

    states = infected = ("x",)
    nonnegative = False
    a: float = 0.0
    b: float = -1.0
    tau: pm.Delay = 1.0

    def equations(self, t, state):
        return {"x": self.a * state.x + self.b * pm.delayed(state.x, self.tau)}


class SIR(pm.Model):
    states = ("S", "I", "R")
    infected = ("I",)
    B: float = 10.0
    beta: float = 3e-4
    gamma: pm.Rate = 0.1
    mu: float = 0.01

    def equations(self, t, state):
        new = pm.infection(self.beta * state.S * state.I)
        return {
            "S": self.B - new - self.mu * state.S,
            "I": new - (self.gamma + self.mu) * state.I,
            "R": self.gamma * state.I - self.mu * state.R,
        }


class Away(pm.Model):
    """A closed population in which the recovered are in no state until they return."""

    states = ("S", "I")
    infected = ("I",)
    N: float = 1000.0
    beta: float = 3e-4
    gamma: float = 0.1
    tau: pm.Delay = 20.0

    def equations(self, t, state):
        new, recovered = pm.infection(self.beta * state.S * state.I), self.gamma * state.I
        return {"S": pm.delayed(recovered, self.tau) - new, "I": new - recovered}

    def disease_free(self):
        return {"S": self.N}


class Clinic(pm.Model):
    """SIS with treatment that saturates, which makes the bifurcation backward."""

    states = ("S", "I")
    infected = ("I",)
    N: float = 1.0
    beta: float = 0.9
    mu: float = 0.1
    cure: float = 0.9
    half: float = 0.05

    def equations(self, t, state):
        new = pm.infection(self.beta * state.S * state.I / self.N)
        cured = self.cure * state.I / (1 + state.I / (self.half * self.N))
        return {
            "S": self.mu * (self.N - state.S) - new + cured,
            "I": new - cured - self.mu * state.I,
        }

    def prevalences(self):
        """The positive roots of (beta (1 - i) - mu) (1 + i / half) = cure."""
        excess = self.beta - self.mu
        roots = np.roots(
            [-self.beta / self.half, excess / self.half - self.beta, excess - self.cure]
        )
        return np.sort(roots[(roots.imag == 0) & (roots.real > 0)].real)


class Patches(pm.Model):
    """SIS in groups that mix, with a latent period."""

    states = infected = ("x",)
    contact: pm.Vector = ((0.2, 0.05), (0.1, 0.3))
    gamma: pm.Vector = (0.1, 0.15)
    tau: pm.Delay = 5.0
    mu: float = 0.02

    def equations(self, t, state):
        new = pm.infection((1 - state.x) * (self.contact @ state.x))
        return {"x": pm.delayed(new, self.tau, self.mu) - self.gamma * state.x}

    def sizes(self):
        return {"x": len(self.gamma)}


class HostVector(pm.Model):
    """Counts of people and mosquitoes, with a fixed delay in the mosquito."""

    states = ("H", "M", "V")
    infected = ("H", "V")
    people: float = 1e3
    births: float = 2e8
    to_host: float = 1e-8
    to_vector: float = 0.1
    direct: float = 0.0
    r: float = 0.02
    g: float = 0.1
    eip: pm.Delay = 10.0

    def equations(self, t, state):
        bitten = self.to_host * state.V + self.direct * state.H
        biting = pm.infection(self.to_vector * state.M * state.H / self.people)
        return {
            "H": pm.infection(bitten * (1 - state.H / self.people)) - self.r * state.H,
            "M": self.births - biting - self.g * state.M,
            "V": pm.delayed(biting, self.eip, self.g) - self.g * state.V,
        }

    def cycle(self):
        """R0 from person to person without direct transmission."""
        per_person = self.to_vector * self.births / self.g / self.people / self.r
        return per_person * np.exp(-self.g * self.eip) * self.to_host / self.g


def model_of(equations, states, infected=(), free=None, **parameters):
    """A model from a function of (self, t, state), for cases that one test uses."""
    body = {
        "__annotations__": dict.fromkeys(parameters, float),
        "states": tuple(states.split()),
        "infected": tuple(infected.split()) if infected else (),
        "equations": equations,
        "disease_free": free if callable(free) else lambda self: free,
    }
    return type("Custom", (pm.Model,), body)(**parameters)
