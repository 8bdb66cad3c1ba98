"""The rows of ``vary``: one set of parameters and starting values each."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pymal.errors import InputError, InputTypeError, warn
from pymal.forcing.units import wrong_for_run, wrong_unit
from pymal.language.axes import broadcast_rows, broadcasts, check_fit, declared_axes, declared_shape
from pymal.language.model import Model
from pymal.language.tracing import structure
from pymal.language.values import leaf_value
from pymal.parameters import Component, as_numbers, lookup
from pymal.parameters.address import located, overlap, parse
from pymal.parameters.component import values_of, walk
from pymal.parameters.fields import Floats
from pymal.symbolic.computed import ComputedName, Recipe
from pymal.symbolic.frozen import is_sparse
from pymal.symbolic.graph import Node, Parameter, Table
from pymal.transforms.schedule import Schedule, check_ranges


class Rows:
    """A model and its events, with some of their parameters given one value a row.

    Attributes
    ----------
    count
        Rows; 1 without ``vary``.
    given
        Each column of ``vary``, as an array or else a list of objects.
    changes
        The columns that are parameters, not starting values.
    model, schedule
        Those of the first row. The other rows have the same structure.
    supplied
        The values of parameters that the run has added, as `leaf` gives them.
    """

    supplied: Mapping[str, Any] = {}

    def __init__(self, model: Model, schedule: Schedule | None, vary: Any) -> None:
        self.model, self.schedule = model, schedule
        self.given: dict[str, Any] = {}
        self.changes: dict[str, Any] = {}
        self.count = 1
        if vary is not None:
            self._read(vary)
        self._first = _joined(self.model, self.schedule)

    def _read(self, vary: Any) -> None:
        self.given = _columns(vary)
        self.count = len(next(iter(self.given.values())))
        self._subjects: dict[int, Component] = {}
        self._built: dict[int, tuple[Model, Schedule | None]] = {}
        for name, column in self.given.items():
            if not parse(name).is_start:
                self.changes[name] = _spread(
                    self.model, name, column, lookup(self._owner(name), name)
                )
        if not self.changes:
            return
        self.model, self.schedule = self._row(0)
        self._addresses = {name: located(self._owner(name), name) for name in self.changes}
        # The columns of each varied path, by flat index; None stands for the whole.
        self._by_path: dict[str, dict[int | None, Any]] = {}
        for name, (_, path, _, entry) in self._addresses.items():
            index = None
            if entry:
                index = int(np.ravel_multi_index(entry, lookup(self._owner(path), path).shape))
            self._by_path.setdefault(path, {})[index] = self.changes[name]
        self._roots = {address.root for address in self._addresses.values()}
        for row in self._rows_to_check():
            self._check_alike(row)

    def model_at(self, row: int) -> Model:
        return self._row(row)[0] if self.changes else self.model

    def subject(self, row: int = 0) -> Component:
        """What a system's parameter names refer to in one row: the model and the events."""
        if not (row and self.changes):
            return self._first
        if row not in self._subjects:
            self._subjects[row] = _joined(*self._row(row))
        return self._subjects[row]

    def check_recipe(self, recipe: Recipe) -> None:
        """Refuse rows in which the results of a library function change the equations' form."""
        for row in range(self.count if any(map(self.touches, recipe.sources)) else 1):
            recipe.values(self.subject(row))

    def touches(self, name: str) -> bool:
        """Whether the parameter `name`, or anything in or around it, differs between rows."""
        if isinstance(name, ComputedName):
            return any(map(self.touches, name.sources))
        if name in self.supplied:
            return bool(self.changes) and not isinstance(self.supplied[name], float)
        if not self.changes or parse(name).root not in self._roots:
            return False
        return any(overlap(name, path) for path in self._by_path)

    def leaf(self, node: Node) -> Any:
        """A parameter's number, or its array over the rows; a table's array.

        An array parameter is flat, after an axis of rows if they differ.
        """
        if isinstance(node, Table):
            return self._table(node.name)
        assert isinstance(node, Parameter)
        name = node.name
        if name in self.supplied:
            whole = self.supplied[name]
            return whole if node.entry is None else whole[..., node.entry][()]
        if not (self.changes and self.touches(name)):
            value = lookup(self._first, name)
            return value if type(value) is float else leaf_value(self._first, node)
        if (column := self.column(node)) is not None:
            return column
        return np.array([leaf_value(self.subject(row), node) for row in range(self.count)])

    def leaves(self, nodes: Iterable[Node]) -> list[Any]:
        """The `leaf` of each parameter, with a short cut for a model's own plain numbers."""
        if self.changes:
            return [self.leaf(node) for node in nodes]
        own = values_of(self._first).get
        return [v if type(v := own(node.value[0])) is float else self.leaf(node) for node in nodes]

    def column(self, node: Node) -> Floats | None:
        """A varied parameter's number in each row, if that takes no model for each."""
        if not isinstance(node, Parameter):
            return None
        name, index = node.name, node.entry
        columns = self._by_path.get(name, {})
        if node.size > 1:
            return self._array_column(node, columns)
        if isinstance(column := columns.get(index), np.ndarray):
            return column
        if isinstance(whole := columns.get(None), np.ndarray):
            return whole.reshape(self.count, -1)[:, index]
        if columns and whole is None and sum(overlap(name, path) for path in self._by_path) == 1:
            # Only other entries of this array vary.
            return np.broadcast_to(leaf_value(self._first, node), self.count)
        return None

    def _array_column(self, node: Parameter, columns: dict[int | None, Any]) -> Floats | None:
        if not (
            columns
            and all(isinstance(column, np.ndarray) for column in columns.values())
            and sum(overlap(node.name, path) for path in self._by_path) == 1
        ):
            return None
        values = np.empty((self.count, node.size))
        whole = columns.get(None)
        values[:] = leaf_value(self._first, node) if whole is None else whole.reshape(values.shape)
        for index, column in columns.items():
            if index is not None:
                values[:, index] = column
        return values

    def _table(self, name: str) -> Any:
        if not self.touches(name):
            return lookup(self._first, name)
        values = [lookup(self.subject(row), name) for row in range(self.count)]
        if not all(np.array_equal(values[0], other) for other in values):
            raise InputError(
                f"vary gives the rows different tables for {name}: vary the table's scale, or "
                "make one call a table."
            )
        return values[0]

    def check_table_times(self, columns: Iterable[str], t0: float, t1: float) -> None:
        """Warn of tables, given by their columns' dotted names, that seem to be in years."""
        for name in columns:
            address = parse(name)
            if (owner := address.owner) and address.parts[-1] == "times":
                table = lookup(self._first, owner)
                if message := wrong_for_run(owner, table, self.model.time_unit, t0, t1):
                    warn(message)

    def check_events(self) -> None:
        """Refuse events that take a parameter out of range in any row, and check their units."""
        if self.schedule is None:
            return
        for name, value in walk(self.schedule) if self.model.time_unit else ():
            if isinstance(value, Component) and (
                message := wrong_unit(name, value, self.model.time_unit)
            ):
                warn(message)
        for row in range(self.count if self.changes else 1):
            model, schedule = self._row(row) if self.changes else (self.model, self.schedule)
            if schedule is None or not any(e._changes_to_check(model) for e in schedule.events):
                return
            try:
                check_ranges(model, schedule)
            except InputError as error:
                if not self.changes:
                    raise
                raise type(error)(f"vary, row {row}: {error}") from None

    def _owner(self, name: str) -> Component:
        return self.schedule if self.schedule and parse(name).in_events else self.model

    def _row(self, row: int) -> tuple[Model, Schedule | None]:
        if row not in self._built:
            values = {name: column[row] for name, column in self.changes.items()}
            of_events = {n: values.pop(n) for n in list(values) if self._owner(n) is self.schedule}
            try:
                self._built[row] = (
                    self.model.replace(**values),
                    self.schedule and self.schedule.replace(**of_events),
                )
            except InputError as error:
                raise type(error)(f"vary, row {row}: {error}") from None
        return self._built[row]

    def _rows_to_check(self) -> Iterable[int]:
        """Bounds hold for all rows if they hold at the extremes; other checks need every row."""
        extremes = set()
        for name, column in self.changes.items():
            owner, address = self._owner(name), self._addresses[name]
            if not (
                isinstance(column, np.ndarray)
                and isinstance(lookup(owner, name), float | np.ndarray)
            ):
                return range(self.count)
            for path, part in zip(["", *address.owners()], address.parts, strict=True):
                around = lookup(owner, path) if path else owner
                if not isinstance(around, Component):
                    continue
                if around._validates(part):
                    return range(self.count)
                if around._extremes() is not None:
                    if (ends := self._extremes_by_row(around, path)) is None:
                        return range(self.count)
                    extremes |= {int(ends[0].argmin()), int(ends[1].argmax())}
            by_row = column.reshape(self.count, -1)
            extremes |= {int(by_row.min(axis=1).argmin()), int(by_row.max(axis=1).argmax())}
        return sorted(extremes)

    def _extremes_by_row(self, value: Component, path: str) -> Floats | None:
        """Of a forcing, or whatever else at `path` stands in for a number."""
        columns = {}
        for name, address in self._addresses.items():
            if overlap(path, address.path):
                column = self.changes[name]
                if address.owner != path or not isinstance(column, np.ndarray) or column.ndim > 1:
                    return None
                columns[address.parts[-1]] = column
        return value._extremes_by_row(columns)

    def _check_alike(self, row: int) -> None:
        model, schedule = self._row(row)
        if structure((model, schedule)) != structure((self.model, self.schedule)):
            raise InputError(
                f"vary, row {row}: these values of {', '.join(self.changes)} change the form of "
                "the equations, not only their numbers. Make one call for each form."
            )
        if schedule and self.schedule:
            for ours, first in zip(schedule.events, self.schedule.events, strict=True):
                if ours._times() != first._times():
                    raise InputError(
                        f"vary, row {row}: the time of an event cannot differ between rows. Make "
                        "one call for each time."
                    )


