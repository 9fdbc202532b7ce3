"""A multistage problem in the form of the compiled passes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from stochcore._cluster import Resident
from stochcore._problem.linear import BOUNDS, Kind, LinearProgram, Terms
from stochcore._problem.magnitudes import typical
from stochcore._problem.nodes import StageNodes, nodes_by_stage_of
from stochcore._problem.program import Program, StageProgram
from stochcore._problem.stage_dependence import Chain
from stochcore._problem.staging import Staging, Subproblem
from stochcore._recourse.compiled import CompiledForm
from stochcore._recourse.fallback import Fallback
from stochcore._threads import check_deadline
from stochcore._types import Floats, Ints, Sparse
from stochcore.kernels._passes import CompiledLayer
from stochcore.risk import MeanCVaR, Measure

_MOST_KIN = 32  # each gets a cut whenever one of them does
_STEEPEST = 2.0**20  # the most by which a later cost exceeds that of the cost-to-go's column
_IDLE_SIDE = 2.0**12  # times the sides that force a quantity
_NO_TERMS = Terms.of([])


def extended(
    lp: LinearProgram, cost: Floats, lower: float, rows: Sparse = None, sides: Any = ((), ())
) -> LinearProgram:
    """With more columns, which have no upper bound, and more rows over all the columns."""
    count = len(cost)
    matrix = sparse.csr_array((lp.matrix.data, lp.matrix.indices, lp.matrix.indptr), (lp.rows, lp.columns + count))
    return LinearProgram(
        np.append(lp.cost, cost),
        matrix if rows is None else sparse.vstack([matrix, rows], format="csr"),
        np.append(lp.column_lower, np.full(count, lower)),
        np.append(lp.column_upper, np.full(count, np.inf)),
        np.append(lp.row_lower, sides[0]),
        np.append(lp.row_upper, sides[1]),
        np.append(lp.integer, np.zeros(count, dtype=bool)),
    )


def with_program(stage: StageProgram, lp: LinearProgram) -> StageProgram:
    """The stage with a program that `extended` has made from its own."""
    old = stage.technology
    starts = np.append(old.indptr, np.full(lp.rows - stage.lp.rows, old.nnz))
    return replace(stage, lp=lp, technology=sparse.csr_array((old.data, old.indices, starts), (lp.rows, old.shape[1])))


class PolicyStage:
    """A plan whose program `lp` has columns for the future after its own. The last `groups` are held up by cuts."""

    def __init__(
        self,
        subproblem: Subproblem,
        lp: LinearProgram,
        stage_nodes: StageNodes,
        radius: float,
        *,
        groups: int = 0,
        following: StageNodes | None = None,
        kin: Ints | None = None,
        measure: Measure | None = None,
    ) -> None:
        self.subproblem, self.groups, self.measure = subproblem, groups, measure
        self.stage = stage = with_program(subproblem.stage, lp)
        self.center = center = (
            np.median(stage_nodes.outcomes, axis=0) if len(stage_nodes.outcomes) > 1 else stage_nodes.outcomes[0]
        )
        alone = StageProgram(lp, stage.terms, sparse.csr_array((lp.rows, 0)), _NO_TERMS)
        form = CompiledForm(alone, center, np.abs(stage_nodes.outcomes).max(axis=0), np.empty(0, np.int64))
        self.row_scale, self.column_scale = form.row_scale, form.column_scale
        known, random = stage.technology, stage.technology_terms
        rows = np.append(np.arange(lp.rows).repeat(np.diff(known.indptr)), random.row)
        weight, tail = (measure.weight, measure.tail) if type(measure) is MeanCVaR else (-1.0 if measure else 0.0, 1.0)
        self.kernel = CompiledLayer(
            form.kernel,
            incoming=known.shape[1],
            groups=groups,
            own_columns=subproblem.stage.lp.columns,
            state_column=subproblem.state_columns,
            state_scale=form.column_scale[subproblem.state_columns],
            link_row=rows,
            link_state=np.append(known.indices, random.column),
            link_component=np.append(np.full(known.nnz, -1), random.component),
            link_weight=np.append(known.data, random.weight) * form.row_scale[rows],
            outcomes=stage_nodes.outcomes if kin is not None else (),
            node_of=stage_nodes.node_of if kin is not None else (),
            child_start=following.child_start if following else (0, 0),
            child=following.child if following else (),
            chance=following.chance if following else (),
            next_kin=(0,) if kin is None else kin,
            weight=weight,
            tail=tail,
            radius=radius,
        )

    def solve_by_highs(
        self, cuts: list[Floats], state: Floats, outcome: Floats, radius: float, integral: bool = False
    ) -> tuple[int, float, Floats, Floats]:
        """The walkers' fallback: the stage with all of a node's cuts, and its answer scaled as the kernel's are."""
        lp, columns = self.stage.lp, self.subproblem.state_columns
        table, future = np.vstack(cuts), np.arange(lp.columns - self.groups, lp.columns)
        rows = np.zeros((len(table), len(columns) + self.groups))
        rows[:, : len(columns)] = -table[:, 1:]
        group = np.arange(len(cuts)).repeat([len(part) for part in cuts])
        rows[:, len(columns) :] = (group[:, None] == np.arange(self.groups)) * lp.cost[future]
        size = np.abs(rows).max(axis=1, initial=0)
        size[size == 0] = 1
        entries = sparse.coo_array(rows / size[:, None])
        matrix = sparse.csr_array(
            (entries.data, (entries.row, np.append(columns, future)[entries.col])), (len(rows), lp.columns)
        )
        whole = extended(lp, np.empty(0), 0.0, matrix, (table[:, 0] / size, np.full(len(table), np.inf)))
        lower, upper = whole.column_lower.copy(), whole.column_upper.copy()
        lower[columns] = np.where(lower == -np.inf, np.minimum(upper, 0) - radius, lower)[columns]
        upper[columns] = np.where(upper == np.inf, np.maximum(lower, 0) + radius, upper)[columns]
        if not len(cuts[0]):
            lower[future] = upper[future] = 0
        whole = replace(whole if integral else whole.relaxed(), column_lower=lower, column_upper=upper)
        fallback = Fallback(with_program(self.stage, whole), outcome)
        status, value, duals = fallback.solve(state, outcome)
        return status, value, fallback.x / self.column_scale, duals[: lp.rows] / self.row_scale


