"""What every result has in common."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, TypeAlias, TypeVar

import numpy as np

from malcore import __version__
from pymal.caching import kept
from pymal.errors import FileFormatError
from pymal.language.axes import Axes, axes_of
from pymal.language.model import Model
from pymal.parameters import Component
from pymal.parameters.component import values_of
from pymal.results import export
from pymal.results.archive import Path, read_archive, write_archive
from pymal.results.export import Labelled

__all__ = ["RECORDS", "Labelled", "Provenance", "Result", "Seed", "SeedLike", "filled", "load"]

Record = TypeVar("Record")
Seed: TypeAlias = int | np.random.SeedSequence
SeedLike: TypeAlias = Seed | np.random.Generator


@dataclass(frozen=True, eq=False, kw_only=True)
class Provenance:
    """Where a result came from.

    Attributes
    ----------
    model
        Name of the model's class.
    parameters
        Its parameters: numbers and arrays by dotted name, anything else as text.
    seed, dt, method, simd
        Of the run, if there was one.
    version
        Of pymal.
    axes
        The axes that the model's ``sizes()`` names, with their ``labels``; None if it names none.
    """

    model: str
    parameters: Mapping[str, Any]
    seed: Seed | None = None
    dt: float | None = None
    method: str | None = None
    simd: str | None = None
    version: str = __version__
    axes: Axes | None = None

    @classmethod
    def of(
        cls,
        model: Model,
        seed: Seed | None = None,
        dt: float | None = None,
        method: str | None = None,
        simd: str | None = None,
    ) -> "Provenance":
        title, parameters = type(model).__name__, _described(model).copy()
        return filled(
            cls, model=title, parameters=parameters, seed=seed, dt=dt, method=method, simd=simd,
            version=__version__, axes=axes_of(model),
        )  # fmt: skip

    def _attributes(self) -> dict[str, Any]:
        """As flat attributes, of the types that netCDF and Parquet files can hold."""
        run = {
            f.name: getattr(self, f.name)
            for f in fields(self)
            if f.name not in ("parameters", "axes")
        }
        named = run | {f"parameters.{name}": value for name, value in self.parameters.items()}
        return {name: _attribute(value) for name, value in named.items() if value is not None}


def filled(cls: type[Record], /, **values: Any) -> Record:
    """A frozen dataclass from all of its fields, at a third of the cost of calling the class."""
    record = object.__new__(cls)
    record.__dict__.update(values)
    return record


@kept
def _described(model: Component) -> dict[str, Any]:
    described: dict[str, Any] = model.parameters()
    values = values_of(model)
    for name in [name for name in values if name not in described]:
        described[name] = repr(values[name])
    return described


def _attribute(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if value.ndim <= 1 else str(value.tolist())
    if isinstance(value, float | str) or (type(value) is int and abs(value) < 2**63):
        return value
    return " ".join(repr(value).split())


# The only classes that loading a file can build, by their names in it.
RECORDS: dict[str, type] = {"Provenance": Provenance, "Axes": Axes}


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """Base of all results.

    A field holds None, a number, a string, a numeric array, a range, a seed, or a tuple, dict or
    result of these, so that every result pickles and saves without code of its own.
    """

    provenance: Provenance

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # Ours go by bare name, so that they can move between modules; a user's cannot shadow them.
        ours = cls.__module__.partition(".")[0] == "pymal"
        RECORDS[cls.__name__ if ours else f"{cls.__module__}.{cls.__qualname__}"] = cls

    def save(self, path: Path) -> None:
        """Write the result to a file that `pymal.load` and ``numpy.load`` read.

        Parameters
        ----------
        path
            Used as given; ``.npz`` is the usual ending. A file already there is replaced only
            once the new one is complete.
        """
        write_archive(path, self, kind="result", records=RECORDS)

    def to_dataframe(self) -> Any:
        """A tidy ``pandas.DataFrame``: a column for each dimension, then one for each variable.

        A variable is repeated along any dimension that it lacks. Variables whose dimensions have
        nothing to do with each other get separate rows. The provenance is in ``attrs``.
        """
        return export.to_dataframe(self._labelled(), self.provenance._attributes())

    def to_xarray(self) -> Any:
        """An ``xarray.Dataset`` with named dimensions, and the provenance in ``attrs``."""
        return export.to_xarray(self._labelled(), self.provenance._attributes())

    def _labelled(self) -> Labelled:
        """The numbers to export. By default, the scalar fields."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        numbers = int | float | complex | np.number | np.bool_
        return Labelled({n: ((), v) for n, v in values.items() if isinstance(v, numbers)}, {})


def load(path: Path) -> Any:
    """Read back a result that its ``save`` method wrote.

    Nothing in the file is executed or imported.

    Parameters
    ----------
    path
        The file.

    Returns
    -------
    Result
        Of the class that was saved, with the same numbers to the last bit.

    Raises
    ------
    FileFormatError
        If the file is not pymal's, is from a newer version, or is truncated or damaged.
    """
    result = read_archive(path, kind="result", records=RECORDS)
    if not isinstance(result, Result) or not isinstance(result.provenance, Provenance):
        raise FileFormatError(f"{str(path)!r} is damaged: it holds no result. Repeat the run.")
    return result
