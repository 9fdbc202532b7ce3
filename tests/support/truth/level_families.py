"""Problems of 3 to 12 stages that hand on one level, each with the moves that dynamic programming needs.

A family takes the dice and whether to have integers, and returns a statement and its reference. The moves work out a
stage's least cost by plain reasoning, and never read the statement's rows.
"""

import math
from dataclasses import replace
from fractions import Fraction

from support.truth.references import OneLevel
from support.truth.statement import BIG_M, Autoregression, Chain, Linear, Stage, Statement, factor

# Most problems are short, since their cost grows quickly with the stages. With integers it grows quicker still.
STAGES, STAGES_WITH_INTEGERS = (3, 3, 3, 4, 4, 4, 5, 5, 6, 8, 10, 12), (3, 3, 3, 4)
# An autoregression adds its last values to the state, so it gets fewer stages.
MOST_AUTOREGRESSIVE_STAGES = 7
DISCOUNTS = (Fraction(1), Fraction(1), Fraction(99, 100), Fraction(9, 10), Fraction(1, 2))


class _Series:
    """A number for each stage, which is known in the first and may be random in the others."""

    def __init__(self, name, known):
        self._name, self._known = name, known

    def term(self, t):
        return factor(f"{self._name}{t}") if self._known[t] is None else self._known[t]

    def value(self, t, values):
        return values[f"{self._name}{t}"] if self._known[t] is None else self._known[t]


def _statement(dice, integers):
    count = dice.choice(STAGES_WITH_INTEGERS if integers else STAGES)
    return Statement([Stage() for _ in range(count)], discount=dice.choice(DISCOUNTS))


def _series(dice, statement, name, least, most, dependence, kind="quantity"):
    """Whole numbers from `least` to `most`, beyond which only an autoregression can wander."""
    count = len(statement.stages)
    names = tuple(f"{name}{t}" for t in range(1, count))
    if dependence == "fixed":
        return _Series(name, [dice.randint(least, most) for _ in range(count)])
    statement.kinds |= dict.fromkeys(names, kind)
    first, outcomes = dice.randint(least, most), 2 if statement.tables or statement.chain else dice.randint(2, 3)
    if dependence == "independent":
        for own, stage in zip(names, statement.stages[1:], strict=True):
            stage.tables.append(dice.table(own, outcomes, least, most))
    elif dependence == "markov":
        rows = [dice.probabilities(outcomes) for _ in range(outcomes)]
        if outcomes == 3 and dice.chance(0.5):
            rows[0] = (*dice.probabilities(2), 0)
        states = tuple(dice.sample(range(least, most + 1), outcomes))
        statement.chain = Chain(names, states, tuple(rows), dice.randrange(outcomes))
    else:
        coefficients = dice.one_of((1,), (1,), (-1,), (0, 1), (1, -1))
        middle = first * (1 - sum(coefficients))
        noise = dice.table("noise", outcomes, middle - 1, middle + 1)
        statement.autoregression = Autoregression(names, coefficients, noise, (first,) * len(coefficients))
    return _Series(name, [first] + [None] * (count - 1))


def _quantity_and_price(dice, statement, quantity, least, most, may_wander=True):
    """A random quantity and a price, with any kind of dependence between the stages."""
    kinds = ["independent", "independent", "markov"]
    if may_wander and len(statement.stages) <= MOST_AUTOREGRESSIVE_STAGES:
        kinds.append("autoregressive")
    dependence = dice.choice(kinds)
    amount = _series(dice, statement, quantity, least, most, dependence)
    prices = dice.one_of("fixed", "fixed", "fixed", "independent", "fixed" if statement.chain else "markov")
    price = _series(dice, statement, "price", 1, 6, prices, "price")
    if dependence == "independent" and prices == "fixed" and dice.chance(0.15):
        tables = dice.choice(statement.stages[1:]).tables
        outcomes, probabilities = tables[0].outcomes, tables[0].probabilities
        tables[0] = replace(
            tables[0], outcomes=(*outcomes, (dice.one_of(least, most),)), probabilities=(*probabilities, 0)
        )
    return amount, price


def _levels(before, least, most):
    """The levels in a range that are whole, or that have the fractional part of the level before."""
    part = before - math.floor(before)
    return [*range(least, most + 1), *(whole + part for whole in range(least, most) if part)]


