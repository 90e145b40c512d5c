"""The one place where a file's bytes become text."""

import codecs
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple

from grid import limits
from grid.errors import InputError, suggestion

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_HEAD_BYTES = 400
_STRAY = re.compile("[\udc80-\udcff]")
"""Bytes that are not UTF-8, as "surrogateescape" leaves them."""
_STRAY_AS_WESTERN = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}


class Decoded(NamedTuple):
    text: str
    doubt: str = ""
    """What had to be guessed, if anything."""
    is_garbled: bool = False
    """Whether the guess gives rows of accents and signs, as Chinese or Cyrillic text does."""


@contextmanager
def opened(path: Path, limit: int | None = None) -> Iterator[BinaryIO]:
    try:
        size = path.stat().st_size
        limits.check_bytes(path, size, min(limit or limits.FILE_BYTES, limits.FILE_BYTES))
        file = path.open("rb")
    except FileNotFoundError:
        raise no_such_file(path) from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"{path} cannot be read ({reason}). Name a file that opens.") from None
    with file:
        yield file


def read_bytes(path: Path, limit: int | None = None) -> bytes:
    with opened(path, limit) as file:
        return file.read()


def no_such_file(path: Path) -> InputError:
    if any(char in str(path) for char in "\b\t\n\f\r"):
        hint = "In TOML, write a path with / or put it in 'single quotes'."
    elif path.parent.is_dir() and (others := sorted(p.name for p in path.parent.iterdir())):
        hint = suggestion(path.name, others)
    else:
        hint = "Paths count from the scenario file's folder."
    return InputError(f"there is no file {path}. {hint}")


def read_text(path: Path) -> str:
    return decode(path, limits.WHOLE_FILE_BYTES).text


def decode(path: Path, limit: int) -> Decoded:
    """UTF-8, UTF-16 or UTF-32 with or without a mark, or else Windows-1252; lines end in \\n."""
    return settle_strays("".join(raw_blocks(path, -1, limit)), path)


def settle_strays(text: str, path: Path, line_numbers: Sequence[int] = ()) -> Decoded:
    """``line_numbers`` are those of the text's lines, where it is an excerpt."""
    if not (stray := _STRAY.search(text)):
        return Decoded(text)
    line = text.count("\n", 0, stray.start())
    strays = len(_STRAY.findall(text))
    in_utf8 = len(re.findall(r"[^\0-\x7f]", text)) - strays
    if in_utf8 >= strays:
        text, found = text.translate(_STRAY_AS_WESTERN), "has bytes that are not UTF-8"
    else:
        try:
            text, found = text.encode("utf-8", "surrogateescape").decode("cp1252"), "is not UTF-8"
        except UnicodeDecodeError:
            raise _not_text(path) from None
    shown = text.split("\n", line + 1)[line]
    first = next(k for k, char in enumerate(shown) if not char.isascii())
    number = line_numbers[line] if line_numbers else line + 1
    doubt = (
        f"{path.name} {found}. With Windows-1252 as the encoding, line {number} reads "
        f'"{shown[max(first - 20, 0) : first + 30]}". If that is wrong, save the file as UTF-8.'
    )
    # Western words have an accent here and there; other scripts have nothing else.
    in_rows = sum(map(len, re.findall(r"[\x80-\u2122]{3,}", text)))
    return Decoded(text, doubt, in_utf8 < strays < 2 * in_rows)


def garbled(doubt: str) -> InputError:
    return InputError(doubt.replace("If that is wrong, save", "Save"))


def as_western(text: str) -> str:
    return text.translate(_STRAY_AS_WESTERN) if not text.isascii() and _STRAY.search(text) else text


def raw_blocks(path: Path, size: int, limit: int | None = None) -> Iterator[str]:
    """Whole lines, about ``size`` characters at a time. Bytes that are not UTF-8 stay strays."""
    with opened(path, limit) as file:
        encoding = _encoding(file.read(_HEAD_BYTES))
        file.seek(0)
        errors = "surrogateescape" if encoding == "utf-8" else "strict"
        with io.TextIOWrapper(file, encoding, errors) as stream:
            try:
                while block := stream.read(size):
                    rest = stream.readline(limits.TABLE_BYTES)
                    if "\0" in block or len(rest) == limits.TABLE_BYTES:
                        raise _not_text(path)
                    yield (block + rest).lstrip("\ufeff").rstrip("\x1a")
            except UnicodeError:
                raise _not_text(path) from None


def _encoding(head: bytes) -> str:
    if marked := next((name for mark, name in _MARKS if head.startswith(mark)), None):
        return marked
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"


def _not_text(path: Path) -> InputError:
    return InputError(
        f"{path} is not text in the encoding UTF-8, UTF-16 or Windows-1252. Save it as UTF-8."
    )
