import copy
import gzip
import json

import pytest

import stochcore as sc

from support.data import DATA, require_data
from support.graphs import NODES, graph


def by_recursion(nodes, successors, stock):
    total = 0
    for name, weight in dict(successors).items():
        following, realizations, most = nodes[name]
        for chance, p, d in realizations:
            options = ((sold, bought) for sold in range(min(d, stock) + 1) for bought in range(most + 1))
            total += (
                weight * chance * max(0.5 + 3 * s - p * b + cached(nodes, following, stock - s + b) for s, b in options)
            )
    return total


def cached(nodes, successors, stock, known={}):  # noqa: B006
    key = (str(nodes), str(successors), stock)
    if key not in known:
        known[key] = by_recursion(nodes, successors, stock)
    return known[key]


def read(tmp_path, document):
    (tmp_path / "shop.sof.json").write_text(json.dumps(document))
    return sc.read(tmp_path)


LINE = {"start": ({"dry": 0.9}, *NODES["start"][1:]), "dry": ({"late": 0.8}, *NODES["dry"][1:]), "late": NODES["late"]}


@pytest.mark.parametrize(
    ("nodes", "root"),
    [(NODES, {"start": 1.0}), (NODES, {"dry": 0.6, "late": 0.3}), (LINE, {"start": 1.0}), (LINE, {"dry": 1.0})],
)
@pytest.mark.parametrize("method", ["extensive", "nested", "sddp"])
def test_graphs_match_dynamic_programming(tmp_path, nodes, root, method):
    result = sc.solve(read(tmp_path, graph(nodes, root)), method)
    assert result.objective == pytest.approx(by_recursion(nodes, root, 1))
    if result.policy:
        drawn = result.policy.simulate(4000, confidence=0.999)
        assert drawn.lower <= result.objective <= drawn.upper


def test_a_policy_takes_the_files_names(tmp_path):
    policy = sc.solve(read(tmp_path, graph(LINE))).policy
    step = policy.decide("dry", {"after": 5}, {"p": 0.1, "d": 2})
    assert (step.variables["sold"], step.variables["bought"]) == pytest.approx((2, 5))


def test_version_0_and_gzip(tmp_path):
    document = graph()
    document["version"], document["edges"] = {"major": 0, "minor": 1}, [{"from": "0", "to": "start", "probability": 1}]
    document["root"] = {"name": "0", "state_variables": {"x": {"initial_value": 1}}}
    for name, node in document["nodes"].items():
        document["edges"] += [{"from": name, "to": to, "probability": p} for to, p in node.pop("successors").items()]
        node.update(document["subproblems"][node["subproblem"]])
    del document["subproblems"]
    text = json.dumps(document).replace('"type": "Variable", "name"', '"head": "SingleVariable", "variable"')
    (tmp_path / "old.sof.json.gz").write_bytes(gzip.compress(text.encode("utf-16")))
    assert sc.solve(sc.read(tmp_path / "old")).objective == pytest.approx(by_recursion(NODES, {"start": 1}, 1))


@pytest.mark.parametrize(("name", "optimum"), [("electric", 381.853333), ("news_vendor", 5)])
def test_published_files(name, optimum):
    require_data()
    assert sc.solve(sc.read(DATA / "sof" / name)).objective == pytest.approx(optimum)


MODEL = "subproblems/most10/subproblem"


@pytest.mark.parametrize(
    ("place", "value", "cause"),
    [
        ("nodes/late/successors", {"dry": 0.9}, "the cycle .*'late' -> 'dry'"),
        ("nodes/late/successors", {"never": 0.9}, "late/successors/never: there is no node"),
        ("nodes/wet/successors/late", 1.5, "sum to 1.5"),
        ("nodes/wet/realizations/0/probability", 0.1, "wet/realizations: the probabilities sum to 0.8"),
        ("nodes/wet/realizations/0/support", {"p": 1}, "support: there is no 'd'"),
        ("nodes/wet/realizations/0/support/d", float("nan"), "finite number"),
        ("nodes/wet/subproblem", "other", "there is no 'other'"),
        ("version/major", 2, "version 2.0"),
        ("root/state_variables", {"y": 0}, "those of the root"),
        (f"{MODEL}/objective/sense", "min", "some nodes minimize"),
        (f"{MODEL}/objective/function/quadratic_terms/0/variable_1", "sold", "'sold' and 'bought' is not linear"),
        (f"{MODEL}/constraints/0/function/terms/0/variable", "afer", "terms/0/variable: there is no variable 'afer'"),
        (f"{MODEL}/constraints/1/set/type", "SecondOrderCone", "SecondOrderCone is not supported"),
    ],
)
def test_bad_files_name_the_place(tmp_path, place, value, cause):
    document = part = graph()
    *keys, last = (int(key) if key.isdigit() else key for key in place.split("/"))
    for key in keys:
        part = part[key]
    part[last] = value
    with pytest.raises(sc.FormatError, match=cause):
        read(tmp_path, document)


def test_any_part_of_the_wrong_type_is_read_or_refused(tmp_path):
    def places(part, above=()):
        keys = part if isinstance(part, dict) else range(len(part)) if isinstance(part, list) else ()
        return [place for key in keys for place in [(*above, key), *places(part[key], (*above, key))]]

    whole, refused = graph(LINE), 0
    del whole["subproblems"]["most2"]
    for place in places(whole):
        for value in (None, [], "x", -1):
            document = part = copy.deepcopy(whole)
            for key in place[:-1]:
                part = part[key]
            part[place[-1]] = value
            try:
                read(tmp_path, document)
            except sc.FormatError:
                refused += 1
    assert refused > 3 * len(places(whole))
