"""Solving one stage again and again, for many outcomes and incoming states.

The stage solver of `csrc/stage_solver.h` does every such solve: by the compiled simplex, or else by an
`OutsideStageSolver`. A `RecourseSolver` drives it for the second of two stages, and a `GraphSolver` for the stages of a
`PolicyGraph`. Both deal work to lanes, whose number does not depend on the threads, and a `WorkerPool` runs the lanes.
"""
