"""The SEIRS model with three random delays and white noise, of Wanduku and Oluyede."""

from collections.abc import Mapping
from typing import Any

from pymal.delays import Delay
from pymal.incidence import Incidence, Saturating
from pymal.language.model import State
from pymal.language.terms import delayed, flow, infection, noise
from pymal.models.presets import ModelWithPresets, Preset
from pymal.models.seirs_presets import seirs_presets
from pymal.parameters import Rate


class DelayedSEIRS(ModelWithPresets):
    """Malaria in people, with incubation in mosquito and host and waning immunity as delays."""

    states = ("S", "E", "I", "R")
    infected = ("I",)

    B: Rate = 1 / 23725
    beta: Rate = 0.3
    mu: Rate = 1 / 23725
    mu_v: Rate | None = None
    alpha: Rate = 0.05
    d: Rate = 1e-4
    T1: Delay = 10.0
    T2: Delay = 15.0
    T3: Delay = 182.5
    incidence: Incidence = Saturating(a=1)
    sigma_beta: Rate = 0.0
    sigma_S: Rate = 0.0
    sigma_E: Rate = 0.0
    sigma_I: Rate = 0.0
    sigma_R: Rate = 0.0

    def equations(self, t: Any, state: State) -> Mapping[str, Any]:
        """(3.2)-(3.5) of Wanduku (2019); without noise, (1.1) of Wanduku and Oluyede."""
        S, E, I, R = state.S, state.E, state.I, state.R
        mu = self.mu
        mu_v = mu if self.mu_v is None else self.mu_v

        contact = S * delayed(self.incidence(I), self.T1, mu_v)
        infections = flow("infections", infection(self.beta * contact))
        cases = flow("cases", delayed(infections, self.T2, mu))
        recoveries = flow("recoveries", self.alpha * I)
        waning = delayed(recoveries, self.T3, mu)

        beta_noise = self.sigma_beta * noise("beta")
        into_E = infections + beta_noise * contact
        into_I = cases + beta_noise * delayed(contact, self.T2, mu)
        return {
            "S": self.B - into_E + waning - (mu + self.sigma_S * noise("S")) * S,
            "E": into_E - into_I - (mu + self.sigma_E * noise("E")) * E,
            "I": into_I - (mu + self.d + self.alpha + self.sigma_I * noise("I")) * I,
            "R": recoveries - waning - (mu + self.sigma_R * noise("R")) * R,
        }

    def disease_free(self) -> Mapping[str, Any] | None:
        return {"S": self.B / self.mu, "E": 0.0, "I": 0.0, "R": 0.0} if self.mu else None

    @classmethod
    def _presets(cls) -> Mapping[str, Preset]:
        return seirs_presets()
