"""Scale factors. All are powers of two, so scaling loses no digit."""

import numpy as np

from stochcore._types import Floats, Ints

ORDINARY_SIZES = (2.0**-8, 2.0**20)
"""Quantities in this range are well within the reach of absolute tolerances near 1e-9."""


def power_of_two(value: float) -> float:
    return float(np.exp2(np.round(np.log2(value))))


def typical(values: Floats, quantile: float = 0.5) -> float:
    """About that quantile of the sizes of the finite, nonzero values, or 1 if there are none."""
    sizes = np.abs(values)
    sizes = np.sort(sizes[(sizes > 0) & (sizes < 1e20)])
    return power_of_two(sizes[int(quantile * (len(sizes) - 1))]) if len(sizes) else 1.0


def cost_unit(costs: Floats) -> float:
    """What to divide costs by for a solver whose tolerances are absolute.

    It follows the small costs, which penalties many orders larger must not push under the tolerance.
    """
    unit = typical(costs, 0.1)
    return max(unit, power_of_two(np.abs(costs).max(initial=unit) * 1e-8))


def equilibrate(rows: Ints, columns: Ints, sizes: Floats, shape: tuple[int, int]) -> tuple[Floats, Floats]:
    """Row and column factors that bring a matrix's entries near 1, in the geometric mean."""
    kept = sizes > 0
    rows, columns, logs = rows[kept], columns[kept], np.log2(sizes[kept])
    in_row = np.maximum(np.bincount(rows, minlength=shape[0]), 1)
    in_column = np.maximum(np.bincount(columns, minlength=shape[1]), 1)
    row_logs, column_logs = np.zeros(shape[0]), np.zeros(shape[1])
    for _ in range(4 if logs.any() else 0):
        row_logs = -np.bincount(rows, logs + column_logs[columns], shape[0]) / in_row
        column_logs = -np.bincount(columns, logs + row_logs[rows], shape[1]) / in_column
    return np.exp2(np.round(row_logs).clip(-30, 30)), np.exp2(np.round(column_logs).clip(-30, 30))
