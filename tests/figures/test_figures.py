import matplotlib
import numpy as np
import pytest

import starnet
from starnet.figures.chart import Chart, Curve
from starnet.figures.layout import PlotOptions
from starnet.figures.rows import Gain, TradeoffChart
from starnet.figures.style import assign_styles, line_style
from starnet.figures.text import as_label, families_for
from tests.support import GENERAL

CURVES = [Curve(f"curve {index}", [1.0, 2.0], [index, 1e3], [0.1, 0.1]) for index in range(7)]


def ticks(axis):
    low, high = axis.get_view_interval()
    return [
        label.get_text()
        for at, label in zip(axis.get_ticklocs(), axis.get_ticklabels(), strict=True)
        if low <= at <= high
    ]


@pytest.mark.parametrize(
    ("typed", "label"),
    [
        (r"share $\beta_r$", r"share $\beta_r$"),
        ("costs 5$", r"costs 5\$"),
        ("$5 or $6", r"\$5 or \$6"),
        (r"$x$ for 5 $", r"$x$ for 5 \$"),
        (r"$\nonsense$", r"\$\nonsense\$"),
        (r"the share is $a + b + c$", "the share is\n$a + b + c$"),
    ],
)
def test_formulas_are_typeset_and_other_dollars_are_not(typed, label):
    assert as_label(typed, 16) == label


def test_a_formula_is_drawn_as_one_symbol_and_a_lone_dollar_as_itself():
    names = [r"$\beta_r$", "beta", "$", "S"]
    figure = Chart([Curve(name, [1], [1]) for name in names], "x", "y").draw()
    figure.draw_without_rendering()
    formula, word, dollar, letter = (text.get_window_extent().width for text in figure.legends[0].texts)
    assert formula < 0.6 * word
    assert dollar == pytest.approx(letter, rel=0.2)


def test_lines_differ_without_their_colours():
    lines = Chart(CURVES, "x", "y").draw().legends[0].legend_handles
    assert len({line.get_marker() for line in lines}) == len({str(line._unscaled_dash_pattern) for line in lines}) == 7


def test_the_users_rcparams_change_nothing_but_the_typeface():
    chart = Chart(CURVES[:1], "x", "y")
    plain = chart.draw()._repr_png_()
    with matplotlib.rc_context({"axes.formatter.use_mathtext": True, "text.usetex": True, "savefig.bbox": "tight"}):
        assert chart.draw()._repr_png_() == plain
        assert matplotlib.rcParams["text.usetex"]
    with matplotlib.rc_context({"font.family": "serif"}):
        assert chart.draw().axes[0].xaxis.label.get_fontfamily()[0] == "serif"


def test_a_missing_letter_finds_a_font_or_warns(caplog):
    # Matplotlib's own STIX has the script g, which DejaVu Serif lacks. No font has the Tangut letter by default.
    assert len(families_for(["ℊ"], ["DejaVu Serif"])) == 2
    assert not caplog.text
    Chart([Curve("\U00018aff", [1], [1])], "x", "y").draw()
    assert "\U00018aff" in caplog.text


@pytest.mark.parametrize("x", [[310, 480], [1100, 4000], [3, 40], [0.5, 90], [1, 1e5]])
def test_a_logarithmic_axis_has_several_ticks(x):
    assert 3 <= len(ticks(Chart([Curve("a", x, [1, 2])], "x", "y", log_x=True).draw().axes[0].xaxis)) <= 9


def test_a_logarithmic_axis_names_the_points_that_it_leaves_out(caplog):
    axes = Chart([Curve("a", [0, 1, 10], [1, 2, 3])], "x", "y", layout=PlotOptions(log_x=True)).draw().axes[0]
    assert np.isnan(axes.lines[0].get_ydata()).tolist() == [True, False, False]
    assert "leaves out 1 point" in caplog.text


def test_labels_limits_and_the_legend_can_be_set():
    layout = PlotOptions(x_label="$M$", y_label="", x_limits=(0, 5), y_limits=(None, 9), legend="Upper Left", width=7)
    figure = Chart(CURVES, "x", "y", layout=layout).draw()
    axes = figure.axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel(), axes.get_xlim(), axes.get_ylim()[1]) == ("$M$", "", (0, 5), 9)
    assert (figure.legends, len(axes.get_legend().texts), figure.get_figwidth()) == ([], 7, 7)


