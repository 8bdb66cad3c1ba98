"""Preparing a model for the C-level interface."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from malcore._core import Stepper
from pymal.language.model import Model
from pymal.results.base import SeedLike
from pymal.simulation.methods import MethodName
from pymal.simulation.plan import prepare
from pymal.simulation.request import Backend, History, OnNegative, as_request


def stepper(
    model: Model,
    t_span: ArrayLike,
    history: History,
    *,
    dt: float,
    method: MethodName | None = None,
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
    request = as_request(model, t_span, history, locals())
    job = prepare(request._replace(t_eval=request.grid.t0, keep=()))
    return Stepper(job.plan, job.system.labels, job.provenance.seed)
