"""The base class of everything that has parameters."""

import inspect
import operator
import unicodedata
from collections.abc import Hashable, Iterator, Mapping
from typing import Annotated, Any, ClassVar, NoReturn, Self, dataclass_transform

import numpy as np

from pymal.caching import kept
from pymal.errors import InputError, InputTypeError, ModelError
from pymal.fingerprint import digest
from pymal.parameters.address import Addressable, changed_parameters, children, unknown_address
from pymal.parameters.fields import Convert, Field, Floats, as_number, as_numbers, declared_fields
from pymal.symbolic.frozen import Frozen, Pattern, canonical, is_sparse
from pymal.symbolic.sparse import SparseSymbol
from pymal.symbolic.symbol import Symbol

_REQUIRED = inspect.Parameter.empty
_NUMERIC = (float, np.ndarray)


@dataclass_transform(kw_only_default=True, frozen_default=True)
class Component(Addressable):
    """An immutable, picklable, comparable set of parameters, declared by annotations.

    A parameter holds a number, an array, another component, a tuple of components, or something
    that shapes the equations: None, a bool, an int, a string or a function.
    """

    _fields: ClassVar[dict[str, Field]] = {}
    _positional: ClassVar[bool] = False
    _settings: ClassVar[frozenset[str]] = frozenset()
    # Optional methods, whose names a subclass may give to parameters instead.
    _reusable: ClassVar[frozenset[str]] = frozenset()
    # Equations see it as one symbol, however many parameters it has: a delay's distribution.
    _opaque: ClassVar[bool] = False

    def __init_subclass__(cls, *, kw_only: bool = True, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._positional = not kw_only
        fields: dict[str, Field] = {}
        for base in reversed(cls.__mro__[1:]):
            fields |= getattr(base, "_fields", {})
        for name, field in declared_fields(cls).items():
            if name in cls._settings:
                continue
            if name in cls._reusable:
                if name not in fields and name not in vars(cls):
                    setattr(cls, name, _REQUIRED)
            elif name not in fields and any(hasattr(base, name) for base in cls.__bases__):
                raise ModelError(
                    f"{cls.__name__} names a parameter {name!r}, which its base class uses for "
                    f"something else. Rename it, for instance to {name + '_'!r}."
                )
            # Restating `beta: float = 0.5` in a subclass must not drop the inherited checks.
            fields[name] = fields.get(name, field) if field == Field(numeric=True) else field
        cls._fields = fields
        if cls.__init__ is Component.__init__:
            kind = inspect.Parameter.KEYWORD_ONLY
            kind_used = kind if kw_only else inspect.Parameter.POSITIONAL_OR_KEYWORD
            signature = inspect.Signature(
                [
                    inspect.Parameter(n, kind_used, default=getattr(cls, n, _REQUIRED))
                    for n in fields
                ],
                __validate_parameters__=False,
            )
        else:
            signature = None
        cls.__signature__ = signature  # type: ignore[attr-defined]

    def __init__(self, /, *args: Any, **given: Any) -> None:
        cls = type(self)
        if args and (not cls._positional or len(args) > len(cls._fields)):
            raise InputTypeError(
                f"{cls.__name__} got {len(args)} values without names: give its parameters as "
                f"keywords ({', '.join(cls._fields)})."
            )
        for name, value in zip(cls._fields, args, strict=False):
            if name in given:
                raise InputTypeError(f"{cls.__name__} got {name} twice: give it once.")
            given[name] = value
        for name in cls._fields:
            if name not in given:
                given[name] = getattr(cls, name, _REQUIRED)
                if given[name] is _REQUIRED:
                    raise InputTypeError(f"{cls.__name__} has no default for {name}: pass {name}=.")
        self.__dict__["_values"] = dict.fromkeys(cls._fields)
        self._assign(given)

    def _assign(self, changes: Mapping[str, Any]) -> None:
        fields, inner = self._fields, {}
        for name, value in changes.items():
            if name in fields:
                self._set(name, value)
            else:
                inner[name] = value
        if inner:
            for name, value in changed_parameters(self, inner).items():
                self._set(name, value)
        if type(self).validate is not Component.validate and not any(
            isinstance(value, Symbol) for _, value in walk(self)
        ):
            self.validate()

    def _set(self, name: str, given: Any) -> None:
        field = self._fields[name]
        low, high = field.plain_range
        if isinstance(given, float) and low <= given <= high:
            self._values[name] = self.__dict__[name] = float(given)
            return
        value = self._values[name] = _checked(name, field, given)
        # A SciPy distribution reads back as the object that the user gave.
        foreign = isinstance(value, Component) and value._opaque
        self.__dict__[name] = given if foreign else _as_read(value)

    def validate(self) -> None:
        """Override to check parameters against each other; raise ValueError if they conflict."""

    def replace(self, /, **changes: Any) -> Self:
        """A copy with some parameters changed. Nested ones: ``replace(**{"T2.mean": 12})``.

        One entry of a vector or matrix: ``replace(**{"gamma[1]": 0.2})``.
        """
        copy = object.__new__(type(self))
        if type(self).__setstate__ is Component.__setstate__:
            copy.__dict__.update(_state_of(self), _values=self._values.copy())
        else:
            copy.__setstate__(self.__getstate__())
        copy._assign(changes)
        return copy

    def parameters(self) -> dict[str, float | Floats]:
        """Every number or array that can be varied and fitted, by dotted name."""
        return _numbers_in(self)

    def _no_such_parameter(self, name: str) -> InputError:
        known = dict.fromkeys([*self._fields, *(path for path, _ in walk(self))])
        error = unknown_address("parameter", name, known, type(self).__name__)
        if (normal := unicodedata.normalize("NFKC", name)) != name and normal in known:
            return type(error)(f"{error} Python spells {name!a} as {normal!a} in names: use that.")
        if isinstance(getattr(type(self), name, None), int | float):
            return type(error)(f"{error} To make {name} a parameter, annotate it: `{name}: float`.")
        return error

    def _in_equations(self, t: Symbol) -> Any:
        """What equations see for this parameter. `self` holds symbols when this is called."""
        return self

    def _extremes(self) -> Floats | None:
        """The least and greatest value, if this stands in for a number, as a forcing does."""
        return None

    def _validates(self, name: str) -> bool:
        """Whether `validate` may depend on the numbers in the parameter `name`."""
        return type(self).validate is not Component.validate

    def _extremes_by_row(self, columns: Mapping[str, Floats]) -> Floats | None:
        """`_extremes` as (2, rows) if some parameters had these columns, where that is cheap."""
        return None

    def __getstate__(self) -> dict[str, Any]:
        # Only parameters: anything else in __dict__ is a cache, which a copy must not inherit.
        state = {name: self.__dict__[name] for name in self._fields}
        return state | {"_values": dict(self._values)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for value in state["_values"].values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        self.__dict__.update(state)
        self.__dict__.update(
            {n: v.matrix() for n, v in state["_values"].items() if type(v) is Sparse}
        )

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(
            f"{type(self).__name__} is immutable: use .replace({name}=...) for a changed copy."
        )

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"{type(self).__name__} is immutable: {name} cannot be deleted.")

    @kept
    def _identity(self) -> Hashable:
        return type(self), *map(hashable, self._values.values())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Component) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __repr__(self) -> str:
        shown = (f"{name}={_shown(value)}" for name, value in values_of(self).items())
        return f"{type(self).__name__}({', '.join(shown)})"


