import tracemalloc
from fractions import Fraction

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support.hpc import HISTORY, LEVELS, RUN, Walk, check_against_numpy, check_same_bits

import pymal as pm
from pymal.ensembles import sketch
from pymal.ensembles.tally import Layout, Tally, part_of
from pymal.errors import LimitError, ReproducibilityWarning
from pymal.simulation.diagnostics import Findings

MANY_TIMES = RUN | {"t_eval": np.linspace(0.1, 2, 60)}


def summarize(model=None, **options):
    return pm.summarize(model or Walk(), 2, HISTORY, **RUN | options)


def simulate(model=None, **options):
    return pm.simulate(model or Walk(), 2, HISTORY, **RUN | options)


class Groups(pm.Model):
    states = ("x", "y")
    rates: np.ndarray = (0.1, 0.5, 2.0)

    def equations(self, t, state):
        return {"x": -self.rates * state.x + pm.noise("w"), "y": state.x.sum()}


@pytest.mark.parametrize(
    "options",
    [
        {"paths": 2},
        {"paths": 501},
        {"paths": 150_001},
        {"paths": range(900, 3, -7)},
        {"paths": 7, "vary": {"rate": np.linspace(0, 1, 300)}},
        {"paths": 5000, "vary": {"lag": [0.3, 0.75], "history.x": [0, 1]}, **MANY_TIMES},
        {"paths": 600, "events": [pm.events.Scale(time=1, parameter="sigma", factor=3)]},
    ],
)
def test_statistics_are_numpys_on_any_number_of_threads(options):
    one, two = summarize(workers=1, **options), summarize(workers=2, **options)
    check_against_numpy(one, simulate(**options))
    check_same_bits(one, two)


def test_vector_states_and_negative_paths():
    call = (Groups(), 2, {"x": 1.0, "y": 0.0})
    options = RUN | {"paths": 700, "vary": {"initial.y": [0, 1]}}
    with pytest.warns(pm.NegativeStateWarning, match="of 1,400 paths") as caught:
        summary = pm.summarize(*call, **options)
    assert len(caught) == 1
    assert summary.mean["x"].shape == (2, 3, 3)
    check_against_numpy(summary, pm.simulate(*call, **options, on_negative="ignore"))
    with pytest.raises(pm.SimulationError, match="went negative"):
        pm.summarize(*call, **options | {"paths": 10**7}, on_negative="raise", workers=2)


def test_few_paths_give_numpys_quantiles_and_one_has_no_spread():
    exact = np.quantile(simulate(paths=37)["x"], LEVELS, axis=0)
    np.testing.assert_allclose(summarize(paths=37).quantile("x", LEVELS), exact, atol=1e-14)
    single = summarize(paths=1)
    np.testing.assert_array_equal(single.quantile("x", 0.3), simulate(paths=1)["x"][0])
    assert np.isnan(single.std["x"]).all()


def tally_of(values, layout, cuts=()):
    """Of (paths, cells) values, each stretch between `cuts` tallied apart as a rank would."""
    whole = Tally(layout)
    for start, stop in zip([0, *cuts], [*cuts, len(values)], strict=True):
        own = Tally(layout, start)
        while (first := own.runs.stop) < stop:
            runs = range(first, min(layout.leaf_around(first).stop, stop))
            own.add([part_of(layout, runs, values[None, first : runs.stop])], Findings())
        whole.add(own.parts(), Findings())
    return whole


def rank_error(values, found, levels):
    ordered = np.sort(values)
    below, up_to = (ordered.searchsorted(found, side) / len(values) for side in ("left", "right"))
    return max((below - levels).max(), (levels - up_to).max())


