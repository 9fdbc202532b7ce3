"""Order every week with new stock and a new forecast: one model, new values, and a start from last week's plan."""

import numpy as np
from scipy import stats

import stochcore as sc

products, rng = 12, np.random.default_rng(0)
usual = rng.uniform(50, 150, products)

model = sc.Model("weekly order")
stock, forecast = model.parameter("stock", np.zeros(products)), model.parameter("forecast", usual)
monday, week = model.stage("monday"), model.stage("week")
order = monday.var("order", products)
monday.subject_to((stock + order).sum() <= 1.05 * usual.sum(), name="warehouse")
monday.objective = order.sum()
surprise = stats.lognorm(0.2)
demand = forecast * week.random("surprise", surprise, products)
week.objective = week.simple_recourse("demand", stock + order, demand, shortage=4, surplus=-0.8)
problem = model.build().sample(2000, sampler="lhs")

result, on_hand = None, np.zeros(products)
for number in range(1, 7):
    expected = usual * (1 + 0.05 * np.sin(number))
    today = problem.with_values(stock=on_hand, forecast=expected)
    result, cold = sc.solve(today, start=result), sc.solve(today)
    assert np.isclose(result.objective, cold.objective, rtol=2e-6)

    happened = sc.assess.scenario(today, result, {"surprise": surprise.rvs(products, random_state=rng)})
    on_hand = happened.variables["demand.surplus"]
    print(f"week {number}: ordered {result.first_stage['order'].sum():.0f}, {on_hand.sum():.0f} left over")
