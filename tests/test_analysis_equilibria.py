import numpy as np
import pytest
from support.analysis_models import SIR, Away, Clinic, Feedback, HostVector, Patches, model_of

import pymal as pm
from pymal.analysis.drift import Drift

CASE_A = pm.models.DelayedSEIRS.preset("case_a")


def closed_sir(self, t, state):
    new = pm.infection(0.3 * state.S * state.I / 1000)
    return {"S": -new, "I": new - 0.1 * state.I, "R": 0.1 * state.I}


@pytest.mark.parametrize("call", [pm.disease_free, pm.r0, pm.endemic, pm.extinction_rate])
def test_a_population_without_births_must_give_its_disease_free_state(call):
    with pytest.raises(pm.AnalysisError, match="disease_free"):
        call(model_of(closed_sir, "S I R", "I"))


def test_an_epidemic_that_burns_out_has_an_r0_but_no_endemic_state():
    model = model_of(closed_sir, "S I R", "I", {"S": 1000, "I": 0, "R": 0})
    assert pm.r0(model) == pytest.approx(3, rel=1e-14)
    assert pm.endemic(model) is None


@pytest.mark.parametrize("call", [pm.threshold, pm.hopf, pm.bifurcation])
def test_a_failure_within_an_interval_names_the_value(call):
    def equations(self, t, s):
        new = pm.infection(0.3 * s.S * s.I)
        return {"S": self.mu * (1 - s.S) - new, "I": new - 0.1 * s.I}

    with pytest.raises(pm.AnalysisError, match=r"With mu = 0: .*not isolated"):
        call(model_of(equations, "S I", "I", mu=0.01), "mu", (0, 0.1))


def test_each_row_of_a_table_is_a_guess():
    pandas = pytest.importorskip("pandas")
    model = model_of(lambda self, t, s: {"x": s.x * (2 - s.x)}, "x", "")
    found = pm.equilibria(model, pandas.DataFrame({"x": [0.1, 3.0]}))
    assert [state["x"] for state in found] == pytest.approx([0, 2])


def breeding(growth, **parameters):
    def equations(self, t, s):
        new = pm.infection(1e-3 * s.S * s.I)
        return {"S": growth(self, s.S) - new, "I": new - 0.5 * s.I}

    return model_of(equations, "S I", "I", **parameters)


@pytest.mark.parametrize("K", [1e-7, 1e4, 1e12])
def test_crowding_does_not_empty_the_disease_free_state(K):
    model = breeding(lambda self, S: self.b * S * np.exp(-S / K) - 0.1 * S, b=1.0)
    for b in np.linspace(0.15, 4, 12):
        assert pm.disease_free(model.replace(b=b))["S"] == pytest.approx(
            K * np.log(10 * b), 1e-12, 0
        )


@pytest.mark.parametrize("r", [0.1, pm.forcing.Seasonal(0.1, 0.5)])
def test_an_allee_effect_gives_the_population_that_lasts(r):
    model = breeding(lambda self, S: self.r * S * (S / 50 - 1) * (1 - S / 1000), r=r)
    assert pm.r0(model) == pytest.approx(2, rel=1e-9)
    assert pm.extinction_rate(model).value == pytest.approx(-0.5, rel=1e-9)


@pytest.mark.heavy
def test_a_collapse_of_the_hosts_is_not_reported_as_r0_of_one():
    def equations(self, t, s):
        hosts = np.where(self.h < 1, 4.0, 0.5)
        return {"S": hosts - s.S, "I": pm.infection(s.S * s.I) - s.I * (1 + s.I)}

    model = model_of(equations, "S I", "I", h=0.5)
    with pytest.warns(pm.ModelWarning, match="could not be followed"):
        assert pm.bifurcation(model, "h", (0.5, 1.4), points=3).thresholds.size == 0


def test_an_allee_effect_with_a_seasonal_capacity():
    model = breeding(
        lambda self, S: 0.01 * S * (S / 50 - 1) * (1 - S / self.K), K=pm.forcing.Seasonal(1000, 0.3)
    )
    run = pm.simulate(model, 730, {"S": 1000, "I": 0}, dt=0.25)
    growth = 1e-3 * pm.time_average(run, "S", start=365) - 0.5
    assert pm.extinction_rate(model).value == pytest.approx(-growth, rel=1e-6)


