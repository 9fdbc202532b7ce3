"""A small policy graph in StochOptFormat."""


def affine(constant=0.0, **terms):
    return {
        "type": "ScalarAffineFunction",
        "constant": constant,
        "terms": [{"variable": v, "coefficient": c} for v, c in terms.items()],
    }


def bound(name, **limit):
    return {"function": {"type": "Variable", "name": name}, "set": limit}


def shop(extra=()):
    """Buy at the random price p, and sell up to the random demand d at 3."""
    cost = {
        "type": "ScalarQuadraticFunction",
        "affine_terms": [{"variable": "sold", "coefficient": 3.0}],
        "quadratic_terms": [{"variable_1": "p", "variable_2": "bought", "coefficient": -1.0}],
        "constant": 0.5,
    }
    rows = {
        "type": "VectorAffineFunction",
        "constants": [0.0, 0.0],
        "terms": [
            {"output_index": k, "scalar_term": {"variable": v, "coefficient": c}}
            for k, v, c in ((1, "d", 1), (1, "sold", -1), (2, "before", 1), (2, "sold", -1))
        ],
    }
    constraints = [
        {
            "name": "stock",
            "function": affine(after=1, before=-1, bought=-1, sold=1),
            "set": {"type": "EqualTo", "value": 0},
        },
        {"function": rows, "set": {"type": "Nonnegatives", "dimension": 2}},
        bound("bought", type="Interval", lower=0, upper=10),
        bound("sold", type="GreaterThan", lower=0),
        *extra,
    ]
    variables = [{"name": name} for name in ("before", "after", "bought", "sold", "p", "d")]
    model = {
        "version": {"major": 1, "minor": 2},
        "variables": variables,
        "objective": {"sense": "max", "function": cost},
        "constraints": constraints,
    }
    return {
        "state_variables": {"x": {"in": "before", "out": "after"}},
        "random_variables": ["p", "d"],
        "subproblem": model,
    }


NODES = {  # the successors, the realizations of p and d, and the most that can be bought
    "start": ({"dry": 0.5, "wet": 0.4}, [(1.0, 1, 0)], 10),
    "dry": ({"late": 0.9, "wet": 0.1}, [(0.5, 2, 2), (0.5, 1, 6)], 10),
    "wet": ({"late": 0.8}, [(0.3, 2, 1), (0.7, 1, 3)], 2),
    "late": ({}, [(0.5, 9, 4), (0.5, 9, 8)], 10),
}


def graph(nodes=NODES, root=(("start", 1.0),)):
    return {
        "version": {"major": 1, "minor": 0},
        "root": {"state_variables": {"x": 1.0}, "successors": dict(root)},
        "nodes": {
            name: {
                "subproblem": f"most{most}",
                "successors": dict(successors),
                "realizations": [{"probability": chance, "support": {"p": p, "d": d}} for chance, p, d in realizations],
            }
            for name, (successors, realizations, most) in nodes.items()
        },
        "subproblems": {
            "most10": shop(),
            "most2": shop([{"function": affine(bought=1), "set": {"type": "LessThan", "upper": 2}}]),
        },
    }
