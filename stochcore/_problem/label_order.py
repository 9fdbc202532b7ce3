"""Putting pandas data in the order of other data that has the same labels."""

from __future__ import annotations

from typing import Any

import numpy as np

from stochcore._problem.names import labels_of
from stochcore._types import Ints


def labels_along(given: Any, axis: int) -> Any:
    """The labels along one axis of a pandas table, or None if there is no such axis or table."""
    labels = labels_of(given)
    return labels[axis] if labels is not None and axis < len(labels) else None


def order_of(own: Any, wanted: Any) -> Ints | None:
    """Where each wanted label is among one's own, or None unless they are the same distinct labels in another order."""
    if own is None or wanted is None or len(own) != len(wanted) or list(own) == list(wanted):
        return None
    places = {label: place for place, label in enumerate(own)}
    if len(places) != len(own) or places.keys() != set(wanted):
        return None
    return np.array([places[label] for label in wanted], dtype=np.int64)


def in_order_of(given: Any, *wanted: Any) -> Any:
    """A pandas table with each axis in the order of the wanted labels, where it has those. All else stays as it is."""
    for axis, labels in enumerate(wanted):
        if (order := order_of(labels_along(given, axis), labels)) is not None:
            given = given.take(order, axis=axis)
    return given


def square_in_order_of(given: Any, labels: Any) -> Any:
    """The same for a table with one set of labels on both axes. Its columns follow its rows in any case."""
    given = in_order_of(given, labels, labels)
    return in_order_of(given, None, labels_along(given, 0))
