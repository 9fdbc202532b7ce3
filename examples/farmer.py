"""The farmer's plan, what it does in a bad year, and what information is worth."""

import stochcore as sc

problem = sc.examples.farmer()
result = sc.solve(problem)
bad_year = sc.assess.scenario(problem, result, "bad")
evpi, vss = sc.assess.evpi(problem, result=result), sc.assess.vss(problem, result=result)

print("acres", result.first_stage["acres"], "at an expected cost of", round(result.objective))
print("in a bad year: bought", bad_year.variables["bought"], "and a ton is worth", bad_year.duals["needs"])
print(f"EVPI {evpi.estimate:.2f}, VSS {vss.estimate:.2f}")
assert (round(result.objective), round(evpi.estimate, 2), round(vss.estimate)) == (-108_390, 7015.56, 1150)
