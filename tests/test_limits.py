"""What is too large is refused before it is made. The cases run in a process with capped memory and time."""

import gzip
import json
import os
import subprocess
import sys
import zipfile

import pytest

from support import graphs, shop

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="other systems ignore a cap on memory")

CAPPED = """
import json, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
import numpy as np
from scipy import stats
import stochcore as sc

farmer, model = sc.examples.farmer(), sc.Model()
first, second = model.stage(), model.stage()
x = first.var("x", 100_000)
for statement in json.load(sys.stdin):
    try:
        exec(statement)
        print("accepted", flush=True)
    except Exception as error:
        print("refused" if isinstance(error, sc.StochcoreError) else type(error).__name__, repr(str(error)), flush=True)
"""
CASES = {
    "[model.stage() for _ in range(10**9)]": "at most 10,000 stages",
    "first.var('y', (10**6, 10**6))": "'y', of shape (1000000, 1000000), would not fit in the 2.1 GB",
    "second.random('d', stats.norm(), 10**10)": "'d', of shape (10000000000,), would not fit",
    "x[:, None] + x": "broadcast to the shape (100000, 100000), would not fit",
    "x.sum() + x": "an expression of 10,000,000,000 terms would not fit",
    "farmer.sample(10**12)": "would not fit",
    "sc.Discrete([1, 2]).sample(10**12)": "would not fit",
    "sc.solve(sc.examples.hydro_thermal(), 'extensive')": "extensive does not apply",
    "sc.write(sc.examples.hydro_thermal(), 'whole.mps')": "extensive form",
    "sc.solve(sc.examples.newsvendor(), sc.methods.SAA(samples=10**12))": "would not fit",
    "sc.solve(sc.examples.newsvendor(), sc.methods.SDDP(samples=10**12))": "would not fit",
    "sc.assess.gap(farmer, [0, 0, 0], samples=10**12)": "would not fit",
    "sc.scenarios.sample_tree(stats.norm(), [1000] * 5)": "memory",
    "sc.scenarios.sample_paths(stats.norm(), 10**6, 10**6)": "would not fit",
    "sc.bounds.conservative_margin([1], sigma=1, samples=1, draws=10**12)": "would not fit",
    "sc.read('bomb.sof.json.gz')": "too much to read",
    "sc.read_table('sparse.csv')": "too much to read",
    "sc.read('deep.sof.json')": "nests more than 100 times",
    "sc.read('long.sof.json')": "at most 10,000 stages",
    "sc.read('long.cor')": "at most 10,000 stages",
    "sc.read('wide.sof.json')": "transitions into stage",
    "sc.Policy.load('bomb.npz', farmer)": "would not fit",
    "sc.solve(sc.examples.hydro_thermal(stages=3), 'nested').policy.simulate(10**12)": "memory",
    "sc.control.simulate(sc.control.FixedMix([1]), stats.norm(0, 0.01), periods=2, samples=10**12)": "would not fit",
}


@pytest.fixture(scope="module")
def endings(tmp_path_factory):
    folder, blanks = tmp_path_factory.mktemp("large"), b" " * 2**24
    (folder / "bomb.sof.json.gz").write_bytes(gzip.compress(blanks) * 200)
    with (folder / "sparse.csv").open("wb") as file:
        file.truncate(2**32)
    (folder / "deep.sof.json").write_text("[" * 10**6)
    once, often = [(1.0, 1, 1)], [(1e-4, 1, d) for d in range(10_000)]
    chain = {f"n{k}": ({f"n{k + 1}": 1.0} if k < 10_000 else {}, once, 10) for k in range(10_001)}
    fork = {"n0": ({"a": 0.5, "b": 0.5}, often, 10), "a": ({"b": 1.0}, often, 10), "b": ({}, often, 10)}
    for name, nodes in (("long", chain), ("wide", fork)):
        (folder / f"{name}.sof.json").write_text(json.dumps(graphs.graph(nodes, [("n0", 1.0)])))
    periods = "".join(f" ORDER COST T{k}\n" for k in range(10_001))
    for suffix, text in (("cor", shop.CORE), ("tim", f"TIME\nPERIODS\n{periods}ENDATA\n"), ("sto", shop.STOCH)):
        (folder / f"long.{suffix}").write_text(text)
    with (
        zipfile.ZipFile(folder / "bomb.npz", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("cuts.npy", "w") as member,
    ):
        member.writelines([blanks] * 44)
    done = subprocess.run(
        [sys.executable, "-P", "-c", CAPPED],
        input=json.dumps(list(CASES)),
        capture_output=True,
        text=True,
        cwd=folder,
        env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},  # each thread reserves address space
    )
    return dict(zip(CASES, done.stdout.splitlines(), strict=False))


@pytest.mark.xdist_group("limits")
@pytest.mark.parametrize(("statement", "cause"), CASES.items(), ids=range(len(CASES)))
def test_too_large_is_refused_by_name(endings, statement, cause):
    assert endings[statement].startswith("refused")
    assert cause in endings[statement]
