"""What all built-in models have in common, and the particulars of the smaller ones."""

import math
import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import pymal as pm
from pymal.models import (
    DelayedSEIRS,
    DelayedStandardIncidence,
    RossMacdonald,
    TemporaryImmunity,
    TemporaryImmunityCounts,
    Vigilant,
)

CLASSES = [getattr(pm.models, name) for name in pm.models.__all__]
PRESETS = [(cls, name) for cls in CLASSES for name in cls.presets()]
# The first paper's history is inconsistent with its delays.
GO_NEGATIVE = {"persistence", "extinction"}


def run(model, t_end=100, *, dt=0.25, history=None, **options):
    history = model.preset_history("illustration") | (history or {})
    return pm.simulate(model, t_end, history, dt=dt, **options)


@pytest.mark.parametrize(("cls", "name"), PRESETS)
def test_preset_runs_from_its_history(cls, name):
    model = pickle.loads(pickle.dumps(cls.preset(name)))
    assert model == cls.preset(name)
    dt = 0.25 if name.startswith("case") or cls is not DelayedSEIRS else 0.035
    dt = 1 / 64 if name == "fatick" else dt
    solution = pm.simulate(model, 4000 * dt, cls.preset_history(name), dt=dt, on_negative="ignore")
    assert solution.negative_paths == (name in GO_NEGATIVE)


def test_presets_load_no_heavy_module():
    script = (
        "import sys, pymal as pm\n"
        "for cls in (getattr(pm.models, name) for name in pm.models.__all__):\n"
        "    [(cls.preset(name), cls.preset_history(name)) for name in cls.presets()]\n"
        "print([name for name in ('scipy.stats', 'matplotlib', 'pandas') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-P", "-c", script], text=True).strip() == "[]"


def test_preset_takes_changes_and_suggests_a_near_name():
    model = DelayedSEIRS.preset("case_b", beta=0.2, **{"T2.mean": 20, "incidence.a": 0.5})
    assert (model.beta, model.T2.mean, model.incidence.a, model.mu_v) == (0.2, 20, 0.5, 0.1)
    DelayedSEIRS.preset_history("case_b")["S"] = 0
    assert DelayedSEIRS.preset_history("case_b")["S"] == 0.8
    assert DelayedSEIRS.preset("case_b").T2.mean == 15
    with pytest.raises(pm.InputError, match="Did you mean 'vivax'"):
        DelayedSEIRS.preset("Vivax")


@pytest.mark.parametrize("cls", CLASSES)
def test_every_parameter_is_checked_and_documented(cls):
    documented = cls.__doc__.partition("----------")[2]
    headings = [line for line in documented.splitlines() if line.strip()]
    indent = min(len(line) - len(line.lstrip()) for line in headings)
    names = [n for line in headings if line[indent] != " " for n in line.strip().split(", ")]
    assert sorted(names) == sorted(cls.__signature__.parameters)
    for name in set(names) - {"incidence", "survival_0", "survival_1", "survival_2"}:
        value = -100 if name.endswith(("temperature", "_min", "_max")) else -1
        with pytest.raises(pm.InputError, match=f"{name} = {value}"):
            cls(**{name: value})


@pytest.mark.parametrize(
    ("cls", "name"),
    [(Vigilant, name) for name in ("tau", "theta", "beta_m", "beta_h")]
    + [
        (cls, n)
        for cls in (TemporaryImmunity, TemporaryImmunityCounts, RossMacdonald)
        for n in "bc"
    ],
)
def test_probabilities_stop_at_one(cls, name):
    with pytest.raises(pm.InputError, match=rf"{name} = 1.5 .* \[0, 1\]"):
        cls(**{name: 1.5})


