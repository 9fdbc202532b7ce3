"""The iterations of nested Benders decomposition."""

from stochcore._problem.sampling import Purpose, stream
from stochcore.methods._multistage.training import Training

_PATHS = 2
_FEWEST_PASSES, _MOST_PASSES = 4, 200


def solve_nested(training: Training, groups: int) -> None:
    """Passes along single paths between the sweeps make cuts cheaply, and good ones where nodes share their cuts."""
    run = training.run
    training.train([training.staging.chain], groups, select=False)
    (trainer,), generator = training.trainers, stream(0, Purpose.SOLVE)
    one_path = sum(
        len(stage_nodes.child) / (len(stage_nodes.child_start) - 1) for stage_nodes in trainer.graph.nodes_by_stage
    )
    shared = sum(run.program.process.nodes) / sum(
        len(stage_nodes.child) for stage_nodes in trainer.graph.nodes_by_stage
    )
    passes = int(min(sum(run.program.process.nodes) / one_path / _PATHS / 4, _MOST_PASSES)) if shared > 4 else 0
    while True:
        for _ in range(max(passes, _FEWEST_PASSES)):
            trainer.walk(generator.random((_PATHS, run.program.stages)))
        reached = training.evaluate_exactly()
        added = 0 if run.converged else trainer.improve(reached)
        run.bound(trainer.lower)
        run.end_iteration()
        if not added:
            return
