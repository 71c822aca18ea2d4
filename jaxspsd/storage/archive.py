"""An `.npz` of a JSON header and arrays: written atomically, and read with suspicion.

It knows nothing of what the arrays mean. No size that a file claims is believed until it
is checked against the file's own.
"""

import contextlib
import itertools
import json
import math
import os
import re
import secrets
import stat
import zipfile
import zlib
from typing import IO, Any

import numpy as np

FORMAT, VERSION = "jaxspsd", 2
LONGEST_HEADER, DEEPEST_HEADER, MOST_AXES = 2**22, 100, 32
"""In characters; in levels of brackets; and for one array."""
_DTYPES = ("<f4", "<f8", "<i4", "<i8", "|b1")

Arrays = dict[str, np.ndarray]


class FormatError(ValueError):
    """What is wrong with a file, or with what was to be written to one."""


def describe(array: np.ndarray) -> dict[str, Any]:
    """An array's entry in the header. It must be little-endian, and in C order."""
    checksum = zlib.crc32(array.reshape(-1).view(np.uint8).data)
    return {"dtype": array.dtype.str, "shape": list(array.shape), "crc32": checksum}


def write(path: Any, contents: dict[str, Any], arrays: Arrays) -> None:
    entries = {name: describe(array) for name, array in arrays.items()}
    header = {"format": FORMAT, "version": VERSION, **contents, "arrays": entries}
    text = json.dumps(header, allow_nan=False)
    _require_within_limits(text)
    # Through a link, as `open` would write.
    target = os.path.realpath(os.fsdecode(path))
    folder, exists = os.path.dirname(target), os.path.exists(target)
    if exists and not os.path.isfile(target):
        raise FormatError("it is there already, and is not a plain file")
    if not os.path.isdir(folder):
        raise FileNotFoundError(f"Cannot save {os.fsdecode(path)!r}: no such folder.")
    # A rename asks nothing of the file that it replaces, so ask what `open` would.
    with contextlib.suppress(FileNotFoundError):
        os.close(os.open(path, os.O_WRONLY))
    if not os.access(
        folder, os.W_OK, effective_ids=os.access in os.supports_effective_ids
    ):
        raise PermissionError(
            f"Cannot save {os.fsdecode(path)!r}: its folder must be writable, "
            "to hold a draft."
        )
    draft = os.path.join(folder, f".jaxspsd-{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:
            if exists:
                _copy_access(os.stat(target), draft)
            np.savez(file, header=np.array(text, f"<U{len(text)}"), **arrays)  # pyright: ignore[reportArgumentType]
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except BaseException:
        with contextlib.suppress(OSError):
            os.remove(draft)
        raise


def _copy_access(old: os.stat_result, draft: str) -> None:
    """Give the draft the old file's mode, and its group and owner where that is allowed."""
    if hasattr(os, "chown"):
        with contextlib.suppress(OSError):
            os.chown(draft, -1, old.st_gid)
            os.chown(draft, old.st_uid, -1)
    os.chmod(draft, stat.S_IMODE(old.st_mode))


def read(path: Any) -> tuple[dict[str, Any], Arrays]:
    """The header's contents, and the arrays."""
    with open(os.fspath(path), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                return _read(archive, os.fstat(file.fileno()).st_size)
        except (FormatError, MemoryError):
            raise
        # Damage surfaces in `zipfile`, `zlib`, `json` and NumPy as a dozen kinds of error.
        except Exception as error:
            raise FormatError(
                f"it is truncated, damaged, or not an `.npz` archive ({error})"
            ) from error


def _read(archive: zipfile.ZipFile, size: int) -> tuple[dict[str, Any], Arrays]:
    header = _header(archive)
    entries = header.pop("arrays")
    if sorted(archive.namelist()) != sorted(f"{n}.npy" for n in ("header", *entries)):
        raise FormatError(
            "it is damaged: its arrays are not those that its header lists"
        )
    claimed = 0
    for name, entry in entries.items():
        shape = entry["shape"]
        if (
            entry["dtype"] not in _DTYPES
            or len(shape) > MOST_AXES
            or not all(type(length) is int and 0 <= length < 2**31 for length in shape)
        ):
            raise FormatError(f"the array {name!r} claims an absurd dtype or shape")
        claimed += math.prod(shape) * np.dtype(entry["dtype"]).itemsize
        # An empty array takes no bytes, however long its other axes are.
        if (longest := max(shape, default=0)) > size:
            raise FormatError(
                f"its arrays claim a size of {longest} along one axis, but it has only "
                f"{size} bytes. It is damaged, or was compressed"
            )
    if claimed > size:
        raise FormatError(
            f"its arrays claim a size of {claimed} bytes, but it has only {size}. It is "
            "damaged, or was compressed"
        )
    return header, {
        name: _array(archive, name, entry) for name, entry in entries.items()
    }


def _opened(archive: zipfile.ZipFile, name: str) -> tuple[IO[bytes], tuple, np.dtype]:
    """A member at the start of its data, with the shape and the dtype that it claims."""
    member = archive.getinfo(f"{name}.npy")
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise FormatError(f"it is damaged: {name!r} has an unknown compression")
    stream = archive.open(member)
    if np.lib.format.read_magic(stream) != (1, 0):
        raise FormatError(f"{name!r} is not in version 1.0 of the `.npy` format")
    shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    if (
        is_fortran
        or member.file_size != stream.tell() + math.prod(shape) * dtype.itemsize
    ):
        raise FormatError(
            f"it is damaged: {name!r} claims a size that it does not have"
        )
    return stream, shape, dtype


def _header(archive: zipfile.ZipFile) -> dict[str, Any]:
    foreign = FormatError("it is not a jaxspsd file: it has no header of ours")
    if "header.npy" not in archive.namelist():
        raise foreign
    stream, shape, dtype = _opened(archive, "header")
    if shape != () or not dtype.str.startswith("<U"):
        raise foreign
    _require_short(dtype.itemsize // 4)
    text = stream.read(dtype.itemsize).decode("utf-32-le").rstrip("\0")
    _require_within_limits(text)
    try:
        header = json.loads(text)
    except json.JSONDecodeError:
        raise foreign from None
    if not isinstance(header, dict) or header.pop("format", None) != FORMAT:
        raise foreign
    if type(version := header.get("version")) is not int or version < 1:
        raise FormatError(f"it is damaged: its format version is {version!r}")
    if version > VERSION:
        raise FormatError(
            f"it has the newer format version {version}, and this jaxspsd reads up to "
            f"{VERSION}. Upgrade jaxspsd"
        )
    return header


def _array(archive: zipfile.ZipFile, name: str, entry: dict[str, Any]) -> np.ndarray:
    stream, shape, dtype = _opened(archive, name)
    if (list(shape), dtype.str) == (entry["shape"], entry["dtype"]):
        data = stream.read(math.prod(shape) * dtype.itemsize)
        if describe(array := np.frombuffer(data, dtype).reshape(shape)) == entry:
            return array
    raise FormatError(
        f"it is damaged: {name!r} is not the array that its header describes"
    )


def _require_short(length: int) -> None:
    if length > LONGEST_HEADER:
        raise FormatError(
            f"its header's size is {length} characters, and the limit is {LONGEST_HEADER}"
        )


def _require_within_limits(text: str) -> None:
    _require_short(len(text))
    outside_strings = "".join(re.sub(r"\\.", "", text).split('"')[::2])
    steps = (1 if c in "[{" else -1 for c in re.findall(r"[][{}]", outside_strings))
    if any(depth > DEEPEST_HEADER for depth in itertools.accumulate(steps)):
        raise FormatError(
            f"its header's nesting is deeper than the limit of {DEEPEST_HEADER}"
        )
