"""The outcomes of each stage of a finite process, and which of them have the same future.

Outcomes share a node if their Markov states have the same transitions and they remember the same values. So a
stagewise independent process has one node a stage, and a tree one for each of its own.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from stochcore._errors import NotApplicableError
from stochcore._problem.stage_dependence import Chain, nearest_rows
from stochcore._problem.staging import Staging
from stochcore._threads import check_deadline
from stochcore._types import Floats, Ints, Sparse
from stochcore.kernels._passes import tour

_MOST_NUMBERS, _MOST_NODES = 5 * 10**7, 10**6  # in one stage
_MOST_TOUR = 10**9  # operations


@dataclass(frozen=True, eq=False)
class StageNodes:
    """One stage. Node n of the stage before leads to the outcomes `child[child_start[n] : child_start[n + 1]]`."""

    outcomes: Floats  # the plan's inputs
    node_of: Ints
    child_start: Ints
    child: Ints
    chance: Floats
    kind_of: Ints  # each Markov state: which transitions it has
    kinds: Ints  # of each node
    memory: Floats  # of each node, in units of the components' sizes
    units: Floats

    @property
    def nodes(self) -> int:
        return len(self.kinds)

    def children(self, nodes: Ints) -> tuple[Ints, Ints]:
        """For the children of some nodes of the stage before: whose each one is, and its place in `child`."""
        counts = np.diff(self.child_start)[nodes]
        owner = np.arange(len(nodes)).repeat(counts)
        return owner, np.arange(len(owner)) + (self.child_start[nodes] - counts.cumsum() + counts)[owner]

    def locate(self, states: Ints, memory: Floats) -> Ints:
        """The node for each Markov state and remembered values; off the graph, the nearest."""
        found, kinds = np.zeros(len(states), np.int32), self.kind_of[states]
        if not memory.shape[1]:
            return self.kinds.searchsorted(kinds).clip(max=self.nodes - 1).astype(np.int32)
        for kind in np.unique(kinds):
            options = np.flatnonzero(self.kinds == kind) if kind in self.kinds else np.arange(self.nodes)
            found[kinds == kind] = options[nearest_rows(self.memory[options], memory[kinds == kind] / self.units)]
        return found


def nodes_by_stage_of(staging: Staging, chain: Chain) -> list[StageNodes]:
    """`chain` is the staging's own, or that with other noise. Its noise is finite."""
    nodes_by_stage, kept, memory = [], np.empty(0, np.int64), np.empty((1, 0))
    states, histories = np.zeros(1, np.int64), np.zeros(1, np.int64)  # of each node: a Markov state, and which memory
    for t, subproblem in enumerate(staging.subproblems):
        check_deadline()
        distribution, span, count = chain.noise.distributions[t], chain.spans[t], len(chain.states[t])
        noise, probabilities = distribution.outcomes(0, int(distribution.size))
        steps = (
            chain.transitions[t] if chain.transitions[t].shape[0] == len(states) == 1 else chain.transitions[t][states]
        )
        pairs, pair_of = np.unique(histories.repeat(np.diff(steps.indptr)) * count + steps.indices, return_inverse=True)
        known = np.append(kept, np.arange(span.start, span.stop))
        if max(len(pairs) * (len(known) + 1), steps.nnz) * len(noise) > _MOST_NUMBERS:
            raise _too_large(t)
        history, state = (part.repeat(len(noise)) for part in np.divmod(pairs, count))
        values = np.hstack([memory[history], chain.states[t][state] + np.tile(noise, (len(pairs), 1))])
        if chain.lags.nnz and staging.remembered[span].any():
            values[:, len(kept) :] += values @ chain.lags[span][:, known].T * staging.remembered[span]
        chain.apply_curves(t, values[:, len(kept) :])

        check_deadline()
        kind_of = _kinds(chain.transitions[t + 1]) if t + 1 < len(staging.subproblems) else np.zeros(count, np.int64)
        kept, units = subproblem.memory, np.maximum(staging.extent[subproblem.memory], 1e-300)
        memory = values[:, known.searchsorted(kept)]
        first, history = _distinct((memory / units).round(13) + 0.0)
        check_deadline()
        memory = memory[first]
        _, first, node_of = np.unique(kind_of[state] * len(memory) + history, return_index=True, return_inverse=True)
        if len(first) > _MOST_NODES:
            raise _too_large(t)
        states, histories, order = state[first], history[first], _order(noise)
        nodes_by_stage.append(
            StageNodes(
                np.ascontiguousarray(values[:, known.searchsorted(subproblem.inputs)]),
                node_of.astype(np.int32),
                steps.indptr.astype(np.int64) * len(noise),
                np.add.outer(pair_of * len(noise), order).ravel(),
                np.outer(steps.data, probabilities[order]).ravel(),
                *(kind_of, kind_of[states], memory[histories] / units, units),
            )
        )
    return nodes_by_stage


def _too_large(stage: int) -> NotApplicableError:
    return NotApplicableError(
        f"stage {stage + 1} has too many outcomes and histories to list. A cost or coefficient that depends on earlier "
        "random values needs a future for each history: take fewer samples, or state those values as a Markov chain"
    )


def _distinct(rows: Floats) -> tuple[Ints, Ints]:
    """The first of each kind of row, and each row's kind."""
    if not rows.shape[1]:
        return np.zeros(1, np.int64), np.zeros(len(rows), np.int64)
    order = np.lexsort(rows.T[::-1])
    new, kinds = np.append(True, (rows[order[1:]] != rows[order[:-1]]).any(axis=1)), np.empty(len(rows), np.int64)
    kinds[order] = new.cumsum() - 1
    return order[new], kinds


def _kinds(transitions: Sparse) -> Ints:
    seen: dict[tuple[bytes, bytes], int] = {}
    spans = map(slice, transitions.indptr, transitions.indptr[1:])
    keys = ((transitions.indices[span].tobytes(), transitions.data[span].tobytes()) for span in spans)
    return np.array([seen.setdefault(key, len(seen)) for key in keys])


def _order(noise: Floats) -> Ints:
    """Like outcomes follow each other, so that each solve is a few pivots from the last."""
    order = np.argsort(noise.clip(-1e15, 1e15).sum(axis=1), kind="stable")
    return (
        order[tour(noise[order].clip(-1e15, 1e15))]
        if len(noise) > 2 and len(noise) * noise.size <= _MOST_TOUR
        else order
    )
