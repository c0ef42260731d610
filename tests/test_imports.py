"""Inside a room, as between rooms, imports form no circle."""

import ast
import graphlib
from pathlib import Path

import pytest

import compose

PACKAGE = Path(compose.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}
#: Circles that docs/architecture.md accounts for, each by the import that closes it.
ALLOWED = {("compose.operators.base", "compose.operators.select")}


def imports(node):
    """The modules that some code imports, inside functions too. What only the type checker reads does not count."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        assert not node.level, "relative imports would escape this test"
        names = (f"{node.module}.{alias.name}" for alias in node.names)
        yield from (name if name in MODULES else node.module for name in names)
    for child in ast.iter_child_nodes(node):
        yield from imports(child)


def circle(sources):
    graph = {
        name: {each for each in imports(ast.parse(text)) if each in sources and (name, each) not in ALLOWED}
        for name, text in sources.items()
    }
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


@pytest.mark.parametrize("room", sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py")))
def test_a_room_has_no_circle(room):
    inside = {name: path for name, path in MODULES.items() if name.split(".")[1:2] == [room]}
    assert circle({name: path.read_text() for name, path in inside.items()}) is None


def test_a_circle_through_a_function_is_found():
    assert set(circle({"a": "import b", "b": "def f():\n    from a import g"})) == {"a", "b"}
