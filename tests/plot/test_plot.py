import matplotlib.pyplot as plt
import numpy as np
import pytest

import stochcore as sc


@pytest.fixture(autouse=True)
def closed():
    plt.switch_backend("agg")
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_bounds_follow_the_history():
    result = sc.solve(sc.examples.farmer(), "lshaped")
    upper, lower = (line.get_ydata() for line in sc.plot.bounds(result).lines)
    assert list(upper[:-1]) == [step.upper for step in result.history]
    assert lower[-1] == result.lower


@pytest.mark.parametrize(("sense", "cvar"), [("min", "CVaR 3.8"), ("max", "CVaR 1.6")])
def test_a_distribution_marks_its_tail(sense, cvar):
    ax = sc.plot.distribution([1, 2, 3, 4], [0.2, 0.3, 0.1, 0.4], tail=0.5, sense=sense)
    assert legend(ax) == ["worst 50%", "the rest", "mean 2.7", cvar]
    assert [sum(bar.get_height() for bar in bars) for bars in ax.containers] == pytest.approx([0.5, 0.5])


def test_infinite_outcomes_are_stated():
    assert "25% with no finite value" in sc.plot.distribution([7, 7, 7, np.inf]).get_title()
    assert "100%" in sc.plot.distribution([np.inf]).get_title()


def test_a_fan_shows_quantiles_of_the_paths_that_go_on():
    paths = np.arange(101.0)[:, None] * [1, 2, 3]
    paths[51:, 2] = np.nan
    ax = sc.plot.fan(paths, label="$x_")
    assert list(ax.lines[0].get_ydata()) == [50, 100, 75]
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == 190


def test_a_tree_has_a_line_for_each_branch():
    ax = sc.plot.tree(sc.ScenarioTree.from_paths([[0, 1, 2], [0, 1, 3], [0, -1, 5]]))
    ends = [segment[:, 1].tolist() for part in ax.collections for segment in getattr(part, "get_segments", list)()]
    assert sorted(ends) == [[-1, 5], [0, -1], [0, 1], [1, 2], [1, 3]]


def test_both_kinds_of_frontier():
    returns = np.random.default_rng(0).normal(0.01, 0.05, (50, 4))
    risky = sc.assess.frontier(sc.examples.farmer(), sc.risk.CVaR(tail=0.4), [0, 1, 5])
    for points in (sc.portfolio.frontier(returns, points=4), risky):
        assert sorted(sc.plot.frontier(points).lines[0].get_ydata()) == sorted(point.mean for point in points)


@pytest.mark.parametrize("problem", [sc.examples.asset_allocation, sc.examples.shipping])
def test_cells_have_an_outline_each(problem):
    clusters = sc.assess.Clusters(problem().sample(200), iterations=3)
    ax = sc.plot.cells(clusters)
    assert (len(ax.patches), len(ax.collections[0].get_offsets())) == (len(clusters), 200)


def test_a_performance_profile():
    ax = sc.plot.performance_profile({"_a": [1, 6, np.inf, np.inf], "$b": [2, 2, 5, np.inf]})
    assert [line.get_xydata()[-2].tolist() for line in ax.lines] == [[3, 0.5], [2, 0.75]]
    assert legend(ax) == ["_a", "$b"]


@pytest.mark.parametrize("name", sc.plot.__all__)
def test_the_wrong_thing_is_refused(name):
    with pytest.raises(sc.InputError):
        getattr(sc.plot, name)("wrong")
