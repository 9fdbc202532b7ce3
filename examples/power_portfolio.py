"""Bundle load and price paths into trees, and solve a utility's portfolio on each. The data are made up."""

import matplotlib.pyplot as plt

import stochcore as sc

paths = sc.examples.power_paths(months=6, samples=100)
for tol in (0.9, 0.75, 0.6):
    problem = sc.examples.power_portfolio(paths=paths, tol=tol)
    neutral = sc.solve(problem)
    print(f"tol {tol}: {problem.scenarios} scenarios, cost {neutral.objective:,.0f}", dict(neutral.first_stage))

careful = sc.solve(problem.with_risk(sc.risk.MeanCVaR(weight=0.5, tail=0.2)))
print("risk-averse:", dict(careful.first_stage))
assert careful.objective > neutral.objective
assert careful.first_stage["contract"] >= neutral.first_stage["contract"]

tree = sc.scenarios.build_tree(paths, tol=0.75, branch_at=range(0, 36, 6), scale="deviation")
figure, panels = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for panel, values, title in zip(panels, (paths, tree.paths()[0]), ("paths", "scenarios of the tree"), strict=True):
    panel.plot(range(1, 7), values[..., 2].reshape(-1, 6, 6).mean(axis=2).T, color="tab:blue", alpha=0.3)
    panel.set(title=f"{len(values)} {title}", xlabel="month")
panels[0].set_ylabel("mean spot price (made-up data)")
figure.savefig("power_portfolio.png")
