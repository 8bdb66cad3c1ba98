"""Every name of a parameter works everywhere. The models decay, so their answers are known."""

from typing import ClassVar

import numpy as np
import pytest

import pymal as pm
from pymal.errors import InputError, ModelError
from pymal.events import BedNets, MassTreatment, Scale, Set, Spraying
from pymal.forcing import Seasonal
from pymal.simulation.rows import Rows

GAMMA = np.array([0.1, 0.2, 0.3])
ONES = {"x": [1.0, 1.0, 1.0]}


class Decay(pm.Model):
    states = ("x",)
    gamma: pm.Probability = GAMMA
    contacts: pm.Vector = np.zeros((3, 3))
    k: pm.Rate = 1.0

    def equations(self, t, state):
        return {"x": self.contacts @ np.ones(3) - self.k * self.gamma * state.x}


class Lagged(pm.Model):
    states = ("x", "y")
    T: pm.Delay = (1.0, 2.0)

    def equations(self, t, state):
        return {"x": 0 * state.x, "y": pm.delayed(state.x, self.T)}


class Patches(pm.Model):
    states = ("I",)
    infected = ("I",)
    beta: pm.Rate = 0.6
    gamma: pm.Rate = (0.5, 0.2)

    def equations(self, t, state):
        return {"I": pm.infection(self.beta * state.I * (1 - state.I)) - self.gamma * state.I}


def end(model=None, history=ONES, **options):
    return pm.simulate(model or Decay(), 2, history, dt=0.01, **options)["x"][..., -1]


def test_replace_sets_entries_and_leaves_the_original():
    model = Decay()
    changed = model.replace(**{"gamma[1]": 0.5, "contacts[0,2]": 3, "gamma[2]": 0.0})
    assert changed == Decay(gamma=[0.1, 0.5, 0], contacts=[[0, 0, 3], [0, 0, 0], [0, 0, 0]])
    assert model == Decay()
    assert model.replace(**{"gamma[1]": 0.5, "gamma": [1, 1, 1]}).gamma.tolist() == [1, 0.5, 1]


def test_an_entry_may_be_a_forcing_and_a_number_again():
    season = Seasonal(mean=0.2, amplitude=0.5, period=1)
    forced = Decay().replace(**{"gamma[1]": season})
    assert forced == Decay(gamma=[0.1, season, 0.3])
    assert forced.replace(**{"gamma[1]": 0.2}) == Decay()
    found = end(forced, vary={"gamma[2]": [0.4, 0.5]})
    np.testing.assert_allclose(found, np.exp(-2 * np.array([[0.1, 0.2, 0.4], [0.1, 0.2, 0.5]])))


@pytest.mark.parametrize("value", [-0.1, 1.5, np.float64(2), np.nan, np.inf])
@pytest.mark.parametrize("name", ["gamma", "gamma[1]"])
def test_replace_keeps_its_checks(name, value):
    with pytest.raises(InputError, match=r"gamma.* (out of range|not finite)"):
        Decay().replace(**{name: value})


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("gamma[3]", r"no gamma\[3\], since gamma has shape \(3,\).*gamma\[0\] to gamma\[2\]"),
        ("contacts[1]", r"contacts\[0, 0\] to contacts\[2, 2\]"),
        ("k[0]", "Name k itself"),
        ("gamma[-1]", "counted from 0"),
        ("gama[1]", "Did you mean 'gamma'"),
    ],
)
def test_a_bad_entry_is_explained_everywhere(name, message):
    for call in (
        lambda: Decay().replace(**{name: 0.5}),
        lambda: end(vary={name: [0.5]}),
        lambda: end(events=[Set(time=1, parameter=name, value=0.5)]),
        lambda: pm.threshold(Decay(), name),
    ):
        with pytest.raises(InputError, match=message):
            call()


def test_an_entry_is_named_once_and_takes_one_number():
    with pytest.raises(InputError, match="twice"):
        end(vary={"contacts[0,1]": [1], "contacts[0, 1]": [2]})
    with pytest.raises(InputError, match="single number"):
        end(vary={"gamma[1]": [[0.1, 0.2]]})
    with pytest.raises(InputError, match="one value for this entry"):
        end(events=[Set(time=1, parameter="gamma[1]", value=GAMMA)])


def test_vary_entries_beside_other_columns():
    found = end(vary={"gamma[0]": [0.5, 0.6], "k": [1, 2], "gamma[2]": [0.7, 0.0]})
    np.testing.assert_allclose(found, np.exp(-2 * np.array([[0.5, 0.2, 0.7], [1.2, 0.4, 0]])))
    found = end(vary={"gamma[1]": [0.5, 0.6], "gamma": [0, 0], "contacts[2, 0]": [1, 2]})
    np.testing.assert_allclose(found, [[1, np.exp(-1), 3], [1, np.exp(-1.2), 5]])


def test_every_row_of_an_entry_is_in_range():
    with pytest.raises(InputError, match=r"row 2: gamma\[1\] = -1"):
        end(vary={"gamma[1]": [0.5, 0.6, -1, 0.7]})


def test_a_sweep_of_an_entry_builds_few_models(monkeypatch):
    built, row = set(), Rows._row
    monkeypatch.setattr(Rows, "_row", lambda rows, n: built.add(n) or row(rows, n))
    lags = np.tile([0.5, 1.5], 50)
    history = {"x": [1.0, 1.0], "y": 0.0}
    options = {"dt": 0.1, "initial": {"x": 0.0}, "vary": {"T[1]": lags}}
    y = pm.simulate(Lagged(), 3, history, **options)["y"][..., -1]
    np.testing.assert_allclose(y, np.stack([np.ones(100), lags], axis=1))
    assert built <= {0, 1}


