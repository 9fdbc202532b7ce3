"""Two-stage problems from arrays."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._modeling.expression import Expression
from stochcore._modeling.model import Model, Stage
from stochcore._problem.distributions import Discrete, as_distribution, is_distribution, matrix_of
from stochcore._problem.problem import Problem
from stochcore._types import Floats, Ints


def two_stage(
    c: ArrayLike,
    q: Any,
    *,
    A_ub: Any = None,
    b_ub: ArrayLike | None = None,
    A_eq: Any = None,
    b_eq: ArrayLike | None = None,
    bounds: Any = (0, None),
    integrality: ArrayLike = 0,
    T_ub: Any = None,
    W_ub: Any = None,
    h_ub: Any = None,
    T_eq: Any = None,
    W_eq: Any = None,
    h_eq: Any = None,
    recourse_bounds: Any = (0, None),
    recourse_integrality: ArrayLike = 0,
    probabilities: ArrayLike | None = None,
    sense: Literal["min", "max"] = "min",
    name: str = "",
) -> Problem:
    """Optimize `c @ x + E[q @ y]`, in the style of `scipy.optimize.linprog`, subject to

        A_ub @ x <= b_ub                A_eq @ x == b_eq
        T_ub @ x + W_ub @ y <= h_ub     T_eq @ x + W_eq @ y == h_eq

    Matrices are dense or sparse, and a T or W that is left out is zero. `bounds` and `integrality` are as in `linprog`,
    and `recourse_bounds` and `recourse_integrality` are those of y.

    Any q, h, T or W is random if it has one more axis in front, or is a list of matrices. That axis runs over the
    scenarios, which they all share, and which have the `probabilities` or are equally likely. Any of them may instead
    be a distribution, independent of the rest. Results name the variables "x" and "y", and the duals "ub" and "eq".
    """
    model = Model(name, sense=sense)
    first, second = model.stage(), model.stage()
    given = {"q": q, "T_ub": T_ub, "W_ub": W_ub, "h_ub": h_ub, "T_eq": T_eq, "W_eq": W_eq, "h_eq": h_eq}
    data = {key: _Data(key, value, 1 if key[0] in "qh" else 2) for key, value in given.items() if value is not None}
    if "q" not in data:
        raise InputError("q must be given")
    _make_random(second, list(data.values()), probabilities)

    cost = _vector("c", c)
    x = _variables(first, "x", len(cost), bounds, integrality, "")
    y = _variables(second, "y", data["q"].shape[0], recourse_bounds, recourse_integrality, "recourse_")
    first.objective, second.objective = cost @ x, data["q"].vector() @ y
    for side, matrix, limit in (("ub", A_ub, b_ub), ("eq", A_eq, b_eq)):
        if (matrix is None) != (limit is None):
            raise InputError(f"A_{side} and b_{side} go together")
        if matrix is not None:
            rows, limits = matrix_of(f"A_{side}", matrix), _vector(f"b_{side}", limit, infinite=side == "ub")
            _check_shape(f"A_{side}", rows.shape, f"b_{side}", len(limits), "c", len(x))
            first.subject_to(rows @ x <= limits if side == "ub" else rows @ x == limits, name=f"first_{side}")

        parts = [(data[key], v, of) for key, v, of in ((f"T_{side}", x, "c"), (f"W_{side}", y, "q")) if key in data]
        if bool(parts) != (f"h_{side}" in data):
            raise InputError(f"h_{side} goes together with T_{side}, W_{side} or both")
        if parts:
            right = data[f"h_{side}"]
            for part, variables, of in parts:
                _check_shape(part.name, part.shape, right.name, right.shape[0], of, len(variables))
            left: Any = sum(part.times(variables) for part, variables, _ in parts)
            second.subject_to(left <= right.vector() if side == "ub" else left == right.vector(), name=side)
    return model.build()


class _Data:
    """One of the arguments q, h, T and W, flattened. It equals `fixed`, plus the expression `random` at `places`.

    If it was given scenario by scenario, `table` holds the values at those places, with a row for each scenario.
    """

    def __init__(self, name: str, given: Any, ndim: int) -> None:
        self.name, self.distribution = name, None
        self.table: Floats | None = None
        self.random: Expression | None = None
        if is_distribution(given):
            self.distribution = as_distribution(given, name)
            self.shape = self.distribution.shape or (1,) * ndim
            if len(self.shape) != ndim:
                raise InputError(
                    f"the distribution of {name} has shape {self.shape}, which is not that of a {_NOUNS[ndim]}"
                )
            self.places: Ints = np.arange(np.prod(self.shape))
            self.fixed = sparse.csr_array((1, len(self.places)))
            return
        rows, by_scenario = self._rows(given, ndim)
        self.places = np.unique(rows.indices) if by_scenario else np.empty(0, np.int64)
        self.fixed = rows[:1]
        if by_scenario:
            columns = self.places.searchsorted(rows.indices)
            table = sparse.csr_array((rows.data, columns, rows.indptr), (rows.shape[0], len(self.places))).toarray()
            varies = (table != table[0]).any(axis=0)
            self.table, self.places = table[:, varies], self.places[varies]
            self.fixed.data[np.isin(self.fixed.indices, self.places)] = 0

    def _rows(self, given: Any, ndim: int) -> tuple[Any, bool]:
        """A sparse matrix with the flattened array of each scenario for a row, and whether there are scenarios."""
        listed = isinstance(given, list | tuple) and any(map(sparse.issparse, given))
        if ndim == 2 and (listed or (sparse.issparse(given) and given.ndim == 2)):
            names = [f"{self.name}[{k}]" for k in range(len(given))] if listed else [self.name]
            matrices = [matrix_of(name, part) for name, part in zip(names, given if listed else [given], strict=True)]
            self.shape = matrices[0].shape
            for name, matrix in zip(names, matrices, strict=True):
                if matrix.shape != self.shape:
                    raise InputError(f"{name} has shape {matrix.shape}, but {names[0]} has shape {self.shape}")
            return sparse.vstack([matrix.reshape((1, -1)) for matrix in matrices], format="csr"), listed
        array = np.atleast_1d(_checks.real_array(self.name, given.toarray() if sparse.issparse(given) else given))
        if array.ndim - ndim not in (0, 1) or not len(array):
            raise InputError(
                f"{self.name} must be a {_NOUNS[ndim]}, or one for each scenario, not of shape {array.shape}"
            )
        self.shape = array.shape[-ndim:]
        return sparse.csr_array(array.reshape(len(array) if array.ndim > ndim else 1, -1)), array.ndim > ndim

    def vector(self) -> Any:
        fixed = self.fixed.toarray()[0]
        return fixed if self.random is None else fixed + self._scatter(self.places) @ self.random

    def times(self, variables: Expression) -> Expression:
        """This matrix times the variables."""
        product = self.fixed.reshape(self.shape) @ variables
        if self.random is None:
            return product
        rows, columns = np.divmod(self.places, self.shape[1])
        return product + self._scatter(rows) @ (self.random * variables[columns])

    def _scatter(self, rows: Ints) -> Any:
        """The matrix that adds element k of a vector to `rows[k]`."""
        return sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(self.shape[0], len(rows)))


_NOUNS = {1: "vector", 2: "matrix"}


def _make_random(stage: Stage, data: list[_Data], probabilities: ArrayLike | None) -> None:
    """Declare the random values: one table for all data given by scenario, and one array for each distribution."""
    listed = [(part, part.table) for part in data if part.table is not None]
    if listed:
        for part, table in listed:
            if len(table) != len(listed[0][1]):
                raise InputError(
                    f"{part.name} has {len(table)} scenarios, but {listed[0][0].name} has {len(listed[0][1])}"
                )
        random, start = stage.random("scenario", Discrete(np.hstack([table for _, table in listed]), probabilities)), 0
        for part, table in listed:
            part.random, start = random[start : start + table.shape[1]], start + table.shape[1]
    elif probabilities is not None:
        raise InputError("there are probabilities, but no q, h, T or W has an axis of scenarios")
    for part in data:
        if part.distribution is not None:
            part.random = stage.random(part.name, part.distribution).ravel()


def _vector(name: str, given: Any, infinite: bool = False) -> Floats:
    vector = np.atleast_1d(_checks.real_array(name, given, infinite=infinite).squeeze())
    if vector.ndim != 1:
        raise InputError(f"{name} must be a vector, not of shape {vector.shape}")
    return vector


def _check_shape(name: str, shape: tuple[int, ...], side: str, rows: int, cost: str, columns: int) -> None:
    if shape != (rows, columns):
        raise InputError(f"{name} has shape {shape}, but {side} has length {rows} and {cost} has length {columns}")


def _variables(stage: Stage, name: str, count: int, bounds: Any, integrality: ArrayLike, prefix: str) -> Expression:
    """Declare a vector of variables, with bounds in any form that `linprog` takes."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return stage.var(name, count, lb=bounds.lb, ub=bounds.ub, integer=integrality)
    pairs = np.array((0, None) if bounds is None else bounds, dtype=object)
    if pairs.shape not in ((2,), (1, 2), (count, 2)):
        raise InputError(f"{prefix}bounds must be one (min, max) pair, or {count} of them")
    pairs = np.where(np.equal(pairs, np.array(None)), [-np.inf, np.inf], pairs).reshape(-1, 2)
    lower, upper = _checks.real_array(f"{prefix}bounds", pairs, infinite=True).T
    return stage.var(name, count, lb=lower, ub=upper, integer=integrality)
