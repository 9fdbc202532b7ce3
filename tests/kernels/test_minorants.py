import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stochcore.kernels._minorants import Minorants, proximal_step, step_scale
from stochcore.kernels._structures import DensePolyhedron, ProximalModel

SEEDS = st.integers(0, 10**6)


@given(SEEDS, st.integers(0, 11))
def test_the_model_matches_numpy(seed, n):
    rng = np.random.default_rng(seed)
    base, cuts = rng.normal(size=n + 1), []
    model = Minorants(base)
    for born in range(25):
        pair, point, bound = rng.normal(size=(2, n + 1)), rng.normal(size=n), rng.normal(size=n + 1)
        model.extend(pair)
        for cut in cuts:
            cut["bounds"].append(pair[(pair @ np.append(1, cut["point"])).argmax()])
        model.add(point, bound, 3, born)
        cuts.append({"born": born, "point": point, "bounds": [bound] * 3, "idle": 0})
        table = base + np.array([np.mean(cut["bounds"], axis=0) for cut in cuts])
        values, slopes, _ = model.about(point)
        np.testing.assert_allclose(np.c_[values, slopes], np.c_[table @ np.append(1, point), table[:, 1:]], atol=1e-12)
        assert model(point) == values.max()
        multipliers = 1.0 * (rng.random(len(cuts)) < 0.3)
        model.prune(values, multipliers, 4)
        for cut, value, multiplier in zip(cuts, values, multipliers, strict=True):
            cut["idle"] = 0 if multiplier or value == values.max() else cut["idle"] + 1
        cuts = [cut for cut in cuts if cut["idle"] <= 4]
        assert model.origins == [cut["born"] for cut in cuts]
        assert model.about(point)[2].sum() == multipliers.sum()


def random_program(rng):
    """With repeated cuts and rows, fixed columns, equalities, and many sides that hold at the center."""
    n, m, k = rng.integers([1, 0, 1], [15, 8, 20])
    matrix = rng.integers(-2, 3, (m, n))[rng.integers(max(m, 1), size=m)] * 1.0
    matrix /= np.linalg.norm(matrix, axis=1, keepdims=True).clip(1)
    center = rng.normal(size=n)
    lower, upper = np.append(center, matrix @ center) + [[-1], [1]] * rng.choice([0, 0.3, 1, np.inf], (2, n + m))
    scale = 10.0 ** rng.integers(-6, 7)
    slopes = rng.integers(-3, 4, (k, n))[rng.integers(k, size=k)] * scale
    return matrix, lower, upper, center, rng.integers(-2, 1, k) * scale, slopes, scale * 10.0 ** rng.integers(-3, 3)


@pytest.mark.parametrize("guessing", [False, True])
def test_a_proximal_step_is_feasible_and_meets_its_dual_bound(guessing):
    rng, gave_up = np.random.default_rng(0), 0
    for _ in range(1000):
        matrix, lower, upper, center, values, slopes, weight = random_program(rng)
        polyhedron, model = DensePolyhedron(matrix, lower, upper), ProximalModel(center, weight, values, slopes)
        (m, n), (size, reach) = matrix.shape, step_scale(model)
        multipliers = guessing * rng.normal(size=m + len(values)) * np.append(np.full(m, size), np.ones(len(values)))
        if (x := proximal_step(polyhedron, model, size, 1e-9 * reach, multipliers)) is None:
            gave_up += 1
            continue
        used = np.append(x, matrix @ x)
        assert (np.maximum(lower - used, used - upper) <= 1e-8 * reach).all()
        on_rows, on_cuts = multipliers[:m], multipliers[m:]
        assert on_cuts.min() >= 0
        assert on_cuts.sum() == pytest.approx(1)
        best = (center - (on_cuts @ slopes + on_rows @ matrix) / weight).clip(lower[:n], upper[:n])
        sides = np.where(on_rows > 0, upper[n:], np.where(on_rows < 0, lower[n:], 0))
        dual = on_cuts @ (values + slopes @ (best - center)) + on_rows @ (matrix @ best - sides)
        primal = (values + slopes @ (x - center)).max() + weight / 2 * ((x - center) ** 2).sum()
        assert primal == pytest.approx(
            dual + weight / 2 * ((best - center) ** 2).sum(), abs=1e-7 * size * reach, rel=1e-12
        )
    assert gave_up <= 20
