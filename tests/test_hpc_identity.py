"""Saved work outlives a rearrangement of the equations, and no change to what they mean."""

import numpy as np
import pytest
from support.hpc import check_same_bits

import pymal as pm
from pymal.simulation.plan import prepare
from pymal.simulation.request import as_request
from pymal.simulation.restart.identity import identity_of

RUN = {"dt": 0.1, "paths": 3, "seed": 2}
HISTORY = {"x": 1.0, "y": np.cos}


def model(rates, outputs=lambda p, t, x, y: {}):
    class Pair(pm.Model):
        states = ("x", "y")
        nonnegative = False
        a: float = 0.3
        b: float = pm.forcing.Seasonal(0.2, 0.5, period=3)
        c: float = pm.forcing.Seasonal(0.6, 0.9, period=2)

        def equations(self, t, state):
            return {"x": rates(self, t, state.x, state.y), "y": pm.noise("w") - state.y}

        def outputs(self, t, state):
            return outputs(self, t, state.x, state.y)

    return Pair()


def identity(rates):
    return identity_of(prepare(as_request(model(rates), 1, HISTORY, RUN)))


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (lambda p, t, x, y: p.a * (x - y) + 1, lambda p, t, x, y: 1 - y * p.a + p.a * x),
        (lambda p, t, x, y: x / (1 + x), lambda p, t, x, y: 1 - 1 / (x + 1)),
        (lambda p, t, x, y: 0.1 * (3 * x), lambda p, t, x, y: 0.1 * 3 * x),
        (lambda p, t, x, y: x**5, lambda p, t, x, y: x * x**4),
        (lambda p, t, x, y: np.minimum(x * y, t), lambda p, t, x, y: np.minimum(t, y * x)),
        (lambda p, t, x, y: x, lambda p, t, x, y: pm.flow("cases", pm.infection(x))),
    ],
)
def test_rearranged_equations_are_the_same(one, other):
    assert identity(one) == identity(other)


def test_equations_that_differ_anywhere_are_not():
    forms = [
        lambda p, t, x, y: x,
        lambda p, t, x, y: y,
        lambda p, t, x, y: -x,
        lambda p, t, x, y: x + 1e-300,
        lambda p, t, x, y: x * (1 + 1e-12),
        lambda p, t, x, y: x * 2.0**64,
        lambda p, t, x, y: x + pm.noise("w"),
        lambda p, t, x, y: x + pm.noise("v"),
        lambda p, t, x, y: abs(x),
        lambda p, t, x, y: x**1.5,
        lambda p, t, x, y: x**y,
        lambda p, t, x, y: y**x,
        lambda p, t, x, y: x / (y - y),
        lambda p, t, x, y: np.minimum(x, 1e9),
        lambda p, t, x, y: np.minimum(x, np.inf),
        lambda p, t, x, y: np.maximum(x, 1e9),
        lambda p, t, x, y: np.where(t < 3650, x, y),
        lambda p, t, x, y: np.where(t <= 3650, x, y),
        lambda p, t, x, y: np.where(t < 3651, x, y),
        lambda p, t, x, y: np.where(t < 3650, y, x),
        lambda p, t, x, y: pm.delayed(x, 1, 2),
        lambda p, t, x, y: pm.delayed(x, 2, 1),
        lambda p, t, x, y: p.b * pm.delayed(x, 1),
        lambda p, t, x, y: pm.delayed(p.b * x, 1),
        lambda p, t, x, y: pm.delayed(x, pm.delays.Gamma(mean=1, sd=p.a)),
        lambda p, t, x, y: pm.delayed(x, pm.delays.Gamma(mean=2, sd=p.a)),
        lambda p, t, x, y: pm.delayed(x, pm.delays.LogNormal(mean=1, sd=p.a)),
    ]
    assert len({identity(form)["the equations"] for form in forms}) == len(forms)


def first_spelling(p, t, x, y):
    twice = pm.delayed(p.a * x * y, 0.5) + pm.delayed(p.a * (y * x), 0.5)
    return pm.delayed(y, 0.5, p.b) - pm.delayed(x, 0.5, p.c) + twice


def second_spelling(p, t, x, y):
    return 2 * pm.delayed(y * p.a * x, 0.5) - (pm.delayed(x, 0.5, p.c) - pm.delayed(y, 0.5, p.b))


@pytest.mark.parametrize("before", [first_spelling, second_spelling])
@pytest.mark.parametrize("after", [first_spelling, second_spelling])
def test_each_delayed_term_resumes_with_its_own_past(before, after):
    first = pm.simulate(model(before), 2, HISTORY, **RUN, resumable=True)
    rest = pm.resume(model(after), first, 4)
    whole = pm.simulate(model(before), 4, HISTORY, **RUN, t_eval=rest.t)
    np.testing.assert_allclose(rest["x"], whole["x"], rtol=0, atol=1e-13 * (before is not after))


def test_a_checkpoint_outlives_a_rearrangement_but_not_a_new_output(tmp_path):
    options = RUN | {"checkpoint": tmp_path / "run.npz"}
    first = pm.summarize(model(first_spelling), 2, HISTORY, **options)
    check_same_bits(pm.summarize(model(second_spelling), 2, HISTORY, **options), first)
    with pytest.raises(ValueError, match="differs in the outputs"):
        pm.summarize(model(first_spelling, lambda p, t, x, y: {"z": x}), 2, HISTORY, **options)


def test_a_resumed_run_may_have_new_outputs_unless_they_need_a_past():
    first = pm.simulate(model(first_spelling), 2, HISTORY, **RUN, resumable=True)
    rest = pm.resume(model(first_spelling, lambda p, t, x, y: {"z": x + y}), first, 3)
    np.testing.assert_array_equal(rest["z"], rest["x"] + rest["y"])
    with pytest.raises(ValueError, match="did not keep"):
        pm.resume(model(first_spelling, lambda p, t, x, y: {"z": pm.delayed(x, 1)}), first, 3)


# As first released. If one changes, users' checkpoints and resumable runs are refused.
RELEASED = {
    "DelayedSEIRS": ("2fffe16d7832e800", "e3b0c44298fc1c14"),
    "DelayedStandardIncidence": ("0ce74500cbc41011", "e3b0c44298fc1c14"),
    "Imperial": ("10d2c4a0ad3b5ded", "20e29c23d83bc2dc"),
    "RossMacdonald": ("cf174a81728a1b6c", "e3b0c44298fc1c14"),
    "TemporaryImmunity": ("253366a91527df4e", "36e9b70dc057a42f"),
    "TemporaryImmunityCounts": ("e824a79903ac6686", "e3b0c44298fc1c14"),
    "ThermalRossMacdonald": ("9220457d564fbcb5", "e3b0c44298fc1c14"),
    "VectorHostSEIRS": ("5361d6eeba490079", "49346c32fff3bf0d"),
    "Vigilant": ("3f2fc8a3ff68053e", "e3b0c44298fc1c14"),
}


@pytest.mark.parametrize("name", pm.models.__all__)
def test_built_in_models_keep_their_identity(name):
    cls = getattr(pm.models, name)
    history = cls.preset_history(cls.presets()[0])
    found = identity_of(prepare(as_request(cls(), 1, history, {"dt": 0.5})))
    assert (found["the equations"], found["the outputs"]) == RELEASED[name]
