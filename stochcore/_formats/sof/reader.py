"""A policy graph as a problem. Stage t holds the nodes that are t steps from the root."""

from __future__ import annotations

import graphlib
import math
import os
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import sparse

from stochcore._checks import PROBABILITY_SLACK
from stochcore._errors import FormatError
from stochcore._files.document import JsonPart
from stochcore._formats.smps.locate import split_name
from stochcore._formats.sof.subproblem import Entry, Monomial, SofSubproblem
from stochcore._limits import MOST_NODES, excess, excess_of_stages
from stochcore._problem.draft import Draft
from stochcore._problem.linear import BOUNDS, Kind
from stochcore._problem.names import Group
from stochcore._problem.parameters import Observed
from stochcore._problem.problem import Problem
from stochcore._problem.product_distribution import ProductDistribution, Table
from stochcore._problem.stage_dependence import Chain, Process, StagewiseIndependent, certain_zero
from stochcore._types import Floats

_SUFFIXES = (".sof.json", ".sof.json.gz")
_FILES_SHOWN = 4  # how many candidates a message lists
_REALIZATION_SLACK = 1e-3  # by how much a node's probabilities may miss 1; more would accept coarser rounding


@dataclass(eq=False)
class _Node:
    """A node of the policy graph. One without a subproblem stands for the root, or for a path that has ended."""

    name: str
    successors: dict[str, float]
    subproblem: SofSubproblem | None
    probabilities: Floats
    support: dict[str, Floats]

    def values(self, monomial: Monomial) -> Floats:
        """A product of random variables in each realization. A variable that the node lacks is zero."""
        return math.prod(
            (self.support.get(name, 0 * self.probabilities) for name in monomial),
            start=np.ones(len(self.probabilities)),
        )


def _blank(name: str, successors: dict[str, float]) -> _Node:
    return _Node(name, successors, None, np.ones(1), {})


def find_sof(path: Path) -> Path | None:
    """The file that a path stands for, or None if that is not StochOptFormat. A folder's SMPS files come first."""
    if not os.path.isdir(path):
        named = (Path(f"{path}{suffix}") for suffix in _SUFFIXES)
        return path if path.name.lower().endswith((".json", ".json.gz")) else next(filter(os.path.isfile, named), None)
    names = [name for name in os.listdir(path) if not name.startswith(".")] if os.access(path, os.R_OK) else []
    found = sorted(name for name in names if name.lower().endswith(_SUFFIXES))
    if not found or any(split_name(Path(name))[1] for name in set(names) - set(found)):
        return None
    if len(found) > 1:
        raise FormatError(
            path, None, f"the folder holds several problems ({', '.join(found[:_FILES_SHOWN])}); name one"
        )
    return path / found[0]


def read_sof(path: Path, as_written: bool) -> Problem:
    return _SofGraph(JsonPart.read(path), as_written).problem()


