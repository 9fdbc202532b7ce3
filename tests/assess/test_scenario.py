import numpy as np
import pytest

import stochcore as sc


def test_the_farmers_bad_year_as_birge_and_louveaux_give_it():
    farmer = sc.examples.farmer()
    result = sc.solve(farmer)
    for which in ("bad", 2, {"yield": [2, 2.4, 16]}):
        found = sc.assess.scenario(farmer, result, which)
        assert found.objective == pytest.approx(-48_820)
        np.testing.assert_allclose([*found.variables["bought"], *found.variables["sold"]], [0, 48, 140, 0, 4000])
        assert found.duals.to_pandas("needs").to_dict() == pytest.approx({"wheat": 170, "corn": 210, "beets": 36})
        assert found.random["yield"].tolist() == [2, 2.4, 16]


@pytest.mark.parametrize("sense", ["min", "max"])
def test_a_dual_is_the_rate_of_the_side_without_variables(sense):
    model, sign = sc.Model(sense=sense), 1 if sense == "min" else -1
    model.stage().var("x")
    stage = model.stage()
    y, need = stage.var("y", 4), stage.random("need", sc.MultivariateNormal([5, 5], [[1, 1], [1, 1]]))
    stage.subject_to(y[0] >= need[0], need[1] <= y[1], np.array(2) <= y[2], need[0] == y[3], name="needs")
    stage.objective = sign * np.arange(1, 5) @ y
    found = sc.assess.scenario(model.build(), [0], {"need": 6})
    assert (found.objective, found.probability) == (pytest.approx(sign * 48), None)
    np.testing.assert_allclose(found.duals["needs"], sign * np.arange(1, 5))
    with pytest.raises(sc.InputError, match="'need' cannot take this value"):
        sc.assess.scenario(model.build(), [0], {"need": [5, 6]})


def test_the_paths_of_a_tree_average_to_the_optimum():
    problem = sc.examples.shipping_twice(points=4)
    paths = [sc.assess.scenario(problem, {"shipped": 80, "stored": 20}, k) for k in range(16)]
    assert sum(path.probability * path.objective for path in paths) == pytest.approx(152.5)
    last = paths[-1]
    assert last.random["demand"].tolist() == [78.75, 78.75]
    assert last.variables["shipped"].sum() + last.variables["bought"].sum() == pytest.approx(157.5)
    np.testing.assert_allclose(last.duals["outlet"], [1, 2])
    assert last.variables.to_pandas("bought").index[1] == ("stage3", "bought")


def test_an_infeasible_scenario_and_bad_requests():
    problem = sc.two_stage([1], [1], T_ub=[[-1]], h_ub=[[-1], [-3]])
    found = sc.assess.scenario(problem, [2], 1)
    assert (found.status, found.objective, found.variables) == ("infeasible", np.inf, None)
    for which, cause in ((2, "numbered from 0"), ("wet", "no scenario is named"), ({}, "no value for the random")):
        with pytest.raises(sc.InputError, match=cause):
            sc.assess.scenario(problem, [2], which)
