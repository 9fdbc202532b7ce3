"""Choosing a rule's parameters on some paths, and evaluating the choice on others."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochcore import _checks
from stochcore._errors import InputError
from stochcore.control._returns import complete_rows
from stochcore.control._simulator import Performance, Rule, Statistic, is_drawn, on_same_paths, simulate


@dataclass(frozen=True, kw_only=True, eq=False)
class Tuning:
    """The best parameters on the training paths.

    Attributes:
        parameters: By name.
        rule: The one that they make.
        training: Its mean score on the paths that chose it, which flatters it.
        held_out: Its score on the others.
        performance: All its statistics on those.
        scores: Every candidate's parameters and training score.
    """

    parameters: dict[str, Any]
    training: float
    held_out: Statistic
    rule: Rule = field(repr=False)
    performance: Performance = field(repr=False)
    scores: list[tuple[dict[str, Any], float]] = field(repr=False)


def tune(
    make: Callable[..., Rule],
    grid: Mapping[str, Sequence[Any]],
    returns: Any,
    *,
    score: Callable[[Performance], ArrayLike] | None = None,
    holdout: float = 0.5,
    seed: int = 0,
    **options: Any,
) -> Tuning:
    """Try `make(**parameters)` for every combination in `grid`, all on the same paths.

    `score` gives a number for each path, whose mean is maximized; by default the growth. Drawn paths are drawn afresh
    to evaluate the winner. Of given paths, or of a history's periods, the last share `holdout` is kept for that. Other
    arguments are those of `simulate`.
    """
    if not isinstance(grid, Mapping) or not all(np.iterable(values) and len(values) for values in grid.values()):
        raise InputError("grid must map each parameter's name to a list of values")
    holdout, seed = _checks.probability("holdout", holdout), _checks.whole("seed", seed, 0)
    training = fresh = returns
    if not is_drawn(returns):
        if np.ndim(returns) != 3:
            table, whole = complete_rows("returns", returns, options.get("drop_missing", False))
            returns = table[whole]
        training, fresh = np.split(np.asarray(returns), [round(len(returns) * (1 - holdout))])

    def scored(found: Performance) -> Statistic:
        values = _checks.real_array("the score", found.growth.values if score is None else score(found), infinite=True)
        if values.shape != found.wealth.values.shape:
            raise InputError(f"score must give a number for each path, not shape {values.shape}")
        return on_same_paths(found.wealth, values)

    candidates = [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]
    scores = [(own, scored(simulate(make(**own), training, seed=2 * seed, **options)).mean) for own in candidates]
    best, value = max(scores, key=lambda pair: pair[1])
    found = simulate(rule := make(**best), fresh, seed=2 * seed + 1, **options)
    return Tuning(parameters=best, training=value, held_out=scored(found), rule=rule, performance=found, scores=scores)
