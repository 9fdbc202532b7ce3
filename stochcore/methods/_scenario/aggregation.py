"""The iterations of Rockafellar and Wets's dual strategy, as a cutting-plane method on the smoothed problem."""

from __future__ import annotations

import math

import numpy as np

from stochcore._problem.magnitudes import typical
from stochcore.methods._lshaped.master import Proposal
from stochcore.methods._lshaped.trust_region import TrustRegion
from stochcore.methods._run import Run
from stochcore.methods._scenario.coordination import Coordination

_LEAST_SMOOTHING = 1e-10
_IDLE = 30  # iterations


def aggregate(run: Run, groups: int, smoothing: float) -> None:
    """`smoothing` is the paper's lambda, in units of the inverse penalties. The master's box is not in the paper."""
    shared = Coordination(run, 1, groups)
    parts, master, zeros = shared.parts, shared.master, np.zeros(shared.parts.mass.shape)
    shared.add_cuts(shared.last)
    region, predicted, due = TrustRegion(shared.center, typical(shared.sizes, 0.75) / 2), -math.inf, 0.0
    while smoothing > _LEAST_SMOOTHING:
        if run.converged:
            run.end_iteration()
        z, penalties = shared.center, shared.penalties / smoothing
        found = shared.proximal(zeros, z, penalties)
        shared.add_cuts(found)
        distance = float((parts.mass * penalties[parts.variable] * (found.x - z[parts.variable]) ** 2).sum()) / 2
        region.update(z, float(parts.weights @ found.costs) + distance + run.program.core.offset, predicted)

        master.smooth(0.0)
        shared.bound_by_cuts()
        master.smooth(smoothing)
        while not isinstance(proposal := master.solve(region.center, region.radius), Proposal):
            if region.radius > 1e15:
                return
            region.radius *= 4
        shared.center, predicted = proposal.x, proposal.value
        settled = region.value - predicted <= 0.1 * min(
            run.upper - region.value, abs(region.value) + distance
        ) + 1e-3 * run.allowed_width(region.value, None)
        look = settled or run.iterations >= due or run.on_last_iteration
        due = 1.3 * run.iterations + 1 if look else due
        if look or run.program.stages == 2:
            shared.decisions.consider(parts.weights @ found.first, repair=look)
        if settled:  # the cuts stay good for another lambda, and only their constants change
            smoothing, region.value = smoothing / 3, math.inf
            region.radius *= 2
        master.age_cuts()
        master.drop_cuts(_IDLE + len(z) // master.groups, run.iterations)
        run.end_iteration()
