"""Each stage's objective as the user stated it, in the user's units.

The program counts a cost in the first stage that knows both its variable and its random value. The user may have stated
it in a later stage, as the program's ledger records. Only the split among the stages differs, not the total.
"""

from __future__ import annotations

import numpy as np

from stochcore._problem.program import Program
from stochcore._problem.staging import Staging
from stochcore._types import Floats


class StageObjectives:
    """Moves the ledger's terms from the stages that count them to those that state them.

    `constants` has each stage's constant term. `needs_variables` says whether moving any term takes the solution's
    columns.
    """

    def __init__(self, program: Program, staging: Staging) -> None:
        ledger = program.ledger
        fixed = (ledger.column < 0) & (ledger.component < 0)
        self.constants = np.bincount(ledger.stage[fixed], ledger.weight[fixed], program.stages).astype(float)
        self.constants[0] = program.core.offset - self.constants.sum()
        self._terms = terms = ledger[~fixed]
        self._program, self._subproblems = program, staging.subproblems
        revealed = np.append(np.arange(program.stages).repeat(program.process.dimensions), 0)
        self._counted = np.maximum(
            program.column_starts.searchsorted(terms.column, "right") - 1, revealed[terms.component]
        )
        self.needs_variables = bool((terms.column >= 0).any())

    def moves_from(self, stage: int) -> bool:
        """Whether a stage counts any term that has to be moved."""
        return bool((self._counted == stage).any())

    def move(self, stage: int, costs: Floats, paths: Floats, x: Floats) -> Floats:
        """In a table of paths by stages, move the terms that `stage` has counted to the stages that state them."""
        terms = self._terms[self._counted == stage]
        own = terms.column - self._program.column_starts[stage]
        amounts = np.tile(terms.weight, (len(paths), 1))
        amounts[:, terms.component >= 0] *= paths[:, terms.component[terms.component >= 0]]
        amounts[:, terms.column >= 0] *= x[:, own[terms.column >= 0]]
        costs[:, stage] -= amounts.sum(axis=1)
        np.add.at(costs.T, terms.stage, amounts.T)
        return costs

    def shifts(self, stage: int, path: Floats, incoming: Floats, x: Floats) -> tuple[float, float]:
        """What to add to one decision's own cost, and to its cost-to-go.

        A stage knows only its state, so a term whose factors the state does not hold stays where it was counted.
        """
        terms = self._terms
        own, cost_to_go = float(self.constants[stage]), float(self.constants[stage + 1 :].sum())
        values = dict(enumerate(x.tolist(), int(self._program.column_starts[stage]))) if len(terms) else {}
        if stage:
            values.update(zip(self._subproblems[stage - 1].state.tolist(), incoming.tolist(), strict=True))
        for k in np.flatnonzero((self._counted <= stage) & (stage <= terms.stage)).tolist():
            stated, column, component = int(terms.stage[k]), int(terms.column[k]), int(terms.component[k])
            before = self._subproblems[stated - 1]
            if column >= 0 and column not in before.state:
                continue
            if component >= 0 and component not in before.memory and -1 - component not in before.state:
                continue
            variable = values[column] if column >= 0 else 1
            random = path[component] if component >= 0 else 1
            amount = terms.weight[k] * variable * random
            own += amount * (int(stated == stage) - int(self._counted[k] == stage))
            cost_to_go += amount * (stated > stage)
        return own, cost_to_go
