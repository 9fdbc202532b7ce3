"""Arrays of linear expressions, and the constraints that comparing them makes."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._limits import require_terms
from stochcore._modeling import labels as alignment
from stochcore._modeling.labels import Labels, Operand, labels_from, movable, table_labels
from stochcore._modeling.polynomials import UNCHECKED_TERMS, VARIABLE, Polynomials
from stochcore._modeling.symbols import ROLES, Symbols
from stochcore._problem.distributions import is_distribution, matrix_of
from stochcore._problem.names import Axes
from stochcore._types import Floats, Ints

# A lazy sum is merged once it has this many times the terms that it had when last merged, plus the allowance.
# Merging sooner keeps recursions small, and merging later keeps long sums quick.
_MERGE_GROWTH, _MERGE_ALLOWANCE = 4, 256
_DESCRIBED_TERMS = 1000  # how many terms a message searches for names; more would slow it down for little gain
_DESCRIBED_NAMES = 3  # how many of those names it shows
_DESCRIBED_PARTS = 4  # how many arrays a message about a failed join lists

# The NumPy functions that only rearrange elements, and so can be applied to their positions.
_JOINING = (np.concatenate, np.stack, np.hstack, np.vstack, np.column_stack)
_MOVING = (np.reshape, np.ravel, np.transpose, np.squeeze, np.expand_dims, np.broadcast_to, np.moveaxis, np.swapaxes)
_PICKING = (np.roll, np.flip, np.tile, np.repeat, np.take, np.delete, np.diagonal)

# What to do about the product of two variables, of two random values, and of two parameters.
_ADVICE_ON_PRODUCTS = (
    "it is not linear",
    "give their product a distribution of its own",
    "make their product a parameter",
)


class Expression:
    """An array of linear expressions in a model's variables, whose coefficients may hold random values and parameters.

    It follows NumPy in arithmetic, broadcasting, indexing and `@`, and in the functions that join, reshape, sum or
    difference arrays. Comparing it with `<=`, `>=` or `==` gives a `Constraint`. Data that carries a variable's labels
    in another order is aligned by label, and all else is taken by position.
    """

    __slots__ = ("_addends", "_count", "_known", "_labels", "_merged_count", "_places", "_symbols", "shape")
    __array_ufunc__ = None  # NumPy, and then pandas, leave their operators to this class
    __pandas_priority__ = 5000
    __hash__ = object.__hash__

    shape: tuple[int, ...]

    def __init__(
        self, symbols: Symbols | None, shape: tuple[int, ...], terms: Polynomials | None, _labels: Labels = None
    ) -> None:
        self._symbols, self.shape, self._known, self._labels = symbols, shape, terms, _labels
        self._addends: tuple[Expression, ...] = ()  # a sum is worked out when needed, so long ones take linear time
        # The number of terms, and an estimate of how many would be left if like terms were merged.
        self._count = self._merged_count = 0 if terms is None else len(terms.values)
        self._places: Ints | None = None

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of elements."""
        return math.prod(self.shape)

    @property
    def T(self) -> Expression:
        """The same with its axes reversed."""
        return self._at(self._positions.T, self._labels and self._labels[::-1])

    def reshape(self, *shape: Any) -> Expression:
        """The same elements in another shape, in C order."""
        return self._moved(lambda places: places.reshape(*shape))

    def ravel(self) -> Expression:
        """The same elements as one vector, in C order."""
        return self._like((self.size,), self._terms, self._labels and self.reshape(self.size)._labels)

    def sum(self, axis: int | tuple[int, ...] | None = None, *, keepdims: bool = False) -> Expression:
        """The sum along these axes, by default all."""
        axes = tuple(range(self.ndim)) if axis is None else self._axes(axis)
        kept = [k for k in range(self.ndim) if k not in axes]
        order = [*kept, *sorted(axes)]
        terms = self._terms if order == sorted(order) else self._terms.take(self._positions.transpose(order).ravel())
        shape = tuple(1 if k in axes else n for k, n in enumerate(self.shape) if keepdims or k in kept)
        ends = np.arange(math.prod(shape) + 1) * math.prod(self.shape[k] for k in axes)
        labels = self._labels and labels_from(
            [None if k in axes else own for k, own in enumerate(self._labels) if keepdims or k in kept]
        )
        return self._like(shape, terms._replace(starts=terms.starts[ends]), labels)

    def mean(self, axis: int | tuple[int, ...] | None = None, *, keepdims: bool = False) -> Expression:
        """The mean along these axes, by default all. It is no expectation over scenarios."""
        total = self.sum(axis, keepdims=keepdims)
        return total / (self.size / total.size) if total.size else total

    def cumsum(self, axis: int | None = None) -> Expression:
        """The running sums along an axis, by default of all elements in C order."""
        source, (axis,) = (self.ravel(), (0,)) if axis is None else (self, self._axes(axis))
        front = source._at(np.moveaxis(source._positions, axis, 0))
        flat = front.reshape(len(front), math.prod(front.shape[1:]))
        sums = flat.__rmatmul__(np.tri(len(front))).reshape(front.shape)
        return sums._at(np.moveaxis(sums._positions, 0, axis), source._labels)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError(f"{self._description()} is a single expression, and has no length")
        return self.shape[0]

    def __iter__(self) -> Iterator[Expression]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: Any) -> Expression:
        if self._labels is None:
            return self._moved(lambda places: places[index])
        items = index if isinstance(index, tuple) else (index,)
        if all(type(item) in (int, slice) for item in items):
            return self._at(self._places_after(lambda places: places[index]), alignment.sliced(self._labels, items))
        return self._moved(lambda places: places[self._with_aligned_masks(index)])

    def __pos__(self) -> Expression:
        return self

    def __neg__(self) -> Expression:
        return self._like(self.shape, self._terms._replace(values=-self._terms.values), self._labels)

    def __add__(self, other: Any) -> Expression:
        left, right, labels = self._broadcast(self._operand(other), "add or compare")
        total = Expression(shared_symbols([left, right]), left.shape, None, labels)
        total._addends, total._count = (left, right), left._count + right._count
        total._merged_count = max(left._merged_count, right._merged_count)
        if total._count > _MERGE_GROWTH * total._merged_count + _MERGE_ALLOWANCE:
            # Without merging, a recursion such as x + x / 10 would double its terms at each step.
            return Expression(total._symbols, total.shape, total._terms.merged(), labels)
        return total

    __radd__ = __add__

    def __sub__(self, other: Any) -> Expression:
        return self + -self._operand(other)

    def __rsub__(self, other: Any) -> Expression:
        return -self + other

    def __mul__(self, other: Any) -> Expression:
        if not isinstance(other, Expression) and not _holds_expressions(other):
            return self._scaled(self._numbers(other, infinite=False), other)
        left, right, labels = self._broadcast(self._operand(other), "multiply")
        symbols, own, theirs = shared_symbols([left, right]), left._terms, right._terms
        starts, first, second = own.pairs(theirs)
        keys = own.keys.take(first, axis=1), theirs.keys.take(second, axis=1)
        for role, term in np.argwhere((keys[0] != 0) & (keys[1] != 0)):
            assert symbols is not None
            one, another = (symbols.spell(role, side[role, term]) for side in keys)
            advice = _ADVICE_ON_PRODUCTS[role]
            raise InputError(f"cannot multiply the {ROLES[role]} {one} by the {ROLES[role]} {another}: {advice}")
        values = own.values[first] * theirs.values[second]
        return Expression(symbols, left.shape, Polynomials(starts, keys[0] + keys[1], values), labels)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Expression:
        if isinstance(other, Expression):
            other.__rtruediv__(self)
        divisors = self._numbers(other, infinite=False)
        if not divisors.all():
            raise InputError(f"cannot divide {self._description()} by zero")
        return self._scaled(self._numbers(1 / divisors, infinite=False), other)

    def __rtruediv__(self, other: Any) -> NoReturn:
        raise InputError(f"cannot divide by {self._description()}: only numbers can be divisors")

    def __pow__(self, other: Any) -> NoReturn:
        self._nonlinear("a power")

    def __abs__(self) -> NoReturn:
        self._nonlinear("the absolute value")

    def __matmul__(self, other: Any) -> Expression:
        return self._product(other, reflected=False)

    def __rmatmul__(self, other: Any) -> Expression:
        return self._product(other, reflected=True)

    def __le__(self, other: Any) -> Constraint:
        return self._compared(other, at_most=True, at_least=False)

    def __ge__(self, other: Any) -> Constraint:
        return self._compared(other, at_most=False, at_least=True)

    def __eq__(self, other: Any) -> Constraint:  # type: ignore[override]
        if other is None or isinstance(other, str):
            return NotImplemented
        return self._compared(other, at_most=True, at_least=True)

    def __lt__(self, other: Any) -> NoReturn:
        raise InputError(f"{self._description()} can be compared only by <=, >= and ==")

    __gt__ = __ne__ = __lt__

    def __bool__(self) -> NoReturn:
        raise InputError(f"{self._description()} has no truth value")

    def __repr__(self) -> str:
        return f"<Expression of shape {self.shape}: {self._description()}>"

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        """One opaque object, which is how SciPy's sparse matrices know to leave `@` to this class."""
        if dtype not in (None, object):
            raise TypeError(f"{self._description()} is not made of numbers")
        caller = sys._getframe(1)
        if caller.f_code.co_name == "dot" and caller.f_globals.get("__name__", "").startswith("pandas."):
            # pandas leaves every other operator to this class, but would fail here with an obscure IndexError.
            raise InputError(
                f"pandas does not let {self._description()} take over data @ x; write np.dot(data, x), or x @ data.T"
            )
        box = np.empty((), dtype=object)
        box[()] = self
        return box

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function in _JOINING:
            return join(args[0], lambda places: function(places, *args[1:], **kwargs))
        if function in (np.dot, np.inner) and all(
            len(self._operand(arg).shape) <= 1 + (function is np.dot) for arg in args
        ):
            return self._operand(args[0]) @ args[1]
        if function in (np.shape, np.ndim, np.size) and len(args) == 1:
            return getattr(self, function.__name__)
        if args and args[0] is self:
            if function in _MOVING or function in _PICKING:
                return self._moved(lambda places: function(places, *args[1:], **kwargs))
            if function in (np.sum, np.mean, np.cumsum):
                return getattr(self, function.__name__)(*args[1:], **kwargs)
            if function is np.diff and len(args) == 1 and kwargs.keys() <= {"axis"}:
                axis = kwargs.get("axis", -1)
                return self._moved(lambda p: np.delete(p, 0, axis)) - self._moved(lambda p: np.delete(p, -1, axis))
        raise InputError(f"numpy.{function.__name__} cannot be applied to {self._description()} in this way")

    @property
    def _terms(self) -> Polynomials:
        """The terms. A lazy sum is worked out here, without recursion, since it may be thousands of addends deep."""
        if self._known is None:
            parts, waiting = [], [self]
            while waiting:
                addend = waiting.pop()
                if addend._known is None:
                    waiting += addend._addends[::-1]
                else:
                    parts.append(addend._known)
            self._known, self._addends = Polynomials.total(parts), ()
        return self._known

    @property
    def _positions(self) -> Ints:
        """An array of this shape that numbers the elements. NumPy's indexing is applied to it in their place."""
        if self._places is None:
            self._places = np.arange(self.size).reshape(self.shape)
        return self._places

    def _like(self, shape: tuple[int, ...], terms: Polynomials, labels: Labels = None) -> Expression:
        """An expression made from this one's terms, with as large a share of like terms."""
        result = Expression(self._symbols, shape, terms, labels)
        result._merged_count = result._count * self._merged_count // max(self._count, 1)
        return result

    def _at(self, places: Any, labels: Labels = None) -> Expression:
        """The elements at these positions, in the shape of `places`."""
        return self._like(places.shape, self._terms.take(places.ravel()), labels)

    def _side(self) -> Operand:
        """This expression's positions and labels, to be lined up with others."""
        return Operand(self._positions, self._labels, lambda: bool(self._terms.keys[VARIABLE].any()))

    def _lined_up(self, places: Ints) -> Expression:
        """The elements at the places that lining up `_side` has given, which mostly are the places they had."""
        return self if places is self._positions else self._at(places)

    def _with_aligned_masks(self, index: Any) -> Any:
        """An index whose Series of truth values are in the order of the axes that they select from."""
        items = list(index) if isinstance(index, tuple) else [index]
        axes = iter(range(self.ndim))
        for k, item in enumerate(items):
            if item is Ellipsis:
                axes = iter(range(self.ndim - sum(later is not None for later in items[k + 1 :]), self.ndim))
            elif item is not None and (axis := next(axes, None)) is not None and (own := table_labels(item)):
                mask = np.asarray(item)
                if mask.dtype == bool and mask.shape == self.shape[axis : axis + mask.ndim]:
                    labels = self._labels and self._labels[axis : axis + mask.ndim]
                    frame = self._side()._replace(array=mask, labels=labels)
                    items[k] = alignment.broadcast(frame, Operand(mask, own), self._description)[1]
        return tuple(items) if isinstance(index, tuple) else items[0]

    def _moved(self, move: Callable[[Ints], Any]) -> Expression:
        """The elements as `move` rearranges their positions, with the labels that survive the move."""
        places = self._places_after(move)
        return self._at(places, self._labels and alignment.followed(self._labels, self.shape, places))

    def _places_after(self, move: Callable[[Ints], Any]) -> Any:
        try:
            return move(self._positions)
        except (IndexError, ValueError) as error:
            raise InputError(f"{self._description()} has shape {self.shape}: {error}") from None

    def _axes(self, axis: int | tuple[int, ...]) -> tuple[int, ...]:
        try:
            return np.lib.array_utils.normalize_axis_tuple(axis, self.ndim)
        except (TypeError, ValueError):
            raise InputError(f"{self._description()} has shape {self.shape}, and no axis {axis!r}") from None

    def _description(self) -> str:
        """What a message calls this expression: the names that it holds."""
        keys, symbols = self._terms.keys[:, :_DESCRIBED_TERMS], self._symbols
        found = (symbols.find(role, key)[0] for role in range(3) for key in np.unique(keys[role]) if key and symbols)
        names = [repr(name) for name in dict.fromkeys(group.name for group in found)]
        if not names:
            return "an array"
        if len(names) == 1 and self._count == self.size:
            return names[0]
        return "an expression in " + ", ".join(names[:_DESCRIBED_NAMES]) + ", ..." * (len(names) > _DESCRIBED_NAMES)

    def _nonlinear(self, what: str) -> NoReturn:
        raise InputError(f"{what} of {self._description()} is not linear; see Stage.piecewise")

    def _numbers(self, given: Any, infinite: bool) -> Floats:
        """The other operand as an array of floats, or an error that names this expression."""
        if isinstance(given, float | int) and math.isfinite(given):
            return np.array(float(given))
        if sparse.issparse(given):
            raise InputError(f"a sparse matrix can meet {self._description()} only through @")
        if is_distribution(given):
            raise InputError(
                f"a distribution cannot meet {self._description()} itself; name it first, with Stage.random"
            )
        with self._meeting():
            return _checks.real_array("the data", given, infinite=infinite)

    @contextmanager
    def _meeting(self) -> Iterator[None]:
        """Add this expression's names to a complaint about data."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{error}, where it meets {self._description()}") from None

    def _operand(self, other: Any) -> Expression:
        if isinstance(other, Expression) or _holds_expressions(other):
            return as_expression("the operand", other)
        return constant(self._numbers(other, infinite=True), table_labels(other))

    def _common_shape(self, shape: tuple[int, ...], other: Expression | str, verb: str) -> tuple[int, ...]:
        try:
            return np.broadcast_shapes(self.shape, shape)
        except ValueError:
            name = other if isinstance(other, str) else other._description()
            raise InputError(
                f"cannot {verb} {self._description()} of shape {self.shape} and {name} of shape {shape}"
            ) from None

    def _stretched(self, shape: tuple[int, ...]) -> Expression:
        """This expression, broadcast to a shape."""
        if shape == self.shape:
            return self
        if (size := math.prod(shape)) > UNCHECKED_TERMS:
            require_terms(size, f"{self._description()}, broadcast to the shape {shape},")
        return self._at(np.broadcast_to(self._positions, shape))

    def _broadcast(self, other: Expression, verb: str) -> tuple[Expression, Expression, Labels]:
        """The two operands, lined up and in one shape, and the labels of their result."""
        left, right, labels = self, other, None
        if self._labels is not None or other._labels is not None:
            own, theirs, labels = alignment.broadcast(self._side(), other._side(), self._meets(other))
            left, right = self._lined_up(own), other._lined_up(theirs)
        shape = left.shape if left.shape == right.shape else left._common_shape(right.shape, right, verb)
        return left._stretched(shape), right._stretched(shape), labels

    def _meets(self, other: Expression) -> Callable[[], str]:
        """What a warning about labels calls the operation: the operand that has a variable's labels."""
        owned = any(axis and axis.owner is alignment.Owner.VARIABLE for axis in self._labels or ())
        return (self if owned else other)._description

    def _scaled(self, factors: Floats, given: Any) -> Expression:
        """The product with numbers, which have the labels of the data that was `given`."""
        if not factors.ndim:
            return self._like(self.shape, self._terms.scaled(factors), self._labels)
        left, labels = self, table_labels(given)
        if labels is not None or self._labels is not None:
            places, factors, labels = alignment.broadcast(self._side(), Operand(factors, labels), self._description)
            left = self._lined_up(places)
        left = left._stretched(left._common_shape(factors.shape, "an array", "multiply"))
        return left._like(left.shape, left._terms.scaled(np.broadcast_to(factors, left.shape).ravel()), labels)

    def _product(self, other: Any, reflected: bool) -> Expression:
        """The matrix product `self @ other`, or `other @ self` if `reflected`."""
        labels = table_labels(other)
        if isinstance(other, Expression) or _holds_expressions(other):
            other = self._operand(other)
        elif not sparse.issparse(other):
            other = self._numbers(other, infinite=False)
        left, right = (other, self) if reflected else (self, other)
        if not (left.ndim and right.ndim) or left.shape[-1] != right.shape[-min(right.ndim, 2)]:
            names = [side._description() if isinstance(side, Expression) else "an array" for side in (left, right)]
            raise InputError(f"cannot take @ of {names[0]} of shape {left.shape} and {names[1]} of shape {right.shape}")
        if isinstance(other, Expression) or max(left.ndim, right.ndim) > 2:
            if sparse.issparse(other):
                return self._product(other.toarray(), reflected)
            if labels is not None and not isinstance(other, Expression):
                return self._product(constant(other, labels), reflected)
            if right.ndim == 1:
                return (left * right).sum(-1)
            return (left[:, None] * right if left.ndim == 1 else left[..., None] * right[..., None, :, :]).sum(-2)
        own = self
        if labels is not None or self._labels is not None:
            step = -1 if reflected else 1
            first, second = [self._side(), Operand(other, labels)][::step]
            *arrays, labels = alignment.contracted(first, second, self._description)
            places, other = arrays[::step]
            own = self._lined_up(places)
        # With numbers on one side, the product is a sparse matrix times the flat array.
        flat = other.reshape((1, other.shape[0])) if other.ndim == 1 else other if reflected else other.T
        with self._meeting():
            matrix = matrix_of("the matrix" if reflected else "the transposed matrix", flat)
        if self.ndim == 2:
            identity = sparse.eye_array(self.shape[reflected])
            matrix = sparse.kron(*((matrix, identity) if reflected else (identity, matrix)), format="csr")
        return Expression(self._symbols, (*left.shape[:-1], *right.shape[1:]), own._terms.combined(matrix), labels)

    def _compared(self, other: Any, at_most: bool, at_least: bool) -> Constraint:
        right = self._operand(other)
        # Python swaps the sides when numbers are on the left. Doing so for all data gives the duals one meaning.
        if not self._terms.keys[VARIABLE].any() and right._terms.keys[VARIABLE].any():
            return Constraint(right - self, at_least, at_most)
        return Constraint(self - right, at_most, at_least)


