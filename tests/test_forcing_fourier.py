"""A Fourier series as a forcing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymal as pm
from pymal.forcing import Fourier, Seasonal

# 1 + 2 sin(2 a) is 0 where 2 a is 210 or 330 degrees.
CUT = Fourier(3, [0, 0], [0, 2], period=24, floor=0)


class Total(pm.Model):
    states = ("x",)
    rate: pm.Rate = CUT

    def equations(self, t, state):
        return {"x": self.rate}


def test_one_harmonic_is_a_cosine():
    t = np.linspace(-400, 400, 33)
    series = Fourier([1, 2], [0.3], [0.4])
    cosine = Seasonal([1, 2], 0.5, peak=365 * np.arctan2(4, 3) / (2 * np.pi))
    assert_allclose(series(t), cosine(t), rtol=1e-14)
    assert_allclose((2 * series * cosine)(t), 2 * cosine(t) ** 2, rtol=1e-14)
    assert not series.breakpoints(0, 365).size


def test_the_corners_are_where_it_meets_the_floor():
    assert_allclose(CUT.breakpoints(-3, 32), [-1, 7, 11, 19, 23, 31], rtol=1e-13)
    assert not CUT.replace(floor=-2).breakpoints(0, 24).size


def test_its_integral_with_its_numbers_varied():
    vary = {"rate.sines.1": [2, 0.5], "rate.scale": [3, 1]}
    found = pm.simulate(Total(), 24, {"x": 0}, dt=0.05, t_eval=[24], vary=vary)["x"]
    assert_allclose(found[:, 0], [72 * (2 / 3 + np.sqrt(3) / np.pi), 24], rtol=1e-9)


def test_a_rate_may_not_dip_below_zero():
    # 1 + c (cos a + cos 2a) is least where cos a = -1/4, at 1 - 9 c / 8.
    Total(rate=Fourier(1, [0.888, 0.888], [0, 0]))
    with pytest.raises(pm.InputError, match="rate: its"):
        Total(rate=Fourier(1, [0.889, 0.889], [0, 0]))


def test_a_year_in_another_unit_gets_a_warning():
    class Yearly(Total):
        time_unit = "years"

    with pytest.warns(UserWarning, match=r"give period=1\.$"):
        pm.simulate(Yearly(rate=Fourier(1, [0.5], [0])), 1, {"x": 0}, dt=0.1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sines": [1]}, "2 cosines and 1 sines"),
        ({"cosines": 0.5}, "one number a harmonic"),
        ({"period": 0}, "period = 0"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(pm.InputError, match=message):
        CUT.replace(**changes)
