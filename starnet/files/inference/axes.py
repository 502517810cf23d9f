"""Which axis of each stored array is which: the decision, and what the user is told when it is in doubt."""

import logging
from dataclasses import replace

from starnet.errors import InputError
from starnet.files.inference.layouts import CANONICAL, in_words
from starnet.files.inference.readings import (
    Hints,
    Reading,
    Shapes,
    distinct,
    fitting_readings,
    unusual_rivals,
    usual_readings,
)
from starnet.files.inference.rules import likeliest

RIVALS_SHOWN = 8


def read_axes(shapes: Shapes, hints: Hints) -> Reading:
    """The one reading that fits, the likeliest with a warning that names its rivals, or an error that lists them."""
    readings = fitting_readings(shapes, hints)
    if not readings:
        return _ignoring_users(shapes, hints)
    # The rules may settle what the user has left open, but never what the user's own letters mean.
    stated = {tuple(reading.layouts[key].groups for key in hints.given) for reading in readings}
    best = likeliest(readings, hints) if len(stated) == 1 else readings
    if not hints.marked:
        readings = distinct(readings + unusual_rivals(shapes, hints, best[0]))
    if len(readings) == 1:
        return readings[0]
    listed = [*best, *(reading for reading in readings if reading not in best)][:RIVALS_SHOWN]
    rivals = "".join(f"\n  {reading.flag()}   ({reading.describe()})" for reading in listed)
    doubt = f"the axes of {_named(shapes)} are ambiguous; settle them with one of{rivals}"
    if len(best) > 1:
        raise InputError(doubt)
    logging.getLogger(__name__).warning("%s\ngoing on with %s", doubt, best[0].flag())
    return best[0]


def _ignoring_users(shapes: Shapes, hints: Hints) -> Reading:
    """The reading of the channels alone. A per-user array that does not fit it is refused later, by its own name."""
    readings = likeliest(fitting_readings(shapes, Hints(hints.given, cells=hints.cells)), hints)
    if not readings:
        raise InputError(_mismatch(shapes, hints))
    if hints.users is not None and all(reading.sizes["K"] != hints.users for reading in readings):
        raise InputError(
            f"--cluster-labels or --side: expected one entry for each user, found {hints.users}, but "
            f"{_named(shapes)} have {readings[0].describe()}; if those sizes are wrong, give the order with --axes"
        )
    return readings[0]


def _named(shapes: Shapes) -> str:
    return " and ".join(f"{key} {'+'.join(str(list(shape)) for shape in groups)}" for key, groups in shapes.items())


def _mismatch(shapes: Shapes, hints: Hints) -> str:
    """Blames the direct link if the other channels agree without it."""
    through = {key: groups for key, groups in shapes.items() if key != "direct"}
    given = {key: axes for key, axes in hints.given.items() if key in through}
    agree = usual_readings(through, replace(hints, given=given), squeeze=False)
    key = "direct" if agree and "direct" in shapes else list(through)[-1]
    others = _named({other: groups for other, groups in shapes.items() if other != key}) or "in every group"
    advice = "check the order in --axes" if hints.given else "if the axes are in an unusual order, give it with --axes"
    found = _named({key: shapes[key]}).removeprefix(f"{key} ")
    return f"{key}: expected shape {in_words(CANONICAL[key])} to match {others}, found {found}; {advice}"
