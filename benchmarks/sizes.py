"""Large inputs."""

import tempfile

from benchmarks.common import in_new_process, print_row

CHAIN = """
model, stored = sc.Model(), 0
for t in range({n}):
    stage = model.stage()
    need = stage.random("need", sc.Discrete([1, 2, 4])) if t else 1
    bought, kept = stage.var("bought"), stage.var("kept", ub=5)
    stage.subject_to(kept == stored + bought - need)
    stage.objective, stored = (1 + t % 3) * bought, kept
problem = model.build()
"""
WIDE = """
model = sc.Model()
x, stage = model.stage().var("x"), model.stage()
y, need = stage.var("y", {n}), stage.random("need", sc.Discrete([1, 2, 4]))
stage.subject_to(y + np.roll(y, 1) + x >= need)
stage.objective = y.sum() + {n} / 4 * x
problem = model.build()
"""
LISTED = "problem = sc.examples.network_capacity(nodes=10).sample({n})\n"
WRITE, READ = "sc.write(problem, {path!r})", "sc.read({path!r})"
TABLE = "np.savetxt({path!r} + '.csv', np.random.default_rng(0).normal(size=({n}, 100)), '%.6f', ',')"
PATHS = "paths = np.random.default_rng(0).normal(size=({n}, 24, 2)).cumsum(axis=1)\n"
TASKS = {
    ("stages: state and write", 1000): CHAIN + WRITE,
    ("stages: read", 1000): READ,
    ("stages: state, and 20 iterations of `sddp`", 1000): CHAIN + "sc.solve(problem, iterations=20)",
    ("rows and columns of a stage: state and write", 100_000): WIDE + WRITE,
    ("rows and columns of a stage: read", 100_000): READ,
    ("listed scenarios: write", 10_000): LISTED + WRITE,
    ("listed scenarios: read", 10_000): READ,
    ("rows of a table with 100 columns: write and read", 10_000): TABLE + "; sc.read_table({path!r} + '.csv')",
    ("paths: `build_tree`", 1000): PATHS + "sc.scenarios.build_tree(paths, tol=0.5)",
}


def tenfold() -> None:
    """A size that users do bring, and ten times that. Each runs in a new process, whose peak memory is given."""
    print_row("task", "size", "time and memory", "at ten times the size", header=True)
    with tempfile.TemporaryDirectory() as folder:
        for (task, size), statement in TASKS.items():
            runs = (in_new_process(statement.format(n=n, path=f"{folder}/p{n}")) for n in (size, 10 * size))
            print_row(task, f"{size:,}", *(f"{seconds:.1f} s, {megabytes:,.0f} MB" for seconds, megabytes in runs))


RUNS = {run.__name__: run for run in (tenfold,)}
