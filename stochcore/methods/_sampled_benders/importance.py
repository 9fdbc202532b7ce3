"""Importance sampling with the additive marginal-cost model of Dantzig and Infanger (1991)."""

from collections.abc import Callable

import numpy as np

from stochcore._problem.product_distribution import ProductDistribution
from stochcore._problem.strata import Draw, Strata
from stochcore._types import Floats

# A larger table, or a continuous distribution, is cut into this many equally likely cells. Each costs two solves.
_MOST_CELLS = 32
# So much of the true distribution is mixed in, which keeps every probability positive and no weight above 11. Less
# lowers the variance if costs are additive, and raises it if they are not.
_DEFENSIVE_SHARE = 0.1


class Density:
    """Crude sampling. A cost is estimated by the mean of `baseline + weight * (cost - baseline)`.

    Given strata, it leaves rare events to them, and reshapes only the distribution of the outcomes that have none.
    """

    baseline = 0.0

    def __init__(self, source: Strata | ProductDistribution) -> None:
        self._strata = source if isinstance(source, Strata) else Strata(source, rare=False)
        self._events = self._strata.events

    def draw(self, count: int, generator: np.random.Generator) -> tuple[Floats, Floats]:
        """Outcomes and their weights."""
        drawn, ratios = self.tilted(self._strata.draw(count, "iid", generator), generator)
        return self._events.paths(drawn.points, generator)[0], ratios * drawn.weights * count

    def tilted(self, drawn: Draw, generator: np.random.Generator) -> tuple[Draw, Floats]:
        """The draw with its ordinary points taken from the density, and each point's likelihood ratio."""
        return drawn, np.ones(len(drawn.points))


class AdditiveDensity(Density):
    """Proportional to the true density times the sum of the blocks' marginal costs above the cheapest case.

    The estimate has no variance if `costs`, which gives the cost of each of some outcomes, is additive in the blocks.
    With `takes_states`, it also gets the Markov states that they visit.
    """

    def __init__(
        self, source: Strata | ProductDistribution, costs: Callable[..., Floats], takes_states: bool = False
    ) -> None:
        super().__init__(source)
        # Each coordinate of the unit cube is cut into cells: a table's are its ordinary outcomes.
        even, events = np.linspace(0, 1, _MOST_CELLS + 1), self._events
        tables = [events.cells[k] for k in range(len(events.distribution.tables))]
        small = [cells.widths[(cells.widths > 0) & ~cells.rare] for cells in tables]
        self._edges = [np.append(0, p.cumsum() / p.sum()) if len(p) <= _MOST_CELLS else even for p in small]
        self._edges += [even] * (events.coordinates - len(tables))
        middles = [(edges[:-1] + edges[1:]) / 2 for edges in self._edges]

        def margins(base: Floats) -> list[Floats]:
            """The cost at the base point, and for each coordinate the costs as it alone goes through its cells."""
            rows = [np.where(np.arange(len(base)) == k, cells[:, None], base) for k, cells in enumerate(middles)]
            outcomes, visited = events.paths(events.make_ordinary(np.vstack([base, *rows])))
            found = costs(outcomes, visited) if visited.size and takes_states else costs(outcomes)
            found = np.nan_to_num(found, posinf=found[np.isfinite(found)].max(initial=0), neginf=0)
            return np.split(found, np.cumsum([1, *map(len, middles)])[:-1])

        at_median = margins(np.full(len(middles), 0.5))[1:]
        cheapest = np.array([cells[found.argmin()] for cells, found in zip(middles, at_median, strict=True)])
        base, *along = margins(cheapest)
        self._marginal = [(found - base[0]).clip(0) for found in along]
        self._masses = [np.diff(edges) * extra for edges, extra in zip(self._edges, self._marginal, strict=True)]
        self._floor = _DEFENSIVE_SHARE * sum(masses.sum() for masses in self._masses) or 1.0
        self.baseline = float(base[0] - self._floor)

    def tilted(self, drawn: Draw, generator: np.random.Generator) -> tuple[Draw, Floats]:
        if self._strata and not len(drawn.patterns):  # a sample too small to stratify has to keep its rare events
            return super().tilted(drawn, generator)
        # The density is a mixture: one block is drawn in proportion to its marginal cost, or none, and the rest
        # from the true distribution.
        count = drawn.ordinary
        points = generator.random((count, len(self._edges)))
        shares = np.array([*(masses.sum() for masses in self._masses), self._floor])
        tilted = generator.choice(len(shares), count, p=shares / shares.sum())
        for k, (edges, masses) in enumerate(zip(self._edges, self._masses, strict=True)):
            rows = np.flatnonzero(tilted == k)
            if len(rows):
                cells = generator.choice(len(masses), len(rows), p=masses / masses.sum())
                points[rows, k] = edges[cells] + points[rows, k] * np.diff(edges)[cells]
        ratios = np.append(shares.sum() / self._model(points), np.ones(len(drawn.patterns)))
        return drawn._replace(points=np.vstack([self._events.make_ordinary(points), drawn.points[count:]])), ratios

    def strata(self, count: int, pool: int, generator: np.random.Generator) -> tuple[Floats, Floats]:
        """Outcomes spread like the density, whose weights are unbiased and also sum to 1.

        `pool` times as many crude draws are sorted by the model and cut into runs of equal modeled cost, and one is
        taken from each run.
        """
        points = generator.random((count * pool, len(self._edges)))
        model = self._model(points)
        order = np.argsort(model, kind="stable")
        sums = model[order].cumsum()
        inner_ends = sums.searchsorted(sums[-1] * np.arange(1, count) / count) + 1
        ends = np.unique(np.append(inner_ends, len(sums)).clip(max=len(sums)))
        sizes = np.diff(ends, prepend=0)
        chosen = self._events.make_ordinary(points[order[ends - 1 - generator.integers(sizes)]])
        weights = sizes / len(sums) * (1 - self._strata.rare_mass)
        if self._strata:
            rare = self._strata.draw(max(count, self._strata.least_count), "iid", generator)
            chosen = np.vstack([chosen, rare.points[rare.ordinary :]])
            weights = np.append(weights, rare.weights[rare.ordinary :])
        return self._events.paths(chosen, generator)[0], weights

    def _model(self, points: Floats) -> Floats:
        """The additive model's cost above the baseline, at points of the unit cube."""
        model = np.full(len(points), self._floor)
        for k, edges in enumerate(self._edges):
            model += self._marginal[k][np.searchsorted(edges[1:-1], points[:, k], side="right")]
        return model
