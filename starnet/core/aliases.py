"""Released names of attributes that have since been renamed."""

from collections.abc import Mapping


def keep_released_names(kind: type, renamed: Mapping[str, str]) -> None:
    """Make each released name and its new one stand for the same attribute of this class.

    A subclass may then override either, and call either on `self` or `super()`. The names that were filled in are
    listed in `_aliases`, so that the digest of a user's class can leave them out.
    """
    added = []
    for pair in renamed.items():
        owner = next(vars(base) for base in kind.__mro__ if vars(base).keys() & set(pair))
        if len(defined := [name for name in pair if name in owner]) == 1:
            (missing,) = set(pair) - set(defined)
            setattr(kind, missing, owner[defined[0]])
            added.append(missing)
    if added:
        kind._aliases = (*added, "_aliases")  # type: ignore[attr-defined]
