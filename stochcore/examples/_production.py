"""Releases into a production line under uncertain supply and demand (Higle and Kempf 2011). The prices are our own."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochcore import _checks
from stochcore._modeling.model import Model
from stochcore._problem.problem import Problem
from stochcore._problem.processes import ScenarioTree
from stochcore._types import Floats
from stochcore.examples._production_chains import Orders, ProductionLine, next_period
from stochcore.scenarios import sample_tree

_ORDER, _LOTS = 100.0, 10  # the usual quantity, and how many lots share a stage's progress
_PRICE, _MATERIAL = 10.0, 3.0  # of an item that is sold, and of one that is released
_HOLDING, _LATENESS = 0.2, 1.0  # taken off the price for each period that the item, or the order, has waited
_SCRAP, _LOST = 1.0, 4.0  # the cost of an item that expires, and of an ordered one that is never delivered
_CROWDING = 20.0  # for each item in process beyond the capacity


def production_plan(
    *,
    periods: int = 9,
    interval: int = 3,
    branches: int = 2,
    line: ProductionLine | None = None,
    orders: Orders | None = None,
    capacity: float = 480.0,
    shelf_life: int = 2,
    patience: int = 1,
    certain: bool = False,
    releases: ArrayLike | None = None,
    seed: int = 0,
) -> Problem:
    """Release lots into a line whose progress and yield vary, for orders that change until they are due.

    The line and the order book start in their steady state, with one new order a period. Stock and backlog are kept by
    age, so a sale never depends on the future.

    Args:
        periods: Each is a stage, after the first.
        interval: Releases are fixed for this many periods at a time.
        branches: The outcomes drawn for each period, given the past.
        line: By default `ProductionLine()`.
        orders: By default `Orders(lead=4)`.
        capacity: The work in process, past which a penalty is paid.
        shelf_life: For how many further periods a finished item can be sold.
        patience: For how many further periods a customer waits.
        certain: Take each period's mean data, which gives the planning LP of Higle and Kempf (2011).
        releases: Fix all releases, to evaluate a plan that does not react.
        seed: Of the tree.
    """
    line, orders = line or ProductionLine(), orders or Orders(lead=4)
    periods, interval = _checks.whole("periods", periods), _checks.whole("interval", interval)
    tree = _tree(line, orders, [_checks.whole("branches", branches)] * periods, seed)
    if certain:
        tree = ScenarioTree.from_paths(np.average(tree.paths()[0], axis=0, keepdims=True))
    limits = np.zeros(periods), np.full(periods, np.inf)
    if releases is not None:
        limits = (_checks.broadcast("releases", releases, (periods,)),) * 2
    count, advance = len(line.advance), np.array(line.advance)
    passing = _ORDER / line.die_yield / line.line_yield ** np.arange(count, 0, -1)
    work: Any = passing / advance - passing * (np.arange(count) == 0)
    stock: Any = np.zeros(_checks.whole("shelf_life", shelf_life, 0) + 1)
    backlog: Any = np.zeros(_checks.whole("patience", patience, 0) + 1)

    model = Model("production-plan", sense="max")
    stage = model.stage("start")
    for t in range(periods):
        if t % interval == 0:
            ahead = slice(t, min(t + interval, periods))
            released = stage.var("released", ahead.stop - t, lb=limits[0][ahead], ub=limits[1][ahead])
            stage.objective += -_MATERIAL * released.sum()
        work, over = work + released[t % interval] * (np.arange(count) == 0), stage.var("crowding")
        stage.subject_to(work.sum() - over <= capacity, name="capacity")
        stage.objective += -_CROWDING * over

        stage = model.stage(f"period{t + 1}")
        seen = stage.random("data", tree)
        due, good, moves = seen[0], seen[1], seen[2:]
        before, work, finished = work, stage.var("work", count), stage.var("finished")
        moved = moves * before
        stage.subject_to(np.concatenate([work, finished[None]]) == _progress(before, moved, line), name="line")
        sold = stage.var("sold", (len(stock), len(backlog)))  # by the ages of the item and of the order
        items = np.concatenate([(good * finished)[None], stock[:-1]])
        waiting = np.concatenate([due[None], backlog[:-1]])
        stock, backlog = stage.var("stock", len(stock)), stage.var("backlog", len(backlog))
        stage.subject_to(stock + sold.sum(axis=1) == items, name="items")
        stage.subject_to(backlog + sold.sum(axis=0) == waiting, name="orders")
        margins = _PRICE - np.add.outer(_HOLDING * np.arange(len(stock)), _LATENESS * np.arange(len(backlog)))
        ended = slice(None) if t == periods - 1 else slice(-1, None)
        stage.objective = (margins * sold).sum() - _SCRAP * stock[ended].sum() - _LOST * backlog[ended].sum()
    return model.build()


def _progress(before: Any, moved: Any, line: ProductionLine) -> Any:
    """The work in each of the line's stages, and then the finished items, once `moved` have left their stages."""
    return np.concatenate([before - moved, [0]]) + np.concatenate([[0], line.line_yield * moved])


def _tree(line: ProductionLine, orders: Orders, branches: list[int], seed: int) -> ScenarioTree:
    """A node holds the demand that is due, the die yield, and each stage's progress. The order book stays hidden."""
    count, shown = orders.lead + len(branches) - 1, 2 + len(line.advance)
    first_due = np.arange(1.0, count + 1)

    def step(rng: np.random.Generator, past: Floats) -> Floats:
        time, start = past.shape[1], np.tile(np.append(first_due, np.full(count, _ORDER)), (len(past), 1))
        left, sizes = np.split(past[:, -1, shown:] if time else start, 2, axis=1)
        signalled, moved = first_due <= orders.lead + time, next_period(orders, rng, left, sizes)
        left, sizes = np.where(signalled, moved[0], left - 1), np.where(signalled, moved[1], sizes)
        good = rng.binomial(10 * _LOTS, line.die_yield, len(past)) / (10 * _LOTS)
        moves = rng.binomial(_LOTS, line.advance, (len(past), len(line.advance))) / _LOTS
        return np.column_stack([(sizes * (left == 0)).sum(axis=1), good, moves, left, sizes * (left > 0)])

    whole = sample_tree(step, branches, seed=seed)
    return ScenarioTree(whole.parents, whole.probabilities, [values[:, :shown] for values in whole.values])
