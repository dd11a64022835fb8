"""Failures that are told to the user in one message, without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class SinoflowError(Exception):
    """The work cannot go on, for a reason that the message gives. Exit status 1."""


class InputError(SinoflowError):
    """Bad input. The message names the file, the field and the cure. Exit status 2."""


class InvalidValue(InputError, ValueError):
    """Bad input that was given as an argument in Python, where callers expect a ValueError."""


class TooLarge(InputError):
    """The job is sound, but not for this machine as it is."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return the cure for a misspelt name: the nearest known one, or else all of them."""
    names = sorted(known)
    longer = [name for name in names if name.startswith(f"{word.lower()}_")]  # it lacks its unit
    near = get_close_matches(word.lower(), longer or names, n=1, cutoff=0 if longer else 0.6)
    return f"Did you mean '{near[0]}'?" if near else f"Choose from: {', '.join(names)}."
