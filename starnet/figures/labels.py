"""Naming the curves: in a legend below the axes, or directly beside each line or point."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.transforms import Bbox
from scipy.optimize import isotonic_regression

FONT_SIZE = 7
# Lengths are in points. A label further from its marker than the first of these gets a line to it.
DISTANCES = (5, 13, 22, 34, 50, 70, 95)
DIRECTIONS = np.radians([0, 180, 90, 270, 45, 315, 135, 225, 20, 340, 160, 200, 70, 290, 110, 250])
MARKER_RADIUS = 3.5
LEADER = {"arrowstyle": "-", "linewidth": 0.4, "shrinkA": 0.5, "shrinkB": 3}


def legend_below(figure: Figure, lines: list[Line2D], labels: list[str], grow: bool) -> None:
    """In as many columns as fit. The figure may grow by the legend's height, so that the axes keep theirs."""
    for columns in range(min(len(labels), 4), 0, -1):
        legend = figure.legend(lines, labels, loc="outside lower center", ncols=columns, columnspacing=1)
        box = legend.get_window_extent()
        if box.width <= 0.97 * figure.bbox.width or columns == 1:
            figure.set_figheight(figure.get_figheight() + grow * box.height / figure.dpi)
            return
        legend.remove()


def label_ends(axes: Axes, lines: list[Line2D], labels: list[str]) -> None:
    """To the right of the axes, each as near to the height of its line's end as the others allow."""
    shown = [(points[-1], *each) for each in zip(lines, labels, strict=True) if len(points := _visible(axes, each[0]))]
    if not shown:
        return
    shown.sort(key=lambda each: axes.transData.transform(each[0])[1])
    wanted = (axes.transData - axes.transAxes).transform([end for end, _, _ in shown])[:, 1]
    row = 1.35 * FONT_SIZE * axes.figure.dpi / 72 / axes.bbox.height
    heights = row * np.array([label.count("\n") + 1 for _, _, label in shown])
    # The nearest places that keep their order and do not overlap are an isotonic regression.
    stacked = heights.cumsum() - heights / 2
    places = stacked + isotonic_regression(wanted - stacked).x.clip(0, None).clip(None, 1 - heights.sum())
    for (end, line, label), place in zip(shown, places, strict=True):
        leader = LEADER | {"color": line.get_color(), "linewidth": 0.6, "relpos": (0, 0.5)}
        style: Any = {"textcoords": "axes fraction", "fontsize": FONT_SIZE, "va": "center", "arrowprops": leader}
        axes.annotate(label, end, (1.03, place), **style)


def label_points(axes: Axes, lines: list[Line2D], labels: list[str]) -> None:
    """Each label takes the nearest place that is free of markers, of error bars, of other labels and of their lines."""
    figure: Any = axes.figure
    figure.draw_without_rendering()
    scale = figure.dpi / 72
    shown = [(points[0], each) for line, each in zip(lines, labels, strict=True) if len(points := _visible(axes, line))]
    spots = [axes.transData.transform(point) / scale for point, _ in shown]
    frame, markers = Bbox(axes.bbox.get_points() / scale), [Bbox([spot, spot]).padded(MARKER_RADIUS) for spot in spots]
    bars = [
        Path(axes.transData.transform(bar.vertices) / scale) for each in axes.collections for bar in each.get_paths()
    ]
    placed: dict[int, tuple[Bbox, Path]] = {}

    def cost(index: int, box: Bbox, leader: Path) -> float:
        boxes = [*markers, *(each for other, (each, _) in placed.items() if other != index)]
        leaders = [each for other, (_, each) in placed.items() if other != index]
        hidden = box.count_overlaps(boxes) + 2 * (frame.count_contains(box.corners()) < 4)
        crossed = sum(leader.intersects_bbox(each) for each in boxes if each is not markers[index])
        crossed += sum(each.intersects_bbox(box) or each.intersects_path(leader) for each in leaders)
        crossed += sum(bar.intersects_bbox(box) for bar in bars)
        length = float(np.hypot(*np.ptp(leader.vertices, axis=0)))
        # Without a line, a label must not be nearly as close to another marker.
        doubtful = length < DISTANCES[1] - 1 and box.padded(DISTANCES[0]).count_overlaps(markers) > 1
        return 10 * hidden + 3 * crossed + doubtful

    def places(index: int) -> Any:
        size = sizes[index]
        for distance, angle in itertools.product(DISTANCES, DIRECTIONS):
            heading = np.array([np.cos(angle), np.sin(angle)])
            anchor = spots[index] + distance * heading
            corner = anchor + size * (np.sign(heading.round(6)) - 1) / 2
            yield Bbox([corner, corner + size]), Path([spots[index], anchor])

    texts = [axes.text(0, 0, label, fontsize=FONT_SIZE) for _, label in shown]
    sizes = [np.asarray(text.get_window_extent().size) / scale + 1.5 for text in texts]
    # On the second pass, the first labels make way for the last.
    for index in [*range(len(shown))] * 2:
        free = next((place for place in places(index) if cost(index, *place) == 0), None)
        placed[index] = free or min(places(index), key=lambda place: cost(index, *place))
    for index, (point, label) in enumerate(shown):
        texts[index].remove()
        box, leader = placed[index]
        spot, anchor = np.asarray(leader.vertices)
        line = LEADER | {"color": "#555555", "relpos": tuple((anchor - box.p0) / box.size), "patchA": None}
        style: Any = {"textcoords": "offset points", "fontsize": FONT_SIZE, "ha": "center", "va": "center"}
        style["arrowprops"] = line if np.hypot(*(anchor - spot)) > DISTANCES[1] - 1 else None
        axes.annotate(label, point, tuple(box.get_points().mean(0) - spot), **style).set_in_layout(False)


def _visible(axes: Axes, line: Line2D) -> np.ndarray:
    """[n, 2]: the line's points that lie within the axes' limits."""
    points = np.asarray(line.get_xydata())
    low, high = np.sort([axes.get_xlim(), axes.get_ylim()]).T
    return points[((low <= points) & (points <= high)).all(1)]
