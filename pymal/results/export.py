"""Arrays with named dimensions as a pandas table or an xarray dataset."""

import importlib
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Arrays: TypeAlias = Mapping[str, tuple[tuple[str, ...], Any]]


class Labelled(NamedTuple):
    """A result's numbers with named dimensions: name -> (dimensions, array), as xarray takes."""

    variables: Arrays
    coordinates: Arrays


def to_xarray(labelled: Labelled, attributes: Mapping[str, Any]) -> Any:
    xarray = _library("xarray")
    variables, coordinates = _without_clashes(labelled)
    # Classic netCDF, which SciPy writes, has no integers of more than 32 bits.
    large = {n: str(v) for n, v in attributes.items() if type(v) is int and abs(v) >= 2**31}
    return xarray.Dataset(dict(variables), coords=dict(coordinates), attrs={**attributes, **large})


def to_dataframe(labelled: Labelled, attributes: Mapping[str, Any]) -> Any:
    pandas = _library("pandas")
    variables, coordinates = _without_clashes(labelled)
    sizes = {
        dimension: size
        for dimensions, array in (*variables.values(), *coordinates.values())
        for dimension, size in zip(dimensions, array.shape, strict=True)
    }
    positions = {name: ((name,), np.arange(size)) for name, size in sizes.items()}
    columns = {**positions, **coordinates, **variables}
    # One block of rows for each set of dimensions that no other contains. An empty dimension
    # contains nothing, or a result with no roots would lose its other numbers too.
    grids = list({frozenset(dims): dims for dims, _ in variables.values()}.values())
    filled = [grid for grid in grids if all(sizes[name] for name in grid)]
    widest = [grid for grid in filled if not any(set(grid) < set(other) for other in filled)]
    blocks = [
        pandas.DataFrame(
            {
                name: _spread(array, dimensions, grid, sizes)
                for name, (dimensions, array) in columns.items()
                if set(dimensions) <= set(grid)
            },
            copy=False,
        )
        for grid in widest or grids or [()]
    ]
    table = blocks[0]
    if len(blocks) > 1:
        # Nullable integers, so that a number missing from a block does not make floats of the rest.
        partial = [name for name in columns if not all(name in block for block in blocks)]
        whole = [name for name in partial if columns[name][1].dtype.kind in "iu"]
        blocks = [block.astype({n: "Int64" for n in whole if n in block}) for block in blocks]
        table = pandas.concat(blocks, ignore_index=True)
    if list(table.columns) != list(columns):
        table = table.reindex(columns=list(columns))
    table.attrs = dict(attributes)
    return table


def _spread(
    array: Any, dimensions: tuple[str, ...], grid: tuple[str, ...], sizes: Mapping[str, int]
) -> Any:
    """A new flat column of `array` over `grid`, repeated along the dimensions that it lacks."""
    ordered = array.transpose([dimensions.index(name) for name in grid if name in dimensions])
    aligned = ordered.reshape([sizes[name] if name in dimensions else 1 for name in grid])
    return np.broadcast_to(aligned, [sizes[name] for name in grid]).flatten()


def _without_clashes(labelled: Labelled) -> Labelled:
    """With arrays throughout, and "_" after a dimension or coordinate named like a variable."""

    def free(name: str) -> str:
        return free(f"{name}_") if name in labelled.variables else name

    def relabelled(dimensions: tuple[str, ...], array: Any) -> tuple[tuple[str, ...], Any]:
        return tuple(map(free, dimensions)), np.asarray(array)

    return Labelled(
        {name: relabelled(*entry) for name, entry in labelled.variables.items()},
        {free(name): relabelled(*entry) for name, entry in labelled.coordinates.items()},
    )


def _library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"This export needs {name}, which could not be imported: run `pip install {name}`."
        ) from error
