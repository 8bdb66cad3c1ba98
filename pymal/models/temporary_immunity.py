"""The model with temporary immunity of Tumwiine, Mugisha and Luboobi, in shares and in counts."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

from pymal.errors import AnalysisError
from pymal.language.model import State
from pymal.language.terms import flow, infection
from pymal.models.formulas import divisor, scalars, trajectory
from pymal.models.presets import ModelWithPresets, Preset
from pymal.parameters import Positive, Probability, Rate
from pymal.parameters.fields import Floats
from pymal.report import PublishedValue
from pymal.results.solution import Solution


def _new_cases(expression: Any) -> Any:
    # With no latent period, an infection is a case at once.
    return flow("cases", flow("infections", infection(expression)))


class TemporaryImmunity(ModelWithPresets):
    """People who recover with or without a passing immunity, and mosquitoes, as shares.

    From Tumwiine, Mugisha and Luboobi, "A mathematical model for the dynamics of malaria in a
    human host and mosquito vector with temporary immunity" (2007).

    The states are ``s_h``, ``i_h`` and ``i_v``. The other shares, ``r_h`` and ``s_v``, are outputs.

    The defaults, also the preset ``"illustration"``, are made up.

    Parameters
    ----------
    a
        Bites on people by one mosquito, a day.
    b, c
        Probabilities that a bite passes the infection to a person, and to a mosquito.
    m
        Mosquitoes for each person.
    nu, r
        Rates of recovery without and with immunity, a day.
    gamma
        Rate at which immunity is lost, a day.
    delta
        Death rate from malaria, a day.
    lambda_h, lambda_v
        Birth rates of people and mosquitoes, a day.
    """

    states = ("s_h", "i_h", "i_v")
    infected = ("i_h", "i_v")
    time_unit = "days"
    intervention_targets: ClassVar = {
        "transmission": "a",
        "mortality": "lambda_v",
        "source": "i_h",
        "target": "s_h",
    }

    a: Rate = 0.29
    b: Probability = 0.5
    c: Probability = 0.3
    m: Rate = 2.0
    nu: Rate = 0.0038
    r: Rate = 0.02
    gamma: Rate = 1 / 730
    delta: Rate = 3e-4
    lambda_h: Rate = 1e-4
    lambda_v: Rate = 0.1

    def equations(self, t: Any, state: State) -> Mapping[str, Any]:
        """(13)-(15)."""
        s_h, i_h, i_v = state.s_h, state.i_h, state.i_v
        infections = _new_cases(self.a * self.b * self.m * s_h * i_v)
        recoveries = flow("recoveries", (self.nu + self.r) * i_h)
        returning = self.nu * i_h + self.gamma * (1 - s_h - i_h)
        # Deaths from malaria shrink the population, which raises every share.
        deaths = self.delta * i_h
        return {
            "s_h": self.lambda_h * (1 - s_h) - infections + returning + deaths * s_h,
            "i_h": infections - recoveries - self.lambda_h * i_h - deaths * (1 - i_h),
            "i_v": infection(self.a * self.c * i_h * (1 - i_v)) - self.lambda_v * i_v,
        }

    def outputs(self, t: Any, state: State) -> Mapping[str, Any]:
        return {"r_h": 1 - state.s_h - state.i_h, "s_v": 1 - state.i_v}

    def disease_free(self) -> Mapping[str, Any]:
        return {"s_h": 1.0, "i_h": 0.0, "i_v": 0.0}

    @classmethod
    def _presets(cls) -> Mapping[str, Preset]:
        return {"illustration": Preset({}, {"s_h": 0.99, "i_h": 0.01, "i_v": 0.0})}

    def _removal(self) -> float:
        """The paper's H_T."""
        return float(sum(scalars(self, "nu", "r", "lambda_h", "delta")))

    def published_r0(self) -> float:
        """The R0 of section 3.1.1, which is the true one per cycle: the square of `pymal.r0`."""
        a, b, c, m, lambda_v = scalars(self, "a", "b", "c", "m", "lambda_v")
        losses = divisor(lambda_v * self._removal(), "lambda_v * (nu + r + lambda_h + delta)")
        return float(a**2 * b * m * c / losses)

    def published_endemic_conditions(self) -> dict[str, bool]:
        """Whether each inequality holds that sections 3.1.3 and 3.1.4 assume, beside R0 > 1.

        The paper uses them to show that the endemic state is stable. It can be so without them.
        """
        a, c, nu, gamma, delta = scalars(self, "a", "c", "nu", "gamma", "delta")
        (lambda_h,) = scalars(self, "lambda_h")
        return {
            "delta < lambda_h + gamma": delta < lambda_h + gamma,
            "delta < a c": delta < a * c,
            "gamma < nu + delta": gamma < nu + delta,
        }

    def published_lyapunov_disease_free(self, solution: Solution) -> Floats:
        """The Lyapunov function of Theorem 1 at each time of a run of this model.

        It is sure to decrease for R0 <= 1 only if delta = 0: the proof drops a term
        a c delta i_h^2 from its derivative.
        """
        a, c = scalars(self, "a", "c")
        x = trajectory(self, solution)
        total: Floats = a * c * x["i_h"] + self._removal() * x["i_v"]
        return total

    def published_values(self) -> list[PublishedValue]:
        """What `pymal.report` sets beside the true values."""
        return [PublishedValue("r0_per_cycle", self.published_r0(), "Tumwiine et al., section 3.1")]


