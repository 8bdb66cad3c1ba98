"""The time grid of a run, and its output times."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from malcore.grid import ascending, grid_position
from pymal import limits
from pymal.errors import InputError, InputTypeError, LimitError
from pymal.parameters.fields import Floats, as_number, as_numbers
from pymal.simulation.resources import check_memory


class Grid(NamedTuple):
    """The steps t0 + n dt. The last whole one before t1 is `whole`; `steps` of them cover t1."""

    t0: float
    t1: float
    dt: float
    whole: int
    steps: int

    def time(self, step: int) -> float:
        return self.t0 + step * self.dt

    def step_of(self, time: float, what: str) -> int:
        """The step that `time` falls on, which must be exact."""
        position = grid_position(time, self.t0, self.dt)
        if position < 0:
            raise InputError(
                f"{what} at t = {time!r} comes before the run starts at {self.t0!r}: start the run "
                "earlier, or put its effect into the model and the history."
            )
        if not position.is_integer():
            before = self.time(math.floor(position))
            raise InputError(
                f"{what} at t = {time!r} is off the time grid of dt = {self.dt!r}, and is never "
                f"moved silently: put it at {before:.12g} or {before + self.dt:.12g}, or choose a "
                f"dt that divides {time - self.t0:.12g}."
            )
        return min(int(position), 2 * limits.MAX_STEPS)


def make_grid(t_span: Any, dt: Any) -> Grid:
    if isinstance(t_span, float) and math.isfinite(t_span):
        t0, t1 = 0.0, float(t_span)
    elif type(t_span) is tuple and len(t_span) == 2:
        t0, t1 = as_number("t_span[0]", t_span[0]), as_number("t_span[1]", t_span[1])
    elif isinstance(t_span, (int, float)) or not (span := as_numbers("t_span", t_span)).ndim:
        t0, t1 = 0.0, as_number("t_span", t_span)
    elif span.shape == (2,):
        t0, t1 = span.tolist()
    else:
        raise InputTypeError(
            f"t_span has shape {span.shape}: give (t0, t1) or one end time. Output times go in "
            "t_eval."
        )
    dt = as_number("dt", dt)
    if t1 <= t0:
        raise InputError(f"t_span = ({t0!r}, {t1!r}) does not go forward: give t1 > t0.")
    if dt <= 0:
        raise InputError(f"dt = {dt!r} is not positive: give a step above zero.")
    if (t1 - t0) / dt > limits.MAX_STEPS:
        raise LimitError(
            f"dt = {dt!r} over t_span = ({t0!r}, {t1!r}) takes {(t1 - t0) / dt:.3g} steps, more "
            f"than the limit of {limits.MAX_STEPS:.0e}: use a larger dt or a shorter span."
        )
    if dt < 1e-12 * max(abs(t0), abs(t1)):
        raise InputError(
            f"dt = {dt!r} is lost in the rounding of times near {t1!r}: count time from nearer "
            "the start of the run."
        )
    end = grid_position(t1, t0, dt)
    return Grid(t0, t1, dt, math.floor(end), math.ceil(end))


def output_times(
    grid: Grid, t_eval: Any, first_step: int, values_a_time: int
) -> tuple[Floats, NDArray[np.intp] | None]:
    """The times asked for, by default every step and t1, and what sorts them if they need it."""
    if t_eval is None:
        _check_room(grid.steps - first_step + 1, values_a_time)
        times = grid.t0 + grid.dt * np.arange(first_step, grid.steps + 1, dtype=np.float64)
        times[-1] = grid.t1
        return times, None
    # The checks below catch NaN and infinity, so the usual array needs no pass of its own.
    usual = type(t_eval) is np.ndarray and t_eval.dtype == np.float64
    times = t_eval.copy() if usual else as_numbers("t_eval", t_eval).copy()
    if times.ndim > 1 or times.size == 0:
        raise InputError(f"t_eval has shape {times.shape}: give one time, or a list of times.")
    _check_room(times.size, values_a_time)
    times = times.reshape(-1)
    order = None if ascending(times) else np.argsort(as_numbers("t_eval", times), kind="stable")
    first, last = (0, -1) if order is None else (order[0], order[-1])
    for time in (times.item(first), times.item(last)):
        inside = first_step <= grid_position(time, grid.t0, grid.dt) <= grid.steps
        if not inside or (grid.whole < grid.steps and grid_position(time, grid.t1, grid.dt) > 0):
            raise InputError(
                f"t_eval holds {time!r}, outside the run from {grid.time(first_step)!r} to "
                f"{grid.t1!r}: widen t_span, or leave that time out."
            )
    return times, order


def _check_room(times: int, values_a_time: int) -> None:
    # The core keeps four numbers of its own for each time.
    check_memory(
        8 * times * (values_a_time + 4),
        lambda: f"The output, {values_a_time:,} values at each of {times:,} times,",
        "Ask for fewer times with t_eval or for fewer paths, or use pm.summarize, which does not "
        "hold the paths.",
    )
