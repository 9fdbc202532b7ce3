"""A node's MathOptFormat model, as entries that are polynomials in its random variables."""

import math
from collections import defaultdict
from collections.abc import Hashable

from stochcore._files.document import JsonPart
from stochcore._problem.linear import INFINITE, Kind

Entry = tuple[Kind, Hashable, Hashable]
Monomial = tuple[str, ...]
Linear = list[tuple[str | None, Monomial, float]]  # each term's variable, random variables and coefficient

_CONES = {
    "Nonnegatives": (0.0, math.inf),
    "Nonpositives": (-math.inf, 0.0),
    "Zeros": (0.0, 0.0),
    "Reals": (-math.inf, math.inf),
}


def _type(part: JsonPart) -> str:
    return part["head" if "head" in part else "type"].text()


class SofSubproblem:
    """The columns, rows and entries of one subproblem.

    An outgoing state is known by `("out", state)` and any other variable by its name. A row is known by its number and
    by which of its sides are finite, so that like rows of different nodes line up.
    """

    def __init__(self, part: JsonPart, states: set[str]) -> None:
        model = part["subproblem"]
        declared = [variable["name"].text() for variable in model["variables"]]
        self._declared = set(declared)
        if len(declared) != len(self._declared):
            raise model["variables"].error("a name is given twice")
        self.random = [self._known(name) for name in part.get("random_variables", [])]
        if {state for state, _ in part["state_variables"].items()} != states:
            raise part["state_variables"].error(f"the states must be those of the root, {sorted(states)}")
        self.incoming = {state: self._known(own["in"]) for state, own in part["state_variables"].items()}
        outgoing = [(self._known(own["out"]), ("out", state)) for state, own in part["state_variables"].items()]
        special = [*self.random, *self.incoming.values(), *(name for name, _ in outgoing)]
        if len(set(special)) != len(special):
            raise part.error("a variable has two roles among the states and the random variables")
        self.keys: dict[str, Hashable] = {name: name for name in declared if name not in self.random} | dict(outgoing)
        self.integers: set[str] = set()
        self.rows: dict[Hashable, str] = {}
        self.entries: dict[Entry, dict[Monomial, float]] = defaultdict(lambda: defaultdict(float))
        self._bounds = dict.fromkeys(self.keys, (-math.inf, math.inf))

        self.sense = model["objective"]["sense"].text()
        if self.sense not in ("min", "max", "feasibility"):
            raise model["objective"]["sense"].error(f"unknown sense {self.sense!r}")
        if self.sense != "feasibility":
            function = model["objective"]["function"]
            if _type(function).startswith("Vector"):
                raise function.error("several objectives are not supported")
            for name, monomial, value in self._functions(function)[0]:
                self.entries[Kind.COST if name else Kind.OFFSET, None, self.keys.get(name or "")][monomial] += value
        for constraint in model["constraints"]:
            self._add_constraint(constraint)
        for name, sides in self._bounds.items():
            for kind, side in zip((Kind.COLUMN_LOWER, Kind.COLUMN_UPPER), sides, strict=True):
                self.entries[kind, None, self.keys[name]][()] = side

    def _known(self, part: JsonPart) -> str:
        if part.text() not in self._declared:
            raise part.error(f"there is no variable {part.text()!r}")
        return part.text()

    def _term(self, where: JsonPart, value: float, *factors: JsonPart) -> tuple[str | None, Monomial, float]:
        names = [self._known(factor) for factor in factors]
        decided = [name for name in names if name not in self.random]
        if len(decided) > 1 and value:
            raise where.error(f"the product of the variables {names[0]!r} and {names[1]!r} is not linear")
        return decided[0] if decided else None, tuple(sorted(name for name in names if name in self.random)), value

    def _functions(self, part: JsonPart) -> list[Linear]:
        """The terms of each output of a scalar or vector function."""
        kind = _type(part)
        if kind in ("Variable", "SingleVariable"):
            return [[self._term(part, 1.0, part["name" if "name" in part else "variable"])]]
        if kind == "VectorOfVariables":
            return [[self._term(part, 1.0, name)] for name in part["variables"]]
        if kind not in [
            f"{shape}{degree}Function" for shape in ("Scalar", "Vector") for degree in ("Affine", "Quadratic")
        ]:
            raise part.error(f"a {kind} is not supported")
        vector = kind.startswith("Vector")
        rows: list[Linear] = [[(None, (), c.number())] for c in (part["constants"] if vector else [part["constant"]])]
        lists = ("terms",) if "Affine" in kind else ("affine_terms", "quadratic_terms")
        for given in (term for key in lists for term in part[key]):
            index, term = (given["output_index"].number(), given["scalar_term"]) if vector else (1, given)
            if index not in range(1, len(rows) + 1):
                raise given.error(f"there is no output {index:g}")
            factors = [term["variable"]] if "variable" in term else [term["variable_1"], term["variable_2"]]
            half = len(factors) == 2 and factors[0].text() == factors[1].text()  # the form is x'Qx / 2
            rows[int(index) - 1].append(self._term(term, term["coefficient"].number() / (1 + half), *factors))
        return rows

    def _add_constraint(self, constraint: JsonPart) -> None:
        limits, kind, functions = constraint["set"], _type(constraint["set"]), self._functions(constraint["function"])
        single = _type(constraint["function"]) in ("Variable", "SingleVariable", "VectorOfVariables")
        if kind in ("GreaterThan", "LessThan", "Interval", "EqualTo"):
            if kind == "EqualTo":
                lower = upper = limits["value"].number()
            else:
                lower = -math.inf if kind == "LessThan" else limits["lower"].number(infinite=True)
                upper = math.inf if kind == "GreaterThan" else limits["upper"].number(infinite=True)
        elif kind in _CONES or (single and kind in ("Integer", "ZeroOne")):
            lower, upper = _CONES.get(kind, (0.0, 1.0) if kind == "ZeroOne" else _CONES["Reals"])
        else:
            raise limits.error(f"the set {kind} is not supported")
        for terms in functions:
            if not single:
                self._add_row(constraint.get("name", "").text(), terms, lower, upper)
            elif name := terms[0][0]:  # a random variable's value is given, whatever its bounds say
                self._bounds[name] = (max(self._bounds[name][0], lower), min(self._bounds[name][1], upper))
                self.integers |= {name} if kind in ("Integer", "ZeroOne") else set()

    def _add_row(self, name: str, terms: Linear, lower: float, upper: float) -> None:
        sides = {
            kind: side for kind, side in ((Kind.ROW_LOWER, lower), (Kind.ROW_UPPER, upper)) if abs(side) < INFINITE
        }
        if lower >= INFINITE or upper <= -INFINITE:
            # No point meets such a side, and none meets 0 >= 1, which a solver can hold.
            sides, terms = {Kind.ROW_LOWER: 1.0}, []
        key = (len(self.rows), *sides)
        self.rows[key] = name or f"c{len(self.rows) + 1}"
        for kind, side in sides.items():
            self.entries[kind, key, None][()] += side
        for variable, monomial, value in terms:
            if variable:
                self.entries[Kind.MATRIX, key, self.keys[variable]][monomial] += value
            else:
                for kind in sides:
                    self.entries[kind, key, None][monomial] -= value
