"""Scenario creators, solved by stochcore and by mpi-sppy's own extensive form."""

import warnings

import pytest

import stochcore as sc

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import pyomo.environ as pyo
    from mpisppy import MPI
    from mpisppy.scenario_tree import ScenarioNode
    from mpisppy.spbase import SPBase
    from mpisppy.tests.examples import aircond, apl1p, farmer
    from mpisppy.utils import sputils
    from mpisppy.utils.admmWrapper import AdmmWrapper
    from mpisppy.utils.stoch_admmWrapper import Stoch_AdmmWrapper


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
    assert problem._program.distribution.dimension <= 6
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


def listed(model, stage, variables):
    model._mpisppy_node_list[stage].nonant_vardata_list = variables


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
        (lambda m, k: listed(m, 0, [m.z]) if k == 1 else None, "different variables at the node 'ROOT': 'x' and 'z'"),
        (lambda m, k: listed(m, 0, [m.x, m.z]) if k else None, "numbers of variables at the node 'ROOT'.*'z'"),
        (lambda m, k: listed(m, 1, []) if k == 3 else None, "numbers of variables at the node 'ROOT_1'.*'block.u'"),
        (lambda m, k: delattr(m, "_mpisppy_probability"), "'ROOT_0' has cond_prob 0.3, but .* give it 0.5"),
        (lambda m, k: setattr(m, "_mpisppy_probability", (4 - k) / 10), "cond_prob 0.3, but .* give it 0.7"),
        (lambda m, k: m._mpisppy_node_list.reverse(), "from the root down"),
        (
            lambda m, k: m._mpisppy_node_list.append(ScenarioNode(f"last{k % 2}", 0.5, 3, 0, [m.y], m)),
            "node 'last0' is reached by",
        ),
    ],
)
def test_refusals(change, cause):
    with pytest.raises(sc.InputError, match=cause):
        sc.from_pyomo(awkward, names(4), scenario_creator_kwargs={"change": change})


def two_goods(name, suffix="", swap=False):
    """The optimum is 8, with a = 8 and b = 0."""
    k, model = sputils.extract_num(name), pyo.ConcreteModel()
    a, b, model.y = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, None))
    model.add_component("a" + suffix.format(k), a)
    model.add_component("b" + suffix.format(k), b)
    model.need = pyo.Constraint(expr=a + model.y >= 4 + 4 * (k % 2))
    model.cost = pyo.Objective(expr=a + 5 * b + 3 * model.y)
    sputils.attach_root_node(model, a + 5 * b, [b, a] if swap and k % 4 else [a, b])
    return model


@pytest.mark.parametrize("kwargs", [{"swap": True}, {"suffix": "_{}"}], ids=["in another order", "under other names"])
def test_the_variables_of_the_root_are_matched(kwargs):
    result = sc.solve(sc.from_pyomo(two_goods, names(2), scenario_creator_kwargs=kwargs), threads=1)
    assert (result.objective, *result.x) == pytest.approx((8, 8, 0))


def test_the_variables_of_bundles_are_matched():
    def bundle(name):
        k = sputils.extract_num(name)
        model = sputils.create_EF(names(4)[2 * k : 2 * k + 2], two_goods, suppress_warnings=True)
        model._mpisppy_probability = 0.5
        sputils.attach_root_node(model, 0, list(model.ref_vars.values())[:: -1 if k else 1])
        return model

    assert sc.solve(sc.from_pyomo(bundle, names(2)), threads=1).objective == pytest.approx(8)


