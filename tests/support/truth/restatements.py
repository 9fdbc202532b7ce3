"""Other ways to state a problem that keep its answer.

Some change the statement itself, in exact numbers. The rest are gathered in a `Style`, which `writing.py` follows.
"""

import copy
import itertools
import math
from dataclasses import dataclass, field, replace
from fractions import Fraction

from support.truth.statement import BIG_M, Linear, Table

# The share of restated problems that get each restatement.
SHARES = {
    "units": 0.55,
    "money": 0.35,
    "big-M": 0.7,
    "idle bounds": 0.3,
    "idle rows": 0.2,
    "constant": 0.2,
    "order": 0.4,
    "maximize": 0.3,
    "spelling": 0.45,
}
# These are all powers of ten. A change of units goes up to one of the first, either way.
UNIT_DIGITS, BIG_M_DIGITS, IDLE_DIGITS, CONSTANT_DIGITS = (3, 6, 9), (3, 12), (6, 15), (2, 9)
# `order - M * (1 - signed)` loses as many digits of the order as M has, unless all of its numbers are whole.
BIG_M_DIGITS_BESIDE_FRACTIONS = 8
# A free variable is often given this bound on both sides.
CUSTOMARY_BOUND = 10**9
# An idle bound or row is added only if no variable of the optimum is larger than this, so that it really is idle.
LARGEST_BESIDE_IDLE = 10**4
MOST_SCENARIOS_IN_A_TREE = 250


@dataclass(frozen=True)
class Style:
    """How to write a statement down. The defaults write it as it is.

    `units` has, by name, the number that a variable, a row or a random value is multiplied by. `money` is that of the
    objective. `constant` is added to the cost of the stage `constant_stage`, in plain units.
    """

    units: dict = field(default_factory=dict)
    money: float = 1.0
    maximize: bool = False
    constant: float = 0.0
    constant_stage: int = 0
    spelling: str = "table"

    def unit(self, name):
        return self.units.get(name, 1.0)


def restate(dice, statement, size, may_bound):
    """Returns a statement with the same answer, a style to write it in, and a few words on each change.

    `size` is that of the optimum. `may_bound` says whether bounds far from zero are known to be idle.
    """
    statement, style, notes = copy.deepcopy(statement), Style(), []
    chosen = {name for name, share in SHARES.items() if dice.chance(share)}
    if "money" in chosen:
        style = replace(style, money=_unit(dice, dice.choice(UNIT_DIGITS)))
        notes.append(f"money x{style.money:.3g}")
    if "units" in chosen:
        units, note = (_common_units if dice.chance(0.5) else _separate_units)(dice, statement, style.money)
        style = replace(style, units=units)
        notes.append(note)
    if "spelling" in chosen and (spellings := _spellings(statement)):
        spelling = dice.choice(spellings)
        if spelling in ("split", "joint"):
            (_split_outcomes if spelling == "split" else _join_tables)(dice, statement)
        else:
            style = replace(style, spelling=spelling)
        notes.append(f"spelt {spelling}")

    # A user picks a large number in their own units, so larger units leave less room for it.
    spent = math.log10(max([1, *(unit for name, unit in style.units.items() if name not in statement.kinds)]))
    if "big-M" in chosen and statement.big_m:
        most = BIG_M_DIGITS[1] - spent
        if (style.units or style.spelling != "table") and any((None, BIG_M) in r.excess.terms for r in statement.rows):
            most = min(most, BIG_M_DIGITS_BESIDE_FRACTIONS)
        statement.big_m = _large(dice, BIG_M_DIGITS[0], most)
        notes.append(f"M {statement.big_m:.3g}")
    for name, add in (("idle bounds", _add_idle_bounds), ("idle rows", _add_idle_rows)):
        if name in chosen and may_bound:
            far = _large(dice, IDLE_DIGITS[0], IDLE_DIGITS[1] - spent)
            add(dice, statement, far)
            notes.append(f"{name} {far:.3g}")
    if "constant" in chosen:
        constant = dice.one_of(1, -1) * size * 10 ** dice.uniform(*CONSTANT_DIGITS)
        style = replace(style, constant=constant, constant_stage=dice.randrange(len(statement.stages)))
        notes.append(f"constant {constant:.3g} in stage {style.constant_stage}")
    if "order" in chosen:
        _reorder(dice, statement)
        notes.append("reordered")
    if "maximize" in chosen:
        style = replace(style, maximize=True)
        notes.append("maximized")
    return statement, style, notes


def _unit(dice, digits):
    """A power of ten, or any number in between."""
    return 10.0 ** (dice.randint(-digits, digits) if dice.chance(0.4) else dice.uniform(-digits, digits))


def _large(dice, least, most):
    """A whole number of about so many digits, which is not always a power of ten."""
    return dice.one_of(100, 100, 37) * 10 ** (dice.randint(least, max(least, math.floor(most))) - 2)