@dataclass(eq=False, repr=False)
class Constraint:
    """An array of comparisons, for `Stage.subject_to`."""

    _excess: Expression  # the left side minus the right
    _at_most: bool
    _at_least: bool
    _added: bool = False  # whether some stage has been given it

    def __bool__(self) -> NoReturn:
        raise InputError(
            f"a constraint on {self._excess._description()} has no truth value; "
            "write a chained comparison such as 0 <= x <= 1 as two constraints, or as bounds"
        )

    def __repr__(self) -> str:
        return f"<Constraint of shape {self._excess.shape} on {self._excess._description()}>"


def _holds_expressions(given: Any) -> bool:
    if isinstance(given, np.ndarray):
        return given.dtype == object and any(isinstance(item, Expression | np.ndarray) for item in given.flat)
    return isinstance(given, list | tuple) and any(
        isinstance(item, Expression) or (not isinstance(item, float | int) and _holds_expressions(item))
        for item in given
    )


def constant(values: Floats, labels: Labels = None) -> Expression:
    """An expression that holds only numbers, and so belongs to no model."""
    return Expression(None, values.shape, Polynomials.constants(values.ravel()), labels)


def as_expression(name: str, given: Any) -> Expression:
    """An expression, numbers, or nested lists of either."""
    if isinstance(given, Expression):
        return given
    if not _holds_expressions(given):
        return constant(_checks.real_array(name, given, infinite=True), table_labels(given))
    if isinstance(given, np.ndarray) and not given.ndim:
        return as_expression(name, given.item())
    return join(list(given), np.stack)


