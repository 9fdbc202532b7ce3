"""Linear and mixed-integer optimization under uncertainty, with bounds that say how good the answer is."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from stochcore._errors import FormatError, InputError, NotApplicableError, SolverError, StochcoreError, StochcoreWarning
from stochcore._formats import read, write
from stochcore._problem.problem import Problem
from stochcore._problem.result import Estimate, Iteration, Result
from stochcore._recourse.oracle import Recourse
from stochcore.assess import evaluate
from stochcore.methods._solve import solve

if TYPE_CHECKING:
    from stochcore import assess, bounds, examples, kernels, methods

__version__ = "0.1.0"

_PACKAGES = ("assess", "bounds", "examples", "kernels", "methods")

__all__ = [
    "Estimate",
    "FormatError",
    "InputError",
    "Iteration",
    "NotApplicableError",
    "Problem",
    "Recourse",
    "Result",
    "SolverError",
    "StochcoreError",
    "StochcoreWarning",
    "assess",
    "bounds",
    "evaluate",
    "examples",
    "kernels",
    "methods",
    "read",
    "solve",
    "write",
]


def __getattr__(name: str) -> ModuleType:
    if name in _PACKAGES:
        return importlib.import_module(f"stochcore.{name}")
    raise AttributeError(f"module 'stochcore' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
