"""What `pip install` gives a user."""

import shutil
import subprocess
import sys
import zipfile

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
