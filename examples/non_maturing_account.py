"""Bracket the income from reinvesting savings deposits, and see which first decisions the bounds leave open."""

import stochcore as sc

problem = sc.examples.non_maturing_account(stages=3)
for sides in (3, 4, 5):
    trees = sc.assess.BarycentricTrees(problem, sc.methods.Barycentric(radius=2, sides=sides, nodes=400))
    result = trees.result
    print(f"{sides} sides: from {result.history[0].gap:.1%} to {result.gap:.1%}; {result.message}")
    assert result.gap < result.history[0].gap

least, most = trees.ranges()
for quarters, *amounts in zip(
    (1, 2, 4, 8, 12, 16, 20), result.first_stage["bought"], least["bought"], most["bought"], strict=True
):
    print("{:2} quarters: buy {:5.1f}; an optimal amount is from {:5.1f} to {:5.1f}".format(quarters, *amounts))
assert trees.contains(result.x)
