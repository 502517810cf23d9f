"""What a checkpoint records of a user's module, whatever the module was made for."""

import inspect
from pathlib import Path

from pydantic import Field, JsonValue
from torch import nn

from starnet.core.settings import Settings


class OwnNetwork(Settings):
    """A user's nn.Module class, named as `plugin.Class`, and the keywords that build it."""

    module: str
    arguments: dict[str, JsonValue] = Field(default_factory=dict)


def traits_of(module: nn.Module) -> dict[str, str]:
    """What a module's weights do not say of it: its layers that have none, and its plain attributes."""
    traits = {}
    for path, part in module.named_modules(prefix="self"):
        if type(part).__module__.startswith("torch.") and list(part.parameters(recurse=False)):
            continue
        traits[path] = type(part).__name__
        for name, value in vars(part).items():
            if name != "training" and not name.startswith("_"):
                if isinstance(value, bool | int | float | str):
                    traits[f"{path}.{name}"] = repr(value)
                elif inspect.isroutine(value):
                    traits[f"{path}.{name}"] = value.__name__
    return traits


def reference_to(kind: type) -> str:
    """The class as a plugin would name it: by its file's stem."""
    try:
        return f"{Path(inspect.getfile(kind)).stem}.{kind.__name__}"
    except (OSError, TypeError):
        return f"{kind.__module__}.{kind.__name__}"
