"""Extinction times warn of a stage of infection that they do not watch."""

import warnings

import numpy as np
import pytest

import pymal as pm


def relapsing(t, x, k):
    return {"I": 0.01 * x.I * (1 - x.I) - x.I + k * x.L, "L": 0.5 * x.I - k * x.L}


def reinfected(t, x, k):
    force, N = 0.1 * x.I, x.S + x.I + x.L
    return {
        "S": 0.5 * x.I - force * x.S / N,
        "I": force * (x.S + x.L) / N + k * x.L - x.I,
        "L": 0.5 * x.I - k * x.L - force * x.L / N,
    }


def in_summer(t, x, k):
    waking = np.where(t % 10 > 6, k, 0) * x.M
    return {
        "I": pm.delayed(waking, 2) * (1 + x.Z) - x.I,
        "L": 0.5 * x.I - k * x.L,
        "M": k * x.L - waking,
        "Z": x.I - 0.01 * x.Z,
    }


def imported(t, x, k):
    new = (0.1 * x.I + k) * x.S
    return {"S": 0.1 * x.R - new, "I": new - x.I, "R": x.I - 0.1 * x.R}


def immune(t, x, k):
    return {"I": (0.1 * x.I + k) * (1 - x.I) / (1 + x.Z**0.48) - x.I, "Z": x.I - 0.1 * x.Z}


def blamed(rates, names, below=1e-3, **options):
    class Written(pm.Model):
        states = tuple(names)
        infected = ("I",)
        k: float = 1e-4

        def equations(self, t, state):
            return rates(t, state, self.k)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pm.extinction_times(
            Written(), 20, dict.fromkeys(names, 0.1), below=below, dt=0.1, **options
        )
    return [str(w.message).partition("passes through ")[2].partition(" on its")[0] for w in caught]


@pytest.mark.parametrize(
    ("rates", "names", "expected"),
    [
        (relapsing, "IL", ["L"]),
        (reinfected, "SIL", ["L"]),
        (in_summer, "ILMZ", ["L, M"]),
        (imported, "SIR", []),
        (immune, "IZ", []),
    ],
)
def test_only_dormant_stages_are_named(rates, names, expected):
    assert blamed(rates, names) == expected


def test_a_stage_that_is_watched_or_never_wakes_is_not_named():
    assert blamed(relapsing, "IL", below={"I": 1e-3, "L": 1e-3}) == []
    assert blamed(relapsing, "IL", vary={"k": [0.0, 0.0]}) == []
    assert blamed(relapsing, "IL", vary={"k": [0.0, 0.01]}) == ["L"]
