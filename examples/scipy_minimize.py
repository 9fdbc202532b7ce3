"""The expected second stage inside a nonlinear program: each unit costs more to make than the last."""

import numpy as np
from scipy import optimize

import stochcore as sc

means, cov = np.array([80.0, 100, 60]), [[400, 200, 0], [200, 900, -150], [0, -150, 225]]


def making(amount):
    return amount + 0.01 * amount**2


def problem(whole):
    """A surplus of one product can stand in for the next. With `whole`, chords stand in for the cost of making."""
    model = sc.Model()
    make, sell = model.stage(), model.stage()
    made = make.var("made", 3)
    if whole:
        make.objective = -make.utility("cost", made, lambda amount: -making(amount), lb=0, ub=200, error=1e-3).sum()
    passed_on = sell.var("passed_on", 3)
    sell.subject_to(passed_on <= made)
    supply, demand = made - passed_on + np.roll(passed_on, 1), sell.random("demand", sc.MultivariateNormal(means, cov))
    sell.objective = 0.5 * passed_on.sum() + sell.simple_recourse("gap", supply, demand, shortage=6)
    return model.build().sample(2000, sampler="lhs")


recourse = sc.Recourse(problem(whole=False))


def total_cost(made):
    value, subgradient = recourse(made)
    return making(made).sum() + value, 1 + 0.02 * made + subgradient


found = optimize.minimize(total_cost, means, jac=True, method="L-BFGS-B", bounds=[(0, 200)] * 3)
print(f"make {found.x.round(1)} at a cost of {found.fun:.2f}, after {found.nfev} calls")
assert abs(found.fun - sc.solve(problem(whole=True)).objective) < 0.01
