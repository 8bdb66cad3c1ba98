"""Builds malcore's extensions. Everything else is in pyproject.toml."""

import os
import platform
import runpy
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

TARGETS = runpy.run_path("malcore/targets.py")
OPERATIONS = runpy.run_path("malcore/operations.py")["OPERATIONS"]

# A build with bounds checks, AddressSanitizer and UBSan: see docs/contributing.md.
CHECKED = os.environ.get("MALCORE_CHECKED") == "1"
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"] if CHECKED else []
OPTIMISATION = ["-O1", "-g", "-fno-wrapv", *SANITIZERS] if CHECKED else ["-O3", "-g0", "-fno-wrapv"]
GENERATED = Path("build", "checked" if CHECKED else "generated")
WIDTH_FLAGS = {
    "block": [f"-DLANES={TARGETS['BLOCK_LANES']}"],
    # A vector load of values just stored one by one would stall.
    "single": ["-DLANES=1", "-fno-tree-vectorize"],
}


def write_tape_cases() -> Path:
    """Write the interpreter's switch from the table of operations."""
    text = "".join(
        f"{'VECTOR' if op.form == 'vector' else 'SCALAR'}_CASE({code}, {op.arity}, {op.c})\n"
        for code, op in enumerate(OPERATIONS)
    )
    header = GENERATED / "tape_cases.h"
    if not header.exists() or header.read_text() != text:
        GENERATED.mkdir(parents=True, exist_ok=True)
        header.write_text(text)
    return header


def extension(name: str, *flags: str) -> Extension:
    return Extension(
        name,
        [name.replace(".", "/") + ".pyx"],
        include_dirs=["malcore", str(GENERATED)],
        depends=[str(path) for path in (write_tape_cases(), *Path("malcore").rglob("*.h"))],
        extra_compile_args=[*OPTIMISATION, *TARGETS["ARITHMETIC_FLAGS"], *flags],
        extra_link_args=SANITIZERS,
    )


def engines() -> list[Extension]:
    on_x86 = platform.machine().lower() in ("x86_64", "amd64")
    return [
        extension(f"malcore._builds.{level}_{width}", *widths, *flags)
        for level, flags in TARGETS["SIMD_FLAGS"].items()
        if on_x86 or level == "baseline"
        for width, widths in WIDTH_FLAGS.items()
    ]


setup(
    ext_modules=cythonize(
        [extension("malcore._core"), *engines()],
        build_dir=str(GENERATED),
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
            "auto_pickle": False,
        },
    ),
    options={"build_ext": {"parallel": min(os.cpu_count() or 1, 8)}},
)
