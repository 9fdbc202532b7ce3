"""Solve a small asset-liability tree, draw a rule from it, tune the rule, and compare the two (Mulvey and Kim 2011)."""

import itertools

import numpy as np

import stochcore as sc

YEARS, OUTFLOW, LIABILITY, PENALTY = 5, 0.04, 0.92, 8.0
returns = sc.examples.pension_returns()
best = sc.solve(sc.examples.pension_fund(years=YEARS, outflow=OUTFLOW, liability=LIABILITY, penalty=PENALTY), "nested")

# The program holds few stocks while the fund is near its liability, and many once it has a cushion.
held = best.policy.simulate(2000, record=["held"]).variables["held"]
wealth, stocks = held.sum(axis=2), held[..., 0] / held.sum(axis=2)
level = np.median(wealth, axis=0) + 1e-9
low, high = stocks[wealth < level].mean(), stocks[wealth > level].mean()
print(f"the program holds {low:.0%} in stocks below each year's median wealth, and {high:.0%} above")


def rule(floor, low, high):
    return sc.control.Trigger(sc.control.FixedMix([high, 1 - high]), sc.control.FixedMix([low, 1 - low]), floor=floor)


def score(found):
    return found.wealth.values - PENALTY * found.shortfall.values


terms, steps = {"outflows": OUTFLOW, "target": LIABILITY}, np.linspace(-0.2, 0.2, 5)
grid = {"floor": level + steps[:, None] / 5, "low": (low + steps).clip(0, 1), "high": (high + steps).clip(0, 1)}
tuned = sc.control.tune(rule, grid, sc.Discrete(returns), score=score, periods=YEARS, samples=4000, **terms)
print(f"tuned: {tuned.held_out.lower:.4f} to {tuned.held_out.upper:.4f} on fresh paths")

tree = np.array(list(itertools.product(returns, repeat=YEARS)))
exact = score(sc.control.simulate(tuned.rule, tree, **terms)).mean()
mix = max(score(sc.control.simulate(rule(0, w, w), tree, **terms)).mean() for w in np.linspace(0, 1, 21))
print(f"on the tree: the program {best.objective:.4f}, the rule {exact:.4f}, the best fixed mix {mix:.4f}")
assert mix < exact <= best.upper