def shared_symbols(parts: Sequence[Expression]) -> Symbols | None:
    """The symbols of the one model that the parts belong to, or None if all of them are constant."""
    owner = None
    for part in parts:
        if owner is None or owner._symbols is None:
            owner = part
        elif part._symbols not in (None, owner._symbols):
            raise InputError(f"{owner._description()} and {part._description()} belong to different models")
    return None if owner is None else owner._symbols


def join(given: Sequence[Any], arrange: Callable[[list[Ints]], Any]) -> Expression:
    """Lay several arrays out as `arrange` lays out their positions."""
    parts = [as_expression("a part to join", part) for part in given]
    firsts = np.cumsum([0, *(part.size for part in parts)])
    positions = [part._positions + first for part, first in zip(parts, firsts, strict=False)]
    try:
        places = arrange(positions)
    except ValueError as error:
        shapes = ", ".join(f"{part._description()} of shape {part.shape}" for part in parts[:_DESCRIBED_PARTS])
        raise InputError(f"cannot join {shapes}: {error}") from None
    whole = Polynomials.joined([part._terms for part in parts])
    symbols, labels = shared_symbols(parts), None
    if any(part._labels for part in parts):
        sides = [part._side()._replace(array=own) for part, own in zip(parts, positions, strict=True)]
        positions, labels = alignment.joined(sides, places, Expression(symbols, (whole.size,), whole)._description)
        places = arrange(positions)
    return Expression(symbols, places.shape, whole.take(places.ravel()), labels)


