"""What every portfolio model starts from and ends with."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._modeling.expression import Expression
from stochcore._modeling.model import Stage
from stochcore._problem.linear import LinearProgram
from stochcore._problem.names import labels_of
from stochcore._problem.result import Status
from stochcore._solvers import solver_for
from stochcore._types import Floats
from stochcore.control._returns import complete_rows, warn_if_not_returns

KINDS = ("plain", "percent", "gross", "prices")

# Weights are kept within this, and a portfolio that gets near it counts as unbounded. A larger limit allows more
# leverage, and costs digits.
FAR = 1e6
TINY = 1e-300  # stands in for zero where it is divided by
_UNIT_ROWS = 1000  # periods from which the typical size of a return is taken; only its order of magnitude matters
_TARGET_SLACK = 1e-10  # in that unit; a target may pass the best mean by this, which is round-off
_ZERO_WEIGHT = 1e-11  # a smaller weight is a solver's round-off, and is reported as 0; more would upset the budget


class Options(TypedDict, total=False):
    """What all the models take.

    Attributes:
        probabilities: Of the periods; by default equal.
        lb: The least weights: by default 0, and None for no limit.
        ub: The most.
        A_ub: With `b_ub`, further limits `A_ub @ weights <= b_ub`.
        b_ub: See `A_ub`.
        drop_missing: Leave out the periods that lack a value.
    """

    probabilities: ArrayLike | None
    lb: ArrayLike | None
    ub: ArrayLike | None
    A_ub: ArrayLike
    b_ub: ArrayLike
    drop_missing: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class Portfolio:
    """Shares of wealth, and the mean and risk of their return in a period.

    Attributes:
        status: As in `Result`. If it is "infeasible" or "unbounded", there are no weights and the numbers are NaN.
        weights: An array, or a pandas Series if the returns were a DataFrame.
        mean: After any costs of trading.
        risk: By the model's own measure; where it has none, the standard deviation.
    """

    status: Status
    weights: Any
    mean: float
    risk: float


def as_returns(table: Any, kind: str, *, drop_missing: bool = False) -> Any:
    """Plain returns, in which 0.01 is 1%, from a table of the kind "plain", "percent", "gross" or "prices"."""
    values, _ = complete_rows("the table", table, drop_missing)
    if _checks.one_of("kind", kind, KINDS) == "prices":
        for row, column in np.argwhere(values <= 0)[:1].tolist():
            raise InputError(f"the price at [{row}, {column}] is {values[row, column]:g}, and must be above 0")
        values = values[1:] / values[:-1]
    values = values / 100 if kind == "percent" else values - (kind != "plain")
    whole = ~np.isnan(values).any(axis=1)
    if labels_of(table) is None:
        return values[whole]
    return type(table)(values[whole], index=table.index[len(table) - len(values) :][whole], columns=table.columns)


class Market:
    """A checked table of returns, with the limits on the weights.

    `returns` has the periods that can happen, and `kept` says which of the given ones those are. `allowed` is an LP
    with no costs whose solutions are the allowed weights. `unit` is the typical size of a return, by which programs are
    scaled.
    """

    def __init__(self, returns: Any, options: Options) -> None:
        for name in set(options) - set(Options.__annotations__):
            raise TypeError(f"unexpected keyword argument {name!r}{_checks.suggestion(name, Options.__annotations__)}")
        table, whole = complete_rows("returns", returns, options.get("drop_missing", False))
        probabilities = _checks.probabilities_of("the probabilities", options.get("probabilities"), len(table))
        self.kept, self.labels = whole & (probabilities > 0), labels_of(returns)
        if not self.kept.any():
            raise InputError("no period with all its values has a probability above 0")
        self.returns = np.ascontiguousarray(table if self.kept.all() else table[self.kept])
        self.probabilities, self.count = probabilities[self.kept] / probabilities[self.kept].sum(), table.shape[1]
        warn_if_not_returns(self.returns)
        self.means = self.probabilities @ self.returns
        self.unit = float(np.abs(self.returns[:: len(table) // _UNIT_ROWS + 1]).mean()) or 1.0
        limits = _checks.real_array("A_ub", options.get("A_ub", np.empty((0, self.count))))
        if limits.shape[1:] != (self.count,) or ("A_ub" in options) != ("b_ub" in options):
            raise InputError(f"A_ub needs a column for each of the {self.count} assets, and goes with b_ub")
        sides = _checks.broadcast("b_ub", options.get("b_ub", 0.0), limits.shape[:1])
        self.allowed = LinearProgram(
            np.zeros(self.count),
            sparse.csr_array(np.vstack([np.ones(self.count), limits])),
            self.by_asset("lb", options.get("lb", 0.0), -math.inf),
            self.by_asset("ub", options.get("ub"), math.inf),
            np.append(1.0, sides - np.inf),
            np.append(1.0, sides),
            np.zeros(self.count, bool),
        )

    def by_asset(self, name: str, given: Any, default: float) -> Floats:
        """One number for each asset, or `default` for all if none is given. A pandas Series goes by its labels."""
        if self.labels and labels_of(given):
            for label in self.labels[1].difference(given.index):
                raise InputError(f"{name} has no value for {label!r}")
            given = given.loc[self.labels[1]]
        values = _checks.real_array(name, default if given is None else given, infinite=True)
        if values.shape not in ((), (self.count,)):
            raise InputError(f"{name} has shape {values.shape}, but there are {self.count} assets")
        return values + np.zeros(self.count)

    @cached_property
    def covariance(self) -> Floats:
        centered = (self.returns - self.means) * np.sqrt(self.probabilities)[:, None]
        return centered.T @ centered

    def reach(self) -> tuple[float, float]:
        """The least and the most mean of any allowed portfolio."""
        ends = [solver_for(replace(self.allowed, cost=sign * self.means / self.unit)).solve() for sign in (1, -1)]
        if ends[0].status == "infeasible":
            raise InputError("no weights that add up to 1 meet lb, ub and A_ub")
        return ends[0].objective * self.unit, -ends[1].objective * self.unit

    def with_target(self, target: float | None) -> LinearProgram:
        """The portfolios whose mean is at least `target`."""
        (low, high), lp = self.reach(), self.allowed
        if target is None:
            return lp
        if _checks.finite("target", target) > high + _TARGET_SLACK * self.unit:
            raise InputError(
                f"the target {target:g} cannot be reached: the mean can range from {low:.6g} to {high:.6g}"
            )
        rows = sparse.vstack([lp.matrix, sparse.csr_array(self.means[None] / self.unit)], format="csr")
        least = min(target, high) / self.unit
        return replace(
            lp, matrix=rows, row_lower=np.append(lp.row_lower, least), row_upper=np.append(lp.row_upper, np.inf)
        )

    def weights_in(self, stage: Stage, slack: float = 0.0) -> Expression:
        """The allowed weights, as a stage's variables. Up to `slack` may be left in cash."""
        lp = self.allowed
        weights = stage.var("weights", self.count, lb=lp.column_lower, ub=lp.column_upper)
        stage.subject_to(lp.matrix @ weights <= lp.row_upper, weights.sum() >= 1 - slack)
        return weights

    def box(self, why: str) -> tuple[Floats, Floats]:
        """Finite bounds on each weight."""
        lower, upper = self.allowed.column_lower, self.allowed.column_upper
        if not np.isfinite(lower).all():
            raise InputError(f"{why} needs a finite lb for every asset")
        return lower, np.minimum(upper, 1 - lower.sum() + lower)

    def labelled(self, values: Floats) -> Any:
        """The values as a Series by asset, if the returns were a DataFrame."""
        return values if self.labels is None else _checks.optional("pandas", "tables").Series(values, self.labels[1])

    def cleaned(self, x: Floats) -> Floats:
        """A solver's weights, with round-off set to zero and within their bounds."""
        return np.where(np.abs(x) < _ZERO_WEIGHT, 0.0, x).clip(self.allowed.column_lower, self.allowed.column_upper)

    def facts(self, x: Floats | None, status: Status = "optimal", risk: Any = None) -> dict[str, Any]:
        """The fields of a `Portfolio`. `risk` is a function of the returns and their probabilities."""
        if x is None:
            return {"status": status, "weights": None, "mean": math.nan, "risk": math.nan}
        outcomes = self.returns @ (x := self.cleaned(x))
        size = variance(outcomes, self.probabilities) ** 0.5 if risk is None else risk(outcomes, self.probabilities)
        return {"status": status, "weights": self.labelled(x), "mean": float(self.means @ x), "risk": size}


def variance(outcomes: Floats, probabilities: Floats) -> float:
    return float(probabilities @ (outcomes - probabilities @ outcomes) ** 2)


def deviation(outcomes: Floats, probabilities: Floats) -> float:
    """The mean absolute deviation."""
    return float(probabilities @ np.abs(outcomes - probabilities @ outcomes))
