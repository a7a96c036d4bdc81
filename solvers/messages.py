"""Helpers for errors that say where the fault is and what was probably meant."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator


@contextlib.contextmanager
def naming(place: object) -> Iterator[None]:
    """Put `place` before the message of any ValueError."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence with the nearest known word, or else a few of the choices."""
    choices = {choice.casefold(): choice for choice in known}
    if near := difflib.get_close_matches(word.casefold(), choices, n=1):
        return f" Did you mean {choices[near[0]]!r}?"
    listed = list(choices.values())
    return f" Choose from {', '.join(listed[:14])}{' ...' if len(listed) > 14 else '.'}"
