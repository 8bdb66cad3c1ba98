"""Names and axes as people give them to `plot`."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support.hpc import HISTORY, Walk
from support.results import EXAMPLES

import pymal as pm


@pytest.mark.parametrize("function", [pm.simulate, pm.summarize])
@pytest.mark.parametrize("kind", [np.array, pd.Index, iter])
def test_names_in_any_container_at_a_single_time(function, kind):
    result = function(Walk(), 1, HISTORY, dt=0.1, t_eval=[1], paths=9, seed=1)
    axes = Figure().subplots(2)
    result.plot(kind(["ties", "x"]), ax=axes)
    assert [ax.get_ylabel() for ax in axes] == ["ties", "x"]
    assert [band.get_linewidth()[0] > 0 for band in axes[1].collections] == [True, True]


def test_axes_in_a_grid_of_one_and_a_figure_in_their_place():
    times, figure = EXAMPLES["ExtinctionTimes"](), Figure()
    assert times.plot(ax=figure.subplots(squeeze=False)) is figure
    assert [line.get_ydata()[-1] for line in figure.axes[0].lines] == [1, 0]
    with pytest.raises(TypeError, match="is not Matplotlib axes"):
        times.plot(ax=figure)
