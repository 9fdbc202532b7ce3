"""A problem as exact numbers, which both the references and `writing.py` read.

A statement always minimizes, in plain units: its quantities and its ordinary prices are between about 1 and 100. Every
variable, row and random value is one number, with a name that no other has in any stage.
"""

import itertools
import math
from dataclasses import dataclass, field
from fractions import Fraction

# The factor that stands for the statement's big-M, so that a restatement can loosen it.
BIG_M = "M"


class Linear:
    """A sum of terms. `terms` maps a variable and a factor to a coefficient, and either of the two may be None.

    A factor is the name of a random value, or `BIG_M`.
    """

    def __init__(self, terms):
        self.terms = {key: coefficient for key, coefficient in terms.items() if coefficient}

    @staticmethod
    def of(value):
        return value if isinstance(value, Linear) else Linear({(None, None): value})

    def given(self, factors):
        """The coefficient of each variable, and the constant under None, for these values of the factors."""
        total = {}
        for (variable, factor), coefficient in self.terms.items():
            total[variable] = total.get(variable, 0) + coefficient * (1 if factor is None else factors[factor])
        return total

    def __add__(self, other):
        total = dict(self.terms)
        for key, coefficient in Linear.of(other).terms.items():
            total[key] = total.get(key, 0) + coefficient
        return Linear(total)

    def __mul__(self, other):
        total = Linear({})
        for (left, a), (right, b) in itertools.product(self.terms.items(), Linear.of(other).terms.items()):
            assert not any(one and two for one, two in zip(left, right, strict=True)), "the product is not linear"
            total += Linear({(left[0] or right[0], left[1] or right[1]): a * b})
        return total

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self):
        return self * -1

    def __sub__(self, other):
        return self + other * -1

    def __rsub__(self, other):
        return -self + other

    def __str__(self):
        terms = (" ".join([f"{float(c):+.12g}", *filter(None, reversed(key))]) for key, c in self.terms.items())
        return " ".join(terms) or "0"


def factor(name):
    return Linear({(None, name): 1})


@dataclass(frozen=True)
class Variable:
    """A bound is None, or a `Linear` that holds no variable."""

    name: str
    lower: Linear | None
    upper: Linear | None
    integer: bool


@dataclass(frozen=True)
class Row:
    """It requires that `excess` is at most, at least or equal to 0, as `sense` is "<=", ">=" or "=="."""

    name: str
    excess: Linear
    sense: str


@dataclass(frozen=True)
class Table:
    """Random values that are drawn together, apart from all others. An outcome holds a number for each name."""

    names: tuple
    outcomes: tuple
    probabilities: tuple


@dataclass(frozen=True)
class Chain:
    """A Markov chain of numbers. `names` has its value's name in each stage after the first."""

    names: tuple
    states: tuple
    transitions: tuple
    initial: int


@dataclass(frozen=True)
class Autoregression:
    """A value that is its noise plus multiples of its own last values. Those and `initial` have the latest first."""

    names: tuple
    coefficients: tuple
    noise: Table
    initial: tuple


@dataclass(frozen=True)
class Risk:
    """A measure or a limit: the name of its class in `sc.risk`, and that class's arguments as exact numbers."""

    kind: str
    arguments: dict

    def __getitem__(self, name):
        return self.arguments[name]


@dataclass
class Stage:
    variables: list = field(default_factory=list)
    rows: list = field(default_factory=list)
    tables: list = field(default_factory=list)
    cost: Linear = field(default_factory=lambda: Linear({}))

    def var(self, name, lower=0, upper=None, integer=False):
        bounds = (None if bound is None else Linear.of(bound) for bound in (lower, upper))
        self.variables.append(Variable(name, *bounds, integer))
        return Linear({(name, None): 1})

    def require(self, name, left, sense, right):
        self.rows.append(Row(name, Linear.of(left - right), sense))


@dataclass
class Statement:
    """`kinds` says of a random value whether it is a "price" or a "ratio". Any other is a quantity."""

    stages: list
    discount: Fraction = Fraction(1)
    big_m: int | None = None
    chain: Chain | None = None
    autoregression: Autoregression | None = None
    risk: Risk | None = None
    kinds: dict = field(default_factory=dict)

    @property
    def variables(self):
        return [variable for stage in self.stages for variable in stage.variables]

    @property
    def rows(self):
        return [row for stage in self.stages for row in stage.rows]

    @property
    def tables(self):
        return [table for stage in self.stages for table in stage.tables]

    @property
    def scenarios(self):
        """How many there are, or somewhat more if the chain has transitions that cannot happen."""
        steps = len(self.chain.states) if self.chain else 1
        steps *= len(self.autoregression.noise.outcomes) if self.autoregression else 1
        return steps ** (len(self.stages) - 1) * math.prod(len(table.outcomes) for table in self.tables)

    @property
    def largest_cost(self):
        return max((abs(c) for stage in self.stages for key, c in stage.cost.terms.items() if key[0]), default=1)

    @property
    def first_memory(self):
        """What the past tells of the future: the state of the chain, and the last values of the autoregression."""
        return self.chain and self.chain.initial, self.autoregression and self.autoregression.initial

    def branches(self, t, memory):
        """For each outcome of stage `t`: its probability, its random values by name, and the memory after it."""
        state, lags = memory
        found = [(1, {}, memory)]
        for table in self.stages[t].tables:
            found = [
                (p * q, values | dict(zip(table.names, outcome, strict=True)), memory)
                for p, values, _ in found
                for outcome, q in zip(table.outcomes, table.probabilities, strict=True)
            ]
        if t and (chain := self.chain):
            found = [
                (p * q, values | {chain.names[t - 1]: chain.states[after]}, (after, lags))
                for p, values, _ in found
                for after, q in enumerate(chain.transitions[state])
                if q
            ]
        if t and (process := self.autoregression):
            trend = sum(a * value for a, value in zip(process.coefficients, lags, strict=True))
            found = [
                (p * q, values | {process.names[t - 1]: trend + noise}, (after, (trend + noise, *lags[:-1])))
                for p, values, (after, _) in found
                for (noise,), q in zip(process.noise.outcomes, process.noise.probabilities, strict=True)
            ]
        return found

    def __str__(self):
        lines = [f"minimize, with a discount of {self.discount}" + (f" and M = {self.big_m:g}" if self.big_m else "")]
        lines += [_readable(part) for part in (self.chain, self.autoregression, self.risk) if part]
        for t, stage in enumerate(self.stages):
            lines += [f"stage {t}: cost {stage.cost}", *(f"  {_readable(table)}" for table in stage.tables)]
            for v in stage.variables:
                lines.append(f"  {v.name} in [{v.lower or '-inf'}, {v.upper or 'inf'}]" + " integer" * v.integer)
            lines += [f"  {row.name}: {row.excess} {row.sense} 0" for row in stage.rows]
        return "\n".join(lines)


def _readable(value):
    if isinstance(value, tuple | list):
        return f"({', '.join(map(_readable, value))})"
    if isinstance(value, dict):
        return ", ".join(f"{name} {_readable(item)}" for name, item in value.items())
    if isinstance(value, Table | Chain | Autoregression | Risk):
        return f"{type(value).__name__}: {_readable(vars(value))}"
    return f"{float(value):.12g}" if isinstance(value, Fraction) else str(value)
