"""Rebalance a portfolio period by period, as the returns come in."""

import stochcore as sc

problem = sc.examples.multiperiod_portfolio(assets=15, factors=4, stages=4)
result = sc.solve(problem, tol=5e-3)
print(f"expected utility from {result.lower:.2f} to {result.upper:.2f}")

step = result.policy.decide(0)
for stage, factors in enumerate(([-2, 0, 1, 0], [1, 1, 0, -1]), start=1):
    print(f"period {stage}: {step.variables['held'].sum():.1f} invested, {step.variables['cash']:.1f} in cash")
    step = result.policy.decide(stage, step.state, {"factor": factors})

simulated = result.policy.simulate(5000, record=(), confidence=0.999)
assert simulated.lower <= result.upper
assert result.lower <= simulated.upper
