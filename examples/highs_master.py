"""A caller's own MIP in highspy, given cuts by stochcore: each depot that is opened costs a fixed sum."""

import highspy
import numpy as np

import stochcore as sc

rng = np.random.default_rng(0)
depots, opening, distances = 5, 60.0, rng.uniform(1, 6, (5, 8))
demands = rng.uniform(2, 10, (200, 8))


def problem(whole):
    """The second stage has to meet every demand. With `whole`, the first stage's costs and rows are in it too."""
    model = sc.Model()
    build, serve = model.stage(), model.stage()
    size = build.var("size", depots)
    if whole:
        is_open = build.var("open", depots, ub=1, integer=True)
        build.subject_to(size <= 40 * is_open)
        build.objective = size.sum() + opening * is_open.sum()
    sent = serve.var("sent", distances.shape)
    serve.subject_to(sent.sum(axis=1) <= size, sent.sum(axis=0) >= serve.random("demand", sc.Discrete(demands)))
    serve.objective = (distances * sent).sum()
    return model.build()


recourse = sc.Recourse(problem(whole=False), groups=4)
master = highspy.Highs()
master.silent()
size = master.addVariables(depots, obj=1.0)
is_open = master.addBinaries(depots, obj=opening)
shares = master.addVariables(recourse.groups, obj=1.0)
master.addConstrs(size <= 40 * is_open)

while True:
    master.minimize()
    x = master.vals(size)
    if (cut := recourse.feasibility_cut(x)) is not None:
        master.addConstr((cut[0] * size).sum() <= cut[1])
    elif recourse(x)[0] > master.vals(shares).sum() + 1e-4:
        for share, intercept, slope in zip(shares, *recourse.optimality_cuts(x), strict=True):
            master.addConstr(share - (slope * size).sum() >= intercept)
    else:
        break

print(f"cost {master.getObjectiveValue():.2f} with sizes {x.round(1) + 0}")
assert np.isclose(master.getObjectiveValue(), sc.solve(problem(whole=True)).objective, rtol=2e-4)
