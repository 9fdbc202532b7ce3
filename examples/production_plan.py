"""Fit a line to a histogram of throughput times, and evaluate a plan that reacts. The data are made up."""

import matplotlib.pyplot as plt
import numpy as np

import stochcore as sc

lots = np.array([0, 0, 0, 505, 305, 125, 44, 14, 5, 2])
line = sc.examples.ProductionLine().fitted(lots)
print("probabilities of advancing:", np.round(line.advance, 3))

mean_problem = sc.examples.production_plan(line=line, certain=True)
fixed = sc.assess.scenario(mean_problem, sc.solve(mean_problem), 0).variables["released"].ravel()
rigid = sc.solve(sc.examples.production_plan(line=line, releases=fixed))
reacting = sc.solve(sc.examples.production_plan(line=line))
print(f"profit of the planning LP's releases {rigid.objective:.0f}, of the stochastic plan {reacting.objective:.0f}")
print(f"value of the stochastic plan: {reacting.objective - rigid.objective:.0f}")
assert reacting.objective > rigid.objective

orders = sc.examples.Orders(lead=10)
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
left.bar(range(10), lots / lots.sum(), color="lightgray", label="made-up lots")
left.plot(line.throughput(9), "o", label="fitted line")
left.set(xlabel="throughput time", ylabel="probability")
left.legend()
middle.bar(range(21), orders.due_dates(20))
middle.set(xlabel="periods until a new order is due")
right.plot(*orders.multipliers(40), "o")
right.set(xlabel="its last quantity over its first", xlim=(0.6, 1.5))
figure.savefig("production_plan.png")
