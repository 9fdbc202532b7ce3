"""SDDP over highspy: the peer for `sddp`.

One path an iteration, single cuts, no cut selection, one warm model a stage with presolve off, and outcomes sorted. It
is for random right-hand sides and costs that are not negative, so that the cost-to-go is at least 0.
"""

import highspy
import numpy as np

import stochcore as sc
from benchmarks.peers import highs_model


class _Stage:
    def __init__(self, program: object, t: int) -> None:
        stage, law = program.stage(t), program.process.distributions[t]
        outcomes, self.probabilities = law.outcomes(0, law.size)
        order = np.argsort(outcomes.sum(axis=1))
        self.rows = np.flatnonzero(np.diff(stage.technology.indptr)).astype(np.int32)
        assert np.isin(stage.terms.row, self.rows).all()
        self.incoming = np.unique(stage.technology.indices)
        self.technology = stage.technology[self.rows][:, self.incoming].toarray()
        past = np.zeros(sum(program.process.dimensions[:t]))
        programs = [stage.lp.realized(stage.terms, np.append(past, outcome)) for outcome in outcomes[order]]
        self.sides = np.array([(lp.row_lower[self.rows], lp.row_upper[self.rows]) for lp in programs])
        self.probabilities, self.future = self.probabilities[order], stage.lp.columns
        self.highs = highs_model(stage.lp)
        self.highs.setOptionValue("presolve", "off")
        self.highs.addCol(1.0, 0.0, np.inf if t + 1 < program.stages else 0.0, 0, [], [])
        self.outgoing = np.empty(0, np.int32)

    def solve(self, sides: np.ndarray) -> float:
        highs = self.highs
        highs.changeRowsBounds(len(self.rows), self.rows, *sides)
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            highs.clearSolver()
            highs.run()
        return highs.getObjectiveValue()

    def add_cut(self, intercept: float, slope: np.ndarray) -> None:
        columns = np.append(self.outgoing, self.future).astype(np.int32)
        self.highs.addRow(intercept, np.inf, len(columns), columns, np.append(-slope, 1.0))


class PlainSDDP:
    def __init__(self, problem: sc.Problem, seed: int = 0) -> None:
        program = problem._program
        self.stages, self._rng = [_Stage(program, t) for t in range(program.stages)], np.random.default_rng(seed)
        for t, (stage, following) in enumerate(zip(self.stages, self.stages[1:], strict=False)):
            stage.outgoing = following.incoming - program.column_starts[t]

    def forward(self) -> tuple[float, list[np.ndarray]]:
        """One path's cost, and its states."""
        states, cost = [np.empty(0)], 0.0
        for stage in self.stages:
            k = min(stage.probabilities.cumsum().searchsorted(self._rng.random()), len(stage.probabilities) - 1)
            value = stage.solve(stage.sides[k] - stage.technology @ states[-1])
            solution = stage.highs.getSolution().col_value
            cost += value - solution[stage.future]
            states.append(np.array([solution[j] for j in stage.outgoing]))
        return cost, states

    def train(self, iterations: int) -> float:
        """Returns the lower bound."""
        for _ in range(iterations):
            states = self.forward()[1]
            for t in range(len(self.stages) - 1, 0, -1):
                stage, values, duals = self.stages[t], [], []
                for sides in stage.sides - stage.technology @ states[t]:
                    values.append(stage.solve(sides))
                    duals.append(stage.highs.getSolution().row_dual[: stage.rows[-1] + 1])
                slope = -(stage.probabilities @ np.array(duals)[:, stage.rows]) @ stage.technology
                self.stages[t - 1].add_cut(stage.probabilities @ values - slope @ states[t], slope)
        return self.stages[0].solve(self.stages[0].sides[0])
