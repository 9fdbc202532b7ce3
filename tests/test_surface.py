"""Public names are a promise: a line of `fixtures/surface.txt` may gain an optional argument, but may never go."""

import inspect
import pkgutil

import stochcore as sc

from support import surface
from support.data import ROOT


def test_the_public_surface_is_the_pinned_one():
    assert list(surface.lines()) == (ROOT / "tests" / "fixtures" / "surface.txt").read_text().splitlines()


def test_every_public_name_has_a_docstring():
    missing = []
    for name, found in surface.names():
        if not found.__doc__ or found.__doc__.startswith(f"{found.__name__}("):  # as a dataclass makes up
            missing.append(name)
        for key, member in surface.members(found).items() if inspect.isclass(found) else ():
            if not inspect.getdoc(member) and not inspect.ismemberdescriptor(member):
                missing.append(f"{name}.{key}")
    assert missing == []


def test_the_only_public_modules_are_the_listed_packages():
    found = [module.name for module in pkgutil.walk_packages(sc.__path__, "stochcore.") if "._" not in module.name]
    assert found == [f"stochcore.{name}" for name in sc.__all__ if inspect.ismodule(getattr(sc, name))]
