"""The quick way to read JSON: typed decoders, compiled for where a mapping's fields may lie.

A layout takes an item only if ``paths.py`` and ``unwrapping.py`` would find the same values in it.
Whatever none takes goes that slower way.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from functools import cache
from itertools import product
from operator import attrgetter
from typing import Annotated, Any, Literal, NamedTuple

import msgspec

from slim_stream.reading.paths import POINT_AXES, is_index
from slim_stream.reading.unwrapping import ERASE

Instant = Annotated[datetime, msgspec.Meta(tz=True)]

_CLEAN = {"entity": str | int, "time": float | Instant, "lat": float, "lon": float}
_SPELLED = {
    "entity": str | int | float,
    "time": float | str,
    "lat": float | str,
    "lon": float | str,
}
_ENVELOPES = ((), ("payload",), ("after",), ("payload", "after"))
_MARKS = {"payload": "schema", "after": "op"}  # what lies beside each step into an envelope
_LAST_INDEX = 30


class Leaf(NamedTuple):
    kind: Any
    is_required: bool
    field: str | None = None  # None if it only has to be as ``kind`` says


_ABSENT = Leaf(None, False)
Tree = dict[str, Any]  # of leaves and trees


class Layout:
    def __init__(self, tree: Tree) -> None:
        self.tree = tree
        attributes: dict[str, str] = {}
        self.decode: Callable[[bytes], Any] = msgspec.json.Decoder(
            _struct(tree, "", attributes)
        ).decode
        self.getters = {field: attrgetter(path) for field, path in attributes.items()}

    def takes(self, item: bytes) -> bool:
        try:
            self.decode(item)
        except ValueError:
            return False
        return True

    def fields_in(self, item: bytes) -> list[str]:
        """Those that an item, which it takes, gives a value."""
        found = self.decode(item)
        return sorted(name for name, get in self.getters.items() if get(found) is not None)


def layouts_for(paths: Mapping[str, str]) -> list[Layout]:
    """The plainest first. ``paths`` has every field that lies in the item."""
    return _layouts(tuple(paths.items()))


@cache
def _layouts(paths: tuple[tuple[str, str], ...]) -> list[Layout]:
    found = []
    for envelope, tree in product(_ENVELOPES, list(_trees(dict(paths)))):
        with suppress(ValueError):  # a name that msgspec cannot give a field, or two that clash
            found.append(Layout(_enveloped(tree, envelope)))
    return found


def _trees(paths: dict[str, str]) -> Iterator[Tree]:
    shapes: list[dict[str, tuple[str, ...]]] = [{field: (path,) for field, path in paths.items()}]
    if any("." in path for path in paths.values()):
        shapes.append({field: tuple(path.split(".")) for field, path in paths.items()})
    for steps, kinds, as_point in product(shapes, (_CLEAN, _SPELLED), (False, True)):
        accuracy = float | None if kinds is _CLEAN else float | str | None
        entries = [
            (at, Leaf(kinds.get(field, accuracy), field in kinds, field))
            for field, at in steps.items()
        ]
        guards = [((paths[field],), _ABSENT) for field, at in steps.items() if len(at) > 1]
        if not any(at[0] == ERASE for at in steps.values()):
            guards.append(((ERASE,), Leaf(Literal[""] | None, False)))
        with suppress(ValueError):
            yield _tree([*(_through_points(entries) if as_point else entries), *guards])


Entries = Sequence[tuple[tuple[str, ...], Leaf]]


def _through_points(entries: Entries) -> Entries:
    """With ``geometry.lat`` read from a GeoJSON point."""
    moved = []
    for (*parent, name), leaf in entries:
        if not parent or name not in POINT_AXES:
            moved.append(((*parent, name), leaf))
            continue
        moved += [
            ((*parent, "coordinates", str(POINT_AXES.index(name))), leaf),
            ((*parent, "type"), Leaf(Literal["Point"], True)),
            ((*parent, name), _ABSENT),
        ]
    if moved == entries:
        raise ValueError("no path ends as a point's would")
    return moved


def _tree(entries: Entries) -> Tree:
    root: Tree = {}
    for (*parents, name), leaf in entries:
        node = root
        for step in parents:
            if not isinstance(node := node.setdefault(step, {}), dict):
                raise ValueError("one path goes through the end of another")
        if node.setdefault(name, leaf) != leaf:
            raise ValueError("two paths end in one place")
    return root


def _enveloped(tree: Tree, steps: Sequence[str]) -> Tree:
    names = list(tree)
    for step in reversed(steps):
        if step in names:
            raise ValueError("the mapping enters the envelope by itself")
        around = dict.fromkeys(names, _ABSENT) | {_MARKS[step]: Leaf(msgspec.Raw, True)}
        tree = around | {step: tree}
    return tree


def _struct(tree: Tree, prefix: str, attributes: dict[str, str]) -> type:
    """``attributes`` gains the dotted attribute at which each field ends up."""
    is_array = bool(prefix) and all(is_index(n) and int(n) <= _LAST_INDEX for n in tree)
    if is_array:
        last = max(map(int, tree))
        tree = {str(n): tree.get(str(n), Leaf(msgspec.Raw, True)) for n in range(last + 1)}
    fields: list[Any] = []
    for number, node in enumerate(tree.values()):
        name = f"f{number}"
        if isinstance(node, dict):
            kind = _struct(node, f"{prefix}{name}.", attributes)
            is_optional = not is_array and not _is_required(node)
            fields.append((name, kind, *[msgspec.field(default_factory=kind)] * is_optional))
            continue
        fields.append((name, node.kind, *[None] * (not is_array and not node.is_required)))
        if node.field:
            attributes[node.field] = prefix + name
    return msgspec.defstruct(
        "Layout",
        fields,
        rename={f"f{number}": name for number, name in enumerate(tree)},
        array_like=is_array,
        forbid_unknown_fields="schema" in tree and _is_connect_envelope(tree),
        kw_only=True,
        gc=False,
    )


def _is_connect_envelope(tree: Tree) -> bool:
    return tree["schema"] == Leaf(msgspec.Raw, True)


def _is_required(tree: Tree) -> bool:
    """An array always is, since it has no defaults."""
    return any(
        is_index(name) or (_is_required(node) if isinstance(node, dict) else node.is_required)
        for name, node in tree.items()
    )
