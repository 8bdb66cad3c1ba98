"""The error that a step size makes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymal.errors import unknown_name
from pymal.language.model import Model
from pymal.parameters.fields import Floats
from pymal.results.base import Labelled, Result, SeedLike
from pymal.simulation.diagnostics import Findings, raise_if_halted
from pymal.simulation.halving import halvings
from pymal.simulation.methods import MethodName
from pymal.simulation.plan import prepare
from pymal.simulation.request import Backend, History, OnNegative, as_request

_MOST_TIMES = 1000
_PATHS_WITH_NOISE = 64


@dataclass(frozen=True, eq=False, kw_only=True)
class StepError(Result):
    """Estimates of the error at one step size. ``result["I"]`` is the absolute error of I.

    Each is the largest over times, groups and rows; with noise, of the root mean square over paths.

    Attributes
    ----------
    absolute, relative
        By state or output. Relative errors are fractions of the quantity's largest size.
    order
        The observed order of convergence; NaN where the error is down to rounding.
    """

    absolute: Mapping[str, float]
    relative: Mapping[str, float]
    order: float

    @property
    def value(self) -> float:
        """The largest absolute error."""
        return max(self.absolute.values())

    def __float__(self) -> float:
        return self.value

    def __getitem__(self, name: str) -> float:
        if name not in self.absolute:
            raise unknown_name("state or output", name, self.absolute, "StepError")
        return self.absolute[name]

    def __repr__(self) -> str:
        run = self.provenance
        width = max(map(len, self.absolute))
        lines = [
            f"  {name:<{width}}  {error:.1e}  ({self.relative[name]:.1e} of its size)"
            for name, error in self.absolute.items()
        ]
        head = f"Error of {run.method} at dt = {run.dt:g} (observed order {self.order:.1f}):"
        return "\n".join([head, *lines])

    def _labelled(self) -> Labelled:
        errors = {"absolute": self.absolute, "relative": self.relative}
        return Labelled(
            {kind: (("name",), np.array(list(e.values()))) for kind, e in errors.items()},
            {"name": (("name",), np.array(list(self.absolute)))},
        )


def step_error(
    model: Model,
    t_span: ArrayLike,
    history: History,
    *,
    dt: float,
    t_eval: ArrayLike | None = None,
    method: MethodName | None = None,
    initial: Mapping[str, Any] | None = None,
    paths: int | range | None = None,
    seed: SeedLike | None = None,
    vary: Mapping[str, Any] | None = None,
    events: Any = (),
    on_negative: OnNegative = "warn",
    workers: int | None = None,
    backend: Backend = "auto",
) -> StepError:
    """Estimate the error that `dt` makes, by halving it twice and extrapolating.

    The arguments are those of `pymal.simulate`. With noise, the three runs follow the same
    Brownian paths, 64 by default. Without `t_eval`, up to 1,000 of the steps are compared.
    Negative states draw no warning here.

    Returns
    -------
    StepError
        The error of each state and output, and the order at which it shrinks.
    """
    request = as_request(model, t_span, history, locals())
    grid = request.grid
    if t_eval is None:
        steps = np.unique(np.linspace(0, grid.whole, _MOST_TIMES).round())
        request = request._replace(t_eval=np.append(grid.t0 + grid.dt * steps[:-1], grid.t1))
    asked = prepare(request)
    numbers = (asked.paths or range(_PATHS_WITH_NOISE)) if asked.noises else range(1)
    request = request._replace(seed=asked.provenance.seed, paths=numbers)
    runs = []
    for job, batch in halvings(request, 2, workers):
        raise_if_halted(job, Findings.of(batch))
        runs.append(job.named(batch.values, (job.rows.count, job.paths_a_row)))

    coarse, medium, fine = runs
    sizes = {name: _size(values) or 1.0 for name, values in fine.items()}
    first, second = (
        max(_size(a[name] - b[name]) / size for name, size in sizes.items())
        for a, b in ((coarse, medium), (medium, fine))
    )
    order = math.log2(first / second) if min(first, second) > 1e-14 else math.nan
    # What the finest run still lacks. Errors from noise add in squares.
    rate = min(max(order, 0.5), 4.0) if math.isfinite(order) else 4.0
    share = math.sqrt(1.0 - 16.0**-rate) if asked.noises else 1.0 - 4.0**-rate
    absolute = {name: _size(coarse[name] - fine[name]) / share for name in fine}
    relative = {name: error / sizes[name] for name, error in absolute.items()}
    return StepError(provenance=asked.provenance, absolute=absolute, relative=relative, order=order)


def _size(values: Floats) -> float:
    """The largest root mean square over the axis of paths, an output's NaNs aside."""
    norms = np.hypot.reduce(values, axis=1, initial=0.0)  # squares could under- or overflow
    return float(np.fmax.reduce(norms, axis=None, initial=0.0)) / math.sqrt(values.shape[1])
