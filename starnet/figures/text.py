"""Labels as people type them: mathematics between dollars, and letters of any script."""

import functools
import logging
import re
import textwrap
from collections.abc import Iterable

from matplotlib import font_manager
from matplotlib.mathtext import MathTextParser

# A formula hugs its dollars, and no digit follows it, so that "$5 or $6" stays a price.
FORMULA = re.compile(r"((?<!\\)\$(?=\S)[^$\n]+(?<=[^\s\\])\$(?!\d))")
UNBROKEN_SPACE = "\0"


def as_label(text: str, width: int = 10_000) -> str:
    """`text` for Matplotlib, wrapped outside its formulas. Any other dollar stands for itself."""
    parts = [
        part.replace(" ", UNBROKEN_SPACE) if formula else part.replace("$", r"\$")
        for part, formula in split_formulas(text)
    ]
    whole = "$" not in text
    lines = (
        textwrap.fill(line, width, break_long_words=whole, break_on_hyphens=whole)
        for line in "".join(parts).splitlines()
    )
    return "\n".join(lines).replace(UNBROKEN_SPACE, " ")


def split_formulas(text: str) -> list[tuple[str, bool]]:
    """The parts of `text`, and whether each is a formula. In the others, an escaped dollar has become a plain one."""
    parts = [(part, index % 2 == 1 and _is_formula(part)) for index, part in enumerate(FORMULA.split(text))]
    return [(part if formula else part.replace(r"\$", "$"), formula) for part, formula in parts]


@functools.cache
def _is_formula(text: str) -> bool:
    try:
        MathTextParser("path").parse(text)
    except (ValueError, RecursionError):
        logging.getLogger(__name__).warning("cannot typeset %s as mathematics; it is drawn as typed", text)
        return False
    return True


def families_for(texts: Iterable[str], preferred: list[str]) -> list[str]:
    """The preferred font families, then installed ones that have the letters which those lack."""
    missing = {ord(letter) for text in texts for letter in text if letter.isprintable()}
    for family in preferred:
        missing -= _letters(font_manager.findfont(font_manager.FontProperties(family=[family])))
    families = list(preferred)
    for name in _installed() if missing else ():
        if found := missing & _letters(font_manager.findfont(font_manager.FontProperties(family=[name]))):
            families.append(name)
            missing -= found
        if not missing:
            break
    if missing:
        logging.getLogger(__name__).warning(
            "no font that Matplotlib knows has the letters %s, so a figure shows boxes; install one, such as Noto Sans",
            " ".join(map(chr, sorted(missing))),
        )
    return families


def _installed() -> list[str]:
    """Sans-serif families first. Last Resort claims every letter, and draws a box for each."""
    upright = (font for font in font_manager.fontManager.ttflist if (font.style, font.weight) == ("normal", 400))
    names = {font.name for font in upright if not font.name.replace(" ", "").lstrip(".").startswith("LastResort")}
    return sorted(names, key=lambda name: ("Sans" not in name, name))


@functools.cache
def _letters(path: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()
