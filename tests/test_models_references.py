"""Values computed apart from pymal, or printed in the papers, to the digits given."""

import math

import numpy as np
import pytest
from scipy import stats
from support import cases

import pymal as pm
from pymal.models import DelayedSEIRS, DelayedStandardIncidence, TemporaryImmunity, Vigilant


def digits(text):
    """Equal to a printed number, to half a unit in its last place."""
    mantissa, _, exponent = text.partition("e")
    unit = 10.0 ** (int(exponent or 0) - len(mantissa.partition(".")[2]))
    return pytest.approx(float(text), abs=0.5001 * unit, rel=0)


def ten_places(state):
    return {name: digits(f"{value:.10f}") for name, value in state.items()}


def final(model, t, history, **options):
    solution = pm.simulate(model, t, history, t_eval=[t], **options)
    return {name: solution[name][..., -1] for name in model.states}


@pytest.mark.parametrize("case", cases.R0)
def test_true_r0_of_the_cases(case):
    assert pm.r0(DelayedSEIRS.preset(case)) == digits(f"{cases.R0[case]:.10f}")


@pytest.mark.parametrize("case", cases.ENDEMIC)
def test_endemic_states_of_the_cases(case):
    assert pm.endemic(DelayedSEIRS.preset(case)) == ten_places(cases.ENDEMIC[case])


@pytest.mark.parametrize(("case", "t"), cases.STATES)
def test_states_reached_in_the_cases(case, t):
    reached = final(DelayedSEIRS.preset(case), t, cases.HISTORY, dt=0.0625, on_negative="ignore")
    assert reached == ten_places(cases.STATES[case, t])


def test_case_c_is_the_same_written_with_scipy():
    short, dormant = (
        stats.gamma(22.8197, scale=1.11405),
        stats.lognorm(0.140988, 0, np.exp(5.78509)),
    )
    model = DelayedSEIRS(
        mu_v=0.1,
        T1=stats.uniform(10, 8),
        T2=pm.delays.Mixture([short, dormant], [0.7423, 0.2577]),
        T3=stats.gamma(4.5, scale=40),
    )
    assert pm.endemic(model) == ten_places(cases.ENDEMIC["case_c"])


def test_case_a_loses_stability_under_long_immunity():
    point = pm.hopf(DelayedSEIRS.preset("case_a"), "T3", (200, 400))
    assert (point.value, point.frequency) == (digits("312.711581"), digits("0.01111323"))


def test_case_d_dies_out_slower_than_promised():
    model = DelayedSEIRS.preset("case_d")
    assert model.published_r0() == digits("1.5986523")
    assert model.published_extinction_conditions() == (True, False, False)
    assert model.published_extinction_rate() == digits("0.02063")
    assert pm.extinction_rate(model).value == digits("0.0111627776")
    assert model.replace(sigma_beta=2).published_noisy_extinction_rate() == digits("0.049")


def test_case_d_with_densities():
    densities = {"T1": pm.delays.Uniform(10, 18), "T2": pm.delays.Gamma(mean=15, sd=5)}
    model = DelayedSEIRS.preset("case_d", **densities)
    assert pm.r0(model) == digits("0.4045639905")
    assert pm.extinction_rate(model).value == digits("0.0170239938")


def test_case_c_dies_out_at_the_rate_of_its_cut_tail():
    rate = pm.extinction_rate(DelayedSEIRS.preset("case_c", beta=0.08))
    assert rate.value == digits("0.004795")
    assert rate.strict_limit == pytest.approx(1 / 23725, rel=1e-9)


def test_first_paper_table_1():
    model = DelayedSEIRS.preset("persistence")
    assert model.published_r0() == digits("80.7854")
    assert pm.r0(model) == digits("80.1977294")
    true = cases.seirs(0.2312934426, 0.0727315323, 1.0162186491, 0.2049679179)
    assert pm.endemic(model) == ten_places(true)


@pytest.mark.parametrize(
    ("a", "theta", "printed"),
    [
        (0.05, 1, "4.03927"),
        (1.5, 1, "121.1781"),
        (1, 0.05, "32314.16"),
        (1, 20, "0.2019635"),
        (1, 100, "0.00807854"),
        (1.5, 1.5, "53.85694"),
        (20, 100, "0.1615708"),
    ],
)
def test_first_paper_r0_under_its_figures(a, theta, printed):
    model = DelayedSEIRS.preset("persistence").with_response(theta)
    assert a * model.published_r0() == digits(printed)