def _positions(name: str, value: Any) -> Frozen:
    if not isinstance(value, Frozen):
        raise InputTypeError(f"{name} is part of a sparse matrix's pattern: give a whole matrix.")
    return value


class Sparse(Component):
    """A ``scipy.sparse`` matrix as a parameter. Its `data` can vary, but not its pattern."""

    data: Annotated[Any, Convert(as_numbers)]
    indices: Annotated[Any, Convert(_positions)]
    indptr: Annotated[Any, Convert(_positions)]
    columns: int

    @classmethod
    def of(cls, name: str, given: Any) -> "Sparse":
        matrix = canonical(given)
        indptr, indices, columns = Pattern.of(matrix)
        data = as_numbers(f"{name}.data", matrix.data)
        return cls(data=data, indices=indices, indptr=indptr, columns=columns)

    @property
    def _pattern(self) -> Pattern:
        return Pattern(self.indptr, self.indices, self.columns)

    @property
    def shape(self) -> tuple[int, int]:
        return self._pattern.rows, self.columns

    def validate(self) -> None:
        if self.data.shape != self.indices.array.shape:
            raise InputError(
                f"A sparse matrix with {len(self.indices.array)} entries got data of shape "
                f"{self.data.shape}: give one value an entry, or a whole matrix."
            )

    def matrix(self) -> Any:
        """A read-only ``csr_array``."""
        matrix = self._pattern.matrix(self.data)
        matrix.has_canonical_format = True
        for part in (matrix.data, matrix.indices, matrix.indptr):
            part.flags.writeable = False
        return matrix

    def _in_equations(self, t: Symbol) -> Any:
        return SparseSymbol(self._pattern, self.data)

    def _extremes(self) -> Floats | None:
        return np.array([self.data.min(), self.data.max()]) if self.data.size else None

    def __repr__(self) -> str:
        places = digest(self.indptr.array, self.indices.array)
        return f"<sparse matrix of shape {self.shape}, {self.data.size} entries, pattern {places}>"


