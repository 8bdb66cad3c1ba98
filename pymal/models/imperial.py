"""The Imperial College model of falciparum malaria."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

import numpy as np

from pymal.delays import Delay
from pymal.errors import AnalysisError, warn
from pymal.forcing import Forcing, Fourier
from pymal.language.model import State
from pymal.language.terms import delayed, flow, infection
from pymal.models.formulas import scalars
from pymal.models.imperial_classes import YEAR, as_ages, normal_classes
from pymal.models.imperial_equilibrium import (
    adult_shares,
    eir_per_mosquito,
    highest_eir,
    mosquitoes_at,
    people_at,
)
from pymal.models.presets import ModelWithPresets, Preset
from pymal.parameters import Convert, Positive, Probability, Range, Rate, as_number

_BY_CLASS = ("S", "T", "D", "A", "U", "P", "B", "C", "G", "M")
_AGES = (0, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75, 2, 3.5, 5, 7.5, 10, 15, 20, 30, 40, 50, 60, 70, 80)
_NOT_NUMBERS = ("ages", "biting_classes", "season", "tau_E", "tau_G", "tau_V")


class Imperial(ModelWithPresets):
    """Falciparum malaria by age and exposure, with four kinds of immunity, and larvae.

    The model is that of Griffin et al. (2010, 2014), with the larval stages of White et al. (2011).
    The equations and defaults follow its deterministic reference implementation, ICDMM 0.1.1 by
    Hellewell, Slater and Watson, with one intervention class.

    People are shares that sum to 1 over the axes "age" and "biting": ``S`` (susceptible), ``T``
    (treated), ``D`` (untreated disease), ``A`` (patent without symptoms), ``U`` (subpatent) and
    ``P`` (protected by the drug). Each class has mean levels of immunity: ``B`` against infection,
    ``C`` against disease, ``G`` against detection, and the maternal ``M``. Mosquitoes are per
    person: adults ``S_v``, ``E_v`` and ``I_v``, larvae ``L_1`` and ``L_2``, and pupae ``L_3``.

    The outputs are ``prevalence`` by microscopy in the classes that start below five years,
    ``prevalence_by_age``, ``incidence`` of clinical cases per person per day, and ``EIR``, the
    infectious bites per year on an adult of average exposure.

    The preset ``"perennial"`` is the defaults, at an EIR of 10. ``"fatick"`` adds the seasons of
    Fatick in Senegal, whose dry months need ``dt=1/64``. Rates are per day and times in days.

    Parameters
    ----------
    ages
        Ages in years at which the classes start. The last has no upper end.
    biting_classes
        Number of classes into which the lognormal exposure to bites is split.
    K_0
        Carrying capacity for larvae, per person. `with_eir` sets it for an EIR.
    season
        Factor on `K_0`: a forcing whose mean is about 1.
    eta
        Death rate of people, and their birth rate.
    rho, a_0
        Exposure at the age a is ``1 - rho exp(-a / a_0)`` times an adult's.
    sigma2
        Variance of the logarithm of exposure among people.
    f_T
        Share of clinical cases that are treated.
    r_T, r_D, r_A, r_U, r_P
        Rates of leaving T for P, D for A, A for U, U for S, and P for S.
    tau_E, tau_G, tau_V
        Lags from a bite to infection, from infection to infecting mosquitoes, and of incubation in
        the mosquito: numbers or distributions.
    c_D, c_T, c_U
        Probabilities that a bite on someone in D, T or U infects the mosquito.
    gamma_1
        Power of the chance of detection, by which that probability in A goes from `c_U` to `c_D`.
    b_0, b_1, B_0, kappa_B
        Probability that a bite infects without immunity; the share of it left at full immunity;
        and the scale and power of the Hill function of B between them.
    phi_0, phi_1, C_0, kappa_C
        The same for the probability that an infection is clinical, as a function of C + M.
    d_1, G_0, kappa_G
        Least probability that microscopy detects A, and the scale and power of its function of G.
    f_0, a_D, gamma_D
        Share of the effect of G that newborns have, and the scale and power of its rise with age.
    u_B, u_C, u_G
        Times after a boost during which that immunity is not boosted again.
    d_B, d_C, d_G, d_M
        Mean times for which each immunity lasts.
    p_M
        Immunity of a newborn, as a share of C at 20 years.
    alpha
        Bites on people by one mosquito.
    mu
        Death rate of adult mosquitoes, while incubating too.
    beta
        Eggs laid by one mosquito.
    d_1L, d_2L, d_3
        Mean times for which early larvae, late larvae and pupae develop.
    mu_1, mu_2, mu_3
        Their death rates without crowding.
    gamma_L
        Effect of crowding on late larvae, relative to early ones.
    """

    states = (*_BY_CLASS, "S_v", "E_v", "I_v", "L_1", "L_2", "L_3")
    infected = ("T", "D", "A", "U", "E_v", "I_v")
    time_unit = "days"
    intervention_targets: ClassVar = {
        "transmission": "alpha",
        "mortality": "mu",
        "source": ("S", "T", "D", "A", "U"),
        "target": "P",
    }

    ages: Annotated[Any, Convert(as_ages)] = _AGES
    biting_classes: Annotated[int, Range(1, 100)] = 5
    K_0: Positive = 18.70191337
    season: Positive = 1.0

    eta: Positive = 1 / 7665
    rho: Probability = 0.85
    a_0: Positive = 2920.0
    sigma2: Rate = 1.67
    f_T: Probability = 0.4
    r_T: Rate = 0.2
    r_D: Rate = 0.2
    r_A: Rate = 1 / 195
    r_U: Rate = 1 / 110.299
    r_P: Rate = 1 / 15
    tau_E: Delay = 12.0
    tau_G: Delay = 12.5
    tau_V: Delay = 10.0
    c_D: Probability = 0.0676909
    c_T: Probability = 0.322 * 0.0676909
    c_U: Probability = 0.006203
    gamma_1: Rate = 1.82425

    b_0: Probability = 0.590076
    b_1: Probability = 0.5
    B_0: Positive = 43.8787
    kappa_B: Positive = 2.15506
    u_B: Rate = 7.19919
    d_B: Positive = 3650.0

    phi_0: Probability = 0.791666
    phi_1: Probability = 0.000737
    C_0: Positive = 18.02366
    kappa_C: Positive = 2.36949
    u_C: Rate = 6.06349
    d_C: Positive = 10950.0
    p_M: Probability = 0.774368
    d_M: Positive = 67.6952

    d_1: Probability = 0.160527
    G_0: Positive = 1.577533
    kappa_G: Positive = 0.476614
    u_G: Rate = 9.44512
    d_G: Positive = 3650.0
    f_0: Probability = 0.007055
    a_D: Positive = 8001.99
    gamma_D: Positive = 4.8183

    alpha: Rate = 0.92 / 3
    mu: Positive = 0.132
    beta: Rate = 21.2
    d_1L: Positive = 6.64
    d_2L: Positive = 3.72
    d_3: Positive = 0.643
    mu_1: Positive = 0.0338
    mu_2: Rate = 0.0348
    mu_3: Rate = 0.249
    gamma_L: Rate = 13.25

    def equations(self, t: Any, state: State) -> Mapping[str, Any]:
        S, T, D, A, U, P, B, C, G, M, S_v, E_v, I_v, L_1, L_2, L_3 = (
            state[name] for name in Imperial.states
        )
        r, o, mu = self.ages.ageing, self._exit_rates(), self.mu
        nobody = np.zeros((1, self.biting_classes))

        def aged(X: Any, births: Any = nobody) -> Any:
            return np.concatenate([births, r[:-1] * X[:-1]]) - o * X

        def carried(X: Any, lasts: Any, newborns: Any = nobody) -> Any:
            """Waning and ageing of a mean per head."""
            return o * np.concatenate([newborns, X[:-1]]) - (o + 1 / lasts) * X

        epsilon, Lambda = self._hazards(state)
        infections = flow("infections", infection(Lambda * (S + A + U)))
        cases = flow("cases", self._phi(C + M) * infections)
        flow("recoveries", self.r_T * T + self.r_U * U)
        births = self.eta * normal_classes(self.biting_classes)[1][None]

        Lambda_v = delayed(self._infectivity(state).sum(), self.tau_G)
        mosquito_infections = infection(Lambda_v * S_v)
        J = delayed(mosquito_infections, self.tau_V, mortality=mu)
        k = (L_1 + L_2) / (self.K_0 * self.season)
        return {
            "S": self.r_P * P + self.r_U * U - Lambda * S + aged(S, births),
            "T": self.f_T * cases - self.r_T * T + aged(T),
            "D": (1 - self.f_T) * cases - self.r_D * D + aged(D),
            "A": infections - cases - Lambda * A + self.r_D * D - self.r_A * A + aged(A),
            "U": self.r_A * A - Lambda * U - self.r_U * U + aged(U),
            "P": self.r_T * T - self.r_P * P + aged(P),
            "B": epsilon / (1 + self.u_B * epsilon) + carried(B, self.d_B),
            "C": Lambda / (1 + self.u_C * Lambda) + carried(C, self.d_C),
            "G": Lambda / (1 + self.u_G * Lambda) + carried(G, self.d_G),
            "M": carried(M, self.d_M, self.p_M * self.ages.of_mothers(C)),
            "S_v": L_3 / (2 * self.d_3) - mosquito_infections - mu * S_v,
            "E_v": mosquito_infections - J - mu * E_v,
            "I_v": J - mu * I_v,
            "L_1": self.beta * (S_v + E_v + I_v) - self.mu_1 * (1 + k) * L_1 - L_1 / self.d_1L,
            "L_2": L_1 / self.d_1L - self.mu_2 * (1 + self.gamma_L * k) * L_2 - L_2 / self.d_2L,
            "L_3": L_2 / self.d_2L - self.mu_3 * L_3 - L_3 / self.d_3,
        }

    def outputs(self, t: Any, state: State) -> Mapping[str, Any]:
        pi, children = self._age_shares()[:, 0], self.ages.children
        patent = (state.T + state.D + self._q(state.G) * state.A).sum(axis=1)
        infections = self._hazards(state)[1] * (state.S + state.A + state.U)
        return {
            "prevalence": patent[children].sum() / pi[children].sum(),
            "prevalence_by_age": patent / pi,
            "incidence": (self._phi(state.C + state.M) * infections).sum(),
            "EIR": YEAR * self.alpha / self._omega() * state.I_v,
        }

    def sizes(self) -> Mapping[str, Any]:
        classes = {"age": self.ages.starts, "biting": self.biting_classes}
        return dict.fromkeys(_BY_CLASS, classes) | {"prevalence_by_age": {"age": classes["age"]}}

    def _hazards(self, state: State) -> tuple[Any, Any]:
        """The infectious bites on a person, epsilon, and the force of infection, Lambda."""
        epsilon = self._exposure() * (self.alpha / self._omega() * state.I_v)
        return epsilon, delayed(epsilon * self._b(state.B), self.tau_E)

    def _infectivity(self, state: Any) -> Any:
        """What each class adds to the force of infection on mosquitoes, before its lag."""
        T, D, A, U, G = (state[name] for name in "TDAUG")
        c_A = self.c_U + (self.c_D - self.c_U) * self._q(G) ** self.gamma_1
        bites = self._exposure() / self._omega() * self.alpha
        return bites * (self.c_T * T + self.c_D * D + c_A * A + self.c_U * U)

    def _b(self, B: Any) -> Any:
        """The probability that an infectious bite infects."""
        return self.b_0 * (self.b_1 + (1 - self.b_1) / (1 + _power(B, self.B_0, self.kappa_B)))

    def _phi(self, immunity: Any) -> Any:
        """The probability that an infection is clinical."""
        effect = _power(immunity, self.C_0, self.kappa_C)
        return self.phi_0 * (self.phi_1 + (1 - self.phi_1) / (1 + effect))

    def _q(self, G: Any) -> Any:
        """The probability that microscopy finds an infection in A."""
        f = 1 - (1 - self.f_0) / (1 + (self.ages.days / self.a_D) ** self.gamma_D)
        return self.d_1 + (1 - self.d_1) / (1 + f * _power(G, self.G_0, self.kappa_G))

    def _exit_rates(self) -> Any:
        """o_i, by ageing or death. This and the next two are columns."""
        return self.ages.ageing + self.eta

    def _age_shares(self) -> Any:
        """pi_i, the share of people in each age class."""
        r, o = self.ages.ageing, self._exit_rates()
        reaching = np.cumprod(np.concatenate([[[1.0]], r[:-1] / o[:-1]]), axis=0)
        return self.eta * reaching / o

    def _psi(self) -> Any:
        return 1 - self.rho * np.exp(-self.ages.days / self.a_0)

    def _omega(self) -> Any:
        return (self._age_shares() * self._psi()).sum()

    def _exposure(self) -> Any:
        """psi_i zeta_j, the bites on a person relative to an adult of average exposure."""
        z, w = normal_classes(self.biting_classes)
        zeta = np.exp(np.sqrt(self.sigma2) * z)
        return self._psi() * (zeta / (w * zeta).sum())

    def _everyone(self) -> Any:
        return self._age_shares() * normal_classes(self.biting_classes)[1]

    def _capacity(self) -> Any:
        """The capacity of an equilibrium, for which seasons count as 1."""
        return self.K_0 if isinstance(self.season, Forcing) else self.K_0 * self.season

    def disease_free(self) -> Mapping[str, Any]:
        everyone = self._everyone()
        m, larvae = mosquitoes_at(self, self._capacity())
        people = {name: np.zeros(everyone.shape) for name in _BY_CLASS} | {"S": everyone}
        return people | {"S_v": m, "E_v": 0.0, "I_v": 0.0} | larvae

    def equilibrium(self) -> dict[str, Any]:
        """The state at which infection settles without seasons, to start a run from.

        Pass ``history=Imperial.equilibrium``, uncalled, for each row of ``vary`` or each trial of a
        fit to start from its own. It is what `pymal.endemic` gives, found much faster, but it takes
        a forcing in `season` as 1, and is the disease-free state where infection cannot last.
        """
        self._check_constant()
        m, larvae = mosquitoes_at(self, self._capacity())
        people = people_at(self, highest_eir(self, m))
        mosquitoes = {name: m * x for name, x in adult_shares(self, people).items()} | larvae
        return people | {name: float(x) for name, x in mosquitoes.items()}

    def with_eir(self, eir: float) -> Self:
        """A copy with the `K_0` at which `equilibrium` has this EIR.

        Parameters
        ----------
        eir
            Infectious bites per year on an adult of average exposure. Under seasons it is the EIR
            at the start, and the yearly mean comes out somewhat different.
        """
        eir = as_number("eir", eir)
        Range(0.0, open_low=True).check("eir", eir)
        self._check_constant()
        present, each = mosquitoes_at(self, self._capacity())[0], eir_per_mosquito(self, eir)
        if not present * each:
            cause = "no mosquito becomes infectious" if present else "the mosquitoes die out"
            raise AnalysisError(
                f"No K_0 gives an EIR of {eir:g}, since with these parameters {cause}: check "
                f"{'alpha, b_0, c_D, c_T and c_U' if present else 'beta and the death rates'}."
            )
        if not math.isclose(highest := highest_eir(self, eir / each), eir, rel_tol=1e-6):
            warn(
                f"An EIR of {eir:g} is not stable with these parameters. The same K_0 also keeps "
                f"up an EIR of {highest:.4g}, which equilibrium() gives. Ask for a higher EIR, or "
                "lower f_T."
            )
        return self.replace(K_0=self.K_0 * eir / (each * present))

    def _check_constant(self) -> None:
        scalars(self, *(name for name in self._fields if name not in _NOT_NUMBERS))
        if not isinstance(self.season, Forcing):
            scalars(self, "season")
        elif cycle := self.season.cycle:
            mean = np.mean(self.season(np.linspace(0, cycle, 365, endpoint=False)))
            if not 0.8 < mean < 1.25:
                warn(
                    f"season has a mean of {mean:.3g}, but the equilibrium takes it as 1, so a run "
                    "will move far from that EIR. Divide season by its mean."
                )

    @classmethod
    def _presets(cls) -> Mapping[str, Preset]:
        mean = 0.284595259
        cosines = np.array([-0.317593544, -0.001915169, 0.116623245]) / mean
        sines = np.array([-0.331394491, 0.293101909, -0.061672743]) / mean
        return {
            "perennial": Preset({}, cls.equilibrium),
            "fatick": Preset({"season": Fourier(1, cosines, sines, floor=0.001)}, cls.equilibrium),
        }


def _power(level: Any, scale: Any, kappa: Any) -> Any:
    """(level / scale)^kappa. Where immunity starts from 0, a step can leave it a hair below."""
    return (np.maximum(level, 0) * (1 / scale)) ** kappa
