"""Scenario creators, solved by stochcore and by mpi-sppy's own extensive form."""

import warnings

import pytest

import stochcore as sc

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import pyomo.environ as pyo
    from mpisppy.scenario_tree import ScenarioNode
    from mpisppy.tests.examples import aircond, apl1p, farmer
    from mpisppy.utils import sputils


def by_mpisppy(creator, names, **kwargs):
    whole = sputils.create_EF(names, creator, scenario_creator_kwargs=kwargs, suppress_warnings=True)
    pyo.SolverFactory("appsi_highs").solve(whole, options={"mip_rel_gap": 1e-9})
    return pyo.value(whole.EF_Obj)


def names(count):
    return [f"scen{k}" for k in range(count)]


def test_the_farmer():
    problem = sc.from_pyomo(farmer.scenario_creator, names(3))
    result = sc.solve(problem, "lshaped")
    assert (result.objective, result.first_stage["DevotedAcreage[WHEAT0]"]) == pytest.approx((-108_390, 170))
    assert problem._program.law.dimension <= 6
    assert sc.assess.scenario(problem, result, "scen0").variables["QuantityPurchased[CORN0]"] == pytest.approx(48)


@pytest.mark.parametrize(
    ("creator", "count", "kwargs"),
    [
        (
            farmer.scenario_creator,
            7,
            {"use_integer": True, "sense": pyo.maximize, "crops_multiplier": 2, "num_scens": 7},
        ),
        (apl1p.scenario_creator, 10, {"num_scens": 10}),
        (
            aircond.scenario_creator,
            12,
            {**{key: value for key, (_, value) in aircond.parms.items()}, "branching_factors": [2, 3, 2]},
        ),
    ],
    ids=["farmer", "apl1p", "aircond"],
)
def test_the_examples_of_mpisppy(creator, count, kwargs):
    problem = sc.from_pyomo(creator, names(count), scenario_creator_kwargs=kwargs)
    assert sc.solve(problem, tol=1e-8).objective == pytest.approx(by_mpisppy(creator, names(count), **kwargs))


def awkward(name, change=lambda model, k: None):
    """Three stages, in which early bounds and costs depend on the leaf, and rows and columns come and go."""
    k, model = sputils.extract_num(name), pyo.ConcreteModel()
    model.x, model.w = pyo.Var(bounds=(0, 9 - k)), pyo.Var(domain=pyo.Binary)
    model.block = pyo.Block()
    model.block.u = u = pyo.Var(bounds=(k % 2, None if k else 4))
    model.y, model.z, model.unused = pyo.Var(domain=pyo.NonNegativeReals), pyo.Var(bounds=(0, 2)), pyo.Var()
    model.need = pyo.Param(initialize=3 + 4 * (k // 2), mutable=True)
    if k == 1:
        model.z.fix(1)
    model.middle = pyo.Constraint(expr=model.x + u + 2 * model.w >= model.need)
    model.last = pyo.Constraint(expr=(k, model.y + model.z + int(k == 2) * model.x - u, k + 5))
    if k == 3:
        model.sometimes = pyo.Constraint(expr=model.x + model.y == 7.5 + model.z)
    model.cost = pyo.Objective(expr=(k - 2) * model.x + (3 - k) * u + model.w + 2 * model.y - model.z + k**2)
    model._mpisppy_probability = (k + 1) / 10
    model._mpisppy_node_list = [
        ScenarioNode("ROOT", 1, 1, 0, [model.x], model, nonant_ef_suppl_list=[model.w]),
        ScenarioNode(f"ROOT_{k // 2}", 0.3 + 0.4 * (k // 2), 2, 0, [u], model, parent_name="ROOT"),
    ]
    change(model, k)
    return model


def test_scenarios_that_differ_in_every_way(tmp_path):
    problem, optimum = sc.from_pyomo(awkward, names(4)[::-1]), by_mpisppy(awkward, names(4))
    sc.write(problem, tmp_path)
    assert [sc.solve(each).objective for each in (problem, sc.read(tmp_path))] == pytest.approx([optimum] * 2)
    alone = [awkward(name) for name in names(4)]
    for model in alone:
        pyo.SolverFactory("appsi_highs").solve(model)
    assert sc.assess.wait_and_see(problem).mean == pytest.approx(sum(m._mpisppy_probability * m.cost() for m in alone))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (
            lambda m, k: m.add_component("curve", pyo.Constraint(expr=m.x * m.y <= 1)),
            "constraint 'curve' is not linear",
        ),
        (
            lambda m, k: m.cost.set_value(pyo.exp(m.x)) if k == 2 else None,
            "'scen2', the objective 'cost' is not linear",
        ),
        (lambda m, k: m.cost.deactivate(), "0 active objectives"),
        (lambda m, k: m.cost.set_sense(-1) if k else None, "sense"),
        (lambda m, k: m.need.set_value(float("nan")), "'middle' is not a finite number"),
        (lambda m, k: setattr(m, "_mpisppy_probability", 0.3), "sum to 1.2"),
        (lambda m, k: delattr(m, "_mpisppy_probability") if k else None, "'scen1' has no _mpisppy_probability"),
        (lambda m, k: delattr(m, "_mpisppy_node_list"), "attach_root_node"),
        (lambda m, k: m._mpisppy_node_list.pop() if k else None, "number of stages"),
        (lambda m, k: setattr(m.y, "domain", pyo.Integers) if k else None, "'y' is an integer in some"),
        (lambda m, k: m.add_component("one", pyo.SOSConstraint(rule=lambda m: [m.x, m.y], sos=1)), "'one' is a SOS"),
    ],
)
def test_refusals(change, cause):
    with pytest.raises(sc.InputError, match=cause):
        sc.from_pyomo(awkward, names(4), scenario_creator_kwargs={"change": change})
