"""The compiled engine under pymal: methods, delays, random streams and kernels.

`simd_level`, `simd_levels`, `get_include` and the C-level interface in ``malcore/api.pxd`` are
public. The rest serves pymal and changes with it.
"""

from pathlib import Path

try:
    from malcore.simd import simd_level, simd_levels
except ModuleNotFoundError as error:
    if error.name != "malcore.simd":
        raise
    raise ImportError(
        f"malcore was imported from the uncompiled source folder {Path(__file__).parent}, as "
        "happens when Python starts in the checkout. Start it in another directory or with "
        "`python -P`, or build in place with `pip install -e .`."
    ) from None

from malcore._version import __version__

__all__ = ["__version__", "get_include", "simd_level", "simd_levels"]


def get_include() -> str:
    """The directory to add to Cython's ``include_path``, so that ``malcore.api`` is found."""
    return str(Path(__file__).parent.parent)
