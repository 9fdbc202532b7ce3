"""Regularized stochastic decomposition with NumPy, highspy and DAQP: the peer for `sd`.

It is the textbook loop for random right-hand sides, written with care: warm HiGHS, duplicate duals merged, products
cached in a preallocated array, the incumbent's cut redone every tenth iteration, and idle cuts dropped.
"""

import daqp
import numpy as np

import stochcore as sc
from benchmarks.peers import highs_model


def plain_sd(problem: sc.Problem, iterations: int, seed: int = 0) -> np.ndarray:
    program = problem._program
    first, stage, n = program.first_stage, program.stage(1), program.first_stage.columns
    outcomes = program.distribution.draw(iterations, "iid", np.random.default_rng(seed))
    random_rows = np.array([stage.terms.row[stage.terms.component == c][0] for c in range(outcomes.shape[1])])
    technology, rows = stage.technology.toarray(), np.arange(stage.lp.rows, dtype=np.int32)
    highs = highs_model(stage.lp)
    highs.setOptionValue("presolve", "off")
    known: set[bytes] = set()
    gradients, constants = np.empty((2 * iterations, outcomes.shape[1])), np.empty(2 * iterations)
    slopes, products = np.empty((2 * iterations, n)), np.empty((iterations, 2 * iterations))

    def solve(x: np.ndarray, k: int) -> None:
        shift = -technology @ x
        shift[random_rows] += outcomes[k]
        highs.changeRowsBounds(len(rows), rows, stage.lp.row_lower + shift, stage.lp.row_upper + shift)
        highs.run()
        dual, v = np.array(highs.getSolution().row_dual), len(known)
        known.add(dual.round(8).tobytes())
        if len(known) > v:
            gradients[v], slopes[v], constants[v] = (
                dual[random_rows],
                -dual @ technology,
                highs.getObjectiveValue() - dual @ shift,
            )
            products[: k + 1, v] = outcomes[: k + 1] @ gradients[v]

    def cut(x: np.ndarray, k: int) -> np.ndarray:
        v = len(known)
        best = (products[: k + 1, :v] + (constants[:v] + slopes[:v] @ x)).argmax(axis=1)
        return np.append((constants[best] + products[np.arange(k + 1), best]).mean(), slopes[best].mean(axis=0))

    incumbent = candidate = np.asarray(sc.assess.expected_value(problem).x)
    cuts, promised, weight = np.empty((0, n + 1)), 0.0, 1.0
    for k in range(iterations):
        products[k, : len(known)] = gradients[: len(known)] @ outcomes[k]
        solve(candidate, k)
        solve(incumbent, k)
        cuts = np.vstack([cuts * k / (k + 1), cut(candidate, k), *([cut(incumbent, k)] if k % 10 == 0 else [])])
        before, after = (first.cost @ x + (cuts[:, 0] + cuts[:, 1:] @ x).max() for x in (incumbent, candidate))
        accepted = before - after > 0.2 * promised > 0
        incumbent, weight = (candidate, max(0.7 * weight, 1e-3)) if accepted else (incumbent, min(1.05 * weight, 1e3))
        values, used = cuts[:, 0] + cuts[:, 1:] @ incumbent, first.matrix @ incumbent
        matrix = np.block(
            [[first.matrix.toarray(), np.zeros((first.rows, 1))], [cuts[:, 1:], -np.ones((len(cuts), 1))]]
        )
        upper = np.concatenate([first.column_upper - incumbent, first.row_upper - used, values.max() - values])
        lower = np.concatenate([first.column_lower - incumbent, first.row_lower - used, np.full(len(cuts), -np.inf)])
        hessian, sense = np.diag(np.append(np.full(n, weight), 1e-6)), np.where(lower == upper, 5, 0).astype(np.intc)
        step, _, _, info = daqp.solve(
            hessian, np.append(first.cost, 1), matrix, upper.clip(max=1e30), lower.clip(-1e30), sense
        )
        candidate, promised = first.snapped(incumbent + step[:n]), -(first.cost @ step[:n] + step[n])
        cuts = cuts[(info["lam"][-len(cuts) :] > 0) | (np.arange(len(cuts)) >= len(cuts) - 10)]
    return incumbent