class TemporaryImmunityCounts(ModelWithPresets):
    """`TemporaryImmunity` in head counts, where the mosquitoes for each person can change.

    The states are ``S_H``, ``I_H``, ``R_H``, ``S_V`` and ``I_V``. Unless births balance natural
    deaths in both species there is no disease-free equilibrium, and so no R0.

    Both presets are made up. In ``"illustration"``, the defaults, the human population grows. In
    ``"balanced"`` births equal deaths and malaria kills nobody, so the numbers stay fixed.

    Parameters
    ----------
    a, b, c, nu, r, gamma, delta, lambda_h, lambda_v
        As in `TemporaryImmunity`.
    mu_h, mu_v
        Natural death rates of people and mosquitoes, a day.
    N_H0, N_V0
        Numbers of people and mosquitoes at the disease-free state. With births balanced any
        numbers are an equilibrium, so the analysis needs these. Simulation ignores them.
    """

    states = ("S_H", "I_H", "R_H", "S_V", "I_V")
    infected = ("I_H", "I_V")
    time_unit = "days"
    intervention_targets: ClassVar = {
        "transmission": "a",
        # Births rise with deaths: otherwise the mosquitoes would dwindle for good.
        "mortality": ("mu_v", "lambda_v"),
        "source": "I_H",
        "target": "S_H",
    }

    a: Rate = 0.29
    b: Probability = 0.5
    c: Probability = 0.3
    nu: Rate = 0.0038
    r: Rate = 0.02
    gamma: Rate = 1 / 730
    delta: Rate = 3e-4
    lambda_h: Rate = 1e-4
    lambda_v: Rate = 0.1
    mu_h: Rate = 4e-5
    mu_v: Rate = 0.1
    N_H0: Positive | None = None
    N_V0: Positive | None = None

    def equations(self, t: Any, state: State) -> Mapping[str, Any]:
        """(1)-(5)."""
        S_H, I_H, R_H, S_V, I_V = (state[name] for name in self.states)
        bites = self.a / (S_H + I_H + R_H)
        # Births less the deaths of susceptibles, in a form that cancels exactly when balanced.
        new_people = (self.lambda_h - self.mu_h) * S_H + self.lambda_h * (I_H + R_H)
        new_mosquitoes = (self.lambda_v - self.mu_v) * S_V + self.lambda_v * I_V
        infections = _new_cases(self.b * bites * S_H * I_V)
        recoveries = flow("recoveries", (self.nu + self.r) * I_H)
        returning = self.nu * I_H + self.gamma * R_H
        mosquito_infections = infection(self.c * bites * S_V * I_H)
        return {
            "S_H": new_people - infections + returning,
            "I_H": infections - recoveries - (self.delta + self.mu_h) * I_H,
            "R_H": self.r * I_H - (self.gamma + self.mu_h) * R_H,
            "S_V": new_mosquitoes - mosquito_infections,
            "I_V": mosquito_infections - self.mu_v * I_V,
        }

    def disease_free(self) -> Mapping[str, Any]:
        for names in (("lambda_h", "mu_h"), ("lambda_v", "mu_v")):
            births, deaths = (getattr(self, name) for name in names)
            # Beside a forcing these are symbols, and the analysis checks the balance itself.
            plain = isinstance(births, float) and isinstance(deaths, float)
            if plain and not math.isclose(births, deaths, rel_tol=1e-12):
                raise AnalysisError(
                    f"{type(self).__name__} has no disease-free equilibrium: births ({names[0]} = "
                    f"{births:g}) do not balance deaths ({names[1]} = {deaths:g}), so the "
                    "population never settles. Make them equal, or use TemporaryImmunity, which "
                    "is in shares."
                )
        if self.N_H0 is None or self.N_V0 is None:
            raise AnalysisError(
                f"With births and deaths in balance, {type(self).__name__} is at a disease-free "
                "equilibrium for any numbers of people and mosquitoes, and R0 depends on their "
                "ratio: choose them with N_H0= and N_V0=."
            )
        return {"S_H": self.N_H0, "I_H": 0.0, "R_H": 0.0, "S_V": self.N_V0, "I_V": 0.0}

    @classmethod
    def _presets(cls) -> Mapping[str, Preset]:
        history = {"S_H": 990.0, "I_H": 10.0, "R_H": 0.0, "S_V": 2000.0, "I_V": 0.0}
        balanced = {"mu_h": cls.lambda_h, "delta": 0.0, "N_H0": 1000.0, "N_V0": 2000.0}
        return {"illustration": Preset({}, history), "balanced": Preset(balanced, history)}
