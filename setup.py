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
CHECKED_FLAGS = ["-O1", "-g", *SANITIZERS] if CHECKED else []
GENERATED = Path("build", "checked" if CHECKED else "generated")
WIDTH_FLAGS = {
    "block": [f"-DLANES={TARGETS['BLOCK_LANES']}"],
    "single": ["-DLANES=1", *TARGETS["SINGLE_LANE_FLAGS"]],
}


def write_tape_cases() -> Path:
    """Write the interpreter's switch from the table of operations."""
    text = "".join(
        f"{'SCALAR' if op.form == 'table' else op.form.upper()}_CASE({code}, {op.arity}, {op.c})\n"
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
        # Of two flags that disagree, the later wins.
        extra_compile_args=[
            "-g0",
            "-fno-wrapv",
            *TARGETS["ARITHMETIC_FLAGS"],
            *flags,
            *CHECKED_FLAGS,
        ],
        extra_link_args=SANITIZERS,
    )


def modules() -> list[Extension]:
    """What Python imports. Only the grid has a loop worth vectorising, and -O2 builds faster."""
    return [
        extension(f"malcore.{path.stem}", "-O3" if path.stem == "grid" else "-O2")
        for path in sorted(Path("malcore").glob("*.pyx"))
    ]


def engines() -> list[Extension]:
    on_x86 = platform.machine().lower() in ("x86_64", "amd64")
    return [
        extension(f"malcore._builds.{level}_{width}", "-O3", *widths, *flags)
        for level, flags in TARGETS["SIMD_FLAGS"].items()
        if on_x86 or level == "baseline"
        for width, widths in WIDTH_FLAGS.items()
    ]


setup(
    ext_modules=cythonize(
        [*engines(), *modules()],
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
