"""Named axes: declaring them, and finding them again in results, files and plots."""

import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.grouped import BITING, EXAMPLES, ONES, RATES, STEP, Fading, decayed, fitted
from support.hpc import finish, start

import pymal as pm

DATA = Path(__file__).with_name("data") / "axes-1"
OLD = {"age": 5.0, "biting": "high"}  # its rate is 0.4
LEFT = np.exp([-0.4, -0.8])

# A number picked by its labels, and what mathematics says that it is.
KNOWN = {
    "Solution": (lambda d: d["x"].sel(OLD), LEFT),
    "Summary": (lambda d: d["x_q50"].sel(OLD), LEFT),
    "Counts": (lambda d: d["losses"].sel(OLD), [1 - LEFT[0], LEFT[0] - LEFT[1]]),
    "Comparison": (lambda d: d["stopped"].sel(OLD), [1 - LEFT[0], 0]),
    "ExtinctionTimes": (lambda d: d["rate"].sel(OLD), [0.4, 0.8]),
    "Fit": (lambda d: d["expected"].sel(OLD), 2 * LEFT),
    "Report": (lambda d: d["endemic.I"].sel(town="Dielmo"), 0.5),
    "Bifurcation": (lambda d: d["I"].sel(town="Fatick").max(), 0.75),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def declaring(sizes, outputs=lambda state: {}, **parameters):
    class Declaring(pm.Model):
        states = ("x", "y")
        rate: pm.Vector = 1.0

        def sizes(self):
            return sizes

        def equations(self, t, state):
            return {"x": -self.rate * state.x, "y": 0.0}

        def outputs(self, t, state):
            return outputs(state)

    return Declaring(**parameters)


def run(model, **options):
    return pm.simulate(model, 1, dict.fromkeys(model.states, 1.0), dt=0.5, **options)


@pytest.mark.parametrize("name", KNOWN)
def test_a_result_keeps_its_labels(name, tmp_path):
    """Never write the stored files anew."""
    result, (read, expected) = EXAMPLES[name](), KNOWN[name]
    result.save(tmp_path / "result.npz")
    copies = pm.load(tmp_path / "result.npz"), pickle.loads(pickle.dumps(result))
    for one in (result, *copies, pm.load(DATA / f"{name}.npz")):
        np.testing.assert_allclose(read(one.to_xarray()), expected, rtol=1e-5, atol=1e-12)
    for copy in copies:
        assert copy.to_dataframe().equals(result.to_dataframe())


def test_the_table_has_a_column_an_axis():
    table = EXAMPLES["Solution"]().to_dataframe()
    assert len(table) == 3 * 2 * 2
    rows = table[(table["age"] == 5) & (table["biting"] == "high")]
    np.testing.assert_allclose(rows[["x", "flipped"]].T, [LEFT, LEFT], rtol=1e-7)


def test_a_resumed_run_keeps_its_labels():
    later = pm.resume(Fading(), pm.load(DATA / "Solution.npz"), 3).to_xarray()
    assert later["x"].sel(OLD).sel(time=3) == pytest.approx(np.exp(-1.2), rel=1e-7)


def test_merged_and_checkpointed_summaries_keep_their_labels(tmp_path):
    def summary(paths, **options):
        return pm.summarize(Fading(sigma=0.1), 1, ONES, dt=0.5, seed=1, paths=paths, **options)

    summary(range(2), checkpoint=tmp_path / "progress.npz")
    first = summary(range(2), checkpoint=tmp_path / "progress.npz")
    merged = first.merge(summary(range(2, 4))).to_xarray()
    xr.testing.assert_allclose(merged["x_mean"], summary(4).to_xarray()["x_mean"])
    assert merged["biting"].values.tolist() == BITING


def test_summaries_with_other_labels_do_not_merge():
    towns = {"town": ["a", "b"]}
    model, history = declaring({"x": towns}), {"x": 1.0, "y": 1.0}
    first = pm.summarize(model, 1, history, dt=0.5, paths=range(2))
    towns["town"] = ["b", "a"]
    with pytest.raises(pm.InputError, match="labels of their axes"):
        first.merge(pm.summarize(model, 1, history, dt=0.5, paths=range(2, 4)))


def test_labels_follow_the_parameters():
    for ages in ([0, 1, 2], [10, 20, 30]):
        assert run(Fading(ages=ages)).to_xarray()["age"].values.tolist() == ages


@pytest.mark.parametrize(
    ("vary", "labels"),
    [
        ({"ages": [[1, 2, 3]] * 3}, [1, 2, 3]),
        ({"ages": [[1, 2, 3], [1, 2, 4], [1, 2, 3]]}, [0, 1, 2]),
        ({"ages[1]": [5, 6, 5]}, [0, 1, 2]),
        ({"rate": [0.1, 0.2, 0.3]}, [0, 5, 15]),
    ],
)
def test_labels_that_differ_between_rows_give_way_to_positions(vary, labels):
    dataset = run(Fading(), vary=vary).to_xarray()
    assert dataset["age"].values.tolist() == labels
    assert dataset["biting"].values.tolist() == BITING
    if "ages" in vary:
        assert dataset["ages"].dims == ("set", "age")


def test_rows_with_other_shapes_are_refused():
    class Growing(pm.Model):
        states = ("x",)
        n: float = 2.0

        def sizes(self):
            return {"x": {"patch": int(self.n)}}

        def equations(self, t, state):
            return {"x": -state.x}

    with pytest.raises(pm.InputError, match=r"row 1.*other shapes"):
        run(Growing(), vary={"n": [2, 3]})


def test_outputs_take_axes_only_where_there_is_no_doubt():
    def outputs(state):
        return {"same": 2 * state.x, "rows": state.x.sum(axis=1), "said": state.x.sum(axis=0)}

    square = {"x": {"age": 2, "biting": 2}, "said": {"biting": 2}}
    dataset = run(declaring(square, outputs)).to_xarray()
    found = {name: dataset[name].dims[:-1] for name in ("same", "rows", "said")}
    assert found == {"same": ("age", "biting"), "rows": ("group",), "said": ("biting",)}

    dataset = run(Fading()).to_xarray()
    assert dataset["per_age"].dims == ("age", "time")
    assert dataset["flipped"].dims == ("biting", "age", "time")

    unnamed = declaring({"x": {"age": 2}, "y": 2}, lambda state: {"twice": 2 * state.y})
    dataset = run(unnamed).to_xarray()
    assert dataset["y"].dims == dataset["twice"].dims == ("group", "time")


def test_an_axis_may_share_its_name():
    model = declaring({"x": {"group": ["a", "b"], "y": 4, "rate": 1}, "y": 3})
    dataset = run(model, vary={"rate": [1, 2]}).to_xarray()
    assert dataset["x"].dims == ("set", "group", "y_", "rate", "time")
    assert dataset["y"].dims == ("set", "group_", "time")
    assert dataset["vary.rate"].values.tolist() == [1, 2]


def test_a_shape_names_no_axes():
    solution = run(declaring({"x": (3, 2), "y": 3}))
    assert solution.provenance.axes is None
    assert solution.to_xarray()["x"].dims == ("group", "group2_1", "time")


@pytest.mark.parametrize(
    "labels",
    [range(1, 3), ("a", "b"), pd.Index(["a", "b"]), pd.Series([0.5, 2]), {1: 0, 2: 0}.keys()],
)
def test_labels_come_in_any_ordered_collection(labels):
    dataset = run(declaring({"x": {"age": labels}})).to_xarray()
    assert dataset["age"].values.tolist() == list(labels)


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        ({"x": {"age": 3}, "y": {"age": 4}}, "length 4, but x has it with length 3"),
        ({"x": {"age": [1, 2]}, "y": {"age": [1, 3]}}, "other labels"),
        ({"x": {"age": [1, 2, 1]}}, "label 1 more than once"),
        ({"x": {"time": 3}}, "axis named 'time'"),
        ({"x": {"path": 3}}, "axis named 'path'"),
        ({"x": {0: 3}}, "axis named 0"),
        *(
            ({"x": {"age": bad}}, "list of labels")
            for bad in (0, 2.0, "ab", [], {1, 2}, [[1, 2]], [1, np.nan], [None, 1], None)
        ),
        ({"x": {"age": 10**12}}, "keep it within"),
        ({"x": (3, 0)}, "int above 0"),
        ({"x": 2.0}, "int above 0"),
        ({"z": 2}, "'z'"),
        ({"x": 2, "rate": {"age": 3}}, r"gives rate shape \(3,\) \(age\), but it has shape \(2,\)"),
        ({"x": (), "y": 2}, r"gives x shape \(\), but it has shape \(2,\)"),
        (None, "return a dict"),
    ],
)
def test_bad_sizes_are_refused(sizes, message):
    with pytest.raises((pm.ModelError, pm.InputError, pm.LimitError), match=message):
        run(declaring(sizes, rate=[1, 2]))


