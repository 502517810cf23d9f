"""The finished chunks of one long solve, kept beside its output until that is written."""

import contextlib
import hashlib
import json
import re
from pathlib import Path

from torch import Tensor

from starnet import __version__
from starnet.core.plugins import LOADED
from starnet.errors import InputError
from starnet.files.designs.solutions import load_solution, save_solution
from starnet.files.safe import digest, make_directory
from starnet.run.fingerprint import fingerprint
from starnet.solvers.method import Task
from starnet.system.channels import Channels
from starnet.system.options import PARTS
from starnet.system.results.solution import Solution


class Journal:
    """`OUT.partial/KEY-FIRST.npz`. The key covers all that the numbers depend on, so another run's are never used."""

    def __init__(self, output: Path, channels: Channels, task: Task) -> None:
        self.folder, options = output.with_name(f"{output.name}.partial"), task.options
        files = [options.checkpoint, *(plugin.__file__ for plugin in LOADED.values())]
        settings = [__version__, options.described(), [digest(Path(name)) for name in files if name]]
        settings.append(fingerprint([getattr(task, name) for name in PARTS]) if LOADED else "")
        key = hashlib.sha256(json.dumps(settings).encode())
        for value in vars(channels).values():
            key.update(value.numpy(force=True).tobytes() if isinstance(value, Tensor) else repr(value).encode())
        self.key = key.hexdigest()[:16]

    def finished(self) -> list[Solution]:
        """From the first draw up to the first gap or damaged chunk."""
        parts: list[Solution] = []
        with contextlib.suppress(InputError):
            while True:
                parts.append(load_solution(self._path(sum(map(len, parts)))))
        return parts

    def keep(self, first: int, part: Solution) -> None:
        make_directory(self.folder)
        save_solution(part, self._path(first))

    def clear(self) -> None:
        """Chunks of other settings stay, for their own command to go on from."""
        for path in self.folder.glob(f"*{self.key}-*"):
            if re.match(rf"\.?{self.key}-\d+\.npz", path.name):
                path.unlink()
        with contextlib.suppress(OSError):
            self.folder.rmdir()

    def _path(self, first: int) -> Path:
        return self.folder / f"{self.key}-{first}.npz"
