"""The exact method for a two-stage problem whose scenarios can be listed."""

from stochcore._problem.extensive import extensive_size
from stochcore._problem.program import Program
from stochcore.methods._extensive import Extensive
from stochcore.methods._lshaped import IntegerLShaped, LShaped
from stochcore.methods._method import Method, obstacle_to

_MOST_BINARIES = 40


def exact_method(program: Program) -> Method:
    """Decomposition pays a few milliseconds an iteration, and gains nothing without scenarios to spread them over."""
    whole = Extensive()
    if obstacle_to(whole, program) is None:
        tiny = 1000 if program.integer_recourse else 30_000 if program.core.integer.any() else 3000
        if sum(extensive_size(program)) < tiny or program.scenarios <= 4:
            return whole
        if program.integer_recourse and program.first_stage.columns > _MOST_BINARIES:
            return whole
    return next((method for method in (LShaped(), IntegerLShaped()) if obstacle_to(method, program) is None), whole)
