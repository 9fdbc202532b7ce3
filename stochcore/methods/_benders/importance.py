"""Importance sampling with the additive marginal-cost model of Dantzig and Infanger (1991)."""

from collections.abc import Callable

import numpy as np

from stochcore._problem.laws import Law
from stochcore._types import Floats

_MOST_CELLS = 32  # a larger table, or a continuous law, is cut into this many equally likely cells
_SHARE_OF_LAW = 0.1  # keeps every outcome's chance positive, and no weight above 11


class Density:
    """The law itself: crude sampling. A cost is estimated by the mean of `baseline + weight * (cost - baseline)`."""

    baseline = 0.0

    def __init__(self, law: Law) -> None:
        self._law = law

    def draw(self, count: int, generator: np.random.Generator) -> tuple[Floats, Floats]:
        """Independent outcomes, and their weights."""
        return self._law.draw(count, "iid", generator), np.ones(count)


class AdditiveDensity(Density):
    """Proportional to the law times the sum of the blocks' marginal costs above the cheapest case.

    The estimate has no variance if `costs`, which gives the cost of each of some outcomes, is additive in the blocks.
    """

    def __init__(self, law: Law, costs: Callable[[Floats], Floats]) -> None:
        super().__init__(law)
        # Each coordinate of the unit cube is cut into cells: a table's are its outcomes.
        even = np.linspace(0, 1, _MOST_CELLS + 1)
        small = [t.probabilities[t.probabilities > 0] for t in law.tables]
        self._edges = [np.append(0, p.cumsum() / p.sum()) if len(p) <= _MOST_CELLS else even for p in small]
        self._edges += [even] * (law.coordinates - len(law.tables))
        middles = [(edges[:-1] + edges[1:]) / 2 for edges in self._edges]

        def margins(base: Floats) -> list[Floats]:
            rows = [np.where(np.arange(len(base)) == k, cells[:, None], base) for k, cells in enumerate(middles)]
            found = costs(law.invert(np.vstack([base, *rows])))
            found = np.nan_to_num(found, posinf=found[np.isfinite(found)].max(initial=0), neginf=0)
            return np.split(found, np.cumsum([1, *map(len, middles)])[:-1])

        at_median = margins(np.full(len(middles), 0.5))[1:]
        base, *along = margins(
            np.array([cells[found.argmin()] for cells, found in zip(middles, at_median, strict=True)])
        )
        self._marginal = [(found - base[0]).clip(0) for found in along]
        self._masses = [np.diff(edges) * extra for edges, extra in zip(self._edges, self._marginal, strict=True)]
        self._floor = _SHARE_OF_LAW * sum(masses.sum() for masses in self._masses) or 1.0
        self.baseline = float(base[0] - self._floor)

    def draw(self, count: int, generator: np.random.Generator) -> tuple[Floats, Floats]:
        # The density is a mixture: one block is drawn in proportion to its marginal cost, or none, and the rest
        # from the law.
        points = generator.random((count, len(self._edges)))
        shares = np.array([*(masses.sum() for masses in self._masses), self._floor])
        tilted = generator.choice(len(shares), count, p=shares / shares.sum())
        for k, (edges, masses) in enumerate(zip(self._edges, self._masses, strict=True)):
            rows = np.flatnonzero(tilted == k)
            if len(rows):
                cells = generator.choice(len(masses), len(rows), p=masses / masses.sum())
                points[rows, k] = edges[cells] + points[rows, k] * np.diff(edges)[cells]
        return self._law.invert(points, generator), shares.sum() / self._model(points)

    def strata(self, count: int, pool: int, generator: np.random.Generator) -> tuple[Floats, Floats]:
        """Outcomes spread like the density, whose weights are unbiased and also sum to 1.

        `pool` times as many draws of the law are sorted by the model and cut into runs of equal modelled cost, and one
        is taken from each run.
        """
        points = generator.random((count * pool, len(self._edges)))
        model = self._model(points)
        order = np.argsort(model, kind="stable")
        sums = model[order].cumsum()
        ends = np.unique(
            np.append(sums.searchsorted(sums[-1] * np.arange(1, count) / count) + 1, len(sums)).clip(max=len(sums))
        )
        sizes = np.diff(ends, prepend=0)
        return self._law.invert(points[order[ends - 1 - generator.integers(sizes)]], generator), sizes / len(sums)

    def _model(self, points: Floats) -> Floats:
        model = np.full(len(points), self._floor)
        for k, edges in enumerate(self._edges):
            model += self._marginal[k][np.searchsorted(edges[1:-1], points[:, k], side="right")]
        return model
