"""Rules about the source itself that the linters cannot state."""

import ast
from collections import Counter
from pathlib import Path

import stochcore as sc

ROOT = Path(sc.__file__).parent
SOURCES = {path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8") for path in ROOT.rglob("*.py")}

# Private by their spelling only: named tuples, the standard library and SciPy.
OTHER_LIBRARIES = {"_replace", "_make", "_fields", "_asdict", "_exit", "_getframe", "_ppf"}


def foreign_private_parts(source):
    """Each use of a private attribute that the module does not define, other than on `self`, `cls` or `super()`."""
    nodes, defined = list(ast.walk(ast.parse(source))), set(OTHER_LIBRARIES)
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    own = {node for node in attributes if ast.unparse(node.value) in ("self", "cls", "super()")}
    defined |= {node.attr for node in own if isinstance(node.ctx, ast.Store)}
    for statement in (part for node in nodes if isinstance(node, ast.ClassDef) for part in node.body):
        targets = getattr(statement, "targets", [getattr(statement, "target", None)])
        defined |= {getattr(statement, "name", None), *(getattr(target, "id", None) for target in targets)}
    private = (node for node in attributes if node.attr.startswith("_") and not node.attr.endswith("__"))
    return [f"{node.lineno}: {ast.unparse(node)}" for node in private if node not in own and node.attr not in defined]


def test_the_rule_on_private_parts_sees_a_breach():
    source = "class A:\n    _own = 1\ndef f(a, b):\n    return a._own + b._other + b.__class__"
    assert foreign_private_parts(source) == ["4: b._other"]


def test_no_module_reaches_into_the_private_parts_of_another():
    assert [f"{name}:{use}" for name in sorted(SOURCES) for use in foreign_private_parts(SOURCES[name])] == []


def test_no_two_classes_share_a_name():
    bodies = (ast.parse(source).body for source in SOURCES.values())
    names = Counter(node.name for body in bodies for node in body if isinstance(node, ast.ClassDef))
    assert len(names) > 100
    assert [name for name, count in names.items() if count > 1] == []
