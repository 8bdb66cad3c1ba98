"""Changes of parameters and the vector-control helpers."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support.relay import (
    FULL,
    Decay,
    Relay,
    chained_ross_macdonald,
    erlang_ross_macdonald,
    integral,
    introduction,
)

import pymal as pm
from pymal.events import BedNets, MassTreatment, Move, Scale, Set, Spraying
from pymal.forcing import Seasonal, Table
from pymal.models import DelayedSEIRS, RossMacdonald

STOCKED = {"waiting": 10.0, "done": 0.0}
START = {"S": 0.7, "E": 0.1, "I": 0.02, "R": 0.18}
WAVE = Seasonal(0.2, 0.5, period=8)
BUILT_IN = [getattr(pm.models, name) for name in pm.models.__all__]


def rate_at(times, *events, model=Decay(), history=FULL):  # noqa: B008
    return pm.simulate(model, 40, history, dt=0.5, t_eval=times, events=events)["rate"]


def test_a_change_holds_from_its_time_up_to_its_end():
    event = Set(time=10, parameter="k", value=0.3, until=20)
    assert_array_equal(rate_at([9.5, 9.9, 10, 19.9, 20], event), [0.1, 0.1, 0.3, 0.3, 0.1])


def test_order_four_is_kept_across_changes():
    events = [
        Set(time=1.2, parameter="k", value=0.9, until=3.6),
        Scale(time=2.8, parameter="k", factor=2),
    ]
    exact = np.exp(-(0.1 * 1.2 + 0.9 * 1.6 + 1.8 * 0.8 + 0.2 * 1.2))
    steps = [0.1, 0.05, 0.025]
    ends = [pm.simulate(Decay(), 4.8, FULL, dt=dt, events=events)["x"][-1] for dt in steps]
    slope = np.polyfit(np.log(steps), np.log(np.abs(np.array(ends) - exact)), 1)[0]
    assert slope == pytest.approx(4, abs=0.2)


def test_events_stack_in_time_order_whatever_their_order_in_the_list():
    events = [
        Scale(time=5, parameter="k", factor=3),
        Set(time=10, parameter="k", value=1, until=30),
        Scale(time=20, parameter="k", factor=0.5),
    ]
    for given in (events, events[::-1]):
        assert_allclose(rate_at([0, 5, 10, 20, 30], *given), [0.1, 0.3, 1, 0.5, 0.15])


def test_events_at_one_time_act_in_the_order_given():
    events = [Set(time=5, parameter="k", value=1), Scale(time=5, parameter="k", factor=0.5)]
    assert rate_at([6], *events) == 0.5
    assert rate_at([6], *events[::-1]) == 1


def test_forcings_as_old_values_new_values_and_factors():
    t, forced = np.arange(0, 40.0), Decay(k=WAVE)
    wave = 0.2 * (1 + 0.5 * np.cos(2 * np.pi * t / 8))
    halved = rate_at(t, Scale(time=10, parameter="k", factor=0.5), model=forced)
    assert_allclose(halved, np.where(t >= 10, wave / 2, wave))
    assert_allclose(
        rate_at(t, Set(time=10, parameter="k", value=WAVE)), np.where(t >= 10, wave, 0.1)
    )
    ramp = Scale(time=10, parameter="k", factor=Table([10, 40], [1, 0]))
    assert_allclose(rate_at(t, ramp, model=forced), wave * np.interp(t, [10, 40], [1, 0]))


def test_a_forcing_and_its_own_parameter_can_both_change():
    events = (
        Scale(time=8, parameter="k", factor=2),
        Set(time=16, parameter="k.amplitude", value=0.25),
        Set(time=32, parameter="k", value=0.7),
    )
    assert_allclose(rate_at([0, 8, 16, 32], *events, model=Decay(k=WAVE)), [0.3, 0.6, 0.5, 0.7])


@pytest.mark.parametrize("k", [0.1, [0.1, 0.1], [0.1, Seasonal(0.1, 0)]], ids=str)
def test_vector_values(k):
    events = Scale(time=5, parameter="k", factor=[2, 3]), Set(time=9, parameter="k", value=0.5)
    model, history = Decay(k=k), {"x": [1, 1], "y": [0, 0]}
    run = pm.simulate(model, 10, history, dt=0.05, events=events)
    assert_allclose(run["x"][:, -1], np.exp(-np.array([1.8, 2.2])), rtol=1e-7)


def test_a_nested_parameter_changes_as_a_stepwise_table_would():
    step = Table([0, 30], [1, 20], interpolation="step", outside="hold")
    event = Set(time=30, parameter="incidence.a", value=20)
    run = pm.simulate(DelayedSEIRS(), 100, START, dt=0.5, events=event, on_negative="ignore")
    tabled = DelayedSEIRS().replace(**{"incidence.a": step})
    assert_allclose(run["I"], pm.simulate(tabled, 100, START, dt=0.5, on_negative="ignore")["I"])


@pytest.mark.parametrize("time", [0, 10])
def test_a_delayed_term_sees_the_change_a_delay_later(time):
    run = pm.simulate(
        Relay(), 20, STOCKED, dt=0.5, events=Set(time=time, parameter="entry", value=3)
    )
    assert_array_equal(run["arriving"][:-1], np.where(run.t >= time + 4, 3, 1)[:-1])


def test_a_forcing_set_at_t0_is_absent_from_the_past():
    event = Set(time=0, parameter="entry", value=WAVE)
    run = pm.simulate(Relay(), 20, STOCKED, dt=0.5, events=event)
    assert_allclose(run["arriving"], np.where(run.t >= 4, WAVE(run.t - 4), 1))


@pytest.mark.parametrize("time", [0, 10])
def test_a_changed_mortality_acts_on_those_already_waiting(time):
    event = Set(time=time, parameter="mu", value=0.5)
    run = pm.simulate(Relay(mu=0.1), 3000, STOCKED, dt=0.25, events=event)
    exposed = np.clip(run.t - time, 0, 4)
    assert_allclose(run["arriving"], np.exp(-0.5 * exposed - 0.1 * (4 - exposed)), rtol=1e-11)
    assert run["waiting"][-1] == pytest.approx((1 - np.exp(-2)) / 0.5, rel=1e-9)


@pytest.mark.parametrize(("before", "after"), [(0.01, 0.5), (0.5, 0.0)])
def test_a_changed_mortality_with_a_density(before, after):
    law, times = stats.gamma(3, scale=2), [10, 13, 30, 400]
    event = Set(time=10, parameter="mu", value=after)
    run = pm.simulate(Relay(mu=before, lag=law), 400, STOCKED, dt=0.125, t_eval=times, events=event)

    def arriving(since):
        def weight(age):
            exposure = after * min(age, since) + before * max(age - since, 0)
            return age**2 * np.exp(-age / 2 - exposure) / 16

        return integral(weight, 0, 120, [since])

    assert_allclose(run["arriving"], [arriving(t - 10) for t in times], rtol=1e-6)


def test_nets_and_spraying_agree_with_the_linear_chain():
    model, times = erlang_ross_macdonald(), np.arange(0, 401, 40.0)
    events = [
        BedNets(time=[50, 250], coverage=0.8, efficacy=0.6, killing=0.2, decay=0.004),
        Spraying(time=100, coverage=0.5, efficacy=0.7, decay=0.01, until=300, feeding_rate=0.4),
    ]

    def nets(t):
        return 0.8 * np.exp(-0.004 * (t - (250 if t >= 250 else 50))) * (t >= 50)

    def g(t):
        return 0.1 + 0.2 * nets(t) / 3 + 0.14 * np.exp(-0.01 * (t - 100)) * (100 <= t < 300)

    exact = chained_ross_macdonald(
        model, 0.05, times, lambda t: 0.3 * (1 - 0.6 * nets(t)), g, [50, 100, 250, 300]
    )
    run = pm.simulate(model, 400, dt=0.25, t_eval=times, events=events, **introduction(0.05))
    assert_allclose(run["I_h"], exact, rtol=1e-6)


def test_rounds_replace_each_other_and_take_their_turn_among_other_events():
    def nets(time):
        return BedNets(time=time, coverage=0.5, efficacy=1, transmission="k")

    assert_allclose(rate_at([15, 35], nets([30, 10])), [0.05, 0.05])
    assert_allclose(rate_at([15, 35], nets(10), nets(30)), [0.05, 0.025])
    reset = Set(time=20, parameter="k", value=1)
    assert_allclose(rate_at([15, 25, 35], nets([10, 30]), reset), [0.05, 1, 0.5])


@pytest.mark.parametrize(("unit", "feeds"), [("days", 1 / 3), ("week", 7 / 3)])
def test_the_usual_feeding_rate_is_in_the_models_unit(unit, feeds):
    model = type("Timed", (Decay,), {"time_unit": unit})()
    spraying = Spraying(time=1, coverage=0.5, efficacy=0.4, mortality="k")
    assert_allclose(rate_at([2], spraying, model=model), 0.1 + 0.2 * feeds)


@pytest.mark.parametrize("with_mu", [False, True])
def test_a_mosquito_mortality_of_none_stands_for_mu(with_mu):
    events = [
        Spraying(time=20, coverage=0.5, efficacy=0.5, feeding_rate=0.3),
        Scale(time=40, parameter="mu_v", factor=2),
    ]
    run = {"dt": 0.5, "on_negative": "ignore"}
    names = {None: "mu", 0.01: ["mu", "mu_v"]}
    left_out, given = (
        pm.simulate(
            DelayedSEIRS(mu=0.01, mu_v=mu_v),
            100,
            START,
            events=events + [Scale(time=10, parameter=name, factor=3)] * with_mu,
            **run,
        )
        for mu_v, name in names.items()
    )
    assert_array_equal(left_out["I"], given["I"])


def test_a_none_that_changes_the_equations_is_refused():
    class Capped(Decay):
        cap: float | None = None

        def equations(self, t, state):
            return {"x": -(state.x if self.cap is None else np.minimum(state.x, self.cap)), "y": 0}

    with pytest.raises(pm.InputError, match="cap, which is None"):
        rate_at([1], Set(time=1, parameter="cap", value=1), model=Capped())


@pytest.mark.parametrize("cls", BUILT_IN)
def test_the_helpers_lower_infections_in_every_built_in_model(cls):
    preset = cls.presets()[0]
    scenarios = {
        "nets": BedNets(time=10, coverage=0.8, efficacy=0.5, killing=0.1, feeding_rate=1 / 3),
        "spraying": Spraying(time=10, coverage=0.8, efficacy=0.5, feeding_rate=1 / 3),
        "treatment": MassTreatment(time=0, coverage=0.9),
    }
    model, history = cls.preset(preset), cls.preset_history(preset)
    result = pm.compare(
        model, "infections", [0, 30], history, scenarios=scenarios, dt=0.25, on_negative="ignore"
    )
    assert all(result.share_averted(name).mean > 0.01 for name in scenarios)


IDLE = [
    Scale(time=10, parameter=["beta", "mu", "mu_v", "sigma_beta", "incidence.a"], factor=1),
    Set(time=0, parameter="alpha", value=0.05, until=30),
    BedNets(time=[5, 50], coverage=0, efficacy=0.5, killing=0.3, decay=0.01, feeding_rate=0.3),
    Spraying(time=20, coverage=0, efficacy=1, decay=0.1, feeding_rate=0.3),
    MassTreatment(time=[0, 15], coverage=0),
    Move(time=25, source="S", target="I", fraction=0),
    Set(time=1000, parameter="mu", value=0.3),
]
GAMMAS = {
    f"T{i}": pm.delays.Gamma(mean=mean, sd=mean / 3) for i, mean in [(1, 10), (2, 15), (3, 60)]
}


@pytest.mark.parametrize(
    ("parameters", "backend"),
    [
        ({}, "tape"),
        ({"T1": 0.1, "T2": 15.3, "mu_v": 0.1}, "tape"),
        ({"mu": Seasonal(0.01, 0.5), "beta": Seasonal(0.3, 0.5)}, "tape"),
        (GAMMAS, "tape"),
        (GAMMAS, "native"),
        (GAMMAS | {"sigma_beta": 0.05, "sigma_I": 0.05, "mu_v": 0.1}, "tape"),
        (GAMMAS | {"sigma_beta": 0.05, "sigma_I": 0.05, "mu_v": 0.1}, "native"),
    ],
)
def test_events_that_change_nothing_leave_the_same_bits(parameters, backend):
    model = DelayedSEIRS(**parameters)
    run = {"dt": 0.25, "paths": 5, "seed": 1, "on_negative": "ignore"}
    plain = pm.simulate(model, 200, START, backend="tape", **run)
    idle = pm.simulate(model, 200, START, events=IDLE, backend=backend, **run)
    assert idle.provenance.method == plain.provenance.method
    for name in "SEIR":
        assert_array_equal(idle[name], plain[name])


def test_an_event_can_switch_a_noise_on():
    run = {"dt": 0.01, "paths": 4000, "seed": 2, "t_eval": [1, 2], "on_negative": "ignore"}
    x = pm.simulate(Decay(), 2, FULL, events=Set(time=1, parameter="sigma", value=0.3), **run)["x"]
    assert np.ptp(x[:, 0]) == 0
    assert np.log(x[:, 1]).std() == pytest.approx(0.3, rel=0.04)


def test_a_noise_switched_on_in_one_row_only():
    event, vary = Set(time=1, parameter="sigma", value=0), {"events.0.value": [0, 0.1]}
    run = {"dt": 0.1, "paths": 3, "seed": 0, "on_negative": "ignore"}
    x = pm.simulate(Decay(), 2, FULL, events=event, vary=vary, **run)["x"][..., -1]
    assert np.ptp(x[0]) == 0 < np.ptp(x[1])


def test_the_numbers_of_an_event_can_be_varied():
    model, history = RossMacdonald(), RossMacdonald.preset_history("illustration")
    nets, coverages = (
        BedNets(time=20, coverage=0.5, efficacy=0.6, killing=0.2),
        np.linspace(0, 1, 5),
    )
    rows = pm.simulate(
        model, 90, history, dt=0.5, events=nets, vary={"events.0.coverage": coverages}
    )
    for row, coverage in zip(rows["I_h"], coverages, strict=True):
        single = pm.simulate(model, 90, history, dt=0.5, events=nets.replace(coverage=coverage))
        assert_array_equal(row, single["I_h"])
    assert (np.diff(rows["I_h"][:, -1]) < 0).all()


def test_events_pickle_and_compare():
    assert pickle.loads(pickle.dumps(IDLE)) == IDLE


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (Set(time=10.1, parameter="beta", value=0), r"Set at t = 10\.1 is off the time grid"),
        (Scale(time=1, parameter="beta", factor=0, until=2.2), r"2\.2 is off the time grid"),
        (MassTreatment(time=[1, 3.3], coverage=0), r"3\.3 is off the time grid"),
        (Set(time=-1, parameter="beta", value=0), "before the run starts"),
        (Set(time=1, parameter="T1", value=5), "T1, which sets a delay"),
        (Scale(time=1, parameter="T2.mean", factor=2), r"T2\.mean, which sets a delay"),
        (Scale(time=1, parameter="T2", factor=2), "T2, which sets a delay"),
        (Set(time=1, parameter="betta", value=0), "Did you mean 'beta'"),
        (Set(time=1, parameter="incidence", value=0), r"change incidence\.a"),
        (Set(time=1, parameter="beta", value=-1), r"t = 1\.0: beta = -1\.0 is out of range"),
        (Set(time=1, parameter="beta", value=Seasonal(1, 2)), "beta.*out of range"),
        (Set(time=1, parameter="beta", value=[1, 2]), "make S a vector"),
        (Set(time=1, parameter="beta", value=Table([1, 5], [1, 1])), "is a table from t = 1 to 5"),
        ("nets", "events holds 'nets'"),
    ],
)
def test_refused_in_a_run(event, message):
    with pytest.raises(pm.InputError, match=message):
        pm.simulate(DelayedSEIRS(T2=GAMMAS["T2"]), 20, START, dt=0.5, events=event)


def test_a_range_is_checked_on_the_stacked_value():
    run = {"history": RossMacdonald.preset_history("illustration"), "dt": 1}
    tripled = Scale(time=5, parameter="b", factor=3)
    with pytest.raises(pm.InputError, match=r"b = 1\.5 is out of range"):
        pm.simulate(RossMacdonald(), 9, events=tripled, **run)
    stacked, direct = (
        pm.simulate(
            RossMacdonald(), 9, events=[Set(time=2, parameter="b", value=0.25), then], **run
        )
        for then in (tripled, Set(time=5, parameter="b", value=0.75))
    )
    assert_array_equal(stacked["S_h"], direct["S_h"])


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (BedNets(time=1, coverage=1, efficacy=1), "needs transmission=.*k, sigma"),
        (Spraying(time=1, coverage=1, efficacy=1), "needs mortality="),
        (Spraying(time=1, coverage=1, efficacy=1, mortality="k"), "needs feeding_rate="),
        (MassTreatment(time=1, coverage=1), "needs source="),
        (Scale(time=1, parameter="k", factor=[1, 2, 3]), r"does not fit k, of shape \(2,\)"),
    ],
)
def test_refused_in_a_users_model(event, message):
    with pytest.raises(pm.InputError, match=message):
        rate_at([1], event, model=Decay(k=[0.1, 0.2]))


@pytest.mark.parametrize(
    ("cls", "arguments", "message"),
    [
        (BedNets, {"coverage": 80, "efficacy": 1}, r"coverage = 80\.0 is out of range"),
        (BedNets, {"coverage": 1, "efficacy": 1, "mortality": "g"}, "no killing"),
        (Spraying, {"coverage": 1, "efficacy": 1, "time": [3, 3]}, "3 twice"),
        (Spraying, {"coverage": 1, "efficacy": 1, "time": []}, "give one time"),
        (Scale, {"parameter": "k", "factor": -1}, "factor"),
        (Scale, {"parameter": ["k", "k"], "factor": 1}, "each once"),
        (Set, {"parameter": "k", "value": 1, "until": 1}, "not after"),
        (Set, {"parameter": "k", "value": pm.incidence.Saturating(a=1)}, "give a number"),
        (Set, {"parameter": "k", "value": 1, "time": np.datetime64("2020-01-01")}, "dates"),
    ],
)
def test_refused_when_built(cls, arguments, message):
    with pytest.raises(pm.InputError, match=message):
        cls(**{"time": 1} | arguments)


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({"events.0.time": [1, 2]}, "time of an event cannot differ"),
        ({"events.0.factor": [1, -2]}, "row 1.*factor"),
    ],
)
def test_refused_in_vary(vary, message):
    with pytest.raises(pm.InputError, match=message):
        pm.simulate(
            Decay(), 5, FULL, dt=1, events=Scale(time=1, parameter="k", factor=1), vary=vary
        )


def test_a_varied_value_is_checked_against_the_models_range_in_every_row():
    event = Set(time=1, parameter="k", value=1)
    with pytest.raises(pm.InputError, match=r"row 1.*k = -1"):
        pm.simulate(Decay(), 5, FULL, dt=1, events=event, vary={"events.0.value": [0.1, -1, 2]})


def test_an_events_table_need_only_last_as_long_as_the_event():
    event = Set(time=1, until=5, parameter="k", value=pm.forcing.Table([1, 5], [0.1, 0.2]))
    solution = pm.simulate(Decay(k=0), 50, FULL, dt=0.05, events=event)
    assert_allclose(solution[Decay.states[0]][-1], np.exp(-0.6), rtol=1e-9)
