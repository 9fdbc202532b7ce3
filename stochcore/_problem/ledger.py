"""The terms of an objective that the user stated in a later stage than the one where the program counts them.

A program counts a constant in the first stage, a random constant in the stage that reveals it, and the cost of a
variable in that variable's stage. That changes no decision, but a stage's own objective and a limit on it need to know
where each term was stated.
"""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace

import numpy as np

from stochcore._problem.frozen import Frozen
from stochcore._types import Bools, Floats, Ints, Sparse


def _no_indices() -> Ints:
    return np.empty(0, np.int64)


@dataclass(frozen=True, eq=False)
class Ledger(Frozen):
    """Term k was stated in `stage[k]`. It is `weight[k]` times a column, a random component and a parameter.

    An index of -1 means that the term lacks that factor. In a program, the parameters are already in the weights.
    """

    stage: Ints = field(default_factory=_no_indices)
    column: Ints = field(default_factory=_no_indices)
    component: Ints = field(default_factory=_no_indices)
    parameter: Ints = field(default_factory=_no_indices)
    weight: Floats = field(default_factory=lambda: np.empty(0))

    @classmethod
    def joined(cls, parts: list[Ledger]) -> Ledger:
        return cls(*(np.concatenate([getattr(part, own.name) for part in (cls(), *parts)]) for own in fields(cls)))

    def __len__(self) -> int:
        return len(self.stage)

    def __getitem__(self, chosen: Bools | Ints) -> Ledger:
        return Ledger(*(getattr(self, own.name)[chosen] for own in fields(self)))

    def with_parameters(self, values: Floats) -> Ledger:
        """The same terms with the parameters' values multiplied into the weights."""
        weight = self.weight * np.append(values, 1.0)[self.parameter]
        return replace(self, parameter=np.full(len(self), -1), weight=weight)

    def expanded(self, expansion: Sparse) -> Ledger:
        """The same terms over new components, where the present ones are `expansion` times the new."""
        random = self[self.component >= 0]
        parts = expansion[random.component].tocoo()
        spread = random[parts.row]
        spread = replace(spread, component=parts.col.astype(np.int64), weight=spread.weight * parts.data)
        return Ledger.joined([self[self.component < 0], spread])

    def along(self, path: Floats) -> Ledger:
        """The same terms with the components fixed at those of one path."""
        weight = self.weight * np.append(path, 1.0)[self.component]
        return replace(self, component=np.full(len(self), -1), weight=weight)
