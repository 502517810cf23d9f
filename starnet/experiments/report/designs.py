"""Pictures of single designs. The store keeps none, so one draw is solved again."""

from starnet.experiments.plan.cells import Cell, at_point
from starnet.experiments.plan.study import CRASHED, Measures
from starnet.experiments.report.page import Captioned
from starnet.experiments.studies.channels import ChannelSource
from starnet.experiments.studies.downlink import DownlinkStudy
from starnet.figures.layout import PlotOptions
from starnet.system.channels.scenario import Scenario

PATTERN_NOTE = " The power is what a user in line of sight would receive, before the path loss from the surface."


def picture_of(cell: Cell, measures: Measures, pattern: PlotOptions | None = None) -> Captioned:
    """The design of the first draw that did not crash or, with the options for one, its beam pattern."""
    draw = int((measures["status"] != CRASHED).argmax())
    source, study = cell.source, cell.study
    assert isinstance(source, ChannelSource)
    assert isinstance(study, DownlinkStudy)
    data, scenario = source.draw(draw, draw + 1), source.origin if isinstance(source.origin, Scenario) else None
    design, setting = study.design(data, draw), (0, data.channels, scenario, source.seed, draw)
    which = f"draw {draw} of “{cell.scheme.name}”{at_point(cell.point)}."
    if pattern is None:
        estimated = " Its rates are those on the estimated channels." * bool(study.channel_error)
        return Captioned(design.plot(*setting), f"One design: {which}{estimated}")
    users = " Numbered markers are the users." if scenario else " The surface is taken for one row of elements."
    figure = design.plot_pattern(*setting, **pattern.model_dump(exclude_defaults=True))
    return Captioned(figure, f"Beam pattern: {which}{PATTERN_NOTE}{users}")
