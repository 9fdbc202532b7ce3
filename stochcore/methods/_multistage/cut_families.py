"""Which cuts a stage makes. A trainer asks each of its families in turn, at the states that a policy has reached."""

from __future__ import annotations

from typing import Protocol

from stochcore._recourse.graph_solver import GraphSolver
from stochcore._recourse.policy_graph import PolicyGraph
from stochcore._types import Floats, Ints
from stochcore.methods._multistage.lagrangian import LagrangianCuts


class CutFamily(Protocol):
    """`counters` holds whatever work the graph's own solver does not count."""

    counters: dict[str, int]

    def add(self, stage: int, nodes: Ints, states: Floats) -> int:
        """Give nodes the cuts that they lack at their outgoing states, and return how many."""


class BendersCuts:
    """Cuts from the duals of the successors' linear relaxations. The compiled passes make the same ones."""

    def __init__(self, solver: GraphSolver, select: bool) -> None:
        self._solver, self._select, self.counters = solver, select, dict[str, int]()

    def add(self, stage: int, nodes: Ints, states: Floats) -> int:
        added = self._solver.add_cuts(stage, nodes, states)
        self._solver.commit(self._select)
        return added


def cut_families(graph: PolicyGraph, solver: GraphSolver, select: bool, lagrangian_steps: int) -> list[CutFamily]:
    """Benders cuts come first, since the others start from a relaxation that is feasible and has cuts."""
    families: list[CutFamily] = [BendersCuts(solver, select)]
    if graph.program.core.integer.any():
        families.append(LagrangianCuts(graph, solver, lagrangian_steps))
    return families
