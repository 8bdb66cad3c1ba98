"""The equilibria of the Imperial College model, found by going up the ages.

Given the EIR, each age class follows from the one below. The functions that take an EIR also take
an array of them, which gives their results a first axis.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from pymal.models.formulas import law
from pymal.models.imperial_classes import YEAR
from pymal.parameters.fields import Floats

if TYPE_CHECKING:
    from pymal.models.imperial import Imperial

# The logarithms of the EIRs that are tried, as shares of the most that the mosquitoes could give.
_TRIED = np.concatenate([np.arange(-30, -12, 0.5), np.linspace(-12, 0, 97)])
_DEGREE = 11


def people_at(p: "Imperial", eir: Any) -> dict[str, Floats]:
    """The shares and levels of immunity under a constant EIR."""
    r, o, everyone = p.ages.ageing, p._exit_rates(), p._everyone()

    def level(boost: Floats, lasts: float, below: Any = 0.0) -> Floats:
        X = np.empty_like(boost)
        for i in range(len(o)):
            below = X[..., i, :] = (boost[..., i, :] + o[i] * below) / (o[i] + 1 / lasts)
        return X

    epsilon = np.multiply.outer(eir / YEAR, p._exposure())
    B = level(epsilon / (1 + p.u_B * epsilon), p.d_B)
    Lambda = epsilon * p._b(B)
    C = level(Lambda / (1 + p.u_C * Lambda), p.d_C)
    G = level(Lambda / (1 + p.u_G * Lambda), p.d_G)
    M = level(np.zeros_like(C), p.d_M, p.p_M * p.ages.of_mothers(C)[..., 0, :])
    clinical = p._phi(C + M) * Lambda

    shares = np.empty((6, *C.shape))
    inflow = np.zeros_like(shares[..., 0, :])
    inflow[0] = p.eta * everyone.sum(axis=0)
    for i in range(len(o)):
        force, sick, out = Lambda[..., i, :], clinical[..., i, :], o[i, 0]
        # T, D and P each hold some who aged into the class, and a multiple of Y.
        aged_T, T_per_Y = inflow[1] / (p.r_T + out), p.f_T / (p.r_T + out) * sick
        aged_D, D_per_Y = inflow[2] / (p.r_D + out), (1 - p.f_T) / (p.r_D + out) * sick
        aged_P = (inflow[5] + p.r_T * aged_T) / (p.r_P + out)
        P_per_Y = p.r_T / (p.r_P + out) * T_per_Y
        Y = (everyone[i] - aged_T - aged_D - aged_P) / (1 + T_per_Y + D_per_Y + P_per_Y)
        T, D, P = aged_T + T_per_Y * Y, aged_D + D_per_Y * Y, aged_P + P_per_Y * Y
        A = (inflow[3] + (force - sick) * Y + p.r_D * D) / (force + p.r_A + out)
        U = (inflow[4] + p.r_A * A) / (force + p.r_U + out)
        S = (inflow[0] + p.r_P * P + p.r_U * U) / (force + out)
        shares[..., i, :] = S, T, D, A, U, P
        inflow = r[i] * shares[..., i, :]
    return dict(zip("STDAUPBCGM", [*shares, B, C, G, M], strict=True))


def adult_shares(p: "Imperial", people: dict[str, Floats]) -> dict[str, Any]:
    """The shares of mosquitoes in each state, where they bite these people."""
    Lambda_v = p._infectivity(people).sum(axis=(-2, -1))
    infected, survival = Lambda_v / (p.mu + Lambda_v), _survival(p)
    return {"S_v": 1 - infected, "E_v": infected * (1 - survival), "I_v": infected * survival}


def _survival(p: "Imperial") -> float:
    return float(np.real(law(p, "tau_V").laplace(p.mu)))


def mosquitoes_at(p: "Imperial", K: Any) -> tuple[Any, dict[str, Any]]:
    """The adults per person and the larvae under a constant capacity: 0 if they cannot last."""
    L_3 = 2 * p.d_3 * p.mu
    L_2 = p.d_2L * (p.mu_3 + 1 / p.d_3) * L_3
    early, late = p.mu_1 + 1 / p.d_1L, p.mu_2 + 1 / p.d_2L
    # These are per adult. The crowding k solves a k^2 + b k = c.
    a, b = p.mu_1 * p.mu_2 * p.gamma_L, p.mu_1 * late + early * p.mu_2 * p.gamma_L
    c = np.maximum(p.beta / (p.d_1L * L_2) - early * late, 0)
    k = 2 * c / (b + np.sqrt(b**2 + 4 * a * c))
    L_1 = p.beta / (early + p.mu_1 * k)
    m = k * K / (L_1 + L_2)
    return m, {"L_1": m * L_1, "L_2": m * L_2, "L_3": m * L_3}


def eir_per_mosquito(p: "Imperial", eir: Any) -> Any:
    """The EIR that one mosquito per person gives, if it bites people who live under `eir`."""
    return YEAR * p.alpha / p._omega() * adult_shares(p, people_at(p, eir))["I_v"]


def highest_eir(p: "Imperial", m: float) -> float:
    """The highest EIR that `m` mosquitoes per person keep up, or 0.

    There can be a lower one, which is unstable: immunity hides infections from treatment.
    """
    from scipy.optimize import brentq

    most = YEAR * p.alpha / p._omega() * m * _survival(p)
    if not most:
        return 0.0

    def excess(log_share: Floats) -> Any:
        eir = most * np.exp(log_share)
        return m * eir_per_mosquito(p, eir) / eir - 1

    (growing,) = np.nonzero(excess(_TRIED) > 0)
    if not growing.size:
        return 0.0
    # Many EIRs at once cost little more than one, so the root is sought on an interpolant.
    low, high = _TRIED[growing[-1] : growing[-1] + 2]
    curve = np.polynomial.Chebyshev.interpolate(excess, _DEGREE, (low, high))
    if curve(low) * curve(high) > 0:  # the root is at an end, to rounding
        return float(most * np.exp(min(low, high, key=lambda end: abs(curve(end)))))
    return float(most * np.exp(brentq(curve, low, high, xtol=1e-15)))