def test_vary_one_group_of_the_start():
    vary = {"history.x[0]": [2, 3], "initial.x[2]": [4, 5]}
    np.testing.assert_allclose(end(vary=vary), [[2, 1, 4], [3, 1, 5]] * np.exp(-2 * GAMMA))
    for name, message in [("history.x[3]", r"x\[0\] to x\[2\]"), ("initial.x[-1]", "from 0")]:
        with pytest.raises(InputError, match=message):
            end(vary={name: [1.0]})


def test_a_varied_group_replaces_only_its_part_of_a_function_of_time():
    history = {"x": lambda t: np.array([-t, -t]), "y": 0.0}
    y = pm.simulate(Lagged(), 1, history, dt=0.1, vary={"history.x[0]": [2, 3]})["y"][..., -1]
    np.testing.assert_allclose(y, [[2, 1.5], [3, 1.5]])


def test_events_on_entries_and_the_whole_act_in_time_order():
    events = [
        Scale(time=1.5, parameter="gamma[1]", factor=2),
        Set(time=1, parameter="gamma", value=0.4),
        Set(time=0.5, parameter="gamma[0]", value=1.0),
    ]
    np.testing.assert_allclose(end(events=events), np.exp(-np.array([0.95, 0.8, 0.7])))
    with pytest.raises(InputError, match=r"t = 1.5: gamma\[1\] = 1.2"):
        end(events=events, vary={"events.0.factor": [1, 3]})


def test_an_event_forces_one_entry_within_its_own_range():
    season = Seasonal(mean=1, amplitude=0.5, period=1)
    events = [Set(time=0, parameter="contacts[0, 1]", value=season)]
    np.testing.assert_allclose(end(Decay(k=0), events=events), [3, 1, 1])
    forced = Decay(gamma=GAMMA * season)
    found = end(forced, events=[Scale(time=1, parameter="gamma[0]", factor=5)])
    np.testing.assert_allclose(found, np.exp(-np.array([0.6, 0.4, 0.6])))
    with pytest.raises(InputError, match=r"gamma\[2\] = 2.2"):
        end(forced, events=[Scale(time=1, parameter="gamma[2]", factor=5)])


def test_entries_of_events_vary_resume_and_export(tmp_path):
    events = [Scale(time=1, parameter="gamma", factor=[1, 1, 1])]
    vary = {"events.0.factor[2]": [0, 2], "history.x[1]": [2, 3], "contacts[0, 1]": [0, 0]}
    options = {"dt": 0.01, "events": events, "vary": vary, "resumable": True}
    pm.simulate(Decay(), 1.5, ONES, **options).save(tmp_path / "run.npz")
    rest = pm.resume(Decay(), pm.load(tmp_path / "run.npz"), 2)
    expected = [[1, 2, 1], [1, 3, 1]] * np.exp(-np.array([[0.2, 0.4, 0.3], [0.2, 0.4, 0.9]]))
    np.testing.assert_allclose(rest["x"][..., -1], expected)
    assert set(vary) <= set(rest.to_dataframe()) & set(rest.to_xarray().coords)
    with pytest.raises(InputError, match="differs in vary"):
        pm.resume(Decay(), rest, 3, vary=vary | {"events.0.factor[2]": [0, 1]})


def test_sensitivity_gives_an_entry():
    indices = pm.sensitivity(Patches())
    assert (indices["gamma[0]"], indices["gamma[1]"]) == pytest.approx((0, -1))
    assert "gamma[2]" not in indices


def test_a_fit_takes_a_number_beside_a_forcing():
    model = Decay(gamma=[0.5, Seasonal(mean=0.2, amplitude=0.5, period=1), 0.3])
    times = np.arange(7.0)
    data = np.exp(-np.outer(GAMMA, times)) + 1e-5 * (-1) ** times
    fitted = pm.fit(
        model, data, ONES, {"gamma[0]": (0, 1)}, times=times, state="x", errors="normal", dt=0.05
    )
    assert fitted.estimates["gamma[0]"] == pytest.approx(0.1, abs=1e-4)
    assert fitted.apply(model).gamma[0] == fitted.estimates["gamma[0]"]


class Village(pm.Model):
    states = ("sick", "well", "flies")
    intervention_targets: ClassVar = {"mortality": "g", "source": "sick", "target": "well"}
    g: pm.Rate = 0.0
    bites: pm.Rate = 0.0

    def equations(self, t, state):
        return {"sick": self.bites, "well": 0, "flies": -self.g * state.flies}


def test_a_model_says_what_interventions_act_on_and_a_subclass_adds_to_it():
    class Netted(Village):
        intervention_targets: ClassVar = {"transmission": ["bites"]}

    events = [
        MassTreatment(time=1, coverage=0.5),
        Spraying(time=1, coverage=0.5, efficacy=1, feeding_rate=1),
        BedNets(time=1, coverage=1, efficacy=0.75),
    ]
    run = pm.simulate(
        Netted(bites=1), 2, {"sick": 1, "well": 0, "flies": 1}, dt=0.01, events=events
    )
    np.testing.assert_allclose([run[n][-1] for n in Netted.states], [1.25, 1, np.exp(-0.5)])


@pytest.mark.parametrize(
    ("targets", "message"),
    [
        ({"sorce": "sick"}, "Did you mean 'source'"),
        ({"source": 1}, "give a name"),
        ({"target": ("well", "flies")}, "one state"),
        (("sick",), "give a dict"),
    ],
)
def test_bad_targets_are_explained(targets, message):
    model = type("Wrong", (Village,), {"intervention_targets": targets})()
    history = dict.fromkeys(model.states, 1)
    with pytest.raises((InputError, ModelError), match=message):
        pm.simulate(model, 2, history, dt=1, events=[MassTreatment(time=1, coverage=0.5)])
