"""The labels that a distribution has from the pandas data that it was made of."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stochcore._errors import InputError
from stochcore._modeling.labels import Axis, Labels, Operand, Owner, arranged, broadcast, table_labels
from stochcore._problem.distributions import Distribution, as_distribution
from stochcore._problem.names import Axes, axes_of
from stochcore._problem.processes import Autoregressive


def labeled_distribution(
    name: str, distribution: Any, shape: tuple[int, ...] | None, labels: Any
) -> tuple[Any, Labels]:
    """The law of the random array `name`, and the labels along its axes.

    If `labels` are the law's own in another order, its components are put in that order.
    """
    if isinstance(distribution, Autoregressive):
        if labels is not None and distribution.noise[0]._labels is not None:
            _require_order_of_noise(name, distribution, axes_of(name, distribution.shape, labels))
        return distribution, None
    distribution, own = (
        (distribution, _as_data(distribution._labels))
        if isinstance(distribution, Distribution)
        else _with_aligned_parameters(name, distribution)
    )
    if own is None or labels is None:
        return distribution, own
    one = as_distribution(distribution, repr(name))
    axes = axes_of(name, one.shape if shape is None else shape, labels)[-len(one.shape) :]
    positions = np.arange(len(one._offset)).reshape(one.shape)
    places = arranged(Operand(positions, own), axes, name)
    if places is positions:
        return one, own
    order = places.ravel()
    return Distribution(places.shape, one._distribution.blocks, one._offset[order], one._matrix[order]), own


def _as_data(axes: Sequence[Any] | None) -> Labels:
    return None if axes is None else tuple(Axis((axis,), Owner.DATA) for axis in axes)


def _with_aligned_parameters(name: str, distribution: Any) -> tuple[Any, Labels]:
    """A frozen SciPy law keeps its parameters as given, so `norm(means, spreads)` may hold two Series."""
    if not all(hasattr(distribution, part) for part in ("dist", "args", "kwds")):
        return distribution, None
    given = {**dict(enumerate(distribution.args)), **distribution.kwds}
    if not any(map(table_labels, given.values())):
        return distribution, None
    arrays, whole = {}, Operand(np.zeros(()), None)
    for key, value in given.items():
        _, arrays[key], labels = broadcast(whole, Operand(np.asarray(value), table_labels(value)), lambda: repr(name))
        whole = Operand(np.broadcast_arrays(whole.array, arrays[key])[0], labels)
    return distribution.dist(
        *(arrays[k] for k in range(len(distribution.args))), **{key: arrays[key] for key in distribution.kwds}
    ), whole.labels


def _require_order_of_noise(name: str, process: Autoregressive, axes: Axes) -> None:
    positions = np.arange(process.shape[0])
    if arranged(Operand(positions, _as_data(process.noise[0]._labels)), axes, name) is not positions:
        raise InputError(
            f"the labels of {name!r} are those of its noise in another order; leave them out, or reorder the noise"
        )
