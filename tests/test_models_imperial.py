"""The Imperial College model, against ICDMM's stored values and solutions made without pymal."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad

import pymal as pm
from pymal.events import BedNets, MassTreatment, Spraying
from pymal.forcing import Seasonal
from pymal.models import Imperial

SMALL = Imperial(ages=(0, 1, 5, 20, 40), biting_classes=2)
PEOPLE, IMMUNITY = "STDAUP", "BCGM"
OMEGA = 0.7422473772
# EIR: K_0, mosquitoes per person, force on them, prevalence, incidence, R0 per cycle.
BY_EIR = {
    0.1: (1.326867218, 0.3479397722, 0.0009484999614, 0.005878466741, 8.910058736e-5, 2.046326061),
    1: (3.544962051, 0.9295830596, 0.003621583997, 0.0469083856, 5.584549057e-4, 5.467124464),
    10: (18.70191337, 4.904137648, 0.007037650916, 0.2302398636, 1.466160746e-3, 28.84253390),
    50: (80.92543312, 21.22079465, 0.008200009496, 0.4736446574, 1.775196601e-3, 124.8051203),
    200: (315.0767833, 82.62148819, 0.008438827884, 0.6902216249, 1.712957419e-3, 485.9188802),
}


def run(model, times, *, dt=0.25, history=Imperial.equilibrium, **options):
    return pm.simulate(model, times[-1], history, dt=dt, t_eval=times, **options)


def adults(state):
    return state["S_v"] + state["E_v"] + state["I_v"]


def force_on_mosquitoes(state):
    """At an equilibrium, it makes up for the deaths of the infected."""
    return 0.132 * (state["E_v"] + state["I_v"]) / state["S_v"]


def test_icdmm_stored_prevalence():
    usual = run(Imperial().with_eir(10), [0, 30])
    assert_allclose(usual["prevalence"] - usual["incidence"], 0.22877370288, rtol=0, atol=1e-11)
    assert_allclose(usual["prevalence"] - usual["incidence"], 0.2287737, rtol=0, atol=5e-8)
    coarse = run(Imperial(ages=[0, 10, 20, 30], biting_classes=1).with_eir(12), [0, 30])
    assert_allclose(coarse["prevalence"], 0.245106, rtol=0, atol=5e-7)
    assert_allclose(coarse["prevalence"], 0.2451063, rtol=0, atol=5e-8)
    assert_array_equal(coarse["prevalence_by_age"][0], coarse["prevalence"])


def icdmm_equilibrium():
    ages = (0, 1, 2, 3.5, 5, 7.5, 10, 15, 20, 30, 40, 50, 60)
    return Imperial(ages=ages, biting_classes=3, r_P=1 / 20).with_eir(10).equilibrium()


def test_icdmm_stored_people():
    stored = np.loadtxt(Path(__file__).parent / "support" / "icdmm_equilibrium.txt")
    state = icdmm_equilibrium()
    for name, column in zip(PEOPLE + IMMUNITY, stored.T, strict=True):
        assert_allclose(state[name], column.reshape(13, 3), rtol=5e-6)


def test_icdmm_stored_mosquitoes():
    state = icdmm_equilibrium()
    found = [force_on_mosquitoes(state), state["I_v"] / adults(state), state["S_v"] / adults(state)]
    found += [state["L_3"], state["L_2"], state["L_1"]]
    independent = [0.00701100, 0.0134729, 0.949565, 0.832815, 5.58957, 192.075]
    assert [float(f"{value:.6g}") for value in found] == independent
    # ICDMM's own test allows 1e-4.
    stored = [0.00701093, 0.0134728, 0.949566, 0.832831, 5.58968, 192.078]
    assert_allclose(found, stored, rtol=2.5e-5)


def test_the_default_classes():
    model = Imperial()
    w = [0.01125741, 0.22207592, 0.53333333, 0.22207592, 0.01125741]
    assert_allclose(model.disease_free()["S"].sum(axis=0), w, rtol=0, atol=5e-9)
    state = model.with_eir(10).equilibrium()
    assert state["I_v"] * 365 * model.alpha / 10 == pytest.approx(OMEGA, abs=5e-11)
    # Without a refractory time, B is in proportion to the bites.
    B = model.replace(u_B=0).equilibrium()["B"][-1]
    zeta = [0.01081585, 0.07527714, 0.43399437, 2.50210250, 17.4143607]
    assert_allclose(B / B[-1] * zeta[-1], zeta, rtol=3e-9, atol=5e-9)


@pytest.mark.parametrize("eir", BY_EIR)
def test_the_equilibrium_for_an_eir(eir):
    K_0, m, force, prevalence, incidence, _ = BY_EIR[eir]
    model = Imperial().with_eir(eir)
    found = run(model, [0, 40])
    assert_allclose(model.K_0, K_0, rtol=1e-9)
    assert_allclose(adults(found), m, rtol=1e-9)
    assert_allclose(force_on_mosquitoes(found), force, rtol=1e-9)
    assert_allclose(found["prevalence"], prevalence, rtol=2e-9)
    assert_allclose(found["incidence"], incidence, rtol=1e-9)
    assert_allclose(found["EIR"], eir, rtol=1e-12)
    assert_allclose((found["L_1"] + found["L_2"]) / K_0, 10.56504385, rtol=1e-9)


@pytest.mark.parametrize("eir", BY_EIR)
def test_r0_for_an_eir(eir):
    K_0, *_, r0 = BY_EIR[eir]
    assert pm.r0(Imperial(K_0=K_0), per="cycle") == pytest.approx(r0, rel=1e-9)


def test_the_totals_at_an_eir_of_ten():
    state = Imperial.preset_history("perennial")
    totals = [0.47963465, 0.0029304099, 0.0043956149, 0.39086999, 0.11339527, 0.0087740594]
    assert_allclose([state[name].sum() for name in PEOPLE], totals, rtol=5e-8)


def test_the_transient():
    # A sine from t = 0 on: the capacity enters no delayed term, so its past does not matter.
    model, days = Imperial(season=Seasonal(1, 0.8, peak=365 / 4)), [90, 180, 270, 365, 730]
    found = run(model, days, dt=0.125)
    prevalence = [0.2493344, 0.2806154, 0.2399157, 0.1746927, 0.1703837]
    assert_allclose(found["prevalence"], prevalence, rtol=0, atol=1e-7)
    assert_allclose(
        found["EIR"], [17.23957, 14.77009, 3.25250, 5.60792, 5.58023], rtol=0, atol=1e-5
    )
    assert_allclose(sum(found[name].sum(axis=(0, 1)) for name in PEOPLE), 1, rtol=1e-12)
    cases = pm.count_flow(model, "cases", [0, *days], Imperial.equilibrium, dt=0.125).values
    so_far = [0.1572525, 0.3824575, 0.5111374, 0.5518191, 1.0587853]
    assert_allclose(cases.sum(axis=(0, 1)).cumsum(), so_far, rtol=0, atol=1e-7)


def with_other_numbers(model):
    factors = np.random.default_rng(0).uniform(0.85, 1.15, len(model.parameters()))
    pairs = zip(model.parameters().items(), factors, strict=True)
    return model.replace(**{name: value * factor for (name, value), factor in pairs})


@pytest.mark.parametrize(
    "model",
    [
        pytest.param(Imperial(), id="default"),
        pytest.param(with_other_numbers(SMALL), id="other numbers"),
        pytest.param(SMALL.replace(tau_V=pm.delays.Gamma(mean=10, sd=3)), id="random incubation"),
    ],
)
def test_endemic_finds_the_equilibrium(model):
    found = pm.endemic(model)
    for name, value in model.equilibrium().items():
        assert_allclose(found[name], value, rtol=1e-8)


def test_every_number_can_be_varied_from_its_own_equilibrium():
    numbers = SMALL.parameters()
    assert numbers.keys() == Imperial.__signature__.parameters.keys() - {"ages", "biting_classes"}
    factors = 1 - np.eye(len(numbers)) / 20
    vary = {name: value * factors[i] for i, (name, value) in enumerate(numbers.items())}
    first, last = run(SMALL, [0, 60], vary=vary)["incidence"].T
    assert_allclose(last, first, rtol=1e-11)
    changed = np.abs(first / run(SMALL, [1])["incidence"] - 1) > 1e-9
    # Nobody dies in these two lags, so they leave an equilibrium as it is.
    assert np.array([*numbers])[~changed].tolist() == ["tau_E", "tau_G"]


@pytest.mark.parametrize("changes", [{"K_0": 0.01}, {"alpha": 0}, {"b_0": 0}, {"beta": 0.1}])
def test_the_equilibrium_is_disease_free_where_infection_cannot_last(changes):
    model = SMALL.replace(**changes)
    free = pm.disease_free(model)
    for name, value in model.equilibrium().items():
        assert_allclose(value, free[name], rtol=1e-12)


def test_the_equilibrium_leaves_zero_where_r0_is_one():
    critical = SMALL.K_0 / pm.r0(SMALL, per="cycle")
    assert SMALL.replace(K_0=0.999 * critical).equilibrium()["I_v"] == 0
    assert 0 < SMALL.replace(K_0=1.001 * critical).equilibrium()["I_v"] < 1e-8


def test_an_unstable_eir_gets_a_warning():
    treated = SMALL.replace(f_T=1, phi_0=1)
    with pytest.warns(UserWarning, match="EIR of 0.1 is not stable"):
        model = treated.with_eir(0.1)
    assert pm.r0(model) < 1
    assert run(model, [1])["EIR"] > 1
    assert pm.stability(model, model.equilibrium()).stable


@pytest.mark.parametrize("lag", [12, 11.9])
def test_infection_can_enter_people_who_have_no_immunity(lag):
    model = SMALL.replace(tau_E=lag)
    found = run(model, [100, 200], history=pm.disease_free, initial={"U": 1e-4})
    assert 0 < found["prevalence"][0] < found["prevalence"][1]


def test_the_axes_are_named():
    found = run(SMALL, [0, 1]).to_xarray()
    assert found["S"].dims == ("age", "biting", "time")
    assert found["prevalence_by_age"].dims == ("age", "time")
    assert found["age"].values.tolist() == [0, 1, 5, 20, 40]


def test_a_fit_recovers_the_capacity_and_the_season():
    truth, edges = SMALL.replace(season=Seasonal(1, 0.5), K_0=6), np.arange(0, 361, 30)
    counts = 1e6 * pm.count_flow(truth, "incidence", edges, Imperial.equilibrium, dt=0.25).values
    guess = SMALL.replace(season=Seasonal(1, 0.3), K_0=10)
    bounds = {"K_0": (2, 20), "season.amplitude": (0, 0.7)}
    options = {"edges": edges, "flow": "incidence", "population": 1e6, "errors": "poisson"}
    found = pm.fit(
        guess, counts.round(), Imperial.equilibrium, bounds, dt=0.25, starts=1, **options
    )
    assert_allclose([found.model.K_0, found.model.season.amplitude], [6, 0.5], rtol=1e-4)


def test_nets_change_the_bites_and_nothing_else():
    nets = BedNets(time=0, coverage=0.8, efficacy=0.5)
    before, after = run(SMALL, [0, 12]), run(SMALL, [0, 12], events=nets)
    assert after["EIR"][0] == pytest.approx(0.6 * before["EIR"][0], rel=1e-14)
    # Until the first lag has passed, only the immunity that bites boost can know.
    for name in {*Imperial.states} - {"B"}:
        assert_allclose(after[name], before[name], rtol=1e-12)
    later = run(SMALL, [500], events=nets)
    assert_allclose(sum(later[x] for x in PEOPLE)[..., 0], SMALL.disease_free()["S"], rtol=1e-12)


def test_the_equilibrium_under_nets_is_that_of_fewer_bites():
    # Short lives and short immunity, so that it settles within twenty years.
    model = SMALL.replace(eta=0.004, d_B=200, d_C=200, d_G=200).with_eir(100)
    nets = BedNets(time=0, coverage=0.8, efficacy=0.5, killing=0.1)
    found = run(model, [7300], events=nets)
    changed = model.replace(alpha=0.6 * model.alpha, mu=model.mu + 0.8 * 0.1 / 3)
    for name, value in changed.equilibrium().items():
        assert_allclose(found[name][..., 0], value, rtol=1e-7)


def test_spraying_kills_mosquitoes_that_are_already_incubating():
    start, mu, extra = SMALL.equilibrium(), SMALL.mu, 0.6 * 0.5 / 3
    found = run(SMALL, [4, 10], dt=0.125, events=Spraying(time=0, coverage=0.6, efficacy=0.5))
    # Whoever was infected before the spraying has since died faster, whether infectious or not.
    ripening = mu * start["I_v"]
    for t, I_v in zip(found.t, found["I_v"], strict=True):
        arrived = quad(lambda s, t=t: np.exp(-extra * s - (mu + extra) * (t - s)), 0, t)[0]
        expected = start["I_v"] * np.exp(-(mu + extra) * t) + ripening * arrived
        assert I_v == pytest.approx(expected, rel=1e-7)


def test_mass_treatment_protects_those_it_reaches_and_leaves_immunity():
    start = SMALL.equilibrium()
    found = run(SMALL, [1], events=MassTreatment(time=1, coverage=0.8, efficacy=0.9))
    for name in "STDAU":
        assert_allclose(found[name][..., 0], 0.28 * start[name], rtol=1e-12)
    reached = 0.72 * sum(start[name] for name in "STDAU")
    assert_allclose(found["P"][..., 0], start["P"] + reached, rtol=1e-12)
    for name in IMMUNITY:
        assert_allclose(found[name][..., 0], start[name], rtol=1e-12)


def test_the_seasons_of_fatick():
    season, t = Imperial.preset("fatick").season, np.arange(0, 365, 0.25)
    angles = 2 * np.pi / 365 * np.outer(t, [1, 2, 3])
    series = np.cos(angles) @ [-0.317593544, -0.001915169, 0.116623245]
    series += np.sin(angles) @ [-0.331394491, 0.293101909, -0.061672743]
    assert_allclose(season(t), np.maximum(0.001, 1 + series / 0.284595259), rtol=0, atol=1e-14)
    assert np.count_nonzero(season(np.arange(365)) == 0.001) == 69


def test_fatick_converges_at_the_stated_step_and_resumes_from_a_file(tmp_path):
    model = Imperial.preset("fatick", ages=SMALL.ages, biting_classes=1)
    whole = run(model, [365], dt=1 / 64)
    assert_allclose(whole["EIR"], run(model, [365], dt=1 / 256)["EIR"], rtol=1e-5)
    run(model, [100], dt=1 / 64, resumable=True).save(tmp_path / "first.npz")
    rest = pm.resume(model, pm.load(tmp_path / "first.npz"), 365, t_eval=[365])
    assert_array_equal(rest["A"], whole["A"])
    with pytest.raises(ValueError, match="differs in the equations"):
        pm.resume(model.replace(ages=(0, 2, 5, 20, 40)), pm.load(tmp_path / "first.npz"), 365)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Imperial(ages=[1, 20, 30]), pm.InputError, "increasing from 0"),
        (lambda: Imperial(ages=[0, 30, 20]), pm.InputError, "increasing from 0"),
        (lambda: Imperial(ages=[0, 5, 20]), pm.InputError, "two classes or more"),
        (lambda: Imperial(ages=[0, 365, 7300]), pm.InputError, "in years"),
        (lambda: Imperial(biting_classes=0), pm.InputError, "biting_classes = 0"),
        (lambda: SMALL.with_eir(0), pm.InputError, "eir = 0"),
        (lambda: SMALL.replace(alpha=0).with_eir(1), pm.AnalysisError, "check alpha"),
        (lambda: SMALL.replace(beta=0.1).with_eir(1), pm.AnalysisError, "die out"),
        (SMALL.replace(mu=Seasonal(0.1, 0.1)).equilibrium, pm.AnalysisError, "mu = Seasonal"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_season_that_is_not_a_factor_about_one_gets_a_warning():
    with pytest.warns(UserWarning, match="season has a mean of 80"):
        SMALL.replace(season=Seasonal(80, 0.5)).with_eir(10)