@pytest.mark.parametrize(
    ("cls", "rate"),
    [
        (Vigilant, "b"),
        (Vigilant, "gamma"),
        (DelayedStandardIncidence, "C_vh"),
        (TemporaryImmunity, "a"),
        (TemporaryImmunityCounts, "a"),
        (pm.models.VectorHostSEIRS, "mu_v"),
        (RossMacdonald, "g"),
    ],
)
def test_a_flat_forcing_runs_like_its_number_and_formulas_refuse_it(cls, rate):
    forced = cls(**{rate: pm.forcing.Seasonal(mean=getattr(cls(), rate), amplitude=0, period=365)})
    plain, seasonal = run(cls()), run(forced)
    for name in cls.states:
        assert seasonal[name] == pytest.approx(plain[name], rel=1e-8)
    if hasattr(cls, "published_r0"):
        with pytest.raises(pm.AnalysisError, match=f"{rate} = Seasonal"):
            forced.published_r0()


@pytest.mark.parametrize("groups", [1, 2, pytest.param(1000, marks=pytest.mark.heavy)])
def test_vigilant_with_identical_groups_is_one_group_with_more_bites(groups):
    scalars = {"alpha_h": 0.08, "gamma": 0.02, "mu_h": 1e-4}
    many = Vigilant(beta_h=np.full(groups, 0.3), beta_m=0.3 / groups, **scalars)
    one = Vigilant(beta_h=0.3, **scalars)
    assert many.published_r0() == pytest.approx(pm.r0(one), rel=1e-12)
    split, whole = run(many, t_eval=[50, 100]), run(one, t_eval=[50, 100])
    assert (split["I_h"].shape, whole["I_h"].shape) == ((groups, 2), (1, 2))
    assert split["I_h"] == pytest.approx(np.tile(whole["I_h"], (groups, 1)), rel=1e-11)
    assert sum(split[name] for name in ("S_h", "E_h", "I_h", "V_h")) == pytest.approx(1, rel=1e-13)


@pytest.mark.parametrize("gamma", [[0.01, 0.02], [], np.full((3, 3), 0.01)])
def test_vigilant_refuses_mismatched_groups(gamma):
    with pytest.raises(pm.InputError, match=r"beta_h \(3,\), alpha_h \(3,\), gamma \("):
        Vigilant(gamma=gamma)


def test_vigilant_functions_have_the_papers_values():
    model = Vigilant(tau=0, theta=0.5, beta_h=[0.4, 0.2], alpha_h=0.09, gamma=0.04, mu_h=0.01)
    level = pm.endemic(model)
    doubled = pm.simulate(model, 1, {name: 2 * x for name, x in level.items()}, dt=1, t_eval=[0])
    people = np.sum(level["S_h"] + level["E_h"] + level["I_h"] / 0.9)
    total = people + level["S_m"] + level["E_m"] + 2.2 * level["I_m"]
    assert model.published_lyapunov_endemic(doubled) == pytest.approx([total * (1 - math.log(2))])
    linear = (
        np.sum(9 * level["E_h"] + 20 * level["I_h"]) + (level["E_m"] + 2.2 * level["I_m"]) / 0.09
    )
    assert model.published_lyapunov_disease_free(doubled) == pytest.approx([2 * linear])


def test_lyapunov_functions_can_rise_outside_their_conditions():
    crowded = Vigilant(tau=0.95)
    assert crowded.published_r0() < 1
    assert np.diff(crowded.published_lyapunov_disease_free(run(crowded))).max() > 0

    careless = Vigilant(tau=0, theta=0)
    level = pm.endemic(careless)
    start = level | {"I_h": 20 * level["I_h"], "E_m": 4 * level["E_m"]}
    start["V_h"] = level["V_h"] - 19 * level["I_h"]
    start["S_m"] = level["S_m"] - 3 * level["E_m"]
    assert np.diff(careless.published_lyapunov_endemic(run(careless, history=start))).max() > 0

    deadly = TemporaryImmunity(m=0.1, delta=0.01)
    assert deadly.published_r0() < 1
    sick = run(deadly, history={"s_h": 0.1, "i_h": 0.9})
    assert np.diff(deadly.published_lyapunov_disease_free(sick)).max() > 0


