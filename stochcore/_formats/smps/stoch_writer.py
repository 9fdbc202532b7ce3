"""The lines of a stoch file."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from stochcore._errors import NotApplicableError
from stochcore._formats.smps import continuous_distributions
from stochcore._formats.smps.layout import Formula, Layout, number, usable_names
from stochcore._problem.product_distribution import ProductDistribution, Table
from stochcore._problem.requirements import ADVICE
from stochcore._problem.stage_dependence import Chain, Process, StagewiseIndependent, Tree
from stochcore._types import Floats

_LARGEST_MERGE = 1_000_000  # outcomes that are multiplied out to be written; more would make files of gigabytes


def stoch_lines(layout: Layout, process: Process) -> Iterator[str]:
    """The sections between the STOCH line and ENDATA."""
    if isinstance(process, Chain) and not (process.nodes[-1] <= _LARGEST_MERGE and process.normalized):
        raise NotApplicableError(
            "SMPS can hold a Markov chain or an autoregressive process only as a tree, of at most "
            f"{_LARGEST_MERGE:,} scenarios whose probabilities sum to 1; {ADVICE}"
        )
    if not isinstance(process, StagewiseIndependent) or (
        len(process.distributions) == 2 and len(process.joint.blocks) == len(process.joint.tables) == 1
    ):
        yield from _scenarios(layout, process.tree())
    else:
        yield from _blocks(layout, process)


def _record(address: str, *fields: str) -> str:
    indent = " " if address.count(" ") == 2 else "    "  # a bound code sits where BL and SC do
    return indent + "  ".join((*address.split(), *fields))


def _values(formulas: list[Formula], components: list[int], outcomes: Floats) -> Floats:
    """Each formula's value under each outcome, which holds the given components."""
    column = {component: k for k, component in enumerate(components)}
    values = np.empty((len(outcomes), len(formulas)))
    for k, formula in enumerate(formulas):
        values[:, k] = formula.constant + sum(w * outcomes[:, column[c]] for c, w in formula.weights.items())
    return values


def _scenarios(layout: Layout, tree: Tree) -> Iterator[str]:
    """A SCENARIOS section. Each scenario lists only the values from the stage at which it leaves its parent."""
    leaves, stages = int(tree.nodes[-1]), len(tree.nodes)
    paths, probabilities = tree.outcomes(0, leaves)
    values = _values(layout.formulas, list(range(paths.shape[1])), paths)
    ends = np.cumsum(tree.dimensions)
    known_in = [int(np.searchsorted(ends, max(formula.weights), side="right")) for formula in layout.formulas]
    names = usable_names(tree.names or (f"S{k + 1}" for k in range(leaves)), ["ROOT"])
    opened_by: dict[tuple[int, int], str] = {}
    yield "SCENARIOS     DISCRETE"
    for leaf, nodes in enumerate(np.transpose(tree.ancestors(stages - 1, np.arange(leaves))).tolist()):
        branch = next(stage for stage in range(1, stages) if (stage, nodes[stage]) not in opened_by)
        parent = opened_by.get((branch - 1, nodes[branch - 1]), "ROOT")
        opened_by.update({(stage, nodes[stage]): names[leaf] for stage in range(branch, stages)})
        yield f" SC {names[leaf]}  {parent}  {number(probabilities[leaf])}  {layout.periods[branch]}"
        for formula, stage, value in zip(layout.formulas, known_in, values[leaf].tolist(), strict=True):
            if stage >= branch:
                yield _record(formula.address, number(value))


