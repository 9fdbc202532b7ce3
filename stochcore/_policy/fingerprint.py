"""Whether cuts and other state from an earlier run belong to a problem.

A fingerprint covers all that such state depends on, and not names. It is taken afresh each time, because a user's
function may read variables that have changed since.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from stochcore._errors import warn
from stochcore._policy.probes import Probes, attempt, loss_samples
from stochcore._policy.sketch import Fingerprint, Sketch, levels
from stochcore._policy.version1 import version1_hash
from stochcore._problem.linear import INFINITE
from stochcore._problem.problem import Problem, former_outcomes_differ, in_former_statement, program_of
from stochcore._problem.product_distribution import Block, Lognormal, Marginal, Table
from stochcore._problem.program import Program
from stochcore._problem.rotation import entries_of
from stochcore._problem.scipy_distributions import builtin_name, parameters_of
from stochcore._problem.stage_dependence import Chain
from stochcore._types import Floats, Ints, Sparse
from stochcore.risk import CVaRLimit, Measure
from stochcore.risk._measures import reweighted

# Each constant here is part of the stored format: with another value, saved files would no longer match.

# Bits of slack for numbers that a longer computation has made, and for those far in a tail. They leave tolerances of
# about 1e-11 and 1e-6. More slack forgives more differences between processors, and misses larger changes in the data.
_COMPUTED, _FAR = 8, 24
_TYPICAL_ROWS = 256  # of a table, from which the typical size of each column is taken; more take longer to sort
_TABLE_PIECE = 2**18  # numbers of a table that are read together; more take more memory and fewer calls
_NO_VARIANCE = 1e-28  # relative to the largest; an entry with less has only what is left of a cancellation


def fingerprint(program: Program) -> Fingerprint:
    """The fingerprint of a program as the user stated it, before it is prepared."""
    return _Reading(program).sketch.fingerprint()


def is_saved_for(header: Mapping[str, Any], program: Program, own: Fingerprint | None = None) -> bool:
    """Whether a policy's or checkpoint's header names this program. `own` is its fingerprint, if at hand."""
    if header["version"] > 1:
        return (own or fingerprint(program)).matches_header(header.get("problem"))
    # Version 1 did not record which stage states each cost, so its runs applied a CVaR limit to other costs.
    return not (_ledger_counts(program) and len(program.ledger)) and header.get("problem") == version1_hash(program)


def statement_of(problem: Problem, fits: Callable[[Program], bool]) -> Problem | None:
    """The form of a problem that saved state `fits`, or None if there is none.

    That is the problem itself, or else the problem with multivariate normals factored as in files of version 1.
    """
    if fits(program_of(problem)):
        return problem
    if (former := in_former_statement(problem)) is None or not fits(program_of(former)):
        return None
    if former_outcomes_differ(problem):
        warn(
            "the saved state rests on the sample that an earlier release drew from this problem's multivariate normal "
            "distributions, so that sample is used in place of the one that `Problem.sample` draws now"
        )
    return former


def _ledger_counts(program: Program) -> bool:
    """Whether it matters which stage states each cost, as it does under a limit on the second stage's CVaR."""
    return any(isinstance(limit, CVaRLimit) for limit in program.limits)


def _is_standard_normal(block: Block) -> bool:
    if not isinstance(block, Marginal) or builtin_name(block.distribution) != "norm":
        return False
    given = parameters_of(block.distribution)
    return bool(np.all(np.equal(given["loc"], 0)) and np.all(np.equal(given["scale"], 1)))


