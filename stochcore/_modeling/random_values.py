"""The random values of a model, and how those of different stages depend on each other."""

from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from stochcore._errors import InputError
from stochcore._modeling.expression import Expression, constant, terms_of
from stochcore._modeling.polynomials import PARAMETER, RANDOM, VARIABLE, Polynomials, place_of, stage_of
from stochcore._modeling.symbols import Symbols
from stochcore._problem.distributions import (
    Distribution,
    affine_form,
    as_distribution,
    constants_after,
    data_axes,
    joint_rotation,
)
from stochcore._problem.names import Group, axes_of
from stochcore._problem.parameters import Observed
from stochcore._problem.processes import Autoregressive, MarkovChain, initial_history, season_of, step_of
from stochcore._problem.product_distribution import Block, ProductDistribution, Table
from stochcore._problem.rotation import Rotation
from stochcore._problem.stage_dependence import Chain, CurvedComponents, Process, StagewiseIndependent
from stochcore._types import Floats, Ints, Sparse


class _Step(NamedTuple):
    """A step of a Markov chain. Its block is a placeholder of zeros."""

    stage: int
    block: int
    keys: Ints
    states: Floats
    transitions: Sparse


def _over_former(distribution: Distribution, keys: Ints) -> Polynomials:
    """The distribution's elements, without their offset, as terms in its former components."""
    return Polynomials.linear(RANDOM, keys, affine_form(distribution, former=True).matrix)


def _constant_parts(terms: Polynomials) -> Floats:
    """For each polynomial, the sum of its terms that hold no random value."""
    return np.bincount(terms.owners, terms.values * (terms.keys[RANDOM] == 0), terms.size).astype(float)


