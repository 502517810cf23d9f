import pytest

from starnet.figures.style import StyledFigure


@pytest.fixture(autouse=True)
def figures(monkeypatch):
    """The figures of each report, left unrendered, as rendering would take most of these tests' time."""
    drawn = []
    monkeypatch.setattr(StyledFigure, "files", lambda figure: drawn.append(figure) or {"png": b"", "pdf": b""})
    return drawn
