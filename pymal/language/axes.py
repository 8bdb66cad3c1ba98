"""What a model's ``sizes()`` says: the shapes of its arrays, and their axes' names and labels."""

import contextlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pymal import limits
from pymal.caching import kept
from pymal.errors import InputError, LimitError, ModelError, unknown_name, warn
from pymal.language.model import Model
from pymal.language.system import System
from pymal.parameters.address import holding, parse
from pymal.parameters.component import walk
from pymal.symbolic.graph import flow_label

Shape: TypeAlias = tuple[int, ...]
Labels: TypeAlias = NDArray[Any]

_AXES_OF_RESULTS = ("time", "path", "set", "end")


@dataclass(frozen=True, eq=False)
class Axes:
    """The named axes of a model's arrays.

    Attributes
    ----------
    shapes
        Of each state, output, flow or parameter in ``sizes()``.
    names
        The axes of those among them that have named ones.
    labels
        Of each axis; 0, 1, ... for one that was given a length.
    states
        Which of `shapes` are states.
    """

    shapes: Mapping[str, Shape]
    names: Mapping[str, tuple[str, ...]]
    labels: Mapping[str, Labels]
    states: tuple[str, ...]

    def of(self, name: str, shape: Shape) -> dict[str, Labels]:
        """The labels, by axis, of the array `name` of this shape; empty if they are in doubt."""
        declared = self.shapes.get(name) == shape
        names = self.names.get(name, ()) if declared else self._fitting(shape)
        return {axis: self.labels[axis] for axis in names}

    def _fitting(self, shape: Shape) -> tuple[str, ...]:
        """The only axes of states that make up `shape`: in a state's order, or else in any."""
        layouts = {(self.shapes[state], self.names.get(state, ())) for state in self.states}
        readings = {
            tuple(names[i] for i in chosen) if names else ()
            for whole, names in layouts
            for chosen in places(shape, whole)
        }
        if readings or len(shape) < 2:
            return readings.pop() if len(readings) == 1 else ()
        singly = tuple(axis for length in shape for axis in self._fitting((length,)))
        return singly if len(set(singly)) == len(shape) else ()

    def relabelled(self, other: "Axes") -> list[str]:
        """The axes that `other` lacks, or labels differently."""
        return [
            axis
            for axis, labels in self.labels.items()
            if axis not in other.labels or labels.tolist() != other.labels[axis].tolist()
        ]


def places(part: Shape, whole: Shape) -> list[tuple[int, ...]]:
    """Each way to find the lengths of `part`, in order, among those of `whole`."""
    ways = combinations(range(len(whole)), len(part))
    return [chosen for chosen in ways if tuple(whole[i] for i in chosen) == part]


def axes_of(model: Model) -> Axes | None:
    """The model's named axes, if it has any."""
    if type(model).sizes is Model.sizes or not _names_axes(model):
        return None
    shapes, names, labels = _read(model)
    states = tuple(name for name in shapes if name in model.states)
    return Axes(shapes, names, labels, states)


def declared_axes(model: Model, name: str) -> dict[str, Labels]:
    """The named axes that ``sizes()`` gives `name` itself."""
    axes = axes_of(model)
    return {axis: axes.labels[axis] for axis in axes.names.get(name, ())} if axes else {}


def declared_shape(model: Model, name: str) -> Shape:
    """The shape that ``sizes()`` gives `name`, or () if it is not listed."""
    return _read(model).shapes.get(name, ())


def shape_of(axes: Mapping[str, Labels]) -> Shape:
    return tuple(map(len, axes.values()))


def shared_axes(varied: Iterable[str], model_at: Callable[[int], Model], rows: int) -> Axes | None:
    """The axes of all rows of ``vary``. One whose labels differ between them is numbered."""
    blanked = first = model_at(0)
    if (axes := axes_of(first)) is None:
        return None
    # If sizes() says the same without the varied parameters, no other row needs building.
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        for root in {parse(name).root for name in varied} & first._fields.keys():
            blanked = holding(blanked, (root,), _Unreadable())
        if (same := axes_of(blanked)) and not axes.relabelled(same):
            return axes
    differing: set[str] = set()
    for row in range(1, rows):
        other = axes_of(model_at(row))
        if other is None or (other.shapes, other.names) != (axes.shapes, axes.names):
            raise InputError(
                f"vary, row {row}: {type(first).__name__}.sizes() gives other shapes or axes than "
                "in row 0. Make one call for each."
            )
        differing.update(axes.relabelled(other))
    numbered = {axis: np.arange(len(axes.labels[axis])) for axis in differing}
    return replace(axes, labels={**axes.labels, **numbered})


class _Unreadable:
    """Stands for a parameter, and raises TypeError on any use."""

    def _refuse(self, *_: object) -> Any:
        raise TypeError

    __bool__ = __eq__ = __ne__ = __hash__ = __repr__ = __array__ = _refuse


@kept
def _names_axes(model: Model) -> bool:
    return any(isinstance(size, Mapping) and size for size in _sizes(model).values())


def state_shapes(model: Model, given: Mapping[str, Shape] | None) -> dict[str, Shape]:
    """The shapes of states in ``sizes()``, and of the others those of the values `given`."""
    known = {name: shape for name, shape in given.items() if shape} if given else {}
    if type(model).sizes is Model.sizes:
        return known
    shapes, names, _ = _read(model)
    for name, shape in shapes.items():
        if name not in model.states:
            continue
        if known.setdefault(name, shape) == shape:
            continue
        if not broadcasts(known[name], shape):
            groups = f"{shape[0]} groups" if len(shape) == 1 else described(shape, names.get(name))
            raise InputError(
                f"{name} was given shape {known[name]}, but {type(model).__name__} has {groups}"
                f"{'' if len(shape) == 1 else ' for it'}: "
                f"{remedy(known[name], shape, names.get(name))}."
            )
        if name in names:
            check_fit("The starting values have", known[name], name, shape, names[name])
        known[name] = shape
    return known


def check_others(model: Model, system: System) -> None:
    """Check what ``sizes()`` says against the traced equations and the parameters."""
    shapes, names, _ = _read(model)
    if not shapes:
        return
    where, parameters = f"{type(model).__name__}.sizes()", dict(walk(model))
    traced = {label.name: label.shape for label in (flow_label(marks[0]) for marks in system.flows)}
    traced |= {name: v.shape for name, v in {**system.outputs, **system.states}.items()}
    for name, shape in shapes.items():
        if name in traced:
            actual, fits, advice = traced[name], traced[name] == shape, "the equations"
        elif name in parameters:
            value = parameters[name]
            actual = (len(value),) if isinstance(value, tuple) else getattr(value, "shape", ())
            fits, advice = broadcasts(actual, shape), remedy(actual, shape, names.get(name))
        else:
            raise unknown_name("state", name, [*traced, *parameters], where)
        if not fits:
            raise ModelError(
                f"{where} gives {name} {described(shape, names.get(name))}, but it has shape "
                f"{actual}: correct sizes(), or {advice}."
            )


def broadcasts(shape: Shape, target: Shape) -> bool:
    """Whether NumPy spreads an array of this shape over `target`."""
    return shape == target or (
        len(shape) <= len(target)
        and all(n in (1, m) for n, m in zip(shape[::-1], target[::-1], strict=False))
    )


def broadcast_rows(rows: NDArray[Any], target: Shape) -> NDArray[Any]:
    """Each entry along the first axis, broadcast to `target`."""
    aligned = rows.reshape(len(rows), *[1] * (len(target) + 1 - rows.ndim), *rows.shape[1:])
    return np.broadcast_to(aligned, (len(rows), *target))


def check_fit(
    subject: str, shape: Shape, name: str, target: Shape, axes: Iterable[str] = ()
) -> None:
    """Refuse values that do not broadcast over the array `name`, and warn if they fit two ways.

    `subject` starts the message, as in "Move has shares of".
    """
    names = tuple(axes)
    start, whole = f"{subject} shape {shape}", f"{name}, of {described(target, names)}"
    if not broadcasts(shape, target):
        raise InputError(f"{start}, which does not fit {whole}: {remedy(shape, target, names)}.")
    if names and max(shape, default=1) > 1 and len(ways := places(shape, target)) > 1:
        warn(
            f"{start}, which fits {whole}, in more than one way. As in NumPy, it is read along "
            f"{' and '.join(names[-len(shape) :])}. To say which is meant, "
            f"{_choices(ways, target, names)}."
        )


def axis_names(model: Model, name: str, shape: Shape) -> tuple[str, ...]:
    axes = axes_of(model)
    return tuple(axes.of(name, shape)) if axes else ()


def arriving(subject: str, moved: Any, model: Model, source: str, target: str, into: Shape) -> Any:
    """What is `moved` out of `source`, added up over the axes that `target` lacks."""
    shape = moved.shape
    if not into:
        return moved.sum()
    ours, theirs = axis_names(model, source, shape), axis_names(model, target, into)
    if ours and theirs:
        ways = [tuple(map(ours.index, theirs))] if set(theirs) <= set(ours) else []
    elif len(into) == len(shape) > 1 and broadcasts(into, shape):
        ways = [tuple(i for i, length in enumerate(into) if length == shape[i])]
    else:
        ways = places(into, shape)
    if len(ways) != 1:
        advice = (
            "name the axes of both in sizes(), to say which to add up"
            if ways
            else "the target needs the same groups, some of the source's axes, or none"
        )
        raise InputError(
            f"{subject} cannot move {source}, of {described(shape, ours)}, into {target}, of "
            f"{described(into, theirs)}: {advice}."
        )
    order = [*ways[0], *(axis for axis in range(len(shape)) if axis not in ways[0])]
    arranged = moved if order == sorted(order) else np.transpose(moved, order)
    return arranged.reshape(*into, -1).sum(axis=-1)


def by_position(where: str, values: Any, model: Model) -> Any:
    """Values by state, with any that are given by axis name laid out as the state's axes are."""
    if not hasattr(values, "items") or not any(_has_names(v) for _, v in values.items()):
        return values
    axes, laid_out = axes_of(model), dict(values.items())
    for name, value in values.items():
        if axes and _has_names(value) and name in model.states:
            own = axes.of(name, axes.shapes.get(name, np.shape(value)))
            laid_out[name] = _laid_out(f"{where}[{name!r}]", value, own) if own else value
    return laid_out


def _has_names(value: Any) -> bool:
    return type(value) is not float and (isinstance(value, dict) or hasattr(value, "dims"))


def _laid_out(subject: str, value: Any, axes: Mapping[str, Labels]) -> Any:
    """`value` is an ``xarray.DataArray``, or a dict from one axis to the values along it."""
    if isinstance(value, dict):
        if len(value) != 1:
            raise InputError(
                f"{subject} has the keys {list(value)}: give one of {list(axes)} with the values "
                "along it, or an array."
            )
        dimensions, array = list(value), np.asarray(*value.values())
    elif axes.keys().isdisjoint(value.dims):
        return value
    else:
        dimensions, array = list(value.dims), np.asarray(value)
    for axis in dimensions:
        if axis not in axes:
            raise unknown_name("axis", axis, axes, subject)
    if array.shape != (lengths := tuple(len(axes[axis]) for axis in dimensions)):
        raise InputError(
            f"{subject} has shape {array.shape}: give it {described(lengths, dimensions)}."
        )
    for position, axis in enumerate(dimensions):
        if axis in getattr(value, "coords", ()):
            order = label_order(subject, axis, value.coords[axis].values.tolist(), axes[axis])
            array = array.take(order, position)
    array = array.transpose([dimensions.index(axis) for axis in axes if axis in dimensions])
    return array.reshape([len(axes[axis]) if axis in dimensions else 1 for axis in axes])


def label_order(subject: str, axis: str, given: list[Any], labels: Labels) -> list[int]:
    """Where each of an axis's `labels` is among as many `given` ones."""
    place, own = {label: i for i, label in enumerate(given)}, labels.tolist()
    if all(label in place for label in own):
        return [place[label] for label in own]
    if own == list(range(len(own))):  # the axis has only a length
        return list(range(len(own)))
    raise InputError(
        f"{subject} has no value for {axis} = {next(n for n in own if n not in place)!r}: label "
        "the values as sizes() does, or give a plain array."
    )


def described(shape: Shape, names: Iterable[str] | None) -> str:
    return f"shape {shape}" + (f" ({' by '.join(names)})" if names else "")


def remedy(shape: Shape, target: Shape, names: tuple[str, ...] | None) -> str:
    """What to give instead of values of `shape`, which do not broadcast over `target`."""
    if len(target) < 2:
        return (
            f"give {target[0]} values, one for each group, or one for all"
            if target
            else "give one number"
        )
    if ways := places(shape, target):
        return f"axes are matched from the last, as in NumPy, so {_choices(ways, target, names)}"
    if shape == target[::-1]:
        return "transpose the values"
    return "give one value a group, one for all, or a shape that NumPy broadcasts to that"


