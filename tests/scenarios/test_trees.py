import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import stochcore as sc
from stochcore.scenarios import build_tree, filtration_distance, learning_tree, sample_paths, sample_tree

from support.data import DATA, load, require_data


def walks(count, steps, seed=0, width=2):
    paths = np.random.default_rng(seed).normal(size=(count, steps, width)).cumsum(axis=1)
    return paths - paths[:, :1]


def plain_tree(paths, weights, tol, order, starts):
    """Each path as the tree has it, by Algorithm 7.1 as printed."""
    costs = np.linalg.norm(paths[:, None] - paths, axis=3) ** order
    allowed, stages = tol**order * (weights @ costs.sum(axis=2)).min(), len(starts) + 1
    out, cluster = paths.copy(), np.zeros(len(paths), int)
    for t, (start, stop) in enumerate(itertools.pairwise([*starts, paths.shape[1]]), 2):
        own = np.where(cluster[:, None] == cluster, costs[..., start:stop].sum(axis=2), np.inf)
        totals = weights @ np.where(np.isinf(own), 0, own)
        kept = [min(np.flatnonzero(cluster == c), key=totals.__getitem__) for c in set(cluster)]
        while weights @ own[:, kept].min(axis=1) > allowed / stages * (1 + 0.2 * (0.5 - t / stages)):
            kept.append((weights @ np.minimum(own, own[:, kept].min(axis=1)[:, None])).argmin())
        cluster = np.array(kept)[own[:, kept].argmin(axis=1)]
        out[:, start:stop] = paths[cluster, start:stop]
    return out


@given(st.integers(1, 25), st.floats(0, 1.2), st.sampled_from([1, 2, 3]), st.sampled_from([1, 2, 30]))
def test_the_tree_is_the_algorithms(count, tol, order, every):
    paths, weights = walks(count, 1 + 4 * every, count), np.random.default_rng(0).dirichlet(np.ones(count))
    starts = list(range(1, paths.shape[1], every))
    tree = build_tree(paths, tol=tol, order=order, probabilities=weights, branch_at=starts if every > 1 else None)
    scenarios, chances = tree.paths()
    np.testing.assert_array_equal(scenarios[tree.assignment], plain_tree(paths, weights, tol, order, starts))
    errors = np.linalg.norm(scenarios[tree.assignment] - paths, axis=2) ** order
    assert tree.distance**order == pytest.approx(weights @ errors.sum(axis=1))
    assert tree.distance <= tree.tolerance
    assert chances == pytest.approx(np.bincount(tree.assignment, weights))
    for step, (parents, given_parent) in enumerate(zip(tree.parents, tree.probabilities, strict=True)):
        assert np.bincount(parents, given_parent) == pytest.approx(1)
        assert step in starts or len(set(parents)) == len(parents)


def inventory(tree):
    model, stock = sc.Model(), 0
    for _ in range(tree.steps):
        stage = model.stage()
        demand = 5 + stage.random("demand", tree).sum()
        bought, left, short = stage.var("bought", ub=7), stage.var("left"), stage.var("short")
        stage.subject_to(left - short == stock - demand)
        stage.objective, stock = bought + 0.2 * left + 4 * short, left + bought
    return model.build()


def test_no_tolerance_keeps_the_process_and_the_optimum(tmp_path):
    paths = np.random.default_rng(3).integers(-1, 2, size=(40, 4, 1)) * [[0], [1], [2], [3]]
    tree, exact = build_tree(paths, tol=0), sc.ScenarioTree.from_paths(paths)
    assert (tree.distance, tree.scenarios, filtration_distance(paths, tree)) == (0, exact.scenarios, 0)
    np.testing.assert_array_equal(tree.paths()[0][tree.assignment], paths)
    optimum = sc.solve(inventory(exact), "extensive").objective
    sc.write(inventory(pickle.loads(pickle.dumps(tree))), tmp_path / "tree")
    for problem in (inventory(tree), sc.read(tmp_path / "tree")):
        assert sc.solve(problem, "nested").objective == pytest.approx(optimum)


def test_with_tree_equals_stating_the_tree(tmp_path):
    first, second = (build_tree(walks(30, 4, seed), tol=0.5) for seed in (1, 2))
    order = [np.random.default_rng(0).permutation(len(own)) for own in second.parents]
    parents = [order[t - 1].argsort()[own[order[t]]] if t else own for t, own in enumerate(second.parents)]
    chances, values = (
        [x[k] for x, k in zip(part, order, strict=True)] for part in (second.probabilities, second.values)
    )
    shuffled = inventory(first).with_tree(sc.ScenarioTree(parents, chances, values))
    for method in ("extensive", "nested", "sddp"):
        assert sc.solve(shuffled, method).objective == pytest.approx(sc.solve(inventory(second)).objective)
    with pytest.raises(sc.InputError, match="has 2 random values, but the tree's nodes for it have 3"):
        shuffled.with_tree(build_tree(walks(9, 4, width=3), tol=0))
    with pytest.raises(sc.InputError, match="the tree has 6 random steps, but the problem has 3"):
        shuffled.with_tree(build_tree(walks(9, 6), tol=0))
    with pytest.raises(sc.InputError, match="cannot be random in the first stage"):
        inventory(build_tree(walks(9, 4)[:, 1:], tol=0))