def _blocks(layout: Layout, process: StagewiseIndependent) -> Iterator[str]:
    """The INDEP and BLOCKS sections of a stagewise independent process.

    SMPS gives an entry to one block only, so blocks that share an entry are written as one. If those are of different
    stages, the whole process is written as a tree.
    """
    blocks, positions = process.joint.blocks, process.joint.positions
    stages = [stage for stage, distribution in enumerate(process.distributions) for _ in distribution.blocks]
    owner = np.repeat(np.arange(len(blocks)), np.diff(positions))
    leads = [owner[next(iter(formula.weights))] for formula in layout.formulas]
    links = np.array(
        [(lead, owner[c]) for lead, formula in zip(leads, layout.formulas, strict=True) for c in formula.weights],
        dtype=np.int64,
    ).reshape(-1, 2)
    graph = sparse.csr_array((np.ones(len(links)), links.T), shape=(len(blocks), len(blocks)))
    count, labels = sparse.csgraph.connected_components(graph, directed=False)
    formulas: list[list[Formula]] = [[] for _ in range(count)]
    for lead, formula in zip(leads, layout.formulas, strict=True):
        formulas[labels[lead]].append(formula)

    order = np.argsort(labels, kind="stable")
    merged = [(k, members) for k, members in enumerate(np.split(order, np.bincount(labels).cumsum()[:-1])) if count]
    if any(stages[members[0]] != stages[members[-1]] for _, members in merged) and process.nodes[-1] <= _LARGEST_MERGE:
        yield from _scenarios(layout, process.tree())
        return

    section = ""
    for label, members in merged:
        distribution = ProductDistribution(tuple(blocks[k] for k in members))
        if not formulas[label] and not distribution.tables:
            continue
        mixed = 0 < len(distribution.tables) < len(members) or stages[members[0]] != stages[members[-1]]
        if mixed or (len(distribution.tables) > 1 and distribution.size > _LARGEST_MERGE):
            entries = ", ".join(formula.address for formula in formulas[label][:3])
            raise NotApplicableError(
                f"SMPS cannot hold the entries {entries}: they depend on several distributions that it cannot "
                f"combine; {ADVICE}"
            )
        components = [c for k in members for c in range(positions[k], positions[k + 1])]
        write = _discrete if isinstance(distribution.blocks[0], Table) else _continuous
        lines = write(
            f"BLOCK{label + 1}", layout.periods[stages[members[0]]], distribution, components, formulas[label]
        )
        header = next(lines)
        if header != section:
            yield (section := header)
        yield from lines


def _discrete(
    name: str, period: str, distribution: ProductDistribution, components: list[int], formulas: list[Formula]
) -> Iterator[str]:
    """The header of a section, and then the records of one finite block."""
    outcomes, probabilities = distribution.outcomes(0, int(distribution.size))
    yield "INDEP         DISCRETE" if len(formulas) == 1 else "BLOCKS        DISCRETE"
    for values, probability in zip(_values(formulas, components, outcomes).tolist(), probabilities, strict=True):
        if len(formulas) == 1:
            yield _record(formulas[0].address, number(values[0]), period, number(probability))
        else:
            yield f" BL {name}  {period}  {number(probability)}"
            yield from (_record(f.address, number(value)) for f, value in zip(formulas, values, strict=True))


def _continuous(
    name: str, period: str, distribution: ProductDistribution, components: list[int], formulas: list[Formula]
) -> Iterator[str]:
    """The header of a section, and then the records of one continuous block: INDEP if it can be, or else LINTR."""
    parameters = [
        each
        for block in distribution.blocks
        if not isinstance(block, Table)
        for each in continuous_distributions.to_parameters(block)
    ]
    own = {next(iter(f.weights)): f for f in formulas if f.constant == 0 and list(f.weights.values()) == [1.0]}
    if len(own) == len(formulas) == len(components) and len({kind for kind, _, _ in parameters}) == 1:
        yield f"INDEP         {parameters[0][0]}"
        for component, (_, first, second) in zip(components, parameters, strict=True):
            yield _record(own[component].address, number(first), period, number(second))
        return
    users = defaultdict(list)
    for formula in formulas:
        for component, weight in formula.weights.items():
            users[component].append(_record(formula.address, number(weight)))
    yield "BLOCKS        LINTR"
    yield f" BL {name}  {period}"
    yield from (_record(formula.address, number(formula.constant)) for formula in formulas)
    for component, (kind, first, second) in zip(components, parameters, strict=True):
        if component in users:
            yield f" RV U{component + 1}  {kind}  {number(first)}  {number(second)}"
            yield from users[component]
