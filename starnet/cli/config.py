"""`starnet config`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from starnet.errors import InputError, suggestion

PACKAGE = Path(__file__).parent.parent
# A wheel holds the configs inside the package, and a checkout beside it.
SHIPPED = PACKAGE / "configs" if (PACKAGE / "configs").is_dir() else PACKAGE.parent / "configs"


def add_to(commands: Any) -> ArgumentParser:
    parser = commands.add_parser("config", help="list the example configs, or copy one out to edit")
    parser.add_argument("name", nargs="?", help="such as quick or paper/power (default: list them)")
    parser.add_argument("--out", type=Path, default=Path(), metavar="DIR", help="default: the current folder")
    return parser


def run(arguments: Namespace) -> int:
    from starnet.files.safe import make_directory, write_text

    paths = {path.relative_to(SHIPPED).with_suffix("").as_posix(): path for path in sorted(SHIPPED.rglob("*.yaml"))}
    if arguments.name is None:
        for name, path in paths.items():
            print(f"{name:<20}{_purpose(path)}")
        return 0
    name = arguments.name.removeprefix("configs/").removesuffix(".yaml")
    if name not in paths:
        raise InputError(f"no example config is called '{name}'; {suggestion(name, paths)}")
    # What a config includes is in the folder of its own name.
    sources = [paths[name], *(path for other, path in paths.items() if other.startswith(f"{name}/"))]
    copies = {arguments.out / path.relative_to(paths[name].parent): path.read_text("utf-8") for path in sources}
    for target, text in copies.items():
        if target.exists() and not (target.is_file() and target.read_bytes() == text.encode()):
            raise InputError(f"{target}: this exists and differs from the example; move it or choose another --out")
    for target, text in copies.items():
        make_directory(target.parent)
        write_text(target, text)
        print(f"Wrote {target}")
    return 0


def _purpose(path: Path) -> str:
    """Its first comment or title."""
    lines = (line.strip() for line in path.read_text("utf-8").splitlines())
    return next((line.partition(" ")[2].strip('"') for line in lines if line.startswith(("# ", "title: "))), "")