def terms_of(expression: Expression) -> Polynomials:
    """The terms of each element, in C order."""
    return expression._terms


def symbols_of(expression: Expression) -> Symbols | None:
    """The symbols of the model that the expression belongs to, or None if it is constant."""
    return expression._symbols


def axis_labels(expression: Expression) -> Labels:
    return expression._labels


def describe(expression: Expression) -> str:
    """What a message calls the expression."""
    return expression._description()


def with_labels(expression: Expression, labels: Labels) -> Expression:
    """The same elements under other labels."""
    return expression if labels is expression._labels else expression._like(expression.shape, expression._terms, labels)


def arranged_along(expression: Expression, axes: Axes, name: str) -> Expression:
    """The expression's data, put in the order of the labels that are being declared for `name`."""
    if expression._labels is None:
        return expression
    return expression._lined_up(alignment.arranged(expression._side(), axes, name))


def stretched_to(expression: Expression, shape: tuple[int, ...]) -> Expression:
    """The expression broadcast to a shape that it is known to fit."""
    return expression._stretched(shape)


def added_to(earlier: Expression, total: Expression) -> Expression:
    """The addend, if `total` is the lazy sum `earlier + addend`. Otherwise all of `total` is new, and is returned."""
    return total._addends[1] if total._addends and total._addends[0] is earlier else total


def excess_of(constraint: Constraint) -> Expression:
    """The left side minus the right."""
    return constraint._excess


def direction_of(constraint: Constraint) -> int:
    """1 if the excess must be at most zero, -1 if it must be at least zero, and 0 for an equation."""
    return constraint._at_most - constraint._at_least


def take_rows(constraint: Constraint, axes: Axes | None, name: str) -> tuple[Polynomials, bool, bool]:
    """Mark a constraint as added to a stage. Returns its excess, and whether that is at least and at most zero.

    With `axes`, the rows are put in the order of those labels, which are being declared for `name`.
    """
    constraint._added, excess = True, constraint._excess
    if axes is not None:
        excess = arranged_along(with_labels(excess, movable(excess._labels)), axes, name)
    return excess._terms, constraint._at_least, constraint._at_most


def is_left_out(constraint: Constraint, symbols: Symbols) -> bool:
    """Whether the constraint belongs to the model with these symbols, but was never added to a stage."""
    return not constraint._added and constraint._excess._symbols is symbols
