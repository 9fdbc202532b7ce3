import numpy as np
import pytest
from scipy import optimize, sparse

import stochcore as sc


@pytest.mark.parametrize("form", [np.array, lambda matrices: [sparse.coo_array(m) for m in matrices]])
@pytest.mark.parametrize("seed", range(4))
def test_matches_linprog_on_the_extensive_form(seed, form):
    rng, count = np.random.default_rng(seed), 4
    c, q, p = rng.normal(size=3), rng.uniform(1, 2, (count, 5)), rng.dirichlet(np.ones(count))
    T, W = rng.integers(-1, 2, (count, 2, 3)), rng.integers(-1, 1, (count, 2, 5)) - np.eye(2, 5)
    h, equal, sides = rng.normal(size=(count, 2)), np.array([[0, 0, 0, 1.0, -1]]), rng.normal(size=(count, 1))
    first = {"A_ub": [[1, 1, 1]], "b_ub": [2], "A_eq": sparse.csr_array([[1, -1, 0]]), "b_eq": [0.5]}
    bounds = [(-1, 3), (None, 2), (0, None)]
    problem = sc.two_stage(
        c, q, **first, bounds=bounds, T_ub=form(T), W_ub=form(W), h_ub=h, W_eq=equal, h_eq=sides, probabilities=p
    )
    reference = optimize.linprog(
        np.append(c, p[:, None] * q),
        sparse.block_array(
            [[np.ones((1, 3)), None], [np.vstack(T), sparse.block_diag(list(map(sparse.coo_array, W)))]]
        ),
        np.append(2, h),
        sparse.block_diag([first["A_eq"], *[equal] * count]),
        np.append(0.5, sides),
        bounds + [(0, None)] * (5 * count),
    )
    assert sc.solve(problem, "lshaped").objective == pytest.approx(reference.fun)


def test_laws_integers_and_only_what_varies_is_random():
    problem = sc.two_stage(
        [-1],
        sc.Discrete([2, 4]),
        T_ub=[[-1], [0]],
        W_ub=[[1], [1]],
        h_ub=[[0, 1.5], [0, 3.5]],
        bounds=optimize.Bounds(0, 10),
        integrality=1,
        sense="max",
    )
    result = sc.solve(problem)
    assert (problem.scenarios, result.first_stage["x"].tolist(), result.objective) == (4, [3], pytest.approx(3.75))
    assert sum(problem._program.random_entries().values()) == 2


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"A_ub": [[1, 1]]}, "A_ub and b_ub go together"),
        ({"A_eq": [[1, 1, 1]], "b_eq": [1]}, r"A_eq has shape \(1, 3\).*c has length 2"),
        ({"W_ub": [[1]]}, "h_ub goes together"),
        ({"W_ub": [[1]], "h_ub": [1, 2]}, "h_ub has length 2"),
        ({"W_ub": np.ones((3, 1, 1)), "h_ub": [[1], [2]]}, "h_ub has 2 scenarios, but W_ub has 3"),
        ({"W_ub": [[np.nan]], "h_ub": [1]}, "W_ub holds NaN"),
        ({"W_ub": [[1]], "h_ub": [[1], [2]], "probabilities": [0.5, 0.6]}, "sum to 1.1"),
        ({"probabilities": [1]}, "no q, h, T or W has an axis"),
        ({"bounds": [(0, 1)] * 3}, "bounds must be"),
        ({"integrality": 2}, "true or false"),
    ],
)
def test_bad_arrays(given, cause):
    with pytest.raises(sc.InputError, match=cause):
        sc.two_stage([1, 1], [1], **given)
