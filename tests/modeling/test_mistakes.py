"""Each mistake raises at its own line, in the user's names, and leaves the model usable."""

import math
import sys

import numpy as np
import pytest
from scipy import sparse, stats

import stochcore as sc

MISTAKES = {
    "x * y[0]": r"variable 'x\[0\]' by the variable 'y\[0\]'",
    "x[1:] @ y": r"variable 'x\[1\]' by the variable 'y\[0\]'",
    "(d * x) * (d + 1)": "random value 'd' by the random value 'd'",
    "p * p": "parameter 'p' by the parameter 'p'",
    "x / d": "divide by 'd'",
    "1 / x": "divide by 'x'",
    "x / [1, 0, 1]": "'x' by zero",
    "x ** 2": "power of 'x'",
    "abs(x)": "absolute value of 'x'",
    "np.sort(x)": "numpy.sort cannot be applied to 'x'",
    "first.subject_to(y <= 1, name='early')": r"'early' is in.*'now'.*'y\[1\]' of the later stage 'then'",
    "first.subject_to(x <= d)": "random value 'd' of the later stage",
    "first.objective = y[0]": "objective of 'now'.*later stage",
    "first.var('z', ub=d)": "ub of 'z'.*later stage",
    "first.random('early', sc.Discrete([1, 2]))": "'early' cannot be random in the first stage",
    "x[0] + alien": "'x' and 'alien' belong to different models",
    "d * alien": "different models",
    "np.hstack([x, alien])": "different models",
    "second.subject_to(alien <= 1)": "'alien', from another model",
    "second.objective = alien": "'alien', from another model",
    "x + y": r"'x' of shape \(3,\) and 'y' of shape \(2,\)",
    "x <= [1, 2]": r"'x' of shape \(3,\) and an array of shape \(2,\)",
    "x * np.ones(4)": r"multiply 'x' of shape \(3,\)",
    "np.ones((2, 2)) @ x": r"shape \(2, 2\) and 'x' of shape \(3,\)",
    "sparse.eye_array(2) @ x": r"shape \(2, 2\) and 'x'",
    "sparse.csr_matrix(np.eye(3)) * x": "only through @",
    "np.stack([x, y])": "cannot join 'x'",
    "x[3]": r"'x' has shape \(3,\)",
    "x.sum(axis=1)": "no axis 1",
    "second.objective = x + 1": "must be one number.*sum it",
    "second.var('z', 2, ub=[1, 2, 3])": "its ub has shape",
    "second.var('z', -1)": "shape of 'z'",
    "second.var('z', 2, labels=['a', 'a'])": "labels of 'z'",
    "second.var('z', ub=-1)": "'z' has lb 0 above ub -1",
    "second.var('z', ub=x[0])": r"holds the variable 'x\[0\]'",
    "second.var('z', lb=np.inf)": "infinity",
    "0 <= x[0] <= 1": "on 'x'.*chained comparison",
    "x < 1": "'x' can be compared only by",
    "x != 1": "'x' can be compared only by",
    "max(x[0], 0)": "compared only by",
    "second.subject_to(1 <= 2)": "compares only numbers",
    "second.subject_to(x.sum())": "is not a constraint",
    "second.subject_to(x <= 1, 'cap')": "name=",
    "x + [1, np.nan, 2]": r"NaN at \[1\], where it meets 'x'",
    "x * math.nan": "NaN, where it meets 'x'",
    "x * np.inf": "infinity",
    "x <= None": "NaN",
    "x + 'a'": "real numbers",
    "x + 1j": "real numbers",
    "x <= stats.norm()": "Stage.random",
    "sparse.csr_array([[0, 1, np.nan]]) @ x": r"NaN at \[0, 2\], where it meets 'x'",
    "second.var('z', ub=np.nan)": "ub of 'z' holds NaN",
    "model.parameter('z', [1, np.nan])": "'z' holds NaN",
    "second.subject_to(x >= np.inf)": "infinity",
    "second.subject_to(x == np.inf)": "infinity",
    "second.subject_to((d + np.inf) * x <= 1)": "infinity",
    "second.objective = y[0] + np.inf": "infinity",
    "first.var('x')": "'x' is already that of a variable",
    "second.random('x', sc.Discrete([1]))": "'x' is already that of a variable",
    "second.var('d')": "'d' is already that of a random value",
    "model.parameter('p', 2)": "'p' is already that of a parameter",
    "model.stage('now')": "already that of a stage",
    "first.subject_to(x >= 0, name='floor')": "'floor' is already that of a constraint",
    "second.var(3)": "needs a name",
    "sc.Discrete([1, 2], [0.5, 0.4])": "sum to 0.9, not to 1",
    "sc.Discrete([1, 2], [1.5, -0.5])": "negative",
    "sc.Discrete([1, 2, 3], [0.5, 0.5])": "3 outcomes",
    "sc.Discrete([[1, np.nan]])": r"NaN at \[0, 1\]",
    "sc.Discrete([])": "at least one outcome",
    "second.random('z', [1, 2])": "'z' needs a distribution.*Discrete",
    "second.random('z', stats.norm)": "no parameters yet",
    "second.random('z', stats.norm(0, -1))": "distribution of 'z' are NaN or outside",
    "second.random('z', stats.norm([0, 1]), 3)": "does not end in",
    "sc.MultivariateNormal([0, 0], [[1, 2], [2, 1]])": "semidefinite",
    "sc.MultivariateNormal([0, 0], [[1, 0.5], [0, 1]])": "symmetric",
    "sc.MultivariateLognormal([100], [[1]])": "of the logarithm",
    "sc.FactorModel([0, 0], np.ones((2, 3)), sc.Discrete(np.eye(2)))": "factors has shape",
    "sc.Sampler(lambda rng, n: rng.random(3))": "asked for 1000 draws",
    "sc.Sampler(lambda rng, n: np.arange(n))": "same draws",
    "second.piecewise('f', y, [0, 1, 2, 3], [0, 1, 3, 4])": "bends up at 1 and down at 2",
    "second.piecewise('f', y, [0, 0], [0, 1])": "must increase",
    "second.subject_to(bowl >= 1)": "convex function 'bowl' can only be minimized",
    "second.subject_to(bowl == 1)": "not convex",
    "second.objective -= bowl": "not convex",
    "second.objective = d * bowl": "fixed weight",
    "second.utility('u', y, math.exp, lb=0, ub=1, error=1)": "not concave",
    "second.utility('u', y, math.log, lb=0, ub=1, error=1)": "no finite value at 0",
    "second.simple_recourse('gap', x, d, shortage=1, surplus=-2)": "add up to at least 0",
    "sc.solve(model)": r"call its build\(\)",
    "sc.Model().build()": "no variables",
    "sc.Model('max')": "sense=",
}


@pytest.mark.parametrize(("line", "cause"), MISTAKES.items(), ids=list(MISTAKES))
def test_mistake(line, cause):
    model = sc.Model()
    first, second = model.stage("now"), model.stage("then")
    x, y, d = first.var("x", 3), second.var("y", 2), second.random("d", sc.Discrete([1, 3]))
    first.subject_to(x >= 1, name="floor")
    bowl = second.piecewise("bowl", x[0] - d, [-1, 0, 1], [1, 0, 1])
    second.objective = bowl + y.sum()
    names = {"p": model.parameter("p", 1), "alien": sc.Model().stage().var("alien"), "math": math, "np": np}
    with pytest.raises(sc.InputError, match=cause):
        exec(line, {**names, "sparse": sparse, "stats": stats, "sc": sc, **locals()})
    assert sc.solve(model.build()).objective == pytest.approx(1)


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(sc.MissingExtraError, match=r"stochcore\[tables\]"):
        sc.examples.farmer().parameters.to_pandas()
