"""Linear and mixed-integer optimization under uncertainty, with bounds that say how good the answer is."""

import importlib
import os
from typing import TYPE_CHECKING

from stochcore._errors import (
    FormatError,
    InputError,
    MissingExtraError,
    NotApplicableError,
    SolverError,
    StageError,
    StochcoreError,
    StochcoreWarning,
)
from stochcore._version import __version__ as __version__

if TYPE_CHECKING:
    from stochcore import assess, bounds, control, examples, kernels, methods, plot, portfolio, risk, scenarios
    from stochcore._formats import read, write
    from stochcore._formats.paths import Paths, read_paths
    from stochcore._formats.tables import read_table
    from stochcore._modeling.expression import Constraint, Expression
    from stochcore._modeling.model import Model, Stage
    from stochcore._modeling.pyomo_import import from_pyomo
    from stochcore._modeling.two_stage import two_stage
    from stochcore._policy.policy import Policy, StageDecision
    from stochcore._policy.simulation import Simulation
    from stochcore._problem.distributions import (
        Discrete,
        Distribution,
        FactorModel,
        Independent,
        MultivariateLognormal,
        MultivariateNormal,
        Sampler,
    )
    from stochcore._problem.names import Values
    from stochcore._problem.problem import Problem
    from stochcore._problem.processes import Autoregressive, MarkovChain, ScenarioTree
    from stochcore._problem.result import Estimate, Iteration, Result
    from stochcore._recourse.oracle import Recourse
    from stochcore.assess import evaluate
    from stochcore.methods._solve import solve

# Public names load on first use.
_PACKAGES = ("assess", "bounds", "control", "examples", "kernels", "methods", "plot", "portfolio", "risk", "scenarios")
_HOMES = {
    "_formats": "read write",
    "_formats.paths": "Paths read_paths",
    "_formats.tables": "read_table",
    "_modeling.two_stage": "two_stage",
    "_modeling.expression": "Constraint Expression",
    "_modeling.model": "Model Stage",
    "_modeling.pyomo_import": "from_pyomo",
    "_problem.distributions": "Discrete Distribution FactorModel Independent Sampler "
    "MultivariateLognormal MultivariateNormal",
    "_policy.policy": "Policy StageDecision",
    "_policy.simulation": "Simulation",
    "_problem.processes": "Autoregressive MarkovChain ScenarioTree",
    "_problem.names": "Values",
    "_problem.problem": "Problem",
    "_problem.result": "Estimate Iteration Result",
    "_recourse.oracle": "Recourse",
    "assess": "evaluate",
    "methods._solve": "solve",
}

__all__ = [
    "Autoregressive",
    "Constraint",
    "Discrete",
    "Distribution",
    "Estimate",
    "Expression",
    "FactorModel",
    "FormatError",
    "Independent",
    "InputError",
    "Iteration",
    "MarkovChain",
    "MissingExtraError",
    "Model",
    "MultivariateLognormal",
    "MultivariateNormal",
    "NotApplicableError",
    "Paths",
    "Policy",
    "Problem",
    "Recourse",
    "Result",
    "Sampler",
    "ScenarioTree",
    "Simulation",
    "SolverError",
    "Stage",
    "StageDecision",
    "StageError",
    "StochcoreError",
    "StochcoreWarning",
    "Values",
    "assess",
    "bounds",
    "control",
    "evaluate",
    "examples",
    "from_pyomo",
    "get_include",
    "kernels",
    "methods",
    "plot",
    "portfolio",
    "read",
    "read_paths",
    "read_table",
    "risk",
    "scenarios",
    "solve",
    "two_stage",
    "write",
]


def get_include() -> str:
    """The folder to add to Cython's `include_path`, for `from stochcore.kernels cimport ...`."""
    return os.path.dirname(os.path.dirname(os.path.abspath(__file__)))


if not TYPE_CHECKING:  # so that a type checker still reports a misspelt name

    def __getattr__(name: str) -> object:
        if name in _PACKAGES:
            return importlib.import_module(f"stochcore.{name}")
        for home, names in _HOMES.items():
            if name in names.split():
                return globals().setdefault(name, getattr(importlib.import_module(f"stochcore.{home}"), name))
        raise AttributeError(f"module 'stochcore' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
