"""The loop of nested Benders decomposition (Birge 1985)."""

from stochcore._problem.sampling import Purpose, stream
from stochcore._recourse.policy_graph import PolicyGraph
from stochcore.methods._multistage.sampling import ForwardSampler
from stochcore.methods._multistage.training import Training

# Passes along single paths make cuts cheaply between the sweeps. More of them save sweeps if nodes share their cuts.
_PATHS = 2  # in each pass, side by side
_FEWEST_PASSES, _MOST_PASSES = 4, 200
_SHARE_OF_SWEEP = 0.25  # the passes solve up to this share of the programs that a sweep does
_MUCH_SHARING = 4  # with no more nodes of the tree than this for each edge of the graph, the fewest passes are made


def solve_nested(training: Training, groups: int) -> None:
    """Sweep the whole tree forward for an upper bound and backward for cuts, until no cut is added."""
    run = training.run
    training.train([training.staging.chain], groups, select=False)
    (trainer,) = training.trainers
    forward = ForwardSampler(_PATHS, run.program.stages, stream(0, Purpose.SOLVE))
    passes = _passes_between_sweeps(trainer.graph, sum(run.program.process.nodes))
    while True:
        for _ in range(passes):
            trainer.forward_and_backward(forward.draw())
        reached = training.evaluate_exactly()
        added = 0 if run.converged else trainer.improve(reached)
        run.bound(trainer.lower)
        run.end_iteration()
        if not added:
            return


def _passes_between_sweeps(graph: PolicyGraph, tree_nodes: float) -> int:
    if tree_nodes / sum(graph.arrivals) <= _MUCH_SHARING:
        return _FEWEST_PASSES
    passes_in_a_sweep = tree_nodes / sum(graph.branching) / _PATHS
    return max(int(min(_SHARE_OF_SWEEP * passes_in_a_sweep, _MOST_PASSES)), _FEWEST_PASSES)
