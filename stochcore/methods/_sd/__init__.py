"""Regularized stochastic decomposition (Higle and Sen 1994), with the compromise decision of Sen and Liu (2016)."""

from dataclasses import dataclass, replace

from stochcore import _checks
from stochcore._errors import InputError
from stochcore._problem.linear import Kind
from stochcore._problem.program import Program
from stochcore._threads import single_blas_thread
from stochcore.methods._method import Method
from stochcore.methods._run import Run
from stochcore.methods._sampled import SAMPLING_NEEDS
from stochcore.methods._sd.compromise import CompromiseSearch
from stochcore.methods._sd.replication import ReplicationSettings

# The default for `least_iterations`. More iterations guard against a stopping test that passes on too few outcomes.
_LEAST_ITERATIONS, _MORE_A_DIMENSION = 100, 10


@dataclass(frozen=True, kw_only=True)
class SD(Method):
    """Stochastic decomposition, for a continuous problem with a fixed recourse matrix.

    An iteration draws one outcome and solves two LPs; `iterations` counts those of all replications together.
    The bounds come from fresh samples, as in `SAA`.

    Attributes:
        replications: How many independent runs are merged into the decision.
        least_iterations: How many each makes before its stopping test. By default, 100 and 10 more for each
            first-stage column and each random component.
        resample: The probability that an outcome takes part in a new cut.
        resample_after: The iteration from which `resample` applies.
        cache_bytes: The most memory for products of duals and outcomes. Those that do not fit are recomputed.
    """

    replications: int = 3
    least_iterations: int | None = None
    resample: float = 1.0
    resample_after: int = 300
    cache_bytes: int = 10**9

    name = "sd"
    _needs = replace(SAMPLING_NEEDS, continuous=True)
    _samples = _resumes = True

    def __post_init__(self) -> None:
        _checks.whole("replications", self.replications)
        _checks.whole("resample_after", self.resample_after, 0)
        _checks.whole("cache_bytes", self.cache_bytes, 0)
        if self.least_iterations is not None:
            _checks.whole("least_iterations", self.least_iterations)
        if not 0 < _checks.non_negative("resample", self.resample) <= 1:
            raise InputError(f"resample must be above 0 and at most 1, not {self.resample!r}")

    def _obstacle(self, program: Program) -> str | None:
        if obstacle := super()._obstacle(program):
            return obstacle
        if len(program.stage(1).terms.of_kind(Kind.MATRIX)):
            return "it needs a fixed recourse matrix, and some of its entries are random"
        return "it needs random bounds to be finite in every scenario" if program.has_vanishing_bounds else None

    def _solve(self, run: Run) -> None:
        dimensions = run.program.first_stage.columns + run.program.distribution.dimension
        least = self.least_iterations or _LEAST_ITERATIONS + _MORE_A_DIMENSION * dimensions
        cache_bytes = self.cache_bytes // self.replications
        settings = ReplicationSettings(run.tol, run.atol, self.resample, self.resample_after, cache_bytes)
        with single_blas_thread():  # the products are too small to share out, and idle BLAS threads spin
            CompromiseSearch(run, self.replications, least, settings).solve()