def test_a_flow_can_be_given_axes():
    class Square(pm.Model):
        states = ("x",)

        def sizes(self):
            return {"x": {"age": 2, "biting": 2}, "losses": {"biting": BITING}}

        def equations(self, t, state):
            pm.flow("losses", state.x.sum(axis=0))
            return {"x": 0.0}

    counts = pm.count_flow(Square(), "losses", [0, 1], {"x": [[1, 2], [3, 4]]}, dt=0.5)
    assert counts.to_xarray()["losses"].sel(biting="high").item() == pytest.approx(6)


def legend(panel):
    return [text.get_text() for text in panel.get_legend().get_texts()]


@pytest.mark.parametrize("name", ["Solution", "Summary", "Counts"])
def test_curves_are_labelled_by_axis(name):
    panel = EXAMPLES[name]().plot().axes[0]
    assert legend(panel)[3] == "age = 5, biting = high"
    assert panel.lines[3].get_ydata()[0] == pytest.approx(
        1 - LEFT[0] if name == "Counts" else LEFT[0]
    )


def test_many_curves_get_a_colour_along_one_axis_and_dashes_along_another():
    sizes = {"x": {"biting": BITING, "age": 10 * np.arange(21)}}
    values = np.arange(42.0).reshape(2, 21)
    panel, bar = pm.simulate(declaring(sizes), 1, {"x": values, "y": 0}, dt=0.5).plot("x").axes
    assert (bar.get_ylabel(), bar.get_yticklabels()[-1].get_text()) == ("age", "200")
    assert legend(panel) == ["biting = low", "biting = high"]
    curves = {line.get_ydata()[0]: line for line in panel.lines if len(line.get_ydata())}
    assert [curves[n].get_linestyle() for n in (3, 4, 24)] == ["-", "-", "--"]
    assert curves[3].get_color() == curves[24].get_color() != curves[4].get_color()


