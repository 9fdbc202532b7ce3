"""The optimum of a statement, and the value of a first-stage decision. Both are costs, in plain units.

A reference has two methods. `optimum(statement)` returns a `Solution`. `value(statement, decision, leeway)` returns the
least cost of any decision that differs from the given one by at most the share `leeway` in each continuous variable.
It takes the first stage's own rows and bounds as met; `broken_in_first_stage` checks those.
"""

import functools
import itertools
import math
from dataclasses import dataclass
from fractions import Fraction

from support.truth.simplex import Program, Solution, combine, value_at
from support.truth.statement import BIG_M

# The share of its largest term by which a decision may miss a row or a bound of the first stage, or a whole number.
FEASIBILITY = Fraction(1, 10**6)
# A cost is a sum of several terms, so a target for it gets this many times the leeway of one variable.
TARGET_LEEWAY = 10
# A level is rounded to a multiple of this, so that adding whole numbers to it in floating point is exact.
LEVEL_STEP = 2.0**-44


def broken_in_first_stage(statement, decision):
    """The name of a variable or a row of the first stage that the decision breaks by more than round-off, or None."""
    first, factors = statement.stages[0], {BIG_M: statement.big_m}
    requirements = [(row.name, row.excess.given(factors), row.sense) for row in first.rows]
    for variable in first.variables:
        if variable.integer and decision[variable.name].denominator > 1:
            return variable.name
        for bound, sense in ((variable.lower, ">="), (variable.upper, "<=")):
            if bound is not None:
                requirements.append((variable.name, (-bound).given(factors) | {variable.name: 1}, sense))
    for name, terms, sense in requirements:
        excess = value_at(terms, decision)
        size = max([1, *(abs(c * decision[key]) for key, c in terms.items() if key and not _is_big(c, statement))])
        if {"<=": excess, ">=": -excess, "==": abs(excess)}[sense] > FEASIBILITY * size:
            return name
    return None


def _is_big(coefficient, statement):
    return abs(coefficient) == statement.big_m


@dataclass(frozen=True)
class _Node:
    """A node of the tree. `soft` has, by name, the excess of each row that a limit relaxes, which should be <= 0."""

    probability: Fraction
    cost: dict
    soft: dict
    children: list


class WholeTree:
    """The extensive form, with one copy of a stage for each node of the tree, solved by the exact simplex method.

    An outcome of probability zero adds no cost, but its rows hold. Chance constraints and the excess probability need
    no big-M here: every set of scenarios that may fail is tried in turn.
    """

    def optimum(self, statement):
        return self._solve(statement, None, 0)

    def value(self, statement, decision, leeway=0):
        return self._solve(statement, decision, leeway).cost

    def scenario_costs(self, statement, point):
        """The first stage's cost at a solution's point, and the second stage's in each scenario."""
        root = self._node(statement, Program(), (), 1, {BIG_M: statement.big_m}, {}, statement.first_memory)
        return value_at(root.cost, point), [value_at(child.cost, point) for child in root.children]

    def _solve(self, statement, decision, leeway):
        program, known = Program(), {}
        for variable in statement.stages[0].variables if decision else ():
            value = decision[variable.name]
            if leeway and not variable.integer:
                room = leeway * max(1, abs(value))
                known[variable.name] = {program.add_variable(variable.name, value - room, value + room): 1}
            else:
                known[variable.name] = {None: value}
        root = self._node(statement, program, (), 1, {BIG_M: statement.big_m}, known, statement.first_memory)
        program.cost = _nested_cost(program, root, statement.risk)
        best = Solution(math.inf)
        for rows, charge in _alternatives(program, root, statement.risk, leeway):
            found = Program(program.variables, program.rows + rows, program.cost).solve()
            if found.cost + charge < best.cost:
                best = Solution(found.cost + charge, found.point)
        return best

    def _node(self, statement, program, path, probability, factors, known, memory):
        """Add a node and all below it to the program. `known` has each earlier variable as a sum of terms."""
        t, risk = len(path), statement.risk
        stage, decided = statement.stages[t], not path and bool(known)
        known, soft = known | {None: {None: 1}}, {}

        def terms_of(linear, weight=1):
            return combine(*((weight * c, known[name]) for name, c in linear.given(factors).items()))

        for v in () if decided else stage.variables:
            bounds = (bound and bound.given(factors).get(None, 0) for bound in (v.lower, v.upper))
            known[v.name] = {program.add_variable((v.name, path), *bounds, v.integer): 1}
        for row in () if decided else stage.rows:
            if risk and row.name in risk.arguments.get("constraints", ()):
                soft[row.name] = terms_of(row.excess, {"<=": 1, ">=": -1}[row.sense])
            else:
                program.require(terms_of(row.excess), row.sense)
        branches = statement.branches(t + 1, memory) if t + 1 < len(statement.stages) else []
        children = [
            self._node(statement, program, (*path, k), p, factors | values, known, after)
            for k, (p, values, after) in enumerate(branches)
        ]
        return _Node(probability, terms_of(stage.cost, statement.discount**t), soft, children)


def _positive_part(program, *sums):
    """A new variable that is at least 0, and at least each of these sums of terms."""
    name = program.add_variable(len(program.variables))
    for terms in sums:
        program.require(terms | {name: -1})
    return {name: 1}


def _cvar(program, weighted, tail):
    """The least of `threshold + E (cost - threshold)+ / tail` is the CVaR (Rockafellar and Uryasev 2000)."""
    threshold = program.add_variable(len(program.variables), lower=None)
    excesses = [(p / tail, _positive_part(program, cost | {threshold: -1})) for p, cost in weighted]
    return combine((1, {threshold: 1}), *excesses)


def _nested_cost(program, node, risk):
    """A node's cost with all that follows it: by the mean, or by `MeanCVaR` at every node."""
    later = [(child.probability, _nested_cost(program, child, risk)) for child in node.children]
    if later and risk and risk.kind == "MeanCVaR":
        worst = _cvar(program, later, risk["tail"])
        return combine((1, node.cost), (1 - risk["weight"], combine(*later)), (risk["weight"], worst))
    return combine((1, node.cost), *later)


def _alternatives(program, root, risk, leeway):
    """Add a two-stage measure or limit to the program. Returns pairs of further rows and a charge; the best counts."""
    kind, scenarios = risk and risk.kind, root.children
    totals = [(s.probability, combine((1, root.cost), (1, s.cost))) for s in scenarios] if risk else []
    if kind == "CVaR":
        program.cost = combine((1, program.cost), (risk["aversion"], _cvar(program, totals, risk["tail"])))
    elif kind == "ExpectedExcess":
        for p, total in totals:
            excess = _positive_part(program, combine((1, total), (-risk["target"], {None: 1})))
            program.cost = combine((1, program.cost), (risk["aversion"] * p, excess))
    elif kind == "CVaRLimit":
        worst = _cvar(program, [(s.probability, s.cost) for s in scenarios], risk["tail"])
        program.require(worst | {None: -risk["limit"] - TARGET_LEEWAY * leeway * max(1, abs(risk["limit"]))})
    elif kind == "IntegratedChance":
        for names in _groups_of_rows(risk):
            misses = [(s.probability, _positive_part(program, *(s.soft[name] for name in names))) for s in scenarios]
            program.require(combine(*misses) | {None: -risk["limit"]})
    elif kind == "ExcessProbability":
        target = risk["target"] + TARGET_LEEWAY * leeway * max(1, abs(risk["target"]))
        return [
            ([combine((1, totals[k][1]), (-target, {None: 1})) for k in kept], risk["aversion"] * (1 - probability))
            for kept, probability in _subsets(scenarios)
        ]
    elif kind == "Chance":
        enough = [set(kept) for kept, probability in _subsets(scenarios) if probability >= risk["probability"]]
        least = [kept for kept in enough if not any(other < kept for other in enough)]
        choices = [
            [[scenarios[k].soft[name] for k in kept for name in names] for kept in least]
            for names in _groups_of_rows(risk)
        ]
        return [(list(itertools.chain(*choice)), 0) for choice in itertools.product(*choices)]
    return [([], 0)]


def _groups_of_rows(limit):
    return [limit["constraints"]] if limit["joint"] else [[name] for name in limit["constraints"]]


def _subsets(scenarios):
    """Every set of scenarios, by their numbers, with its probability."""
    for size in range(len(scenarios) + 1):
        for kept in itertools.combinations(range(len(scenarios)), size):
            yield kept, sum(scenarios[k].probability for k in kept)


class OneLevel:
    """Dynamic programming, for a problem whose stages hand on one number: a stock, a volume or a capacity.

    `moves(t, before, values)` yields each level that is worth trying after stage `t`, with the stage's least cost for
    it, less its constant. `name` is that of the first stage's level, and `initial` is the level before it.

    With its integer variables fixed, such a problem has only costs and limits on a level, or on the difference of two
    levels in a row, and these bend at whole numbers. That makes its matrix totally unimodular. So some optimal policy
    keeps to levels that are whole, or that have the fractional part of the first level. The levels here are exact, and
    the costs are added in floating point, which is good to about 14 digits.
    """

    def __init__(self, statement, name, initial, moves):
        self._statement, self._name, self._initial, self._moves = statement, name, initial, moves
        self._discount = float(statement.discount)
        self._cost_to_go, self._branches = functools.cache(self._expectation), functools.cache(statement.branches)

    def optimum(self, statement):
        return Solution(self._cost_to_go(0, self._initial, self._statement.first_memory))

    def value(self, statement, decision, leeway=0):
        level = decision[self._name]
        if abs(level - round(level)) <= leeway * max(1, abs(level)):
            level = round(level)
        later = self._cost_to_go(1, round(level / LEVEL_STEP) * LEVEL_STEP, self._statement.first_memory)
        return value_at(statement.stages[0].cost.given({}), decision) + self._discount * later

    def _expectation(self, t, before, memory):
        if t == len(self._statement.stages):
            return 0.0
        total = float(self._statement.stages[t].cost.terms.get((None, None), 0))
        for probability, values, after in self._branches(t, memory):
            costs = (
                cost + self._discount * self._cost_to_go(t + 1, level, after)
                for level, cost in self._moves(t, before, values)
            )
            best = min(costs, default=math.inf)
            if best == math.inf:
                return best
            total += float(probability) * best
        return total