def _choices(ways: list[tuple[int, ...]], target: Shape, names: tuple[str, ...] | None) -> str:
    def choice(chosen: tuple[int, ...]) -> str:
        index = ", ".join(":" if i in chosen else "None" for i in range(len(target)))
        along = " and ".join(names[i] if names else f"axis {i}" for i in chosen)
        return f"values[{index}] for values along {along}"

    return "give " + ", or ".join(map(choice, ways))


class _Declared(NamedTuple):
    shapes: dict[str, Shape]
    names: dict[str, tuple[str, ...]]
    labels: dict[str, Labels]


def _sizes(model: Model) -> Mapping[str, Any]:
    sizes = model.sizes()
    if not hasattr(sizes, "items"):
        raise ModelError(
            f"{type(model).__name__}.sizes() returned {sizes!r}: return a dict, such as "
            "{'S': {'age': 10}}."
        )
    return sizes


def _read(model: Model) -> _Declared:
    found = _Declared({}, {}, {})
    # States mostly share their axes, which are then checked once.
    seen: dict[str, tuple[str, Any]] = {}
    labelled: set[str] = set()
    for name, size in _sizes(model).items():
        if type(size) is int and size > 0:
            found.shapes[name] = (size,)
            continue
        where = f"{type(model).__name__}.sizes() gives {name}"
        if not isinstance(size, Mapping):
            lengths = size if isinstance(size, tuple | list) else (size,)
            if not all(map(_is_length, lengths)):
                raise ModelError(
                    f"{where} = {size!r}: give an int above 0, a shape such as (3, 2), or named "
                    "axes such as {'age': labels, 'biting': 5}."
                )
            found.shapes[name] = tuple(map(int, lengths))
            continue
        for axis, given in size.items():
            if axis in seen and seen[axis][1] is given:
                continue
            labels = _labels(where, axis, given)
            first, before = seen.setdefault(axis, (name, given))[0], found.labels.get(axis, labels)
            if len(before) != len(labels):
                raise ModelError(
                    f"{where} the axis {axis!r} with length {len(labels)}, but {first} has it with "
                    f"length {len(before)}: give them the same, or call one axis something else."
                )
            if _is_length(given):
                found.labels[axis] = before
                continue
            if axis in labelled and before.tolist() != labels.tolist():
                raise ModelError(
                    f"{where} other labels for the axis {axis!r} than it has already: give the "
                    "same labels, or call one axis something else."
                )
            found.labels[axis] = labels
            labelled.add(axis)
        found.shapes[name] = tuple(len(found.labels[axis]) for axis in size)
        found.names[name] = tuple(size)
    return found


def _is_length(value: Any) -> bool:
    return isinstance(value, int | np.integer) and bool(value > 0)


def _labels(where: str, axis: Any, given: Any) -> Labels:
    if not isinstance(axis, str) or not axis or axis in _AXES_OF_RESULTS:
        raise ModelError(
            f"{where} an axis named {axis!r}: name it with text other than "
            f"{', '.join(map(repr, _AXES_OF_RESULTS))}, which results use."
        )
    where = f"{where} the axis {axis!r}"
    length = given if _is_length(given) else len(given) if isinstance(given, range) else 0
    if length > limits.MAX_STATES:
        raise LimitError(f"{where} of length {length:,}: keep it within {limits.MAX_STATES:,}.")
    labels = np.arange(given) if _is_length(given) else _as_labels(given)
    if labels is None:
        raise ModelError(
            f"{where} = {given!r:.200}: give an int above 0 for its length, or a list of labels, "
            "which are finite numbers or text."
        )
    if len(set(labels.tolist())) < len(labels):
        distinct, counts = np.unique(labels, return_counts=True)
        raise ModelError(
            f"{where} with the label {distinct[counts > 1][0].item()!r} more than once: give each "
            "group its own label."
        )
    labels.flags.writeable = False
    return labels


def _as_labels(given: Any) -> Labels | None:
    """A new flat array of numbers or text. A set is refused, since it has no order."""
    if isinstance(given, str | bytes | set | frozenset | Mapping):
        return None
    try:
        labels = np.array(given if hasattr(given, "__array__") else list(given))
        if labels.dtype.kind in "OT":  # as pandas holds text
            labels = np.array(labels.tolist())
    except (TypeError, ValueError):
        return None
    if labels.ndim != 1 or not labels.size or labels.dtype.kind not in "biufU":
        return None
    return None if labels.dtype.kind == "f" and not np.isfinite(labels).all() else labels
