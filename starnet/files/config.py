"""YAML configs, as editors on any system save them."""

import contextlib
from collections.abc import Hashable
from pathlib import Path
from typing import Any, TypeVar

import yaml

from starnet.core.limits import MAX_CONFIG_BYTES, MAX_CONFIG_NODES, check_bytes
from starnet.core.settings import Settings
from starnet.errors import InputError
from starnet.files.formats.text import encoding_of
from starnet.files.safe import first_line, require_file

AnySettings = TypeVar("AnySettings", bound=Settings)


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise InputError(f"line {key.start_mark.line + 1}: the key '{key.value}' is given twice")
                seen.add(key.value)
        return {str(key): value for key, value in super().construct_mapping(node, deep).items()}

    def construct_number(self, node: yaml.ScalarNode) -> int | float | str:
        """A number that would print otherwise stays text, for the key that takes it to read.

        The label 1.10 is then not 1.1, and 010 and 10:30 are not YAML 1.1's 8 and 630.
        """
        for kind in (int, float):
            with contextlib.suppress(ValueError):
                if str(kind(node.value)) == node.value:
                    return kind(node.value)
        return str(node.value)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_number)
_Loader.add_constructor("tag:yaml.org,2002:float", _Loader.construct_number)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", _Loader.construct_yaml_str)  # type: ignore[type-var]


def load_config(path: Path, kind: type[AnySettings]) -> AnySettings:
    values = read_yaml(path)
    try:
        return kind(**values)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_yaml(path: Path) -> dict[str, Any]:
    require_file(path)
    check_bytes(str(path), path.stat().st_size, MAX_CONFIG_BYTES)
    try:
        loader = _Loader(_decode(path.read_bytes()).replace("\u00a0", " "))
        root = loader.get_single_node()
        if not isinstance(root, yaml.MappingNode):
            raise InputError(f"expected lines of the form 'key: value', found {'none' if root else 'an empty file'}")
        _check_expansion(root)
        values: dict[str, Any] = loader.construct_document(root)
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise InputError(f"{path}: {line}not valid YAML: {error.problem}") from None
    except (LookupError, TypeError):
        raise InputError(f"{path}: a value does not fit its tag, such as !!bool; leave the tag out") from None
    except RecursionError:
        raise InputError(f"{path}: nested too deeply") from None
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{path}: {first_line(error)}") from None
    return values


def _decode(data: bytes) -> str:
    try:
        return data.decode(encoding_of(data))
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"line {line}: not UTF-8 or UTF-16 text; save the file as UTF-8") from None


def _check_expansion(root: yaml.Node) -> None:
    """Count nodes as aliases would expand them, stopping at the limit."""
    pending, count = [root], 0
    while pending:
        node = pending.pop()
        children = []
        if isinstance(node, yaml.MappingNode):
            children = [part for pair in node.value for part in pair]
        elif isinstance(node, yaml.SequenceNode):
            children = node.value
        count += len(children)
        if count > MAX_CONFIG_NODES:
            raise InputError(f"expands to more than {MAX_CONFIG_NODES:,} values; check its aliases")
        pending += children
