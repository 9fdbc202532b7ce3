"""The hash by which files of format version 1 name their problem. It is kept to read them, and must never change."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from stochcore._problem.product_distribution import ProductDistribution, Table
from stochcore._problem.program import Program
from stochcore._problem.stage_dependence import Chain
from stochcore._types import Floats
from stochcore.risk._measures import Measure, reweighted


def version1_hash(program: Program) -> str:
    """Numbers count in single precision, and functions by their values at nine points."""
    core, terms, chain = program.core, program.terms, Chain.of(program.process)
    parts: list[Any] = [program.column_starts, program.row_starts, core.cost, core.offset, core.integer]
    parts += [core.column_lower, core.column_upper, core.row_lower, core.row_upper]
    parts += [terms.kind, terms.row, terms.column, terms.component, terms.weight, *chain.states]
    for matrix in (core.matrix, chain.lags, *chain.transitions):
        parts += [matrix.indptr, matrix.indices, matrix.data]
    for block in chain.noise.joint.blocks:
        if isinstance(block, Table):
            parts += [block.values, block.probabilities]
        else:
            points = (np.arange(9 * block.dimension, dtype=np.float64).reshape(9, -1) * 0.618 + 0.05) % 0.98 + 0.01
            parts += [ProductDistribution((block,)).invert(points), block.mean()]
    if chain.curves:
        parts.append(_nine_paths(chain))
    for measure in (*program.risk, *program.limits):
        if isinstance(measure, Measure):
            parts.append(reweighted(measure, np.arange(999.0) ** 2, np.arange(999, 0, -1) / 499_500))
        else:
            parts.append(0 if measure is None else list(repr(measure).encode()))
    digest = hashlib.sha256()
    for part in map(np.asarray, parts):
        digest.update(
            np.array(part.size, "<i8").tobytes()
            + (part + 0).astype("<f4" if part.dtype.kind == "f" else "<i8").tobytes()
        )
    return digest.hexdigest()


def _nine_paths(chain: Chain) -> Floats:
    """A Markov chain takes the median of its transitions in the order of their states, unlike in `Chain.follow`."""
    noise, state = chain.noise.joint, 0
    paths = noise.invert(np.linspace(0.05, 0.95, 9)[:, None].repeat(noise.coordinates, 1))
    for span, transitions, states in zip(chain.spans, chain.transitions, chain.states, strict=True):
        if len(states) > 1:
            sums, (first, end) = np.append(0, transitions.data.cumsum()), transitions.indptr[state : state + 2]
            entry = sums.searchsorted(sums[first] + 0.5 * (sums[end] - sums[first]), "right") - 1
            state = transitions.indices[entry.clip(first, end - 1)]
        else:
            state = 0
        paths[:, span] += states[state]
    chain.with_lags(paths)
    for stage, span in enumerate(chain.spans):
        chain.apply_curves(stage, paths[:, span])
    return paths
