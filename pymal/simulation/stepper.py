"""Preparing a model for the C-level interface."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from malcore._core import Stepper
from pymal.language.model import Model
from pymal.results.base import SeedLike
from pymal.simulation.grid import make_grid
from pymal.simulation.history import History
from pymal.simulation.job import prepare
from pymal.simulation.simulate import Backend, Method, OnNegative


def stepper(
    model: Model,
    t_span: ArrayLike,
    history: History,
    *,
    dt: float,
    method: Method | None = None,
    initial: Mapping[str, Any] | None = None,
    paths: int | range | None = None,
    seed: SeedLike | None = None,
    vary: Mapping[str, Any] | None = None,
    events: Any = (),
    on_negative: OnNegative = "ignore",
    backend: Backend = "auto",
) -> Stepper:
    """Prepare a model for your own Cython code to step without the GIL.

    The arguments are those of `pymal.simulate`, and the states reached have the same bits.
    ``malcore/api.pxd`` has the functions that take the result. They give no warnings, so
    ``on_negative="warn"`` acts as ``"ignore"``.
    """
    run: dict[str, Any] = {"method": method, "initial": initial, "paths": paths, "seed": seed}
    run |= {"vary": vary, "events": events, "on_negative": on_negative, "backend": backend}
    job = prepare(model, t_span, history, dt=dt, t_eval=make_grid(t_span, dt).t0, keep=(), **run)
    return Stepper(job.plan, job.system.labels, job.provenance.seed)
