"""A model and its stages."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._limits import excess_of_stages
from stochcore._modeling import attributes
from stochcore._modeling.assembly import Assembly, Columns, Rows, StageData
from stochcore._modeling.distribution_labels import labeled_distribution
from stochcore._modeling.expression import (
    Constraint,
    Expression,
    added_to,
    arranged_along,
    as_expression,
    axis_labels,
    constant,
    describe,
    direction_of,
    excess_of,
    stretched_to,
    symbols_of,
    take_rows,
    terms_of,
    with_labels,
)
from stochcore._modeling.labels import Operand, Owner, arranged, data_labels, declared_labels, table_labels
from stochcore._modeling.piecewise import Pieces, chords, pieces_through
from stochcore._modeling.polynomials import CONCAVE, CONVEX, PARAMETER, RANDOM, VARIABLE, Polynomials, stage_of
from stochcore._modeling.random_values import RandomValues
from stochcore._modeling.symbols import ROLES, Symbols, checked_name
from stochcore._problem.names import Group, axes_of, labels_of
from stochcore._problem.problem import Problem
from stochcore._problem.stage_dependence import CurvedComponents
from stochcore._types import Floats

Shape = int | tuple[int, ...]


class Model:
    """A problem being stated, stage by stage. Its objective is the expected sum of the stages' objectives.

    Each stage's objective counts `discount` times as much as that of the one before.
    """

    def __init__(self, name: str = "", *, sense: Literal["min", "max"] = "min", discount: float = 1.0) -> None:
        if name in ("min", "max") or not isinstance(name, str):
            raise InputError(f"the first argument is the model's name, not {name!r}; give the sense as sense=...")
        _checks.one_of("sense", sense, ("min", "max"))
        self._name, self._sense = name, sense
        if not 0 < _checks.non_negative("discount", discount) <= 1:
            raise InputError(f"discount must be above 0 and at most 1, not {discount!r}")
        self._discount, self._symbols = float(discount), Symbols()
        self._random_values = RandomValues(self._symbols)
        self._stages: dict[str, Stage] = {}
        self._values: list[Floats] = []

    if not TYPE_CHECKING:  # a type checker would take any attribute for valid

        def __getattribute__(self, name: str) -> Any:
            value = object.__getattribute__(self, name)
            if name in attributes.WATCHED:
                vars(self).setdefault("_last_read", {})[name] = value
            return value

    def stage(self, name: str | None = None) -> Stage:
        """Add the next stage. It first sees its own random values, and then decides its variables."""
        name = f"stage{len(self._stages) + 1}" if name is None else checked_name("stage", name)
        if name in self._stages:
            raise InputError(f"the name {name!r} is already that of a stage")
        if cause := excess_of_stages(len(self._stages) + 1):
            raise InputError(cause)
        self._stages[name] = Stage(self, len(self._stages), name)
        return self._stages[name]

    def parameter(self, name: str, value: ArrayLike, *, labels: Any = None) -> Expression:
        """Add data that `Problem.with_values` can change. It may multiply variables and random values."""
        values = _checks.real_array(f"the value of {name!r}", value)
        group = Group(name, axes_of(name, values.shape, labels_of(value) if labels is None else labels))
        keys = self._symbols.declare(PARAMETER, 0, group, values.size)
        own = table_labels(value)
        if labels is not None:
            values = arranged(Operand(values, own), group.axes, name)
        self._values.append(values.flatten())
        terms = Polynomials.linear(PARAMETER, keys)
        return Expression(self._symbols, values.shape, terms, data_labels(group.axes, own))

    def build(self) -> Problem:
        """The problem as stated so far. Later changes to the model do not affect it."""
        stages = [
            replace(stage._data, objective=terms_of(stage._objective * self._discount**t))
            for t, stage in enumerate(self._stages.values())
        ]
        if not any(columns.group.size for stage in stages for columns in stage.columns):
            raise InputError("the model has no variables; add a stage with Model.stage, and then some with Stage.var")
        self._check_attributes()
        assembly = Assembly(self._symbols, stages, 1.0 if self._sense == "min" else -1.0)
        return assembly.problem(
            self._name, self._sense, np.concatenate([np.empty(0), *self._values]), self._random_values
        )

    def __repr__(self) -> str:
        return f"<Model {self._name!r}: {self._sense}, stages {', '.join(self._stages) or 'none'}>"

    def _check_attributes(self) -> None:
        """Object to what the program has set on the model as if that stated part of the problem."""
        own = vars(self)
        read = attributes.still_held(own, own.get("_last_read", {}))
        stages = [replace(stage._data, objective=terms_of(stage._objective)) for stage in self._stages.values()]
        attributes.check_settings(own, read, self._sense, self._discount)
        attributes.check_objectives(own, read, self._symbols, stages)
        attributes.check_constraints(own, self._symbols)


class Stage:
    """One stage of a model, from `Model.stage`. It may use the variables and random values of any earlier one.

    A name may be used again in another stage. `labels` name the places along each axis, for results and files.
    Data that carries a variable's labels in another order is aligned with them.
    """

    __slots__ = ("_data", "_model", "_number", "_objective", "_row_names", "_symbols")

    def __init__(self, model: Model, number: int, name: str) -> None:
        self._model, self._symbols, self._number = model, model._symbols, number
        self._objective = constant(np.zeros(()))
        self._data = StageData(name, [], [], terms_of(self._objective))
        self._row_names: set[str] = set()

    @property
    def name(self) -> str:
        """The name given to `Model.stage`, or else "stage1", "stage2" and so on."""
        return self._data.name

    def var(
        self,
        name: str,
        shape: Shape = (),
        *,
        lb: Any = 0.0,
        ub: Any = None,
        integer: ArrayLike = False,
        labels: Any = None,
    ) -> Expression:
        """Add an array of variables. A bound is None, numbers, or an expression in random values and parameters."""
        return self._var(name, _checks.shape_of(repr(name), shape), lb, ub, integer, labels)

    def random(self, name: str, law: Any, shape: Shape | None = None, *, labels: Any = None) -> Expression:
        """Add a random array that becomes known in this stage.

        `law` is a `Distribution` or a frozen `scipy.stats` distribution. A `shape` with more axes in front than the
        distribution has gives independent copies along them. A `MarkovChain`, `ScenarioTree` or `Autoregressive` takes
        its next step each time that a stage is given it. All else is independent. The first stage can take only the
        root of a tree.
        """
        self._symbols.check_free(RANDOM, self._number, name)
        wanted = None if shape is None else _checks.shape_of(repr(name), shape)
        labels = _reusable(labels)
        distribution, own = labeled_distribution(name, law, wanted, labels)
        value = self._model._random_values.add(self._number, Group(name, (), self.name), distribution, wanted, labels)
        if group := self._symbols.latest(RANDOM, self._number, name):
            return with_labels(value, data_labels(group.axes, own))
        with contextlib.suppress(InputError):  # the root of a tree is a constant, whose shape the labels need not fit
            value = with_labels(value, data_labels(axes_of(name, value.shape, labels), None))
        return value

    def convex(
        self,
        name: str,
        function: Callable[[Floats], Any],
        x: Any,
        *,
        sensitivity: float | None = None,
        labels: Any = None,
    ) -> Expression:
        """Add the random array `function(x)`, for a convex function of each element, such as `np.exp`.

        x is made of random values. Only `barycentric` relies on the curvature, and on `sensitivity`: the most that a
        unit of one element can do to a scenario's objective. It is needed if the value is in an equality, say.
        """
        return self._curve(name, function, x, 1, sensitivity, labels)

    def concave(
        self,
        name: str,
        function: Callable[[Floats], Any],
        x: Any,
        *,
        sensitivity: float | None = None,
        labels: Any = None,
    ) -> Expression:
        """The same as `convex`, for a concave function such as `np.log`."""
        return self._curve(name, function, x, -1, sensitivity, labels)

    def subject_to(
        self, *constraints: Constraint | Iterable[Constraint], name: str | None = None, labels: Any = None
    ) -> None:
        """Add constraints, which must hold in every scenario. Their duals are found under `name`.

        A single constraint keeps its shape there; several, or an iterable of them, make one vector.
        """
        single = len(constraints) == 1 and isinstance(constraints[0], Constraint)
        parts = [
            self._constraint(part)
            for given in constraints
            for part in (given if np.iterable(given) and not isinstance(given, str | Expression) else [given])
        ]
        if name is None:
            name = f"{self.name}.{len(self._data.rows) + 1}"
            while name in self._row_names:
                name += "'"
        self._check_row_name(name)
        shape = excess_of(parts[0]).shape if single else (sum(excess_of(part).size for part in parts),)
        group = Group(name, axes_of(name, shape, labels), self.name)
        what = f"the constraint {name!r}"
        for part in parts:
            direction = direction_of(part)
            terms = self._usable(what, excess_of(part), direction)
            if not np.isfinite(terms.values).all():
                self._check_infinities(what, terms, harmless=-direction * np.inf if direction else np.nan)
        follows_labels = labels is not None and len(parts) == 1 and excess_of(parts[0]).shape == shape
        rows = [take_rows(part, group.axes if follows_labels else None, name) for part in parts]
        self._row_names.add(name)
        self._data.rows.append(Rows(group, rows))

    @property
    def objective(self) -> Expression:
        """What the stage adds to the model's objective: by default 0."""
        return self._objective

    @objective.setter
    def objective(self, value: Any) -> None:
        what = f"the objective of {self.name!r}"
        whole = as_expression(what, value)
        if whole.size != 1:
            raise InputError(f"{what} must be one number, but {describe(whole)} has shape {whole.shape}; sum it")
        # After `+=` only the new part is checked, which keeps the time of a loop of them linear.
        added = added_to(self._objective, whole)
        if not np.isfinite(self._usable(what, added, 1 if self._model._sense == "min" else -1).values).all():
            raise InputError(f"{what} holds an infinity")
        self._objective = whole.reshape(()) if whole.shape else whole

    def piecewise(self, name: str, x: Any, points: ArrayLike, values: ArrayLike) -> Expression:
        """The convex or concave function through `points` and `values`, of each element of x.

        Its end pieces go on without limit. A convex function can be minimized or bounded above, and a concave one the
        reverse; any other use is refused.
        """
        return self._function(name, x, pieces_through(name, points, values), limited=False)

    def utility(
        self, name: str, x: Any, function: Callable[[float], float], *, lb: float, ub: float, error: float
    ) -> Expression:
        """A concave `function` of each element of x, which is held between `lb` and `ub`.

        The result is made of chords, so it is never above the function, and is below it by at most `error`.
        """
        return self._function(name, x, chords(name, function, lb, ub, error), limited=True)

    def simple_recourse(self, name: str, supply: Any, demand: Any, *, shortage: Any, surplus: Any = 0.0) -> Expression:
        """The total cost of the gaps between `supply` and `demand`, at these prices for a unit, for the objective.

        The gaps are the variables `name.shortage` and `name.surplus`, and the constraint `name` balances them.
        """
        gap = as_expression("supply", supply) - demand
        prices = [as_expression(f"the price of {name!r}", price) for price in (shortage, surplus)]
        both = terms_of(prices[0] + prices[1]).merged()
        if not both.keys.any() and (both.values < 0).any():
            raise InputError(f"the prices of a shortage and of a surplus in {name!r} must add up to at least 0")
        self._check_row_name(name)
        self._usable(f"the constraint {name!r}", gap, 0)
        short, over = (self.var(f"{name}.{side}", gap.shape) for side in ("shortage", "surplus"))
        self.subject_to(gap + short - over == 0, name=name)
        short, over = (with_labels(side, axis_labels(gap)) for side in (short, over))
        return (short * prices[0] + over * prices[1]).sum()

    def __repr__(self) -> str:
        return f"<Stage {self.name!r}>"

    def _var(
        self, name: str, shape: tuple[int, ...], lb: Any, ub: Any, integer: Any, labels: Any = None, curvature: int = 0
    ) -> Expression:
        self._symbols.check_free(VARIABLE, self._number, name)
        group = Group(name, axes_of(name, shape, labels), self.name)
        lower, upper = self._bound(group, "lb", lb, -math.inf), self._bound(group, "ub", ub, math.inf)
        if isinstance(lower, np.ndarray) and isinstance(upper, np.ndarray):
            for k in np.flatnonzero(lower > upper):
                place = f"{name}{list(group.suffixes())[k]}"
                raise InputError(f"{place!r} has lb {lower[k]:g} above ub {upper[k]:g}; lb is 0 unless given")
        flags = _checks.real_array(f"integer of {name!r}", integer)
        if not ((flags == 0) | (flags == 1)).all():
            raise InputError(f"integer of {name!r} must be true or false")
        flags = arranged(Operand(flags, table_labels(integer)), group.axes, name)
        self._check_fits(group, "integer", flags.shape)
        keys = self._symbols.declare(VARIABLE, self._number, group, group.size, curvature)
        self._data.columns.append(Columns(group, lower, upper, np.broadcast_to(flags == 1, shape).ravel()))
        own = None if labels is None else declared_labels(group.axes, Owner.VARIABLE)
        return Expression(self._symbols, shape, Polynomials.linear(VARIABLE, keys), own)

    def _curve(self, name: str, function: Any, x: Any, curvature: int, sensitivity: Any, labels: Any) -> Expression:
        """Declare the random array `function(x)`. `curvature` is 1 for a convex function and -1 for a concave one."""
        self._symbols.check_free(RANDOM, self._number, name)
        argument = as_expression(f"the argument of {name!r}", x)
        self._usable(f"the argument of {name!r}", argument, 0)
        if not callable(function):
            raise InputError(f"{name!r} needs a function and then its argument, and got {function!r} first")
        limit = math.inf if sensitivity is None else _checks.non_negative("sensitivity", sensitivity)
        curve = CurvedComponents(name, np.empty(0, np.int64), function, curvature, limit)
        labels = _reusable(labels)
        axes, own = axes_of(name, argument.shape, labels), axis_labels(argument)
        group, argument = Group(name, (), self.name), arranged_along(argument, axes, name)
        value = self._model._random_values.add_function(self._number, group, argument, curve, labels)
        return with_labels(value, data_labels(axes, own))

    def _bound(self, group: Group, side: str, given: Any, none: float) -> Floats | Polynomials:
        """One side's bounds on a group: numbers, or terms if they vary. `none` is the infinity that means no bound."""
        if given is None or (isinstance(given, int | float) and math.isfinite(given)):
            return np.full(group.size, none if given is None else float(given))
        what = f"{side} of {group.name!r}"
        bound = arranged_along(as_expression(what, given), group.axes, group.name)
        self._check_fits(group, side, bound.shape)
        terms = self._usable(what, stretched_to(bound, group.shape), 0)
        for key in terms.keys[VARIABLE][terms.keys[VARIABLE] != 0]:
            raise InputError(f"{what} holds the variable {self._symbols.spell(VARIABLE, key)}; use a constraint")
        self._check_infinities(what, terms, none)
        return terms if terms.keys.any() else np.bincount(terms.owners, terms.values, terms.size).astype(float)

    @staticmethod
    def _check_fits(group: Group, what: str, shape: tuple[int, ...]) -> None:
        if len(shape) > len(group.shape) or any(
            n not in (1, m) for n, m in zip(shape[::-1], group.shape[::-1], strict=False)
        ):
            raise InputError(f"{group.name!r} has shape {group.shape}, but its {what} has shape {shape}")

    @staticmethod
    def _check_infinities(what: str, terms: Polynomials, harmless: float) -> None:
        """Refuse any infinite term but a constant equal to `harmless`, which only removes a bound."""
        if ((terms.values != harmless) | terms.keys.any(axis=0))[~np.isfinite(terms.values)].any():
            raise InputError(f"{what} holds an infinity that nothing can meet")

    def _check_row_name(self, name: str) -> None:
        if checked_name("constraint", name) in self._row_names:
            raise InputError(f"the name {name!r} is already that of a constraint in {self.name!r}")

    def _constraint(self, given: Any) -> Constraint:
        if isinstance(given, Constraint):
            return given
        if isinstance(given, bool | np.bool_ | np.ndarray):
            raise InputError(f"a constraint of {self.name!r} compares only numbers, and is {given}")
        advice = "give a name as name=..." if isinstance(given, str) else "compare two sides by <=, >= or =="
        raise InputError(f"{given!r} is not a constraint; {advice}")

    def _usable(self, what: str, expression: Expression, push: int) -> Polynomials:
        """The terms, if this stage may use them. `push` is 1 if less is always better, -1 if more is, or else 0."""
        terms, symbols = terms_of(expression), self._symbols
        if symbols_of(expression) not in (None, symbols):
            raise InputError(f"{what} uses {describe(expression)}, from another model")
        for role, key in enumerate(terms.keys[:PARAMETER].max(axis=1, initial=0).tolist()):
            if stage_of(key) > self._number:
                raise InputError(
                    f"{what} is in the stage {self.name!r}, but uses the {ROLES[role]} {symbols.spell(role, key)} "
                    f"of the later stage {symbols.find(role, key)[0].stage!r}"
                )
        if (terms.keys[VARIABLE] & (CONVEX | CONCAVE)).any():
            self._check_curvature(what, terms, push)
        return terms

    def _check_curvature(self, what: str, terms: Polynomials, push: int) -> None:
        """A piecewise function equals its variable only if the problem pushes that variable toward the function."""
        curved = terms.where(terms.keys[VARIABLE] & (CONVEX | CONCAVE) != 0).merged()
        convex = curved.keys[VARIABLE] & CONVEX != 0
        wrong_way = np.where(convex, push, -push) * curved.values <= 0
        varying_weight = curved.keys[RANDOM:].any(axis=0)
        for k in np.flatnonzero(wrong_way | varying_weight):
            shape = "convex" if convex[k] else "concave"
            use = "minimized or bounded above" if convex[k] else "maximized or bounded below"
            function = self._symbols.spell(VARIABLE, curved.keys[VARIABLE, k])
            raise InputError(
                f"{what} is not convex: the {shape} function {function} can only be {use}, with a fixed weight"
            )

    def _function(self, name: str, x: Any, pieces: Pieces, limited: bool) -> Expression:
        """State a piecewise linear function of x, with a bounded variable for each piece (Dantzig 1955).

        When the function is pushed the right way, the pieces fill up in order. Unless it is `limited`, the two end
        pieces have no outer bound.
        """
        argument = as_expression(f"the argument of {name!r}", x)
        self._usable(f"the argument of {name!r}", argument, 0)
        self._check_row_name(name)
        value = self._var(name, argument.shape, None, None, False, curvature=pieces.curvature)
        lower, upper = np.zeros(len(pieces.slopes)), np.diff(pieces.points)
        if not limited:
            lower[0], upper[-1] = -np.inf, np.inf
        parts = self.var(f"{name}.pieces", (*argument.shape, len(upper)), lb=lower, ub=upper)
        self.subject_to(parts.sum(-1) - argument == -pieces.points[0], name=name)
        definition = value - parts @ pieces.slopes - pieces.first_value
        group = Group(f"{name}.value", axes_of(name, value.shape, None), self.name)
        self._data.rows.append(Rows(group, [(terms_of(definition), True, True)]))
        self._row_names.add(f"{name}.value")
        return with_labels(value, axis_labels(argument))


def _reusable(labels: Any) -> Any:
    """The same labels, with lists in place of iterators, which can be read only once."""
    if not isinstance(labels, Iterator | list | tuple):
        return labels
    return [list(item) if isinstance(item, Iterator) else item for item in labels]
