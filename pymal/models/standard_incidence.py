"""The delayed model with standard incidence, of Guo, He and Cui."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from pymal.delays import Delay
from pymal.errors import AnalysisError, InputError, warn
from pymal.language.model import State
from pymal.language.terms import delayed, flow, infection
from pymal.models.formulas import divisor, scalars, trajectory, volterra
from pymal.models.presets import ModelWithPresets, Preset
from pymal.parameters import Positive, Rate, lookup
from pymal.parameters.fields import Floats
from pymal.report import PublishedValue
from pymal.results.solution import Solution


class DelayedStandardIncidence(ModelWithPresets):
    """Susceptible and infected people and mosquitoes, with an incubation delay in people.

    From Guo, He and Cui, "Global stability of a time-delayed malaria model with standard
    incidence rate".

    The states ``S_h``, ``I_h``, ``S_v`` and ``I_v`` are head counts. Nobody recovers, and nobody
    dies while incubating. Rates are per unit of time, whichever that is.

    The paper gives no numbers. The defaults, also the preset ``"illustration"``, are made up.

    Parameters
    ----------
    beta_h, beta_v
        People and mosquitoes born in a unit of time.
    mu_h, mu_v
        Their death rates.
    C_vh
        Rate at which a susceptible person would be infected if all mosquitoes were.
    C_hv
        Rate at which one infected person infects a susceptible mosquito.
    tau
        Incubation period in people: a number, as in the paper, or a distribution.
    """

    states = ("S_h", "I_h", "S_v", "I_v")
    infected = ("I_h", "I_v")
    intervention_targets: ClassVar = {
        "transmission": ("C_vh", "C_hv"),
        "mortality": "mu_v",
        "source": "I_h",
        "target": "S_h",
    }

    beta_h: Positive = 10.0
    beta_v: Positive = 500.0
    mu_h: Positive = 0.01
    mu_v: Positive = 0.1
    C_vh: Rate = 0.05
    C_hv: Rate = 1e-4
    tau: Delay = 12.0

    def equations(self, t: Any, state: State) -> Mapping[str, Any]:
        """System (1)."""
        S_h, I_h, S_v, I_v = state.S_h, state.I_h, state.S_v, state.I_v
        infections = flow("infections", infection(self.C_vh * I_v / (S_v + I_v) * S_h))
        mosquito_infections = infection(self.C_hv * I_h * S_v)
        return {
            "S_h": self.beta_h - infections - self.mu_h * S_h,
            "I_h": flow("cases", delayed(infections, self.tau)) - self.mu_h * I_h,
            "S_v": self.beta_v - mosquito_infections - self.mu_v * S_v,
            "I_v": mosquito_infections - self.mu_v * I_v,
        }

    def disease_free(self) -> Mapping[str, Any]:
        S_h, S_v = self.beta_h / self.mu_h, self.beta_v / self.mu_v
        return {"S_h": S_h, "I_h": 0.0, "S_v": S_v, "I_v": 0.0}

    @classmethod
    def _presets(cls) -> Mapping[str, Preset]:
        return {"illustration": Preset({}, {"S_h": 990.0, "I_h": 10.0, "S_v": 4950.0, "I_v": 50.0})}

    def published_r0(self) -> float:
        """The R0 of section 3, which is the true one per generation."""
        beta_h, mu_h, mu_v, C_vh, C_hv = scalars(self, "beta_h", "mu_h", "mu_v", "C_vh", "C_hv")
        return math.sqrt(C_vh * C_hv * beta_h / (mu_h**2 * mu_v))

    def published_endemic(self) -> dict[str, float] | None:
        """The endemic state of Lemma 3.1, which is the true one. None unless R0 > 1."""
        beta_h, beta_v, mu_h, mu_v = scalars(self, "beta_h", "beta_v", "mu_h", "mu_v")
        C_vh, C_hv = scalars(self, "C_vh", "C_hv")
        cycle = self.published_r0() ** 2
        if cycle <= 1:
            return None
        people = beta_h / (C_hv * beta_h + mu_v * mu_h * cycle)
        mosquitoes = beta_v / (C_vh * mu_v + mu_v * mu_h * cycle)
        return {
            "S_h": people * (C_hv * beta_h / mu_h + mu_v),
            "I_h": people * mu_v * (cycle - 1),
            "S_v": mosquitoes * (C_vh + mu_h),
            "I_v": mosquitoes * mu_h * (cycle - 1),
        }

    def published_persistence_level(self) -> float | None:
        """The level that limsup I_h reaches, by Theorem 4.1. None unless R0 > 1.

        The theorem says that I_h keeps returning above every fraction of its endemic value. The
        levels in Lemma 4.1 are a step in its proof by contradiction, not bounds on solutions.
        """
        endemic = self.published_endemic()
        return None if endemic is None else endemic["I_h"]

    def published_lyapunov_disease_free(self, solution: Solution) -> Floats:
        """The Lyapunov functional (14) at each time of a run of this model.

        It decreases if R0 <= 1 on the limiting system (13), that is, where the history has
        S_v + I_v = beta_v / mu_v. It integrates over the last `tau` of the solution, so it is NaN
        until `tau` after the first output time, and needs closely spaced outputs.
        """
        mu_h, C_hv, *_ = scalars(self, "mu_h", "C_hv", "beta_h", "beta_v", "mu_v")
        x, free = trajectory(self, solution), self.disease_free()
        weight = mu_h / (divisor(C_hv, "C_hv") * free["S_v"])
        people = volterra("S_h", x["S_h"], free["S_h"]) + x["I_h"]
        mosquitoes = volterra("S_v", x["S_v"], free["S_v"]) + x["I_v"]
        return self._with_memory(solution.t, people + weight * mosquitoes, self._infections(x))

    def published_lyapunov_endemic(self, solution: Solution) -> Floats:
        """The Lyapunov functional (16) at each time of a run of this model.

        It decreases if R0 > 1, and is otherwise like `published_lyapunov_disease_free`.
        """
        mu_h, mu_v = scalars(self, "mu_h", "mu_v")
        x, level = trajectory(self, solution), self.published_endemic()
        if level is None:
            raise AnalysisError(
                f"(16) is about the endemic state, and with R0 = {self.published_r0():.6g} there "
                "is none: use published_lyapunov_disease_free."
            )
        distance = {name: volterra(name, x[name], level[name]) for name in self.states}
        weight = mu_h * level["I_h"] / (mu_v * level["I_v"])
        present = distance["S_h"] + distance["I_h"] + weight * (distance["S_v"] + distance["I_v"])
        past = volterra("S_h * I_v", self._infections(x), mu_h * level["I_h"])
        return self._with_memory(solution.t, present, past)

    def _infections(self, x: Mapping[str, Floats]) -> Floats:
        """New infections of people in the limiting system (13)."""
        (C_vh,) = scalars(self, "C_vh")
        infections: Floats = C_vh * x["I_v"] / self.disease_free()["S_v"] * x["S_h"]
        return infections

    def _with_memory(self, t: Floats, present: Floats, past: Floats) -> Floats:
        """`present` plus the integral of `past` over the last `tau`."""
        tau = lookup(self, "tau")
        if not isinstance(tau, float):
            raise AnalysisError(
                f"tau = {tau!r}, but this functional is for a constant delay: give a number."
            )
        if tau == 0:
            return present
        knots, first = np.unique(t, return_index=True)
        if knots.size < 8 or np.ptp(t) < tau:
            raise InputError(
                f"solution has {knots.size} output times over {np.ptp(t):g} units of time, too few "
                f"to integrate over tau = {tau:g}: run for longer, with the default t_eval."
            )
        from scipy.interpolate import make_interp_spline

        def memory(kept: Any) -> Floats:
            integral = make_interp_spline(t[kept], past[..., kept], axis=-1).antiderivative()
            return np.where(t - tau >= knots[0], integral(t) - integral(t - tau), np.nan)

        fine, coarse = memory(first), memory(np.append(first[:-1:2], first[-1]))
        error = np.nanmax(np.abs(fine - coarse)) / (np.nanmax(present + fine) or 1.0)
        if error > 1e-3:
            warn(
                f"The output times are too far apart for the integral over tau: leaving out every "
                f"other one changes the functional by {error:.1%}. Run with a finer t_eval."
            )
        return present + fine

    def published_values(self) -> list[PublishedValue]:
        """What `pymal.report` sets beside the true values."""
        endemic = self.published_endemic() or {}
        return [
            PublishedValue("r0", self.published_r0(), "Guo, He and Cui, section 3"),
            *(
                PublishedValue(f"endemic.{name}", value, "Guo, He and Cui, Lemma 3.1")
                for name, value in endemic.items()
            ),
        ]
