"""Names for the parts that can be swapped: starts, methods, surfaces, access schemes and objectives."""

import copy
import dataclasses
import functools
import inspect
import logging
from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar

from starnet.core.plugins import from_plugin
from starnet.errors import InputError, suggestion

Part = TypeVar("Part")
_signature: Callable[[type], inspect.Signature] = functools.lru_cache(inspect.signature)


class Registry(dict[str, type[Part]], Generic[Part]):
    """The classes of one kind of part, by name."""

    def __init__(self, kind: str, base: type[Part], synonyms: Mapping[str, str] | None = None) -> None:
        """`synonyms` are what papers call some of the parts. An error suggests them; they are not accepted."""
        super().__init__()
        self.kind, self.base, self.synonyms = kind, base, synonyms or {}

    def add(self, part: type[Part]) -> None:
        """A class without a name of its own is not listed, and must not pass for its base."""
        if "name" in vars(part):
            name = vars(part)["name"].lower()
            if name in self and is_built_in(self[name]) and not is_built_in(part):
                message = "%s replaces the built-in %s '%s'; give it another name to keep both"
                logging.getLogger(__name__).warning(message, part.__name__, self.kind, name)
            self[name] = part
        else:
            part.name = part.__name__  # type: ignore[attr-defined]

    def find(self, given: Any) -> Any:
        """What a name stands for; anything else stands for itself."""
        if not isinstance(given, str):
            return given
        if given not in self and "." not in given:
            # Names that are merely alike, such as "rsma" and "sdma", mean different things.
            hint = suggestion(self.synonyms.get(given, given), self, likeness=0.8)
            raise InputError(f"{self.kind}: unknown name '{given}'; {hint}")
        return self[given] if given in self else from_plugin(given)

    def make(self, given: Any, settings: Mapping[str, Any], adapt: Callable[[Any], Part | None] | None = None) -> Part:
        """A part from a name, a plugin's `module.name`, a class or an instance; `adapt` tries anything else.

        A part that is a dataclass takes its fields from the `settings` of the same names.
        """
        given = self.find(given)
        if isinstance(given, type) and issubclass(given, self.base):
            given = self._build(given, _constants(given, settings))
        if isinstance(given, self.base):
            return with_values(given, **_constants(given, settings))
        if adapt is None or (adapted := adapt(given)) is None:
            raise InputError(
                f"{self.kind}: expected one of {', '.join(self)} or your own, found {type(given).__name__}"
            )
        return adapted

    def _build(self, kind: type[Part], constants: dict[str, Any]) -> Part:
        """A subclass's own constructor may take fewer of its fields, or need more than options can give."""
        signature = _signature(kind)
        takes_any = any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values())
        taken = {name: value for name, value in constants.items() if takes_any or name in signature.parameters}
        try:
            signature.bind(**taken)
        except TypeError as error:
            raise InputError(
                f"{self.kind}: cannot build {kind.__name__} by its name, {error}; give an instance"
            ) from None
        return kind(**taken)


def is_built_in(kind: Any) -> bool:
    return str(getattr(kind, "__module__", "")).startswith("starnet.")


def with_values(part: Part, **values: Any) -> Part:
    """Unlike `dataclasses.replace`, this keeps whatever a subclass's own constructor has set."""
    if all(getattr(part, name) == value for name, value in values.items()):
        return part
    twin = copy.copy(part)
    vars(twin).update(values)
    return twin


def field_names(part: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(part)] if dataclasses.is_dataclass(part) else []


def _constants(part: Any, settings: Mapping[str, Any]) -> dict[str, Any]:
    return {name: settings[name] for name in field_names(part) if settings.get(name) is not None}


def describe(given: Any) -> str:
    """What files and reports call a part."""
    if isinstance(given, str):
        return given
    if isinstance(name := getattr(given, "name", None), str):
        return name
    return getattr(given, "__name__", type(given).__name__) if callable(given) else "given"