@pytest.mark.parametrize("tau", [0, 7.3])
def test_standard_incidence_functional_falls_at_the_rate_of_equation_15(tau):
    model = DelayedStandardIncidence(C_vh=0.005, tau=tau)
    x = run(model, dt=0.05, history={"S_h": 500, "I_h": 300})
    functional = model.published_lyapunov_disease_free(x)
    assert np.array_equal(np.isnan(functional), x.t < tau)
    slope = (
        -0.01 * (1000 - x["S_h"]) ** 2 / x["S_h"]
        - 0.02 * 0.1 * (5000 - x["S_v"]) ** 2 / x["S_v"]
        + 0.02 * 0.1 * (0.5 - 1) * x["I_v"]
    )
    inner = (x.t > 10) & (x.t < 100)
    assert np.gradient(functional, x.t)[inner] == pytest.approx(slope[inner], rel=1e-4)


def test_standard_incidence_functional_16_has_the_papers_value():
    model = DelayedStandardIncidence()
    level = model.published_endemic()
    still = run(model, 20, history=level)
    assert model.published_lyapunov_endemic(still)[-1] == pytest.approx(0, abs=1e-9)

    x = run(model, 12, dt=0.01)

    def distance(values, level):
        return values - level - level * np.log(values / level)

    now = {name: distance(x[name][-1], level[name]) for name in level}
    past = distance(1e-5 * x["I_v"] * x["S_h"], 20 / 3)
    memory = 0.01 * (past.sum() - (past[0] + past[-1]) / 2)
    expected = now["S_h"] + now["I_h"] + (now["S_v"] + now["I_v"]) / 30 + memory
    assert model.published_lyapunov_endemic(x)[-1] == pytest.approx(expected, rel=1e-7)


def test_standard_incidence_persists_from_a_trace_of_infection():
    model = DelayedStandardIncidence()
    solution = run(model, 4000, history={"I_h": 1e-9, "I_v": 0})
    assert model.published_persistence_level() == pytest.approx(2000 / 3)
    assert solution["I_h"].max() > 0.999 * model.published_persistence_level()
    assert model.replace(C_vh=0.009).published_persistence_level() is None


def test_functionals_take_ensembles_of_histories_but_no_other_parameters():
    model = DelayedStandardIncidence()
    both = model.published_lyapunov_endemic(run(model, vary={"history.I_h": [10, 20]}))
    assert both[0] == pytest.approx(model.published_lyapunov_endemic(run(model)), nan_ok=True)
    for solution, message in [
        (run(model, vary={"C_vh": [0.05, 0.06]}), "other values of C_vh"),
        (run(model.replace(tau=3)), "other values of tau"),
        (run(RossMacdonald()), "run of RossMacdonald"),
        (run(model, t_eval=[0, 50, 100]), "3 output times"),
        (run(model, history={"I_v": 0}), "logarithm of I_v"),
        ({"I_h": 1.0}, "not a pm.Solution"),
    ]:
        with pytest.raises(pm.InputError, match=message):
            model.published_lyapunov_endemic(solution)
    with pytest.warns(pm.ModelWarning, match="too far apart"):
        model.published_lyapunov_endemic(run(model, 2000, t_eval=np.linspace(0, 2000, 11)))
    spread = model.replace(tau=pm.delays.Uniform(10, 14))
    with pytest.raises(pm.AnalysisError, match="constant delay"):
        spread.published_lyapunov_endemic(run(spread))


def test_temporary_immunity_conditions_and_outputs():
    assert list(TemporaryImmunity().published_endemic_conditions().values()) == [True] * 3
    assert TemporaryImmunity(delta=0.01, gamma=0.005, a=0.01).published_endemic_conditions() == {
        "delta < lambda_h + gamma": False,
        "delta < a c": False,
        "gamma < nu + delta": True,
    }
    x = run(TemporaryImmunity())
    assert x["s_h"] + x["i_h"] + x["r_h"] == pytest.approx(1)
    assert x["s_v"] + x["i_v"] == pytest.approx(1)


