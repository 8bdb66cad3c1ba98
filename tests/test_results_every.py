"""What every class of result must do. A new class fails here until it has an example."""

import dataclasses
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
from support.results import EXAMPLES, assert_same

import pymal as pm
from pymal.results.base import RECORDS, Result

DATA = Path(__file__).with_name("data")
CLASSES = sorted(
    name
    for name, cls in RECORDS.items()
    if issubclass(cls, Result) and "." not in name and name != "Estimate"  # only ever a base
)

# How to read each example, and what mathematics says that it gives.
KNOWN = {
    "Bifurcation": (lambda r: [*r.thresholds, r.branches[-1].states["I"][-1]], [0.1, 2 / 3]),
    "Branch": (lambda r: [r.values[-1], r.states["I"][-1], r.stable[-1]], [0.3, 2 / 3, 1]),
    "Comparison": (lambda r: r.averted("halved").mean, [0.25, 0.125]),
    "Counts": (lambda r: r.values, [[0.25, 0.75], [0.125, 0.375]]),
    "ExtinctionRate": (lambda r: [r.value, r.stderr], [-0.2, 0]),
    "ExtinctionTimes": (lambda r: [r.quantile(0.5), r.probability(1)], [[0.75, np.inf], [1, 0]]),
    "Fit": (lambda r: [r.estimates["rate"], r.stderr["rate"]], [10, math.sqrt(10 / 4)]),
    "Hopf": (lambda r: [r.value, r.frequency], [math.pi / 2, 1]),
    "LyapunovExponent": (lambda r: r.interval(), [-0.2, -0.2]),
    "NextGenerationMatrix": (lambda r: r.matrix, [[3]]),
    "Report": (lambda r: [r.r0, r.endemic["I"], r.extinction_rate.value], [3, 2 / 3, -0.2]),
    "Sensitivity": (lambda r: [r.value, r["beta"], r["gamma"]], [3, 1, -1]),
    "Solution": (lambda r: r["x"][:, 1], [[0.5, 0], [0.75, 0.5]]),
    "Stability": (lambda r: [r.stable, *r.roots], [1, -0.2]),
    "StepError": (lambda r: [r.absolute["x"], r.order], [0.005, 1]),
    "Summary": (lambda r: [r.mean["x"][1], r.quantile("x", 0.5)[0]], [[0.75, 0.5], [0.5, 0]]),
}


def check(result, name):
    assert type(result) is RECORDS[name]
    read, expected = KNOWN[name]
    np.testing.assert_allclose(read(result), expected, rtol=1e-6)
    text = repr(result)
    assert 0 < len(text) < 1000
    assert "Provenance(" not in text
    table, dataset = result.to_dataframe(), result.to_xarray()
    assert table.attrs["model"] == dataset.attrs["model"] == result.provenance.model
    assert len(table) and len(dataset.data_vars)
    for variable, array in dataset.data_vars.items():
        assert set(table[variable].dropna()) == {x for x in array.values.flat if x == x}


def held(result):
    return {f.name: getattr(result, f.name) for f in dataclasses.fields(result) if f.init}


@pytest.mark.parametrize("name", CLASSES)
def test_it_saves_pickles_prints_and_exports(name, tmp_path):
    result = EXAMPLES[name]()
    check(result, name)
    result.save(tmp_path / "result.npz")
    for copy in (pm.load(tmp_path / "result.npz"), pickle.loads(pickle.dumps(result, 5))):
        assert_same(held(copy), held(result))
        assert repr(copy) == repr(result)
        assert copy.to_dataframe().equals(result.to_dataframe())
        assert copy.to_xarray().identical(result.to_xarray())


@pytest.mark.parametrize("name", CLASSES)
def test_the_file_of_the_first_release_opens(name):
    """Never write these anew. For a new class, add ``EXAMPLES[name]().save(...)`` once."""
    check(pm.load(DATA / "results-1" / f"{name}.npz"), name)
