"""From the blocks and scenarios of a stoch file to a process, and the entries that it sets."""

import numpy as np
from scipy import sparse

from stochcore._checks import PROBABILITY_SLACK, ROUNDED_PROBABILITY_SLACK
from stochcore._formats.smps.assembly import Setting, range_sides
from stochcore._formats.smps.core_file import CoreFile
from stochcore._formats.smps.entries import Entries, Entry
from stochcore._formats.smps.source import Source
from stochcore._formats.smps.stoch_file import AffineBlock, DiscreteBlock, Outcome, StochFile
from stochcore._limits import excess
from stochcore._problem.product_distribution import Block, Marginal, ProductDistribution, Table
from stochcore._problem.rotation import Rotation
from stochcore._problem.stage_dependence import Process, StagewiseIndependent, Tree
from stochcore._types import Floats, Ints

_ROUND_OFF = 1e-12  # keeps a sum such as 0.98 within the slack that it only just meets


class StochProcess:
    """Holds the `process` and the `settings` that a stoch file describes."""

    def __init__(
        self, source: Source, core: CoreFile, entries: Entries, stoch: StochFile, periods: list[str], as_written: bool
    ) -> None:
        self.settings: list[Setting] = []
        self._source, self._core, self._entries = source, core, entries
        self._periods, self._as_written = periods, as_written
        self._blocks: list[list[Block]] = [[] for _ in periods]
        self._dimensions = [0] * len(periods)
        self._rotations: list[tuple[int, int, Floats]] = []  # with the stage and the first component in it
        self._owners: dict[tuple[str, int, int], int] = {}  # the line that gives each entry its distribution
        self._rescaled: list[tuple[float, str, int]] = []  # the sum, the label and the line of each
        tree = self._scenarios(stoch.scenarios) if stoch.scenarios else None
        for block in stoch.blocks.values():
            if tree is not None:
                cause = "with more than two stages, SCENARIOS cannot be mixed with other distributions"
                raise source.error(cause, block.line)
            if isinstance(block, DiscreteBlock):
                self._discrete(block)
            else:
                self._affine(block)
        self.process: Process = tree or StagewiseIndependent(
            tuple(ProductDistribution(tuple(blocks)) for blocks in self._blocks)
        )
        if self._rescaled:
            total, label, line = max(self._rescaled, key=lambda item: abs(item[0] - 1))
            others = f", as were those of {len(self._rescaled) - 1} more" if len(self._rescaled) > 1 else ""
            source.warn(f"the probabilities of {label} sum to {total:.8g} and were rescaled to 1{others}", line)

    def rotation(self) -> Rotation | None:
        """The change from the components of the `settings` to the canonical ones, or None if there is none."""
        if not self._rotations:
            return None
        starts = np.cumsum([0, *self._dimensions])
        matrix = sparse.eye_array(starts[-1], format="lil")
        for stage, first, own in self._rotations:
            span = slice(starts[stage] + first, starts[stage] + first + len(own))
            matrix[span, span] = own
        return Rotation(matrix)

    def _probabilities(self, outcomes: list[Outcome], label: str) -> Floats:
        probabilities = np.array([outcome.probability for outcome in outcomes])
        total, line = float(probabilities.sum()), outcomes[0].line
        if abs(total - 1) > ROUNDED_PROBABILITY_SLACK + _ROUND_OFF:
            raise self._source.error(f"the probabilities of {label} sum to {total:.8g}, not 1", line)
        if self._as_written:
            return probabilities
        if abs(total - 1) > PROBABILITY_SLACK:
            self._rescaled.append((total, label, line))
        return probabilities / total

    def _claim(self, entries: list[Entry], line: int) -> None:
        """Note that this line gives these entries their values. No entry may get them from two places."""
        for entry in entries:
            for code in ("LO", "UP") if entry.code == "FX" else (entry.code,):
                key = (code, entry.row, entry.column)
                if key in self._owners:
                    raise self._source.error(
                        f"{entry.label} already has a distribution, from line {self._owners[key]}", line
                    )
                self._owners[key] = line

    def _table(self, outcomes: list[Outcome], parents: list[int]) -> tuple[list[Entry], Floats]:
        """Every outcome's value of every listed entry. Unlisted values come from the parent, or else the core."""
        entries = list({entry: None for outcome in outcomes for entry in outcome.values})
        self._claim(entries, outcomes[0].line)
        if cause := excess(len(outcomes) * len(entries), f"{len(outcomes):,} outcomes of {len(entries):,} entries"):
            raise self._source.error(cause, outcomes[0].line)
        place = {entry: k for k, entry in enumerate(entries)}
        values = np.empty((len(outcomes) + 1, len(entries)))
        values[-1] = [self._entries.core_value(entry) for entry in entries]
        for row, outcome, parent in zip(values, outcomes, parents, strict=False):
            row[:] = values[parent]
            row[[place[entry] for entry in outcome.values]] = list(outcome.values.values())
        for k in [k for k, entry in enumerate(entries) if entry.code == "RANGES"]:
            sides = np.array([range_sides(self._core.row_types[entries[k].row], value) for value in values[:, k]])
            entries.append(entries[k]._replace(code="ABOVE"))
            entries[k] = entries[k]._replace(code="BELOW")
            values[:, k] = sides[:, 0]
            values = np.column_stack([values, sides[:, 1]])
        return entries, values[:-1]

    def _components(self, entries: list[Entry], values: Floats, stage: int) -> Floats:
        """Make each column of `values` a component of the stage's vector; in the first stage, a constant."""
        for entry, column in zip(entries, values.T, strict=True):
            if stage == 0:
                self.settings.append(Setting(entry, float(column[0])))
            else:
                self.settings.append(Setting(entry, 0.0, {(stage, self._dimensions[stage]): 1.0}))
                self._dimensions[stage] += 1
        return np.ascontiguousarray(values if stage else values[:, :0])

    def _revealed(self, block: DiscreteBlock | AffineBlock, entries: list[Entry], random: bool) -> int:
        """The stage in which a block's outcome becomes known."""
        first = min(entries, key=lambda entry: entry.stage, default=None)
        needed = len(self._periods) - 1 if first is None else first.stage
        stage = needed if block.stage is None or not random else block.stage
        if first is not None and stage > needed:
            raise self._source.error(
                f"{first.label} belongs to period {self._periods[needed]!r}, "
                f"but becomes known only in {self._periods[stage]!r}",
                block.line,
            )
        if stage == 0 and random:
            raise self._source.error(f"{block.label} is random in the first period, which must be known", block.line)
        return stage

    def _discrete(self, block: DiscreteBlock) -> None:
        """Add a finite block. Its first-stage entries become constants if they are the same in every outcome."""
        probabilities = self._probabilities(block.outcomes, block.label)
        entries, values = self._table(block.outcomes, [-1] + [0] * (len(block.outcomes) - 1))
        known = np.array([entry.stage == 0 for entry in entries], dtype=bool) & (values == values[0]).all(axis=0)
        self._components([e for e, k in zip(entries, known, strict=True) if k], values[:, known], 0)
        entries = [entry for entry, k in zip(entries, known, strict=True) if not k]
        if entries or (len(values) > 1 and not known.any()):
            stage = self._revealed(block, entries, len(values) > 1)
            self._blocks[stage].append(Table(self._components(entries, values[:, ~known], stage), probabilities))

    def _affine(self, block: AffineBlock) -> None:
        """Add a continuous block. A random range must keep one sign, which decides the side that it moves."""
        self._claim(list(block.constants), block.line)
        varying = [entry for entry in block.constants if any(column.get(entry) for column in block.columns)]
        stage = self._revealed(block, varying, bool(block.distributions))
        first = self._dimensions[stage]
        if block.rotation is not None and block.distributions:
            self._rotations.append((stage, first, block.rotation))
        self._blocks[stage] += [Marginal(distribution) for distribution in block.distributions]
        self._dimensions[stage] += len(block.distributions)
        for entry, constant in block.constants.items():
            weights = {(stage, first + k): column[entry] for k, column in enumerate(block.columns) if entry in column}
            if entry.code != "RANGES":
                self.settings.append(Setting(entry, constant, weights))
                continue
            ends = [
                sorted(w * np.array(block.distributions[k - first].support())) for (_, k), w in weights.items() if w
            ]
            low, high = constant + np.reshape(ends, (-1, 2)).sum(axis=0)
            if low < 0 < high:
                raise self._source.error(f"the distribution of {entry.label} must keep one sign", block.line)
            sign = 1.0 if high > 0 else -1.0
            for code, reach in zip(("BELOW", "ABOVE"), range_sides(self._core.row_types[entry.row], sign), strict=True):
                scaled = {component: reach * sign * weight for component, weight in weights.items()}
                self.settings.append(Setting(entry._replace(code=code), reach * sign * constant, scaled))

    def _scenarios(self, scenarios: list[Outcome]) -> Tree | None:
        """The tree of a multistage problem. With two stages the scenarios are one more independent block."""
        probabilities = self._probabilities(scenarios, "the scenarios")
        entries, values = self._table(scenarios, [scenario.parent for scenario in scenarios])
        names = tuple(scenario.name for scenario in scenarios)
        stages = np.array([entry.stage for entry in entries], dtype=np.int64)
        parents, masses, vectors = [], [], []
        above = np.zeros(len(scenarios), dtype=np.int64)
        for stage in range(len(self._periods)):
            first, nodes = _nodes(scenarios, stage)
            own = np.flatnonzero(stages == stage)
            for k, column in np.argwhere(values[:, own] != values[first[nodes]][:, own]):
                raise self._source.error(
                    f"scenario {names[k]!r} differs from {names[first[nodes[k]]]!r} in {entries[own[column]].label}, "
                    f"though both are at the same node in period {self._periods[stage]!r}",
                    scenarios[k].line,
                )
            vectors.append(self._components([entries[k] for k in own], values[first][:, own], stage))
            parents.append(above[first])
            masses.append(np.bincount(nodes, probabilities).astype(float) if stage else np.ones(1))
            above = nodes
        if len(self._periods) > 2:
            return Tree(tuple(parents), tuple(masses), tuple(vectors), names)
        if len(self._periods) == 2:
            self._blocks[1].append(Table(vectors[1], masses[1], names))
        return None


def _nodes(scenarios: list[Outcome], stage: int) -> tuple[Ints, Ints]:
    """The first scenario at each node of a stage, and each scenario's node."""
    owner = [-1] * (len(scenarios) + 1)  # the scenario that opened the node; the last place is the core's
    for k, scenario in enumerate(scenarios):
        owner[k] = k if stage >= scenario.branch else owner[scenario.parent]
    _, first, nodes = np.unique(owner[:-1], return_index=True, return_inverse=True)
    return first, nodes
