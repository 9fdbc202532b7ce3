"""The two greedy rules of Heitsch and Römisch (2003). Neither needs the matrix of costs."""

import numpy as np

from stochcore._types import Floats, Ints
from stochcore.scenarios._costs import TransportCosts

# Once a cluster's error has fallen to this share, its running sums are made again. A larger share does that more
# often, and a smaller one lets round-off in the sums choose the points.
_DRIFT = 1e-6


class Forward:
    """Forward selection within clusters, each of which starts with its medoid.

    `center` is the kept point that stands for each point, and `cost` is the cost of moving there. A point's gain is how
    far the error would fall if it were kept too. A pick changes the gains only through the points that move to it.
    """

    def __init__(self, costs: TransportCosts, weights: Floats, clusters: Ints) -> None:
        self._costs, self._weights = costs, weights
        self._members = members = np.argsort(clusters, kind="stable")
        self._cluster = clusters[members]
        self._starts = starts = np.append(0, np.bincount(clusters).cumsum())
        self._if_kept = costs.errors_within(members, starts, weights)
        best = np.lexsort([self._if_kept, self._cluster])[starts[:-1]]
        self.kept: list[int] = members[best].tolist()
        self.center, self._errors = members[best][clusters], self._if_kept[best]
        self._exact_at, self._gains = self._errors.copy(), np.zeros(len(members))
        self._cost = np.zeros(len(members))
        self._ready = False

    @property
    def error(self) -> float:
        return float(self._errors.sum())

    def add(self) -> bool:
        """Keep the point that lowers the error most. Returns False if there is no error left."""
        if not self._ready:
            for cluster in np.flatnonzero(self._errors > 0).tolist():
                own = self._members[self._span(cluster)]
                self._cost[own] = self._costs.to(self.kept[cluster], own)
                self._update(cluster, own, None)
            self._ready = True
        place = int(self._gains.argmax())
        if self._gains[place] <= 0:
            return False
        cluster, point = int(self._cluster[place]), int(self._members[place])
        own, before = self._members[self._span(cluster)], self._cost.copy()
        offered = self._costs.to(point, own)
        closer = offered < before[own]
        self._cost[own[closer]], self.center[own[closer]] = offered[closer], point
        self.kept.append(point)
        self._update(cluster, own[closer], before)
        return True

    def _span(self, cluster: int) -> slice:
        return slice(self._starts[cluster], self._starts[cluster + 1])

    def _update(self, cluster: int, moved: Ints, before: Floats | None) -> None:
        """Bring a cluster's error and gains up to date, after the points `moved` have left the costs `before`."""
        span = self._span(cluster)
        own = self._members[span]
        shares = self._weights[own] * self._cost[own]
        error = self._errors[cluster] = shares.sum()
        if before is None or error < _DRIFT * self._exact_at[cluster]:
            self._if_kept[span], self._exact_at[cluster], moved, before = 0, error, own[shares > 0], None
        self._if_kept[span] += self._costs.errors(own, moved, self._weights, before, self._cost)
        self._gains[span] = np.where(self._cost[own] > 0, np.maximum(error - self._if_kept[span], shares), 0)


def backward(costs: TransportCosts, weights: Floats, count: int) -> tuple[Ints, Ints, float]:
    """Simultaneous backward reduction: the kept points, the one that stands for each point, and the error."""
    dropped = np.zeros(costs.count)
    which, cost = costs.nearest(costs.everyone, costs.everyone)
    first, second, rises = which[:, 0].copy(), which[:, 1].copy(), weights * (cost[:, 1] - cost[:, 0])
    for _ in range(costs.count - count):
        point = (np.bincount(first, rises, costs.count) + dropped).argmin()
        dropped[point] = np.inf
        stale = np.flatnonzero((first == point) | (second == point))
        which, cost[stale] = costs.nearest(stale, np.flatnonzero(dropped == 0))
        first[stale], second[stale] = which.T
        if which.min(initial=0) >= 0:
            rises[stale] = weights[stale] * (cost[stale, 1] - cost[stale, 0])
    return np.flatnonzero(dropped == 0), first, float(weights @ cost[:, 0])
