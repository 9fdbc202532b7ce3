"""A damaged file gives an input error, or something that works. STOCHCORE_FUZZ=N tries N times as many.

Each test also requires that a share of the damaged files is read, so a reader that refused everything would fail.
"""

import contextlib
import copy
import json
import os
import shutil

import numpy as np
import pytest

import stochcore as sc
from stochcore._files.arrays import load_arrays, save_arrays
from stochcore._formats.decision import read_decision

from support import graphs, shop
from support.cases import RANDOM_PARTS, random_case
from support.data import ROOT

FIXTURES = ROOT / "tests" / "fixtures"
TRIES = 150 * int(os.environ.get("STOCHCORE_FUZZ", "1"))

pytestmark = pytest.mark.filterwarnings("ignore::stochcore.StochcoreWarning")  # any other warning fails a test

TREE = random_case(1, stages=3, rows=(1, 1), columns=(1, 2), branches=2, random=RANDOM_PARTS, integers=(0,))
SMPS = [
    (shop.CORE, shop.TIME, shop.RICH),
    (shop.CORE, shop.TIME, shop.STOCH),
    (shop.CORE, shop.TIME, shop.STOCH.replace("ENDATA", "CHANCE\n G C DEMAND 0.7\nICC\n L I STOCK 2\nENDATA")),
    TREE.smps(),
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


def share_read(read, use, tries=TRIES):
    """The share of seeds for which `read` gives something, which must then work. It may raise only input errors."""
    count = 0
    for seed in range(tries):
        try:
            try:
                found = read(seed)
            except sc.InputError:
                continue
            use(found)
        except Exception as error:
            error.add_note(f"with seed {seed}")
            raise
        count += 1
    return count / tries


def any_of(rng, values):
    return values[rng.integers(len(values))]


def problem_in(path):
    """The problem, and whether its files hold a number that is valid but may be too large to solve with."""
    texts = [file.read_text() for file in (path.iterdir() if path.is_dir() else [path])]
    return sc.read(path), any(number in text for text in texts for number in ("1e19", "1e+19", str(2**63)))


def use(found):
    """Files that are valid may still hold a problem that no method applies to."""
    problem, huge = found
    with contextlib.suppress(sc.StochcoreError if huge else sc.NotApplicableError):
        result = sc.solve(problem if problem.scenarios < 1000 else problem.sample(2), iterations=3, threads=1)
        assert result.lower <= result.upper


def damaged_smps(seed):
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
    return texts


def test_smps(folder_of):
    assert 0.08 < share_read(lambda seed: problem_in(folder_of(*damaged_smps(seed))), use) < 0.5


def respelled(text, rng):
    """The same records, with other spacing, comments and line endings, and with other spellings of their numbers."""
    lines = []
    for line in text.splitlines():
        fields = [
            any_of(rng, [field, f"{float(field):+.17e}", f"{float(field):.17E}".replace("E", "D")])
            if field.lstrip("-").replace(".", "", 1).isdigit()
            else field
            for field in line.split()
        ]
        lines.append(" " * line.startswith(" ") + any_of(rng, [" ", "\t", "    "]).join(fields) + " " * rng.integers(3))
        lines += any_of(rng, [[], [], [""], ["* ENDATA"]])
    return any_of(rng, ["\n", "\r\n"]).join(lines) + "\n"


def written(problem, folder):
    sc.write(problem, folder / "copy")
    return [(folder / f"copy{suffix}").read_text() for suffix in (".cor", ".tim", ".sto")]


@pytest.mark.parametrize("texts", SMPS, ids=["rich", "plain", "limits", "tree"])
def test_harmless_changes_to_smps_keep_the_problem(folder_of, tmp_path, texts):
    whole = written(sc.read(folder_of(*texts)), tmp_path)
    for seed in range(TRIES // 15):
        rng = np.random.default_rng(seed)
        assert written(sc.read(folder_of(*(respelled(text, rng) for text in texts))), tmp_path) == whole


def test_undamaged_smps_gives_the_right_optimum(folder_of):
    for texts, optimum in ((SMPS[1], shop.OPTIMUM), (SMPS[3], TREE.optimum())):
        assert sc.solve(sc.read(folder_of(*texts)), tol=1e-8, threads=1).objective == pytest.approx(optimum)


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


def reordered(part, rng):
    """The same JSON document, with the keys of each object in another order."""
    if isinstance(part, dict):
        return {key: reordered(part[key], rng) for key in rng.permutation(list(part)).tolist()}
    return [reordered(item, rng) for item in part] if isinstance(part, list) else part


def test_stochoptformat(tmp_path):
    path = tmp_path / "a.sof.json"
    assert 0.05 < share_read(lambda seed: problem_in(damaged_json(graphs.graph(), seed, path)), use) < 0.5


def test_harmless_changes_to_stochoptformat_keep_the_optimum(tmp_path):
    """The 1 in stock and 7 bought at 1 each sell at 3 up to a demand of 4 or 8, and each stage adds 0.5."""
    nodes = {"start": ({"late": 1.0}, [(1.0, 1, 0)], 10), "late": graphs.NODES["late"]}
    for seed in range(TRIES // 15):
        document = {**reordered(graphs.graph(nodes), np.random.default_rng(seed)), "description": "caf\xe9"}
        (path := tmp_path / "a.sof.json").write_text(json.dumps(document, indent=seed % 3 or None))
        assert sc.solve(sc.read(path), threads=1).objective == pytest.approx(-7 + 3 * 6 + 2 * 0.5)


def test_results_and_decisions(tmp_path):
    document, farmer = json.loads((FIXTURES / "result-v1.json").read_text()), sc.examples.farmer()
    (path := tmp_path / "result").write_text(json.dumps(document, indent=3))
    assert sc.Result.load(path).objective == pytest.approx(-108_390)
    assert read_decision(path, farmer) == pytest.approx([170, 80, 250])

    def show(result):
        assert "<table>" in result._repr_html_()

    def check(decision):
        assert decision.shape == (3,)

    assert 0.2 < share_read(lambda seed: sc.Result.load(damaged_json(document, seed, path)), show) < 0.9
    assert 0.5 < share_read(lambda seed: read_decision(damaged_json(document, seed, path), farmer), check) < 1


def damaged_archive(source, format, seed, path):
    """With right checksums, so that the damage gets past them."""
    rng, (header, arrays) = np.random.default_rng(seed), load_arrays(source, format, 2)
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


def test_policies(saved_policy):
    problem, path = saved_policy
    whole, copied = sc.Policy.load(path, problem).simulate(3, threads=1), path.with_name("damaged")
    save_arrays(copied, *load_arrays(path, "stochcore-policy", 2))
    assert sc.Policy.load(copied, problem).simulate(3, threads=1).objectives.tolist() == whole.objectives.tolist()

    def read(seed):
        return sc.Policy.load(damaged_archive(path, "stochcore-policy", seed, copied), problem)

    def simulate(policy):
        assert policy.simulate(3, threads=1).objectives.shape == (3,)

    assert 0.2 < share_read(read, simulate, TRIES // 3) < 1


@pytest.mark.parametrize("method", ["lshaped", "saa", "sd", "sddp"])
def test_checkpoints(tmp_path, method):
    source, problem = FIXTURES / f"checkpoint-v1-{method}.npz", sc.read(FIXTURES / "stall.smps")

    def resume(path):
        return sc.solve(problem, method, checkpoint=path, iterations=2, time_limit=1)

    def read(seed):
        try:
            return resume(damaged_archive(source, "stochcore-checkpoint", seed, tmp_path / "run"))
        except sc.SolverError as error:
            if "contradicts" in str(error):  # a false bound is a valid number, and shows only once the run goes on
                raise sc.InputError(str(error)) from error
            raise

    def check(result):
        assert result.lower <= result.upper

    check(resume(shutil.copy(source, tmp_path / "whole")))
    assert 0.2 < share_read(read, check, TRIES // 5) < 1