@pytest.mark.parametrize("options", [{}, {"access": "tdma"}, {"surface": "none"}, {"surface": "active"}], ids=str)
def test_a_design_shows_its_numbers(options):
    solution = starnet.solve(GENERAL.draw(2, seed=3), effort="low", **options)
    figure = solution.plot(1, scenario=GENERAL, seed=3)
    panels = {axes.get_label(): axes for axes in figure.axes}
    assert [bar.get_height() for bar in panels["rates"].patches] == solution.rates[1].tolist()
    users = [line.get_xydata()[0] for line in panels["map"].lines[3:]]
    assert np.array(users) == pytest.approx(GENERAL.positions(2, 3)[1, :, [1, 0]].numpy())
    if not options:
        reflected = panels["split"].patches[0].get_data().values
        assert reflected == pytest.approx(solution.theta[1, 0].abs().square().numpy())
        assert solution.plot()._repr_png_().startswith(b"\x89PNG")
        with pytest.raises(starnet.InputError, match="scenario"):
            solution.plot(scenario=starnet.Scenario())


@pytest.mark.parametrize(
    ("intervals", "drawn"), [(None, ["Line"]), ("bars", ["Line"]), ("bands", ["Poly"]), ("none", [])]
)
def test_intervals_are_bars_bands_or_none(intervals, drawn):
    axes = Chart(CURVES[:1], "x", "y", layout=PlotOptions(intervals=intervals)).draw().axes[0]
    assert [type(each).__name__.removesuffix("Collection")[-4:] for each in axes.collections] == drawn


def test_the_legend_below_takes_columns_and_leaves_the_axes_their_height():
    curves = [Curve("STAR-RIS-NOMA, learned", [1, 2], [0, index]) for index in range(8)]
    figures = [Chart(curves, "x", "y", legend=legend).draw() for legend in ("below", "none")]
    for figure in figures:
        figure.draw_without_rendering()
    box = figures[0].legends[0].get_window_extent()
    assert box.height < 0.2 * figures[0].bbox.height
    assert box.x0 > 0
    assert figures[0].axes[0].bbox.height == pytest.approx(figures[1].axes[0].bbox.height, rel=0.08)


@pytest.mark.parametrize("points", [False, True], ids=["lines", "points"])
def test_direct_labels_name_their_own_curves_and_do_not_overlap(points):
    ends = [(3.0, 1.0), (3.1, 9.0), (3.2, 9.01), (3.3, 9.02), (9.0, 9.0)]
    curves = [Curve(f"scheme {x}", [1.0, x][points:], [0, y][points:]) for x, y in ends]
    figure = Chart(curves, "x", "y", legend="direct").draw()
    figure.draw_without_rendering()
    texts = figure.axes[0].texts
    assert {text.get_text(): tuple(text.xy) for text in texts} == {f"scheme {x}": (x, y) for x, y in ends}
    boxes = [matplotlib.text.Text.get_window_extent(text) for text in texts]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * 5
    assert all(figure.bbox.count_contains(box.corners()) == 4 for box in boxes)


def test_a_tradeoff_in_rows_keeps_each_time_with_its_scheme():
    gains = [Gain(name, np.zeros(1), mean, 0.1) for name, mean in (("slow", 3), ("quick", 1))]
    left, right = TradeoffChart(gains, [50, 2], "time", "rate").draw().axes
    assert [label.get_text() for label in left.get_yticklabels()] == ["quick", "slow"]
    assert [bar.lines[0].get_xdata()[0] for bar in left.containers] == [1, 3]
    assert [bar.get_width() for bar in right.patches] == [2, 50]


def test_schemes_that_meet_in_a_figure_differ_in_colour_however_many_the_report_has():
    styles = assign_styles([list("abcdefgh"), list("aijk"), list("ilb")])
    assert len(set(styles.values())) == 12
    for names in ("abcdefgh", "aijk", "ilb"):
        assert len({line_style(styles[name])["color"] for name in names}) == len(names)
