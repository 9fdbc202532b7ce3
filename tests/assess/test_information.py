import math
from dataclasses import replace

import pytest

import stochcore as sc

from support import shop
from support.cases import RANDOM_PARTS, random_case


def test_the_farmer_has_its_published_values():
    farmer = sc.examples.farmer()
    naive = sc.assess.expected_value(farmer)
    assert (naive.objective, *naive.x) == pytest.approx((-118600, 120, 80, 300))
    assert sc.assess.wait_and_see(farmer).mean == pytest.approx(-115405.56, abs=0.01)
    for found, expected in ((sc.assess.evpi(farmer), 7015.56), (sc.assess.vss(farmer), 1150)):
        assert (found.lower, found.estimate, found.upper) == pytest.approx([expected] * 3, abs=0.01)
        assert found.confidence == 1


@pytest.mark.parametrize("options", [{"maximize": True}, {"stages": 3, "branches": 2}, {"integers": (0, 1)}])
def test_evpi_matches_scenarios_solved_apart(problem_of, options):
    case = random_case(3, random=(*RANDOM_PARTS, "constant"), **options)
    apart = sum(s.probability * replace(case, scenarios=[replace(s, probability=1)]).optimum() for s in case.scenarios)
    assert sc.assess.evpi(problem_of(case)).estimate == pytest.approx(abs(case.optimum() - apart), abs=1e-2)
    drawn = sc.assess.wait_and_see(problem_of(case), samples=200, confidence=0.999)
    assert drawn.lower <= apart <= drawn.upper


def test_intervals_hold_a_newsvendors_closed_forms(folder_of):
    problem, best = sc.read(folder_of(shop.CORE, shop.TIME, shop.UNIFORM)), shop.uniform_cost(128 / 3)
    result = sc.solve(problem, confidence=0.999)
    for find, truth in ((sc.assess.evpi, best + 64), (sc.assess.vss, shop.uniform_cost(32) - best)):
        found = find(problem, result=result, samples=100_000, confidence=0.99)
        assert truth - 1 < found.lower <= truth <= found.upper < truth + 1
        assert found.confidence == 0.99
    with pytest.raises(sc.InputError, match="confidence above"):
        sc.assess.evpi(problem, result=result, confidence=0.9999)


def test_vss_is_infinite_if_the_mean_decision_fails(folder_of):
    assert sc.assess.vss(sc.read(folder_of(shop.MUST_SELL, shop.TIME, shop.STOCH))).estimate == math.inf
