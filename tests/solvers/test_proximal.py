import numpy as np
import pytest
from scipy import optimize, sparse

from stochcore._problem.linear import LinearProgram
from stochcore._solvers import proximal

SIMPLEX = LinearProgram(
    np.zeros(4),
    sparse.csr_array(np.ones((1, 4))),
    np.zeros(4),
    np.ones(4),
    np.ones(1),
    np.ones(1),
    np.zeros(4, bool),
)


@pytest.mark.parametrize("solver", ["kernel", "DAQP", "PIQP"])
@pytest.mark.parametrize("scale", [1e-5, 1.0, 1e7])
def test_matches_scipy(monkeypatch, solver, scale):
    monkeypatch.setattr(proximal, "_LARGEST_DENSE", 0 if solver == "PIQP" else 400)
    if solver == "DAQP":
        monkeypatch.setattr(proximal, "proximal_step", lambda *_: None)
    rng, center = np.random.default_rng(0), np.full(4, 0.25)
    values, slopes = rng.normal(size=6) / 10, rng.normal(size=(6, 4))
    master = proximal.ProximalMaster(SIMPLEX)
    step = master.solve(center, 2 * scale, values * scale, slopes * scale)
    expected = optimize.minimize(
        lambda z: z[4] + ((z[:4] - center) ** 2).sum(),
        np.append(center, 9),
        bounds=[(0, 1)] * 4 + [(None, None)],
        constraints=[
            {"type": "eq", "fun": lambda z: z[:4].sum() - 1},
            {"type": "ineq", "fun": lambda z: z[4] - values - slopes @ (z[:4] - center)},
        ],
        tol=1e-12,
    )
    assert step.x == pytest.approx(expected.x[:4], abs=1e-3)
    assert step.multipliers.sum() == pytest.approx(1)
    master.add_rows(np.eye(4)[:1], np.full(1, 0.7), np.full(1, np.inf))
    assert master.project(center, 1.0) == pytest.approx([0.7, 0.1, 0.1, 0.1], abs=1e-6)
    master.add_rows(np.eye(4)[1:2], np.full(1, 0.7), np.full(1, np.inf))
    assert master.project(center, 1.0) is None


def test_a_flat_model_stays_put_and_prints_nothing(monkeypatch, capfd):
    monkeypatch.setattr(proximal, "_LARGEST_DENSE", 0)
    step = proximal.ProximalMaster(SIMPLEX).solve(np.full(4, 0.25), 1.0, np.array([0.0, -1.0]), np.full((2, 4), 1e-17))
    assert step.x == pytest.approx([0.25] * 4)
    assert step.multipliers.tolist() == [1, 0]
    assert capfd.readouterr() == ("", "")