def _joined(model: Model, schedule: Schedule | None) -> Component:
    if schedule is None:
        return model
    both = object.__new__(Component)
    both.__dict__["_values"] = values_of(model) | values_of(schedule)
    return both


def _columns(vary: Any) -> dict[str, Any]:
    if not hasattr(vary, "keys") or not all(isinstance(name, str) for name in vary.keys()):  # noqa: SIM118
        raise InputTypeError(f"vary is a {type(vary).__name__}: give a dict of names to arrays.")
    columns = {name: _column(name, vary[name]) for name in vary.keys()}  # noqa: SIM118
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) != 1 or 0 in lengths.values():
        raise InputError(
            f"vary has the lengths {lengths}: give every name the same number of values, one a "
            "row and at least one. For a grid, flatten np.meshgrid."
        )
    return columns


def _column(name: str, values: Any) -> Floats | list[Any]:
    if (
        isinstance(values, str)
        or not isinstance(values, Iterable)
        or getattr(values, "ndim", 1) == 0
    ):
        raise InputTypeError(
            f"vary[{name!r}] = {values!r} is a single value: give a list with one a row, or use "
            "model.replace."
        )
    if getattr(getattr(values, "dtype", None), "kind", "O") == "O":
        values = entries = list(values)
        if any(
            isinstance(v, Component) or hasattr(v, "cdf") or callable(v) or is_sparse(v)
            for v in entries
        ):
            return entries
    return as_numbers(f"vary[{name!r}]", values)


def _spread(model: Model, name: str, column: Any, present: Any) -> Any:
    """A column whose rows are numbers, or broadcast over a parameter that ``sizes()`` lists.

    Other rows replace the parameter, since the equations may read another shape in another way.
    """
    if not isinstance(column, np.ndarray):
        return column
    if not (shape := column.shape[1:]):
        return broadcast_rows(column, present.shape) if isinstance(present, np.ndarray) else column
    whole, axes = declared_shape(model, name), declared_axes(model, name)
    # The lengths may be varied too, so a row with every axis may have another shape.
    if (
        whole
        and name not in model.states
        and (len(shape) != len(whole) or broadcasts(shape, whole))
    ):
        check_fit(f"Each row of vary[{name!r}] has", shape, name, whole, axes)
        return broadcast_rows(column, whole)
    return column
