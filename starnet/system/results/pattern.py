"""The power that a design sends from the surface in each direction, in the convention of `Scenario`."""

from typing import Any

import numpy as np

from starnet.figures.layout import PlotOptions
from starnet.system.channels.fading import PlanarArray

# So many angles for each column or row resolve the narrowest lobe.
ANGLES_PER_ELEMENT = 8
FEWEST_ANGLES = 181


def radiated_dbm(field: np.ndarray, across: np.ndarray, up: np.ndarray, rows: int) -> np.ndarray:
    """|aᴴ Θ F w|² in dBm, where a is the surface's response to a direction. A line-of-sight user has g = √loss · a.

    field: [..., M], Θ F w in √W
    across: [E, A] and up: [E], the x and z components of unit directions
    Returns [..., E, A].
    """
    grid = field.reshape(*field.shape[:-1], rows, -1)
    # The response is a column's times a row's. Taking them in turn keeps a large surface's memory small.
    along_row, along_column = PlanarArray(grid.shape[-1]), PlanarArray(rows, rows)
    cuts = [
        along_column.steering(np.array([0, 0, z])).conj() @ grid @ along_row.steering(np.outer(x, [1, 0, 0])).conj().T
        for x, z in zip(across, up, strict=True)
    ]
    with np.errstate(divide="ignore"):
        return 20 * np.log10(abs(np.stack(cuts, -2))) + 30


def pattern_figure(
    field: np.ndarray, rows: int, hops: np.ndarray | None, side: np.ndarray, cluster: np.ndarray, plot: dict[str, Any]
) -> Any:
    """field: [2, C, M], for each side and beam. hops: [K, 3], from the surface to the users, if they are known."""
    from starnet.figures.pattern import Users, draw_cuts, draw_maps

    layout, users = PlotOptions(**plot), None
    if hops is not None:
        x, y, z = (hops / np.linalg.norm(hops, axis=1, keepdims=True).clip(1)).T
        dbm = radiated_dbm(field, x[:, None], z, rows)[side, cluster, np.arange(len(x)), 0]
        # One row cannot tell azimuth from elevation: all directions with the same x component get the same power.
        angle = np.arcsin(x) if rows == 1 else np.arctan2(x, abs(y))
        users = Users(side, cluster, np.degrees(angle), np.degrees(np.arcsin(z)), dbm)
    if rows == 1:
        angles = _angles(max(field.shape[-1], 90))
        dbm = radiated_dbm(field, np.sin(angles)[None], np.zeros(1), rows)[:, :, 0]
        return draw_cuts(np.degrees(angles), dbm, users, layout)
    angles, elevations = _angles(field.shape[-1] // rows), _angles(rows)
    dbm = radiated_dbm(field, np.outer(np.cos(elevations), np.sin(angles)), np.sin(elevations), rows)
    with np.errstate(divide="ignore"):
        total = 10 * np.log10((10 ** (dbm / 10)).sum(1))
    return draw_maps(np.degrees(angles), np.degrees(elevations), total, users, layout)


def _angles(elements: int) -> np.ndarray:
    return np.linspace(-np.pi / 2, np.pi / 2, max(min(ANGLES_PER_ELEMENT * elements, 8192) + 1, FEWEST_ANGLES))
