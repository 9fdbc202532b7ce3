"""Tables of returns, and the usual ways in which they are something else."""

from typing import Any

import numpy as np

from stochcore import _checks
from stochcore._errors import InputError, warn
from stochcore._problem.names import labels_of
from stochcore._types import Bools, Floats

# These recognize a table that holds something other than plain returns. Looser ones would catch more mistakes, and warn
# about real returns that are merely wild.
_GROSS_LOW, _GROSS_HIGH = 0.75, 1.35  # the range of every asset's median, for gross returns; prices are above the first
_BELOW_TOTAL_LOSS = 0.005  # a larger share of entries under -1 means percentages
_PERCENT_SIZE, _PERCENT_LOSSES, _PERCENT_GAIN = 0.3, 0.05, 1.5  # so do this median size, share of losses and best gain
_INSPECTED_ROWS = 5000  # more take longer, and hardly change the medians


def complete_rows(name: str, given: Any, drop_missing: bool) -> tuple[Floats, Bools]:
    """A table of periods by assets with its NaN, and which periods have none."""
    labels = labels_of(given)
    try:
        table = (
            given.to_numpy(dtype=float, na_value=np.nan)
            if labels
            else np.ma.filled(np.ma.asarray(given, float), np.nan)
        )
    except (TypeError, ValueError):
        table = _checks.real_array(name, given)
    if table.ndim != 2 or not table.size:
        raise InputError(f"{name} must be a table of periods by assets, not of shape {table.shape}")
    for row, column in np.argwhere(np.isinf(table) if drop_missing else ~np.isfinite(table))[:1].tolist():
        place = f"[{row}, {column}]" + (f" ({labels[0][row]}, {labels[1][column]})" if labels else "")
        fault = "an infinity" if np.isinf(table[row, column]) else "a missing value (NaN)"
        raise InputError(
            f"{name} holds {fault} at {place}" + "; drop_missing leaves out such periods" * ("NaN" in fault)
        )
    whole = ~np.isnan(table).any(axis=1)
    if not whole.any():
        raise InputError(f"every period of {name} lacks some value")
    return table, whole


def warn_if_not_returns(table: Floats, name: str = "the returns") -> None:
    """Warn if a table looks like gross returns, prices or percentages."""
    some = table[:: len(table) // _INSPECTED_ROWS + 1]
    middle, size = np.median(some, axis=0), np.median(np.abs(some))
    is_large = size > _PERCENT_SIZE and (some < 0).mean() > _PERCENT_LOSSES and some.max() > _PERCENT_GAIN
    if some.min() > 0 and ((middle > _GROSS_LOW) & (middle < _GROSS_HIGH)).all():
        what, kind = "gross returns, near 1", "gross"
    elif some.min() > 0 and size > _GROSS_LOW:
        what, kind = "prices", "prices"
    elif (some < -1).mean() > _BELOW_TOTAL_LOSS or is_large:
        what, kind = "percentages", "percent"
    else:
        return
    warn(f"{name} look like {what}, but are taken as plain returns (0.01 is 1%); as_returns converts the kind {kind!r}")
