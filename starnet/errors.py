"""The one exception that stands for bad input, and the warning of a doubtful gradient."""

import difflib
from collections.abc import Iterable
from numbers import Integral


class InputError(ValueError):
    """A file, setting or argument cannot be used; the message names the cause."""


class GradientWarning(RuntimeWarning):
    """The gradients of `draws`, which are places in the batch, cannot be trusted."""

    def __init__(self, draws: list[int], reason: str) -> None:
        super().__init__(draws, reason)
        self.draws, self.reason = draws, reason

    def __str__(self) -> str:
        return f"the gradients of draws {self.draws} cannot be trusted, because {self.reason}"


def check_whole(**values: object) -> None:
    for name, value in values.items():
        if not isinstance(value, Integral) or value < 0:
            raise InputError(f"{name}: expected a whole number of 0 or more, found {value!r}")


def suggestion(word: object, known: Iterable[str], likeness: float = 0.5) -> str:
    """The nearest of the known words as a question, or else all of them."""
    by_lower_case = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(str(word).lower(), by_lower_case, n=1, cutoff=likeness)
    if nearest:
        return f"did you mean '{by_lower_case[nearest[0]]}'?"
    return f"expected one of: {', '.join(by_lower_case.values())}"
