"""Simulated paths."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymal.errors import unknown_name
from pymal.parameters.fields import Floats
from pymal.plots.trajectories import BAND_QUANTILES, as_names, plot_trajectories
from pymal.results.base import Labelled, Result, Seed
from pymal.results.dimensions import label_series, named_axes, run_axes


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution(Result):
    """The states and outputs of a run, read by name: ``solution["I"]``.

    Each is a float64 array shaped ``([sets,] [paths,] [group,] time)``, a bracketed axis being
    there only if ``vary``, ``paths`` or an array state asked for it. A state with several axes
    has them all in place of ``group``.

    Attributes
    ----------
    t
        The output times.
    values
        Every state and output, by name.
    states
        The names among them that are states.
    vary
        The columns that were varied; empty if none.
    paths
        The path numbers, or None.
    negative_paths
        How many runs had a state below zero at some step, whether or not it was an output time.
    backend
        ``"tape"`` or ``"native"``, whichever ran.
    snapshot
        What `pymal.resume` carries on from, if the run was resumable.
    """

    t: Floats
    values: Mapping[str, Floats]
    states: tuple[str, ...]
    vary: Mapping[str, Any]
    paths: range | None
    negative_paths: int
    backend: str
    time_unit: str
    snapshot: Mapping[str, Any] | None = None

    @property
    def seed(self) -> Seed | None:
        """The seed that was given or drawn. Passing it again repeats the run."""
        return self.provenance.seed

    def __getitem__(self, name: str) -> Floats:
        if name not in self.values:
            raise unknown_name("state or output", name, self.values, "Solution")
        return self.values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.values)

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in self.values.items())
        span = f"t from {self.t.min():g} to {self.t.max():g}"
        return f"<Solution of {self.provenance.model}, {span}: {shapes}>"

    def plot(self, names: str | Sequence[str] | None = None, *, ax: Any = None) -> Any:
        """Draw each state against time; for an ensemble, its median with 50% and 90% bands.

        Parameters
        ----------
        names
            The states and outputs to draw; by default the states.
        ax
            Matplotlib axes to draw on: one for all, or one a name. By default a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        curves = {}
        for name in as_names(names, self.states):
            by_set = self[name] if self.vary else self[name][None]
            curves[name] = (
                np.quantile(by_set, BAND_QUANTILES, axis=1) if self.paths else by_set[None]
            )
        groups = {n: named_axes(self.provenance.axes, n, c.shape[2:-1]) for n, c in curves.items()}
        return plot_trajectories(self.t, curves, self.vary, self.time_unit, ax, groups)

    def _labelled(self) -> Labelled:
        leading = run_axes(self.vary, self.paths)
        labelled = label_series(self.t, self.values, self.vary, leading, self.provenance.axes)
        numbers = {"path": (("path",), np.array(self.paths))} if self.paths else {}
        return Labelled(labelled.variables, {**labelled.coordinates, **numbers})
