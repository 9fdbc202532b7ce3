"""Examples 2 and 3 of Dantzig (1955), the paper that began the field."""

import stochcore as sc

once = sc.solve(sc.examples.shipping(), tol=1e-4)
print(f"two stages: ship {once.first_stage['shipped']:.1f} at a cost from {once.lower:.3f} to {once.upper:.3f}")
assert once.lower <= 77.5 <= once.upper

problem = sc.examples.shipping_twice()
twice = sc.solve(problem)
busiest = sc.assess.scenario(problem, twice, problem.scenarios - 1)
print(
    f"three stages: cost {twice.objective:.1f}; demands {busiest.random['demand']} get {busiest.variables['shipped']}"
)
assert round(twice.objective, 6) == 152.5
