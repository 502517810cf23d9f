"""`starnet solve`."""

from argparse import ArgumentParser, Namespace
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from starnet.cli.parsing import add_choice, add_model, add_plugins, given
from starnet.cli.reading import add_reading, channel_files, read_channels, read_options

if TYPE_CHECKING:
    from starnet.system.objectives import Objective
    from starnet.system.results.solution import Solution


def add_to(commands: Any) -> ArgumentParser:
    parser = commands.add_parser("solve", help="solve every draw of a channel file, or resume")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="OUT", help=".npz, .mat or .pt")
    parser.add_argument("--method", metavar="NAME", help="fast (default), paper, learned, or a plugin's function")
    add_choice(parser, "--backend", "native cvxpylayers", "for the method paper (default: native)")
    parser.add_argument("--start", metavar="NAME", help="heuristic (default), random (default for paper) or learned")
    add_choice(parser, "--effort", "low normal high", "for fast; with learned, high runs all layers (default: normal)")
    parser.add_argument("--rate-margin", metavar="R", help="design for minimum rates this much higher, bit/s/Hz")
    parser.add_argument("--checkpoint", metavar="FILE", help="your own weights for the learned method or start")
    parser.add_argument("--seed", metavar="S", help="default: 0")
    parser.add_argument("--device", metavar="D", help="auto, cpu, cuda or cuda:N (default: auto, CUDA if present)")
    parser.add_argument("--batch-size", metavar="B", help="draws solved at once (default: by memory)")
    parser.add_argument("--no-kernels", dest="kernels", action="store_false", help="use PyTorch, not compiled kernels")
    add_plugins(parser)
    add_model(parser)
    add_reading(parser)
    return parser


def run(arguments: Namespace) -> int:
    from starnet.api import solve_with
    from starnet.files.arrays import check_suffix
    from starnet.files.designs.solutions import save_solution
    from starnet.files.safe import check_output
    from starnet.run.resume import Journal
    from starnet.run.task import make_task
    from starnet.system.options import SolveOptions

    options, output = SolveOptions(**given(arguments, SolveOptions.model_fields)), arguments.output
    task = make_task(options)
    check_output(output, *channel_files(arguments), Path(options.checkpoint) if options.checkpoint else None)
    check_suffix(output)
    channels = read_channels(arguments)
    journal = Journal(output, channels, task)
    if done := sum(map(len, journal.finished())):
        print(f"Going on from {done} finished draws in {journal.folder}", flush=True)
    elif journal.folder.is_dir():
        print(f"{journal.folder} holds draws of other settings or code; they are kept, and not used", flush=True)
    solution = solve_with(channels, options, progress=True, journal=journal)
    save_solution(replace(solution, settings=solution.settings | {"read": read_options(arguments)}), output)
    journal.clear()
    print(*_summary(solution, task.objective), f"Wrote {output}", sep="\n")
    return 0


def _summary(solution: "Solution", objective: "Objective") -> list[str]:
    from starnet.core.status import Status
    from starnet.system.objectives import SumRate
    from starnet.system.results.scoring import describe_mean

    settings, draws, feasible = solution.settings, len(solution), int(solution.feasible.sum())
    origin = f" from the {settings['start']} start" if settings["start"] else ""
    lines = [
        f"Solved by '{settings['method']}'{origin}, on {settings['device']}",
        f"  feasible       {feasible} of {draws} draws" + f", {draws - feasible} infeasible" * (feasible < draws),
        f"  mean sum rate  {solution.sum_rate.mean():.4f} bit/s/Hz (an infeasible draw counts as 0)",
        f"  time           {solution.seconds:.2f} s, {1e3 * solution.seconds / draws:.2f} ms per draw",
    ]
    if solution.objective is not None and not isinstance(objective, SumRate):
        lines.insert(2, f"  objective      {describe_mean(objective, solution.objective)}")
    if solution.sdp_solves.any():
        lines.append(f"  SDP solves     {solution.sdp_solves.double().mean():.1f} per draw")
    endings = Counter(solution.statuses)
    if solution.faults:
        endings[Status.INFEASIBLE] -= len(solution.faults)
        lines.append(
            f"  {len(solution.faults)} × infeasible: the design breaks a constraint, as in {solution.faults[0]}"
        )
    return lines + [
        f"  {count} × {status}: {status.meaning}" for status, count in sorted(endings.items()) if status and count
    ]
