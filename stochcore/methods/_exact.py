"""The exact method for a two-stage problem whose scenarios can be listed."""

from stochcore._problem.extensive import extensive_size
from stochcore._problem.program import Program
from stochcore.methods._extensive import Extensive
from stochcore.methods._lshaped import IntegerLShaped, LShaped
from stochcore.methods._method import Method, obstacle_to

# Below these sizes, in rows, columns and entries, the extensive form is solved before decomposition has got going.
_TINY_LINEAR, _TINY_INTEGER_FIRST_STAGE, _TINY_INTEGER_RECOURSE = 3000, 30_000, 1000
_FEW_SCENARIOS = 4  # with no more than this, decomposition has too little to split
_MOST_BINARIES = 40  # with more in the first stage, the integer L-shaped method has too many decisions to cut off


def exact_method(program: Program) -> Method:
    """Decomposition pays a few milliseconds an iteration, and gains nothing without scenarios to spread them over."""
    whole = Extensive()
    if obstacle_to(whole, program) is None:
        if sum(extensive_size(program)) < _tiny_size(program) or program.scenarios <= _FEW_SCENARIOS:
            return whole
        if program.integer_recourse and program.first_stage.columns > _MOST_BINARIES:
            return whole
    return next((method for method in (LShaped(), IntegerLShaped()) if obstacle_to(method, program) is None), whole)


def _tiny_size(program: Program) -> int:
    if program.integer_recourse:
        return _TINY_INTEGER_RECOURSE
    return _TINY_INTEGER_FIRST_STAGE if program.core.integer.any() else _TINY_LINEAR