def _as_read(value: Any) -> Any:
    return value.matrix() if isinstance(value, Sparse) else value


def values_of(component: Component) -> dict[str, Any]:
    """A component's own parameters, in the form that pymal computes with. Do not change it."""
    return component._values


@kept
def _state_of(component: Component) -> dict[str, Any]:
    return component.__getstate__()


def _numbers_in(component: Component) -> dict[str, Any]:
    """The numbers and arrays that `walk` finds. Every run asks for them, so this is faster."""
    numbers: dict[str, Any] = {}
    fields = component._fields
    for name, value in component._values.items():
        if fields[name].data or value is None:
            continue
        if isinstance(value, _NUMERIC):
            numbers[name] = value
        elif isinstance(value, Component):
            for inner, number in _numbers_in(value).items():
                numbers[f"{name}.{inner}"] = number
        else:
            numbers |= {n: v for n, v in walk(value, f"{name}.") if isinstance(v, _NUMERIC)}
    return numbers


def walk(parent: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Every parameter under `parent`, nested ones too but not tables of data, by dotted name."""
    for name, value in children(parent).items():
        if not (isinstance(parent, Component) and parent._fields[name].data):
            yield prefix + name, value
            if isinstance(value, Component | tuple):
                yield from walk(value, f"{prefix}{name}.")


def hashable(value: Any) -> Hashable:
    if isinstance(value, np.ndarray):
        return value.shape, value.tobytes()
    if isinstance(value, tuple):
        return tuple(map(hashable, value))
    if is_sparse(value):
        entries = value.tocoo()
        return value.shape, hashable((entries.row, entries.col, entries.data))
    return value if isinstance(value, Hashable) else id(value)


def _checked(name: str, field: Field, value: Any) -> Any:
    if isinstance(value, Symbol):
        return value
    if field.convert:
        value = field.convert.function(name, value)
    elif field.fixed and value is not None:
        value = _checked_setting(name, field.fixed, value)
    elif type(value) in (float, int):
        value = as_number(name, value)
    elif is_sparse(value):
        value = Sparse.of(name, value) if value.ndim == 2 else as_numbers(name, value.toarray())
    elif hasattr(value, "cdf") or (isinstance(value, Component) and value._opaque):
        raise InputTypeError(
            f"{name} was given a distribution, which only a delay takes: give a number, or "
            f"annotate the parameter as `{name}: pm.Delay`."
        )
    elif isinstance(value, list | tuple) and any(
        isinstance(v, Component) or is_sparse(v) for v in value
    ):
        value = tuple(_checked(f"{name}.{i}", field, entry) for i, entry in enumerate(value))
    elif value is None:
        return _checked_none(name, field)
    elif isinstance(value, str) and not field.numeric:
        return value
    elif not (isinstance(value, Component) or (callable(value) and not field.numeric)):
        numbers = as_numbers(name, value)
        value = numbers if numbers.ndim else float(numbers)
    if field.bounds:
        extremes = value._extremes() if isinstance(value, Component) else value
        if isinstance(extremes, int | float | np.ndarray):
            label = f"{name}: its (least, greatest) value" if extremes is not value else name
            field.bounds.check(label, extremes)
    return value


def _checked_none(name: str, field: Field) -> None:
    if field.numeric and not field.optional:
        raise InputTypeError(f"{name} = None is not numeric: give a number.")


def _checked_setting(name: str, kind: type, value: Any) -> Any:
    if kind is int and hasattr(value, "__index__"):
        return operator.index(value)
    if kind is int and isinstance(value, float) and value.is_integer():
        return int(value)
    if isinstance(value, kind) or (kind is bool and isinstance(value, np.bool_)):
        return kind(value)
    raise InputTypeError(
        f"{name} = {value!r}, but it is annotated {kind.__name__}: give one, or annotate it float."
    )


def _shown(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return repr(value.tolist()) if value.size <= 12 else f"<array of shape {value.shape}>"
    return repr(value)