def test_empty_stages_are_not_stepped_down_to_zero(monkeypatch):
    evaluations, at = [], Drift.at
    monkeypatch.setattr(Drift, "at", lambda *args: evaluations.append(1) or at(*args))
    assert pm.disease_free(SIR())["R"] == 0
    # At a factor of 10 a step, R alone would take 30.
    assert len(evaluations) < 25


@pytest.mark.parametrize("B", [1e-9, 10, 1e12])
def test_the_disease_free_state_is_solved_for_at_any_size(B):
    assert pm.disease_free(SIR(B=B)) == pytest.approx({"S": 100 * B, "I": 0, "R": 0}, 1e-13, 0)


@pytest.mark.parametrize("K", [1e-3, 1e9])
def test_logistic_growth_settles_on_its_capacity_and_not_on_zero(K):
    def equations(self, t, s):
        new = pm.infection(0.5 * s.S * s.I / self.K)
        return {"S": 0.02 * s.S * (1 - s.S / self.K) - new, "I": new - 0.1 * s.I}

    model = model_of(equations, "S I", "I", K=K)
    assert pm.r0(model) == pytest.approx(5, rel=1e-12)
    assert pm.endemic(model) == pytest.approx({"S": K / 5, "I": 0.032 * K}, 1e-12, 0)


def test_a_population_that_dies_out_does_not_give_an_r0_of_zero():
    with pytest.raises(pm.AnalysisError, match="nobody to infect"):
        pm.r0(SIR(B=0))


@pytest.mark.parametrize(
    ("free", "message"),
    [
        ({"S": 900, "I": 0, "R": 0}, "not an equilibrium: S changes"),
        ({"S": 1000, "I": 1, "R": 0}, "gives the infected I"),
        ({"S": 1000}, "no value for R"),
        ({"S": 1000, "R": 0, "Q": 0}, "no state 'Q'"),
        ({"S": np.nan, "R": 0}, "not finite"),
        ([1000, 0, 0], "not a state"),
        (lambda self: {"S": 1 / 0}, "failed"),
    ],
)
def test_a_wrong_stated_disease_free_state_is_refused(free, message):
    model = model_of(SIR.equations, "S I R", "I", free, **SIR().parameters())
    with pytest.raises(ValueError, match=message):
        pm.disease_free(model)


def test_imported_infection_leaves_no_disease_free_state():
    model = model_of(lambda self, t, s: {"I": 0.01 + pm.infection(s.I) - 2 * s.I}, "I", "I")
    with pytest.raises(pm.AnalysisError, match="from outside"):
        pm.disease_free(model)
    assert pm.endemic(model) == pytest.approx({"I": 0.01})
    assert pm.equilibria(model, {"I": 1}) == [pytest.approx({"I": 0.01})]


@pytest.mark.parametrize("r0", [1.000001, 1.001, 2, 100, 30_000, 1e7])
@pytest.mark.parametrize(("B", "mu"), [(10, 0.01), (1e-8, 1e-5), (1e6, 4e-5)])
def test_endemic_state_over_a_wide_range(r0, B, mu):
    beta = r0 * (0.1 + mu) * mu / B
    I = mu * (r0 - 1) / beta
    expected = {"S": B / mu / r0, "I": I, "R": 0.1 * I / mu}
    assert pm.endemic(SIR(B=B, mu=mu, beta=beta)) == pytest.approx(expected, 1e-9, 0)


@pytest.mark.parametrize("cycle", [1.001, 3, 30_000, 9e8])
def test_endemic_state_with_few_people_and_many_mosquitoes(cycle):
    m = HostVector()
    m = m.replace(to_host=m.to_host * cycle / m.cycle())
    share = (cycle - 1) / (cycle + m.to_vector / m.g)
    M = m.births / (m.g + m.to_vector * share)
    expected = {"H": m.people * share, "M": M, "V": m.to_vector * M * share / np.e / m.g}
    assert pm.endemic(m) == pytest.approx(expected, 1e-10, 0)


