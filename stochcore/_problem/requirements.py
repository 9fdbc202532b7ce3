"""What a method needs of a problem."""

import math
from dataclasses import dataclass

from stochcore._problem.program import Program, format_count
from stochcore.risk import CVaR, ExcessProbability, ExpectedExcess, MeanCVaR, Measure, Semideviation

ADVICE = "take a sample of it, with problem.sample(n) or --samples N"

EXPECTATIONS = (MeanCVaR, CVaR, ExpectedExcess)
"""The measures that a few more columns and rows turn into a plain mean."""

BUILT_IN = (*EXPECTATIONS, ExcessProbability, Semideviation)


@dataclass(frozen=True, kw_only=True)
class Requirements:
    """The kinds of problem that a method accepts. The defaults accept any that is risk-neutral and has no limits."""

    two_stages: bool = False
    later_stages: bool = False
    continuous_recourse: bool = False
    continuous: bool = False
    finite: bool = False
    normalized: bool = False
    risk: tuple[type, ...] = ()  # the measures that it can honor; `Measure` stands for all its subclasses
    limits: bool = False
    most_scenarios: int | float = math.inf

    def obstacle(self, program: Program) -> str | None:
        """The first requirement that the program does not meet, in words."""
        if self.two_stages and program.stages != 2:
            return f"it needs two stages, and the problem has {program.stages}"
        if self.later_stages and program.stages < 2:
            return "it needs two stages or more"
        if self.continuous_recourse and program.integer_recourse:
            first = program.column_starts[1] + program.core.integer[program.column_starts[1] :].argmax()
            return f"it needs continuous recourse, and column {program.column_names[first]} is an integer"
        if self.continuous and program.core.integer.any():
            name = program.column_names[int(program.core.integer.argmax())]
            return f"it allows no integers, and column {name} is one"
        for measure in filter(None, program.risk):
            written_out = type(measure) in self.risk and (type(measure) is MeanCVaR or program.stages == 2)
            if not (written_out or (Measure in self.risk and isinstance(measure, Measure))):
                return f"it cannot honor the risk measure {type(measure).__name__}"
        if program.limits and not self.limits:
            return f"it cannot honor the limit {type(program.limits[0]).__name__}"
        if self.normalized and not program.process.normalized:
            return "it needs probabilities that sum to 1, and these were taken as written and do not sum to 1"
        if self.finite and program.scenarios == math.inf:
            return f"it needs finitely many scenarios, and the problem has a continuous distribution; {ADVICE}"
        if program.scenarios > self.most_scenarios:
            return f"{format_count(program.scenarios)} scenarios are too many to solve one by one; {ADVICE}"
        return None
