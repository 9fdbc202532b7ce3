"""A continuous demand, solved by sampling, beside the closed form."""

from scipy import stats

import stochcore as sc

cost, price, demand = 1.0, 3.0, stats.gamma(16, scale=6.25)
result = sc.solve(sc.examples.newsvendor(cost=cost, price=price, demand=demand), tol=1e-3)

order = demand.ppf((price - cost) / price)
profit = price * demand.expect(lambda d: d, ub=order)
print(f"order {result.first_stage['order']:.2f} for a profit from {result.lower:.3f} to {result.upper:.3f}")
print(f"the closed form orders {order:.2f} for {profit:.3f}")
assert result.lower <= profit <= result.upper
