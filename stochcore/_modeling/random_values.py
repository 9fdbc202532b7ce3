"""The random values of a model, and how those of different stages depend on each other."""

from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from stochcore._errors import InputError
from stochcore._modeling.expression import Expression, constant
from stochcore._modeling.polynomials import PARAMETER, RANDOM, VARIABLE, Polynomials, place_of, stage_of
from stochcore._modeling.symbols import Symbols
from stochcore._problem.distributions import Distribution, Former, as_distribution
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
    return Polynomials.linear(
        RANDOM, keys, distribution._former.matrix if distribution._former else distribution._matrix
    )


class RandomValues:
    """Expressions are stated over the former components of each law, which files of format version 1 are written in.

    The version 1 hash covers each term in its order, so it could not be found again from any other statement.
    `rotation` leads from those components to the canonical ones.
    """

    def __init__(self, symbols: Symbols) -> None:
        self._symbols = symbols
        self._distributions: dict[int, list[Distribution]] = {}
        self._blocks: dict[int, list[Block]] = {}
        self._former_blocks: dict[int, list[Block]] = {}
        self._chains: dict[MarkovChain, list[_Step]] = {}
        self._histories: dict[Autoregressive, list[Expression]] = {}  # the latest first
        self._stages: dict[object, list[int]] = {}  # in which each process has taken its steps
        self._lags: list[tuple[Ints, Polynomials]] = []
        self._curves: list[tuple[CurvedComponents, Polynomials]] = []  # with keys for components, and their arguments

    def add(
        self, stage: int, group: Group, distribution: Any, shape: tuple[int, ...] | None, labels: Any
    ) -> Expression:
        """`group` has the name and the stage."""
        if stage == 0:
            if (
                not isinstance(distribution, MarkovChain)
                or distribution in self._stages
                or len(step_of(distribution, 0, group.name)[0]) > 1
            ):
                raise InputError(
                    f"{group.name!r} cannot be random in the first stage, which is decided before anything is seen"
                )
            self._stages[distribution] = [0]
            return constant(np.array(step_of(distribution, 0, group.name)[0][0]))
        if not isinstance(distribution, MarkovChain | Autoregressive):
            return self._declare(stage, group, as_distribution(distribution, repr(group.name), shape), labels)[0]
        taken = self._stages.setdefault(distribution, [])
        if shape is not None or (taken and taken[-1] >= stage):
            raise InputError(f"{group.name!r} is a process: it has its own shape, and takes one step a stage, in order")
        step = self._step_chain if isinstance(distribution, MarkovChain) else self._step_autoregressive
        value = step(stage, group, distribution, len(taken), labels)
        taken.append(stage)
        return value

    def add_function(
        self, stage: int, group: Group, argument: Expression, curve: CurvedComponents, labels: Any
    ) -> Expression:
        """The value gets components of its own, which start as the argument's constants."""
        terms = argument._terms.merged()
        taken = np.concatenate([np.empty(0, np.int64), *(known.components for known, _ in self._curves)])
        if terms.keys[[VARIABLE, PARAMETER]].any() or np.isin(terms.keys[RANDOM], taken).any():
            raise InputError(f"the argument of {group.name!r} may hold no variable, parameter or other such function")
        fixed = np.bincount(terms.owners, terms.values * (terms.keys[RANDOM] == 0), terms.size).astype(float)
        if not terms.keys.any():
            return constant(curve(fixed).reshape(argument.shape))
        value, keys = self._declare(
            stage, group, Distribution(argument.shape, [Table(fixed[None], np.ones(1))]), labels
        )
        self._curves.append((replace(curve, components=keys), terms.where(terms.keys[RANDOM] != 0)))
        return value

    def _declare(self, stage: int, group: Group, distribution: Distribution, labels: Any) -> tuple[Expression, Ints]:
        group = group._replace(
            axes=axes_of(group.name, distribution.shape, distribution._labels if labels is None else labels)
        )
        keys = self._symbols.declare(RANDOM, stage, group, distribution._distribution.dimension)
        self._distributions.setdefault(stage, []).append(distribution)
        former = distribution._former
        for known, blocks in (
            (self._blocks, distribution._distribution.blocks),
            (self._former_blocks, (former or distribution._distribution).blocks),
        ):
            named = (block if isinstance(block, Table) else replace(block, name=group.name) for block in blocks)
            known.setdefault(stage, []).extend(named)
        terms = Polynomials.total([_over_former(distribution, keys), Polynomials.constants(distribution._offset)])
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
        terms, count = past._terms, noise._distribution.dimension
        fixed = np.bincount(terms.owners, terms.values * (terms.keys[RANDOM] == 0), terms.size) + noise._offset
        blocks, own = (
            [*noise._distribution.blocks, Table(fixed[None], np.ones(1))],
            sparse.eye_array(terms.size, count + terms.size, k=count),
        )
        distribution = Distribution(process.shape, blocks, None, own, noise._labels)
        if former := noise._former:
            rotation = sparse.block_diag([former.rotation, sparse.eye_array(terms.size)])
            distribution._former = Former((*former.blocks, blocks[-1]), distribution._matrix, rotation)
        value, keys = self._declare(stage, group, distribution, labels)
        parts = [terms.where(terms.keys[RANDOM] != 0), _over_former(noise, keys[:count])]
        self._lags.append((keys[count:], Polynomials.total(parts)))
        history[:] = [value.ravel(), *history[:-1]]
        return value

    def rotation(self, stages: int) -> Rotation | None:
        """From the former components to the canonical ones, or None if no law has a former statement."""
        distributions = self._in_order(stages)
        if not any(distribution._former for distribution in distributions):
            return None
        return Rotation(sparse.block_diag([distribution._as_former().rotation for distribution in distributions]))

    def _in_order(self, stages: int) -> list[Distribution]:
        return [distribution for stage in range(stages) for distribution in self._distributions.get(stage, ())]

    def process(self, stages: int, rotation: Rotation | None) -> tuple[Process, Sparse | None]:
        """The process; and with two stages, where lags are not kept, the matrix that gives the path from its vector.

        Without a rotation they are over the former components.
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
        if curves:  # a lag into its own stage finds a component without that one's own lags, so they are added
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
        """The chains' product. One that takes no step stays where it is, or is forgotten if it has no more to take."""
        states, factors = np.zeros((1, dimension)), [sparse.coo_array(np.ones((1, 1)))]
        for steps in self._chains.values():
            done = [step for step in steps if step.stage <= stage]
            count = len(done[-1].states) if done and (done[-1].stage >= stage - 1 or len(done) < len(steps)) else 1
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
        if not (distributions := self._in_order(stages)):
            return None
        matrices = [
            distribution._matrix if canonical or not distribution._former else distribution._former.matrix
            for distribution in distributions
        ]
        matrix = sparse.block_diag(matrices, format="csr")
        offset, groups = (
            np.concatenate([distribution._offset for distribution in distributions]),
            tuple(self._symbols.groups(RANDOM, stages)),
        )
        return Observed(groups, offset, matrix if expansion is None else matrix @ expansion)
