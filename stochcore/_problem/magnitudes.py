"""The typical sizes of a program's numbers. All are powers of two, so scaling by them loses no digit."""

import numpy as np

from stochcore._problem.linear import INFINITE
from stochcore._types import Floats, Ints

ORDINARY_SIZES = (2.0**-8, 2.0**20)
"""Quantities in this range are well within the reach of absolute tolerances near 1e-9."""

SMALL_COSTS = 0.1
"""The quantile that stands for the small costs. A lower one protects more of them, but follows stray tiny ones."""

_LEAST_COST_UNIT = 1e-8  # relative to the largest cost; a smaller unit would leave that cost too large for a solver
_EQUILIBRATION_PASSES = 4  # more bring the entries little nearer to 1, and each is a pass over the matrix
_MOST_EXPONENT = 30  # of a factor; more would even out wilder matrices, but could push bounds to infinity


def power_of_two(value: float) -> float:
    """The power of two that is nearest to a positive value, in ratio."""
    return float(np.exp2(np.round(np.log2(value))))


def typical(values: Floats, quantile: float = 0.5) -> float:
    """About that quantile of the sizes of the finite, nonzero values, or 1 if there are none."""
    sizes = np.abs(values)
    sizes = np.sort(sizes[(sizes > 0) & (sizes < INFINITE)])
    return power_of_two(sizes[int(quantile * (len(sizes) - 1))]) if len(sizes) else 1.0


def cost_unit(costs: Floats) -> float:
    """What to divide costs by for a solver whose tolerances are absolute.

    It follows the small costs, which penalties many orders larger must not push under the tolerance.
    """
    unit = typical(costs, SMALL_COSTS)
    return max(unit, power_of_two(np.abs(costs).max(initial=unit) * _LEAST_COST_UNIT))


def equilibrate(rows: Ints, columns: Ints, sizes: Floats, shape: tuple[int, int]) -> tuple[Floats, Floats]:
    """Row and column factors that bring a matrix's entries near 1, in the geometric mean."""
    kept = sizes > 0
    rows, columns, logs = rows[kept], columns[kept], np.log2(sizes[kept])
    in_row = np.maximum(np.bincount(rows, minlength=shape[0]), 1)
    in_column = np.maximum(np.bincount(columns, minlength=shape[1]), 1)
    row_logs, column_logs = np.zeros(shape[0]), np.zeros(shape[1])
    for _ in range(_EQUILIBRATION_PASSES if logs.any() else 0):
        row_logs = -np.bincount(rows, logs + column_logs[columns], shape[0]) / in_row
        column_logs = -np.bincount(columns, logs + row_logs[rows], shape[1]) / in_column
    row_logs, column_logs = (np.round(own).clip(-_MOST_EXPONENT, _MOST_EXPONENT) for own in (row_logs, column_logs))
    return np.exp2(row_logs), np.exp2(column_logs)
