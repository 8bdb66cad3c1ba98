"""A run's options: checked once, and then passed on whole."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, Literal, NamedTuple, TypeAlias

from pymal.errors import unknown_name
from pymal.language.model import Model
from pymal.language.system import System
from pymal.language.tracing import check_model
from pymal.lowering.backend import BACKENDS
from pymal.results.base import Seed
from pymal.simulation.grid import Grid, make_grid
from pymal.simulation.methods import METHODS, Method
from pymal.simulation.streams import as_paths, as_seed
from pymal.transforms.schedule import Schedule, as_schedule

History: TypeAlias = Mapping[str, Any] | Callable[[Any], Mapping[str, Any] | None]
"""State name -> number, vector or function of t; or a function of the model that returns this."""

OnNegative = Literal["warn", "raise", "clip", "ignore"]
Backend = Literal["auto", "tape", "native"]

# What the core does for each choice of `on_negative`.
GUARDS = {"warn": "record", "raise": "stop", "clip": "clip", "ignore": "record"}


class Resumed(NamedTuple):
    """Stands in for the history of runs that carry on from snapshots taken at `step`."""

    step: int
    shapes: Mapping[str, tuple[int, ...]]
    queued: bool = False


class Request(NamedTuple):
    """What to run. The first fields are the arguments of `pymal.simulate`.

    Those that can be checked only against the equations, such as `vary`, are as they were given.
    The library's other calls set the later fields, with ``_replace``.

    Attributes
    ----------
    transform
        Gives the system to step in place of the model's, events included. It should keep its
        result, or every call lowers and compiles anew.
    keep
        The states and outputs to write; by default all.
    holds_paths
        Whether the values of all runs must fit in memory at once.
    stop_on_failure
        If false, a run that turns non-finite is only recorded, and the others go on.
    substeps
        Draw this many normals per step, to follow the Brownian path of a run at dt / substeps.
    direct
        Sum densities directly, without the tree.
    """

    model: Model
    grid: Grid
    history: History | Resumed
    t_eval: Any = None
    method: Method | None = None
    initial: Mapping[str, Any] | None = None
    paths: range | None = None
    seed: Seed | None = None
    vary: Any = None
    schedule: Schedule | None = None
    on_negative: str = "warn"
    backend: str = "auto"

    transform: Callable[[System], System] | None = None
    keep: tuple[str, ...] | None = None
    holds_paths: bool = True
    stop_on_failure: bool = True
    substeps: int = 1
    direct: bool = False

    def over(self, t1: float, dt: float) -> "Request":
        """The same from the same start, up to another end or with another step."""
        return self._replace(grid=make_grid((self.grid.t0, t1), dt))


def as_request(
    model: Model, t_span: Any, history: History | Resumed, options: Mapping[str, Any]
) -> Request:
    """Check a call's arguments. `options` holds ``dt``, and any others under their public names.

    Other entries are passed over, so a public function hands in its ``locals()``.
    """
    check_model(model)
    given = options.get
    method = given("method")
    return Request(
        model,
        make_grid(t_span, options["dt"]),
        history,
        given("t_eval"),
        None if method is None else METHODS[_choice("method", method, METHODS)],
        given("initial"),
        as_paths(given("paths")),
        as_seed(given("seed")),
        given("vary"),
        as_schedule(given("events")),
        _choice("on_negative", given("on_negative", "warn"), GUARDS),
        _choice("backend", given("backend", "auto"), BACKENDS),
    )


def _choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise unknown_name("choice", value, choices, name)
    return value
