"""A problem in the terms of SMPS: names without blanks, typed rows, and one affine formula for each random entry."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from stochcore._problem.linear import HUGE, Kind
from stochcore._problem.problem import Problem, program_of, sign_of


@dataclass
class Formula:
    """A random entry: its address in a stoch file, and its value as a constant plus weights on components."""

    address: str
    constant: float
    weights: dict[int, float] = field(default_factory=dict)


def number(value: float) -> str:
    """The shortest text that reads back as the same number."""
    return repr(float(value) + 0.0).removesuffix(".0") if math.isfinite(value) else f"{math.copysign(HUGE, value):g}"


def usable_names(names: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """The names with blanks replaced, all distinct, and none that is `taken` or would start a comment."""
    names, used = list(names), set(taken)
    original, result = set(names), []
    for name in names:
        candidate = "_".join(name.split())
        candidate = "_" + candidate if candidate[:1] in ("", "*") else candidate
        while candidate in used or (candidate != name and candidate in original):
            candidate += "_"
        used.add(candidate)
        result.append(candidate)
    return result


class Layout:
    """What the three files say about a problem. `program` is the problem at the mean of its random entries."""

    def __init__(self, problem: Problem) -> None:
        program, core = program_of(problem), program_of(problem).core
        self.sign = sign_of(problem)
        self.columns = usable_names(program.column_names)
        self.rows = usable_names(program.row_names)
        self.periods = usable_names(program.stage_names)
        self.objective = usable_names(["OBJ"], self.rows)[0]
        self.rhs_set, self.range_set, self.bound_set = usable_names(["RHS", "RANGE", "BOUND"], self.columns)
        self.row_types = [
            "L" if lower == -math.inf else "E" if lower == upper else "G"
            for lower, upper in zip(core.row_lower, core.row_upper, strict=True)
        ]

        weights: dict[tuple[int, int, int], dict[int, float]] = defaultdict(lambda: defaultdict(float))
        terms = program.terms
        for *key, component, weight in zip(
            *(part.tolist() for part in (terms.kind, terms.row, terms.column, terms.component, terms.weight)),
            strict=True,
        ):
            weights[key[0], key[1], key[2]][component] += weight
        self.formulas: list[Formula] = []
        self.random_coefficients: list[tuple[int, int]] = []
        for (kind, row, column), found in weights.items():
            name = self.columns[column]
            if kind == Kind.COST:
                self._add(f"{name} {self.objective}", core.cost[column], found, self.sign)
            elif kind == Kind.OFFSET:
                self._add(f"{self.rhs_set} {self.objective}", core.offset, found, -self.sign)
            elif kind == Kind.MATRIX:
                self._add(f"{name} {self.rows[row]}", core.matrix[row, column], found)
                self.random_coefficients.append((row, column))
            elif kind == Kind.COLUMN_LOWER:
                self._add(f"LO {self.bound_set} {name}", core.column_lower[column], found)
            elif kind == Kind.COLUMN_UPPER:
                self._add(f"UP {self.bound_set} {name}", core.column_upper[column], found)
        for row in dict.fromkeys(row for kind, row, _ in weights if kind in (Kind.ROW_LOWER, Kind.ROW_UPPER)):
            below, above = (weights.get((kind, row, -1), {}) for kind in (Kind.ROW_LOWER, Kind.ROW_UPPER))
            lower, upper = core.row_lower[row], core.row_upper[row]
            if self.row_types[row] == "L":
                self._add(f"{self.rhs_set} {self.rows[row]}", upper, above)
                continue
            self._add(f"{self.rhs_set} {self.rows[row]}", lower, below)
            if upper != math.inf and below != above:
                self.row_types[row] = "G"
                width = {k: above.get(k, 0.0) - below.get(k, 0.0) for k in {**below, **above}}
                self._add(f"{self.range_set} {self.rows[row]}", upper - lower, width)
        self.program = program.along(program.process.mean())

    def _add(self, address: str, constant: float, weights: dict[int, float], factor: float = 1.0) -> None:
        scaled = {component: factor * weight for component, weight in weights.items() if weight != 0}
        if scaled:
            self.formulas.append(Formula(address, factor * float(constant), scaled))
