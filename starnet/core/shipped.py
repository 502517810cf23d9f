"""The configs and examples that come with starnet."""

import logging
from pathlib import Path

from starnet.errors import InputError, suggestion

PACKAGE = Path(__file__).parent.parent
# A wheel holds these folders inside the package, and a checkout beside it.
HOME = PACKAGE if (PACKAGE / "configs").is_dir() else PACKAGE.parent
CONFIGS, EXAMPLES = HOME / "configs", HOME / "examples"
SUFFIXES = (".yaml", ".py", ".m")


def shipped_files(folder: Path) -> dict[str, list[Path]]:
    """By their paths in the folder without a suffix, such as `paper/power`. A script and its config share a name."""
    files: dict[str, list[Path]] = {}
    for path in sorted(path for path in folder.rglob("*") if path.suffix in SUFFIXES):
        files.setdefault(short_name(path.relative_to(folder), folder), []).append(path)
    return files


def short_name(name: str | Path, folder: Path) -> str:
    """`configs/paper/power.yaml` → `paper/power`."""
    path = Path(name)
    return (path.with_suffix("") if path.suffix in SUFFIXES else path).as_posix().removeprefix(f"{folder.name}/")


def find_config(name: str | Path, folder: Path = Path()) -> Path:
    """The user's file of this name in the folder or, if there is none, the shipped config."""
    path = folder / Path(name).expanduser()
    if path.is_file() or Path(name).is_absolute():
        return path
    configs, short = shipped_files(CONFIGS), short_name(name, CONFIGS)
    if short not in configs:
        if path.suffix or path.exists():
            return path
        raise InputError(f"{path}: no such file, and no shipped config of that name; {suggestion(short, configs)}")
    # The user may have meant a file of their own, from another folder.
    if path.suffix and Path(name).parts[0] != CONFIGS.name:
        logging.getLogger(__name__).warning("%s: no such file, so the shipped config '%s' is used", path, short)
    return configs[short][0]
