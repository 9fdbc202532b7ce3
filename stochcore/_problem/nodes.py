"""The nodes of a finite process: each stage's outcomes, which of them have the same cost-to-go, and what follows them.

Outcomes share a node if their Markov states have the same transitions and they remember the same values. So a
stagewise independent process has one node a stage, and a tree one for each of its own.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stochcore._errors import NotApplicableError
from stochcore._problem.stage_dependence import Chain, nearest_rows
from stochcore._problem.staging import Staging
from stochcore._threads import check_deadline
from stochcore._types import Floats, Ints, Sparse
from stochcore.kernels._passes import tour
from stochcore.kernels._stage_data import Successors

_MOST_NUMBERS, _MOST_NODES = 5 * 10**7, 10**6  # in one stage; more would exhaust the memory before any cut is made
_MOST_TOUR_WORK = 10**9  # operations; past this, ordering the outcomes well costs more than the pivots that it saves
_SAME_DIGITS = 13  # remembered values that agree to so many decimals of their size share a node
_FAR = 1e15  # outcomes are held within this while they are ordered, since one may stand for "no bound"


@dataclass(frozen=True, eq=False)
class StageNodes:
    """The outcomes and the nodes of one stage."""

    outcomes: Floats  # a row for each: the subproblem's inputs
    node_of: Ints  # by outcome
    successors: Successors
    kind_of: Ints  # by Markov state: which transitions it has
    kinds: Ints  # the same by node
    memory: Floats  # by node: the remembered values, in `units`
    units: Floats  # the sizes of the remembered components

    @property
    def nodes(self) -> int:
        return len(self.kinds)

    def locate(self, states: Ints, memory: Floats) -> Ints:
        """The node for each Markov state and its remembered values, or the nearest one if they are off the graph."""
        found, kinds = np.zeros(len(states), np.int32), self.kind_of[states]
        if not memory.shape[1]:
            return self.kinds.searchsorted(kinds).clip(max=self.nodes - 1).astype(np.int32)
        for kind in np.unique(kinds):
            options = np.flatnonzero(self.kinds == kind) if kind in self.kinds else np.arange(self.nodes)
            found[kinds == kind] = options[nearest_rows(self.memory[options], memory[kinds == kind] / self.units)]
        return found


class _ListedStage(NamedTuple):
    """One stage, before its own successors are known. A history is a distinct row of remembered values."""

    arrivals: Successors  # of the stage before
    outcomes: Floats
    node_of: Ints
    kind_of: Ints
    states: Ints  # by node: one of its Markov states
    histories: Ints  # by node
    memory: Floats  # by history
    remembered: Ints  # the components that `memory` holds
    units: Floats

    def with_successors(self, successors: Successors) -> StageNodes:
        kinds, memory = self.kind_of[self.states], self.memory[self.histories] / self.units
        return StageNodes(self.outcomes, self.node_of, successors, self.kind_of, kinds, memory, self.units)


def nodes_by_stage_of(staging: Staging, chain: Chain) -> list[StageNodes]:
    """`chain` is the staging's own, or that with other noise. Its noise is finite."""
    one, nothing = np.zeros(1, np.int64), np.empty(0, np.int64)
    before_the_root = _ListedStage(
        Successors.none(1), np.empty(0), one, one, one, one, np.empty((1, 0)), nothing, np.empty(0)
    )
    found, listing = [], _listed(staging, chain, 0, before_the_root)
    for t in range(1, len(staging.subproblems)):
        following = _listed(staging, chain, t, listing)
        found.append(listing.with_successors(following.arrivals))
        listing = following
    return [*found, listing.with_successors(Successors.none(len(listing.states)))]


def _listed(staging: Staging, chain: Chain, t: int, before: _ListedStage) -> _ListedStage:
    """Stage t has an outcome for each value of its noise, with each pair of a history and a state that is reached."""
    check_deadline()
    subproblem, span, count = staging.subproblems[t], chain.spans[t], len(chain.states[t])
    distribution, steps = chain.noise.distributions[t], chain.transitions[t]
    noise, probabilities = distribution.outcomes(0, int(distribution.size))
    steps = steps if steps.shape[0] == len(before.states) == 1 else steps[before.states]
    reached = before.histories.repeat(np.diff(steps.indptr)) * count + steps.indices
    pairs, pair_of = np.unique(reached, return_inverse=True)
    known, first_own = np.append(before.remembered, np.arange(span.start, span.stop)), len(before.remembered)
    if max(len(pairs) * (len(known) + 1), steps.nnz) * len(noise) > _MOST_NUMBERS:
        raise _too_large(t)
    history, state = (part.repeat(len(noise)) for part in np.divmod(pairs, count))
    values = np.hstack([before.memory[history], chain.states[t][state] + np.tile(noise, (len(pairs), 1))])
    if chain.lags.nnz and staging.remembered[span].any():
        values[:, first_own:] += values @ chain.lags[span][:, known].T * staging.remembered[span]
    chain.apply_curves(t, values[:, first_own:])

    check_deadline()
    is_final = t + 1 == len(staging.subproblems)
    kind_of = np.zeros(count, np.int64) if is_final else _kinds(chain.transitions[t + 1])
    units = np.maximum(staging.extent[subproblem.memory], 1e-300)
    memory = values[:, known.searchsorted(subproblem.memory)]
    distinct, history = _distinct((memory / units).round(_SAME_DIGITS) + 0.0)
    check_deadline()
    _, first, node_of = np.unique(kind_of[state] * len(distinct) + history, return_index=True, return_inverse=True)
    if len(first) > _MOST_NODES:
        raise _too_large(t)
    order = _order(noise)
    return _ListedStage(
        arrivals=Successors(
            stage=t,
            start=steps.indptr.astype(np.int64) * len(noise),
            outcome=np.add.outer(pair_of * len(noise), order).ravel(),
            probability=np.outer(steps.data, probabilities[order]).ravel(),
        ),
        outcomes=np.ascontiguousarray(values[:, known.searchsorted(subproblem.inputs)]),
        node_of=node_of.astype(np.int32),
        kind_of=kind_of,
        states=state[first],
        histories=history[first],
        memory=memory[distinct],
        remembered=subproblem.memory,
        units=units,
    )


def _too_large(stage: int) -> NotApplicableError:
    return NotApplicableError(
        f"stage {stage + 1} has too many outcomes and histories to list. A cost or coefficient that depends on earlier "
        "random values needs its own cuts for each history: take fewer samples, or state those values as a Markov chain"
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
    """A number for each Markov state, which is the same where the transitions are."""
    seen: dict[tuple[bytes, bytes], int] = {}
    spans = map(slice, transitions.indptr, transitions.indptr[1:])
    keys = ((transitions.indices[span].tobytes(), transitions.data[span].tobytes()) for span in spans)
    return np.array([seen.setdefault(key, len(seen)) for key in keys])


def _order(noise: Floats) -> Ints:
    """An order in which like outcomes follow each other, so that each solve is a few pivots from the last."""
    noise = noise.clip(-_FAR, _FAR)
    order = np.argsort(noise.sum(axis=1), kind="stable")
    return order[tour(noise[order])] if len(noise) > 2 and len(noise) * noise.size <= _MOST_TOUR_WORK else order
