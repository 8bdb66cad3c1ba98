"""Small linear models whose exponents are known."""

import pymal as pm


class Geometric(pm.Model):
    """Almost every path grows at a - sigma**2 / 2."""

    states = ("x",)
    infected = ("x",)
    a: float = 0.1
    sigma: float = 0.6

    def equations(self, t, state):
        return {"x": (self.a + self.sigma * pm.noise("w")) * state.x}


class Lagged(pm.Model):
    """Without noise, the exponents are the roots of z = a + b exp(-z tau)."""

    states = ("x",)
    infected = ("x",)
    nonnegative = False
    a: float = -0.2
    b: float = 0.1
    tau: pm.Delay = 5.0
    sigma: float = 0.0

    def equations(self, t, state):
        own = (self.a + self.sigma * pm.noise("w")) * state.x
        return {"x": own + self.b * pm.delayed(state.x, self.tau)}


class Patches(pm.Model):
    """Independent geometric Brownian motions."""

    states = ("x",)
    infected = ("x",)
    a: pm.Vector = (-0.3, -0.1)
    sigma: float = 0.0

    def equations(self, t, state):
        return {"x": (self.a + self.sigma * pm.noise("w", 2)) * state.x}


class Spiral(pm.Model):
    """It turns through zero while its size decays at `rate`."""

    states = ("x", "y")
    nonnegative = False
    rate: float = 0.05

    def equations(self, t, state):
        return {"x": -self.rate * state.x - state.y, "y": state.x - self.rate * state.y}
