"""Events, starting values, vary and levels broadcast over arrays of any shape."""

import numpy as np
import pytest
import xarray as xr
from support.grouped import BITING, ONES, RATES, STEP, Fading

import pymal as pm
from pymal.events import BedNets, MassTreatment, Move, Scale, Set

BY_AGE = np.array([[0.2], [0.5], [0.8]])
BY_BITING = np.array([0.25, 0.75])
VALUES = [BY_AGE, BY_BITING, BY_AGE * BY_BITING, np.array([0.5])]
HINT = r"shape \(3,\).*shape \(3, 2\).*values\[:, None\]"


def final(model=None, history=ONES, **options):
    solution = pm.simulate(model or Fading(), 2, history, t_eval=[2], **STEP, **options)
    return {name: solution[name][..., 0] for name in solution}


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def still(**declared):
    class Still(pm.Model):
        states = tuple(declared)

        def sizes(self):
            return declared

        def equations(self, t, state):
            return dict.fromkeys(declared, 0.0)

    return Still()


@pytest.mark.parametrize("value", VALUES)
def test_events_change_a_matrix(value):
    nets = BedNets(time=1, coverage=value, efficacy=1, transmission="rate")
    for event, later in (
        (Set(time=1, parameter="rate", value=value), value),
        (Scale(time=1, parameter="rate", factor=value), RATES * value),
        (nets, RATES * (1 - value)),
    ):
        close(final(events=event)["x"], np.exp(-RATES - later))


@pytest.mark.parametrize("share", VALUES)
@pytest.mark.parametrize(("target", "axis"), [("by_age", 1), ("by_biting", 0)])
def test_a_move_adds_up_the_axes_that_its_target_lacks(share, target, axis):
    found = final(events=MassTreatment(time=1, coverage=share, source="x", target=target))
    close(found["x"], (1 - share) * np.exp(-2 * RATES))
    close(found[target], (share * np.exp(-RATES)).sum(axis=axis))


START = np.array([[1.0, 2.0], [4.0, 8.0]])
NAMED = {"age": 2, "biting": 2}
EVERYONE = Move(time=1, source="a", target="b", fraction=1)


@pytest.mark.parametrize(
    ("source", "target", "expected"),
    [
        (NAMED, {"age": 2}, [3, 12]),
        (NAMED, {"biting": 2}, [5, 10]),
        (NAMED, {"biting": 2, "age": 2}, START.T),
        ((2, 2), (2, 1), [[3], [12]]),
        ((2, 2), (2, 2), START),
        ((2, 2), (), 15),
    ],
)
def test_names_or_shapes_say_which_axes_a_move_adds_up(source, target, expected):
    close(final(still(a=source, b=target), {"a": START, "b": 0}, events=EVERYONE)["b"], expected)


@pytest.mark.parametrize(
    ("source", "target", "message"),
    [
        ((2, 2), 2, "name the axes of both"),
        (NAMED, {"patch": 2}, r"\(age by biting\), into b, of shape \(2,\) \(patch\)"),
        (2, (2, 2), "same groups"),
    ],
)
def test_a_move_is_not_guessed(source, target, message):
    with pytest.raises(pm.InputError, match=message):
        final(still(a=source, b=target), {"a": 1, "b": 0}, events=EVERYONE)


@pytest.mark.parametrize("value", VALUES)
def test_starting_values_and_rows_broadcast(value):
    expected = value * np.exp(-2 * RATES)
    close(final(history=ONES | {"x": value})["x"], expected)
    close(final(history=ONES | {"x": lambda t: value})["x"], expected)
    close(final(initial={"x": value})["x"], expected)
    for name in ("history.x", "initial.x"):
        close(final(vary={name: [value, 2 * value]})["x"], [expected, 2 * expected])
    rates = np.broadcast_to(value, (3, 2))
    close(final(vary={"rate": [value, value / 2]})["x"], np.exp([-2 * rates, -rates]))


