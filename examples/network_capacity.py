"""A network with too many scenarios to list, and how its plan depends on the price of a shortfall."""

import stochcore as sc

problem, result, totals = sc.examples.network_capacity(nodes=10), None, []
print(problem)
for penalty in (10, 25, 100):
    result = sc.solve(problem.with_values(penalty=penalty), start=result, tol=0.03)
    totals.append(result.first_stage["capacity"].sum())
    print(f"penalty {penalty}: capacity {totals[-1]:.0f}, cost from {result.lower:.1f} to {result.upper:.1f}")
assert totals == sorted(totals)
