"""The methods of stepping, in one table, and the ways in which they store the past."""

from typing import Literal, NamedTuple

from malcore.program import Section
from pymal.errors import InputError
from pymal.lowering.backend import Work

MethodName = Literal["rk4", "euler", "euler-maruyama"]


class Storage(NamedTuple):
    """The fractions of a step at which each delayed expression is stored: its phases."""

    fractions: tuple[float, ...]

    @property
    def phases(self) -> int:
        return len(self.fractions)


AT_START = Storage((0.0,))
AT_START_MIDDLE_END = Storage((0.0, 0.5, 1.0))


class Bounds(NamedTuple):
    """For dt times the fastest rate."""

    advised: float
    suspect: float
    stable: float


class Method(NamedTuple):
    """One row of `METHODS`.

    Attributes
    ----------
    scheme
        The core's name for its arithmetic, which is also the method that it is without noise.
    with_noise
        The method that it becomes where there is noise; None if it cannot take any.
    order
        Of convergence, without noise.
    work
        What one step costs.
    """

    name: str
    scheme: str
    with_noise: str | None
    order: int
    storage: Storage
    bounds: Bounds
    work: Work


# Past 1 an Euler step overshoots zero, and at 1.5 an RK4 step is wrong by a fifth.
_EULER = Method(
    name="euler",
    scheme="euler",
    with_noise="euler-maruyama",
    order=1,
    storage=AT_START,
    bounds=Bounds(0.1, 1.001, 2.0),
    work=Work((Section.NOISY,), 1),
)
_RK4 = Method(
    name="rk4",
    scheme="rk4",
    with_noise=None,
    order=4,
    storage=AT_START_MIDDLE_END,
    bounds=Bounds(0.5, 1.5, 2.785),
    work=Work((Section.STAGE,) * 4 + (Section.RECORD,) * 2, 3),
)
FOR_NOISE = _EULER._replace(name="euler-maruyama")
METHODS = {method.name: method for method in (_RK4, _EULER, FOR_NOISE)}


def method_for(asked: Method | None, noise: str | None) -> Method:
    """The method that a run takes, given one of the noises that are on, if any."""
    if noise is None:
        return asked or _RK4
    if asked is None:
        return FOR_NOISE
    if asked.with_noise is None:
        raise InputError(
            f"method={asked.name!r} cannot integrate noise, and {noise!r} is on: use "
            f"method={FOR_NOISE.name!r}, or set the intensities to zero."
        )
    return METHODS[asked.with_noise]
