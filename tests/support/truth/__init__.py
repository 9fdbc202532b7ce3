"""Seeded random problems through the methods, against references that share no code with them or with any solver.

    cd tests && python -m support.truth FIRST_SEED COUNT

| file | job |
| --- | --- |
| `statement.py` | holds a problem as exact numbers |
| `simplex.py` | solves tiny linear and integer programs in exact arithmetic |
| `references.py` | finds a statement's optimum, and the value of a decision |
| `dice.py` | makes the random choices |
| `tree_families.py` | draws problems whose whole tree is small enough for the exact simplex method |
| `level_families.py` | draws problems of many stages, which dynamic programming solves |
| `restatements.py` | draws other ways to state a problem that keep its answer |
| `writing.py` | states a problem through `sc.Model` |
| `cases.py` | puts these together for one seed |
| `checks.py` | says what is wrong with a result |
| `driver.py` | runs the methods and prints the faults |

To look into a fault, run its seed with `--verbose`, or get its problem from `cases.problem_and_optimum(seed)`.
"""
