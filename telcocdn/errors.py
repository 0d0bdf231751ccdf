"""The errors that telcocdn raises on purpose, and its warnings about input."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class TelcoCDNError(Exception):
    """Base of every error that telcocdn raises on purpose."""


class InputError(TelcoCDNError, ValueError):
    """An error in a file, option or message. Its text says where it is and how to fix it."""


class RunError(TelcoCDNError):
    """A failure of the machine or of another program, although the input is valid."""


INPUT_LOG = logging.getLogger("telcocdn.input")


def caution(message: str) -> None:
    """Log a warning about input that was guessed at or skipped."""
    INPUT_LOG.warning("%s", message)


@contextmanager
def at(place: object) -> Iterator[None]:
    """Put a file name or key path in front of each line of an InputError raised inside."""
    try:
        yield
    except InputError as error:
        lines = [f"{place}: {line}" if place else line for line in str(error).splitlines()]
        raise InputError("\n".join(lines)) from None


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """Return the error for a name that does not exist, with a suggested correction."""
    by_folded = {choice.casefold(): choice for choice in known}
    close = get_close_matches(name.casefold()[:200], by_folded, n=1)
    if close:
        cure = f"did you mean {by_folded[close[0]]!r}?"
    elif by_folded:
        choices = list(by_folded.values())
        cure = f"use one of {', '.join(choices[:16])}{', ...' if len(choices) > 16 else ''}"
    else:
        cure = "there are none"
    return InputError(f"unknown {kind} {name[:200]!r}; {cure}")
