"""Whether the cost falls without limit along some direction."""

from dataclasses import replace

import numpy as np

from stochcore._problem.ledger import Ledger
from stochcore._problem.linear import Kind
from stochcore._problem.product_distribution import ProductDistribution
from stochcore._problem.program import Program
from stochcore._problem.stage_dependence import StagewiseIndependent, certain_zero
from stochcore._types import Floats


def recession_program(program: Program, boxed: bool = True) -> Program:
    """The program of directions: every finite bound becomes zero, and if `boxed` the first stage stays in the unit box.

    A feasible problem is unbounded exactly if this one has a negative optimum.
    """

    def homogeneous(bounds: Floats) -> Floats:
        return np.where(np.isfinite(bounds), 0.0, bounds)

    core = program.core.relaxed()
    reach = np.where(np.arange(core.columns) < program.column_starts[1] * boxed, 1.0, np.inf)
    core = replace(
        core,
        column_lower=np.maximum(homogeneous(core.column_lower), -reach),
        column_upper=np.minimum(homogeneous(core.column_upper), reach),
        row_lower=homogeneous(core.row_lower),
        row_upper=homogeneous(core.row_upper),
        offset=0.0,
    )
    terms, process = program.terms.of_kind(Kind.COST, Kind.MATRIX), program.process
    if not len(terms) and process.normalized:  # all scenarios are then alike
        process = StagewiseIndependent((ProductDistribution(), *[certain_zero(0)] * (program.stages - 1)))
    return replace(program, core=core, terms=terms, process=process, ledger=Ledger())
