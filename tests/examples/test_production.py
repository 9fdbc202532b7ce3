import numpy as np
import pytest
from scipy import optimize, stats

import stochcore as sc
from stochcore.examples import Orders, ProductionLine, _production, production_plan


def test_the_due_date_and_the_quantity_have_their_known_moments():
    due, times = Orders().due_dates(60), np.arange(61)
    assert (due.sum(), due @ times) == pytest.approx((1, 10.14652), abs=1e-5)
    assert (due @ (times - due @ times) ** 2) ** 0.5 == pytest.approx(1.83639, abs=1e-5)
    assert np.dot(*Orders().multipliers(60)) == pytest.approx(1.004451, abs=1e-6)
    assert Orders().transitions(8)[3, :6].tolist() == [0.025, 0.075, 0.8, 0.075, 0.025, 0]


def test_throughput_is_negative_binomial_and_can_be_fitted():
    line = ProductionLine(advance=(0.6,) * 5, line_yield=0.99, die_yield=0.85)
    assert line.throughput(30) == pytest.approx(stats.nbinom(5, 0.6, loc=5).pmf(range(31)))
    assert line.finished(200).sum() == pytest.approx(0.85 * 0.99**5)
    assert line.transitions.sum(axis=1) == pytest.approx(1)
    counts = 1000 * ProductionLine(advance=(0.8, 0.3, 0.55)).throughput(80)
    assert ProductionLine().fitted(counts).advance == pytest.approx((0.3, 0.55, 0.8), abs=2e-3)
    with pytest.raises(sc.InputError, match="took 2 periods, but a line of 3 stages"):
        ProductionLine().fitted([0, 0, 1, 5])


def test_stock_and_backlog_by_age_match_the_printed_program():
    """With certain data, and a variable for each pair of a finishing time and a due date."""
    line, periods = ProductionLine(advance=(0.5, 0.8)), 7
    data = _production._tree(line, Orders(lead=4), [2] * periods, 0).paths()[0].mean(axis=0)
    passing = 100 / 0.9 / 0.99 ** np.array([2, 1])
    work, finished = np.zeros((2, 1 + periods)), []  # as a constant and a share of each release
    work[:, 0] = passing / line.advance - [passing[0], 0]
    for t, (_, good, *moves) in enumerate(data):
        work[0, 1 + t] = 1
        moved = np.array(moves)[:, None] * work
        work += [-moved[0], 0.99 * moved[0] - moved[1]]
        finished.append(good * 0.99 * moved[1])
    made, due = np.array([(t, k) for t in range(periods) for k in range(periods) if -1 <= k - t <= 2]).T
    finished, each = np.array(finished), np.eye(periods)
    rows = np.block([[-finished[:, 1:], each[:, made], each, 0 * each], [0 * each, each[:, due], 0 * each, each]])
    margins = 10 - 0.2 * (due - made).clip(0) - (made - due).clip(0)
    costs = np.concatenate([[3] * periods, -margins, [1] * periods, [4] * periods])
    printed = -optimize.linprog(costs, A_eq=rows, b_eq=np.append(finished[:, 0], data[:, 0])).fun
    problem = production_plan(periods=periods, line=line, capacity=1e6, certain=True)
    assert sc.solve(problem).objective == pytest.approx(printed)


def test_reacting_more_often_is_worth_more_and_foresight_most():
    values = [sc.solve(production_plan(periods=6, interval=k)).objective for k in (6, 3, 1)]
    assert values[0] < values[1] <= values[2] < sc.assess.wait_and_see(production_plan(periods=6, interval=1)).mean