def test_quantiles_hold_for_any_order_and_splitting_changes_no_bit():
    paths, rng = 300_001, np.random.default_rng(1)
    ramp = np.arange(paths, dtype=float)
    wide = rng.choice([-1, 1], paths) * 10 ** rng.uniform(-300, 300, paths)
    values = np.column_stack([ramp, -ramp, ramp % 1024, wide, rng.geometric(0.9, paths)])
    # As for many values a path, which gives the shortest leaves.
    layout = Layout.of(1, paths, 10**6, quantiles=True)._replace(cells=5)
    tally, split = tally_of(values, layout), tally_of(values, layout, [1, 77, 4096, 99_999])
    np.testing.assert_array_equal(tally.moments, split.moments)
    np.testing.assert_array_equal(tally.points, split.points)
    levels = np.linspace(0, 1, 2001)
    layer = sketch.Layer(paths, layout.error, tally.points[0])
    found = sketch.quantiles_of([layer], values.min(0), values.max(0), levels)
    for column, quantiles in zip(values.T, found.T, strict=True):
        assert rank_error(column, quantiles, levels) <= 0.004


@pytest.mark.parametrize(("centre", "spread"), [(1.0, 1e-15), (1e-250, 1e-251), (1e250, 1e249)])
def test_spreads_are_exact_where_numpy_itself_fails(centre, spread):
    values = centre + spread * np.random.default_rng(2).normal(size=1000)
    mean, _, rms = tally_of(values[:, None], Layout(1, 1000, 1, 64, 0, 0)).moments[:3, 0, 0]
    exact = [Fraction(value) / Fraction(spread) for value in values]
    average = sum(exact) / 1000
    assert mean / spread == pytest.approx(float(average), rel=1e-15)
    variance = sum((value - average) ** 2 for value in exact) / 1000
    assert rms / spread == pytest.approx(float(variance) ** 0.5, rel=1e-13)


def test_outputs_that_are_not_finite_are_not_hidden():
    class Roots(Walk):
        def outputs(self, t, state):
            return {"root": np.sqrt(state.x), "pole": 1 / np.maximum(state.x, 0)}

    summary = summarize(Roots(), paths=40_000, t_eval=[2])
    assert np.isnan([summary.mean["root"], summary.quantile("root", 0.1)]).all()
    assert summary.mean["pole"] == summary.quantile("pole", 0.99) == np.inf
    assert np.isfinite(summary.quantile("pole", 0.1))


def test_memory_does_not_follow_the_paths():
    def peak(paths):
        tracemalloc.start()
        summarize(paths=paths, workers=1)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(1_000_000) < 1.5 * peak(100_000) < 8 * 15 * 1_000_000 / 4


def test_what_cannot_fit_is_refused_at_once():
    with pytest.raises(LimitError, match=r"quantiles=\(\)"):
        summarize(paths=10**4, t_eval=np.linspace(0, 2, 10**4), vary={"rate": np.ones(10**5)})


def test_without_quantiles():
    summary = summarize(paths=3000, quantiles=(), **MANY_TIMES)
    values = simulate(paths=3000, **MANY_TIMES)["x"]
    np.testing.assert_allclose(summary.std["x"], values.std(axis=0, ddof=1), rtol=1e-12)
    with pytest.raises(ValueError, match=r"quantiles=\(\)"):
        summary.quantile("x", 0.5)
    assert "x_mean" in summary.to_dataframe()
    plt.close(summary.plot())


def test_bad_arguments():
    with pytest.raises(ValueError, match="between 0 and 1"):
        summarize(paths=5, quantiles=[5, 95])
    with pytest.raises(TypeError, match="paths = None"):
        summarize(paths=None)
    with pytest.raises(TypeError, match="intracommunicator"):
        summarize(paths=5, comm="world")
    with pytest.raises(KeyError, match="Did you mean 'x'"):
        summarize(paths=5).mean["X"]