@pytest.mark.parametrize(("listed", "total"), [({}, 1.0), ({"rate": (3, 2)}, 3.0)])
def test_a_row_replaces_a_matrix_unless_sizes_lists_it(listed, total):
    class Summed(pm.Model):
        states = ("x",)
        rate: pm.Vector = RATES

        def sizes(self):
            return listed

        def equations(self, t, state):
            return {"x": self.rate.sum()}

    for row in (BY_BITING, BY_BITING[None]):
        found = final(Summed(), {"x": 0}, vary={"rate": [row, 2 * row]})["x"]
        close(found, [2 * total, 4 * total])


def test_rows_set_single_entries():
    found = final(vary={"history.x[2, 1]": [2, 3], "rate[0, 1]": [0, 0.5]})["x"]
    close(found[:, 2, 1], np.array([2, 3]) * np.exp(-1.2))
    close(found[:, 0, 1], [1, np.exp(-1)])
    close(found[:, 1, 0], np.exp(-0.6))


def test_starting_values_go_by_axis_name():
    close(final(history=ONES | {"x": {"age": BY_AGE[:, 0]}})["x"], BY_AGE * np.exp(-2 * RATES))
    labelled = xr.DataArray(RATES, {"age": [0, 5, 15], "biting": BITING})
    shuffled = labelled.isel(age=[2, 0, 1], biting=[1, 0]).T
    close(final(initial={"x": shuffled})["x"], RATES * np.exp(-2 * RATES))
    for wrong, message in (
        ({"sex": [1, 2]}, "'sex'"),
        ({"age": [1, 2]}, r"shape \(2,\): give it shape \(3,\)"),
        ({"age": [1, 2, 3], "biting": [1, 2]}, "give one of"),
        (labelled.assign_coords(age=[0, 5, 16]), "no value for age = 15"),
    ):
        with pytest.raises(pm.InputError, match=message):
            final(initial={"x": wrong})


@pytest.mark.parametrize("below", [BY_AGE, {"x": BY_AGE}, {"x": {"age": BY_AGE[:, 0]}}])
def test_levels_of_extinction_broadcast(below):
    found = pm.extinction_times(Fading(), 20, ONES, below=below, **STEP).times
    assert 0 <= found - (-np.log(BY_AGE) / RATES).max() < STEP["dt"]


@pytest.mark.parametrize(
    "options",
    [
        {"events": Set(time=1, parameter="rate", value=[1, 2, 3])},
        {"events": Scale(time=1, parameter="rate", factor=[1, 2, 3])},
        {"events": Move(time=1, source="x", target="gone", fraction=[1, 1, 1])},
        {
            "events": MassTreatment(
                time=1, coverage=[1] * 3, efficacy=[1] * 2, source="x", target="gone"
            )
        },
        {"history": ONES | {"x": [1, 2, 3]}},
        {"history": ONES | {"x": [1, 2, 3]}, "initial": {"x": RATES}},
        {"vary": {"rate": [[1, 2, 3]]}},
        {"vary": {"initial.x": [[1, 2, 3]]}},
    ],
)
def test_a_mismatch_names_both_shapes_and_the_remedy(options):
    with pytest.raises(pm.InputError, match=HINT):
        final(**options)


def test_values_that_fit_two_named_axes_follow_numpy_with_a_warning():
    model, hint = (
        still(a=NAMED, b=NAMED),
        r"read along biting.*values\[:, None\] for values along age",
    )
    with pytest.warns(UserWarning, match=hint):
        close(final(model, {"a": [1, 2], "b": 0})["a"], [[1, 2], [1, 2]])
    for _ in range(2):
        with pytest.warns(UserWarning, match=hint):
            found = final(model, {"a": 1, "b": 0}, events=EVERYONE.replace(fraction=[0, 1]))
        close(found["b"], [[0, 1], [0, 1]])


def test_a_factor_that_holds_a_forcing_runs_along_the_last_axis():
    doubled = pm.forcing.Table([0, 2], [2, 2])
    found = final(events=Scale(time=1, parameter="rate", factor=[doubled, 0.5]))
    close(found["x"], np.exp(-RATES * [3, 1.5]))
