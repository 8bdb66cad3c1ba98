"""The age-structured model with a vigilant class, of Obabiyi and Olaniyi."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, TypeAlias

import numpy as np

from pymal.errors import InputError
from pymal.forcing import Forcing
from pymal.language.model import State
from pymal.language.terms import flow, infection
from pymal.models.formulas import constants, divisor, endemic_for, trajectory, volterra
from pymal.models.presets import ModelWithPresets, Preset
from pymal.parameters import Probability, Range, Rate, Vector, lookup
from pymal.parameters.fields import Floats
from pymal.report import PublishedValue
from pymal.results.solution import Solution

RateByAge: TypeAlias = Annotated[float | Vector, Range(0.0)]
ProbabilityByAge: TypeAlias = Annotated[float | Vector, Range(0.0, 1.0)]

_BY_AGE = ("beta_h", "alpha_h", "gamma", "mu_h")


class Vigilant(ModelWithPresets):
    """People in age groups, some of whom protect themselves for good, and mosquitoes.

    From Obabiyi and Olaniyi, "Global stability analysis of malaria transmission dynamics with
    vigilant compartment" (2019).

    The states are shares: ``S_h``, ``E_h``, ``I_h`` and ``V_h`` (vigilant) sum to 1 in each age
    group, and so do ``S_m``, ``E_m`` and ``I_m``. A parameter marked "by age" takes one value a
    group, or one for all. Their length sets the number of groups, which is 1 if all are scalars.

    The paper gives no numbers. The defaults, also the preset ``"illustration"``, are made up.

    Parameters
    ----------
    b
        Bites of one mosquito a day.
    sigma
        Contacts of mosquitoes with one person, as a factor on `b`.
    tau
        Share of recruits who are vigilant from the start.
    theta
        Share of exposed people who are treated, and turn vigilant instead of infectious.
    beta_m
        Probability that a bite on an infectious person infects the mosquito.
    alpha_m
        Rate at which exposed mosquitoes become infectious, a day.
    mu_m
        Death rate of mosquitoes, and their recruitment, a day.
    beta_h
        Probability that an infectious bite infects a person, by age.
    alpha_h
        Rate at which people leave the exposed class, a day, by age.
    gamma
        Rate of recovery into the vigilant class, a day, by age.
    mu_h
        Death rate of people, and their recruitment, a day, by age.
    """

    states = ("S_h", "E_h", "I_h", "V_h", "S_m", "E_m", "I_m")
    infected = ("E_h", "I_h", "E_m", "I_m")
    time_unit = "days"
    intervention_targets: ClassVar = {
        "transmission": "b",
        "mortality": "mu_m",
        "source": "I_h",
        "target": "S_h",
    }

    b: Rate = 0.3
    sigma: Rate = 2.0
    tau: Probability = 0.2
    theta: Probability = 0.1
    beta_m: Probability = 0.3
    alpha_m: Rate = 1 / 12
    mu_m: Rate = 0.1
    beta_h: ProbabilityByAge = (0.4, 0.3, 0.2)
    alpha_h: RateByAge = (1 / 12, 1 / 14, 1 / 17)
    gamma: RateByAge = (0.01, 0.02, 0.05)
    mu_h: RateByAge = (2e-4, 5e-5, 8e-5)

    def equations(self, t: Any, state: State) -> Mapping[str, Any]:
        """(2.1), with the sum over ages moved to the mosquitoes' force of infection.

        The paper prints it inside each group's equations, which does not give its R0.
        """
        S_h, E_h, I_h, V_h, S_m, E_m, I_m = (state[name] for name in self.states)
        mu_h, mu_m = self.mu_h, self.mu_m
        infections = flow("infections", infection(self.b * self.sigma * self.beta_h * S_h * I_m))
        cases = flow("cases", (1 - self.theta) * self.alpha_h * E_h)
        recoveries = flow("recoveries", self.gamma * I_h)
        mosquito_infections = infection(self.b * self.beta_m * S_m * I_h.sum())
        return {
            "S_h": (1 - self.tau) * mu_h - infections - mu_h * S_h,
            "E_h": infections - (self.alpha_h + mu_h) * E_h,
            "I_h": cases - recoveries - mu_h * I_h,
            "V_h": self.tau * mu_h + self.theta * self.alpha_h * E_h + recoveries - mu_h * V_h,
            "S_m": mu_m - mosquito_infections - mu_m * S_m,
            "E_m": mosquito_infections - (self.alpha_m + mu_m) * E_m,
            "I_m": self.alpha_m * E_m - mu_m * I_m,
        }

    def validate(self) -> None:
        self._groups()

    def _groups(self) -> int:
        shapes = {}
        for name in _BY_AGE:
            value = lookup(self, name)
            if isinstance(value, Forcing):
                shapes[name] = np.broadcast_shapes(*map(np.shape, value.parameters().values()))
            else:
                shapes[name] = (len(value),) if isinstance(value, tuple) else np.shape(value)
        lengths = {shape for shape in shapes.values() if shape not in ((), (1,))} or {(1,)}
        shape = lengths.pop()
        if lengths or len(shape) > 1 or shape == (0,):
            given = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
            raise InputError(
                f"The parameters by age have shapes {given}: give each of them one value for every "
                "age group, or a single number for all groups."
            )
        return int(shape[0])

    def sizes(self) -> Mapping[str, int]:
        return dict.fromkeys(("S_h", "E_h", "I_h", "V_h"), self._groups())

    def disease_free(self) -> Mapping[str, Any]:
        """(3.1)."""
        everyone = np.ones(self._groups())
        people = {"S_h": 1 - self.tau, "E_h": 0.0, "I_h": 0.0, "V_h": self.tau}
        mosquitoes = {"S_m": 1.0, "E_m": 0.0, "I_m": 0.0}
        return {name: share * everyone for name, share in people.items()} | mosquitoes

    @classmethod
    def _presets(cls) -> Mapping[str, Preset]:
        people = {"S_h": 0.79, "E_h": 0.0, "I_h": 0.01, "V_h": 0.2}
        return {"illustration": Preset({}, people | {"S_m": 1.0, "E_m": 0.0, "I_m": 0.0})}

    def _infectious_days(self) -> tuple[Floats, Floats]:
        """How long someone in E_h, and someone in I_h, can expect to be infectious, by age."""
        theta, alpha_h, gamma, mu_h = constants(self, "theta", "alpha_h", "gamma", "mu_h")
        infectious = np.ones(self._groups()) / divisor(gamma + mu_h, "gamma + mu_h")
        exposed = (1 - theta) * alpha_h / divisor(alpha_h + mu_h, "alpha_h + mu_h") * infectious
        return exposed, infectious

    def published_r0(self) -> float:
        """(2.2), which is the true R0 per generation."""
        b, sigma, tau, beta_h = constants(self, "b", "sigma", "tau", "beta_h")
        beta_m, alpha_m, mu_m = constants(self, "beta_m", "alpha_m", "mu_m")
        exposed, _ = self._infectious_days()
        mosquito = b * beta_m * alpha_m / (divisor(mu_m, "mu_m") * (alpha_m + mu_m))
        return float(np.sqrt(mosquito * np.sum(b * sigma * (1 - tau) * beta_h * exposed)))

    def published_lyapunov_disease_free(self, solution: Solution) -> Floats:
        """The Lyapunov function (3.2), summed over ages, at each time of a run of this model.

        It decreases if R0 <= 1, but only while S_h <= 1 - tau in every group, which the paper
        assumes without saying so.
        """
        b, beta_m, alpha_m, mu_m = constants(self, "b", "beta_m", "alpha_m", "mu_m")
        exposed, infectious = self._infectious_days()
        x = trajectory(self, solution)
        mosquitoes = x["E_m"] + (alpha_m + mu_m) / divisor(alpha_m, "alpha_m") * x["I_m"]
        people = exposed @ x["E_h"] + infectious @ x["I_h"]
        total: Floats = people + mosquitoes / divisor(b * beta_m, "b * beta_m")
        return total

    def published_lyapunov_endemic(self, solution: Solution) -> Floats:
        """The Lyapunov function (4.1), summed over ages, at each time of a run of this model.

        The paper claims a decrease only for tau = theta = 0 and under two sign conditions. Both
        hold only where I_h / I_h* = I_m / I_m*, and elsewhere the function can rise.
        """
        alpha_h, mu_h, alpha_m, mu_m = constants(self, "alpha_h", "mu_h", "alpha_m", "mu_m")
        weights = {"S_h": 1.0, "E_h": 1.0, "I_h": 1 + mu_h / divisor(alpha_h, "alpha_h")}
        weights |= {"S_m": 1.0, "E_m": 1.0, "I_m": 1 + mu_m / divisor(alpha_m, "alpha_m")}
        x = trajectory(self, solution)
        level = endemic_for(self, "(4.1)")
        total = np.zeros_like(x["S_m"])
        for name, weight in weights.items():
            distance = volterra(name, x[name], np.expand_dims(level[name], -1))
            terms = np.expand_dims(weight, -1) * distance
            total += terms.sum(axis=-2) if name.endswith("_h") else terms
        return total

    def published_values(self) -> list[PublishedValue]:
        """What `pymal.report` sets beside the true values."""
        return [PublishedValue("r0", self.published_r0(), "Obabiyi and Olaniyi (2.2)")]