def test_progress_plot_and_exports(capsys):
    summary = summarize(paths=600, vary={"rate": [0.1, 0.2]}, quantiles=[0.025], progress=True)
    assert "1200/1200" in capsys.readouterr().err
    dataset = summary.to_xarray()
    assert dataset["x_mean"].dims == ("set", "time")
    np.testing.assert_array_equal(dataset["x_q2.5"], summary.quantile("x", 0.025))
    np.testing.assert_array_equal(summary.to_dataframe()["x_std"], summary.std["x"].ravel())
    figure = summary.plot()
    median = summary.quantile("x", 0.5)[1, np.argsort(summary.t)]
    np.testing.assert_array_equal(figure.axes[0].lines[1].get_ydata(), median)
    plt.close(figure)


def test_saved_jobs_merge_in_any_order(tmp_path):
    options = {"vary": {"rate": [0.1, 0.9]}}
    for job, paths in enumerate([range(3), range(3, 9000, 2), range(8998, 3, -2)]):
        summarize(paths=paths, **options).save(tmp_path / f"{job}.npz")
    a, b, c = (pm.load(tmp_path / f"{job}.npz") for job in range(3))
    check_against_numpy(a.merge(b, c), simulate(paths=9000, **options))
    check_same_bits(a.merge(b, c), c.merge(a, b))
    a.merge(c).save(tmp_path / "two.npz")
    check_against_numpy(pm.load(tmp_path / "two.npz").merge(b), simulate(paths=9000, **options))


@pytest.mark.parametrize("size", [40, 600])
def test_a_long_chain_of_merges_stays_accurate_and_small(size):
    merged = summarize(paths=size, t_eval=[2])
    for job in range(1, 250):
        merged = merged.merge(summarize(paths=range(job * size, (job + 1) * size), t_eval=[2]))
    assert merged.paths == (range(250 * size),)
    check_against_numpy(merged, simulate(paths=250 * size, t_eval=[2]))
    assert sum(layer["points"].size for layer in merged.sketches["x"]) < 20_000


def test_overlap_is_refused_exactly_when_a_path_is_shared():
    ranges = [
        range(5),
        range(4, 9),
        range(5, 6),
        range(1, 40, 6),
        range(3, 40, 4),
        range(30, 0, -6),
    ]
    summaries = {paths: summarize(paths=paths) for paths in ranges}
    for a in ranges:
        for b in ranges:
            if shared := set(a) & set(b):
                with pytest.raises(ValueError, match=f"overlap: path {min(shared)} "):
                    summaries[a].merge(summaries[b])
            else:
                assert summaries[a].merge(summaries[b]).count == len(a) + len(b)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 6}, "seed"),
        ({"dt": 0.05}, "dt"),
        ({"model": Walk(rate=0.6)}, "parameter rate"),
        ({"t_eval": [0.5, 2, 1.3]}, "t_eval"),
        ({"initial": {"x": 2}}, "initial"),
        ({"quantiles": ()}, "quantiles"),
    ],
)
def test_mismatched_summaries_are_refused(change, named):
    with pytest.raises(ValueError, match=f"differ in {named}"):
        summarize(paths=5).merge(summarize(paths=range(5, 9), **change))


def test_merging_across_simd_levels_warns():
    other = summarize(paths=range(5, 9))
    other.provenance.__dict__["simd"] = "other"
    with pytest.warns(ReproducibilityWarning, match="other"):
        summarize(paths=5).merge(other)


@pytest.mark.heavy
def test_any_split_of_rows_and_leaves_gives_the_same_tally():
    rng = np.random.default_rng(4)
    for _ in range(300):
        rows, paths = int(rng.integers(1, 4)), int(rng.integers(1, 70))
        layout = Layout(rows, paths, 2, 8, int(rng.choice([4, 8])), min(paths, 3))
        values = rng.normal(size=(rows * paths, 2))
        cuts = sorted(rng.integers(0, rows * paths + 1, 4).tolist())
        whole, split = tally_of(values, layout), tally_of(values, layout, cuts)
        np.testing.assert_array_equal(whole.moments, split.moments)
        np.testing.assert_array_equal(whole.points, split.points)
        means = values.reshape(rows, paths, 2).mean(axis=1)
        np.testing.assert_allclose(whole.moments[0], means, atol=1e-15)
