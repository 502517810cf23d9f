"""What `pip install` gives a user."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import starnet
from tests.support import ROOT


def test_a_wheel_holds_every_shipped_file_and_needs_no_symbolic_link(tmp_path):
    source, shipped = tmp_path / "source", set()
    for folder, home in (("starnet", ""), ("configs", "starnet/"), ("examples", "starnet/")):
        shutil.copytree(ROOT / folder, source / folder, True, shutil.ignore_patterns("__pycache__", "runs", "designs"))
        files = [path for path in (source / folder).rglob("*") if not path.is_dir() or path.is_symlink()]
        # A checkout on Windows turns a link into a text file.
        assert not any(path.is_symlink() for path in files)
        shipped |= {home + path.relative_to(source).as_posix() for path in files}
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = "from setuptools.build_meta import build_wheel; build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info" not in name} == shipped


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("name", "warns"), [("scenario", False), ("configs/scenario.yaml", False), ("scenario.yaml", True)]
)
def test_a_shipped_config_is_found_by_its_name(empty_folder, run, caplog, name, warns):
    assert "elements=16" in run("channels", "-o", "c.npz", "--config", name)[1]
    assert ("shipped config 'scenario' is used" in caplog.text) == warns


def test_a_users_file_comes_first_and_a_wrong_name_gets_the_nearest(empty_folder, run):
    Path("scenario.yaml").write_text("elements: 3")
    assert "elements=3" in run("channels", "-o", "c.npz", "--config", "scenario.yaml")[1]
    assert "did you mean 'quick'" in run("evaluate", "--config", "quik")[2]
    assert "did you mean 'smoke'" in run("train", "--config", "smok")[2]
    assert "no such file" in run("evaluate", "--config", "elsewhere/quick.yaml")[2]


def test_python_and_includes_take_shipped_names(empty_folder):
    assert starnet.evaluate("paper/algorithm1", draws=1).report == Path("runs/algorithm1/index.html")
    assert len(starnet.evaluate({"include": "paper/algorithm1"}, "runs/algorithm1", draws=1).summary) == 3
    assert starnet.train("smoke", steps=1, validation_draws=2).weights == Path("runs/smoke/weights.pt")


def test_every_example_is_listed_indexed_and_can_be_copied_out(empty_folder, run):
    index = "".join(path.read_text() for path in (ROOT / "examples").rglob("README.md"))
    for line in run("example")[1].splitlines():
        name, purpose = line.split(maxsplit=1)
        assert Path(name).name in index
        assert len(purpose) > 20
        assert run("example", name, "--out", "each")[0] == 0
    assert run("example", "examples/matlab/")[0] == run("example", "own_network.py")[0] == 0
    for name in ("matlab/design.m", "matlab/sweep.yaml", "own_network.py", "own_network.yaml"):
        assert Path(name).read_text() == (ROOT / "examples" / name).read_text()
    Path("own_network.py").write_text("mine")
    assert run("example", "own_network")[0] == 2
    assert Path("own_network.py").read_text() == "mine"
    assert "did you mean 'dataframe'" in run("example", "dataframes")[2]
