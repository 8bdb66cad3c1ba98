"""Compiling native kernels, and the user's private cache of them.

An entry is a shared library followed by its SHA-256, and appears by an atomic rename. Processes
that race each compile a copy, so none waits on a lock that a killed job might hold.
"""

import contextlib
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
import warnings
from functools import cache
from pathlib import Path

from malcore._version import __version__
from malcore.kernel import Kernel
from malcore.native.source import c_source
from malcore.program import Program
from malcore.simd import simd_level
from malcore.targets import ARITHMETIC_FLAGS, SIMD_FLAGS, SINGLE_LANE_FLAGS

_COMPILE_SECONDS = 600
_CHECKSUM_BYTES = 32
_MOST_ENTRIES = 2000
_SHAPING_FILES = (
    "operations.py",
    "targets.py",
    "instructions.py",
    "_layout/code.pxd",
)


class NativeUnavailable(ValueError, RuntimeError):
    """A native kernel cannot be built or loaded here. The message says why."""


def cache_directory() -> Path:
    if chosen := os.environ.get("MALCORE_CACHE"):
        if (expanded := os.path.expanduser(chosen)).startswith("~"):
            raise NativeUnavailable(
                f"MALCORE_CACHE = {chosen!r} names an unknown home directory: give a full path"
            )
        return Path(expanded).absolute()
    base = os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or "~/.cache")
    if not os.path.isabs(base):
        raise NativeUnavailable("there is no home directory for the cache: set MALCORE_CACHE")
    return Path(base, "malcore")


def cached_kernel(program: Program, lanes: int) -> Kernel | None:
    """The native kernel, if the cache holds a sound copy."""
    try:
        entry = _entry(program, lanes)
        _check_private(entry.parent)
        content = entry.read_bytes()
        library, checksum = content[:-_CHECKSUM_BYTES], content[-_CHECKSUM_BYTES:]
        if hashlib.sha256(library).digest() != checksum:
            return None
        # A private copy, because a mapped file that someone truncates later would crash us.
        scratch = entry.parent if os.access(entry.parent, os.W_OK) else None
        with tempfile.NamedTemporaryFile(dir=scratch, prefix="load-") as copy:
            copy.write(library)
            copy.flush()
            return Kernel(program, lanes, copy.name)
    except (OSError, NativeUnavailable):
        return None


def compiled_kernel(program: Program, lanes: int) -> Kernel:
    """Compile the native kernel and add it to the cache."""
    compiler = _compiler()
    entry = _entry(program, lanes)
    try:
        entry.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        _check_private(entry.parent)
        with tempfile.TemporaryDirectory(dir=entry.parent, prefix="build-") as directory:
            library = _compile(compiler, c_source(program, lanes), lanes, Path(directory))
            kernel = Kernel(program, lanes, library)
            content = library.read_bytes()
            finished = Path(directory, "entry")
            finished.touch(mode=0o600)
            finished.write_bytes(content + hashlib.sha256(content).digest())
            finished.replace(entry)
    except OSError as error:
        raise NativeUnavailable(
            f"the cache {entry.parent} cannot be used ({error}): set MALCORE_CACHE to a writable "
            "directory of your own that allows execution"
        ) from error
    _evict(entry.parent)
    return kernel


def _entry(program: Program, lanes: int) -> Path:
    key = (program.digest, lanes, simd_level(), _build(), _chosen_compiler()[1:])
    return cache_directory() / f"{hashlib.sha256(repr(key).encode()).hexdigest()[:40]}.kernel"


@cache
def _build() -> tuple[str, ...]:
    """What else shapes a kernel. Two checkouts can differ and share a version number."""
    here = Path(__file__).parent
    files = [*here.glob("*.py"), *(here.parent / name for name in _SHAPING_FILES)]
    files += here.parent.glob("engine/*.h")
    text = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(files))).hexdigest()
    return __version__, text, platform.machine(), sys.platform


def _check_private(directory: Path) -> None:
    status = directory.stat()
    if status.st_uid != os.geteuid() or status.st_mode & 0o022:
        raise NativeUnavailable(
            f"other users can write to the cache {directory}, so code in it is not trusted: "
            "`chmod 700` it, or set MALCORE_CACHE to a directory of your own"
        )


def _chosen_compiler() -> list[str]:
    """The words of ``CC``, which may hold a launcher and arguments. No shell sees them."""
    text = os.environ.get("CC", "")
    if not text or shutil.which(text):  # a path may have spaces
        return [text] if text else []
    try:
        return [os.path.expanduser(word) for word in shlex.split(text)]
    except ValueError:  # an open quote
        return [text]


def _compiler() -> list[str]:
    chosen = _chosen_compiler()
    for command in (chosen, ["cc"], ["gcc"], ["clang"]):
        if command and (path := shutil.which(command[0])):
            if chosen and command is not chosen:
                warnings.warn(
                    f"CC names {chosen[0]!r}, which was not found, so {path} is used: correct CC "
                    "or unset it.",
                    stacklevel=2,
                )
            return [os.path.abspath(path), *command[1:]]
    raise NativeUnavailable("there is no C compiler on PATH: install gcc or clang")


def _compile(compiler: list[str], source: str, lanes: int, directory: Path) -> Path:
    (directory / "kernel.c").write_text(source)
    flags = ["-O2", "-shared", "-fPIC", *ARITHMETIC_FLAGS, *SIMD_FLAGS[simd_level()]]
    if lanes == 1:
        flags += SINGLE_LANE_FLAGS
    if len(compiler) > 1:
        # Later flags win, and a kernel must give the tape's bits whatever CC asks for.
        flags = ["-fno-fast-math", "-fno-unsafe-math-optimizations", *flags]
    try:
        done = subprocess.run(
            [*compiler, *flags, "-o", "kernel.so", "kernel.c", "-lm"],
            cwd=directory,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_COMPILE_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise NativeUnavailable(f"the C compiler did not run ({error})") from error
    if done.returncode:
        complaint = done.stderr.decode(errors="replace").strip()[-500:]
        raise NativeUnavailable(
            f"the C compiler {shlex.join(compiler)} failed: {complaint or 'no message'}"
        )
    return directory / "kernel.so"


def _evict(directory: Path) -> None:
    with contextlib.suppress(OSError):  # another process may be doing the same
        entries = list(directory.glob("*.kernel"))
        if len(entries) > _MOST_ENTRIES:
            for entry in sorted(entries, key=os.path.getmtime)[: _MOST_ENTRIES // 4]:
                entry.unlink()
