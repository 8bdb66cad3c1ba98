"""Nested plain data as JSON plus named arrays. docs/files.md lists the tags."""

import dataclasses
import functools
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pymal.errors import InputTypeError

HEADER = "header"
"""The one name that no stored array may have."""

ARRAY_KINDS = "biufcUMm"

_SEED_FIELDS = ("entropy", "spawn_key", "pool_size", "n_children_spawned")
# NumPy's time to mix a seed grows with the square of its pool, which is normally 4.
_LARGEST_POOL = 1024


class UnknownRecordError(Exception):
    """The file names a class or a field that this program lacks."""


def encode(data: Any, records: Mapping[str, type]) -> tuple[Any, dict[str, Any]]:
    """What JSON can hold of `data`, and the arrays that it refers to by name."""
    encoder = _Encoder(records)
    return encoder.encode(data, ()), encoder.arrays


class _Encoder:
    def __init__(self, records: Mapping[str, type]) -> None:
        self.arrays: dict[str, Any] = {}
        self._records = {cls: name for name, cls in records.items()}

    def encode(self, value: Any, path: tuple[object, ...]) -> Any:
        if isinstance(value, str):
            return str(value)
        if isinstance(value, np.ndarray | np.generic):
            return self._array(value, path)
        if value is None or isinstance(value, int):
            return value
        if isinstance(value, float):
            return value if math.isfinite(value) else {"float": repr(value)}
        if isinstance(value, complex):
            return {"complex": [self.encode(part, path) for part in (value.real, value.imag)]}
        if isinstance(value, bytes):
            return {"bytes": self._store(np.frombuffer(value, dtype=np.uint8), path)}
        if isinstance(value, range):
            return {"range": [value.start, value.stop, value.step]}
        if isinstance(value, np.random.SeedSequence) and value.pool_size <= _LARGEST_POOL:
            return {
                "seed": self._named({name: getattr(value, name) for name in _SEED_FIELDS}, path)
            }
        if type(value) in (list, tuple):
            entries = [self.encode(entry, (*path, i)) for i, entry in enumerate(value)]
            return entries if isinstance(value, list) else {"tuple": entries}
        if type(value) in self._records:
            given = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.init}
            return {"record": self._records[type(value)], "fields": self._named(given, path)}
        if isinstance(value, Mapping):
            if all(isinstance(key, str) for key in value):
                return {"dict": self._named(value, path)}
            pairs = [[self.encode(k, path), self.encode(v, (*path, k))] for k, v in value.items()]
            return {"pairs": pairs}
        raise _unsavable(type(value).__name__, path)

    def _named(self, values: Mapping[str, Any], path: tuple[object, ...]) -> dict[str, Any]:
        return {name: self.encode(value, (*path, name)) for name, value in values.items()}

    def _array(self, value: Any, path: tuple[object, ...]) -> Any:
        if value.dtype.kind not in ARRAY_KINDS or isinstance(value, np.ma.MaskedArray):
            raise _unsavable(f"{type(value).__name__} of {value.dtype}", path)
        if isinstance(value, np.ndarray):
            return {"array": self._store(value, path), "writeable": value.flags.writeable}
        if isinstance(value, np.float64):
            return {"float64": self.encode(float(value), path)}
        return {"scalar": self._store(np.asarray(value), path)}

    def _store(self, array: Any, path: tuple[object, ...]) -> str:
        name = stem = re.sub(r"[^\w.-]", "_", ".".join(map(str, path)))[:200] or "array"
        # numpy.load would confuse "x.npy" with "x".
        while name in self.arrays or name == HEADER or name.endswith(".npy"):
            name = f"{stem}~{len(self.arrays)}"
        self.arrays[name] = array
        return name


def _unsavable(what: str, path: tuple[object, ...]) -> InputTypeError:
    return InputTypeError(
        f"{'.'.join(map(str, path)) or 'The value'} is a {what}, which cannot be saved: use "
        "numbers, strings, numeric arrays, and tuples or dicts of these."
    )


def decode(content: Any, read_array: Callable[[str], Any], records: Mapping[str, type]) -> Any:
    """The data that `encode` took apart. Only the classes in `records` are ever built."""
    # Each array is read once, so naming one many times cannot multiply a file's size.
    array = functools.cache(read_array)
    raw_bytes = functools.cache(lambda name: array(name).tobytes())

    def named(nodes: dict[str, Any]) -> dict[str, Any]:
        return {name: build(node) for name, node in nodes.items()}

    def build(node: Any) -> Any:
        match node:
            case None | str() | int() | float():
                return node
            case list():
                return [build(entry) for entry in node]
            case {"float": "nan" | "inf" | "-inf" as text}:
                return float(text)
            case {"float64": number}:
                return np.float64(build(number))
            case {"complex": [real, imaginary]}:
                return complex(build(real), build(imaginary))
            case {"array": str(name), "writeable": bool(writeable)}:
                array(name).flags.writeable = writeable
                return array(name)
            case {"scalar": str(name)}:
                return array(name)[()]
            case {"bytes": str(name)}:
                return raw_bytes(name)
            case {"range": [start, stop, step]}:
                return range(start, stop, step)
            case {"seed": {"pool_size": int(pool), "entropy": entropy} as parts} if (
                pool <= _LARGEST_POOL and entropy is not None
            ):
                return np.random.SeedSequence(**named(parts))
            case {"tuple": list(entries)}:
                return tuple(build(entries))
            case {"dict": dict(entries)}:
                return named(entries)
            case {"pairs": list(pairs)}:
                return dict(build(pairs))
            case {"record": str(name), "fields": dict(fields)}:
                return _record_class(name, fields, records)(**named(fields))
        raise ValueError(f"the header has the unknown entry {node!r}")

    return build(content)


def _record_class(name: str, fields: Mapping[str, Any], records: Mapping[str, type]) -> type:
    if name not in records:
        raise UnknownRecordError(f"a {name!r}")
    known = {field.name for field in dataclasses.fields(records[name])}
    for field in fields.keys() - known:
        raise UnknownRecordError(f"a {name} with the field {field!r}")
    return records[name]
