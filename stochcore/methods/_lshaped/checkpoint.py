"""What the L-shaped method keeps in a checkpoint: its cuts, center, step and bounds, in the user's units."""

import math

import numpy as np

from stochcore._types import Floats
from stochcore.methods._checkpoint import State
from stochcore.methods._cut_store import CutStore
from stochcore.methods._lshaped.master import Master
from stochcore.methods._lshaped.oracle import CutOracle
from stochcore.methods._lshaped.stabilization import Stabilization
from stochcore.methods._run import Run

_MOST_GROUPS, _LEAST_STEP = 2**31, 1e-300  # a file with numbers beyond these is damaged


class SearchCheckpoint:
    """The search's part of the run's checkpoint. It does nothing for a run that has none."""

    def __init__(self, run: Run) -> None:
        self._run, self._columns = run, run.program.first_stage.columns
        self._followed: tuple[Master, Stabilization] | None = None
        self._saved = run.remember("search", self._state)

    @property
    def saved_groups(self) -> int | None:
        """The number of groups that the saved cuts are for, if there are any."""
        return int(self._saved.number("groups", 1, _MOST_GROUPS)) if self._saved else None

    def resume(self, master: Master, oracle: CutOracle) -> tuple[Floats, float] | None:
        """Restore the bound, the cuts and the incumbent. Returns the center and the step, or None to start afresh."""
        run, saved, columns, units = self._run, self._saved, self._columns, self._run.program.units
        if not saved:
            return None
        lower = float(saved.array("lower", finite=False))
        saved.require(lower < math.inf)
        run.bound(units.from_objective(lower))
        center = units.from_decision(saved.array("center", columns))
        table = saved.array("cuts", None, 2 + columns)
        saved.require(table[:, 0].max(initial=0) < master.groups)
        table[:, 1:] = units.from_cuts(table[:, 1:])
        master.restore(CutStore.from_table(table), center)
        if "x" in saved.arrays:
            incumbent = units.from_decision(saved.array("x", columns))
            if not np.array_equal(incumbent, center):  # the loop begins by evaluating the center
                oracle.cut_at(incumbent)
        return center, saved.number("radius", _LEAST_STEP) / units.typical_column(columns)

    def follow(self, master: Master, stabilization: Stabilization) -> None:
        """Save the state of these from now on. Until then, the checkpoint keeps what it had."""
        self._followed = master, stabilization

    def _state(self) -> State:
        if self._followed is None:
            return {}
        run, units, (master, stabilization) = self._run, self._run.program.units, self._followed
        table = master.saved_cuts().table()
        table[:, 1:] = units.cuts(table[:, 1:])
        state: State = {
            "groups": master.groups,
            "cuts": table,
            "center": units.decision(stabilization.center),
            "radius": stabilization.step * units.typical_column(self._columns),
            "lower": units.objective(run.lower),
        }
        return state if run.x is None else state | {"x": units.decision(run.x)}
