"""The history and the initial state, as arrays for the core."""

import math
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from pymal.errors import InputError, InputTypeError
from pymal.language.axes import broadcast_rows, broadcasts, by_position, check_fit
from pymal.language.system import System, Variable
from pymal.lowering.program import Lowered
from pymal.parameters.address import Address, check_entry, parse, unknown_address
from pymal.parameters.fields import Floats, as_number, as_numbers
from pymal.simulation.grid import Grid
from pymal.simulation.inputs import Inputs
from pymal.simulation.methods import Storage
from pymal.simulation.resources import check_memory
from pymal.simulation.rows import Rows

# Below this many times, calling a function once for each costs less than testing it on an array.
_FEW_TIMES = 64
_NO_COLUMNS: dict[str, dict[str, Floats]] = {"history": {}, "initial": {}}

IN_TURN: list[tuple[Any, Callable[[], Any]]] = []
"""Histories that are faster for one model after another, each with what makes such a version."""


def in_turn(history: Any) -> Any:
    """A function with the results of `history`, but for rounding, that may remember its last."""
    return next((make() for function, make in IN_TURN if function is history), history)


class Past(NamedTuple):
    """The arguments of `malcore.Plan` that come from the history."""

    initial: Floats
    past: Floats
    sampled_states: list[int]
    samples: Floats


