"""A program's cost as a saddle function: concave in what sets costs, and convex in all else that is random."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from stochcore._problem.linear import Kind, Terms
from stochcore._problem.program import Program, StageProgram
from stochcore._problem.stage_dependence import Process, StagewiseIndependent
from stochcore._recourse.recourse_solver import RecourseSolver
from stochcore._threads import check_deadline
from stochcore._types import Floats
from stochcore.kernels._stage_solver import INFEASIBLE

CONVEX, CONCAVE = 0, 1  # the two roles that a random component can have

# Outcomes times the stage's size, between checks of the time limit. More need fewer calls, and notice the limit later.
_WORK_PER_CALL = 2**21


def saddle_obstacle(program: Program, technology: bool = True) -> str | None:
    """Why the cost is no saddle function, or None if it is one. `technology` allows a random technology matrix."""
    entries = program.random_entries()
    if entries["recourse"] or (entries["technology"] and not technology):
        kind = "recourse" if entries["recourse"] else "technology"
        return f"it needs a cost that is convex or concave in each random value, and the {kind} matrix is random"
    if program.has_vanishing_bounds:
        return "it averages outcomes, and some random bound is infinite in some of them"
    return None


class Roles:
    """Which random components the cost is convex in, and which it is concave in.

    `used[role]` lists each role's components. A bound takes the two roles from different outcomes, and joins them into
    one vector. A component that has both roles gets a copy for the concave one, at the end of its stage's part of that
    vector.
    """

    def __init__(self, program: Program) -> None:
        self._program, terms, dimensions = program, program.terms, program.process.dimensions
        self._concave_terms = costs = terms.kind == Kind.COST
        self.used = np.unique(terms.component[~costs]), np.unique(terms.component[costs])
        count, both = sum(dimensions), np.intersect1d(*self.used)
        own = np.arange(count) + count * np.isin(np.arange(count), np.setdiff1d(self.used[CONCAVE], both))
        stages = np.arange(len(dimensions)).repeat(dimensions)
        self._source = np.append(own, count + both)[np.argsort(np.append(stages, stages[both]), kind="stable")]
        self.dimensions = np.bincount(np.append(stages, stages[both]), minlength=len(dimensions))
        self.places = np.zeros((2, count), np.int64)  # in the joined vector, of each role's components
        self.places.ravel()[self._source] = np.arange(len(self._source))

    def join(self, convex: Floats, concave: Floats) -> Floats:
        """Rows of the joined vector, whose two parts come from different outcomes."""
        return np.concatenate([convex, concave], axis=1).take(self._source, axis=1)

    def program(self, process: Process) -> Program:
        """The program on a process of joined vectors."""
        terms = self._program.terms
        components = self.places[self._concave_terms.astype(int), terms.component]
        ledger = self._program.ledger
        roles = (ledger.column >= 0).astype(int)
        ledger = replace(
            ledger, component=np.pad(self.places, ((0, 0), (0, 1)), constant_values=-1)[roles, ledger.component]
        )
        return replace(self._program, terms=replace(terms, component=components), process=process, ledger=ledger)


class SecondStage:
    """Solves the second stage at joined vectors, of which `typical` holds a few."""

    def __init__(self, roles: Roles, typical: Floats, threads: int = 1, deadline: float = math.inf) -> None:
        self.program = roles.program(StagewiseIndependent.listing(typical))
        self._threads, self._deadline = threads, deadline

    @cached_property
    def recourse(self) -> RecourseSolver:
        return RecourseSolver(self.program.stage(1), self.program.process, self._threads)

    def costs(self, x: Floats, outcomes: Floats) -> Floats:
        """The second stage's cost for each outcome after x. It is infinite where the outcome cannot be met."""
        costs, size = np.empty(len(outcomes)), max(_WORK_PER_CALL // self.recourse.stage.size, 1)
        for start in range(0, len(outcomes), size):
            check_deadline(self._deadline)
            solved = self.recourse.solve_here(x, outcomes[start : start + size])
            costs[start : start + size] = np.where(solved.statuses == INFEASIBLE, np.inf, solved.values)
        return costs


def slopes(stage: StageProgram, outcomes: Floats, x: Floats, y: Floats, duals: Floats) -> Floats:
    """How a stage's cost changes with each component, from rows of outcomes, earlier columns, solutions and duals."""
    terms, linking = stage.terms, stage.technology_terms
    reduced, priced = stage.lp.cost - duals @ stage.lp.matrix, terms.of_kind(Kind.COST)
    np.add.at(reduced.T, priced.column, (outcomes[:, priced.component] * priced.weight).T)
    rates = {
        Kind.COST: y,
        Kind.COLUMN_LOWER: reduced.clip(min=0),
        Kind.COLUMN_UPPER: reduced.clip(max=0),
        Kind.ROW_LOWER: duals.clip(min=0),
        Kind.ROW_UPPER: duals.clip(max=0),
        Kind.OFFSET: np.ones((len(y), 1)),
    }
    parts: Sequence[tuple[Terms, Floats]] = [
        *((own := terms.of_kind(kind), rate[:, np.maximum(own.row, own.column)]) for kind, rate in rates.items()),
        (linking, -duals[:, linking.row] * x[:, linking.column]),
    ]
    found = np.zeros(outcomes.shape)
    for chosen, rate in parts:
        np.add.at(found.T, chosen.component, (rate * chosen.weight).T)
    return found
