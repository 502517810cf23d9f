"""What some files hold, for people to read."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice

from starnet.errors import InputError
from starnet.files.formats.nested import as_array, descend, entries_of, short_value
from starnet.files.formats.tree import MAX_NESTING, Array, CellArray, Node, Struct, Unreadable
from starnet.files.formats.variables import Variable, Variables

MAX_LISTED = 200
# Of a longer cell, only the stack is shown.
ENTRIES_LISTED = 4


def leaves(variables: Variables) -> list[Variable]:
    """The first arrays and unreadable things, at any depth."""
    found = (each for variable in variables.top.values() for each in _walk(variable, 1))
    return [each for each in islice(found, MAX_LISTED) if not isinstance(each.node, Struct)]


def listing(variables: Variables) -> list[str]:
    """A line for each variable: its name, shape and type, and its value if that is short."""
    found = leaves(variables)
    width = max((len(variable.name) for variable in found), default=0)
    return [f"{variable.name:{width}}  {_describe(variable)}" for variable in found] or ["nothing"]


def unused(variables: Variables, used: Sequence[str]) -> list[str]:
    """The names left over, with the other fields of any struct that was used: one of them may be a direct link."""

    def inside(name: str, outer: str) -> bool:
        return (
            f"{name}.".replace("/", ".").replace("{", ".{").startswith(f"{outer}.".replace("/", ".").replace("{", ".{"))
        )

    used = [name.lstrip("/") for name in used]
    names = []
    for top, variable in variables.top.items():
        entered = top not in used and any(inside(name, top) for name in used)
        inner = islice(_walk(variable, 1), MAX_LISTED) if entered else ()
        names += [each.name for each in inner if not isinstance(each.node, Struct)] if entered else [top]
    return [name for name in names if not any(inside(name, each) or inside(each, name) for each in used)]


def _walk(variable: Variable, depth: int) -> Iterator[Variable]:
    node = variable.node
    if depth > MAX_NESTING:
        yield replace(variable, node=Unreadable(f"nested past the limit of {MAX_NESTING} levels"))
        return
    try:
        with variable.guarded():
            shown, inner = _contents(node, "/" if variable.kind == "HDF5" else ".")
    except InputError as error:
        shown, inner = Unreadable(str(error).removeprefix(f"{variable.name}: ")), {}
    if shown is not None:
        yield replace(variable, node=shown)
    for step, child in inner.items():
        yield from _walk(replace(variable, name=variable.name + step, node=child), depth + 1)


def _contents(node: Node, separator: str) -> tuple[Node | None, Mapping[str, Node]]:
    """What to list for a node, and the steps to the nodes to list after it."""
    if isinstance(node, Struct):
        return node, {separator + name: member for name, member in node.members().items()}
    if not isinstance(node, CellArray):
        return node, {}
    entries = entries_of(node)
    numbered = {f"{{{index}}}": entry for index, entry in enumerate(entries[:MAX_LISTED], 1)}
    if entries and all(isinstance(entry, Struct) for entry in entries):
        return Struct(dict), _fields(node, entries[0]) or numbered
    stacked = _stacked(node)
    if stacked is None:
        return Struct(dict), numbered
    return stacked, {} if stacked.shape == node.shape or len(entries) > ENTRIES_LISTED else numbered


def _stacked(cell: Node | None) -> Array | None:
    if not isinstance(cell, CellArray):
        return None
    try:
        return replace(as_array(cell), remark=f"a cell of {len(entries_of(cell))}, stacked")
    except InputError:
        return None


def _fields(records: CellArray, first: Node) -> dict[str, Node]:
    """Each field of a struct array stacked, or else that of its first record."""
    fields: dict[str, Node] = {}
    for name, member in islice(first.members().items() if isinstance(first, Struct) else (), MAX_LISTED):
        stacked = _stacked(descend(records, f".{name}"))
        fields |= {f"{{1}}.{name}": member} if stacked is None else {f".{name}": stacked}
    return fields


def _describe(variable: Variable) -> str:
    node = variable.node
    if not isinstance(node, Array):
        return f"not read: {getattr(node, 'what', '')}"
    try:
        with variable.guarded():
            value = short_value(node)
    except InputError:
        value = None
    return f"{list(node.shape)} {node.content}" + f" = {value}" * bool(value) + f" ({node.remark})" * bool(node.remark)
