"""A line of a script as the parameters that OpenDSS's parser makes of it."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from grid.errors import InputError

_QUOTES = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_QUOTED = "|".join(rf"\{start}[^\{end}]*\{end}?" for start, end in _QUOTES.items())
_TOKEN = rf"(?>{_QUOTED}|(?:[^\s,=!/]++|/(?!/))++)"
_PARAMETER = re.compile(
    rf"\s*(?:(?P<name>{_TOKEN})?\s*(?P<equals>=)\s*)?(?P<value>{_TOKEN}|(?(equals)|(?=,)))\s*,?"
)
_PLAIN = re.compile(r"[\w%@.-]*")


class Parameter(NamedTuple):
    name: str
    """In lower case, and empty if it is given by its position."""
    written: str

    @property
    def value(self) -> str:
        closing = _QUOTES.get(self.written[:1])
        return self.written[1:].removesuffix(closing) if closing else self.written

    def __str__(self) -> str:
        name = self.name if _PLAIN.fullmatch(self.name) else quoted(self.name)
        return f"{name}={self.written}" if name else self.written


def quoted(text: str) -> str:
    """As one token, whatever it holds."""
    for start, end in _QUOTES.items():
        if end not in text:
            return start + text + end
    raise InputError(f"{text[:40]} cannot be a name. Take the quotes and brackets out of it.")


def parameters(line: str) -> list[Parameter]:
    """Up to a comment."""
    found, position = [], 0
    while (match := _PARAMETER.match(line, position)) and match.end() > position:
        name = Parameter("", match["name"] or "").value.lower()
        found.append(Parameter(name, match["value"]))
        position = match.end()
    return found


def statements(text: str) -> Iterator[tuple[int, str]]:
    """The lines outside block comments, with their numbers."""
    in_comment = False
    for number, line in enumerate(text.split("\n"), 1):
        in_comment = in_comment or line.lstrip().startswith("/*")
        if not in_comment:
            yield number, line.replace("\u00a0", " ").strip()
        in_comment = in_comment and "*/" not in line


def in_full(word: str, names: Sequence[str]) -> str:
    """OpenDSS takes any beginning of a name for the first name that it fits."""
    word = word.lower()
    return word if word in names else next((n for n in names if word and n.startswith(word)), word)


def named(given: list[Parameter], names: Sequence[str]) -> list[Parameter]:
    """With full names. One without a name is the one after the last."""
    found, position = [], -1
    for name, written in given:
        name = in_full(name, names) if name else names[min(position + 1, len(names) - 1)]
        position = names.index(name) if name in names else position
        found.append(Parameter(name, written))
    return found
