"""Runs each page's examples in order, in an empty folder."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import starnet
from starnet.cli import build_parser
from starnet.core.shipped import find_config
from starnet.system.options import SolveOptions
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def arguments_of(command):
    command = re.sub(r"^python (\w+)\.py", r"starnet \1", command)
    program, *arguments = shlex.split(command, comments=True)
    assert program == "starnet", command
    return arguments


def run_commands(text, run):
    for command in text.splitlines():
        if command.startswith("make test"):
            continue  # It is what runs this test.
        if command.startswith("make report"):
            command = re.search(r"python evaluate.*", (ROOT / "Makefile").read_text())[0] + " --draws 1"
        status, _, error = run(*arguments_of(command))
        assert status == 0, (command, error)


def run_matlab(text):
    """Without Octave, the file that Octave wrote from the same lines stands in."""
    data = ROOT / "tests" / "files" / "data"
    assert text.replace("mine.mat", "octave.mat") in (data / "make_octave.m").read_text()
    if shutil.which("octave"):
        subprocess.run(["octave", "--no-gui", "--eval", text], check=True, capture_output=True)
    else:
        shutil.copy(data / "octave.mat", "mine.mat")


def submit(text, interface):
    """The status and the output, once every process of the job has ended. One local task stands in for Slurm's."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "INTERFACE": interface, "SLURM_JOB_ID": "1"}
    command = ["bash", "-c", 'srun() { exec "$@"; }\n' + text]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, env=environment, start_new_session=True, **pipes) as job:
        try:
            output, _ = job.communicate(timeout=200)
        except subprocess.TimeoutExpired:
            os.killpg(job.pid, signal.SIGKILL)
            pytest.fail(f"the job left a process running:\n{job.communicate()[0]}")
    return job.returncode, output


def run_batch_script(text):
    status, output = submit(text, "lo0" if sys.platform == "darwin" else "lo")
    assert status == 0, output
    assert "index.html" in output
    # Otherwise it would wait out the job's hours for a scheduler that never comes.
    status, output = submit(text, "missing0")
    assert status == 1
    assert "missing0" in output


@pytest.mark.parametrize("page", [page for page in PAGES if "```" in page.read_text()], ids=lambda page: page.stem)
def test_the_examples_run(page, tmp_path, monkeypatch, run):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    runners = {
        "python": lambda text: exec(text, names),
        "yaml": lambda text: Path(text.split()[1]).write_text(text),
        "sh": lambda text: run_commands(text, run),
        "matlab": run_matlab,
        "bash": run_batch_script,
    }
    for language, text in EXAMPLE.findall(page.read_text()):
        # A block whose first line names a Python file is a plugin, which a later command loads.
        runners["yaml" if re.match(r"# \w+\.py\n", text) else language](text)


@each_page
def test_the_commands_behind_the_measurements_parse(page):
    for command in re.findall(r"`((?:starnet (?:evaluate|train|benchmark)|python \w+\.py) --[^`]+)`", page.read_text()):
        config = getattr(build_parser().parse_args(arguments_of(command)), "config", None)
        assert config is None or find_config(config, ROOT).is_file(), command


@each_page
def test_the_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


@pytest.mark.parametrize(
    ("page", "names"),
    [("api", [*starnet.__all__, *SolveOptions.model_fields]), ("scenarios", starnet.Scenario.model_fields)],
)
def test_every_public_name_is_documented(page, names):
    text = (ROOT / "docs" / f"{page}.md").read_text()
    assert [name for name in names if f"`{name}" not in text] == []
