"""Data that carries a variable's labels in another order is aligned by label. All else goes by position."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import stochcore as sc

PLANTS, MARKETS = ["Lyon", "Gdansk", "Porto", "Bari"], ["north", "south", "east", "west"]
SHUFFLE = [2, 0, 3, 1]  # not its own inverse, so that a permutation applied backward is noticed
COST = pd.Series([8.0, 6, 7, 11], PLANTS)
FREIGHT = pd.DataFrame(np.arange(1.0, 17).reshape(4, 4) ** 2, PLANTS, MARKETS)
X, Y, FLOW = np.array([1.0, 10, 100, 1000]), np.array([3.0, 5, 17, 29]), np.arange(2.0, 18).reshape(4, 4) ** 3


def shuffled(table):
    return table.iloc[SHUFFLE] if table.ndim == 1 else table.iloc[SHUFFLE, ::-1]


def start():
    model = sc.Model()
    return model, model.stage(), model.stage()


def value_of(formula, **data):
    """What a formula comes to in a model whose variables are fixed at X, Y and FLOW."""
    model, now, later = start()
    names = {
        "x": now.var("x", 4, lb=X, ub=X, labels=PLANTS),
        "y": now.var("y", 4, lb=Y, ub=Y, labels=MARKETS),
        "flow": now.var("flow", (4, 4), lb=FLOW, ub=FLOW, labels=[PLANTS, MARKETS]),
        "plain": now.var("plain", 4, lb=Y, ub=Y),
        "one": now.var("one", lb=1, ub=1),
    }
    found = eval(formula, {"np": np, "sc": sc, "sparse": sparse, "model": model, "later": later, **names, **data})
    later.subject_to(later.var("value", found.shape, lb=None) == found)
    problem = model.build()
    return sc.assess.scenario(problem, sc.solve(problem, threads=1), 0).variables["value"]


def by_numpy(formula, c=COST, f=FREIGHT):
    names = {"x": X, "y": Y, "flow": FLOW, "plain": Y, "one": 1.0, "c": c.to_numpy(), "f": f.to_numpy()}
    return eval(formula, {"np": np, "sparse": sparse, **names})


ALIGNED = [
    *("x + c", "c + x", "x - c", "c - x", "x * c", "c * x", "x @ c", "np.dot(c, x)", "np.dot(x, c)", "np.inner(c, x)"),
    *("flow * f", "f - flow", "flow.T * f.T", "flow.T * c", "y * f + flow", "f + y + flow", "x[:, None] * f + y"),
    *("x @ f + y", "2 * np.dot(f, y) - x", "np.dot(c, flow)", "flow.T @ c", "flow @ f.T + x"),
    *("np.dot(f.T, flow) + y[:, None]", "flow[None] @ f.T + x", "np.dot(f, y) + x", "y - x @ f"),
    *("np.dot(f, y) - c + x", "x + one * c", "(flow * f).sum(1) + c", "flow.sum(1) * c"),
    *("flow.mean(axis=1, keepdims=True) + f + y", "flow[:, 2] * c", "flow.T[1] * c", "x.cumsum() * c"),
    *("(-2 * x / 4 + 1) * c", "(x + plain) * c", "(plain + x) * c", "(y + x) * c", "x * [1, 2, 3, 4] * c"),
    *("sum([x, x, flow[:, 0]]) * c", "x.ravel() * c", "x.reshape(1, 4) * c", "np.swapaxes(flow, 0, 1) * c"),
    *("np.stack([x, 2 * x]) * c", "np.vstack([c, x])", "np.column_stack([x, c])", "np.concatenate([flow, f]).sum(0)"),
    *("np.vstack([c, flow.T[:-1]]) + c", "np.diff(flow, axis=1).T * c", "flow @ np.arange(4.0) * c"),
    *("(sparse.eye_array(4) @ flow.T) * c", "np.broadcast_to(x, (2, 4)) + c", "x[c > 7]", "flow[c > 7, 1]"),
    *("flow.T[..., c > 7]", "x[c > 6] * c[c > 6]", "flow[f > 30]"),
]


@pytest.mark.parametrize("formula", [*ALIGNED, "x / c", "flow / f"])
def test_tables_in_any_order(formula):
    assert value_of(formula, c=COST, f=FREIGHT) == pytest.approx(by_numpy(formula))
    assert value_of(formula, c=shuffled(COST), f=shuffled(FREIGHT)) == pytest.approx(by_numpy(formula))


@pytest.mark.parametrize("formula", [formula for formula in ALIGNED if ">" not in formula])
def test_parameters_in_any_order(formula):
    stated = f"(lambda c, f: {formula})(model.parameter('c', c), model.parameter('f', f))"
    assert value_of(stated, c=shuffled(COST), f=shuffled(FREIGHT)) == pytest.approx(by_numpy(formula))


@pytest.mark.parametrize(
    "formula",
    [
        *("plain * c", "plain @ c", "np.roll(x, 1) * c", "x[::-1] + c", "np.flip(x) * c", "x[[1, 0, 3, 2]] * c"),
        *("np.concatenate([x[1:], x[:1]]) * c", "y * c", "plain * c + f.T", "np.eye(4) @ x * c"),
    ],
)
def test_what_lacks_the_labels_goes_by_position(formula):
    data = {"c": shuffled(COST), "f": FREIGHT}
    assert value_of(formula, **data) == pytest.approx(by_numpy(formula, **data))


@pytest.mark.parametrize("index", [range(4), [3, 2, 1, 0], list("abcd"), [*PLANTS[:0:-1], "Oslo"], ["Bari"] * 4])
def test_other_labels_go_by_position(index):
    assert value_of("x * c + plain * c", c=COST.set_axis(index)) == pytest.approx((X + Y) * COST.to_numpy())


def test_variables_are_never_reordered():
    formula = "x + later.var('z', 4, lb=[1, 2, 3, 4], ub=[1, 2, 3, 4], labels=labels)"
    assert value_of(formula, labels=PLANTS[::-1]) == pytest.approx(X + np.arange(1, 5))


def test_slices_and_concatenations_have_their_own_labels():
    assert value_of("x[1:] * c", c=COST.iloc[:0:-1]) == pytest.approx((X * COST.to_numpy())[1:])
    both = pd.concat([COST, FREIGHT.iloc[0]])
    assert value_of("np.hstack([x, y]) @ c", c=both.sort_index()) == pytest.approx(np.r_[X, Y] @ both.to_numpy())


def test_a_table_the_other_way_round_is_transposed():
    assert value_of("flow * f", f=shuffled(FREIGHT).T) == pytest.approx(FLOW * FREIGHT.to_numpy())
    assert value_of("f + flow[:2]", f=FREIGHT.iloc[1::-1].T) == pytest.approx((FLOW + FREIGHT.to_numpy())[:2])


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("x - c * plain", "labels of 'x' in another order, but is taken by position"),
        ("flow * c", "labels of one axis but runs along another"),
        ("flow @ c", "labels of one axis but runs along another"),
        ("np.dot(f, x)", "labels of one axis but runs along another"),
    ],
)
def test_labels_that_cannot_be_honored_give_a_warning(formula, cause):
    data = {"c": shuffled(COST), "f": shuffled(FREIGHT)}
    with pytest.warns(sc.StochcoreWarning, match=cause):
        assert value_of(formula, **data) == pytest.approx(by_numpy(formula, **data))


@pytest.mark.parametrize("formula", ["c @ x", "f @ y", "f.dot(y)"])
def test_pandas_on_the_left_of_a_matrix_product_is_told_what_to_write(formula):
    with pytest.raises(sc.InputError, match=r"write np.dot\(data, x\)"):
        value_of(formula, c=COST, f=FREIGHT)


@pytest.mark.parametrize(
    "labels",
    [[7, 3, 9, 1], pd.date_range("2030", periods=4), pd.MultiIndex.from_product([["a", "b"], [1, 2]])],
    ids=["numbers", "dates", "pairs"],
)
def test_bounds_and_integrality(labels):
    model, now, _ = start()
    low, whole = pd.Series([0.5, 1.5, 2.5, 3.5], labels), pd.Series([True, False, False, True], labels)
    x = now.var("x", 4, lb=shuffled(low), integer=shuffled(whole), labels=labels)
    y = now.var("y", (2, 4), ub=model.parameter("most", shuffled(low)), labels=[None, labels])
    now.objective = x.sum() - y.sum()
    found = sc.solve(model.build(), threads=1).first_stage
    assert (found["x"].tolist(), found["y"].tolist()) == ([1, 1.5, 2.5, 4], [low.tolist()] * 2)


@pytest.mark.parametrize("constraint", ["x >= c", "c <= x", "x == c", "c == x", "-x <= -c", "-c >= -x"])
def test_comparisons(constraint):
    model, now, _ = start()
    x = now.var("x", 4, labels=PLANTS)
    now.subject_to(eval(constraint, {"x": x, "c": shuffled(COST)}))
    now.objective = x.sum()
    assert sc.solve(model.build(), threads=1).x == pytest.approx(COST.to_numpy())


def test_the_labels_of_a_constraint_name_the_rows_that_have_them():
    model, _, later = start()
    x = later.var("x", 4, labels=PLANTS)
    later.subject_to(x >= 1, name="floor", labels=shuffled(COST).index)
    later.objective = x @ COST
    problem = model.build()
    duals = sc.assess.scenario(problem, [], 0).duals.to_pandas("floor")
    assert duals.to_dict() == pytest.approx(COST.to_dict())


def outcomes(cost):
    return pd.DataFrame([cost - 1, cost + 1])


RANDOM_MEANS = {
    "table": lambda stage, c: stage.random("d", sc.Discrete(outcomes(c))),
    "labels": lambda stage, c: stage.random("d", sc.Discrete(outcomes(c).to_numpy()), labels=iter(c.index)),
    "other labels": lambda stage, c: stage.random("d", sc.Discrete(outcomes(c)), labels=sorted(PLANTS)),
    "copies": lambda stage, c: stage.random("d", sc.Discrete(outcomes(c)), (2, 4)).mean(0),
    "labeled copies": lambda stage, c: stage.random("d", sc.Discrete(outcomes(c)), (2, 4), labels=[None, PLANTS])[1],
    "normal": lambda stage, c: stage.random("d", sc.MultivariateNormal(c, 1e-18 * np.eye(4))),
    "factors": lambda stage, c: stage.random("d", sc.FactorModel(c, np.ones((4, 1)), sc.Discrete([-1, 1]))),
    "scipy": lambda stage, c: stage.random("d", stats.randint(c - 1, high=c.sort_index() + 2)),
    "labeled scipy": lambda stage, c: stage.random("d", stats.randint(c - 1, c + 2), labels=sorted(PLANTS)),
    "process": lambda stage, c: stage.random("d", sc.Autoregressive(0.5, sc.Discrete(outcomes(c)), initial=0)),
    "function": lambda stage, c: stage.convex("e", np.abs, stage.random("d", sc.Discrete(outcomes(c)))),
    "labeled function": lambda stage, c: stage.convex(
        "e", np.abs, stage.random("d", sc.Discrete(outcomes(c))), labels=sorted(PLANTS)
    ),
    "noise around data": lambda stage, c: c + stage.random("d", sc.Discrete([-1, 1]), 4),
    "data times data": lambda stage, c: stage.random("d", sc.Discrete(outcomes(c) ** 0)) * c.sort_index(),
}


@pytest.mark.parametrize("random", RANDOM_MEANS.values(), ids=list(RANDOM_MEANS))
def test_random_arrays(random):
    model, now, later = start()
    now.var("x")
    later.objective = later.var("y", 4, lb=random(later, shuffled(COST)), labels=PLANTS) @ X
    problem = model.build()
    problem = problem if problem.scenarios < np.inf else problem.sample(2)
    assert sc.solve(problem, threads=1).objective == pytest.approx(X @ COST.to_numpy())


def test_labels_that_permute_those_of_the_data_reorder_it():
    model, now, later = start()
    now.var("x")
    model.parameter("cost", shuffled(COST), labels=PLANTS)
    model.parameter("freight", shuffled(FREIGHT), labels=[PLANTS, MARKETS])
    later.objective = later.random("d", sc.Discrete(outcomes(shuffled(COST))), labels=PLANTS)[0]
    problem = model.build()
    assert problem.parameters["cost"].tolist() == COST.tolist()
    assert problem.parameters["freight"].tolist() == FREIGHT.to_numpy().tolist()
    assert sc.solve(problem, threads=1).objective == pytest.approx(COST["Lyon"])
    with pytest.raises(sc.InputError, match="labels of 'p' are those of its noise in another order"):
        later.random("p", sc.Autoregressive(0.5, sc.Discrete(outcomes(COST)), initial=0), labels=PLANTS[::-1])


@pytest.mark.parametrize(
    "table", [shuffled(FREIGHT), shuffled(FREIGHT).T, FREIGHT.iloc[SHUFFLE].set_axis(range(4), axis=1)]
)
def test_new_values_of_a_parameter(table):
    model, now, _ = start()
    now.var("x", (4, 4), lb=model.parameter("freight", 0 * FREIGHT))
    assert model.build().with_values(freight=table).parameters["freight"].tolist() == FREIGHT.to_numpy().tolist()


def test_simple_recourse_and_piecewise_functions():
    model, now, later = start()
    x = now.var("x", 4, lb=X, ub=X, labels=PLANTS)
    demand = later.random("demand", sc.Discrete(outcomes(shuffled(pd.Series(X, PLANTS) + Y))))
    later.objective = later.simple_recourse("gap", x, demand, shortage=COST.sort_index(), surplus=shuffled(COST))
    later.objective += later.piecewise("size", x, [-1, 0, 1], [1, 0, 1]) @ shuffled(COST)
    assert sc.solve(model.build(), threads=1).objective == pytest.approx((X + Y) @ COST.to_numpy())


def test_a_decision_as_a_series():
    model, now, later = start()
    now.objective = now.var("x", 4, labels=PLANTS) @ COST
    later.objective = later.var("y")
    problem, decision = model.build(), pd.Series(X, PLANTS)
    by_column = decision.set_axis(problem.first_stage_names)
    for given in (shuffled(decision), shuffled(by_column), {"x": shuffled(decision)}, decision.set_axis([3, 1, 2, 0])):
        assert sc.evaluate(problem, given).mean == pytest.approx(X @ COST.to_numpy())


def test_a_long_sum_of_slices_remembers_few_labels():
    x = sc.Model().stage().var("x", 200, labels=[f"t{k}" for k in range(200)])
    (axis,) = sum(x[k : k + 2] for k in range(198))._labels
    assert len(axis.orders) == 4
