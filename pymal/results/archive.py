"""One versioned .npz file holding nested plain data: a JSON header and named arrays."""

import contextlib
import errno
import json
import math
import os
import secrets
import shutil
import stat
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from typing import IO, Any, TypeAlias

import numpy as np
from numpy.lib import format as npy

from malcore import __version__
from pymal import limits
from pymal.errors import FileFormatError, InputError, InputTypeError, LimitError
from pymal.results.plain import ARRAY_KINDS, HEADER, UnknownRecordError, decode, encode

FORMAT = "pymal"
FORMAT_VERSION = 1

Path: TypeAlias = str | os.PathLike[str]

# What zipfile, NumPy and json raise on bytes that are not what they expect.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)


def write_archive(path: Path, data: Any, *, kind: str, records: Mapping[str, type] = {}) -> None:
    """Write `data` at exactly `path`. Whatever was there stays until the new file is complete.

    `kind` says what the file is for, and `records` names the dataclasses that `data` may hold.
    """
    content, arrays = encode(data, records)
    header = {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "written_by": __version__,
        "kind": kind,
        "content": content,
    }
    entries = {HEADER: np.array(json.dumps(header, allow_nan=False)), **arrays}
    with _replacing(_as_text(path)) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in entries.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                npy.write_array(entry, array, allow_pickle=False)


def read_archive(path: Path, *, kind: str, records: Mapping[str, type] = {}) -> Any:
    """The data that `write_archive` wrote. Any other file raises `FileFormatError`."""
    name = _as_text(path)
    with open(name, "rb") as file:
        if file.read(2) != b"PK":
            raise FileFormatError(f"{name!r} is empty or not a file that pymal saved.")
        try:
            with zipfile.ZipFile(file) as archive:
                _check_size(archive, name, os.fstat(file.fileno()).st_size)
                header = _read_header(archive, name, kind)
                return decode(header["content"], lambda key: _read_array(archive, key), records)
        except (FileFormatError, LimitError):
            raise
        except UnknownRecordError as error:
            raise FileFormatError(
                f"{name!r} holds {error}, which pymal {__version__} does not know. Upgrade pymal, "
                "or if the class is your own, import it first."
            ) from None
        except MemoryError:
            raise LimitError(
                f"{name!r} does not fit in memory: read the arrays you need with numpy.load."
            ) from None
        except _DAMAGE as error:
            raise FileFormatError(
                f"{name!r} is truncated or damaged ({type(error).__name__}: {error!s:.200}). Copy "
                "it again, or repeat the run."
            ) from error


def _as_text(path: Path) -> str:
    if not isinstance(path, str | bytes | os.PathLike):
        raise InputTypeError(f"path = {path!r} is not a path: give a string or a pathlib.Path.")
    return os.path.expanduser(os.fsdecode(path))


@contextlib.contextmanager
def _replacing(path: str) -> Iterator[IO[bytes]]:
    """A new file that takes the place of `path` once it is safely on disk."""
    target = os.path.realpath(path)
    exists = os.path.exists(target)
    if path.endswith(os.sep) or (exists and not os.path.isfile(target)):
        raise InputError(f"path = {path!r} is a directory or a device: give a file's name.")
    # A rename asks only the directory's permission. To root, os.access allows everything.
    if exists and not (os.access(target, os.W_OK) and os.stat(target).st_mode & 0o222):
        raise PermissionError(
            errno.EACCES,
            f"Could not save {path!r}: it is write-protected, and was left as it is. Make it "
            "writable, or save elsewhere",
        )
    folder = os.path.dirname(target)
    temporary = os.path.join(folder, f".pymal-{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "xb") as file:
            if exists:
                _copy_access(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise OSError(
            error.errno,
            f"Could not save {path!r}: {error.strerror or error}. Nothing there was changed. Check "
            "that the directory exists, is writable and has room, or save elsewhere",
        ) from error
    finally:
        with contextlib.suppress(OSError):
            os.unlink(temporary)
    # Makes the new name survive a power cut, where directories can be synced.
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _copy_access(old: str, new: str) -> None:
    """Give `new` the group, owner, mode and access lists of `old`, as far as this user may."""
    status = os.stat(old)
    for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
        with contextlib.suppress(OSError):
            os.chown(new, owner, group)
    with contextlib.suppress(OSError):  # not every file system has modes
        shutil.copystat(old, new)
        os.utime(new)
    if os.stat(new).st_gid != status.st_gid:
        # The old group's rights must not pass to another, so it gets those of everybody.
        with contextlib.suppress(OSError):
            os.chmod(new, (status.st_mode & 0o707) | (status.st_mode & stat.S_IRWXO) << 3)


def _check_size(archive: zipfile.ZipFile, name: str, size: int) -> None:
    if f"{HEADER}.npy" not in archive.namelist():
        raise FileFormatError(
            f"{name!r} has no header, so it is not a file that pymal saved, or it is damaged. "
            "Other .npz files are read with numpy.load."
        )
    unpacked = sum(entry.file_size for entry in archive.infolist())
    if unpacked > max(size, limits.MAX_UNPACKED_BYTES):
        raise FileFormatError(
            f"{name!r} has {size:,} bytes but would unpack to {unpacked:,}, past the limit of "
            f"{limits.MAX_UNPACKED_BYTES:,}. It is damaged, or was compressed after it was saved: "
            "use the original."
        )


def _read_header(archive: zipfile.ZipFile, name: str, kind: str) -> dict[str, Any]:
    text = _read_array(archive, HEADER)
    header = None
    with contextlib.suppress(ValueError):
        header = json.loads(str(text))
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise FileFormatError(f"{name!r} is not a file that pymal saved: read it with numpy.load.")
    if header["version"] > FORMAT_VERSION:
        raise FileFormatError(
            f"{name!r} is in format version {header['version']}, written by the newer pymal "
            f"{header.get('written_by')}. This is pymal {__version__}, which reads up to version "
            f"{FORMAT_VERSION}: upgrade it."
        )
    if header["kind"] != kind:
        raise FileFormatError(
            f"{name!r} holds a {header['kind']}, not a {kind}: give another path."
        )
    return header


def _read_array(archive: zipfile.ZipFile, key: str) -> Any:
    info = archive.getinfo(f"{key}.npy")
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{key} is compressed by an unknown method")
    with archive.open(info) as entry:
        old = npy.read_magic(entry) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(entry)
        if dtype.kind not in ARRAY_KINDS:
            raise ValueError(f"{key} has the type {dtype}")
        # NumPy allocates what the array's own header asks for, so check that first. An exact
        # match also means that the whole entry is read, which is when its checksum is tested.
        if math.prod(shape) * dtype.itemsize != info.file_size - entry.tell():
            raise ValueError(f"the size of {key} does not match its shape {shape}")
        entry.seek(0)
        return npy.read_array(entry, allow_pickle=False)
