"""The public names with their arguments and defaults, a line each.

After adding to them: cd tests && python -m support.surface > fixtures/surface.txt
"""

import argparse
import ast
import dataclasses
import inspect
import textwrap

import stochcore as sc
from stochcore._cli.arguments import build_parser

# Users get these from the library, and never make one.
HANDED_OUT = {"Constraint", "Distribution", "Expression", "Policy", "Problem", "Stage", "BuiltTree"}


def names(module=sc):
    """Each public name in full, and its object."""
    for name in module.__all__:
        found = getattr(module, name)
        if inspect.ismodule(found):
            yield from names(found)
        else:
            yield f"{module.__name__}.{name}", found


def members(kind):
    """The public methods and properties that the package gives a class."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("stochcore")]
    found = {name: getattr(kind, name) for base in own for name in vars(base) if not name.startswith("_")}
    return {name: member for name, member in found.items() if callable(member) or inspect.isdatadescriptor(member)}


def attributes(kind):
    found = set(kind.__dataclass_fields__) if dataclasses.is_dataclass(kind) else set()
    for base in (base for base in kind.__mro__ if base.__module__.startswith("stochcore")):
        for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base)))):
            if isinstance(getattr(node, "ctx", None), ast.Store) and ast.unparse(node).startswith("self."):
                found.add(getattr(node, "attr", "_"))
    return {name for name in found if not name.startswith("_")}


def _signature(function):
    given = inspect.signature(function).parameters.values()
    shown = [each.replace(annotation=each.empty) for each in given if each.name != "self" and each.name[0] != "_"]
    return str(inspect.Signature(shown))


def _flags(command, parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            yield from (line for name, own in action.choices.items() for line in _flags(f"{command} {name}", own))
        elif action.dest != "help":
            words = " ".join(action.option_strings) or action.dest.upper()
            yield f"{command} {words}" + (f" {{{','.join(action.choices)}}}" if action.choices else "")


def lines():
    for name, found in names():
        standard = inspect.isclass(found) and issubclass(found, Exception | dict)
        yield name if standard or found.__name__ in HANDED_OUT else name + _signature(found)
        if inspect.isclass(found):
            own = dict.fromkeys(attributes(found)) | members(found)
            yield from (f"{name}.{key}{_signature(own[key]) if callable(own[key]) else ''}" for key in sorted(own))
    yield from _flags("stochcore", build_parser())


if __name__ == "__main__":
    print(*lines(), sep="\n")
