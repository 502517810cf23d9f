"""One look for every figure: it reads in greyscale and under colour blindness, whatever the user's rcParams."""

import contextlib
import io
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import matplotlib
import matplotlib.style
from matplotlib.figure import Figure

from starnet.figures.text import families_for

# Okabe and Ito's palette without its yellow, and a grey.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#888888")
MARKERS = "os^vDPX*<>"
DASHES = ((), (4, 1.5), (1, 1.2), (5, 1.2, 1, 1.2), (9, 2), (4, 1, 1, 1, 1, 1), (2, 3))
STYLE = {
    "font.size": 8,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "legend.handlelength": 3,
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
}
# A journal may ask for a typeface, so these alone are taken from the user.
TYPEFACES = ("font.serif", "font.sans-serif", "font.monospace", "mathtext.fontset")


def line_style(index: int) -> dict[str, Any]:
    """Markers are hollow, so that one does not hide another."""
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": MARKERS[index % len(MARKERS)],
        "markerfacecolor": "none",
        "linestyle": (0, DASHES[index % len(DASHES)]),
    }


class StyledFigure(Figure):
    """A figure that keeps its style when it is saved later, and shows in a notebook without pyplot."""

    style: dict[str, Any]

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with _styled(self.style):
            super().savefig(*arguments, **options)

    def files(self) -> dict[str, bytes]:
        """The figure as "png" and "pdf"."""
        return {"png": self._encoded("png", dpi=300), "pdf": self._encoded("pdf", metadata={"CreationDate": None})}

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


@contextlib.contextmanager
def _styled(style: dict[str, Any]) -> Iterator[None]:
    with matplotlib.style.context(["default", style]), warnings.catch_warnings():
        # `families_for` has named them all in one line.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield
