"""Tiny linear and mixed-integer programs, solved with no round-off.

The simplex method keeps each row of its tableau as a dictionary of whole numbers. An equation may be multiplied by any
positive number, so a pivot needs no division but that by the row's greatest common divisor. Bland's rule, which always
takes the lowest-numbered candidate, keeps it from cycling.
"""

import heapq
import itertools
import math
from dataclasses import dataclass, field
from fractions import Fraction

# Columns are numbered from 0. These keys hold a row's right side, and the multiple of the objective in a row of costs.
RIGHT, OBJECTIVE = -1, -2


@dataclass(frozen=True)
class Solution:
    """The least cost is `inf` if the program is infeasible and `-inf` if it is unbounded. Then there is no point."""

    cost: Fraction | float
    point: dict = field(default_factory=dict)


@dataclass
class Program:
    """A cost to minimize. A sum of terms is a dictionary from variables to coefficients, with its constant at None."""

    variables: dict = field(default_factory=dict)
    rows: list = field(default_factory=list)
    cost: dict = field(default_factory=dict)

    def add_variable(self, name, lower=0, upper=None, integer=False):
        """A bound of None is no bound."""
        if integer:
            lower, upper = lower and math.ceil(lower), upper and math.floor(upper)
        self.variables[name] = (lower, upper, integer)
        return name

    def require(self, terms, sense="<="):
        """Require that a sum of terms is at most 0, at least 0 or equal to 0."""
        if sense != ">=":
            self.rows.append(terms)
        if sense != "<=":
            self.rows.append(combine((-1, terms)))

    def solve(self):
        """Parts that share no variable are solved apart, which keeps their searches from multiplying."""
        if any(row.get(None, 0) > 0 for row in self.rows if not row.keys() - {None}):
            return Solution(math.inf)
        cost, point = Fraction(self.cost.get(None, 0)), {}
        for part in self._parts():
            found = _branch_and_bound(part)
            if found.cost == math.inf:
                return found
            cost, point = cost + found.cost, point | found.point
        return Solution(cost) if cost == -math.inf else Solution(cost, point)

    def _parts(self):
        leader = {name: name for name in self.variables}

        def find(name):
            while leader[name] != name:
                name = leader[name]
            return name

        linked = [(row, names) for row in self.rows if (names := [name for name in row if name is not None])]
        for _, names in linked:
            for name in names[1:]:
                leader[find(name)] = find(names[0])
        parts = {}
        for name, kind in self.variables.items():
            part = parts.setdefault(find(name), Program())
            part.variables[name], part.cost[name] = kind, self.cost.get(name, 0)
        for row, names in linked:
            parts[find(names[0])].rows.append(row)
        return parts.values()


def combine(*weighted):
    """The sum of `weight * terms` over pairs of a weight and a sum of terms."""
    total = {}
    for weight, terms in weighted:
        for name, coefficient in terms.items():
            total[name] = total.get(name, 0) + weight * coefficient
    return {name: coefficient for name, coefficient in total.items() if coefficient}


def value_at(terms, point):
    return sum(coefficient * (1 if name is None else point[name]) for name, coefficient in terms.items())


def _whole(row):
    """The same equation in whole numbers."""
    multiple = math.lcm(*(value.denominator for value in row.values()))
    return {key: value.numerator * (multiple // value.denominator) for key, value in row.items() if value}


def _eliminate(row, column, pivot_row):
    """The row without the column, by subtracting a multiple of a row whose entry there is positive."""
    if column not in row:
        return row
    keep, take = pivot_row[column], row[column]
    result = {key: keep * value for key, value in row.items()}
    for key, value in pivot_row.items():
        result[key] = result.get(key, 0) - take * value
    divisor = math.gcd(*result.values())
    return {key: value // divisor for key, value in result.items() if value}


class _Tableau:
    """Equations in columns that are at least 0. `rows` maps each basic column to its row, where its entry is positive.

    `costs` are the reduced costs. No row is ever changed in place, so a copy can share them.
    """

    def __init__(self, columns, rows, costs):
        self.columns, self.rows, self.costs = columns, rows, costs

    def copy(self):
        return _Tableau(self.columns, dict(self.rows), self.costs)

    def in_nonbasic_columns(self, row):
        for column in [column for column in row if column in self.rows]:
            row = _eliminate(row, column, self.rows[column])
        return row

    def add_row(self, terms):
        """Require that a sum of terms is at most 0. Its slack is a new basic column."""
        row = {RIGHT if key is None else key: -value if key is None else value for key, value in terms.items()}
        self.rows[self.columns] = self.in_nonbasic_columns(_whole(row) | {self.columns: 1})
        self.columns += 1

    def set_costs(self, costs):
        self.costs = self.in_nonbasic_columns(_whole(costs | {OBJECTIVE: 1}))

    def pivot(self, leaving, entering):
        row = self.rows.pop(leaving)
        if row[entering] < 0:
            row = {key: -value for key, value in row.items()}
        self.rows = {basic: _eliminate(other, entering, row) for basic, other in self.rows.items()} | {entering: row}
        self.costs = _eliminate(self.costs, entering, row)

    def make_feasible(self):
        """The dual simplex method, for reduced costs that are at least 0. It returns whether there is any point."""
        while negative := [basic for basic, row in self.rows.items() if row.get(RIGHT, 0) < 0]:
            leaving = min(negative)
            ratios = [
                (Fraction(self.costs.get(column, 0), -entry), column)
                for column, entry in self.rows[leaving].items()
                if column >= 0 and entry < 0
            ]
            if not ratios:
                return False
            self.pivot(leaving, min(ratios)[1])
        return True

    def make_optimal(self):
        """The primal simplex method, from a feasible basis. It returns whether the cost is bounded."""
        while improving := [column for column, cost in self.costs.items() if column >= 0 and cost < 0]:
            entering = min(improving)
            ratios = [
                (Fraction(row.get(RIGHT, 0), row[entering]), basic)
                for basic, row in self.rows.items()
                if row.get(entering, 0) > 0
            ]
            if not ratios:
                return False
            self.pivot(min(ratios)[1], entering)
        return True

    def cost(self):
        return Fraction(-self.costs.get(RIGHT, 0), self.costs[OBJECTIVE])

    def value(self, terms):
        total = terms.get(None, 0)
        for column, coefficient in terms.items():
            if row := self.rows.get(column):
                total += coefficient * Fraction(row.get(RIGHT, 0), row[column])
        return total


def _branch_and_bound(program):
    """Solve the relaxation, and then split on a fractional integer, always in the node of least cost."""
    numbers, in_columns, bounds = itertools.count(), {None: {None: 1}}, []
    for name, (lower, upper, _) in program.variables.items():
        if lower is not None:
            in_columns[name] = {next(numbers): 1, None: lower}
            bounds += [] if upper is None else [{name: 1, None: -upper}]
        elif upper is not None:
            in_columns[name] = {next(numbers): -1, None: upper}
        else:
            in_columns[name] = {next(numbers): 1, next(numbers): -1}

    def translated(terms):
        return combine(*((coefficient, in_columns[name]) for name, coefficient in terms.items()))

    root, costs = _Tableau(next(numbers), {}, {}), translated(program.cost)
    constant = costs.pop(None, 0)
    for row in program.rows + bounds:
        root.add_row(translated(row))

    # With the negative costs left out, the slack basis suits the dual method, which then finds a feasible basis.
    root.set_costs({column: cost for column, cost in costs.items() if cost > 0})
    if not root.make_feasible():
        return Solution(math.inf)
    root.set_costs(costs)
    if not root.make_optimal():
        # With rational data, an unbounded relaxation leaves only the question whether there is any integer point.
        feasible = _branch_and_bound(Program(program.variables, program.rows)).cost == 0
        return Solution(-math.inf if feasible else math.inf)

    integers = [name for name, (_, _, integer) in program.variables.items() if integer]
    newest_first = itertools.count(0, -1)
    nodes = [(root.cost(), next(newest_first), root)]
    while nodes:
        cost, _, node = heapq.heappop(nodes)
        name = next((name for name in integers if node.value(in_columns[name]).denominator > 1), None)
        if name is None:
            return Solution(cost + constant, {name: node.value(in_columns[name]) for name in program.variables})
        below = math.floor(node.value(in_columns[name]))
        for side in ({name: 1, None: -below}, {name: -1, None: below + 1}):
            child = node.copy()
            child.add_row(translated(side))
            if child.make_feasible():
                heapq.heappush(nodes, (child.cost(), next(newest_first), child))
    return Solution(math.inf)
