"""The one exception that stands for bad input."""

import difflib
from collections.abc import Iterable
from numbers import Integral


class InputError(ValueError):
    """A file, setting or argument cannot be used; the message names the cause."""


def check_whole(**values: object) -> None:
    for name, value in values.items():
        if not isinstance(value, Integral) or value < 0:
            raise InputError(f"{name}: expected a whole number of 0 or more, found {value!r}")


def suggestion(word: object, known: Iterable[str]) -> str:
    """The nearest of the known words as a question, or else all of them."""
    by_lower_case = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(str(word).lower(), by_lower_case, n=1, cutoff=0.5)
    if nearest:
        return f"did you mean '{by_lower_case[nearest[0]]}'?"
    return f"expected one of: {', '.join(by_lower_case.values())}"
