"""What is set on a model as if it stated part of the problem is not dropped in silence."""

import copy
import pickle

import pyomo.environ as pyo
import pytest

import stochcore as sc

STAGES = "now.objective = 2 * order; later.objective = 50 * short"


def built(lines):
    model = sc.Model()
    now, later = model.stage(), model.stage()
    order, short = now.var("order"), later.var("short")
    later.subject_to(order + short >= later.random("demand", sc.Discrete([80, 100])))
    exec(lines, {"pyo": pyo, "cost": 2 * order + 50 * short, **locals()})
    return model


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("model.objective = cost", r"model.objective has no effect.*'order'.*write stage.objective ="),
        ("model.obj = cost", "model.obj has no effect"),
        ("model.objective = 2 * order; model.objective += 50 * short", "model.objective has no effect"),
        ("model.objective = cost; repr(model.objective)", "model.objective has no effect"),
        ("now.objective = 2 * order; model.objective = cost", "its term in 'short'"),
        (f"{STAGES}; model.sense = 'max'", r"write Model\(sense='max'\)"),
        (f"{STAGES}; model.sense = 'Maximize'", r"write Model\(sense='max'\)"),
        (f"{STAGES}; model.sense = pyo.maximize", r"write Model\(sense='max'\)"),
        (f"{STAGES}; model.discount = 0.9", r"write Model\(discount=0.9\)"),
    ],
)
def test_errors(lines, cause):
    model = built(lines)
    with pytest.raises(sc.InputError, match=cause):
        model.build()


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("model.objective = 3 * order + short", "coefficients differ"),
        ("model.objective = now.var('other'); repr(model.objective)", "its term in 'other'"),
        ("model.cap = order <= 5", "model.cap holds a constraint that is in no stage"),
        ("model.caps = [order <= 500, short <= 5]; now.subject_to(model.caps[0])", "model.caps holds"),
        ("model.caps = {'a': order <= 5}", "model.caps holds"),
    ],
)
def test_warnings(lines, cause):
    with pytest.warns(sc.StochcoreWarning, match=cause):
        assert sc.solve(built(f"{STAGES}; {lines}").build(), threads=1).objective == pytest.approx(200)


@pytest.mark.parametrize(
    "lines",
    [
        "model.objective = cost; later.objective = model.objective",
        "model.objective = later.objective = cost",
        "model.objective = -cost / 2; later.objective = cost",
        "model.objective = order + 50 * short; later.objective = model.objective + order",
        f"{STAGES}; model.objective = now.objective + later.objective",
        f"{STAGES}; model.objective = now.var('emissions'); now.subject_to(model.objective <= 5)",
        f"{STAGES}; model.objective = 'cost'; model.order = order; model.total = order + short; model.notes = [1]",
        f"{STAGES}; model.sense = 'minimize'; model.discount = 1",
        "model.discount = 0.5; later.objective = model.discount * 2 * cost",
        "model.sense = 'max'; later.objective = cost if model.sense == 'max' else -cost",
        f"{STAGES}; model.cap = order <= 500; now.subject_to(model.cap)",
    ],
)
def test_a_program_may_keep_its_own_attributes(lines):
    model = built(lines)
    for each in (model, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert sc.solve(each.build(), threads=1).objective == pytest.approx(200)