def test_first_paper_table_2():
    model = DelayedSEIRS.preset("extinction")
    assert model.published_r0() == digits("2.014926e-5")
    assert model.published_extinction_rate() == digits("1.162485")
    assert pm.extinction_rate(model).value == digits("1.1625016686")
    history = DelayedSEIRS.preset_history("extinction")
    reached = final(model, 4, history, dt=0.004, method="euler", on_negative="ignore")
    assert (reached["S"], reached["I"]) == (digits("1.39284665"), digits("0.05676103"))


def test_second_paper_table_1():
    model = DelayedSEIRS.preset("vivax")
    assert model.published_r0() == digits("0.2498732")
    assert model.published_extinction_rate() == digits("0.06443506")
    assert pm.r0(model) == digits("1.38791855e-4")
    assert pm.extinction_rate(model).value == digits("0.0858866796")


@pytest.mark.parametrize(
    ("sigma_I", "sigma_beta", "printed"),
    [
        (0.05, 2.5, "0.08711203"),
        (0.59, 5.59, "0.2599415"),
        (1.07, 9.07, "0.6583461"),
        (0, 10, "0.08589658"),
        (0, 15, "0.08589786"),
        (0, 20, "0.08589831"),
    ],
)
def test_second_paper_q(sigma_I, sigma_beta, printed):
    model = DelayedSEIRS.preset("vivax", sigma_I=sigma_I, sigma_beta=sigma_beta)
    # The paper computed with alpha before rounding it to the table's 0.08571429.
    assert model.replace(alpha=0.6 / 7).published_noisy_extinction_rate() == digits(printed)


def test_second_paper_table_against_its_own_scaling():
    scaled = pm.models.VectorHostSEIRS.preset("vivax").scaled()
    printed = DelayedSEIRS.preset("vivax")
    too_small = {"B": 365, "mu": 365, "beta": 365, "alpha": 10}
    for name in ("B", "mu", "beta", "alpha", "d", "mu_v", "T1", "T2", "T3"):
        expected = getattr(printed, name) * too_small.get(name, 1)
        assert getattr(scaled, name) == pytest.approx(expected, rel=5e-7), name
    assert scaled.incidence(0.3) == pytest.approx(printed.incidence(0.3), rel=1e-13)


def test_vigilant():
    model = Vigilant.preset("illustration")
    assert pm.r0(model) == digits("3.2033042112")
    assert model.published_r0() == digits("3.2033042112")
    reached = final(model, 100, Vigilant.preset_history("illustration"), dt=0.025)
    assert list(reached["I_h"]) == [*map(digits, ("0.2255110206", "0.1409889156", "0.0597552185"))]
    assert reached["I_m"] == digits("0.0982129025")


def test_delayed_standard_incidence():
    model = DelayedStandardIncidence.preset("illustration")
    endemic = {"S_h": 1000 / 3, "I_h": 2000 / 3, "S_v": 3000, "I_v": 2000}
    assert [pm.r0(model), model.published_r0()] == pytest.approx([math.sqrt(5)] * 2, rel=1e-13)
    assert pm.endemic(model) == pytest.approx(endemic, rel=1e-12)
    assert model.published_endemic() == pytest.approx(endemic, rel=1e-13)
    assert pm.extinction_rate(model).value == digits("-0.0216790919")
    for tau in (0, 0.5, 12, 100, 2000):
        assert pm.stability(model.replace(tau=tau), endemic).stable
    reached = final(model, 120, model.preset_history("illustration"), dt=0.03125)
    expected = ("846.37780056", "126.14250883", "4511.74704831", "488.25295169")
    assert list(reached.values()) == [*map(digits, expected)]


def test_temporary_immunity():
    model = TemporaryImmunity.preset("illustration")
    assert pm.r0(model, per="cycle") == digits("10.4256198347")
    assert model.published_r0() == digits("10.4256198347")
    endemic = {"s_h": 0.1009183829, "i_h": 0.0608400352, "i_v": 0.0502699979}
    assert pm.endemic(model) == ten_places(endemic)
    reached = final(model, 365, model.preset_history("illustration"), dt=0.025)
    assert reached == ten_places({"s_h": 0.1066812153, "i_h": 0.0507272157, "i_v": 0.0418647517})
