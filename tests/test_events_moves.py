"""Moves between states, and the states that refuse them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.relay import FULL, Decay

import pymal as pm
from pymal.events import MassTreatment, Move
from pymal.models import DelayedSEIRS, VectorHostSEIRS


def test_repeated_moves_and_the_value_at_their_time():
    move = Move(time=[0, 2, 5], source="x", target="y", fraction=0.25)
    run = pm.simulate(Decay(), 5, FULL, dt=0.05, t_eval=[0, 1.99, 2, 5], events=move)
    assert_allclose(run["x"], np.exp(-0.1 * run.t) * 0.75 ** np.array([1, 1, 2, 3]), rtol=1e-9)
    assert_allclose(run["x"] + run["y"], 1, rtol=1e-14)


def test_moves_at_one_time_act_in_the_order_given():
    there = Move(time=1, source="x", target="y", fraction=1)
    back = Move(time=1, source="y", target="x", fraction=0.5)
    for events, left in (([there, back], 0.5), ([back, there], 0.0)):
        assert pm.simulate(Decay(k=0), 2, FULL, dt=1, events=events)["x"][-1] == left


class Still(pm.Model):
    states = ("a", "b", "c")

    def equations(self, t, state):
        return dict.fromkeys(self.states, 0)


def moved(**arguments):
    history = {"a": [4, 8], "b": [1, 2], "c": 100}
    run = pm.simulate(Still(), 2, history, dt=1, events=Move(time=1, **arguments))
    return [run[name][..., -1].tolist() for name in "abc"]


def test_vector_states():
    assert moved(source="a", target="b", fraction=[0.5, 0.25]) == [[2, 6], [3, 4], 100]
    assert moved(source=["a", "b"], target="c", fraction=0.5) == [[2, 4], [0.5, 1], 107.5]
    assert moved(source="a", target=None, fraction=1) == [[0, 0], [1, 2], 100]


@pytest.mark.parametrize(
    ("source", "target", "fraction", "message"),
    [
        ("c", "a", 1, "same groups"),
        ("a", "b", [1, 1, 1], r"shares of shape \(3,\)"),
        ("a", "a", 1, "as source and as target"),
        ("A", "b", 1, "Did you mean 'a'"),
        ("a", "b", 1.5, "out of range"),
        ("a", ["b", "c"], 1, "one state"),
    ],
)
def test_bad_moves(source, target, fraction, message):
    with pytest.raises(pm.InputError, match=message):
        moved(source=source, target=target, fraction=fraction)


def test_a_delayed_term_reads_the_past_as_it_was():
    class Echo(Decay):
        def equations(self, t, state):
            return {"x": 0, "y": pm.delayed(state.x, 3)}

    run = pm.simulate(
        Echo(), 10, FULL, dt=0.5, events=Move(time=2, source="x", target=None, fraction=0.75)
    )
    assert_allclose(run["y"], np.minimum(run.t, 5) + 0.25 * np.maximum(run.t - 5, 0), atol=1e-14)


@pytest.mark.parametrize("T3", [60.0, pm.delays.Gamma(mean=60, sd=15)], ids=["constant", "gamma"])
def test_treatment_keeps_the_books_of_delayed_seirs(T3):
    model = DelayedSEIRS(d=0, T3=T3)
    history = model.consistent_history(S=0.7, I=0.02)
    # With transmission stopped, E and R must drain to exactly nothing.
    events = [
        MassTreatment(time=[30, 60], coverage=0.9, efficacy=0.95),
        pm.events.Set(time=100, parameter="beta", value=0),
    ]
    run = pm.simulate(model, 900, history, dt=0.25, events=events, on_negative="ignore")
    total = sum(run[name] for name in "SEIR")
    assert_allclose(total, 1 + (total[0] - 1) * np.exp(-model.mu * run.t), rtol=1e-12)
    assert max(abs(run["E"][-1]), abs(run["R"][-1])) < 1e-9
    untreated = pm.simulate(model, 30, history, dt=0.25)
    assert run["I"][120] == pytest.approx(untreated["I"][-1] * (1 - 0.9 * 0.95), rel=1e-13)


@pytest.mark.parametrize("model", [DelayedSEIRS(sigma_beta=0.1), VectorHostSEIRS()], ids=["1", "2"])
@pytest.mark.parametrize(
    ("source", "target", "which"),
    [("I", "R", "into R"), ("R", "S", "out of R"), ("E", "S", "out of E"), ("S", "E", "into E")],
)
def test_states_that_a_delay_drains_are_refused(model, source, target, which):
    move = Move(time=1, source=source, target=target, fraction=0.1)
    with pytest.raises(pm.InputError, match=f"{which}, which a delay drains"):
        pm.simulate(model, 2, dict.fromkeys(model.states, 0.2), dt=1, events=move)


def past(expression):
    return pm.delayed(expression, 2.0)


DRAINED = [
    lambda k, x, y: y - past(y),
    lambda k, x, y: k * (y - past(y)),
    lambda k, x, y: y + past(-k * y),
    lambda k, x, y: -k * past(y) + y,
    lambda k, x, y: y + -0.5 * past(y),
    lambda k, x, y: y * y - np.exp(-k) * past(y) * past(y * y) / (x + y),
    lambda k, x, y: y - k * past(y) / (1 + past(y)),
    lambda k, x, y: y - (1 - past(y)) * past(y),
    lambda k, x, y: y - (past(y) + k * x),
    lambda k, x, y: y - np.tanh(past(y)),
    lambda k, x, y: y - past(y + y * y),
    lambda k, x, y: y - past(k + y),
    lambda k, x, y: k - past(k),
    lambda k, x, y: k - past(1 - np.exp(-k)),
    lambda k, x, y: y - k * past(1 - y),
    lambda k, x, y: 1e4 + 1e-9 * y * y - past(1e-9 * y * y),
    lambda k, x, y: past(y) - pm.delayed(y, 3.0),
    lambda k, x, y: past(y) - past(past(y)),
    lambda k, x, y: y - (1 - k) * past(y) - k * x,
    lambda k, x, y: k * x * (1 - x) - past(k * x * (1 - x)),
    lambda k, x, y: k * x * y - k * past(x) * past(y) - k * x,
    lambda k, x, y: y / (x + y) - past(y) / past(x + y),
    lambda k, x, y: np.maximum(y - 0.1, 0) - past(np.maximum(y - 0.1, 0)),
]
FREE = [
    lambda k, x, y: past(y) - k * x,
    lambda k, x, y: -k * x * past(y),
    lambda k, x, y: -(x**k) * past(y),
    lambda k, x, y: -x / (1 + x) * past(y) + past(x),
    lambda k, x, y: y * (1 - past(x)) - x,
    lambda k, x, y: past(y) * (1 - x - y),
    lambda k, x, y: past(y * (1 - x)) - x,
    lambda k, x, y: k * past(1 - y) - x,
    lambda k, x, y: -(x - past(y)),
    lambda k, x, y: past(y) - y,
    lambda k, x, y: k * (1 - np.exp(-past(y))) - x,
    lambda k, x, y: (1 - x) * (1 - past(y)) - x,
    lambda k, x, y: (1 - x) * (1 - np.exp(-past(y))) - x,
    lambda k, x, y: past(y) * (y + x) - 0.3 * past(y) * (y + x) - past(y) * x,
    lambda k, x, y: past(y) - k * past(y),
    lambda k, x, y: past(y) - past(x * y) - x,
    lambda k, x, y: k * past(y) * (1 - past(x)),
    lambda k, x, y: (k - 1) * past(y),
    lambda k, x, y: past(x) / (1 + past(x) ** 10) - k * x,
    lambda k, x, y: k * x * (1 - past(x)),
    lambda k, x, y: -x / (x + y) * past(y),
]
FEEDBACK = [
    lambda k, x, y: -0.3 * past(x),
    lambda k, x, y: y - k * past(x) - x,
    lambda k, x, y: 1 - np.tanh(past(x)) * 2,
]


class Written(pm.Model):
    states = ("R", "E")
    nonnegative = False
    k: float = 0.5
    rate: object = None

    def equations(self, t, state):
        return {"R": self.rate(self.k, state.R, state.E), "E": 0}


class Counted(Written):
    nonnegative = True


def emptied(rate, kind=Written, k=0.5):
    move = Move(time=1, source="R", target="E", fraction=1)
    model, history = kind(rate=rate, k=k), {"R": 0.5, "E": 0.25}
    return pm.simulate(model, 1, history, dt=0.25, events=move, on_negative="ignore")["R"][-1]


@pytest.mark.parametrize("rate", DRAINED)
def test_draining_is_read_from_the_equations(rate):
    with pytest.raises(pm.InputError, match="out of R, which a delay drains"):
        emptied(rate)


@pytest.mark.parametrize("rate", FREE)
def test_other_delayed_terms_allow_a_move(rate):
    assert emptied(rate) == emptied(rate, Counted) == 0


@pytest.mark.parametrize("rate", FEEDBACK)
def test_delayed_feedback_drains_only_a_state_that_cannot_be_negative(rate):
    assert emptied(rate) == 0
    with pytest.raises(pm.InputError, match="which a delay drains"):
        emptied(rate, Counted)


def test_the_verdict_does_not_depend_on_the_values_that_came_first():
    def rate(k, x, y):
        return k * y - past(k * y)

    for k in (0.0, 0.5):
        with pytest.raises(pm.InputError, match="which a delay drains"):
            emptied(rate, k=k)
