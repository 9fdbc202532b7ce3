"""Train two policies for a power system, one of them risk-averse, and run both through the same years."""

import numpy as np

import stochcore as sc

problem = sc.examples.hydro_thermal(stages=12, reservoirs=2, persistence=0.3)
neutral = sc.solve(problem)
careful = sc.solve(problem.with_risk(sc.risk.MeanCVaR(weight=0.5, tail=0.1)), iterations=100)
print(f"expected cost from {neutral.lower:,.0f} to {neutral.upper:,.0f}")

worst = {}
for name, result in (("neutral", neutral), ("careful", careful)):
    years = result.policy.simulate(4000, record=["volume", "power"])
    worst[name] = np.quantile(years.objectives, 0.995)
    stored, price = years.variables["volume"][:, 5].sum(axis=1).mean(), years.duals["power"].mean()
    print(
        f"{name}: mean {years.mean:,.0f}, bad year {worst[name]:,.0f}, stored in June {stored:.0f}, price {price:.1f}"
    )

premium = sc.assess.compare(careful.policy, neutral.policy, samples=4000)
print(f"care costs {premium.lower:,.0f} to {premium.upper:,.0f} more on average")
assert premium.upper > 0
assert worst["careful"] < worst["neutral"]
