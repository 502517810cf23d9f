"""Results on disk, committed chunk by chunk.

    store.json                 the format version
    KEY/cell.json              the settings that the cell's numbers depend on; KEY is their hash
    KEY/FIRST-LAST.npz         the measures of draws FIRST to LAST - 1, and the release that took them

A chunk states its own format, since one store may hold the chunks of several releases. Format 2 added each user's rate.

A changed setting gives another key, so old results are kept and never mixed in.
"""

import contextlib
import errno
import json
import logging
import re
from collections.abc import Iterator
from pathlib import Path

import filelock
import numpy as np

from starnet import __version__
from starnet.errors import InputError
from starnet.experiments.execute.jobs import join
from starnet.experiments.plan.cells import Cell
from starnet.experiments.plan.study import Measures
from starnet.files.arrays import write_arrays
from starnet.files.formats.variables import open_variables
from starnet.files.safe import make_directory, reading, write_text

FORMAT_VERSION = 1
CHUNK_FORMAT = 2
# These have a row of numbers for each draw, and are loaded only for the figures that show them.
SERIES = ("history", "achieved", "transmitted")
RELEASE = "release"
NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @classmethod
    @contextlib.contextmanager
    def open(cls, folder: Path) -> Iterator["Store"]:
        """The store, locked against other runs."""
        make_directory(folder)
        mark = folder / "store.json"
        with _locked(folder) as alone:
            if not mark.exists():
                write_text(mark, json.dumps({"format_version": FORMAT_VERSION}))
            with reading(mark, "a store's mark"):
                version = json.loads(mark.read_text())["format_version"]
            if version != FORMAT_VERSION:
                raise InputError(f"{folder}: expected store format {FORMAT_VERSION}, found {version}; upgrade starnet")
            for leftover in folder.glob("*/.*.partial") if alone else ():
                leftover.unlink()
            yield cls(folder)

    def keys(self) -> set[str]:
        return {path.parent.name for path in self.folder.glob("*/cell.json")}

    def _chunks(self, cell: Cell) -> list[tuple[int, int, Path]]:
        matches = ((re.fullmatch(r"(\d+)-(\d+)\.npz", path.name), path) for path in (self.folder / cell.key).glob("*"))
        return sorted(
            (int(match[1]), int(match[2]), path) for match, path in matches if match and int(match[1]) < cell.draws
        )

    def missing(self, cell: Cell, chunk: int) -> list[tuple[int, int]]:
        """The ranges still to solve, cut at multiples of `chunk`.

        A damaged chunk is set aside and solved again, as is one with a crash that the settings do not explain.
        """
        gaps, reached = [], 0
        for first, last, path in self._chunks(cell):
            try:
                arrays = _read(path, series=True)
            except InputError as error:
                logging.getLogger(__name__).warning("%s; solving its draws again", error)
                path.replace(path.with_suffix(".damaged"))
                continue
            if (version := arrays["chunk_format"].max()) > CHUNK_FORMAT:
                raise InputError(f"{path}: expected chunk format {CHUNK_FORMAT}, found {version}; upgrade starnet")
            if np.any(arrays.get("retry", False)):
                path.replace(path.with_suffix(".crashed"))
                continue
            gaps.append((reached, first))
            reached = max(reached, last)
        gaps.append((reached, cell.draws))
        return [
            (max(start, first), min(start + chunk, last))
            for first, last in gaps
            if first < last
            for start in range(first - first % chunk, last, chunk)
        ]

    def commit(self, cell: Cell, first: int, last: int, measures: Measures) -> None:
        folder = self.folder / cell.key
        if not (folder / "cell.json").exists():
            folder.mkdir(exist_ok=True)
            write_text(folder / "cell.json", json.dumps(cell.identity, indent=1))
        marks = {RELEASE: np.full(last - first, __version__), "chunk_format": np.full(last - first, CHUNK_FORMAT)}
        write_arrays(folder / f"{first}-{last}.npz", measures | marks)

    def predates_user_rates(self, cell: Cell) -> bool:
        """Whether any of the cell's draws was stored without them."""
        for _, _, path in self._chunks(cell):
            with contextlib.suppress(InputError):
                if _read(path, series=False)["chunk_format"].min() < 2:
                    return True
        return False

    def load(self, cell: Cell, series: bool = False) -> Measures:
        """The cell's first `cell.draws` draws; with `series`, its histories and amplitudes too."""
        parts, reached = [], 0
        for first, last, path in self._chunks(cell):
            arrays = _read(path, series)
            parts.append({name: array[reached - first : cell.draws - first] for name, array in arrays.items()})
            reached = max(reached, last)
        joined = join(parts)
        if "user_rates" in joined:
            joined["user_rates"][joined["chunk_format"] < 2] = np.nan
        return joined


def _read(path: Path, series: bool) -> Measures:
    """A chunk of any release, with the measures that today's would hold."""
    with open_variables([path]) as variables:
        chosen = {name: variable for name, variable in variables.top.items() if series or name not in SERIES}
        arrays = dict(zip(chosen, variables.load(list(chosen.values())), strict=True))
    arrays.setdefault("chunk_format", np.ones(len(arrays.get("status", [0])), int))
    # Release 0.1.0 knew one objective, and up to 0.2.0 no trace held the achieved rate.
    if "sum_rate" in arrays:
        arrays.setdefault("objective", arrays["sum_rate"])
    if "history" in arrays:
        arrays.setdefault("achieved", np.full_like(arrays["history"], np.nan))
    return arrays


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[bool]:
    """Whether the lock is held. Some cluster file systems have none; every write is atomic, so nothing can tear."""
    with contextlib.ExitStack() as stack:
        try:
            # A soft lock would outlive a killed run, and bar the next one on any other node.
            stack.enter_context(filelock.FileLock(folder / "lock", timeout=0, fallback_to_soft=False))
            held = True
        except filelock.Timeout:
            raise InputError(
                f"{folder}: another run is using this store; wait for it or choose another --out"
            ) from None
        except (OSError, NotImplementedError) as error:
            if isinstance(error, OSError) and error.errno not in NO_LOCKS:
                raise
            logging.getLogger(__name__).warning("%s: this file system has no locks; start one run at a time", folder)
            held = False
        yield held
