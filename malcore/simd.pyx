"""Choosing a build of the engine, once, at import."""

import importlib
import os

from malcore.targets import SIMD_FLAGS

from cpython.pycapsule cimport PyCapsule_GetPointer

from malcore._layout.block cimport engine_t
from malcore._layout.processor cimport widest_simd

__all__ = ["simd_level", "simd_levels"]


def simd_levels():
    """The SIMD levels that this processor can run, narrowest first."""
    return tuple(SIMD_FLAGS)[:widest_simd() + 1]


cdef str LEVEL = os.environ.get("MALCORE_SIMD") or simd_levels()[widest_simd()]
if LEVEL not in simd_levels():
    raise ValueError(
        f"MALCORE_SIMD={LEVEL!r} cannot run on this processor: unset it, or choose from "
        f"{', '.join(simd_levels())}."
    )


def simd_level():
    """The SIMD level in use: the widest available, unless ``MALCORE_SIMD`` names another."""
    return LEVEL


cdef const engine_t* load_engine(str width) except NULL:
    module = importlib.import_module(f"malcore._builds.{LEVEL}_{width}")
    return <const engine_t*>PyCapsule_GetPointer(module.capsule, "malcore.engine")


BLOCK_ENGINE = load_engine("block")
SINGLE_ENGINE = load_engine("single")