class _Reading:
    """Puts a program into a sketch, part by part."""

    def __init__(self, program: Program) -> None:
        self.sketch, self._probes = Sketch(), Probes()
        core, terms, ledger, chain = program.core, program.terms, program.ledger, Chain.of(program.process)
        blocks = chain.noise.joint.blocks
        # The last place is for the component -1, which is none.
        self._is_factor = np.repeat([*map(_is_standard_normal, blocks), False], [*(b.dimension for b in blocks), 1])

        self.sketch.structure(program.column_starts, program.row_starts, core.integer, chain.dimensions)
        self.sketch.data(core.cost, core.offset, core.column_lower, core.column_upper, core.row_lower, core.row_upper)
        self._matrix(core.matrix)
        self._linear_map(terms.component, terms.weight, terms.kind, terms.row, terms.column)
        if _ledger_counts(program):
            self._linear_map(ledger.component, ledger.weight, ledger.stage, ledger.column)
        self._process(chain)
        for measure in program.risk:
            self._measure(measure)
        for limit in program.limits:
            self._fields(limit, but="constraints")
            self.sketch.structure([] if isinstance(limit, CVaRLimit) else program.rows_named(limit.constraints))

    def _matrix(self, matrix: Sparse, slack_bits: int = 0) -> None:
        self.sketch.structure(matrix.shape, matrix.indptr, matrix.indices)
        self.sketch.data(matrix.data, slack_bits=slack_bits)

    def _linear_map(self, components: Ints, weights: Floats, *keys: Ints) -> None:
        """Terms with equal keys add to one entry, in whatever order they come."""
        factor = self._is_factor[components]
        plain = [key[~factor] for key in (*keys, components)]
        first, entries = entries_of(*plain)
        self.sketch.structure(*(key[first] for key in plain))
        self.sketch.data(np.bincount(entries, weights[~factor], len(first)))
        if factor.any():
            first, entries = entries_of(*(key[factor] for key in keys))
            shape = (len(first), len(self._is_factor))
            varying = self._loadings(sparse.csr_array((weights[factor], (entries, components[factor])), shape))
            self.sketch.structure(*(key[factor][first[varying]] for key in keys))

    def _loadings(self, matrix: Sparse) -> Ints:
        """Rows of weights on standard normal factors. Returns those that have any variance.

        They come from a root of a covariance, whose small entries have few right digits and may or may not be zero.
        Their squares are as exact as the covariance. So each row counts by its variance, and by two sums of those
        squares with the weights' signs.
        """
        squares = matrix.multiply(abs(matrix))
        variances = abs(squares).sum(axis=1)
        varying = np.flatnonzero(variances > _NO_VARIANCE * variances.max(initial=0))
        self.sketch.computed((squares @ levels(matrix.shape[1], 2))[varying], variances[varying, None], _COMPUTED)
        return varying

    def _process(self, chain: Chain) -> None:
        lags = chain.lags.tocoo()
        self._linear_map(lags.col, lags.data, lags.row)
        for states, transitions in zip(chain.states, chain.transitions, strict=True):
            self._table(states)
            self._matrix(transitions, _COMPUTED)
        for block in chain.noise.joint.blocks:
            self._block(block)
        for curve, tables in self._probes.arguments(chain) if chain.curves else ():
            self.sketch.structure(curve.components)
            for number, arguments in enumerate(tables):
                self._results(attempt(curve.function, arguments), _FAR if number else _COMPUTED)

    def _table(self, values: Floats) -> None:
        """Outcomes are often differences, such as residuals, so tiny ones count relative to their column's median."""
        if len(values) <= 1:
            return self.sketch.data(values)
        some = np.sort(np.abs(values[:: len(values) // _TYPICAL_ROWS + 1]), axis=0)
        sizes = some[(len(some) - 1) // 2]
        sizes[sizes >= INFINITE] = 0
        rows = _TABLE_PIECE // (values.shape[1] + 1) + 1
        for start in range(0, len(values), rows):
            self.sketch.computed(values[start : start + rows], sizes)

    def _block(self, block: Block) -> None:
        """Add one independent block: by its table or parameters where it has them, and otherwise by probing it."""
        if isinstance(block, Table):
            self._table(block.values)
            self.sketch.data(block.probabilities, slack_bits=_COMPUTED)
        elif isinstance(block, Lognormal):
            self.sketch.computed(block.location, 1.0)
            self.sketch.structure(self._loadings(sparse.csr_array(block.root)))
        elif isinstance(block, Marginal) and (name := builtin_name(block.distribution)):
            self.sketch.word(f"{name} {block.shape}")
            for key, value in parameters_of(block.distribution).items():
                self.sketch.structure(np.shape(value))
                column = np.asarray(value, dtype=float).reshape(-1, 1)
                if key == "scale":  # a fitted spread of 0 comes out as round-off
                    self._results(column, 0)
                else:
                    self._table(column)
        else:
            outcomes = self._probes.of(block)
            self._results(outcomes.usual, _COMPUTED)
            self._results(outcomes.far, _FAR)
            if isinstance(block, Marginal):  # it tells of the tails beyond all quantiles
                self._results(np.stack([block.mean(), np.abs(outcomes.usual).max(axis=0)]), _FAR)

    def _results(self, values: Floats | None, slack_bits: int) -> None:
        """What a function gave, a row for each probe. Each column counts relative to its largest size."""
        if values is None:
            return self.sketch.word("no result")
        finite = np.abs(values := np.atleast_1d(values)) < INFINITE
        values = np.where(finite, values, 0.0)
        sizes = np.abs(values).max(axis=0, initial=0)
        self.sketch.structure(finite)
        self.sketch.computed(values, sizes, slack_bits)

    def _measure(self, measure: Any) -> None:
        """Add a risk measure: a built-in one by its parameters, and a user's by what it gives on sample losses."""
        if measure is None:
            self.sketch.word("mean")
        elif is_dataclass(measure) and type(measure).__module__.startswith("stochcore."):
            self._fields(measure)
        else:
            for sample in loss_samples():
                found = (
                    attempt(reweighted, measure, *sample) if isinstance(measure, Measure) else attempt(measure, *sample)
                )
                self._results(found, _COMPUTED)

    def _fields(self, given: Any, but: str = "") -> None:
        self.sketch.word(type(given).__name__)
        for value in (getattr(given, field.name) for field in fields(given) if field.name != but):
            if isinstance(value, Real | np.ndarray):
                self.sketch.data(np.asarray(value, dtype=float))
            else:
                self.sketch.word(repr(value))
