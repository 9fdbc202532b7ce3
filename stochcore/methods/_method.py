"""What every method provides."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from stochcore._problem.program import Program
from stochcore._problem.requirements import Requirements
from stochcore.methods._run import Run
from stochcore.risk import Chance, ExcessProbability


class Method(ABC):
    name: ClassVar[str]
    _needs: ClassVar[Requirements]
    _samples: ClassVar[bool] = False  # whether its bounds hold only at some confidence
    _resumes: ClassVar[bool] = False  # whether it keeps a checkpoint
    _tightens: ClassVar[bool] = True  # False if what it leaves is used for other outcomes or decisions

    def _is_exact_on(self, program: Program) -> bool:
        """Whether it can be expected to close the gap."""
        return not self._samples

    def _usual_tol(self, program: Program) -> float:
        switches = isinstance(program.objective, ExcessProbability) or any(
            isinstance(each, Chance) for each in program.limits
        )
        return 1e-2 if not self._is_exact_on(program) else 1e-4 if switches or program.core.integer.any() else 1e-6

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
