"""The labels that a distribution has from the pandas data that it was made of."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from stochcore._errors import InputError
from stochcore._modeling.labels import Axis, Labels, Operand, Owner, arranged, broadcast, table_labels
from stochcore._problem.distributions import Distribution, as_distribution, data_axes, permuted
from stochcore._problem.names import Axes, axes_of
from stochcore._problem.processes import Autoregressive


def labeled_distribution(name: str, given: Any, shape: tuple[int, ...] | None, labels: Any) -> tuple[Any, Labels]:
    """The distribution of the random array `name`, and the labels along its axes.

    If `labels` are the distribution's own in another order, its elements are put in that order.
    """
    if isinstance(given, Autoregressive):
        if labels is not None and data_axes(given.noise[0]) is not None:
            _require_order_of_noise(name, given, axes_of(name, given.shape, labels))
        return given, None
    if isinstance(given, Distribution):
        own = _as_data(data_axes(given))
    else:
        given, own = _with_aligned_parameters(name, given)
    if own is None or labels is None:
        return given, own
    one = as_distribution(given, repr(name))
    axes = axes_of(name, one.shape if shape is None else shape, labels)[-len(one.shape) :]
    positions = np.arange(math.prod(one.shape)).reshape(one.shape)
    places = arranged(Operand(positions, own), axes, name)
    return one if places is positions else permuted(one, places), own


def _as_data(axes: Sequence[Any] | None) -> Labels:
    return None if axes is None else tuple(Axis((axis,), Owner.DATA) for axis in axes)


def _with_aligned_parameters(name: str, distribution: Any) -> tuple[Any, Labels]:
    """A frozen SciPy distribution keeps its parameters as given, so `norm(means, spreads)` may hold two Series."""
    if not all(hasattr(distribution, part) for part in ("dist", "args", "kwds")):
        return distribution, None
    given = {**dict(enumerate(distribution.args)), **distribution.kwds}
    if not any(map(table_labels, given.values())):
        return distribution, None
    arrays, whole = {}, Operand(np.zeros(()), None)
    for key, value in given.items():
        _, arrays[key], labels = broadcast(whole, Operand(np.asarray(value), table_labels(value)), lambda: repr(name))
        whole = Operand(np.broadcast_arrays(whole.array, arrays[key])[0], labels)
    positional = [arrays[k] for k in range(len(distribution.args))]
    return distribution.dist(*positional, **{key: arrays[key] for key in distribution.kwds}), whole.labels


def _require_order_of_noise(name: str, process: Autoregressive, axes: Axes) -> None:
    positions = np.arange(process.shape[0])
    if arranged(Operand(positions, _as_data(data_axes(process.noise[0]))), axes, name) is not positions:
        raise InputError(
            f"the labels of {name!r} are those of its noise in another order; leave them out, or reorder the noise"
        )
