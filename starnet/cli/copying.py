"""Listing and copying out the files that come with starnet."""

from argparse import ArgumentParser
from pathlib import Path

from starnet.core.shipped import shipped_files, short_name
from starnet.errors import InputError, suggestion


def add_name(parser: ArgumentParser, examples: str) -> ArgumentParser:
    parser.add_argument("name", nargs="?", help=f"such as {examples} (default: list them)")
    parser.add_argument("--out", type=Path, default=Path(), metavar="DIR", help="default: the current folder")
    return parser


def list_or_copy(folder: Path, kind: str, name: str | None, out: Path) -> int:
    """A name stands for the files of that stem, and for the folder of that name, which holds what a config includes."""
    from starnet.files.safe import make_directory, write_text

    files = shipped_files(folder)
    if name is None:
        width = max(map(len, files)) + 2
        for each, paths in files.items():
            print(f"{each:<{width}}{_purpose(paths[0])}")
        return 0
    name = short_name(name, folder)
    sources = [path for each, paths in files.items() if f"{each}/".startswith(f"{name}/") for path in paths]
    if not sources:
        folders = {each.rpartition("/")[0] for each in files} - {""}
        raise InputError(f"no {kind} is called '{name}'; {suggestion(name, [*files, *sorted(folders)])}")
    copies = {out / path.relative_to((folder / name).parent): path.read_text("utf-8") for path in sources}
    for target, text in copies.items():
        if target.exists() and not (target.is_file() and target.read_bytes() == text.encode()):
            raise InputError(f"{target}: this exists and differs from the example; move it or choose another --out")
    for target, text in copies.items():
        make_directory(target.parent)
        write_text(target, text)
        print(f"Wrote {target}")
    return 0


def _purpose(path: Path) -> str:
    """The first line of its first comment, docstring or title."""
    for line in path.read_text("utf-8").splitlines():
        for mark in ("# ", "% ", '"""', 'r"""', "title: "):
            if line.strip().startswith(mark):
                return line.strip().removeprefix(mark).strip('"')
    return ""
