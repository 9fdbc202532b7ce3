"""Methods by name, and the automatic choice among them."""

import functools

from stochcore import _checks
from stochcore._errors import InputError, NotApplicableError
from stochcore._problem.extensive import extensive_size
from stochcore._problem.program import Program
from stochcore._problem.stage_dependence import Tree
from stochcore.methods import (
    PH,
    SAA,
    SD,
    SDDP,
    SSS,
    Barycentric,
    DualAggregation,
    DualDecomposition,
    Extensive,
    IntegerLShaped,
    LShaped,
    Nested,
    SampledBenders,
)
from stochcore.methods._exact import exact_method
from stochcore.methods._method import Method, obstacle_to, traits_of
from stochcore.methods._saa import bounds_the_truth
from stochcore.risk import ExcessProbability

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (
        Extensive,
        LShaped,
        SAA,
        SD,
        SampledBenders,
        Nested,
        SDDP,
        SSS,
        Barycentric,
        IntegerLShaped,
        DualDecomposition,
        PH,
        DualAggregation,
    )
}


def choose(program: Program, method: str | Method, tol: float | None) -> Method:
    """The method that was asked for, if it applies."""
    if isinstance(method, str):
        if _checks.one_of("method", method, ("auto", *METHODS)) == "auto":
            return _automatic(program, tol)
        method = METHODS[method]()
    if not isinstance(method, Method):
        raise InputError(f"method must be a name or an instance of a class in stochcore.methods, not {method!r}")
    if obstacle := obstacle_to(method, program):
        others = [name for name, reason in obstacles(program).items() if reason is None]
        advice = f"Methods that do apply: {', '.join(others)}" if others else "No other method applies either"
        raise NotApplicableError(f"{method.name} does not apply: {obstacle}. {advice}.")
    return method


def with_policy(program: Program, method: str | Method, tol: float | None) -> Method:
    """The same, among the methods that give a policy."""
    chosen = choose(program, _multistage(program, tol) if method == "auto" else method, tol)
    if not isinstance(chosen, Nested | SDDP):
        raise NotApplicableError(f"{chosen.name} has no policy; nested and sddp do")
    return chosen


def resumable(program: Program, chosen: Method, automatic: bool) -> Method:
    """The chosen method if it keeps a checkpoint. An automatic choice gives way to one that does."""
    others = [METHODS[name] for name in ("lshaped", "nested", "saa", "sd", "sddp")]
    others = [method for method in others if not obstacle_to(method(), program)]
    if traits_of(chosen).resumes or (automatic and others and (others[0] in (LShaped, Nested) or program.stages > 2)):
        return chosen if traits_of(chosen).resumes else others[0]()
    advice = f"Methods that do: {', '.join(method.name for method in others)}" if others else "None that does applies"
    raise NotApplicableError(f"{chosen.name} keeps no checkpoint. {advice}.")


def _multistage(program: Program, tol: float | None) -> Method:
    listed = isinstance(program.process, Tree) or program.tree_size <= 5e7 or (tol is not None and tol <= 1e-6)
    return Nested() if listed and not obstacle_to(Nested(), program) else SDDP()


def _against(program: Program, name: str) -> str | None:
    return obstacle_to(METHODS[name](), program)


def obstacles(program: Program) -> dict[str, str | None]:
    """For each method, why it does not apply, or None."""
    return {name: _against(program, name) for name in METHODS}


def _automatic(program: Program, tol: float | None) -> Method:
    against = functools.cache(functools.partial(_against, program))  # some checks are dear, so none is made unasked
    if all(map(against, METHODS)):
        reasons = "".join(f"\n  {name}: {against(name)}" for name in METHODS)
        raise NotApplicableError(f"no method applies to this problem as it stands.{reasons}")
    if program.stages != 2:
        small = program.core.integer.any() and not against("extensive") and sum(extensive_size(program)) < 10**5
        return Extensive() if small or against("sddp") else _multistage(program, tol)
    exact = exact_method(program)
    if against(exact.name):
        return SDDP() if against("saa") else SAA()
    # Cells beat dear passes over many scenarios, if those vary in very few ways.
    few = sum(program.process.dimensions) <= (3 if tol is not None and tol >= 1e-3 else 2)
    if few and not against("sss") and program.scenarios >= 50_000 and program.scenarios * program.stage(1).size >= 2e8:
        return SSS()
    # A pass over every scenario has to take no more than seconds, unless sampling has no hope of the tolerance.
    affordable = program.scenarios * program.stage(1).size <= 5e8 or program.scenarios <= 10_000
    if program.integer_recourse or isinstance(program.objective, ExcessProbability):
        affordable = program.scenarios <= (2000 if isinstance(exact, Extensive) else 10_000)
    hopeless = against("saa") or not bounds_the_truth(program) or (tol is not None and tol <= 1e-6)
    return exact if affordable or hopeless else SAA()