def inventory(dice, integers):
    """Goods are made and stored for a random demand. There may be a backlog, and a charge for setting up."""
    statement, most_demand = _statement(dice, integers), 5
    count = len(statement.stages)
    uncapped = count <= 4 and dice.chance(0.4)
    demand, price = _quantity_and_price(dice, statement, "demand", 1, most_demand, may_wander=not uncapped)
    storage = most_demand * (count - 1) if uncapped else dice.randint(2, 8)
    backlog, holding, lateness = dice.one_of(0, 0, 3), dice.randint(0, 2), dice.randint(3, 8)
    returns = statement.autoregression is not None  # a demand below zero comes back, and may have to be thrown away
    penalty = dice.penalty(dice.randint(10, 25)) if returns or dice.chance(0.75) else None
    rate = None if integers and not returns and dice.chance(0.5) else dice.randint(3, 6)
    setup, initial = dice.randint(3, 15) if integers else 0, dice.randint(0, 2)
    statement.big_m = (rate or storage + backlog + most_demand) if integers else None

    before = initial
    for t, stage in enumerate(statement.stages):
        stock = stage.var(f"stock{t}", None if backlog else 0, None if uncapped else storage)
        made = stage.var(f"made{t}", 0, rate)
        bought, dumped = stage.var(f"bought{t}") if penalty else 0, stage.var(f"dumped{t}") if returns else 0
        stage.require(f"balance{t}", stock, "==", before + made + bought - dumped - demand.term(t))
        stage.cost += price.term(t) * made + (penalty or 0) * bought
        if backlog:
            carried = stage.var(f"carried{t}", None)
            stage.require(f"floor{t}", stock, ">=", -backlog)
            stage.require(f"holding{t}", carried, ">=", holding * stock)
            stage.require(f"lateness{t}", carried, ">=", -lateness * stock)
            stage.cost += carried
        else:
            stage.cost += holding * stock
        if integers:
            running = stage.var(f"running{t}", 0, 1, integer=True)
            stage.require(f"link{t}", made, "<=", factor(BIG_M) * running)
            stage.cost += setup * running
        before = stock

    def moves(t, before, values):
        left, unit = before - demand.value(t, values), price.value(t, values)
        for after in [left] if uncapped and left > storage else _levels(before, -backlog, storage):
            needed, cost = after - left, max(holding * after, -lateness * after)
            if needed > 0:
                made = min(needed, rate or needed)
                making = setup + unit * made + ((penalty or math.inf) * (needed - made) if needed > made else 0)
                cost += min(making, (penalty or math.inf) * needed)
            if cost < math.inf and (needed >= 0 or returns):
                yield after, cost

    return statement, OneLevel(statement, "stock0", initial, moves)


def reservoir(dice, integers):
    """A load is met from stored water, by burning fuel, or not at all. The burner may cost something to start."""
    statement = _statement(dice, integers)
    inflow, price = _quantity_and_price(dice, statement, "inflow", 1, 7)
    size, load, burner = dice.randint(4, 10), dice.randint(4, 7), dice.randint(2, 5)
    turbine, initial = dice.one_of(None, load, load - 1), dice.randint(0, size)
    dries = statement.autoregression is not None  # an inflow below zero may have to be made up for
    penalty = dice.penalty(dice.randint(10, 25)) if dries or dice.chance(0.8) else None
    start, statement.big_m = (dice.randint(2, 10), burner) if integers else (0, None)

    before = initial
    for t, stage in enumerate(statement.stages):
        volume, used = stage.var(f"volume{t}", 0, size), stage.var(f"used{t}", 0, turbine)
        spilt, burnt = stage.var(f"spilt{t}"), stage.var(f"burnt{t}", 0, burner)
        shed, pumped = stage.var(f"shed{t}") if penalty else 0, stage.var(f"pumped{t}") if dries else 0
        stage.require(f"water{t}", volume + used + spilt, "==", before + inflow.term(t) + pumped)
        stage.require(f"power{t}", used + burnt + shed, "==", load)
        stage.cost += price.term(t) * burnt + (penalty or 0) * (shed + 2 * pumped)
        if integers:
            lit = stage.var(f"lit{t}", 0, 1, integer=True)
            stage.require(f"link{t}", burnt, "<=", factor(BIG_M) * lit)
            stage.cost += start * lit
        before = volume

    def moves(t, before, values):
        water, unit = before + inflow.value(t, values), price.value(t, values)
        for after in _levels(before, 0, size):
            released = water - after
            cost = 0 if released >= 0 else -2 * penalty * released if dries else math.inf
            if missing := load - min(max(released, 0), turbine or load):
                burnt = min(missing, burner)
                burning = start + unit * burnt + ((penalty or math.inf) * (missing - burnt) if missing > burnt else 0)
                cost += min(burning, (penalty or math.inf) * missing)
            if cost < math.inf:
                yield after, cost

    return statement, OneLevel(statement, "volume0", initial, moves)


def capacity(dice, integers):
    """Capacity has no cap, and serves from the next stage on. It is built once or in every stage, perhaps in lumps."""
    statement, most_demand = _statement(dice, integers), 9
    demand, price = _quantity_and_price(dice, statement, "demand", 1, most_demand, may_wander=False)
    once, lump, most_lumps = dice.chance(0.5), dice.randint(2, 4) if integers else 1, 3
    penalty = dice.penalty(dice.randint(2, 9)) if dice.chance(0.8) else None

    level = Linear({})
    for t, stage in enumerate(statement.stages):
        if t:
            short = stage.var(f"short{t}") if penalty else 0
            stage.require(f"served{t}", level + short, ">=", demand.term(t))
            stage.cost += (penalty or 0) * short
        if t == 0 or not once:
            built = lump * stage.var(f"built{t}", 0, most_lumps if integers else None, integer=integers)
            before, level = level, stage.var(f"capacity{t}")
            stage.require(f"growth{t}", level, "==", before + built)
            stage.cost += price.term(t) * built

    def moves(t, before, values):
        short = max(demand.value(t, values) - before, 0) if t else 0
        if short and not penalty:
            return
        if t and once:
            larger = []
        elif integers:
            larger = [before + lump * count for count in range(1, most_lumps + 1)]
        else:
            larger = [after for after in _levels(before, 0, most_demand) if after > before]
        for after in (before, *larger):
            yield after, (penalty or 0) * short + price.value(t, values) * (after - before)

    return statement, OneLevel(statement, "capacity0", 0, moves)
