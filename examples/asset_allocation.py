"""The efficient frontier of an asset allocation under transaction costs, on one partition for each fee."""

import stochcore as sc

sample = sc.examples.asset_allocation().sample(20_000)
aversions, frontiers = [0.2, 0.4, 0.6, 1.0, 2.0], {}
for fee in (0.0, 0.005, 0.01):
    clusters = sc.assess.Clusters(sample.with_values(fee=fee, aversion=aversions[0]), tol=0.0025)
    frontiers[fee] = clusters.sweep("aversion", aversions)
    print(f"fee {fee:.1%}, {len(clusters)} clusters\n  aversion  return  shortfall cost  holdings")
    for aversion, result in zip(aversions, frontiers[fee], strict=True):
        wealth = sc.evaluate(sample.with_values(fee=fee, aversion=0), result.x).mean
        risk = (wealth - result.objective) / aversion
        print(f"  {aversion:8.1f}  {wealth - 1:6.2%}  {risk:14.4f}  {result.first_stage['held'].round(2)}")

assert all(costly.lower <= free.upper for free, costly in zip(frontiers[0.0], frontiers[0.01], strict=True))
assert frontiers[0.0][-1].upper < frontiers[0.0][0].lower
