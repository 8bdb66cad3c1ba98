"""Bad transitions get an error that names them."""

import numpy as np
import pytest
from scipy import sparse

import pymal as pm
from pymal import transition as go
from pymal.simulation.plan import prepare
from pymal.simulation.request import as_request

START = {"S": 0.9, "I": 0.1}
GAMMA = pm.delays.Gamma(mean=3, sd=1)


def model_of(moves, **body):
    body |= {"states": ("S", "I"), "infected": ("I",), "p": 0.25, "wait": GAMMA}
    body["__annotations__"] = {"p": float, "wait": pm.Delay}
    return type("Mine", (pm.Model,), body | {"transitions": moves})()


def run(moves, **options):
    return pm.simulate(model_of(moves), 10, START, dt=0.25, **options)


MISTAKES = [
    (lambda m, t, x: [go("S", "i", rate=1)], "S -> i: there is no state 'i'. Did you mean 'I'"),
    (lambda m, t, x: [go(x.S, "I", rate=1)], "the state's name, as in 'S'"),
    (lambda m, t, x: [go(("S", "S"), "I", rate=1)], "list each state once"),
    (lambda m, t, x: [go("S", ("I", None), rate=1)], "one transition for each"),
    (lambda m, t, x: [go("S", "I")], "S -> I has no rate"),
    (lambda m, t, x: [go("S", "I", rate=1, after=2)], "S -> I has rate= and after="),
    (lambda m, t, x: [go("S", "I", inflow=1)], "S -> I has inflow=, which comes from outside"),
    (lambda m, t, x: [go(None, "I", rate=1)], "outside -> I has rate=.*give inflow="),
    (lambda m, t, x: [go(None, None, inflow=1)], "touches no state"),
    (lambda m, t, x: [go("S", "I", rate=1, speed=2)], "S -> I has speed= but no wait"),
    (lambda m, t, x: [go("S", "I", rate=1, name=3)], "has name = 3"),
    (
        lambda m, t, x: [go("S", "I", rate=-1, name="x")],
        r"rate of the transition 'x' \(S -> I\) is -1",
    ),
    (lambda m, t, x: [go("S", "I", rate=m.p - 1)], "S -> I is -0.75: .* Check p"),
    (lambda m, t, x: [go("S", "I", rate=np.nan)], "S -> I is nan"),
    (lambda m, t, x: [go("S", "I", rate=np.array([1, -2]))], "is -2 at position 1"),
    (lambda m, t, x: [go("S", "I", rate="fast")], "S -> I cannot use its value for rate"),
    (lambda m, t, x: [go("S", "I", rate=GAMMA)], "S -> I has a distribution for rate"),
    (lambda m, t, x: [go("S", "I", rate=1 / m.wait)], "S -> I holds a distribution"),
    (
        lambda m, t, x: [go("S", "I", after=2, speed=-m.p)],
        "speed of the transition S -> I is -0.25",
    ),
    (lambda m, t, x: [go("S", "I", after=-2)], "wait of the transition S -> I is -2"),
    (lambda m, t, x: [go("S", "I", after=2 + t)], "S -> I has a wait that varies.*speed="),
    (lambda m, t, x: [go("S", {"I": m.p, None: 0.5}, rate=1)], "S -> I, outside add to 0.75"),
    (lambda m, t, x: [go("S", {"I": 1.5, None: -0.5}, rate=1)], "share of outside in .* is -0.5"),
    (
        lambda m, t, x: [go("S", "I", rate=1, into=[[0.5, 0.5], [0.5, 0.4]])],
        "add to 0.9 at position 1",
    ),
    (lambda m, t, x: [go("S", "I", rate=1, into=sparse.eye(3, k=-1))], "add to 0 at position 2"),
    (lambda m, t, x: [go("S", "I", rate=1, into=[[2, 0], [-1, 1]])], "into= of .* is -1"),
    (lambda m, t, x: [go("S", "I", rate=np.ones(3), into=np.eye(2))], r"S -> I has (into|rate)="),
    (lambda m, t, x: [go("S", None, rate=1, into=np.eye(2))], "has into= but leads outside"),
    (
        lambda m, t, x: [go("S", "I", after=1), go("S", None, after=2)],
        "S two waits, in .*S -> I and",
    ),
    (lambda m, t, x: [go("S", {"S": 0.5, "I": 0.5}, after=1)], "timed state S to itself"),
    (lambda m, t, x: [go("S", "I", after=1), go("S", "S", rate=1)], "S -> S leads from the timed"),
    (lambda m, t, x: [go("S", "I", rate=1 + pm.noise("w"))], "S -> I has pm.noise in rate"),
    (lambda m, t, x: [go("S", None, rate=1)], "no transition into or out of I"),
    (lambda m, t, x: go("S", "I", rate=1), "returned one transition: return a list"),
    (lambda m, t, x: {"S": -1, "I": 1}, "returned dict"),
    (lambda m, t, x: [[go("S", "I", rate=1)]], "unpack an inner list"),
]