def test_a_plot_of_very_many_groups_says_what_it_leaves_out():
    values = np.ones(400)
    values[1] = 7
    model = declaring({"x": {"patch": 400}})
    panel = pm.simulate(model, 1, {"x": values, "y": 0}, dt=0.5).plot("x").axes[0]
    assert panel.get_title().startswith(f"{len(panel.lines)} of 400 curves")
    assert len(panel.lines) < 400
    assert panel.dataLim.y1 == 7


@pytest.mark.parametrize("shape", [(3, 2, 2), (6, 2)])
def test_a_fit_takes_groups_in_their_shape_or_flat(shape):
    people = np.array([[10], [20], [30]])
    data = (2 * people[..., None] * decayed(1, 2)).reshape(shape)
    fit = fitted(data, population=people)
    assert fit.estimates["history.x"] == pytest.approx(2, rel=1e-5)
    np.testing.assert_allclose(fit.predict(), data, rtol=1e-5)
    assert fit.predict([1, 2, 3], quantiles=[0.1, 0.9]).shape == (2, *shape[:-1], 3)
    panel = fit.plot().axes[3]
    assert panel.get_ylabel() == "x, age = 5, biting = high"
    np.testing.assert_allclose(panel.lines[0].get_ydata(), 40 * LEFT)


def test_data_that_contradict_the_axes_are_refused():
    data = xr.DataArray(
        decayed(1, 2), {"age": [0, 5, 15], "biting": BITING}, ["age", "biting", "t"]
    )
    assert fitted(data).estimates["history.x"] == pytest.approx(1, rel=1e-5)
    table = data.to_series().unstack(["age", "biting"])
    for wrong, message in (
        (data.isel(biting=[1, 0]), "model's order"),
        (table.iloc[:, ::-1], "model's order"),
        (data.transpose("biting", "age", "t"), r"shape \(3, 2\).*shape \(2, 3\)"),
        (data.sum("biting"), "adds up the other axes"),
    ):
        with pytest.raises(pm.InputError, match=message):
            fitted(wrong)
    with pytest.raises(pm.InputError, match=r"values\[:, None\] for values along age"):
        fitted(data, population=[1, 2, 3])


def test_varied_columns_take_the_axes_that_they_were_broadcast_along():
    vary = {"history.x": [[[1], [2], [3]]] * 2, "rate": [RATES[0], RATES[1]]}
    dataset = pm.simulate(Fading(), 1, ONES, vary=vary, **STEP).to_xarray()
    assert dataset["history.x"].dims == ("set", "age")
    expected = dataset["history.x"] * np.exp(-dataset["rate"])
    np.testing.assert_allclose(dataset["x"].sel(time=1), expected, rtol=1e-7)


def test_each_style_of_curve_gets_its_own_legend():
    model = declaring({"x": {"age": 6, "biting": BITING}, "y": {"biting": 2}})
    panels = run(model).plot().axes[:2]
    assert [legend(panel) for panel in panels] == [["biting = low", "biting = high"]] * 2


def test_a_fitted_entry_of_a_labelled_history_is_that_of_the_model():
    values = xr.DataArray(10 * RATES, {"age": [0, 5, 15], "biting": BITING}).isel(age=[2, 0, 1])
    data = 10 * RATES[..., None] * decayed(1, 2)
    options = {"state": "x", "times": [1, 2], "t0": 0, "errors": "normal", "sd": 0.1, **STEP}
    likelihood = pm.LogLikelihood(
        Fading(), data, ONES | {"x": values}, ["history.x[0, 1]"], **options
    )
    np.testing.assert_allclose(likelihood.predict([2.0]), data, rtol=1e-6)


@pytest.mark.heavy
def test_every_rank_gets_the_labels(tmp_path):
    code = """
        from support.grouped import ONES, STEP, Fading
        for call in (pm.simulate, pm.summarize):
            result = call(Fading(), 2, ONES, t_eval=[1, 2], paths=4, comm=comm, **STEP)
            result.save(f"{call.__name__}-{comm.rank}.npz")
    """
    finish(start(tmp_path, code, ranks=2))
    for rank in range(2):
        paths = pm.load(tmp_path / f"simulate-{rank}.npz").to_xarray()["x"]
        mean = pm.load(tmp_path / f"summarize-{rank}.npz").to_xarray()["x_mean"]
        np.testing.assert_allclose([*paths.sel(OLD), mean.sel(OLD)], [LEFT] * 5, rtol=1e-7)
