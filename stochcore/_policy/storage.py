"""A policy in a file."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from stochcore._errors import FormatError
from stochcore._files.arrays import Saved, load_arrays, save_arrays
from stochcore._policy.conversion import converted
from stochcore._policy.fingerprint import is_saved_for, statement_of
from stochcore._policy.rules import CutRules, InnerRules, Rules
from stochcore._policy.sketch import Fingerprint
from stochcore._prepare import prepare
from stochcore._problem.laws import Law, Table
from stochcore._problem.problem import Problem
from stochcore._problem.process import Independent
from stochcore._problem.program import Program
from stochcore._problem.staging import Staging
from stochcore._recourse.layers import Layers
from stochcore._recourse.team import Cuts

FORMAT, VERSION = "stochcore-policy", 2


def arrays_of(layers: Layers, rules: Rules, learned: list[Cuts]) -> dict[str, Any]:
    """`learned` are the cuts from which training goes on. All are stored in the user's units."""
    rules, learned = converted(layers, rules, learned, to_user=True)
    arrays: dict[str, Any] = {}
    own = isinstance(rules, CutRules) and rules.cuts is learned
    for t, (law, true) in enumerate(zip(layers.chain.noise.laws, layers.staging.chain.noise.laws, strict=True)):
        if law is not true and len(law.blocks) == len(law.tables) == 1:  # a sample is one table
            arrays[f"sample{t}"], arrays[f"chances{t}"] = law.tables[0].values, law.tables[0].probabilities
        arrays[f"learned_models{t}"], arrays[f"learned{t}"] = learned[t]
        if isinstance(rules, InnerRules):
            arrays[f"points{t}"], arrays[f"values{t}"] = rules.points[t], rules.values[t]
            continue
        if not own:
            arrays[f"cuts_models{t}"], arrays[f"cuts{t}"] = rules.cuts[t]
        if (anchor := rules.anchors[t]) is not None:
            arrays[f"anchor{t}"] = anchor
    return arrays


def save(path: Path, made_for: Fingerprint, layers: Layers, rules: Rules, learned: list[Cuts]) -> None:
    header = {
        "format": FORMAT,
        "version": VERSION,
        "problem": made_for.for_header(),
        "groups": layers.most_groups,
    }
    save_arrays(path, header, arrays_of(layers, rules, learned))


def load(path: Path, problem: Problem) -> tuple[Problem, Layers, Rules, list[Cuts]]:
    header, arrays = load_arrays(path, FORMAT, VERSION)
    if (stated := statement_of(problem, partial(is_saved_for, header))) is None:
        raise FormatError(
            path, None, "the policy was made for another problem, or for other data or another risk measure"
        )
    saved, groups = Saved(path, arrays, "policy"), header.get("groups")
    saved.require(type(groups) is int and groups >= 1)
    return stated, *restored(saved, header["groups"], stated._program)


def restored(saved: Saved, groups: int, program: Program) -> tuple[Layers, Rules, list[Cuts]]:
    """`program` is the user's own."""

    def cuts(name: str) -> list[Cuts]:
        found = []
        for t, layer in enumerate(layers.layers):
            models = saved.indices(f"{name}_models{t}", layers.levels[t].nodes * (layer.groups + 1))
            found.append((models, saved.array(f"{name}{t}", len(models), len(layer.plan.state) + 1)))
        return found

    program = prepare(program)
    staging, stages, arrays = Staging(program), range(program.stages), saved.arrays
    laws = list(staging.chain.noise.laws)
    for t in stages:
        if f"sample{t}" in arrays or laws[t].size == np.inf:
            values = saved.array(f"sample{t}", None, laws[t].dimension)
            chances = saved.array(f"chances{t}", len(values))
            saved.require((chances >= 0).all() and chances.sum() > 0)
            laws[t] = Law((Table(values, chances),))
    layers = Layers(program, staging, replace(staging.chain, noise=Independent(tuple(laws))), groups)
    learned, widths = cuts("learned"), [len(plan.state) for plan in staging.plans]
    if "points0" in arrays:
        points = [saved.array(f"points{t}", None, widths[t]) for t in stages]
        worths = [saved.array(f"values{t}", layers.levels[t].nodes, len(points[t]), finite=False) for t in stages]
        saved.require(all((part > -np.inf).all() for part in worths))
        return layers, *converted(layers, InnerRules(points, worths), learned, to_user=False)
    anchors = [saved.array(f"anchor{t}", widths[t - 1]) if f"anchor{t}" in arrays else None for t in stages]
    rules = CutRules(cuts("cuts") if "cuts0" in arrays else learned, anchors)
    return layers, *converted(layers, rules, learned, to_user=False)