@pytest.mark.parametrize("beta", [0.0, 1e-4, 0.99999 * 1.1e-4, 1.1e-4])
def test_no_endemic_state_up_to_the_threshold(beta):
    assert pm.endemic(SIR(beta=beta)) is None


def test_a_linear_model_has_no_endemic_state():
    assert pm.endemic(Feedback(a=-0.1, b=0.3)) is None


def test_states_that_stay_empty_are_exactly_zero():
    class Listed(pm.models.DelayedSEIRS):
        infected = ("E", "I")

    for model in (CASE_A.replace(T2=0, T3=0), Listed(T2=0, T3=0, mu_v=0.1)):
        state = pm.endemic(model)
        assert state["E"] == state["R"] == 0
        assert state["S"] * 0.3 / np.e / (1 + state["I"]) == pytest.approx(0.0501 + model.mu, 1e-12)


def test_conserved_totals_keep_their_disease_free_values():
    def equations(self, t, s):
        people = pm.infection(0.2 * s.S * s.V / 1e9)
        vectors = pm.infection(0.3 * s.M * s.I / 50)
        return {
            "S": 0.05 * s.I - people,
            "I": people - 0.05 * s.I,
            "M": 0.1 * (s.M + s.V) - vectors - 0.1 * s.M,
            "V": vectors - 0.1 * s.V,
        }

    model = model_of(equations, "S I M V", "I V", {"S": 50, "M": 1e9})
    x, y = 11 / 15, 11 / 16
    expected = {"S": 50 * (1 - x), "I": 50 * x, "M": 1e9 * (1 - y), "V": 1e9 * y}
    assert pm.endemic(model) == pytest.approx(expected, rel=1e-12)
    result = pm.stability(model, pm.endemic)
    assert result.stable
    assert result.conserved == 2
    assert list(result.roots[:2]) == [0, 0]


@pytest.mark.parametrize("tau", [20.0, pm.delays.Gamma(mean=20, sd=9)])
def test_a_conserved_total_counts_those_inside_a_delay(tau):
    S = 1000 / 3
    assert pm.endemic(Away(tau=tau)) == pytest.approx({"S": S, "I": (1000 - S) / 3}, rel=1e-12)


def test_births_that_cancel_deaths_only_to_rounding():
    def equations(self, t, s):
        N = s.S + s.I + s.R
        new = pm.infection(self.beta * s.S * s.I / N)
        return {
            "S": self.mu * N - new - self.mu * s.S,
            "I": new - (self.g + self.mu) * s.I,
            "R": self.g * s.I - self.mu * s.R,
        }

    for mu, g, N in np.random.default_rng(0).uniform([0.01, 0.02, 1e2], [0.05, 0.1, 1e6], (12, 3)):
        model = model_of(
            equations, "S I R", "I", {"S": N, "R": 0}, beta=1.001 * (g + mu), mu=mu, g=g
        )
        expected = N * (1 - 1 / 1.001) * mu / (g + mu)
        assert pm.endemic(model)["I"] == pytest.approx(expected, rel=1e-11)


def test_a_running_total_is_named_as_the_obstacle():
    def equations(self, t, s):
        new = pm.infection(0.3 * (1 - s.I) * s.I)
        return {"I": new - 0.1 * s.I, "total": new}

    with pytest.raises(pm.AnalysisError, match="total does not settle"):
        pm.endemic(model_of(equations, "I total", "I", {"total": 0}))


def test_backward_bifurcations_give_the_upper_state():
    rng = np.random.default_rng(1)
    found = 0
    for _ in range(20):
        cure, half = rng.uniform(0.3, 3), 10 ** rng.uniform(-4, -0.7)
        model = Clinic(N=10 ** rng.uniform(0, 8), cure=cure, half=half, beta=rng.uniform(0.1, 1.2))
        roots, state = model.prevalences(), pm.endemic(model)
        found += len(roots) == 2
        if len(roots):
            assert state["I"] == pytest.approx(roots[-1] * model.N, rel=1e-10)
        else:
            assert state is None
    assert found > 5