class Start:
    """A run's checked ``history`` and ``initial``, with the columns of ``vary`` that set them."""

    _histories: list[dict[str, Any]]
    _initial: dict[str, Any]
    _columns: dict[str, dict[str, Floats]]
    # The columns that set one group of a state, by "history" or "initial".
    _groups: dict[str, dict[Address, Floats]]

    def __init__(self, rows: Rows, history: Any, initial: Any, t0: float) -> None:
        self._rows, self._t0 = rows, t0
        # The usual case, which has short cuts: one finite float a state, and nothing else.
        self._plain: dict[str, float] | None = None
        if type(history) is dict and initial is None and not rows.given and _all_floats(history):
            self._plain, self._histories, self._initial = history, [history], {}
            self._columns, self._groups = _NO_COLUMNS, {}
            return
        if callable(history):
            count = rows.count if rows.changes else 1
            function = in_turn(history)
            given = [_called(function, rows, row) for row in range(count)]
        else:
            given = [history]
        self._histories = [
            _entries("history", by_position("history", g, rows.model)) for g in given
        ]
        initial = by_position("initial", initial, rows.model)
        self._initial = {} if initial is None else _entries("initial", initial, functions=False)
        self._columns = {"history": {}, "initial": {}}
        self._groups = {}
        for name, column in rows.given.items():
            if name not in rows.changes:
                kind, state = parse(name).root, parse(parse(name).below())
                numbers = as_numbers(f"vary[{name!r}]", column)
                if state.entry and state.name not in rows.model.states:
                    self._groups.setdefault(kind, {})[state] = numbers
                else:
                    self._columns[kind][state.name] = numbers

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shapes of the states that were given vectors."""
        shapes: dict[str, tuple[int, ...]] = {}
        if self._plain:
            return shapes
        for source in (self._histories[0], self._initial):
            for name, value in source.items():
                now = self._at(name, value, self._t0) if callable(value) else value
                if not isinstance(now, float):
                    shapes[name] = _wider(now.shape, shapes.get(name, ()))
        for columns in self._columns.values():
            shapes |= {
                n: _wider(c.shape[1:], shapes.get(n, ())) for n, c in columns.items() if c.ndim > 1
            }
        return shapes

    def jumping(self) -> set[str]:
        """The states that are given a value at t0 apart from their history."""
        groups = (address.path for address in self._groups.get("initial", ()))
        return {*self._initial, *self._columns["initial"], *groups}

    def functions(self) -> set[str]:
        """The states whose history is a function of time."""
        return {name for given in self._histories for name in given if callable(given[name])}

    def check_names(self, states: Mapping[str, Any]) -> None:
        if self._plain and self._plain.keys() <= states.keys():
            return
        sources = [("history", names) for names in self._histories] + [("initial", self._initial)]
        sources += [("vary", {a.path: c for a, c in g.items()}) for g in self._groups.values()]
        for where, names in (*sources, *(("vary", c) for c in self._columns.values())):
            for name in names:
                if name not in states:
                    raise unknown_address("state", name, states, where)

    def past(self, system: System, lowered: Lowered, inputs: Inputs, grid: Grid) -> Past:
        size, storage = lowered.program.states, inputs.method.storage
        if self._plain and len(self._plain) == len(system.states) == size:
            now = np.fromiter(map(self._plain.get, system.states), np.float64, size)[None]
            past = Past(now, now, [], _no_samples(storage.phases))
        else:
            past = self._arrays(system, size, grid, storage, partial(_lookback, lowered, inputs))
        if not lowered.unsteady:
            return past
        # Time itself enters a delayed term, so the core must walk through its past.
        missing = (
            max(inputs.delays.lookback_steps[c] for c in lowered.unsteady) - past.samples.shape[1]
        )
        mode: Any = "edge" if past.sampled_states else "constant"
        widths = [(0, 0), (missing, 0), (0, 0), (0, 0)]
        return past._replace(samples=np.pad(past.samples, widths, mode)) if missing > 0 else past

    def _arrays(
        self,
        system: System,
        size: int,
        grid: Grid,
        storage: Storage,
        lookback: Callable[[range], int],
    ) -> Past:
        """`lookback` gives the steps of history needed of some states. Entries past the
        system's states, up to `size`, are 0."""
        varied = self._columns["history"]
        rows = self._rows.count if varied or "history" in self._groups else len(self._histories)
        now = np.zeros((rows, size))
        functions = []
        for name, variable in system.states.items():
            if name in varied:
                _put(now, variable, f"vary['history.{name}']", varied[name], by_row=True)
                continue
            for row, history in enumerate(self._histories):
                value = history.get(name, 0.0 if name in system.added else None)
                if value is None:
                    raise InputError(
                        f"history has no entry for {name}: give every state a number, a vector or "
                        f"a function of t, as in history={{{name!r}: 0.0, ...}}."
                    )
                if callable(value):
                    if name not in functions and lookback(variable.indices):
                        functions.append(name)
                    value = self._at(name, value, self._t0)
                target = now if len(self._histories) == 1 else now[row : row + 1]
                _put(target, variable, f"history[{name!r}]", value)

        constant = self._put_groups(now, system, "history")

        initial = now
        by_row = self._columns["initial"] or "initial" in self._groups
        if self._initial or by_row:
            initial = np.repeat(now, self._rows.count // rows if by_row else 1, 0)
            for name, value in self._initial.items():
                _put(initial, system.states[name], f"initial[{name!r}]", value)
            for name, column in self._columns["initial"].items():
                _put(initial, system.states[name], f"vary['initial.{name}']", column, by_row=True)
            self._put_groups(initial, system, "initial")

        needed = {name: lookback(system.states[name].indices) for name in functions}
        sampled = [index for name in functions for index in system.states[name].indices]
        samples = self._samples(system, needed, grid, storage)
        if not constant.isdisjoint(sampled):
            samples = samples.compress([index not in constant for index in sampled], axis=-1)
            sampled = [index for index in sampled if index not in constant]
        return Past(initial, now, sampled, samples)

    def _put_groups(self, target: Floats, system: System, kind: str) -> set[int]:
        """Write the columns that name one group of a state, and give their places."""
        places: set[int] = set()
        for address, column in self._groups.get(kind, {}).items():
            variable, name = system.states[address.path], f"vary['{kind}.{address.name}']"
            check_entry(address, variable.shape)
            place = variable.start + int(np.ravel_multi_index(address.entry, variable.shape))
            if place in places:
                raise InputError(f"{name} names a group that another column sets: name it once.")
            if column.ndim > 1:
                raise InputError(f"{name} has shape {column.shape}: give one number a row.")
            target[:, place] = column
            places.add(place)
        return places

    def _samples(
        self, system: System, needed: dict[str, int], grid: Grid, storage: Storage
    ) -> Floats:
        phases, fractions = storage.phases, np.array(storage.fractions)
        if not needed:
            return _no_samples(phases)
        layout = [system.states[name] for name in needed]
        shape = (len(self._histories), max(needed.values()), phases)
        check_memory(
            24 * int(np.prod(shape)) * sum(len(variable.indices) for variable in layout),
            lambda: f"Sampling the history over {shape[1]:,} steps for {shape[0]:,} rows",
            "Use a larger dt, fewer rows, or a constant history.",
        )
        times = grid.t0 + grid.dt * (np.arange(-shape[1], 0)[:, None] + fractions)
        # A step's ends are read from just inside it, in case the history jumps on a grid point.
        times += 4e-16 * (np.abs(times) + abs(grid.t0) + grid.dt) * (1 - 2 * fractions)
        blocks = []
        for (name, steps), variable in zip(needed.items(), layout, strict=True):
            block = np.empty((*shape, len(variable.indices)))
            for row, history in enumerate(self._histories):
                values = self._over(name, history[name], times[-steps:].reshape(-1), variable)
                block[row, -steps:] = values.reshape(steps, phases, -1)
                block[row, :-steps] = block[row, -steps, 0]
            blocks.append(block)
        return np.concatenate(blocks, axis=-1)

    def _over(self, name: str, value: Any, times: Floats, variable: Variable) -> Floats:
        values = np.empty((len(times), len(variable.indices)))
        whole = Variable(0, variable.shape)
        if not callable(value):
            _put(values, whole, f"history[{name!r}]", value)
        elif (
            len(times) > _FEW_TIMES
            and (at_once := self._vectorised(name, value, times)) is not None
        ):
            values[:] = at_once[:, None]
        else:
            for i, time in enumerate(times.tolist()):
                _put(values[i : i + 1], whole, f"history[{name!r}]", self._at(name, value, time))
        return values

    def _vectorised(self, name: str, function: Any, times: Floats) -> Floats | None:
        """The function's values from one call on the array, if it gives the same that way."""
        try:
            with np.errstate(all="ignore"):
                values = as_numbers(name, function(times.copy()))
        except Exception:  # it wants one time; a real fault shows again when it gets one
            return None
        for i in (0, len(times) // 3, -1) if values.shape == times.shape else ():
            single = self._at(name, function, float(times[i]))
            if not (isinstance(single, float) and abs(single - values[i]) <= 1e-14 * abs(single)):
                return None
        return values if values.shape == times.shape else None

    @staticmethod
    def _at(name: str, function: Any, time: float) -> float | Floats:
        try:
            value = function(time)
        except Exception as error:
            error.add_note(
                f"history[{name!r}] was called at t = {time!r}. It must be defined from t0 back "
                "over the longest lag, and one step further."
            )
            raise
        return _value(f"history[{name!r}]({time!r})", value)


def _wider(shape: tuple[int, ...], other: tuple[int, ...]) -> tuple[int, ...]:
    return other if broadcasts(shape, other) else shape


def _all_floats(history: dict[str, Any]) -> bool:
    return set(map(type, history.values())) == {float} and math.isfinite(sum(history.values()))


def no_past(lowered: Lowered, storage: Storage) -> Past:
    """For runs that start from snapshots."""
    nothing = np.zeros((1, lowered.program.states))
    return Past(nothing, nothing, [], _no_samples(storage.phases))


@cache
def _no_samples(phases: int) -> Floats:
    return np.empty((1, 0, phases, 0))


def _lookback(lowered: Lowered, inputs: Inputs, states: range) -> int:
    reaches = zip(lowered.channels, inputs.delays.lookback_steps, strict=True)
    return max((n for c, n in reaches if c.reads(states) and not c.steady), default=0)


def _called(function: Any, rows: Rows, row: int) -> Any:
    where = f" for row {row} of vary" if rows.changes else ""
    try:
        history = function(rows.model_at(row))
    except (TypeError, AttributeError) as error:
        error.add_note(
            "A function given as history is called with the model. A function of time goes in a "
            "dict: history={'I': lambda t: ...}."
        )
        raise
    if history is None:
        raise InputError(
            f"history: {getattr(function, '__name__', 'the function')} returned None{where}, as "
            "pm.endemic does where there is no endemic state. Give starting values instead."
        )
    return history


def _entries(where: str, given: Any, *, functions: bool = True) -> dict[str, Any]:
    if not hasattr(given, "items"):
        none = " (pm.endemic gives None where there is no endemic state)" if given is None else ""
        raise InputTypeError(
            f"{where} = {given!r}{none}: give a dict from each state's name to its value."
        )
    return {
        name: value
        if (type(value) is float and math.isfinite(value)) or (functions and callable(value))
        else _value(f"{where}[{name!r}]", value)
        for name, value in given.items()
    }


def _value(name: str, value: Any) -> float | Floats:
    if isinstance(value, float | int):
        return as_number(name, value)
    numbers = as_numbers(name, value)
    return numbers if numbers.ndim else float(numbers)


def _put(
    target: Floats, variable: Variable, name: str, value: Any, *, by_row: bool = False
) -> None:
    if not variable.shape and isinstance(value, float):
        target[:, variable.start] = value
        return
    shape = np.shape(value)[by_row:]
    if shape not in ((), variable.shape):
        check_fit(f"{name} has", shape, "the state", variable.shape)
        value = broadcast_rows(value if by_row else value[None], variable.shape)
    indices = variable.indices
    target[:, indices.start : indices.stop] = np.reshape(value, (len(value) if by_row else 1, -1))