class _SofGraph:
    """The checked nodes of a file, from which `problem` builds the stages."""

    def __init__(self, top: JsonPart, as_written: bool) -> None:
        self._top, self._as_written = top, as_written
        version = top["version"]["major"].number(), top["version"]["minor"].number()
        if version[0] not in (0, 1):
            raise top["version"].error(f"version {version[0]:g}.{version[1]:g} of StochOptFormat is not supported")
        states = top["root"]["state_variables"].items()
        self._initial = {
            key: (part["initial_value"] if isinstance(part.value, dict) else part).number() for key, part in states
        }
        self._edges: dict[str, list[tuple[str, JsonPart]]] = defaultdict(list)
        for edge in top.get("edges", []):
            self._edges[edge["from"].text()].append((edge["to"].text(), edge["probability"]))
        self._subproblems: dict[str, SofSubproblem] = {}
        self._nodes = {name: self._node(name, part) for name, part in top["nodes"].items()}
        self._root = _blank("root", self._successors(top["root"], top["root"].get("name", "").text()))
        self._end = _blank("end", {})
        try:
            graphlib.TopologicalSorter({name: node.successors for name, node in self._nodes.items()}).prepare()
        except graphlib.CycleError as error:
            cycle = " -> ".join(map(repr, error.args[1][::-1]))
            raise top["nodes"].error(f"the graph has the cycle {cycle}; an infinite horizon is not supported") from None
        senses = {node.subproblem.sense for node in self._nodes.values() if node.subproblem} - {"feasibility"}
        if not self._root.successors:
            raise top["nodes"].error("the root has no successor")
        if len(senses) > 1:
            raise top["nodes"].error("some nodes minimize and some maximize")
        self._sign = -1.0 if senses == {"max"} else 1.0

    def _successors(self, part: JsonPart, name: str) -> dict[str, float]:
        found: dict[str, float] = {}
        for target, probability in part["successors"].items() if "successors" in part else self._edges[name]:
            if probability.number() < 0:
                raise probability.error("a probability is negative")
            if target not in self._top["nodes"]:
                raise probability.error(f"there is no node {target!r}")
            found[target] = found.get(target, 0.0) + probability.number()
        if sum(found.values()) > 1 + PROBABILITY_SLACK:
            raise part.error(f"the successors' probabilities sum to {sum(found.values()):.10g}, which is above 1")
        return {target: probability for target, probability in found.items() if probability}

    def _node(self, name: str, part: JsonPart) -> _Node:
        shared = isinstance(part["subproblem"].value, str)
        key = part["subproblem"].text() if shared else f"/{name}"
        if key not in self._subproblems:
            self._subproblems[key] = SofSubproblem(
                self._top["subproblems"][key] if shared else part, set(self._initial)
            )
        subproblem, realizations = self._subproblems[key], list(part.get("realizations", []))
        if subproblem.random and not realizations:
            raise part.error(f"there is no realization of the random variable {subproblem.random[0]!r}")
        probabilities = np.array([each["probability"].number() for each in realizations] or [1.0])
        if probabilities.min() < 0 or abs(probabilities.sum() - 1) > _REALIZATION_SLACK:
            raise part["realizations"].error(f"the probabilities sum to {probabilities.sum():.10g}, or one is negative")
        for each in realizations:
            for extra in each["support"].items() if len(each["support"].items()) > len(subproblem.random) else ():
                if extra[0] not in subproblem.random:
                    raise extra[1].error("this is not a random variable of the subproblem")
        support = {key: np.array([each["support"][key].number() for each in realizations]) for key in subproblem.random}
        return _Node(
            name,
            self._successors(part, name),
            subproblem,
            probabilities / (1 if self._as_written else probabilities.sum()),
            support,
        )

    def _following(self, node: _Node) -> dict[_Node, float]:
        return {self._nodes[name]: probability for name, probability in node.successors.items()} or {self._end: 1.0}

    def problem(self) -> Problem:
        stages, placed = [[self._root]], 0
        while any(node.successors for node in stages[-1]):
            stages.append(list(dict.fromkeys(after for node in stages[-1] for after in self._following(node))))
            if (placed := placed + len(stages[-1])) > MOST_NODES:
                raise self._top["nodes"].error(f"the stages would hold over {MOST_NODES:,} nodes in all")
            if cause := excess_of_stages(len(stages) - 1):
                raise self._top["nodes"].error(cause)
        # What the nodes of a stage all fall short of 1 is a discount on all later costs.
        sums = [max(sum(node.successors.values()) for node in nodes) for nodes in stages[:-1]]
        self._discounts, weights = [1.0, *sums], np.cumprod([1.0, *sums])
        # If the root leads to one node with one realization, that node is the first stage.
        if len(stages[1]) == len(stages[1][0].probabilities) == 1:
            stages, self._discounts, weights = stages[1:], self._discounts[1:], weights[1:]
        self._stages = stages
        # A node that falls shorter than the others of its stage keeps the rest of its discount in its transitions.
        self._has_own_discounts = self._as_written or any(
            node.successors and sum(node.successors.values()) < most
            for nodes, most in zip(stages, self._discounts[1:], strict=False)
            for node in nodes
        )
        names = [nodes[0].name if len(nodes) == 1 else f"stage{t + 1}" for t, nodes in enumerate(stages)]
        names = names if len(set(names)) == len(names) else [f"stage{t + 1}" for t in range(len(stages))]
        draft = Draft(names)
        for t, nodes in enumerate(stages):
            if any(node.subproblem for node in nodes):
                self._add_stage(draft, t, nodes, self._sign * float(weights[t]))
        program = draft.program([sum(len(node.probabilities) for node in nodes) for nodes in stages], self._process)
        groups = tuple(
            Group(str(key), (), name) for name, own in zip(names, draft.components, strict=True) for key in own
        )
        observed = Observed(groups, np.zeros(len(groups)), sparse.eye_array(len(groups), format="csr"))
        name = self._top.get("name", self._top.path.name.split(".")[0]).text()
        return Problem(program, name, "min" if self._sign > 0 else "max", None, observed)

    def _add_stage(self, draft: Draft, t: int, nodes: list[_Node], weight: float) -> None:
        """Add stage t, in which all of these nodes share their columns and rows. `weight` scales its costs.

        A node that lacks a row has it as 0 = 0, and one that lacks a column has it idle, with another node's bounds.
        """
        by_node: dict[Entry, dict[_Node, dict[Monomial, float]]] = {}
        for node in nodes:
            if node.subproblem is None:
                continue
            own = node.subproblem
            for name, key in own.keys.items():
                if draft.columns.setdefault((t, key), (name, t, name in own.integers))[2] != (name in own.integers):
                    raise self._top["nodes"][node.name].error(f"{name!r} is an integer in only some nodes of its stage")
            draft.rows |= {(t, key): (name, t) for key, name in own.rows.items() if (t, key) not in draft.rows}
            entries = {
                (kind, row and (t, row), column and (t, column)): terms
                for (kind, row, column), terms in own.entries.items()
            }
            for state, name in own.incoming.items():
                row: Hashable = (t, "in", state)
                before = (t - 1, ("out", state))
                draft.rows[row], entries[Kind.MATRIX, row, (t, name)] = (f"state {state}", t), {(): 1.0}
                entries |= {(Kind.MATRIX, row, before): {(): -1.0}} if before in draft.columns else {}
                entries |= {
                    (kind, row, None): {(): 0.0 if before in draft.columns else self._initial[state]}
                    for kind in BOUNDS[2:]
                }
            for entry, terms in entries.items():
                by_node.setdefault(entry, {})[node] = terms

        if (
            t and self._has_own_discounts and (Kind.OFFSET, None, None) in by_node
        ):  # it must be discounted like any other cost
            one = (t, "the constant")
            draft.columns[one] = ("constant", t, False)
            by_node[Kind.COST, None, one] = by_node.pop((Kind.OFFSET, None, None))
            for kind in BOUNDS[:2]:
                draft.add(kind, None, one, 1.0)

        def component(monomial: Monomial, only: _Node | None) -> tuple[int, Hashable]:
            key = " * ".join((*monomial, *([f"at {only.name}"] if only else [])))
            if key not in draft.components[t]:
                draft.components[t][key] = np.concatenate(
                    [node.values(monomial) * (only in (None, node)) for node in nodes]
                )
            return t, key

        for (kind, row, column), found in by_node.items():
            absent = next(iter(found.values())) if kind in BOUNDS[:2] else {}
            scale = weight if kind in (Kind.COST, Kind.OFFSET) else 1.0
            for monomial in dict.fromkeys(monomial for terms in found.values() for monomial in terms):
                values = [scale * found.get(node, absent).get(monomial, 0.0) for node in nodes]
                if t == 0:
                    draft.add(kind, row, column, values[0] * float(nodes[0].values(monomial)[0]))
                elif len(set(values)) == 1:
                    draft.add(kind, row, column, values[0], component(monomial, None) if monomial else None)
                else:
                    for node, value in zip(nodes, values, strict=True):
                        draft.add(kind, row, column, value, component(monomial, node))

    def _process(self, tables: list[Floats]) -> Process:
        """A Markov chain with a state for each realization of each node, unless the stages are independent."""
        stages, transitions = self._stages, [sparse.csr_array(np.ones((1, 1)))]
        linear = all(len(nodes) == 1 for nodes in stages[:-1])
        for before, nodes, discount in zip(stages, stages[1:], self._discounts[1:], strict=False):
            firsts = dict(
                zip(nodes, np.cumsum([0, *(len(node.probabilities) for node in nodes)]).tolist(), strict=False)
            )
            rows = []
            for node in before:
                following = self._following(node).items()
                data = np.concatenate(
                    [p / (discount if node.successors else 1) * after.probabilities for after, p in following]
                )
                columns = np.concatenate(
                    [firsts[after] + np.arange(len(after.probabilities)) for after, _ in following]
                )
                rows.append(sparse.csr_array((data, (0 * columns, columns)), shape=(1, len(tables[len(transitions)]))))
            copies = [1] if len(before) == 1 and linear else [len(node.probabilities) for node in before]
            count = sum(row.nnz * times for row, times in zip(rows, copies, strict=True))
            if cause := excess(2 * count, f"the {count:,} transitions into stage {len(transitions) + 1}"):
                raise self._top["nodes"].error(cause)
            transitions.append(sparse.vstack(rows, format="csr")[np.arange(len(before)).repeat(copies)])
        if linear:
            steps = zip(tables[1:], transitions[1:], strict=True)
            later = (ProductDistribution((Table(table, step.toarray()[0]),)) for table, step in steps)
            return StagewiseIndependent((ProductDistribution(), *later))
        noise = StagewiseIndependent(tuple(certain_zero(table.shape[1]) for table in tables))
        return Chain(noise, tuple(tables), tuple(transitions), sparse.csr_array((sum(noise.dimensions),) * 2))