@pytest.mark.parametrize(("moves", "message"), MISTAKES, ids=range(len(MISTAKES)))
def test_a_mistake_is_named(moves, message):
    with pytest.raises((pm.ModelError, pm.InputError), match=message):
        run(moves)


@pytest.mark.parametrize("rates", [{"S": 0}, {"S": 0, "I": 0}])
def test_a_state_has_either_an_equation_or_transitions(rates):
    model = model_of(lambda m, t, x: [go("S", "I", rate=1)], equations=lambda m, t, x: rates)
    with pytest.raises(pm.ModelError, match="rate for S, which the transition S -> I changes too"):
        pm.simulate(model, 1, START, dt=0.5)


def test_a_state_without_groups_is_not_copied_into_each_group():
    model = model_of(lambda m, t, x: [go("S", "I", rate=1)], sizes=lambda m: {"S": (), "I": 3})
    with pytest.raises(pm.ModelError, match=r"S -> I leads from a state without groups.*into="):
        pm.simulate(model, 1, START, dt=0.5)


def test_transitions_in_the_wrong_place():
    with pytest.raises(pm.ModelError, match="is a list: make it a method"):
        run([go("S", "I", rate=1)])
    model = model_of(pm.Model.transitions, equations=lambda m, t, x: [go("S", "I", rate=1)])
    with pytest.raises(pm.ModelError, match="name that method `transitions`"):
        pm.simulate(model, 1, START, dt=0.5)


def test_the_analysis_checks_shares_too():
    model = model_of(lambda m, t, x: [go("I", {"S": m.p, None: 0.75}, rate=1)])
    with pytest.raises(pm.InputError, match=r"add to 1\.25"):
        pm.r0(model.replace(p=0.5))


def test_every_row_of_vary_is_checked():
    with pytest.raises(pm.InputError, match="S -> I is -1 in row 2 of vary"):
        run(lambda m, t, x: [go("S", "I", rate=m.p)], vary={"p": [1, 0, -1]})


def test_a_parameter_that_is_a_wait_is_checked():
    with pytest.raises(pm.InputError, match="wait of the transition S -> I is -1 in row 1"):
        run(lambda m, t, x: [go("S", "I", after=m.p)], vary={"p": [1, -1]})


def test_rounding_is_no_mistake():
    found = run(lambda m, t, x: [go("S", "I", rate=m.p - 0.15 - 0.1 - 2e-17)])
    assert found["S"][-1] == pytest.approx(0.9)


@pytest.mark.parametrize(
    ("moves", "message"),
    [
        (lambda m, t, x: [go("S", "I", rate=2.9 - t)], r"rate of .*S -> I is -0\.1 at t = 3\b"),
        (
            lambda m, t, x: [go("S", "I", after=9, speed=2.9 - t)],
            r"speed of .*S -> I is -0\.1 at t = 3\b",
        ),
        (
            lambda m, t, x: [go("S", "I", rate=0.1), go("I", "S", rate=0.1 * (x.S - 0.7))],
            r"I -> S is -.* at t = 2\.75",
        ),
        (
            lambda m, t, x: [go("S", {"I": 0.5, None: 0.5 + (t > 4.1)}, rate=1)],
            r"do not add to 1 at t = 4\.25",
        ),
    ],
)
def test_a_rate_that_turns_negative_stops_the_run_and_tells_the_time(moves, message):
    with pytest.raises(pm.SimulationError, match=message):
        run(moves)


def test_an_event_cannot_make_a_rate_negative():
    event = pm.events.Set(time=5, parameter="p", value=-1.0)
    with pytest.raises(pm.SimulationError, match=r"S -> I is -1 at t = 5\b"):
        run(lambda m, t, x: [go("S", "I", rate=m.p)], events=event)


def test_a_run_watches_only_what_cannot_be_proved():
    def moves(m, t, x):
        share = 0.5 + 0.5 * np.sin(t)
        force = m.p * pm.delayed(x.I, 2.0) / (x.S + x.I)
        return [go("S", {"I": share, None: 1 - share}, rate=force)]

    def guards(amplitude):
        model = model_of(moves).replace(p=pm.forcing.Seasonal(1.0, amplitude))
        return len(prepare(as_request(model, 1, START, {"dt": 0.5})).system.guards)

    assert (guards(1.0), guards(1.5)) == (0, 1)
