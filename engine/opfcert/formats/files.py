"""Reading and writing files: decoding, size limits and atomic writes."""

import bz2
import gzip
import io
import json
import logging
import os
import stat
import uuid
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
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
    """Count the words without a list of them, which could take far more memory than the text."""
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
    """Decode UTF-8, UTF-16 or UTF-32, and end every line with a newline.

    The file may be packed by gzip or bzip2. A Windows code page does no harm: only numbers and
    ASCII names are used, and those are the same as in UTF-8.
    """
    data = _unpacked(read_bytes(path), path)
    text = data.decode(json.detect_encoding(data), errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def name_as_text(name: str) -> str:
    """A file's name for a page or a picture. On Linux it may hold bytes that are no UTF-8."""
    return os.fsencode(name).decode(errors="replace")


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


@contextmanager
def naming(name: object) -> Iterator[None]:
    """Let each error start with the name of what is being read."""
    try:
        yield
    except InputError as error:
        if not str(error).startswith(str(name)):
            error.args = (f"{name}: {error}",)
        raise


def open_zip(path: Path) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(io.BytesIO(read_bytes(path)))
    require_count(len(archive.infolist()), MAX_PARTS, path, "members")
    require_size(sum(member.file_size for member in archive.infolist()), f"{path}, unpacked,")
    return archive


def is_stream(path: Path) -> bool:
    """Whether it is a pipe or a device, which is written as it is and never replaced."""
    return path.exists() and not path.is_file() and not path.is_dir()


def require_place(path: PathLike, taken: Iterable[PathLike] = ()) -> None:
    """Fail before the work and not after it, and never write over one of the `taken` files."""
    if is_stream(Path(path)):
        return
    path = Path(path).resolve()
    folder = next(parent for parent in path.parents if parent.exists())
    if path in (Path(other).resolve() for other in taken):
        raise InputError(f"{path} is named twice; writing it would lose what it holds")
    if path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"{path} cannot be written as a file")


def require_places(paths: Iterable[PathLike], inputs: Iterable[PathLike]) -> None:
    """No two of them may be the same file, and none may be an input."""
    taken = list(inputs)
    for path in paths:
        require_place(path, taken)
        taken.append(path)


def _replace(path: Path, data: bytes) -> None:
    """The new file has the mode of the old one, from its first byte on."""
    old = path.stat() if path.exists() else None
    scratch = path.with_name(f".{uuid.uuid4().hex[:16]}.part")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        scratch.touch(0o666 if old is None else 0o600, exist_ok=False)
        with scratch.open("wb") as stream:
            if old is not None:
                with suppress(PermissionError):  # only root may give a file away
                    os.fchown(stream.fileno(), old.st_uid, old.st_gid)
                os.fchmod(stream.fileno(), stat.S_IMODE(old.st_mode))
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_atomic(path: PathLike, content: str | bytes) -> None:
    """Write so that a crash leaves the old file or the new one, never half of either.

    A link is followed, and stays a link.
    """
    data = content.encode() if isinstance(content, str) else content
    try:
        if is_stream(Path(path)):
            Path(path).write_bytes(data)
        else:
            _replace(Path(os.path.realpath(path)), data)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}") from error


def write_together(files: Mapping[Path, str | bytes | None]) -> None:
    """Write files of which the later ones describe the first. None removes a file.

    Once the first is replaced, no earlier version of another stays, whatever goes wrong.
    """
    (first, content), *others = files.items()
    assert content is not None
    write_atomic(first, content)
    outdated = [path for path, _ in others]
    try:
        for path, content in others:
            if content is not None:
                write_atomic(path, content)
                outdated.remove(path)
    finally:
        for path in filter(Path.is_file, outdated):
            with suppress(OSError):
                path.unlink()


_unwritable_caches: set[Path] = set()


@contextmanager
def writing_cache(folder: Path) -> Iterator[None]:
    """A cache that cannot be written must not cost the result. That is said once for a folder."""
    try:
        yield
    except InputError as error:
        if folder not in _unwritable_caches:
            _unwritable_caches.add(folder)
            logging.getLogger("opfcert").warning("warning: nothing is cached, because %s", error)
