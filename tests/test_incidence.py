import math

import numpy as np
import pytest

import pymal as pm
from pymal.incidence import (
    Bilinear,
    Holling,
    Ivlev,
    Nonmonotone,
    Saturating,
    Scaled,
    Sigmoidal,
    check,
)


@pytest.mark.parametrize(
    ("function", "at_two", "slope_at_zero"),
    [
        (Bilinear(0.5), 1.0, 0.5),
        (Saturating(a=0.6), 0.4, 0.6),
        (Holling(a=0.7, b=3), 0.2, 0.7),
        (Ivlev(a=0.8, b=math.log(2)), 0.6 / math.log(2), 0.8),
        (Sigmoidal(a=0.5, b=1), 0.4, 0.0),
        (Nonmonotone(a=0.9, b=2), 0.2, 0.9),
        (Scaled(Saturating(a=0.7), k=3), 0.2, 0.7),
        (np.tanh, math.tanh(2), 1.0),
        (lambda I: 0.25 * np.log1p(I), 0.25 * math.log(3), 0.25),
    ],
)
def test_value_and_effect_on_r0(function, at_two, slope_at_zero):
    assert function(2.0) == pytest.approx(at_two, rel=1e-14)
    model = pm.models.DelayedSEIRS(incidence=function, T1=0, T2=0)
    expected = slope_at_zero * 0.3 / (1 / 23725 + 1e-4 + 0.05)
    assert pm.r0(model) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("function", "failures"),
    [
        (Saturating(), set()),
        (Saturating(a=0.05), set()),
        (Holling(b=1e-6), set()),
        (Holling(b=2e5), set()),
        (Ivlev(b=3), set()),
        (np.tanh, set()),
        (np.arctan, set()),
        (lambda I: 1 - np.exp(-I), set()),
        (Saturating(a=1.5), {"below_identity"}),
        (Saturating(a=1.001), {"below_identity"}),
        (Saturating(a=0), {"increasing", "concave"}),
        (Bilinear(), {"concave", "bounded"}),
        (np.log1p, {"bounded"}),
        (np.sqrt, {"bounded", "below_identity"}),
        (Sigmoidal(), {"concave", "falling_ratio"}),
        (Nonmonotone(), {"increasing", "concave", "falling_ratio"}),
        (lambda I: np.minimum(I, 1), {"increasing", "concave"}),
        (lambda I: 0.1 + I / (1 + I), {"zero_at_zero", "below_identity"}),
    ],
)
def test_check_finds_exactly_the_conditions_that_fail(function, failures):
    result = check(function)
    assert {name for name, holds in result._asdict().items() if not holds} == failures
    assert bool(result) == (not failures)


def test_check_asks_for_a_lower_range_where_the_function_overflows():
    def overflowing(I):
        return np.expm1(I) / np.exp(I)

    with pytest.raises(pm.InputError, match=r"gives nan at I = 7\d\d.*upper="):
        check(overflowing)
    assert check(overflowing, upper=500)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: check(lambda I: math.tanh(I)), "NumPy"),
        (lambda: check(np.tanh, upper=0), "upper = 0"),
        (lambda: Saturating(a=-1), "a = -1"),
        (lambda: pm.models.DelayedSEIRS(incidence=0.05), "incidence = 0.05 is not a function"),
        (lambda: pm.models.DelayedSEIRS(incidence="bilinear"), "not a function"),
        (lambda: pm.models.DelayedSEIRS(incidence=Saturating), "call it"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(pm.InputError, match=message):
        call()
