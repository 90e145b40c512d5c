"""What goes wrong with a network or a file, and the words to say it in."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(Exception):
    """Input that cannot be used. Each problem names its place and its remedy."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = list(problems)

    def __str__(self) -> str:
        return "\n".join(self.problems)


class PowerFlowError(Exception):
    """The power flow has no solution."""


def listing(items: Iterable[object], most: int = 6) -> str:
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def suggestion(word: object, choices: Iterable[object]) -> str:
    """The closest choice as a question, or else the choices."""
    names = {str(choice).lower(): str(choice) for choice in choices}
    if close := get_close_matches(str(word).lower(), names, n=1):
        return f'Did you mean "{names[close[0]]}"?'
    return f"Choose from {listing(names.values(), 14)}." if names else "There are none."


def missing_extra(what: str, extra: str) -> str:
    return (
        f'{what} needs an extra: pip install "voltvar-cosim[{extra}]" '
        f'(in a checkout: pip install ".[{extra}]").'
    )
