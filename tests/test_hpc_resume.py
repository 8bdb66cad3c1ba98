import numpy as np
import pytest
from scipy import stats
from support.cases import HISTORY as SEIRS_HISTORY
from support.hpc import HISTORY, Walk, finish, start

import pymal as pm
from pymal.errors import ReproducibilityWarning

Gamma, Seasonal = pm.delays.Gamma, pm.forcing.Seasonal
SEIRS = pm.models.DelayedSEIRS.preset("case_a")


class Patches(pm.Model):
    states = ("x",)
    rate: float = 0.2
    death: float = 0.1

    def equations(self, t, state):
        arriving = pm.delayed(pm.delayed(state.x[::-1], 0.33), 1.2, mortality=self.death)
        noise = 0.1 * state.x * pm.noise("b") + 0.01 * state.x * pm.noise("a")
        return {"x": self.rate * (arriving - state.x) + noise}

    def outputs(self, t, state):
        return {"earlier": pm.delayed(state.x.sum(), 0.45)}


CASES = {
    "noise": (Walk(), HISTORY, {"paths": range(70, 3, -2)}),
    "one path": (Walk(), {"x": np.cos}, {"initial": {"x": 2}}),
    "rk4": (Walk(sigma=0, lag=0.73), {"x": np.cos}, {}),
    "euler": (Walk(sigma=0), HISTORY, {"method": "euler"}),
    "density": (Walk(lag=Gamma(mean=20, sd=9), rate=0.02), {"x": np.cos}, {"paths": 5}),
    "density, rk4": (Walk(lag=stats.lognorm(0.4, scale=15), sigma=0, rate=0.02), HISTORY, {}),
    "vary": (Walk(), HISTORY, {"paths": 3, "vary": {"lag": [0.2, 1.55], "history.x": [0, 2]}}),
    "objects": (Walk(), HISTORY, {"vary": {"lag": [Gamma(mean=1, sd=0.3), 0.5]}}),
    "forcing": (
        Patches(rate=Seasonal(0.2, 0.5, period=7), death=Seasonal(0.1, 0.5, period=3)),
        {"x": [1.0, 2.0, 3.0]},
        {"paths": 6, "on_negative": "clip"},
    ),
    "events": (
        SEIRS,
        SEIRS_HISTORY,
        {
            "events": [
                pm.events.MassTreatment(time=[3, 10.1, 20], coverage=0.5, efficacy=0.9),
                pm.events.Spraying(
                    time=[5, 30], coverage=0.6, efficacy=0.5, decay=0.01, feeding_rate=0.3
                ),
                pm.events.Scale(time=8, until=25, parameter="beta", factor=Seasonal(1, 0.5)),
            ],
            "vary": {"events.0.coverage": [0.2, 0.8]},
            "on_negative": "ignore",
        },
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_repeated_resuming_has_the_bits_of_an_unbroken_run(case, tmp_path):
    model, history, options = CASES[case]
    options = options | {"dt": 0.1, "seed": 4}
    solution = pm.simulate(model, (-1, -0.96), history, **options, resumable=True)
    for end, backend in [
        (0.3, "auto"),
        (10.1, "tape"),
        (10.17, "tape"),
        (10.19, "tape"),
        (41, "auto"),
    ]:
        solution.save(tmp_path / "run.npz")
        solution = pm.resume(model, pm.load(tmp_path / "run.npz"), end, backend=backend)
        unbroken = pm.simulate(model, (-1, 50), history, **options, t_eval=solution.t)
        assert solution.t[-1] == end
        for name in unbroken:
            np.testing.assert_array_equal(solution[name], unbroken[name])


@pytest.mark.heavy
def test_a_new_process_carries_on_with_a_drawn_seed(tmp_path):
    model = Walk(lag=Gamma(mean=2, sd=1))
    first = pm.simulate(model, 5.1, HISTORY, dt=0.1, paths=40, resumable=True)
    first.save(tmp_path / "first.npz")
    code = """
        model = Walk(lag=pm.delays.Gamma(mean=2, sd=1))
        pm.resume(model, pm.load("first.npz"), 9, t_eval=[9, 5.25], workers=2).save("rest.npz")
    """
    finish(start(tmp_path, code, PYTHONHASHSEED="1"))
    whole = pm.simulate(model, 9, HISTORY, dt=0.1, paths=40, seed=first.seed, t_eval=[9, 5.25])
    np.testing.assert_array_equal(pm.load(tmp_path / "rest.npz")["x"], whole["x"])


def test_what_cannot_be_stored_is_demanded_again():
    class Own(pm.events.Set):
        pass

    options = {
        "events": [Own(time=3, parameter="rate", value=1)],
        "vary": {"lag": [stats.gamma(2, scale=0.2), stats.uniform(0.1, 1)]},
    }
    first = pm.simulate(Walk(), 2, HISTORY, dt=0.1, seed=1, resumable=True, **options)
    for name in options:
        with pytest.raises(ValueError, match=f"the same {name}="):
            pm.resume(Walk(), first, 4, **options | {name: None})
    with pytest.raises(ValueError, match="differs in events"):
        pm.resume(Walk(), first, 4, **options | {"events": ()})
    whole = pm.simulate(Walk(), 4, HISTORY, dt=0.1, seed=1, **options)
    np.testing.assert_array_equal(pm.resume(Walk(), first, 4, **options)["x"], whole["x"][:, 20:])


def test_refusals():
    first = pm.simulate(Walk(), 2, HISTORY, dt=0.1, resumable=True)
    for model, solution, end, message in [
        (Patches(), first, 3, "differs in the model"),
        (Walk(rate=0.51), first, 3, r"parameter rate \(0.5, not 0.51\)"),
        (Walk(lag=5), first, 3, "parameter lag"),
        (Walk(sigma=0), first, 3, "parameter sigma"),
        (Walk(), first, 2, "not after"),
        (Walk(), "first.npz", 3, "pm.load"),
        (Walk(), pm.simulate(Walk(), 2, HISTORY, dt=0.1), 3, "resumable=True"),
        (Walk(), pm.resume(Walk(), first, 3, resumable=False), 4, "resumable=True"),
    ]:
        with pytest.raises(ValueError, match=message):
            pm.resume(model, solution, end)
    with pytest.raises(ValueError, match="outside the run"):
        pm.resume(Walk(), first, 3, t_eval=[1])
    quiet = pm.simulate(Walk(sigma=0), 2, HISTORY, dt=0.1, resumable=True)
    with pytest.raises(ValueError, match="parameter sigma"):
        pm.resume(Walk(), quiet, 3)


def test_the_snapshot_has_named_parts_and_a_longer_past_will_do():
    first = pm.simulate(Walk(), 2, HISTORY, dt=0.1, paths=3, resumable=True)
    expected, snapshot = pm.resume(Walk(), first, 3)["x"], first.snapshot
    np.testing.assert_array_equal(snapshot["states"]["x"], first["x"][:, -1])
    ((key, past),) = snapshot["past"].items()
    np.testing.assert_array_equal(past[:, -7:, 0], first["x"][:, -8:-1])
    snapshot["past"][key] = np.pad(past, [(0, 0), (5, 0), (0, 0)])
    np.testing.assert_array_equal(pm.resume(Walk(), first, 3)["x"], expected)
    snapshot["past"][key] = past[:, 1:]
    with pytest.raises(pm.FileFormatError, match="shape"):
        pm.resume(Walk(), first, 3)


def test_another_simd_level_warns():
    first = pm.simulate(Walk(), 2, HISTORY, dt=0.1, resumable=True)
    first.provenance.__dict__["simd"] = "other"
    with pytest.warns(ReproducibilityWarning, match="other"):
        pm.resume(Walk(), first, 3)
