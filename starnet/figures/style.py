"""One look for every figure: it reads in greyscale and under colour blindness, whatever the user's rcParams."""

import contextlib
import io
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import matplotlib
import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.mathtext import MathTextParser

from starnet.figures.text import families_for

# Okabe and Ito's palette without its yellow, and a grey.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#888888")
MARKERS = "os^vDPX*<>"
FILLS = ("none", "full", "left", "bottom", "right", "top")
DASHES = ((), (4, 1.5), (1, 1.2), (5, 1.2, 1, 1.2), (9, 2), (4, 1, 1, 1, 1, 1), (2, 3))
STYLE = {
    "font.size": 8,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "legend.handlelength": 2.6,
    "legend.handletextpad": 0.5,
    "legend.labelspacing": 0.35,
    "axes.titlesize": 8,
    "axes.titlelocation": "left",
    "axes.titleweight": "bold",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e6e6",
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "lines.markeredgewidth": 0.8,
    "pdf.fonttype": 42,
    "savefig.dpi": 300,
}
# A journal may ask for a typeface, so these alone are taken from the user.
TYPEFACES = ("font.serif", "font.sans-serif", "font.monospace", "mathtext.fontset")


def line_style(index: int, variant: int | None = None) -> dict[str, Any]:
    """Markers are hollow, so that one does not hide another. The variants of a style differ in dashes and filling."""
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": MARKERS[index % len(MARKERS)],
        "fillstyle": FILLS[(variant or 0) % len(FILLS)],
        "linestyle": (0, DASHES[(index if variant is None else variant) % len(DASHES)]),
    }


def assign_styles(figures: Sequence[Sequence[str]]) -> dict[str, int]:
    """A style for each name in these figures. Names that meet in a figure differ in colour, as far as that can be."""
    styles: dict[str, int] = {}
    for name in dict.fromkeys(name for names in figures for name in names):
        met = [styles[other] for names in figures if name in names for other in names if other in styles]
        free = sorted(set(range(len(styles) + len(COLOURS) * len(MARKERS))) - set(styles.values()))
        clashes = [
            [sum((index - other) % len(kinds) == 0 for other in met) for kinds in (COLOURS, MARKERS)] for index in free
        ]
        styles[name] = free[clashes.index(min(clashes))]
    return styles


class StyledFigure(Figure):
    """A figure that keeps its style when it is saved later, and shows in a notebook without pyplot."""

    style: dict[str, Any]

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with _styled(self.style):
            super().savefig(*arguments, **options)

    def files(self) -> dict[str, bytes]:
        """The figure as "png" and "pdf"."""
        return {"png": self._encoded("png"), "pdf": self._encoded("pdf", metadata={"CreationDate": None})}

    def _repr_png_(self) -> bytes:
        return self._encoded("png", dpi=130)

    def _encoded(self, kind: str, **options: Any) -> bytes:
        file = io.BytesIO()
        self.savefig(file, format=kind, **options)
        return file.getvalue()


@contextlib.contextmanager
def new_figure(width: float, height: float, texts: Iterable[str] = ()) -> Iterator[StyledFigure]:
    """A figure of this size in inches, to fill inside the block. Its fonts have the letters of `texts`."""
    theirs: Any = matplotlib.rcParams
    families = families_for([*texts, "−×πβθ"], theirs["font.family"])
    style = STYLE | {key: theirs[key] for key in TYPEFACES} | {"font.family": families}
    with _styled(style):
        figure = StyledFigure(figsize=(width, height), layout="constrained")
        figure.style = style
        yield figure


def typeset(formula: str) -> tuple[bytes, float, float]:
    """A formula as an SVG picture, with the picture's height and its depth below the baseline, in ems."""
    size = 100
    with new_figure(1, 1) as figure:
        width, height, depth = MathTextParser("path").parse(formula, 72, FontProperties(size=size))[:3]
        figure.set_size_inches(max(width, 1) / 72, (height := max(height, 1)) / 72)
        figure.set_layout_engine("none")
        figure.text(0, depth / height, formula, fontsize=size)
    return figure._encoded("svg", transparent=True, metadata={"Date": None}), height / size, depth / size


@contextlib.contextmanager
def _styled(style: dict[str, Any]) -> Iterator[None]:
    with matplotlib.style.context(["default", style]), warnings.catch_warnings():
        # `families_for` has named them all in one line.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield
