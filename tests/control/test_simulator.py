import tracemalloc

import numpy as np
import pytest
from scipy import stats

import stochcore as sc
from stochcore.control import BuyAndHold, FixedMix, Momentum, Overlay, Positions, Trigger, simulate, tune

HISTORY = np.array([[0.1, -0.1], [0.2, 0.0], [-0.5, 0.1], [0.0, 0.3]])
LAW = sc.MultivariateNormal([0.008, 0.003], [[0.002, 0], [0, 0.0002]])


def test_the_rebalancing_gain():
    law = stats.lognorm(0.1, loc=-1)  # with the growth of cash
    mixed, held = (simulate(rule, law, periods=50, samples=40_000).growth for rule in (FixedMix(0.3), BuyAndHold(1)))
    assert mixed.lower < (0.3 - 0.09) * 0.01 / 2 < mixed.upper < mixed.lower + 1e-4
    assert held.lower < 0 < held.upper


def test_accounts_by_hand():
    found = simulate(FixedMix([1.5, 0]), HISTORY[:2], cost=0.01, riskless=0.02, spread=0.01, outflows=0.1, target=2)
    first = 0.985 * (1.5 * 1.1 - 0.5 * 1.03) - 0.1
    traded = abs(1.5 - 0.985 * 1.65 / first)
    last = first * (1 - 0.01 * traded) * (1.5 * 1.2 - 0.5 * 1.03) - 0.1
    assert (found.wealth.mean, found.shortfall.mean) == pytest.approx((last, 2 - last))
    assert found.turnover.mean == pytest.approx((1.5 + traded) / 2)
    held = simulate(BuyAndHold([0.5, 0.5]), HISTORY)
    assert (held.wealth.mean, held.drawdown.mean) == pytest.approx(((0.66 + 1.287) / 2, 1 - 1.65 / 2.22))
    assert held.wealth.lower == -np.inf
    assert simulate(FixedMix([3, 0]), HISTORY).growth.mean == -np.inf
    assert simulate(FixedMix([3, 0]), HISTORY, leverage=1).wealth.mean == pytest.approx(0.66)
    assert simulate(FixedMix([1, 0]), HISTORY, periods=3).wealth.values == pytest.approx([0.66, 0.6])


@pytest.mark.parametrize(
    ("rule", "wealth"),
    [
        (FixedMix([0.5, 0.5], every=2), 1.11 * (0.25 + 0.715)),
        (FixedMix([0.5, 0.5], band=0.09), 1.11 * 0.8 * 1.15),
        (Momentum(lookbacks=[1]), 1 * 1.2 * 0.5 * 1.3),
        (Momentum(lookbacks=[1], hold=3), 1.2 * 0.5),
        (Momentum(lookbacks=[1, 3]), 1.1 * 0.8 * 1.3),
        (Trigger(FixedMix([1, 0]), FixedMix([0, 1]), floor=[0, 0, 2, 0]), 1.32 * 1.1),
        (Trigger(FixedMix([1, 0]), FixedMix([0, 1]), drawdown=0.3), 0.66 * 1.3),
        (Overlay(FixedMix([0, 1]), [0.5, 0], trend=1), 0.9 * 1.1 * 0.85 * 1.3),
        (lambda past: Positions(0, [0, 1]), 0.9 * 1.1 * 1.3),
    ],
)
def test_each_rule(rule, wealth):
    assert simulate(rule, HISTORY).wealth.mean == pytest.approx(wealth)


def test_a_borrowed_overlay_leaves_the_cores_shares_as_they_were_bought():
    wealth, core = 1, np.array([0.3, 0.7])
    for now in HISTORY:
        wealth, core = wealth * (1 + 0.5 * now[0]) + core @ now, core * (1 + now)
    rule = Overlay(BuyAndHold([0.3, 0.7]), [0.5, 0], borrowed=True)
    assert simulate(rule, HISTORY).wealth.mean == pytest.approx(wealth)


@pytest.mark.all_cores
def test_a_rule_sees_only_the_past_and_is_called_for_whole_batches():
    calls = []

    def rule(past):
        assert past.returns.shape[1] == past.period
        assert not past.returns.base[past.period :].any()
        assert not past.wealth.flags.writeable
        calls.append(len(past.wealth))
        return [0.6, 0.4]

    tracemalloc.start()
    found = simulate(rule, LAW, periods=60, samples=100_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (len(calls), sum(calls)) == (6 * 60, 100_000 * 60)
    assert peak < 8 * 100_000 * 60 * 2 * 0.7
    assert simulate(FixedMix([0.6, 0.4]), LAW, periods=60, samples=100_000, threads=2).wealth.mean == found.wealth.mean


def test_common_paths_sharpen_a_difference():
    one, other = (simulate(FixedMix([w, 1 - w]), LAW, periods=12, samples=500).wealth for w in (0.6, 0.62))
    assert one.upper > other.lower
    assert (other - one).lower > 0


def test_tuning_finds_the_kelly_bet_and_is_judged_on_other_paths():
    bet = sc.Discrete([0.9, -0.9], [0.65, 0.35])
    found = tune(FixedMix, {"weights": [0.1, 1 / 3, 0.6]}, bet, periods=40, samples=2000)
    assert found.parameters == {"weights": 1 / 3}
    assert found.held_out.lower < 0.65 * np.log(1.3) + 0.35 * np.log(0.7) < found.held_out.upper
    assert found.held_out.mean != found.training
    fooled = tune(FixedMix, {"weights": [[1, 0], [0, 1]]}, HISTORY)
    assert (fooled.training, fooled.held_out.mean) == pytest.approx(np.log([1.32, 0.5]) / 2)


def test_mistakes_are_named():
    with pytest.raises(sc.InputError, match=r"weights has shape \(3,\)"):
        simulate(FixedMix([1, 0, 0]), HISTORY)
    with pytest.raises(sc.InputError, match="in period 0 holds NaN"):
        simulate(lambda past: np.nan, HISTORY)
    with pytest.raises(sc.InputError, match="too few"):
        simulate(FixedMix(0), HISTORY, periods=9)
    with pytest.warns(sc.StochcoreWarning, match="gross"):
        simulate(FixedMix(0), 1 + HISTORY)