class RandomValues:
    """The distributions and processes that a model's stages have declared.

    Expressions are stated over the former components of each distribution, in which files of format version 1 are
    written. The version 1 hash covers each term in its order, so it could not be found again from any other statement.
    `rotation` leads from those components to the canonical ones.
    """

    def __init__(self, symbols: Symbols) -> None:
        self._symbols = symbols
        self._distributions: dict[int, list[Distribution]] = {}
        self._blocks: dict[int, list[Block]] = {}
        self._former_blocks: dict[int, list[Block]] = {}
        self._chains: dict[MarkovChain, list[_Step]] = {}
        self._histories: dict[Autoregressive, list[Expression]] = {}  # the latest first
        self._stages: dict[object, list[int]] = {}  # the stages in which each process has taken its steps
        self._lags: list[tuple[Ints, Polynomials]] = []  # the keys of components, and what is added to them
        self._curves: list[tuple[CurvedComponents, Polynomials]] = []  # with keys for components, and their arguments

    def add(
        self, stage: int, group: Group, distribution: Any, shape: tuple[int, ...] | None, labels: Any
    ) -> Expression:
        """Declare a random array, or the next step of a process. `group` has its name and stage, but no axes yet."""
        if stage == 0:
            return self._root(group.name, distribution)
        if not isinstance(distribution, MarkovChain | Autoregressive):
            return self._declare(stage, group, as_distribution(distribution, repr(group.name), shape), labels)[0]
        taken = self._stages.setdefault(distribution, [])
        if shape is not None or (taken and taken[-1] >= stage):
            raise InputError(f"{group.name!r} is a process: it has its own shape, and takes one step a stage, in order")
        step = self._step_chain if isinstance(distribution, MarkovChain) else self._step_autoregressive
        value = step(stage, group, distribution, len(taken), labels)
        taken.append(stage)
        return value

    def _root(self, name: str, chain: Any) -> Expression:
        """The first stage can take only a first step that has one state, which is then a constant."""
        if not isinstance(chain, MarkovChain) or chain in self._stages or len(step_of(chain, 0, name)[0]) > 1:
            raise InputError(f"{name!r} cannot be random in the first stage, which is decided before anything is seen")
        self._stages[chain] = [0]
        return constant(np.array(step_of(chain, 0, name)[0][0]))

    def add_function(
        self, stage: int, group: Group, argument: Expression, curve: CurvedComponents, labels: Any
    ) -> Expression:
        """Declare `curve` of an argument. It gets components of its own, which start as the argument's constants."""
        terms = terms_of(argument).merged()
        taken = np.concatenate([np.empty(0, np.int64), *(known.components for known, _ in self._curves)])
        if terms.keys[[VARIABLE, PARAMETER]].any() or np.isin(terms.keys[RANDOM], taken).any():
            raise InputError(f"the argument of {group.name!r} may hold no variable, parameter or other such function")
        fixed = _constant_parts(terms)
        if not terms.keys.any():
            return constant(curve(fixed).reshape(argument.shape))
        constants = Distribution(argument.shape, [Table(fixed[None], np.ones(1))])
        value, keys = self._declare(stage, group, constants, labels)
        self._curves.append((replace(curve, components=keys), terms.where(terms.keys[RANDOM] != 0)))
        return value

    def _declare(self, stage: int, group: Group, distribution: Distribution, labels: Any) -> tuple[Expression, Ints]:
        """Give the distribution's components keys. Returns the random array as an expression, and those keys."""
        axes = axes_of(group.name, distribution.shape, data_axes(distribution) if labels is None else labels)
        canonical, former = affine_form(distribution), affine_form(distribution, former=True)
        keys = self._symbols.declare(RANDOM, stage, group._replace(axes=axes), canonical.dimension)
        self._distributions.setdefault(stage, []).append(distribution)
        for known, form in ((self._blocks, canonical), (self._former_blocks, former)):
            named = (block if isinstance(block, Table) else replace(block, name=group.name) for block in form.blocks)
            known.setdefault(stage, []).extend(named)
        terms = Polynomials.total([_over_former(distribution, keys), Polynomials.constants(canonical.offset)])
        return Expression(self._symbols, distribution.shape, terms), keys

    def _step_chain(self, stage: int, group: Group, chain: Any, number: int, labels: Any) -> Expression:
        states, transitions = step_of(chain, number, group.name)
        flat = states.reshape(len(states), -1)
        distribution = Distribution(states.shape[1:], [Table(np.zeros((1, flat.shape[1])), np.ones(1))])
        value, keys = self._declare(stage, group, distribution, labels)
        self._chains.setdefault(chain, []).append(_Step(stage, len(self._blocks[stage]) - 1, keys, flat, transitions))
        return value

    def _step_autoregressive(self, stage: int, group: Group, process: Any, number: int, labels: Any) -> Expression:
        """The value gets components of its own, after the noise's. They are constants, to which the lags add."""
        lags, noise, intercept = season_of(process, number)
        history = self._histories.setdefault(process, [constant(value) for value in initial_history(process)])
        past: Any = sum((matrix @ value for matrix, value in zip(lags, history, strict=False)), constant(intercept))
        terms, form = terms_of(past), affine_form(noise)
        step, count = constants_after(noise, _constant_parts(terms) + form.offset), form.dimension
        value, keys = self._declare(stage, group, step, labels)
        parts = [terms.where(terms.keys[RANDOM] != 0), _over_former(noise, keys[:count])]
        self._lags.append((keys[count:], Polynomials.total(parts)))
        history[:] = [value.ravel(), *history[:-1]]
        return value

    def rotation(self, stages: int) -> Rotation | None:
        """The change from the former components to the canonical ones, or None if they are the same."""
        matrix = joint_rotation(self._in_order(stages))
        return None if matrix is None else Rotation(matrix)

    def _in_order(self, stages: int) -> list[Distribution]:
        return [distribution for stage in range(stages) for distribution in self._distributions.get(stage, ())]

    def process(self, stages: int, rotation: Rotation | None) -> tuple[Process, Sparse | None]:
        """The process of all stages, over the former components if there is no rotation.

        A process of two stages keeps no lags. The second result is then the matrix that gives the path from its vector,
        or None if that is the identity.
        """
        known = self._blocks if rotation else self._former_blocks
        starts, blocks = self._symbols.starts(RANDOM, stages), [list(known.get(t, ())) for t in range(stages)]

        def numbers(keys: Ints) -> Ints:
            return starts[stage_of(keys)] + place_of(keys)

        def matrix(parts: list[tuple[Ints, Polynomials]]) -> Sparse:
            terms = Polynomials.joined([terms for _, terms in parts])
            rows = numbers(np.concatenate([np.empty(0, np.int64), *(keys for keys, _ in parts)]))[terms.owners]
            return sparse.csr_array((terms.values, (rows, numbers(terms.keys[RANDOM]))), shape=(starts[-1],) * 2)

        lags, curves = matrix(self._lags), tuple(replace(c, components=numbers(c.components)) for c, _ in self._curves)
        if curves:
            # A lag into its own stage sees a component before that component's lags apply, so those are added here.
            arguments = matrix([(curve.components, terms) for curve, terms in self._curves])
            own = arguments.tocoo(copy=True)
            own.data *= starts.searchsorted(own.row, "right") == starts.searchsorted(own.col, "right")
            lags = sparse.csr_array(lags + arguments + own @ lags)
        lags = rotation.of_lags(lags) if rotation else lags
        for (step,) in self._chains.values() if stages == 2 else ():
            blocks[1][step.block] = Table(step.states[step.transitions.indices], step.transitions.data.copy())
        noise = StagewiseIndependent(tuple(ProductDistribution(tuple(own)) for own in blocks))
        if curves and stages == 2:
            return replace(Chain.of(noise), lags=lags, curves=curves), None
        if stages == 2 or not (self._stages or curves):
            return noise, (sparse.eye_array(starts[-1], format="csr") + lags if lags.nnz else None)
        states, transitions = zip(*(self._joint_step(t, noise.dimensions[t]) for t in range(stages)), strict=True)
        return Chain(noise, states, transitions, lags, curves), None

    def _joint_step(self, stage: int, dimension: int) -> tuple[Floats, Sparse]:
        """The states and transitions of the product of all Markov chains, at one stage.

        A chain that takes no step there stays where it is, or is forgotten if it has no more steps to take.
        """
        states, factors = np.zeros((1, dimension)), [sparse.coo_array(np.ones((1, 1)))]
        for steps in self._chains.values():
            done = [step for step in steps if step.stage <= stage]
            is_remembered = done and (done[-1].stage >= stage - 1 or len(done) < len(steps))
            count = len(done[-1].states) if is_remembered else 1
            if done and done[-1].stage == stage:
                factor, own = done[-1].transitions, np.zeros((count, dimension))
                own[:, place_of(done[-1].keys)] = done[-1].states
            else:
                factor = sparse.eye_array(count) if len(done) < len(steps) else sparse.csr_array(np.ones((count, 1)))
                own = np.zeros((factor.shape[1], dimension))
            states = (states[:, None] + own).reshape(len(states) * len(own), dimension)
            factors.append(factor)
        return states, reduce(lambda a, b: sparse.kron(a, b, format="coo"), factors).tocsr()

    def observed(self, stages: int, expansion: Sparse | None, canonical: bool) -> Observed | None:
        """The map from a path to the named random values, or None if the model has none."""
        forms = [affine_form(distribution, former=not canonical) for distribution in self._in_order(stages)]
        if not forms:
            return None
        matrix = sparse.block_diag([form.matrix for form in forms], format="csr")
        offset = np.concatenate([form.offset for form in forms])
        groups = tuple(self._symbols.groups(RANDOM, stages))
        return Observed(groups, offset, matrix if expansion is None else matrix @ expansion)
