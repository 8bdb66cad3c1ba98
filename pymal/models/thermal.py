"""The Ross-Macdonald model with mosquitoes and parasites that follow the temperature."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar

import numpy as np

from pymal.delays import Delay
from pymal.errors import InputError
from pymal.forcing import Forcing, Seasonal
from pymal.language.model import State
from pymal.language.terms import flow, infection
from pymal.language.transitions import transition
from pymal.models.presets import ModelWithPresets, Preset
from pymal.parameters import Positive, Probability, Range, Rate

# Wide enough for any weather, and refuses kelvins.
Celsius = Annotated[float, Range(-90.0, 60.0)]


def _briere(celsius: Any, scale: Any, low: Any, high: Any) -> Any:
    """Briere's curve, and 0 outside its range: in frost the bare formula turns positive again."""
    room = high - celsius
    inside = (celsius > np.maximum(low, 0.0)) & (room > 0)
    # The root never sees 0, where its derivative is infinite.
    root = np.sqrt(np.where(inside, room, 1.0))
    return scale * np.where(inside, celsius * (celsius - low), 0.0) * root


class ThermalRossMacdonald(ModelWithPresets):
    """People and mosquitoes, where biting, survival and incubation follow the temperature.

    The states are shares of each species: ``S_h`` and ``S_m`` are susceptible, ``E_m`` incubating,
    and ``I_h`` and ``I_m`` infectious. A mosquito becomes infectious when the integral of
    `development_rate` since its infection reaches `wait`. Dead mosquitoes are replaced, so their
    number does not follow the weather unless `m` is a forcing too.

    The three curves are those of Mordecai et al. (2013), "Optimal temperature for malaria
    transmission is dramatically lower than previously predicted", Ecology Letters 16, 22-30.
    Outside its range, biting or development is 0: parasites pause, and go on when it ends.

    `m`, `b`, `c`, `r` and the presets' temperatures are made up. ``"illustration"`` is the
    defaults, ``"seasonal"`` has 23.5 +- 3.5 degrees, and ``"temperate"`` has 14 +- 12 degrees, with
    no development for half of the year. Rates are per day.

    Parameters
    ----------
    temperature
        Degrees Celsius: a number or a forcing.
    m
        Mosquitoes for each person.
    b, c
        Probabilities that a bite passes the infection to a person, and to a mosquito.
    r
        Rate at which people clear an infection.
    biting_scale, biting_min, biting_max
        A mosquito bites at ``scale T (T - min) sqrt(max - T)``, at the temperature T.
    development_scale, development_min, development_max
        The same for the speed at which parasites develop.
    wait
        Development that a parasite needs: a number, or a distribution for parasites that differ.
    survival_0, survival_1, survival_2
        A mosquito survives a day with probability ``survival_0 + survival_1 T + survival_2 T^2``.
    max_mortality
        Greatest death rate that this curve may give. It holds in hard frost and extreme heat,
        where the parabola falls to 0 and below.
    extra_mortality
        Death rate added at every temperature, as by spraying.
    """

    states = ("S_h", "I_h", "S_m", "E_m", "I_m")
    infected = ("I_h", "E_m", "I_m")
    time_unit = "days"
    intervention_targets: ClassVar = {
        "transmission": "biting_scale",
        "mortality": "extra_mortality",
        "source": "I_h",
        "target": "S_h",
    }

    temperature: Celsius = 25.0
    m: Rate = 8.0
    b: Probability = 0.5
    c: Probability = 0.15
    r: Rate = 0.01

    biting_scale: Rate = 0.000203
    biting_min: Celsius = 11.7
    biting_max: Celsius = 42.3
    development_scale: Rate = 0.000111
    development_min: Celsius = 14.7
    development_max: Celsius = 34.4
    wait: Delay = 1.0
    survival_0: float = 0.522
    survival_1: float = 0.0367
    survival_2: float = -0.000828
    max_mortality: Positive = 2.0
    extra_mortality: Rate = 0.0

    def validate(self) -> None:
        for trait in ("biting", "development"):
            low, high = getattr(self, f"{trait}_min"), getattr(self, f"{trait}_max")
            if isinstance(low, Forcing) or isinstance(high, Forcing):
                continue
            if np.any(low >= high):
                raise InputError(
                    f"{trait}_min = {low} is not below {trait}_max = {high}, which leaves no "
                    f"temperature for {trait}: give the lower limit first."
                )

    def _validates(self, name: str) -> bool:
        return name != "temperature" or type(self).validate is not ThermalRossMacdonald.validate

    def biting_rate(self, celsius: Any) -> Any:
        """Bites on people by one mosquito per day, at these temperatures."""
        return _briere(celsius, self.biting_scale, self.biting_min, self.biting_max)

    def development_rate(self, celsius: Any) -> Any:
        """The parasite's development per day, at these temperatures."""
        return _briere(celsius, self.development_scale, self.development_min, self.development_max)

    def death_rate(self, celsius: Any) -> Any:
        """The mosquitoes' death rate per day, at these temperatures."""
        survival = self.survival_0 + celsius * (self.survival_1 + celsius * self.survival_2)
        return self.extra_mortality - np.log(np.maximum(survival, np.exp(-self.max_mortality)))

    def transitions(self, t: Any, state: State) -> Sequence[Any]:
        a, mu = self.biting_rate(self.temperature), self.death_rate(self.temperature)
        force = self.m * self.b * a * state.I_m
        # People do not incubate, so each infection is a case at once.
        flow("infections", force * state.S_h)
        return [
            transition("S_h", "I_h", rate=infection(force), name="cases"),
            transition("I_h", "S_h", rate=self.r, name="recoveries"),
            transition(None, "S_m", inflow=mu),
            transition("S_m", "E_m", rate=infection(self.c * a * state.I_h)),
            transition(
                "E_m", "I_m", after=self.wait, speed=self.development_rate(self.temperature)
            ),
            transition(("S_m", "E_m", "I_m"), None, rate=mu),
        ]

    def disease_free(self) -> Mapping[str, Any]:
        return {"S_h": 1.0, "I_h": 0.0, "S_m": 1.0, "E_m": 0.0, "I_m": 0.0}

    @classmethod
    def _presets(cls) -> Mapping[str, Preset]:
        history = {"S_h": 0.9, "I_h": 0.1, "S_m": 1.0, "E_m": 0.0, "I_m": 0.0}
        return {
            "illustration": Preset({}, history),
            "seasonal": Preset({"temperature": Seasonal(23.5, 3.5 / 23.5)}, history),
            "temperate": Preset({"temperature": Seasonal(14.0, 12 / 14, peak=200)}, history),
        }
