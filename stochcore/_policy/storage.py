"""Writing a policy to an archive of arrays, and reading it back. The names of the arrays are part of the format."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from stochcore._errors import FormatError
from stochcore._files.arrays import Saved, load_arrays, save_arrays
from stochcore._policy.contents import PolicyContents
from stochcore._policy.conversion import converted
from stochcore._policy.fingerprint import is_saved_for, statement_of
from stochcore._policy.rules import CutRules, InnerRules, Rules
from stochcore._prepare import prepare
from stochcore._problem.problem import Problem, program_of
from stochcore._problem.product_distribution import ProductDistribution, Table
from stochcore._problem.program import Program
from stochcore._problem.stage_dependence import StagewiseIndependent
from stochcore._problem.staging import Staging
from stochcore._recourse.graph_solver import Cuts
from stochcore._recourse.policy_graph import PolicyGraph

FORMAT, VERSION = "stochcore-policy", 2


def arrays_of(graph: PolicyGraph, rules: Rules, learned: list[Cuts]) -> dict[str, Any]:
    """The arrays to store, all in the user's units. `learned` are the cuts from which training goes on."""
    rules, learned = converted(graph, rules, learned, to_user=True)
    arrays: dict[str, Any] = {}
    decides_by_learned = isinstance(rules, CutRules) and rules.cuts is learned
    trained_on, stated = graph.chain.noise.distributions, graph.staging.chain.noise.distributions
    for t, (distribution, true) in enumerate(zip(trained_on, stated, strict=True)):
        is_sample = distribution is not true and len(distribution.blocks) == len(distribution.tables) == 1
        if is_sample:
            table = distribution.tables[0]
            arrays[f"sample{t}"], arrays[f"chances{t}"] = table.values, table.probabilities
        arrays[f"learned_models{t}"], arrays[f"learned{t}"] = learned[t]
        if isinstance(rules, InnerRules):
            arrays[f"points{t}"], arrays[f"values{t}"] = rules.points[t], rules.values[t]
            continue
        if not decides_by_learned:
            arrays[f"cuts_models{t}"], arrays[f"cuts{t}"] = rules.cuts[t]
        if (anchor := rules.anchors[t]) is not None:
            arrays[f"anchor{t}"] = anchor
    return arrays


def save(path: Path, policy: PolicyContents) -> None:
    header = {
        "format": FORMAT,
        "version": VERSION,
        "problem": policy.made_for.for_header(),
        "groups": policy.graph.most_groups,
    }
    save_arrays(path, header, arrays_of(policy.graph, policy.rules, policy.learned))


def load(path: Path, problem: Problem) -> tuple[Problem, PolicyGraph, Rules, list[Cuts]]:
    """The arguments of `Policy`. The problem is returned too, since a file of version 1 needs its former statement."""
    header, arrays = load_arrays(path, FORMAT, VERSION)
    if (stated := statement_of(problem, partial(is_saved_for, header))) is None:
        raise FormatError(
            path, None, "the policy was made for another problem, or for other data or another risk measure"
        )
    saved, groups = Saved(path, arrays, "policy"), header.get("groups")
    saved.require(type(groups) is int and groups >= 1)
    return stated, *restored(saved, header["groups"], program_of(stated))


def restored(saved: Saved, groups: int, program: Program) -> tuple[PolicyGraph, Rules, list[Cuts]]:
    """The inverse of `arrays_of`, which checks every array. `program` is the user's own, before it is prepared."""

    def cuts(name: str) -> list[Cuts]:
        found = []
        for t, policy_stage in enumerate(graph.stages):
            models = saved.indices(f"{name}_models{t}", graph.nodes_by_stage[t].nodes * (policy_stage.groups + 1))
            found.append((models, saved.array(f"{name}{t}", len(models), len(policy_stage.subproblem.state) + 1)))
        return found

    program = prepare(program)
    staging, stages, arrays = Staging(program), range(program.stages), saved.arrays
    distributions = list(staging.chain.noise.distributions)
    for t in stages:
        if f"sample{t}" in arrays or distributions[t].size == np.inf:
            values = saved.array(f"sample{t}", None, distributions[t].dimension)
            probabilities = saved.array(f"chances{t}", len(values))
            saved.require((probabilities >= 0).all() and probabilities.sum() > 0)
            distributions[t] = ProductDistribution((Table(values, probabilities),))
    graph = PolicyGraph(
        program, staging, replace(staging.chain, noise=StagewiseIndependent(tuple(distributions))), groups
    )
    learned, widths = cuts("learned"), [len(subproblem.state) for subproblem in staging.subproblems]
    if "points0" in arrays:
        points = [saved.array(f"points{t}", None, widths[t]) for t in stages]
        costs_to_go = [
            saved.array(f"values{t}", graph.nodes_by_stage[t].nodes, len(points[t]), finite=False) for t in stages
        ]
        saved.require(all((part > -np.inf).all() for part in costs_to_go))
        return graph, *converted(graph, InnerRules(points, costs_to_go), learned, to_user=False)
    anchors = [saved.array(f"anchor{t}", widths[t - 1]) if f"anchor{t}" in arrays else None for t in stages]
    rules = CutRules(cuts("cuts") if "cuts0" in arrays else learned, anchors)
    return graph, *converted(graph, rules, learned, to_user=False)