@pytest.mark.parametrize("swapped", [(1,), (2, 3), (0, 3)])
def test_the_variables_of_later_nodes_are_matched(swapped):
    def change(model, k, swapped=()):
        listed(model, 1, [model.block.u, model.z][:: -1 if k in swapped else 1])

    plain = sc.from_pyomo(awkward, names(4), scenario_creator_kwargs={"change": change})
    other = sc.from_pyomo(awkward, names(4), scenario_creator_kwargs={"change": lambda m, k: change(m, k, swapped)})
    result = sc.solve(other, threads=1)
    assert result.objective == pytest.approx(by_mpisppy(awkward, names(4), change=change))
    assert other._program.core.columns == plain._program.core.columns


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
def test_nodes_of_one_stage_may_list_different_variables(domain):
    def change(model, k):
        if k >= 2:
            model.v = pyo.Var(domain=domain, bounds=(0, 2.5))
            model.cost.set_value(model.cost.expr + (5 - 3 * k) * model.v)
            listed(model, 1, [model.v])

    problem = sc.from_pyomo(awkward, names(4), scenario_creator_kwargs={"change": change})
    assert sc.solve(problem, threads=1).objective == pytest.approx(by_mpisppy(awkward, names(4), change=change))


@pytest.mark.parametrize("stated", [(1, 1), (0.31, 0.69)], ids=["placeholders", "rounded"])
def test_doubtful_conditional_probabilities_give_a_warning(stated):
    def change(model, k):
        model._mpisppy_node_list[1].cond_prob = stated[k // 2]

    with pytest.warns(sc.StochcoreWarning, match="'ROOT_0' has cond_prob .* only the scenarios' probabilities"):
        problem = sc.from_pyomo(awkward, names(4), scenario_creator_kwargs={"change": change})
    assert sc.solve(problem, threads=1).objective == pytest.approx(by_mpisppy(awkward, names(4)))


def region(variables):
    model = pyo.ConcreteModel()
    model.u = pyo.Var([name[2] for name in variables if name.startswith("u[")], bounds=(0, 5))
    if "v" in variables:
        model.v = pyo.Var(bounds=(0, 5))
    model.cost = pyo.Objective(expr=-sum(map(model.find_component, variables)))
    return model


def by_admm(shared):
    wrapper = AdmmWrapper({}, list(shared), lambda name: region(shared[name]), shared, 1, MPI.COMM_WORLD, {})
    return sc.from_pyomo(wrapper.admmWrapper_scenario_creator, list(shared))


@pytest.mark.parametrize("first", [["v"], ["u[a]"], ["u[a]", "v"]])
def test_the_stand_ins_of_admm_are_refused(first):
    with pytest.raises(sc.InputError, match=r"only as a stand-in.*variable probabilities"):
        by_admm({"A": first, "B": ["u[a]", "v"], "C": ["v"]})


def test_admm_in_which_all_share_everything_is_an_ordinary_problem():
    assert sc.solve(by_admm({"A": ["v"], "B": ["v"]}), threads=1).objective == pytest.approx(-10)


def test_the_stand_ins_of_stochastic_admm_are_refused():
    shared = {"A": ["v"], "B": ["u[a]", "v"]}

    def creator(name):
        model = region(shared[name[0]])
        model.first = pyo.Var(bounds=(0, 1))
        sputils.attach_root_node(model, model.first, [model.first])
        return model

    cases = ["A0", "B0", "A1", "B1"]
    consensus = {name: [("first", 1), *((each, 2) for each in own)] for name, own in shared.items()}
    wrapper = Stoch_AdmmWrapper(
        {}, cases, tuple, list(shared), ["0", "1"], creator, consensus, 1, MPI.COMM_WORLD, scenario_creator_kwargs={}
    )
    with pytest.raises(sc.InputError, match="variable probabilities"):
        sc.from_pyomo(wrapper.admmWrapper_scenario_creator, cases)


def test_models_that_mpisppy_has_given_variable_probabilities_are_refused():
    def imported(**more):
        models = SPBase({"toc": False}, names(2), two_goods, **more).local_scenarios
        return sc.from_pyomo(models.__getitem__, names(2))

    assert sc.solve(imported(), threads=1).objective == pytest.approx(8)
    with pytest.raises(sc.InputError, match="'ROOT' has variable probabilities"):
        imported(variable_probability=lambda model: [(id(model.b), float(model.need.lb == 4))])


def test_a_variable_that_one_scenario_fixes_at_zero_is_zero_in_all():
    def creator(name):
        model = two_goods(name)
        if name == "scen0":
            model.a.fix(0)
        return model

    assert sc.solve(sc.from_pyomo(creator, names(2)), threads=1).objective == pytest.approx(18)
