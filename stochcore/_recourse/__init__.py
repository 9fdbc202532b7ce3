"""Solving one stage for many outcomes.

An `Engine` deals work to lanes, whose number does not depend on the threads. A `Lane` tries the compiled re-solver,
and gives whatever that cannot certify to HiGHS. A `Sweep` runs an engine over every scenario of a finite problem.
"""
