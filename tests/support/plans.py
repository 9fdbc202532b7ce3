"""Seeded multistage models, and their optimum by SciPy on a tree that is spelled out here.

Each stage sees a Markov state, independent noise and an autoregressive value. `uses` says where they enter.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import optimize

import stochcore as sc

USES = ("markov", "noise", "ar", "ar-bounds", "ar-costs", "old-rhs", "old-costs", "technology", "lag", "ranges")


@dataclass
class Plan:
    seed: int
    uses: tuple = ("noise",)
    stages: int = 4
    complete: bool = True
    sense: str = "min"
    discount: float = 0.9

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.regimes, self.moves = np.array([0.0, 1.0]), np.array([[0.7, 0.3], [0.4, 0.6]])
        self.noise, self.probabilities = rng.uniform(-1, 1, 2), rng.dirichlet([3, 3])
        self.shocks, self.memory = np.array([-0.4, 0.5]), [0.6, -0.2]
        self.costs, self.mix = rng.uniform(1, 4, (self.stages, 3)), rng.uniform(0.2, 0.9, (2, 2))
        self.sign = 1 if self.sense == "min" else -1

    def stage(self, t, now, past, stock, make, short):
        """The cost and the constraints, on numbers or on symbols: lists by stage, of which `past` has the data."""
        u, (regime, noise, ar), old = self.uses, now, past[-1]
        demand = 3 + 2 * regime + noise + ar * ("ar" in u) + ("old-rhs" in u) * old[1]
        kept = self.mix @ stock[t - 1] * (1 + ("technology" in u) * 0.3 * ar) if t else np.ones(2)
        arrived = make[max(t - 2, 0)] if "lag" in u else make[t]
        rows = [stock[t] - kept - arrived - short[t] + demand * np.array([1, 0.5])]
        limits = [make[t].sum() - 7, make[t][0] - 5 - ar * ("ar-bounds" in u)]
        if "ranges" in u:
            limits += [stock[t][1] - 2 - old[1], old[0] * 0.2 - stock[t][1]]
        price = self.costs[t, :2] * (
            1 + 0.3 * regime + ("ar-costs" in u) * 0.4 * ar + ("old-costs" in u) * 0.3 * old[1]
        )
        cost = (
            (price * make[t]).sum()
            + 0.1 * self.costs[t, 2] * stock[t].sum()
            + 12 * short[t].sum()
            + ar * ("ar" in u)
            + old[0]
        )
        return cost, rows, limits

    @property
    def has_ar(self):
        return any(use.startswith("ar") or use == "technology" for use in self.uses)

    def problem(self):
        model = sc.Model(sense=self.sense, discount=self.discount)
        chain = sc.MarkovChain(self.regimes, self.moves, initial=0)
        process = sc.Autoregressive(self.memory, sc.Discrete(self.shocks), initial=[0.3, -0.1], intercept=0.1)
        past, stock, make, short = [(0.0, 0.0, 0.0)], [], [], []
        for t in range(self.stages):
            stage = model.stage()
            wanted = (
                ("regime", chain, "markov" in self.uses),
                ("noise", sc.Discrete(self.noise, self.probabilities), "noise" in self.uses),
                ("ar", process, self.has_ar),
            )
            now = tuple(stage.random(name, law) if used and t else 0.0 for name, law, used in wanted)
            stock.append(stage.var("stock", 2, ub=9))
            make.append(stage.var("make", 2, ub=[5 + now[2] * ("ar-bounds" in self.uses), np.inf]))
            short.append(stage.var("short", 2, ub=None if self.complete else 0.3))
            cost, rows, limits = self.stage(t, now, past, stock, make, short)
            stage.subject_to(rows[0] == 0, name="balance")
            stage.subject_to(limit <= 0 for k, limit in enumerate(limits) if k != 1)
            stage.objective = self.sign * cost
            past.append(now)
        return model.build()

    def children(self, past):
        """Each next outcome, and its chance."""
        regimes = (
            zip(self.regimes, self.moves[int(past[-1][0])], strict=True) if "markov" in self.uses else [(0.0, 1.0)]
        )
        noises = zip(self.noise, self.probabilities, strict=True) if "noise" in self.uses else [(0.0, 1.0)]
        lags = [*(now[2] for now in past[:1:-1]), 0.3, -0.1][:2]
        values = (
            [(0.1 + np.dot(self.memory, lags) + shock, 0.5) for shock in self.shocks] if self.has_ar else [(0.0, 1.0)]
        )
        return [((r, n, a), p * q * s) for (r, p), (n, q), (a, s) in itertools.product(regimes, noises, values)]

    def optimum(self, weight=0.0, tail=0.5):
        """Linear forms are vectors over every column, with the constant last."""
        fan = len(self.children([(0.0, 0.0, 0.0)] * 2))
        size = 8 * sum(fan**t for t in range(self.stages))
        bounds, equal, below = [], [], []

        def columns(count, lower, upper):
            bounds.extend([(lower, upper)] * count)
            forms = np.zeros((count, size + 1))
            forms[range(count), range(len(bounds) - count, len(bounds))] = 1
            return forms

        def value(t, now, past, earlier):
            own = [columns(2, 0, 9), columns(2, 0, None), columns(2, 0, None if self.complete else 0.3)]
            path = [[*before, forms] for before, forms in zip(earlier, own, strict=True)]
            used = np.flatnonzero(np.vstack([forms for kind in path for forms in kind]).any(axis=0))

            def at(column):
                cost, rows, limits = self.stage(t, now, past, *([forms[:, column] for forms in kind] for kind in path))
                return np.hstack([cost, *rows, *limits])

            table = np.zeros((len(at(size)), size + 1))
            table[:, size] = at(size)
            table[:, used] = np.transpose([at(column) - at(size) for column in used])
            equal.extend(table[1:3])
            below.extend(table[3:])
            total = self.discount**t * table[0]
            if t + 1 < self.stages:
                (threshold,) = columns(1, None, None)
                total += weight * threshold
                for following, chance in self.children([*past, now]):
                    later, (excess,) = value(t + 1, following, [*past, now], path), columns(1, 0, None)
                    below.append(later - threshold - excess)
                    total += chance * ((1 - weight) * later + weight / tail * excess)
            return total

        cost = value(0, (0.0, 0.0, 0.0), [(0.0, 0.0, 0.0)], [[], [], []])
        below, equal, n = np.array(below), np.array(equal), len(bounds)
        found = optimize.linprog(cost[:n], below[:, :n], -below[:, -1], equal[:, :n], -equal[:, -1], bounds)
        return self.sign * (found.fun + cost[-1] if found.status == 0 else np.inf)