def test_counts_are_the_shares_with_a_moving_ratio_of_mosquitoes():
    def shares(t, x):
        s_h, i_h, i_v, m = x
        infections = 0.29 * 0.5 * m * s_h * i_v
        return [
            1e-4 * (1 - s_h) - infections + 0.0038 * i_h + (1 - s_h - i_h) / 730 + 0.01 * s_h * i_h,
            infections - (0.0038 + 0.02 + 1e-4 + 0.01) * i_h + 0.01 * i_h**2,
            0.29 * 0.3 * i_h * (1 - i_v) - 0.1 * i_v,
            m * ((0.1 - 0.098) - (1e-4 - 4e-5 - 0.01 * i_h)),
        ]

    expected = solve_ivp(shares, (0, 200), [0.99, 0.01, 0, 2], "DOP853", rtol=1e-12, atol=1e-14).y
    x = run(TemporaryImmunityCounts(delta=0.01, mu_v=0.098), 200, dt=0.1, t_eval=[200])
    N_H, N_V = x["S_H"] + x["I_H"] + x["R_H"], x["S_V"] + x["I_V"]
    found = np.ravel([x["S_H"] / N_H, x["I_H"] / N_H, x["I_V"] / N_V, N_V / N_H])
    assert found == pytest.approx(expected[:, -1], rel=1e-8)


@pytest.mark.parametrize("analysis", [pm.r0, pm.disease_free, pm.endemic, pm.extinction_rate])
def test_counts_say_why_they_have_no_equilibrium(analysis):
    with pytest.raises(pm.AnalysisError, match=r"no disease-free equilibrium.*lambda_h"):
        analysis(TemporaryImmunityCounts())
    with pytest.raises(pm.AnalysisError, match=r"no disease-free equilibrium.*lambda_v"):
        analysis(TemporaryImmunityCounts.preset("balanced", mu_v=0.2))
    with pytest.raises(pm.AnalysisError, match="N_H0= and N_V0="):
        analysis(TemporaryImmunityCounts(mu_h=1e-4))


def test_ross_macdonald_shares_stay_shares_under_intense_transmission():
    model = RossMacdonald(m=200, c=1)
    x = run(model, 300, dt=0.02, history={"S_h": 1, "I_h": 0, "S_m": 0.999, "I_m": 0.0001})
    assert x["I_h"].max() > 0.85
    assert (x["S_h"] + x["I_h"]).max() <= 1.01
    assert (x["S_m"] + x["I_m"]).max() <= 1


@pytest.mark.parametrize(
    ("model", "state", "removal", "recovery", "maturing"),
    [
        (DelayedSEIRS(mu=0.01, B=0.01), "I", 0.0601, 0.05, math.exp(-0.15)),
        (pm.models.VectorHostSEIRS(mu=0.01, B=200), "I", 0.0601, 0.05, math.exp(-0.15)),
        (Vigilant(alpha_h=0.09, gamma=0.02, mu_h=0.01), "I_h", 0.03, 0.02, 0.81),
        (DelayedStandardIncidence(), "I_h", 0.01, None, 1),
        (TemporaryImmunity(delta=0), "i_h", 0.0239, 0.0238, 1),
        (TemporaryImmunityCounts.preset("balanced"), "I_H", 0.0239, 0.0238, 1),
        (RossMacdonald(), "I_h", 0.01, 0.01, math.exp(-0.15)),
    ],
)
def test_named_flows_balance_at_the_endemic_state(model, state, removal, recovery, maturing):
    level = pm.endemic(model)
    for name, rate in (
        ("infections", removal / maturing),
        ("cases", removal),
        ("recoveries", recovery),
    ):
        if rate is not None:
            week = pm.count_flow(model, name, [0, 7], level, dt=0.25).values[..., 0]
            assert week == pytest.approx(7 * rate * level[state], rel=1e-9), name
