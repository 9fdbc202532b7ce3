"""A damaged file gives a clear error, or something that works. STOCHCORE_FUZZ=N tries N times as many."""

import contextlib
import copy
import json
import os
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stochcore as sc
from stochcore._files.arrays import load_arrays, save_arrays
from stochcore._formats.decision import read_decision

from support import graphs, shop
from support.cases import RANDOM_PARTS, random_case
from support.data import ROOT

FIXTURES = ROOT / "tests" / "fixtures"
often = settings(max_examples=150 * int(os.environ.get("STOCHCORE_FUZZ", "1")))
seeds = st.integers(0, 2**32)

SMPS = [
    (shop.CORE, shop.TIME, shop.RICH),
    (shop.CORE, shop.TIME, shop.STOCH),
    (shop.CORE, shop.TIME, shop.STOCH.replace("ENDATA", "CHANCE\n G C DEMAND 0.7\nICC\n L I STOCK 2\nENDATA")),
    random_case(1, stages=3, rows=(1, 1), columns=(1, 2), branches=2, random=RANDOM_PARTS, integers=(0,)).smps(),
]
ODD_WORDS = [
    "",
    "\n",
    "0",
    "-1",
    "1e30",
    "1e19",
    "1e-300",
    "nan",
    "inf",
    "1D2",
    "FR",
    "MI",
    "BV",
    "MULTIPLY",
    "\xe9",
    "*",
]
ODD_NUMBERS = [0, -1, 0.5, 2, 1e19, -1e19, 1e300, 1e-300, 2**31, 2**63, 10**400]
ODD_PARTS = [None, True, "", "x", [], {}, [[]], float("nan"), float("inf"), *ODD_NUMBERS]


@contextlib.contextmanager
def works_or_is_refused():
    """Any other exception or warning fails the test."""
    with warnings.catch_warnings(action="ignore", category=sc.StochcoreWarning), contextlib.suppress(sc.StochcoreError):
        yield


def any_of(rng, values):
    return values[rng.integers(len(values))]


def use(problem):
    result = sc.solve(problem if problem.scenarios < 1000 else problem.sample(2), iterations=3, threads=1)
    assert result.lower <= result.upper


@often
@given(seeds)
def test_smps(folder_of, seed):
    rng = np.random.default_rng(seed)
    texts, which = list(any_of(rng, SMPS)), any_of(rng, [0, 1, 2, 2])
    lines, words = texts[which].splitlines(), sorted(set(" ".join(texts).split()))
    for _ in range(rng.integers(1, 4)):
        k, edit = rng.integers(len(lines)), rng.integers(6)
        if edit < 3 and (fields := lines[k].split()):
            fields[rng.integers(len(fields))] = any_of(rng, ODD_WORDS if edit else words)
            lines[k] = " " * lines[k].startswith(" ") + " ".join(fields)
        else:
            lines[k : k + rng.integers(2)] = [any_of(rng, lines)] if edit < 5 else []
    texts[which] = "\n".join(lines) + "\n"
    with works_or_is_refused():
        use(sc.read(folder_of(*texts)))


def places(part):
    keys = list(part) if isinstance(part, dict) else range(len(part)) if isinstance(part, list) else ()
    return [place for key in keys for place in [(part, key), *places(part[key])]]


def damaged_json(document, seed, path):
    rng, document = np.random.default_rng(seed), copy.deepcopy(document)
    for _ in range(rng.integers(1, 3)):
        (part, key), (other, its_key) = (any_of(rng, places(document)) for _ in range(2))
        if rng.random() < 0.2:
            del part[key]
        elif isinstance(part[key], int | float) and rng.random() < 0.7:
            part[key] = any_of(rng, ODD_NUMBERS)
        else:
            part[key] = copy.deepcopy(any_of(rng, [other[its_key], any_of(rng, ODD_PARTS)]))
    path.write_text(json.dumps(document))
    return path


@often
@given(seeds)
def test_stochoptformat(tmp_path, seed):
    with works_or_is_refused():
        use(sc.read(damaged_json(graphs.graph(), seed, tmp_path / "a.sof.json")))


@often
@given(seeds)
def test_results_and_decisions(tmp_path, seed):
    path = damaged_json(json.loads((FIXTURES / "result-v1.json").read_text()), seed, tmp_path / "result")
    with works_or_is_refused():
        assert "<table>" in sc.Result.load(path)._repr_html_()
    with works_or_is_refused():
        assert read_decision(path, sc.examples.farmer()).shape == (3,)


def damaged_archive(source, format, seed, path):
    """With right checksums, so that the damage gets past them."""
    rng, (header, arrays) = np.random.default_rng(seed), load_arrays(source, format, 1)
    name, edit = any_of(rng, sorted(arrays)), rng.integers(8)
    if edit == 0:
        header[any_of(rng, sorted(header))] = any_of(rng, ODD_PARTS)
    elif edit == 1:
        del arrays[name]
    elif edit == 2:
        arrays[name] = arrays[any_of(rng, sorted(arrays))]
    elif edit == 3 and arrays[name].ndim:
        arrays[name] = arrays[name][: rng.integers(3)]
    elif arrays[name].size:
        arrays[name] = arrays[name].astype(float)
        arrays[name].flat[rng.integers(arrays[name].size)] = any_of(rng, [np.nan, np.inf, -np.inf, *ODD_NUMBERS[:-1]])
    save_arrays(path, header, arrays)
    return path


@pytest.fixture(scope="module", params=["cuts", "inner", "sampled"])
def saved_policy(request, tmp_path_factory):
    problem = sc.examples.hydro_thermal(stages=4, reservoirs=1, outcomes=3).with_values(stored=0)
    if request.param == "inner":
        problem = problem.with_risk(sc.risk.MeanCVaR(weight=0.5, tail=0.3))
    method = sc.methods.SDDP(exact=False, replications=1, samples=2 if request.param == "sampled" else None)
    sc.solve(problem, method, iterations=5).policy.save(path := tmp_path_factory.mktemp("policy") / "whole")
    return problem, path


@settings(max_examples=often.max_examples // 3)
@given(seed=seeds)
def test_policies(saved_policy, seed):
    problem, path = saved_policy
    with works_or_is_refused():
        policy = sc.Policy.load(damaged_archive(path, "stochcore-policy", seed, path.with_name("damaged")), problem)
        assert policy.simulate(3, threads=1).objectives.shape == (3,)


@pytest.mark.parametrize("method", ["lshaped", "saa", "sd", "sddp"])
@settings(max_examples=often.max_examples // 5)
@given(seed=seeds)
def test_checkpoints(tmp_path, method, seed):
    path = damaged_archive(FIXTURES / f"checkpoint-v1-{method}.npz", "stochcore-checkpoint", seed, tmp_path / "run")
    with works_or_is_refused():
        result = sc.solve(sc.read(FIXTURES / "stall.smps"), method, checkpoint=path, iterations=2, time_limit=1)
        assert result.lower <= result.upper
