"""Barycentric bounds (Frauendorfer, Kuhn and Schürle 2011)."""

from dataclasses import dataclass

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._problem.program import Program
from stochcore._problem.requirements import Requirements
from stochcore.bounds._saddle import saddle_obstacle
from stochcore.methods._barycentric.corrections import correction_obstacle
from stochcore.methods._barycentric.noise import Noise, noise_obstacle
from stochcore.methods._barycentric.refinement import Bracketing, size_obstacle
from stochcore.methods._method import Method
from stochcore.methods._run import Run

_LARGEST_RADIUS = 8  # a normal tail beyond this is lost in round-off, so a wider cover would only loosen the bounds


@dataclass(frozen=True, kw_only=True)
class Barycentric(Method):
    """Deterministic bounds from a lower and an upper scenario tree, for independent or autoregressive data.

    The method is that of Frauendorfer, Kuhn and Schürle (2011). An iteration solves both trees, and refines them.
    `objective` is the bound on the decision's value.

    Attributes:
        radius: A normal distribution is truncated outside a polygon, or an interval, that holds this many standard
            deviations.
        sides: Those of the polygon: 3 is a simplex.
        refine: "node" splits cells only after the histories where their error is largest. "edge" splits the longest
            weighted edge of each stage, after every history.
        nodes: The most in a tree.
    """

    radius: float = 3.0
    sides: int = 4
    refine: str = "node"
    nodes: int = 100_000

    name = "barycentric"
    _needs = Requirements(later_stages=True, continuous_recourse=True, normalized=True)

    def __post_init__(self) -> None:
        if not 0 < _checks.non_negative("radius", self.radius) <= _LARGEST_RADIUS:
            raise InputError(f"radius must be above 0 and at most {_LARGEST_RADIUS}, not {self.radius!r}")
        _checks.whole("sides", self.sides, 3)
        _checks.whole("nodes", self.nodes)
        _checks.one_of("refine", self.refine, ("node", "edge"))

    def _is_exact_on(self, program: Program) -> bool:
        return program.scenarios <= self.nodes

    def _obstacle(self, program: Program) -> str | None:
        return (
            super()._obstacle(program)
            or saddle_obstacle(program, technology=False)
            or noise_obstacle(program)
            or correction_obstacle(program)
            or size_obstacle(Noise(program, self.radius, self.sides), self.nodes)
        )

    def _solve(self, run: Run) -> None:
        Bracketing(run, self).solve()
