"""One Pyomo scenario, as the values of named entries of a linear program."""

import math
from collections.abc import Hashable
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._modeling.pyomo_nodes import Nodes
from stochcore._problem.linear import Kind

Entry = tuple[Kind, str | None, Hashable]
"""What an entry is, its constraint, and its variable."""

_BUNDLE_TIES = "_C_EF_"
"""How the names begin of the constraints that tie the scenarios in one of mpi-sppy's bundles."""

_UNSUPPORTED = (
    "SOSConstraint",
    "LogicalConstraint",
    "Disjunction",
    "Disjunct",
    "Complementarity",
    "Arc",
    "DerivativeVar",
)


class PyomoScenario:
    """The entries of one scenario's model.

    A variable is known by its name, or if a node lists it by the key that `tree` gives it. `columns` gives each
    variable's name, stage and integrality. `path` holds the names of the nodes, and `conditionals` their conditional
    probabilities.
    """

    def __init__(self, name: str, model: Any, tree: Nodes) -> None:
        self._pyomo, self.name = _checks.optional("pyomo.environ", "pyomo"), name
        if not isinstance(model, self._pyomo.Block) or not model.is_constructed():
            raise InputError(
                f"for scenario {name!r}, the creator returned {type(model).__name__}, not a concrete model"
            )
        nodes = getattr(model, "_mpisppy_node_list", None)
        if not nodes:
            raise self._error("the model has no _mpisppy_node_list; mpisppy.utils.sputils.attach_root_node adds one")
        self.path = tuple(str(node.name) for node in nodes)
        stated = [getattr(node, "cond_prob", None) for node in nodes]
        self.conditionals = [float(each) if isinstance(each, Real) else None for each in stated]
        self._require_order(nodes)
        self._refuse_variable_probabilities(model)
        probability = getattr(model, "_mpisppy_probability", "uniform")
        is_uniform = isinstance(probability, str) and probability == "uniform"
        self.probability = None if is_uniform else self._number(probability, "the probability")
        self.entries: dict[Entry, float] = {}
        self.columns: dict[Hashable, tuple[str, int, bool]] = {}
        self._keys: dict[int, Hashable] = {}
        for stage, node in enumerate(nodes):
            listed = [*node.nonant_vardata_list, *getattr(node, "nonant_ef_suppl_vardata_list", ())]
            surrogates = set(map(id, getattr(node, "surrogate_vardatas", ())))
            shared = list({id(v): v for v in listed if id(v) not in surrogates and id(v) not in self._keys}.values())
            keys = tree.keys(name, model, self.path[: stage + 1], shared, self._stand_ins(model, listed))
            for variable, key in zip(shared, keys, strict=True):
                self._add_column(variable, key, stage)
        self._refuse_other_components(model)
        self._read_objective(model)
        for constraint in model.component_data_objects(self._pyomo.Constraint, active=True):
            self._read_constraint(constraint)
        tree.unlisted.update(key for key in self.columns if isinstance(key, str))

    def _error(self, cause: str) -> InputError:
        return InputError(f"in scenario {self.name!r}, {cause}")

    def _number(self, given: Any, what: str, none: float = math.nan) -> float:
        """The value of a Pyomo quantity. `none` is what None stands for, and the only infinity that is allowed."""
        try:
            value = none if given is None else float(self._pyomo.value(given))
        except (TypeError, ValueError, ArithmeticError):
            value = math.nan
        if not math.isfinite(value) and value != none:
            raise self._error(f"{what} is not a finite number")
        return value

    def _require_order(self, nodes: Any) -> None:
        for earlier, later in pairwise(nodes):
            stages = getattr(earlier, "stage", None), getattr(later, "stage", None)
            if isinstance(stages[0], int) and isinstance(stages[1], int) and stages[0] > stages[1]:
                raise self._error(
                    f"_mpisppy_node_list has {earlier.name!r} of stage {stages[0]} before {later.name!r} of stage "
                    f"{stages[1]}; list the nodes from the root down"
                )

    def _refuse_variable_probabilities(self, model: Any) -> None:
        """Once mpi-sppy has set a model up, each node has a weight and a mask: one for all variables, or one each."""
        data = getattr(model, "_mpisppy_data", None)
        masks, weights = getattr(data, "prob0_mask", {}), getattr(data, "prob_coeff", {})
        for node in {**masks, **weights}:
            if not np.all(masks.get(node, 1)) or np.ndim(weights.get(node, 1)):
                raise self._error(f"the node {node!r} has variable probabilities, which are not supported")

    def _stand_ins(self, model: Any, listed: list[Any]) -> list[Any]:
        """What mpi-sppy's ADMM wrappers list for variables that a scenario lacks: bare ones, fixed at 0 and unused."""
        from pyomo.core.expr.visitor import identify_variables

        bare = [v for v in listed if v.fixed and v.value == 0 and v.is_continuous() and v.bounds == (None, None)]
        if not bare:
            return []
        parts = model.component_data_objects((self._pyomo.Constraint, self._pyomo.Objective), active=True)
        own = (part for part in parts if not part.name.startswith(_BUNDLE_TIES))
        used = {id(variable) for part in own for variable in identify_variables(part.expr, include_fixed=True)}
        return [variable for variable in bare if id(variable) not in used]

    def _refuse_other_components(self, model: Any) -> None:
        for kind in model.collect_ctypes(active=True):
            if kind.__name__ in _UNSUPPORTED:
                for component in model.component_objects(kind, active=True):
                    raise self._error(f"{component.name!r} is a {kind.__name__}; transform it into linear constraints")

    def _add_column(self, variable: Any, key: Hashable, stage: int) -> None:
        name = variable.name
        if not (variable.is_continuous() or variable.is_integer()):
            raise self._error(f"the domain of {name!r} is neither continuous nor integer")
        self._keys[id(variable)], self.columns[key] = key, (name, stage, variable.is_integer())
        lower, upper = (variable.value, variable.value) if variable.fixed else (variable.lower, variable.upper)
        self.entries[Kind.COLUMN_LOWER, None, key] = self._number(lower, f"the lower bound of {name!r}", -math.inf)
        self.entries[Kind.COLUMN_UPPER, None, key] = self._number(upper, f"the upper bound of {name!r}", math.inf)

    def _add_linear(self, expression: Any, what: str, kind: Kind, row: str | None) -> float:
        """Add a linear expression's coefficients as entries of this kind and row, and return its constant part."""
        from pyomo.repn import generate_standard_repn

        try:
            form = generate_standard_repn(expression, quadratic=False)
        except (TypeError, ValueError, ArithmeticError) as error:
            raise self._error(f"{what} cannot be evaluated: {error}") from error
        if not form.is_linear():
            raise self._error(f"{what} is not linear")
        for variable, coefficient in zip(form.linear_vars, form.linear_coefs, strict=True):
            if id(variable) not in self._keys:
                self._add_column(variable, variable.name, len(self.path))
            self.entries[kind, row, self._keys[id(variable)]] = self._number(coefficient, f"a coefficient of {what}")
        return self._number(form.constant, f"the constant of {what}")

    def _read_objective(self, model: Any) -> None:
        objectives = list(model.component_data_objects(self._pyomo.Objective, active=True))
        if len(objectives) != 1:
            raise self._error(f"the model has {len(objectives)} active objectives, not one")
        self.maximizes = not objectives[0].is_minimizing()
        what = f"the objective {objectives[0].name!r}"
        self.entries[Kind.OFFSET, None, None] = self._add_linear(objectives[0].expr, what, Kind.COST, None)

    def _read_constraint(self, constraint: Any) -> None:
        name = constraint.name
        what = f"the constraint {name!r}"
        lower, body, upper = constraint.to_bounded_expression()
        if any(hasattr(side, "is_fixed") and not side.is_fixed() for side in (lower, upper)):
            raise self._error(f"{what} has variables in the limits of a range")
        shift = self._add_linear(body, what, Kind.MATRIX, name)
        self.entries[Kind.ROW_LOWER, name, None] = self._number(lower, f"a side of {what}", -math.inf) - shift
        self.entries[Kind.ROW_UPPER, name, None] = self._number(upper, f"a side of {what}", math.inf) - shift
