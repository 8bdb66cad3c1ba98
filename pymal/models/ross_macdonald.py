"""The Ross-Macdonald model with incubation in both hosts."""

from collections.abc import Mapping
from typing import Any, ClassVar

from pymal.delays import Delay
from pymal.language.model import State
from pymal.language.terms import delayed, flow, infection
from pymal.models.presets import ModelWithPresets, Preset
from pymal.parameters import Probability, Rate


class RossMacdonald(ModelWithPresets):
    """The field's baseline: people and mosquitoes with incubation delays and no immunity.

    The states are shares of each species: ``S_h`` and ``S_m`` are susceptible, ``I_h`` and ``I_m``
    infectious, and the rest are incubating. People clear an infection at the rate `r`, and
    mosquitoes die at the rate `g`, while incubating too. With constant delays, R0 per cycle is
    ``m a^2 b c exp(-g eip - r incubation) / (r g)``.

    Nets lower `a`, spraying raises `g`, and larval control lowers `m`. Dead mosquitoes are
    replaced, so where emergence is fixed, lower `m` in proportion as `g` rises.

    The defaults, also the preset ``"illustration"``, are made up.

    Parameters
    ----------
    a
        Bites on people by one mosquito, a day.
    b, c
        Probabilities that a bite passes the infection to a person, and to a mosquito.
    m
        Mosquitoes for each person.
    r
        Rate at which people clear an infection, a day.
    g
        Death rate of mosquitoes, a day.
    eip
        Extrinsic incubation period, in the mosquito, in days: a number or a distribution.
    incubation
        Days from a person's infection until they infect mosquitoes: a number or a distribution.
    """

    states = ("S_h", "I_h", "S_m", "I_m")
    infected = ("I_h", "I_m")
    time_unit = "days"
    intervention_targets: ClassVar = {
        "transmission": "a",
        "mortality": "g",
        "source": "I_h",
        "target": "S_h",
    }

    a: Rate = 0.3
    b: Probability = 0.5
    c: Probability = 0.15
    m: Rate = 2.0
    r: Rate = 0.01
    g: Rate = 0.1
    eip: Delay = 10.0
    incubation: Delay = 15.0

    def equations(self, t: Any, state: State) -> Mapping[str, Any]:
        S_h, I_h, S_m, I_m = state.S_h, state.I_h, state.S_m, state.I_m
        infections = flow("infections", infection(self.m * self.a * self.b * I_m * S_h))
        cases = flow("cases", delayed(infections, self.incubation, mortality=self.r))
        mosquito_infections = infection(self.a * self.c * I_h * S_m)
        return {
            "S_h": self.r * (1 - S_h) - infections,
            "I_h": cases - flow("recoveries", self.r * I_h),
            "S_m": self.g * (1 - S_m) - mosquito_infections,
            "I_m": delayed(mosquito_infections, self.eip, mortality=self.g) - self.g * I_m,
        }

    def disease_free(self) -> Mapping[str, Any]:
        return {"S_h": 1.0, "I_h": 0.0, "S_m": 1.0, "I_m": 0.0}

    @classmethod
    def _presets(cls) -> Mapping[str, Preset]:
        history = {"S_h": 0.98, "I_h": 0.01, "S_m": 0.995, "I_m": 0.001}
        return {"illustration": Preset({}, history)}