class PolicyGraph(Resident):
    """`chain` has finite noise. A stage has at most `groups` cuts at a time, and one under risk or with integers."""

    def __init__(self, program: Program, staging: Staging, chain: Chain, groups: int, share: bool = True) -> None:
        self.program, self.staging, self.chain, self.most_groups = program, staging, chain, groups
        self._share = share
        self.nodes_by_stage = nodes_by_stage = nodes_by_stage_of(staging, chain)
        core, terms, subproblems = program.core, program.terms, staging.subproblems
        self.radius = _first_radius(core, terms.of_kind(*BOUNDS).at(staging.extent))
        self.stages, units = [], _future_units(program, staging)
        for t, (subproblem, stage_nodes) in enumerate(zip(subproblems, nodes_by_stage, strict=True)):
            check_deadline()
            following, measure = nodes_by_stage[t + 1] if t + 1 < len(nodes_by_stage) else None, program.measure(t + 1)
            count = (
                0
                if following is None
                else 1
                if measure or core.integer.any()
                else min(groups, int(np.diff(following.child_start).max()))
            )
            kin = np.arange(stage_nodes.nodes) if following is None else _kin(subproblems[t + 1], following, share)
            lp = extended(subproblem.stage.lp, np.full(count, units[t]), -np.inf)
            self.stages.append(
                PolicyStage(
                    subproblem,
                    lp,
                    stage_nodes,
                    self.radius,
                    groups=count,
                    following=following,
                    kin=kin,
                    measure=measure,
                )
            )

    def recipe(self) -> Callable[[], PolicyGraph]:
        return partial(policy_graph_of, self.program, self.chain, self.most_groups, self._share)


def _first_radius(core: LinearProgram, random_sides: Floats) -> float:
    """The first limit on a state that no bound or cut holds: a few times the large sides and bounds.

    Those far above all that force a quantity away from zero are left out. They are likely to be idle, and a cut that is
    made so far off loses the digits that matter near the optimum.
    """
    lower, upper = np.append(core.column_lower, core.row_lower), np.append(core.column_upper, core.row_upper)
    forcing = np.concatenate([lower[lower > 0], upper[upper < 0], random_sides])
    sizes = np.abs(np.concatenate([lower, upper, random_sides]))
    return 8 * typical(sizes[sizes <= _IDLE_SIDE * typical(forcing, 0.9)] if forcing.any() else sizes, 0.9)


def _future_units(program: Program, staging: Staging) -> Floats:
    """For each stage, the cost of a unit of its cost-to-go's column: a typical cost, kept near the later ones.

    A cut is a row with that column and the cut's slopes in it, and a discount or a penalty can move those very far.
    """
    random = program.terms.of_kind(Kind.COST)
    costs = np.abs(np.append(program.core.cost, random.at(staging.extent)))
    stages = program.column_starts.searchsorted(np.append(np.arange(program.core.columns), random.column), "right") - 1
    largest = np.zeros(program.stages + 1)
    np.maximum.at(largest, stages, costs)
    later = np.maximum.accumulate(largest[::-1])[::-1][1:]
    highest = np.exp2(np.ceil(np.log2(np.where(later > 0, later, typical(costs)))))
    return np.clip(typical(costs), highest / _STEEPEST, highest)


def policy_graph_of(program: Program, chain: Chain, groups: int, share: bool = True) -> PolicyGraph:
    return PolicyGraph(program, Staging(program), chain, groups, share)


def _kin(subproblem: Subproblem, stage_nodes: StageNodes, share: bool) -> Ints:
    """Rings of the nodes whose children, in `level`, are the same; or with `share`, but for their technology matrix."""
    count = len(stage_nodes.child_start) - 1
    used: Sequence[Terms] = (
        [subproblem.stage.terms] if share else [subproblem.stage.terms, subproblem.stage.technology_terms]
    )
    data = stage_nodes.outcomes[:, np.unique(Terms.joined(used).component)]
    families: dict[tuple[bytes, ...], list[int]] = {}
    for node, span in enumerate(map(slice, stage_nodes.child_start, stage_nodes.child_start[1:]) if count > 1 else ()):
        check_deadline()
        children = stage_nodes.child[span]
        key = (
            data[children].tobytes(),
            stage_nodes.node_of[children].tobytes(),
            (stage_nodes.chance[span] > 0).tobytes(),
        )
        families.setdefault(key, []).append(node)
    ring = np.arange(count)
    for family in families.values():
        for start in range(0, len(family), _MOST_KIN):
            ring[family[start : start + _MOST_KIN]] = np.roll(family[start : start + _MOST_KIN], 1)
    return ring
