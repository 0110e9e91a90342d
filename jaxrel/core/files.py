"""Reading text in any common encoding, and writing files atomically."""

import errno
import hashlib
import math
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from jaxrel.core.errors import InputError, at

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]


def _bytes(size: int) -> str:
    power = min(max((size.bit_length() - 1) // 10, 1), 3)
    return f"{size / 1024**power:.4g} {'kMG'[power - 1]}B"


def require_file(path: Path, limit: int) -> None:
    """Raise `InputError` unless `path` is a readable file of 1 to `limit` bytes."""
    if any(ord(c) < 32 for c in str(path)):
        raise InputError(
            f"{str(path)!r}: a backslash in this path was read as an escape character. Use forward "
            "slashes."
        )
    try:
        is_folder, is_file = path.is_dir(), path.is_file()
    except OSError as error:
        raise InputError(
            f"{path}: cannot be reached ({error.strerror}). Check its name and its folder."
        ) from None
    if is_folder:
        raise InputError(f"{path}: this is a folder. Name a file in it.")
    if not is_file:
        raise InputError(f"{path}: no such file. Check the name and the folder.")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path}: cannot be read. Check its permissions.")
    size = path.stat().st_size
    if size == 0:
        raise InputError(f"{path}: the file is empty. Save or export it again.")
    if size > limit:
        raise InputError(
            f"{path}: {_bytes(size)} is over the limit of {_bytes(limit)} for this kind of file. "
            "Check that you named the right file."
        )


@contextmanager
def parsing(path: Path, remedy: str) -> Iterator[None]:
    """Name the file in every error. Libraries raise many kinds of exception for a damaged file."""
    try:
        # Damaged bytes make NaN and overflow, which are refused with a better message.
        with at(path), np.errstate(all="ignore"):
            yield
    except (InputError, ImportError):
        raise
    except Exception as error:
        if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
            raise InputError(
                f"{path}: the file does not fit in memory, or it is damaged and declares a "
                "wrong size. Export less of it."
            ) from None
        cause = " ".join(f"{type(error).__name__}: {error}".split()).rstrip(":")[:200]
        raise InputError(
            f"{path}: this is cut short, damaged or not a {path.suffix} file of a kind that can be "
            f"read ({cause}). {remedy}"
        ) from error


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def decoded(data: bytes) -> str:
    """The text, by its byte-order mark, as UTF-8, or in Windows's Western code page."""
    from charset_normalizer import from_bytes

    # A table has too few words to judge an encoding by: left to try, the library takes a micro sign
    # for Chinese. So it is shown one character, and goes by what decodes.
    matches = from_bytes(data, steps=1, chunk_size=1, threshold=math.inf, cp_isolation=_ENCODINGS)
    return str(matches.best())


def read_text(path: Path, limit: int) -> str:
    """Read text, and normalise spaces, minus signs and line ends."""
    require_file(path, limit)
    text = decoded(path.read_bytes())
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file, or it is damaged. Save it as UTF-8.")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    for odd, plain in (("\xa0", " "), ("\u202f", " "), ("\u2212", "-")):
        text = text.replace(odd, plain)
    return text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path. It replaces `path` once the file has been written completely."""
    scratch = path.with_name(f".{secrets.token_hex(4)}.{path.name}")
    try:
        try:
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise unwritable(path, error) from None


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def prepare_folder(folder: Path) -> None:
    """Check that results can be written to `folder`, before time is spent on computing them."""
    probe = folder / f".{secrets.token_hex(4)}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe.touch()
        probe.unlink()
    except FileExistsError:
        raise InputError(f"{folder}: this is a file. Name a folder.") from None
    except OSError as error:
        raise unwritable(folder, error) from None


def unwritable(path: Path, error: OSError) -> InputError:
    return InputError(
        f"{path}: cannot write here ({error.strerror}). Choose a folder that you can write to."
    )


def relative(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return path.resolve().as_posix()
