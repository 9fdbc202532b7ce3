"""Expressions against NumPy: the same formula on symbols and on numbers must agree."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import stochcore as sc
from stochcore._modeling.polynomials import Polynomials, place_of

A, B = np.arange(6.0).reshape(2, 3) - 2, np.arange(20.0).reshape(4, 5) % 3
SHAPES = {"x": (3, 4), "y": (4,), "z": (), "r": (3,), "p": (4,)}

FORMULAS = """
x + y - z
2 - x / [1, 2, 4, 8]
-x * np.arange(3)[:, None] + +z
r[:, None] * x * p
(r[0] + 2) * (y - p + 1)
x[1:, ::-2]
x[[2, 0, 2], [1, 1, 3]]
x[np.arange(12).reshape(3, 4) % 5 == 0]
x[..., None][1]
x[:0].sum()
x.sum(0) + x.sum(axis=1, keepdims=True)
x.reshape(2, 3, 2).sum((2, 0))
x.mean(-1) + np.mean(y) + np.sum(x, axis=1)
x.cumsum(1) + np.cumsum(x, axis=0) + x.cumsum()[5]
x.T.ravel()
A @ x
x @ B
A @ x @ B @ B.T @ B
sparse.csr_array(A) @ x @ sparse.csc_matrix(B)
sparse.coo_matrix(B.T) @ y
y @ sparse.csr_array(B)
[1, 2, 3] @ x + x.T @ [1, 0, -1]
r @ x @ p
x @ p + p @ y
(r[:, None] * p) @ x.T
np.ones((2, 2, 3)) @ x
x.reshape(2, 3, 2) @ A
np.dot(A, x) + np.dot(y, np.ones(4))
np.concatenate([x, np.ones((1, 4)), y[None]])
np.stack([y, p, np.arange(4)], axis=1) + np.hstack([z, 1, z])
np.vstack([x, y]) + [z, 1, y[2], r[0]]
y + np.array([y[3], z, 2 * z, y[0]])
np.diff(x, axis=0) + np.roll(y, 1) + np.diff(x).sum()
np.tile(y, 2) + np.repeat(y, 2) + np.flip(x).sum()
sum(y[k] * k for k in range(4)) + sum(x)
""".strip().splitlines()


def symbols_and_numbers(seed):
    model, rng = sc.Model(), np.random.default_rng(seed)
    model.stage()
    stage = model.stage()
    symbols = {name: stage.var(name, SHAPES[name]) for name in "xyz"}
    symbols |= {"r": stage.random("r", sc.Discrete(np.eye(3))), "p": model.parameter("p", np.ones(4))}
    numbers = {name: rng.normal(size=shape) for name, shape in SHAPES.items()}
    return symbols, numbers


def value(expression, numbers):
    terms = expression._terms
    factors = [np.concatenate([*(np.ravel(numbers[name]) for name in names), [1]]) for names in ("xyz", "r", "p")]
    products = terms.values * np.prod([f[place_of(keys)] for f, keys in zip(factors, terms.keys, strict=True)], axis=0)
    return np.bincount(terms.owners, products, terms.size).reshape(expression.shape)


@pytest.mark.parametrize("formula", FORMULAS)
def test_formulas_match_numpy(formula):
    symbols, numbers = symbols_and_numbers(0)
    ours, theirs = (
        eval(formula, {"np": np, "sparse": sparse, "A": A, "B": B, **names}) for names in (symbols, numbers)
    )
    assert ours.shape == np.shape(theirs)
    np.testing.assert_allclose(value(ours, numbers), theirs, atol=1e-10)


STEPS = [
    lambda e, s: e + e[::-1] / 3,
    lambda e, s: e - 0.5 * e,
    lambda e, s: e + e,
    lambda e, s: (e @ B @ B.T) / 9,
    lambda e, s: e + s["r"][:, None] * s["y"],
    lambda e, s: e - e.mean(axis=0) * np.arange(4),
    lambda e, s: (e.T + s["p"][:, None] * s["z"]).T,
    lambda e, s: np.vstack([e[1:], e.sum(0) / 3]),
]


@given(st.integers(0, 10**6), st.lists(st.sampled_from(STEPS), max_size=40))
def test_long_recursions_match_numpy_and_stay_small(seed, steps):
    symbols, numbers = symbols_and_numbers(seed)
    ours, theirs = symbols["x"], numbers["x"]
    for step in steps:
        ours, theirs = step(ours, symbols), step(theirs, numbers)
    np.testing.assert_allclose(value(ours, numbers), theirs, atol=1e-7 * (1 + np.abs(theirs).max()))
    assert len(ours._terms.values) < 20_000


def test_a_long_sum_is_merged_only_a_few_times(monkeypatch):
    copied, total = [], Polynomials.total
    monkeypatch.setattr(
        Polynomials,
        "total",
        lambda parts: copied.append(sum(len(p.values) for p in parts)) or total(parts),
    )
    model = sc.Model()
    stage = model.stage()
    x = stage.var("x", 5000, lb=1)
    for each in x:
        stage.objective += 2 * each
    assert sc.solve(model.build()).objective == 10_000
    assert sum(copied) <= 3 * 5000


def test_pandas_leaves_its_operators_to_expressions():
    symbols, numbers = symbols_and_numbers(0)
    series = pd.Series([1.0, 2, 3, 4], list("abcd"))
    found = series * symbols["y"] + symbols["y"] @ series
    np.testing.assert_allclose(
        value(found, numbers), series.to_numpy() * numbers["y"] + numbers["y"] @ series.to_numpy()
    )
    assert isinstance(series <= symbols["y"], sc.Constraint)
