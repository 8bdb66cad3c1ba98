"""What Wanduku's two papers state about `DelayedSEIRS`, as they state it."""

import math
from contextlib import suppress
from typing import NamedTuple

from pymal import incidence
from pymal.delays import Constant
from pymal.errors import AnalysisError, InputError
from pymal.models.formulas import constants, divisor, endemic_for, law, scalars
from pymal.models.presets import ModelWithPresets
from pymal.parameters import as_number, lookup
from pymal.report import PublishedValue

_FIRST_PAPER = "Wanduku and Oluyede"
_SECOND_PAPER = "Wanduku 2019"


class ExtinctionConditions(NamedTuple):
    """Which of the papers' sufficient conditions for extinction hold. True if any does.

    Attributes
    ----------
    low_survival, small_r0
        Conditions 1 and 2 of Wanduku and Oluyede's Theorem 5.1, which is also Wanduku's (2019)
        Theorem 6.1: R0* >= 1 with a survival probability below 1 / R0*, and R0* < 1.
    strong_noise
        Condition (5.2) of Wanduku's (2019) Theorem 5.1. It does not in fact ensure extinction.
    """

    low_survival: bool
    small_r0: bool
    strong_noise: bool

    def __bool__(self) -> bool:
        return any(self)


class Permanence(NamedTuple):
    """The constants of Wanduku and Oluyede's Lemma 3.1.

    Attributes
    ----------
    v1, v2
        Its lower bounds (3.2) on liminf S and liminf I.
    q_bar
        The limit (3.3) on q.
    q, rho
        The q that was used, and the least rho that the lemma then allows.
    """

    v1: float
    v2: float
    q_bar: float
    q: float
    rho: float