def test_the_upper_state_is_found_just_past_the_fold():
    # The discriminant of Clinic.prevalences vanishes here.
    fold = max(np.roots([1.05**2, -2 * 1.05 * 0.1 - 4 * 0.05 * 0.9, 0.01]))
    model = Clinic(beta=fold * 1.0001)
    assert pm.endemic(model)["I"] == pytest.approx(model.prevalences()[1], rel=1e-10)
    assert pm.endemic(Clinic(beta=fold * 0.9999)) is None


def test_exactly_at_the_threshold_of_a_backward_bifurcation():
    assert pm.endemic(Clinic(beta=1))["I"] == pytest.approx(0.85, rel=1e-12)


def test_all_equilibria_from_guesses():
    model = Clinic(beta=0.6)
    found = pm.equilibria(model, [{"S": 1 - i, "I": i} for i in (0.9, 0.5, 0.03, 0.01, 0)])
    assert [state["I"] for state in found] == pytest.approx([0, *model.prevalences()], rel=1e-12)
    assert [pm.stability(model, state).stable for state in found] == [True, False, True]


def test_guesses_that_lead_nowhere_warn():
    model = model_of(lambda self, t, s: {"x": 1 + s.x**2}, "x")
    with pytest.warns(pm.ModelWarning, match="None of the 1 guesses"):
        assert pm.equilibria(model, [{"x": 2}]) == []
    for guesses in ([], 3, [{"y": 1}], [{}]):
        with pytest.raises(pm.InputError, match="guesses"):
            pm.equilibria(model, guesses)


def test_the_strain_with_the_higher_r0_excludes_the_faster_one():
    def equations(self, t, s):
        fast, slow = pm.infection(2 * s.S * s.fast), pm.infection(0.06 * s.S * s.slow)
        return {
            "S": 0.001 * (1 - s.S) - fast - slow,
            "fast": fast - s.fast,
            "slow": slow - 0.02 * s.slow,
        }

    state = pm.endemic(model_of(equations, "S fast slow", "fast slow"))
    assert state == pytest.approx({"S": 1 / 3, "fast": 0, "slow": 1 / 30}, 1e-12, 0)


def test_patches_that_do_not_mix_each_find_their_own_level():
    contact = np.array([0.3, 0.05, 0.3, 0.1001, 200])
    state = pm.endemic(Patches(contact=np.diag(contact), gamma=[0.1] * 5, mu=0))
    assert state["x"] == pytest.approx(np.maximum(1 - 0.1 / contact, 0), 1e-11, 0)


def test_many_groups_agree_with_fixed_point_iteration():
    rng = np.random.default_rng(2)
    contact, gamma = rng.lognormal(-6, 1.2, (80, 80)), rng.uniform(0.05, 0.3, 80)
    model, x = Patches(contact=contact, gamma=gamma), np.ones(80)
    for _ in range(300):
        force = np.exp(-0.1) * contact @ x
        x = force / (force + gamma)
    assert pm.endemic(model)["x"] == pytest.approx(x, rel=1e-11)
    radius = np.abs(np.linalg.eigvals(np.exp(-0.1) * contact / gamma)).max()
    assert pm.r0(model) == pytest.approx(radius, rel=1e-12)


def test_the_endemic_state_is_a_history_for_each_row():
    betas = np.array([3e-4, 5e-4])
    run = pm.simulate(SIR(), 50, pm.endemic, dt=0.5, vary={"beta": betas})
    assert run["S"][:, -1] == pytest.approx(0.11 / betas, rel=1e-12)


def test_a_model_that_depends_on_time_has_no_equilibria():
    model = SIR(beta=pm.forcing.Seasonal(3e-4, 0.5))
    state = {"S": 1000, "I": 0, "R": 0}
    for call in (
        lambda: pm.endemic(model),
        lambda: pm.equilibria(model, [state]),
        lambda: pm.stability(model, state),
        lambda: pm.hopf(model, "gamma", (0.1, 0.2)),
        lambda: pm.bifurcation(model, "gamma", (0.1, 0.2)),
        lambda: pm.sensitivity(model, "endemic.I"),
    ):
        with pytest.raises(pm.AnalysisError, match="no equilibria"):
            call()
