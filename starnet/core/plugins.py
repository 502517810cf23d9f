"""Python files that the user names on the command line. Nothing else lets a config or a checkpoint name code."""

import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from starnet.errors import InputError, suggestion

LOADED: dict[str, ModuleType] = {}


def load_plugin(path: str | Path) -> ModuleType:
    """Run the file as a module named by its stem, so that `stem.name` can stand for what it defines."""
    path = Path(path).resolve()
    if not path.is_file() or path.suffix != ".py" or not path.stem.isidentifier():
        raise InputError(f"--plugin: expected a Python file whose stem is a name, such as mine.py, found {path}")
    taken = getattr(sys.modules.get(path.stem), "__file__", "built in") if path.stem in sys.modules else path
    if path.stem not in LOADED and Path(taken or "") != path:
        raise InputError(f"--plugin: the name '{path.stem}' belongs to another module; rename {path.name}")
    spec = importlib.util.spec_from_file_location(path.stem, path)
    assert spec is not None
    module = sys.modules[path.stem] = importlib.util.module_from_spec(spec)
    # As a script can, a plugin may import the files beside it.
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    try:
        # Python's bytecode cache would miss an edit made within the same second.
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    except Exception as error:
        del sys.modules[path.stem]
        raise InputError(f"--plugin: {path} raised {type(error).__name__}: {error}") from error
    LOADED[path.stem] = module
    return module


def from_plugin(reference: str) -> Any:
    """What `module.name` stands for, if that module was given as a plugin."""
    stem, _, name = reference.partition(".")
    if stem not in LOADED and Path(reference).suffix in (".npz", ".mat", ".pt", ".ckpt"):
        raise InputError(
            f"expected a name, found the file '{reference}'; weights go to --checkpoint, and in Python a design is a "
            "start through starnet.load_solution"
        )
    if stem not in LOADED:
        raise InputError(f"'{reference}' names code, which runs only from a file given as --plugin {stem}.py")
    known = {key: value for key, value in vars(LOADED[stem]).items() if not key.startswith("_")}
    if name not in known:
        raise InputError(f"the plugin '{stem}' defines no '{name}'; {suggestion(name, known)}")
    return known[name]
