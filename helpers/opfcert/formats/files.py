"""Reading and writing files: decoding, size limits and atomic writes."""

import bz2
import codecs
import gzip
import io
import os
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from opfcert.errors import InputError

MAX_FILE_BYTES = 256 * 2**20
MAX_PARTS = 20_000  # the arrays, operations or statements of one file

PathLike = str | os.PathLike[str]


def require_size(size: int, what: object) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{what} holds {size / 2**20:.0f} MiB; the limit is {MAX_FILE_BYTES // 2**20} MiB"
        )


def require_count(count: int, most: int, what: object, things: str) -> None:
    if count > most:
        raise InputError(f"{what} has {count} {things}; the limit is {most}")


def count_words(text: str) -> int:
    """Without making a list of them, which could take far more memory than the text."""
    inside = np.frombuffer(text.encode() + b" ", np.uint8) > ord(" ")
    return int(np.count_nonzero(inside[:-1] > inside[1:]))


def read_bytes(path: Path) -> bytes:
    if not path.is_file():
        raise InputError(f"{path} is not a file" if path.exists() else f"{path} does not exist")
    require_size(path.stat().st_size, path)
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from error
    if not data:
        raise InputError(f"{path} is empty")
    return data


def _unpacked(data: bytes, path: Path) -> bytes:
    if not data.startswith((b"\x1f\x8b", b"BZh")):
        return data
    with (
        reading(path, "a packed file"),
        (bz2 if data[0] == ord("B") else gzip).open(io.BytesIO(data)) as stream,
    ):
        data = stream.read(MAX_FILE_BYTES + 2**20)
    require_size(len(data), f"{path}, unpacked,")
    return data


def read_text(path: Path) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or a Windows code page, and end every line with a newline.

    The file may be packed by gzip or bzip2.
    """
    data = _unpacked(read_bytes(path), path)
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8-sig":
            raise InputError(f"{path} is cut short or is not {encoding} text") from error
        # Only numbers and ASCII names are used, and those are the same in every code page.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into one error that names the file."""
    try:
        yield
    except (InputError, ModuleNotFoundError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:160]
        raise InputError(
            f"{path} is damaged, cut short or not {kind} ({type(error).__name__}: {cause})"
        ) from error


def open_zip(path: Path) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(io.BytesIO(read_bytes(path)))
    require_count(len(archive.infolist()), MAX_PARTS, path, "members")
    require_size(sum(member.file_size for member in archive.infolist()), f"{path}, unpacked,")
    return archive


def write_atomic(path: PathLike, content: str | bytes) -> None:
    """Write so that a crash leaves the old file or the new one, never half of either."""
    path = Path(path)
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with scratch.open("wb") as stream:
                stream.write(content.encode() if isinstance(content, str) else content)
                stream.flush()
                os.fsync(stream.fileno())
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}") from error
