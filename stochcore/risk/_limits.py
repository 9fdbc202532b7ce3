"""Constraints on risk, for `Problem.with_limits`."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from stochcore import _checks
from stochcore._errors import InputError


@dataclass(frozen=True)
class _OnRows:
    """A limit on some constraints of the second stage, which are given by name."""

    constraints: str | Sequence[str]

    def __post_init__(self) -> None:
        given = self.constraints
        names = tuple(given) if isinstance(given, list | tuple) else (given,)
        if not names or not all(isinstance(name, str) for name in names):
            raise InputError(f"{type(self).__name__} takes the name of a constraint, or a list of them, not {given!r}")
        object.__setattr__(self, "constraints", names)


@dataclass(frozen=True)
class Chance(_OnRows):
    """Some second-stage constraints need only hold with `probability`: all together, or if not `joint`, each row alone.

    `constraints` names whole arrays of them, or single rows such as "supply[2]".
    """

    _: KW_ONLY
    probability: float
    joint: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if _checks.non_negative("probability", self.probability) > 1:
            raise InputError(f"probability must lie between 0 and 1, not {self.probability!r}")
        _checks.flag("joint", self.joint)


@dataclass(frozen=True)
class IntegratedChance(_OnRows):
    """Some second-stage constraints may be violated by at most `limit` on average (Klein Haneveld and van der Vlerk).

    That goes for each row alone; or if `joint`, for the largest of their violations.
    """

    _: KW_ONLY
    limit: float
    joint: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.non_negative("limit", _checks.finite("limit", self.limit))
        _checks.flag("joint", self.joint)


@dataclass(frozen=True, kw_only=True)
class CVaRLimit:
    """The mean of the worst `tail` of the second stage's costs is at most `limit`.

    In a problem that maximizes, the mean of its worst values is at least `limit`. This is (4.6) in Shapiro, "Analysis
    of stochastic dual dynamic programming method" (2011).
    """

    tail: float
    limit: float

    def __post_init__(self) -> None:
        _checks.probability("tail", self.tail)
        _checks.finite("limit", self.limit)


Limit = Chance | IntegratedChance | CVaRLimit
