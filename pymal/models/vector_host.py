"""The system with explicit mosquitoes from which Wanduku (2019) derives `DelayedSEIRS`."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

from pymal.delays import Delay
from pymal.incidence import Holling, Incidence, Scaled
from pymal.language.model import State
from pymal.language.terms import delayed, flow, infection
from pymal.models.consistent import Past, as_past, exposed_and_immune, mapped
from pymal.models.delayed_seirs import DelayedSEIRS
from pymal.models.formulas import constants, divisor, law, scalars
from pymal.models.presets import ModelWithPresets, Preset
from pymal.parameters import Positive, Rate, lookup


class Scales(NamedTuple):
    """What one unit of the scaled model is worth.

    Attributes
    ----------
    time
        Days in a unit of its time. Multiply its times by this, and divide its rates.
    people
        People in a unit of its states: B / mu.
    """

    time: float
    people: float


class VectorHostSEIRS(ModelWithPresets):
    """`DelayedSEIRS` before its mosquitoes are eliminated, in head counts and days.

    From the appendix of Wanduku, "The stochastic extinction and stability conditions for nonlinear
    malaria epidemics" (2019). The states are ``S``, ``E``, ``I``, ``R`` and the infectious
    mosquitoes ``V_i``. The susceptible ones, ``V_s``, are an output.

    The defaults, also the preset ``"illustration"``, are made up. ``"vivax"`` holds the paper's
    estimates in section 7, before scaling.

    Parameters
    ----------
    B
        Births a day.
    beta
        Rate at which one infectious mosquito infects a susceptible person, a day.
    Lambda
        Rate at which one infectious person infects a susceptible mosquito, a day.
    V0
        Number of mosquitoes.
    mu, mu_v
        Natural death rates of people and mosquitoes, a day.
    alpha
        Rate of recovery with immunity, a day.
    d
        Death rate from malaria, a day.
    T1, T2, T3
        Days of incubation in the mosquito, of incubation in the host, and of immunity: each a
        number or a distribution.
    incidence
        The function G of the number of infectious mosquitoes.
    """

    states = ("S", "E", "I", "R", "V_i")
    infected = ("I", "V_i")
    time_unit = "days"
    intervention_targets: ClassVar = {
        "transmission": ("beta", "Lambda"),
        "mortality": "mu_v",
        "source": "I",
        "target": "S",
    }

    B: Rate = 10_000 / 23725
    beta: Rate = 9e-6
    Lambda: Rate = 7.5e-6
    V0: Positive = 50_000.0
    mu: Positive = 1 / 23725
    mu_v: Positive = 0.1
    alpha: Rate = 0.05
    d: Rate = 1e-4
    T1: Delay = 10.0
    T2: Delay = 15.0
    T3: Delay = 182.5
    incidence: Incidence = Holling(a=1, b=1e-4)

    def equations(self, t: Any, state: State) -> Mapping[str, Any]:
        """(A.3) and (A.14)-(A.17)."""
        S, E, I, R, V_i = (state[name] for name in self.states)
        mu, mu_v = self.mu, self.mu_v
        infections = flow("infections", infection(self.beta * S * self.incidence(V_i)))
        cases = flow("cases", delayed(infections, self.T2, mu))
        recoveries = flow("recoveries", self.alpha * I)
        waning = delayed(recoveries, self.T3, mu)
        mosquito_infections = infection(self.Lambda * I * (self.V0 - V_i))
        return {
            "S": self.B - infections + waning - mu * S,
            "E": infections - cases - mu * E,
            "I": cases - recoveries - (mu + self.d) * I,
            "R": recoveries - waning - mu * R,
            "V_i": delayed(mosquito_infections, self.T1, mu_v) - mu_v * V_i,
        }

    def outputs(self, t: Any, state: State) -> Mapping[str, Any]:
        """(A.4). As a state, V_s would add a characteristic root at 0."""
        return {"V_s": self.V0 - state.V_i}

    def disease_free(self) -> Mapping[str, Any]:
        return {"S": self.B / self.mu, "E": 0.0, "I": 0.0, "R": 0.0, "V_i": 0.0}

    @classmethod
    def _presets(cls) -> Mapping[str, Preset]:
        B, mu, mu_v, V0 = 18.43 / 1000, 1 / 27703.5, 0.5, 60e6 / 7
        people = B / mu
        Lambda = 0.2 / people * 500_000 / V0
        vivax = {"B": B, "beta": 0.2 / people * 10_000 / V0, "Lambda": Lambda, "V0": V0}
        vivax |= {"mu": mu, "mu_v": mu_v, "alpha": 0.01, "d": 75e-5 / 365, "T1": 9.0}
        # The function that scales to the paper's 0.05 I / (1 + I).
        incidence = Holling(a=0.05, b=mu_v / (Lambda * V0 * people))
        return {
            "illustration": Preset({}, lambda m: m.consistent_history(S=9000.0, I=50.0, V_i=70.0)),
            "vivax": Preset(
                {**vivax, "incidence": incidence},
                lambda m: m.consistent_history(S=0.7 * people, I=0.1 * people, V_i=0.0),
            ),
        }

    def consistent_history(self, *, S: Past, I: Past, V_i: Past, t0: float = 0.0) -> dict[str, Any]:
        """A history whose E and R follow from the past of the other states.

        See `DelayedSEIRS.consistent_history`.
        """
        (G,) = constants(self, "incidence")
        contact = mapped(lambda S, V_i: S * G(V_i), as_past("S", S), as_past("V_i", V_i))
        waiting = exposed_and_immune(self, contact, as_past("I", I), t0)
        return {"S": S, "E": waiting["E"], "I": I, "R": waiting["R"], "V_i": V_i}

    def scales(self) -> Scales:
        """The units (A.23) and (A.26) of the model that `scaled` gives: the way back to days."""
        B, mu, Lambda = scalars(self, "B", "mu", "Lambda")
        return Scales(time=mu / divisor(B * Lambda, "B * Lambda"), people=B / mu)

    def scaled(self) -> DelayedSEIRS:
        """The dimensionless model of (A.42), whose R0 is this one's per cycle.

        Its paths approximate this model's, closely if mosquitoes are short-lived and few of them
        are infectious. The paper leaves the scaled incidence undefined: it is G(k I) / k here,
        with k = Lambda V0 B / (mu mu_v).
        """
        time, people = self.scales()
        B, beta, V0, mu_v = scalars(self, "B", "beta", "V0", "mu_v")
        names = ("mu", "mu_v", "alpha", "d")
        parameters: dict[str, Any] = {
            name: rate * time for name, rate in zip(names, scalars(self, *names), strict=True)
        }
        for name in ("T1", "T2", "T3"):
            T = lookup(self, name)
            parameters[name] = (
                T / time if isinstance(T, float) else law(self, name).scaled(1 / time)
            )
        (G,) = constants(self, "incidence")
        incidence = Scaled(G, k=V0 / (mu_v * time))
        return DelayedSEIRS(
            B=B * time / people, beta=beta * V0 / mu_v, incidence=incidence, **parameters
        )