def test_a_stretch_is_one_step():
    tree = build_tree(walks(20, 7), tol=0.5, branch_at=[1, 3])
    merged = tree.by_stretch()
    assert [values.shape[1:] for values in merged.values] == [(1, 2), (2, 2), (4, 2)]
    np.testing.assert_array_equal(merged.values[2], tree.paths()[0][:, 3:])


def test_paths_that_cannot_part_in_time_are_reported():
    with pytest.warns(sc.StochcoreWarning, match="differ before they may part"):
        tree = build_tree(walks(20, 6), tol=0.01, branch_at=[4])
    assert tree.distance > tree.tolerance


@pytest.mark.parametrize("order", [1, 2, 5])
def test_filtration_distance_by_brute_force(order):
    paths, weights = walks(8, 3), np.random.default_rng(5).dirichlet(np.ones(8))
    tree, total = build_tree(paths, tol=0.9, probabilities=weights), 0
    signs = np.array(list(itertools.product([-1, 1], repeat=8)))
    for step in (1, 2):
        past = tree.paths()[0][tree.assignment, : step + 1].reshape(8, -1)
        together = (past[:, None] == past).all(axis=2) * weights
        means = signs @ (together / together.sum(axis=1)[:, None]).T
        total += ((np.abs(signs - means) ** order) @ weights).max() ** (1 / order)
    assert filtration_distance(paths, tree, order=order) == pytest.approx(total)
    assert total > 0.5
    assert filtration_distance(walks(40, 3), build_tree(walks(40, 3), tol=5)) == pytest.approx(2)


@pytest.mark.parametrize(
    ("paths", "options", "message"),
    [
        ([[[1, 2], [3, 4]], [[1, 2], [3]]], {}, r"\[1, 1\] has length 1"),
        ([[1, 2], [np.nan, 3]], {}, r"NaN at \[1, 0\]"),
        ([1, 2], {}, "paths by steps"),
        ([[1, 2]], {"branch_at": [2]}, "the 2 steps are numbered from 0"),
        ([[1, 2]], {"taper": 2}, "taper"),
    ],
)
def test_bad_input_is_placed(paths, options, message):
    with pytest.raises(sc.InputError, match=message):
        build_tree(paths, tol=0.1, **options)


def test_children_are_drawn_given_their_past():
    process = sc.Autoregressive([0.5, 0.25], stats.norm(0, 1), initial=[8, 4], intercept=1)
    paths, chances = sample_tree(process, [2, 400], sampler="antithetic").paths()
    assert chances @ paths[:, 0] == pytest.approx(6)
    assert paths[:400, 1].mean() == pytest.approx(1 + 0.5 * paths[0, 0] + 2)
    chain = sc.MarkovChain([10, 20], [[0.75, 0.25], [0, 1]], initial=0)
    assert sample_tree(chain, [4, 4]).paths()[0].mean(axis=0) == pytest.approx([12.5, 20 - 10 * 0.75**2])
    assert sample_paths(chain, 3, 20_000).mean(axis=0) == pytest.approx(20 - 10 * 0.75 ** np.arange(1, 4), abs=0.1)
    assert sample_tree(sc.Discrete([1, 3]), [2, 2]).paths()[0].mean(axis=0).tolist() == [2, 2]
    assert sample_paths(lambda rng, past: past.sum(axis=1) + 1, 4, 2).tolist() == [[1, 2, 4, 8]] * 2
    with pytest.raises(sc.InputError, match="does not fit in memory"):
        sample_tree(process, [10] * 15)


def test_the_truth_is_learned_at_its_date():
    tree = learning_tree([[0, 0, 0], [4, 8, 12]], [0.75, 0.25], learned_at=2)
    assert [values.tolist() for values in tree.values] == [[1], [2], [0, 12]]
    assert tree.probabilities[2].tolist() == [0.75, 0.25]


def test_a_tree_of_the_brazilian_inflows_solves():
    require_data()
    files = [DATA / "hydro" / "brazil4" / f"hist_{k}.csv" for k in range(4)]
    with pytest.raises(sc.FormatError, match=r"hist_1.csv, line 54: 'JAN' has no value"):
        sc.read_paths(*files)
    history = sc.read_paths(*files, drop_missing=True)
    assert history.values.shape == (82, 12, 4)
    problem = load("hydro/brazil_12").with_tree(build_tree(history.values[:, 1:], tol=0.5, scale="deviation"))
    result = sc.solve(problem, "nested")
    assert result.status == "optimal"
    assert result.objective == pytest.approx(sc.solve(problem, "extensive").objective, rel=2e-6)
    once = load("hydro/brazil_3")
    pairs = np.stack(np.broadcast_arrays(history.values[:, None, 1], history.values[:, 2]), axis=2).reshape(-1, 2, 4)
    assert sc.solve(once.with_tree(build_tree(pairs, tol=0))).objective == pytest.approx(782309.0582, rel=2e-6)
