"""What every method provides."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from stochcore._problem.program import Program
from stochcore._problem.requirements import Requirements
from stochcore.methods._run import Run
from stochcore.risk import Chance, ExcessProbability

# The default relative gaps. Each further digit is cheap in a linear program, takes much branching with integers, and
# takes a hundred times the scenarios in a method that samples.
_LINEAR_TOL, _INTEGER_TOL, _SAMPLED_TOL = 1e-6, 1e-4, 1e-2


class Method(ABC):
    """A solution method. A subclass is a frozen dataclass whose fields are its options."""

    name: ClassVar[str]
    _needs: ClassVar[Requirements]
    _samples: ClassVar[bool] = False  # whether its bounds hold only at some confidence
    _resumes: ClassVar[bool] = False  # whether it keeps a checkpoint
    _tightens: ClassVar[bool] = True  # False if what it leaves is used for other outcomes or decisions

    def _is_exact_on(self, program: Program) -> bool:
        """Whether it can be expected to close the gap."""
        return not self._samples

    def _usual_tol(self, program: Program) -> float:
        if not self._is_exact_on(program):
            return _SAMPLED_TOL
        # An excess probability or a chance constraint brings a binary variable for each scenario.
        has_chance_constraint = any(isinstance(limit, Chance) for limit in program.limits)
        adds_binaries = has_chance_constraint or isinstance(program.objective, ExcessProbability)
        return _INTEGER_TOL if adds_binaries or program.core.integer.any() else _LINEAR_TOL

    def _obstacle(self, program: Program) -> str | None:
        """Why the method does not apply, or None if it does."""
        return self._needs.obstacle(program)

    @abstractmethod
    def _solve(self, run: Run) -> None:
        """Feed decisions and bounds to `run`. Returning before it has a status means that the method has stalled."""


def solve_with(method: Method, run: Run) -> None:
    """Have the method feed decisions and bounds to the run."""
    method._solve(run)


def obstacle_to(method: Method, program: Program) -> str | None:
    """Why the method does not apply to the program, or None if it does."""
    return method._obstacle(program)


class Traits(NamedTuple):
    """What `solve` has to know of a method before it starts."""

    samples: bool
    resumes: bool
    tightens: bool


def traits_of(method: Method) -> Traits:
    return Traits(method._samples, method._resumes, method._tightens)


def usual_tol(method: Method, program: Program) -> float:
    """The relative gap at which the method stops on this program, unless the user gives another."""
    return method._usual_tol(program)
