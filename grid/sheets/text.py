"""The one place where a file's bytes become text."""

import codecs
from pathlib import Path

from grid import limits
from grid.errors import InputError, suggestion

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    try:
        if (size := path.stat().st_size) > limits.FILE_BYTES:
            raise InputError(
                f"{path} has {size / 1e6:,.0f} MB; the limit is {limits.FILE_BYTES / 1e6:,.0f} MB. "
                "Save the part that you need as a file of its own."
            )
        return path.read_bytes()
    except FileNotFoundError:
        raise no_such_file(path) from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"{path} cannot be read ({reason}). Name a file that opens.") from None


def no_such_file(path: Path) -> InputError:
    if any(char in str(path) for char in "\b\t\n\f\r"):
        hint = "In TOML, write a path with / or put it in 'single quotes'."
    elif path.parent.is_dir() and (others := sorted(p.name for p in path.parent.iterdir())):
        hint = suggestion(path.name, others)
    else:
        hint = "Paths count from the scenario file's folder."
    return InputError(f"there is no file {path}. {hint}")


def read_text(path: Path) -> str:
    """UTF-8, UTF-16 or UTF-32 with or without a mark, or else Windows-1252; lines end in \\n."""
    data = read_bytes(path)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:400]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    for candidate in [encoding] if encoding else ["utf-8", "cp1252"]:
        try:
            text = data.decode(candidate)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")
