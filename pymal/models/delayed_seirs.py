"""The SEIRS model with three random delays and white noise, of Wanduku and Oluyede."""

import operator
from collections.abc import Mapping
from typing import Any, ClassVar, Self

from pymal.delays import Delay
from pymal.incidence import Incidence, Saturating
from pymal.language.model import State
from pymal.language.terms import delayed, flow, infection, noise
from pymal.models.consistent import Past, as_past, exposed_and_immune, lagged, mapped
from pymal.models.formulas import constants
from pymal.models.presets import Preset
from pymal.models.seirs_presets import seirs_presets
from pymal.models.seirs_theorems import SEIRSTheorems
from pymal.parameters import Range, Rate, as_number, lookup


class DelayedSEIRS(SEIRSTheorems):
    """Malaria in people, with incubation in mosquito and host and waning immunity as delays.

    From Wanduku and Oluyede, "A study of the persistence and extinction of malaria in a family of
    epidemic models", with the noise of Wanduku, "The stochastic extinction and stability conditions
    for nonlinear malaria epidemics" (2019).

    The states are ``S``, ``E``, ``I`` and ``R``. Rates and delays share one unit of time. The
    defaults are those of the preset ``"case_a"``, except that `mu_v` is None.

    The presets ``"case_a"`` to ``"case_d"`` are illustrations, in days and shares of the
    population: A has constant delays, B gamma delays, C the measured two-peaked incubation period
    of temperate P. vivax, and in D the disease dies out. ``"persistence"`` and ``"extinction"`` are
    Tables 1 and 2 of the first paper and ``"vivax"`` is Table 1 of the second, all as printed.

    Parameters
    ----------
    B
        Births in a unit of time.
    beta
        Transmission rate.
    mu, mu_v
        Natural death rates of people and mosquitoes. None for `mu_v` means the same as `mu`, as in
        the first paper: real mosquitoes die far faster, at about 0.1 a day.
    alpha
        Rate of recovery with immunity.
    d
        Death rate from malaria.
    T1, T2, T3
        Incubation in the mosquito, incubation in the host, and the length of immunity: each a
        number or a distribution.
    incidence
        The function G of I: one of `pymal.incidence`, or any written with NumPy.
    sigma_beta, sigma_S, sigma_E, sigma_I, sigma_R
        Intensities of the white noise on `beta` and on each state's death rate, per square root of
        time.
    """

    states = ("S", "E", "I", "R")
    infected = ("I",)
    intervention_targets: ClassVar = {
        "transmission": "beta",
        "mortality": "mu_v",
        "source": "I",
        "target": "S",
    }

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
            # The term that takes longest to compute comes last, so that the others need not wait.
            "S": self.B + waning - (mu + self.sigma_S * noise("S")) * S - into_E,
            "E": into_E - into_I - (mu + self.sigma_E * noise("E")) * E,
            "I": into_I - (mu + self.d + self.alpha + self.sigma_I * noise("I")) * I,
            "R": recoveries - waning - (mu + self.sigma_R * noise("R")) * R,
        }

    def disease_free(self) -> Mapping[str, Any] | None:
        if isinstance(self.mu, float) and self.mu == 0:
            return None
        return {"S": self.B / self.mu, "E": 0.0, "I": 0.0, "R": 0.0}

    @classmethod
    def _presets(cls) -> Mapping[str, Preset]:
        return seirs_presets()

    def consistent_history(self, *, S: Past, I: Past, t0: float = 0.0) -> dict[str, Any]:
        """A history whose E and R follow from the past of S and I.

        E and R are the people infected, or recovered, before `t0` who are still alive and
        incubating, or immune. The equations move exactly these people on later, so any smaller E
        or R can go negative.

        Parameters
        ----------
        S, I
            Their values up to `t0`: numbers, or functions of time.
        t0
            When the run starts.

        Returns
        -------
        dict
            The `history` of ``pm.simulate``.

        Notes
        -----
        `beta` and `alpha` may be forcings. A forcing in `mu`, `mu_v` or `incidence` is refused.
        """
        (G,) = constants(self, "incidence")
        infectious = as_past("I", I)
        force = lagged(self, mapped(G, infectious), "T1", self._mosquito_mortality())
        contact = mapped(operator.mul, as_past("S", S), force)
        waiting = exposed_and_immune(self, contact, infectious, t0)
        return {"S": S, "E": waiting["E"], "I": I, "R": waiting["R"]}

    def with_response(self, theta: float) -> Self:
        """A copy under the first paper's response intensity: `mu`, `d` and `alpha` times `theta`.

        A `mu_v` of None follows `mu`, as in that paper. One that was given stays as it is.
        """
        theta = as_number("theta", theta)
        Range(0.0).check("theta", theta)

        def scaled(rate: Any) -> Any:
            return tuple(map(scaled, rate)) if isinstance(rate, tuple) else theta * rate

        return self.replace(**{name: scaled(lookup(self, name)) for name in ("mu", "d", "alpha")})