def _row_names(statement):
    """These include the idle rows that may be added later."""
    return [row.name for row in statement.rows] + [f"idle{t}" for t in range(len(statement.stages))]


def _random_names(statement):
    processes = [process.names for process in (statement.chain, statement.autoregression) if process]
    return [*processes, *((name,) for table in statement.tables for name in table.names)]


def _common_units(dice, statement, money):
    """All quantities change together, as from gigawatts to watts. Counts and ratios stay as they are."""
    unit = _unit(dice, dice.choice(UNIT_DIGITS))
    units = {variable.name: unit for variable in statement.variables if not variable.integer}
    units |= dict.fromkeys(_row_names(statement), unit)
    by_kind = {"quantity": unit, "price": money / unit, "ratio": 1.0}
    for name in itertools.chain(*_random_names(statement)):
        units[name] = by_kind[statement.kinds[name]]
    return units, f"quantities x{unit:.3g}"


def _separate_units(dice, statement, money):
    """Each variable, row and random value gets a unit of its own. Steps of one process share theirs."""
    digits = dice.choice(UNIT_DIGITS)
    groups = [(variable.name,) for variable in statement.variables if not variable.integer]
    groups += [(name,) for name in _row_names(statement)] + _random_names(statement)
    if statement.risk and statement.risk.kind == "IntegratedChance":
        groups.append(statement.risk["constraints"])  # one limit serves all of these rows
    units = {}
    for names in groups:
        units |= dict.fromkeys(names, _unit(dice, digits))
    return units, f"separate units to 1e{digits}"


def _spellings(statement):
    """Those that suit the statement. A Markov chain drops an outcome of probability zero, where a table keeps it."""
    found = ["factors"] if statement.tables or statement.autoregression else []
    if any(len(table.names) == 1 for table in statement.tables):
        found.append("scipy")
    # Under a limit on rows, the two parts of a split outcome could be treated differently, which can lower the optimum.
    if statement.tables and not (statement.risk and "constraints" in statement.risk.arguments):
        found.append("split")
    if any(len(stage.tables) > 1 for stage in statement.stages):
        found += ["joint", "independent"]
    if all(stage.tables and all(stage.tables[0].probabilities) for stage in statement.stages[1:]):
        found.append("markov")
    if statement.scenarios <= MOST_SCENARIOS_IN_A_TREE and not statement.autoregression:
        found.append("tree")
    return found


def _split_outcomes(dice, statement):
    """One outcome of one table is listed twice, and the two share its probability."""
    tables = dice.choice([stage.tables for stage in statement.stages if stage.tables])
    table, k = tables[0], dice.randrange(len(tables[0].outcomes))
    probabilities = [*table.probabilities, table.probabilities[k] * Fraction(3, 10)]
    probabilities[k] -= probabilities[-1]
    tables[0] = Table(table.names, (*table.outcomes, table.outcomes[k]), tuple(probabilities))


def _join_tables(dice, statement):
    for stage in statement.stages:
        if len(stage.tables) > 1:
            a, b = stage.tables
            outcomes = tuple(one + two for one in a.outcomes for two in b.outcomes)
            probabilities = tuple(p * q for p in a.probabilities for q in b.probabilities)
            stage.tables = [Table(a.names + b.names, outcomes, probabilities)]


def _add_idle_bounds(dice, statement, far):
    share = dice.one_of(0.5, 1)
    for stage in statement.stages:
        for k, v in enumerate(stage.variables):
            if dice.chance(share):
                bound = min(far, CUSTOMARY_BOUND) if v.lower is None and v.upper is None else far
                stage.variables[k] = replace(v, lower=v.lower or Linear.of(-bound), upper=v.upper or Linear.of(bound))


def _add_idle_rows(dice, statement, far):
    for t, stage in enumerate(statement.stages):
        if stage.variables and dice.chance(0.7):
            some = dice.sample(stage.variables, min(len(stage.variables), dice.randint(1, 3)))
            total, sign = Linear({(v.name, None): dice.randint(1, 3) for v in some}), dice.one_of(1, 1, -1)
            stage.require(f"idle{t}", total, "<=" if sign > 0 else ">=", sign * far)


def _reorder(dice, statement):
    for stage in statement.stages:
        dice.shuffle(stage.variables)
        dice.shuffle(stage.rows)
        dice.shuffle(stage.tables)
        for k, table in enumerate(stage.tables):
            pairs = dice.sample(list(zip(table.outcomes, table.probabilities, strict=True)), len(table.outcomes))
            stage.tables[k] = Table(table.names, *zip(*pairs, strict=True))
    if chain := statement.chain:
        order = dice.sample(range(len(chain.states)), len(chain.states))
        statement.chain = replace(
            chain,
            states=tuple(chain.states[i] for i in order),
            transitions=tuple(tuple(chain.transitions[i][j] for j in order) for i in order),
            initial=order.index(chain.initial),
        )