class SEIRSTheorems(ModelWithPresets):
    """The methods of `DelayedSEIRS` that give the papers' formulas."""

    def _mosquito_mortality(self) -> float:
        return scalars(self, "mu" if lookup(self, "mu_v") is None else "mu_v")[0]

    def _removal(self) -> float:
        return sum(scalars(self, "mu", "d", "alpha"))

    def _population(self) -> float:
        B, mu = scalars(self, "B", "mu")
        return float(B / divisor(mu, "mu"))

    def survival_probability(self) -> float:
        """E[exp(-mu_v T1 - mu T2)]: that a parasite's hosts outlive both incubation periods."""
        (mu,) = scalars(self, "mu")
        in_mosquito = law(self, "T1").laplace(self._mosquito_mortality())
        return float(in_mosquito * law(self, "T2").laplace(mu))

    def published_exponential_survival(self) -> float:
        """(6.36) of Wanduku (2019): `survival_probability` if T1 and T2 were exponential.

        Their means are kept. It differs from the true probability for any other distributions.
        """
        (mu,) = scalars(self, "mu")
        in_mosquito = 1 / (1 + self._mosquito_mortality() * law(self, "T1").expectation)
        return in_mosquito / (1 + mu * law(self, "T2").expectation)

    def published_r0(self) -> float:
        """R0* of (2.2) in both papers: beta S0 / (mu + d + alpha), with S0 = B / mu.

        It is not the threshold: `pymal.r0` is this times G'(0) times `survival_probability`.
        """
        (beta,) = scalars(self, "beta")
        return float(beta * self._population() / divisor(self._removal(), "mu + d + alpha"))

    def published_r0_distributed(self) -> float:
        """(2.3) in both papers, which they give for distributed delays.

        It is not the threshold either, and does not depend on the delays.
        """
        (alpha,) = scalars(self, "alpha")
        return self.published_r0() * (4 + self._population()) + alpha / self._removal()

    def published_extinction_conditions(self) -> ExtinctionConditions:
        """Which of the conditions hold under which the papers promise extinction."""
        r0 = self.published_r0()
        return ExtinctionConditions(
            low_survival=r0 >= 1 and self.survival_probability() < 1 / r0,
            small_r0=r0 < 1,
            strong_noise=self.published_noisy_extinction_rate() > 0,
        )

    def published_extinction_rate(self) -> float:
        """The papers' lambda, positive exactly where their theorem promises extinction.

        It is (5.14) of Wanduku and Oluyede if R0* < 1, and else their (5.12); Wanduku (2019) has
        the same as (6.19) and (6.17). They claim that I decays at least this fast, but delay slows
        decay and `pymal.extinction_rate` can be lower.
        """
        r0 = self.published_r0()
        return self._removal() * (1 - (r0 if r0 < 1 else r0 * self.survival_probability()))

    def published_noisy_extinction_rate(self) -> float:
        """Q of (5.21) in Wanduku (2019), positive exactly where its condition (5.2) holds.

        It is -inf if `sigma_beta` is 0. The paper claims that I decays at least this fast, but
        under strong transmission noise I changes sign and can grow: see `pymal.extinction_rate`.
        """
        beta, sigma_beta, sigma_I = scalars(self, "beta", "sigma_beta", "sigma_I")
        ratio = beta / sigma_beta if sigma_beta else math.inf
        return self._removal() + (sigma_I**2 - ratio * ratio) / 2

    def published_mean_susceptibles(self) -> float | None:
        """The long-run time average of S, B / mu, where the papers prove it. Otherwise None.

        This is persistence in the mean: Theorem 5.2 of Wanduku and Oluyede and Theorem 6.2 of
        Wanduku (2019). `pymal.time_average` measures it on paths.
        """
        promised = self.published_extinction_rate() > 0 and not self._noisy_deaths()
        return self._population() if promised else None

    def _noisy_deaths(self) -> bool:
        return any(scalars(self, "sigma_S", "sigma_E", "sigma_I", "sigma_R"))

    def published_population_range(self) -> tuple[float, float]:
        """B / (mu + d) and B / mu: a total population between them stays there (Lemma 5.1).

        That is Wanduku and Oluyede's lemma, and holds without noise in the death rates.
        """
        B, mu, d = scalars(self, "B", "mu", "d")
        high = self._population()
        return B / (mu + d), high

    def published_permanence(self, *, q: float | None = None) -> Permanence:
        """The eventual lower bounds on S and I of Wanduku and Oluyede's Lemma 3.1.

        They are built on the true endemic state. The lemma assumes an incidence that passes
        `pymal.incidence.check`, and bounded T1 and T2: an infinite tail is taken as cut in
        simulations, which leaves v2 next to 0.

        Parameters
        ----------
        q
            The lemma's free constant, between 0 and ``q_bar``. By default, half of ``q_bar``.
        """
        B, beta, mu, alpha = scalars(self, "B", "beta", "mu", "alpha")
        (G,) = constants(self, "incidence")
        v1 = B / (mu + beta * float(G(self._population())))
        state = endemic_for(self, "Lemma 3.1")
        S, I = state["S"], state["I"]
        force = beta * float(law(self, "T1").laplace(self._mosquito_mortality()) * G(I))
        returning = alpha * float(law(self, "T3").laplace(mu)) * I
        q_bar = (B * force - mu * returning) / ((B + returning) * beta * I)
        q = q_bar / 2 if q is None else as_number("q", q)
        if not 0 < q < q_bar:
            raise InputError(f"q = {q!r} is out of range: give a value between 0 and {q_bar:.6g}.")
        k = mu + beta * float(G(q * I))
        if q >= 1 or k * S >= B:
            raise AnalysisError(
                f"No rho satisfies Lemma 3.1 with q = {q:.6g}, because the incidence breaks its "
                "assumption G(I) <= I: give a smaller q."
            )
        # rho h, the time that S takes to climb from 0 to its endemic value.
        climb = -math.log1p(-k * S / B) / k
        h = law(self, "T1").reach + law(self, "T2").reach
        v2 = q * I * math.exp(-self._removal() * (climb + h))
        return Permanence(v1=v1, v2=v2, q_bar=q_bar, q=q, rho=climb / h if h else math.inf)

    def published_values(self) -> list[PublishedValue]:
        """What `pymal.report` sets beside the true values."""
        values = [PublishedValue("r0", self.published_r0(), f"{_FIRST_PAPER} (2.2)")]
        if not all(isinstance(law(self, name), Constant) for name in ("T1", "T2", "T3")):
            values += [
                PublishedValue("r0", self.published_r0_distributed(), f"{_FIRST_PAPER} (2.3)")
            ]
        bounds = []
        if (rate := self.published_extinction_rate()) > 0 and not self._noisy_deaths():
            bounds += [("extinction_rate", rate, f"{_FIRST_PAPER}, Theorem 5.1")]
        if (rate := self.published_noisy_extinction_rate()) > 0:
            bounds += [("extinction_rate", rate, f"{_SECOND_PAPER}, Theorem 5.1")]
        with suppress(AnalysisError):  # The lemma says nothing without an endemic state.
            lemma, source = self.published_permanence(), f"{_FIRST_PAPER}, Lemma 3.1"
            bounds += [("endemic.S", lemma.v1, source), ("endemic.I", lemma.v2, source)]
        caveat = "" if self._incidence_is_admissible() else " (G breaks its assumptions)"
        return values + [
            PublishedValue(quantity, value, source + caveat, relation="at least")
            for quantity, value, source in bounds
        ]

    def _incidence_is_admissible(self) -> bool:
        try:
            return bool(incidence.check(*constants(self, "incidence")))
        except InputError:
            return False
