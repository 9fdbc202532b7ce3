"""States a problem through `sc.Model`, in a given style."""

import itertools
import operator
from fractions import Fraction

import numpy as np
from scipy import stats

import stochcore as sc

from support.truth.dice import binomial
from support.truth.statement import BIG_M, Table

COMPARISONS = {"<=": operator.le, ">=": operator.ge, "==": operator.eq}
# A law of SciPy is moved by this much, which is not a whole number, and its values are moved back.
LOCATION = 0.9


def write(statement, style):
    """The `sc.Problem` of a statement."""
    sign = -1 if style.maximize else 1
    model = sc.Model(sense="max" if style.maximize else "min", discount=float(statement.discount))
    processes = _processes(statement, style)
    symbols = {}

    def expression(linear, unit):
        """`unit` times a sum of terms, in the style's units."""
        total = 0.0
        for (variable, factor), coefficient in linear.terms.items():
            if factor == BIG_M:
                coefficient, factor = coefficient * statement.big_m, None
            term = float(coefficient) * unit / style.unit(variable) / style.unit(factor)
            for name in filter(None, (factor, variable)):
                term = term * symbols[name]
            total = total + term
        return total

    for t, given in enumerate(statement.stages):
        stage = model.stage()
        for process, names_by_step in processes if t else ():
            symbols |= _draw(stage, names_by_step[t - 1], process)
        tables = [table for table in given.tables if table.names[0] not in symbols]
        if style.spelling == "independent" and tables:
            names = [name for table in tables for name in table.names]
            symbols |= _draw(stage, names, sc.Independent(*(_discrete(table, style) for table in tables)))
        else:
            for table in tables:
                symbols |= _draw_table(stage, table, style)
        for v in given.variables:
            lower, upper = (bound and expression(bound, style.unit(v.name)) for bound in (v.lower, v.upper))
            symbols[v.name] = stage.var(v.name, lb=lower, ub=upper, integer=v.integer)
        for row in given.rows:
            stage.subject_to(COMPARISONS[row.sense](expression(row.excess, style.unit(row.name)), 0), name=row.name)
        constant = style.constant if t == style.constant_stage else 0.0
        stage.objective = expression(given.cost, sign * style.money) + sign * style.money * constant
    return _with_risk(model.build(), statement.risk, style) if statement.risk else model.build()


def _with_risk(problem, risk, style):
    arguments = {name: float(v) if isinstance(v, Fraction) else v for name, v in risk.arguments.items()}
    money = -style.money if style.maximize else style.money
    if "target" in arguments:
        arguments["target"] = money * (arguments["target"] + style.constant)
    if risk.kind == "ExcessProbability":
        arguments["aversion"] *= style.money
    elif risk.kind == "CVaRLimit":
        arguments["limit"] = money * (arguments["limit"] + style.constant * (style.constant_stage == 1))
    elif risk.kind == "IntegratedChance":
        arguments["limit"] *= style.unit(risk["constraints"][0])
    attach = problem.with_limits if is_limit(risk) else problem.with_risk
    return attach(getattr(sc.risk, risk.kind)(**arguments))


def is_limit(risk):
    return risk is not None and risk.kind in ("Chance", "IntegratedChance", "CVaRLimit")


def _draw(stage, names, law):
    """Add a random array to the stage, and return its entries by name."""
    drawn = stage.random("_".join(names), law)
    return {name: drawn[k] if drawn.shape else drawn for k, name in enumerate(names)}


def _floats(numbers):
    return np.array(numbers, dtype=float)


def _values(table, style):
    return _floats(table.outcomes) * [style.unit(name) for name in table.names]


def _discrete(table, style):
    return sc.Discrete(_values(table, style), _floats(table.probabilities))


def _factor_model(table, style):
    """The first outcome serves as the mean, and the factors are half of the distances from it."""
    plain, units = _floats(table.outcomes), _floats([style.unit(name) for name in table.names])
    factors = sc.Discrete((plain - plain[0]) / 2, _floats(table.probabilities))
    return sc.FactorModel(plain[0] * units, np.diag(2 * units), factors)


def _scipy_law(table):
    """A law on `LOCATION` plus 0, 1, 2 and so on, with the table's least value and step; or None if there is none."""
    pairs = sorted(zip(table.outcomes, table.probabilities, strict=True))
    values, probabilities = [outcome[0] for outcome, _ in pairs], tuple(p for _, p in pairs)
    steps, trials = {after - before for before, after in itertools.pairwise(values)}, len(values) - 1
    if len(table.names) > 1 or len(steps) != 1 or 0 in steps or 0 in probabilities:
        return None
    share = sum(k * p for k, p in enumerate(probabilities)) / trials
    if trials == 1:
        law = stats.bernoulli(float(share), loc=LOCATION)
    elif len(set(probabilities)) == 1:
        law = stats.randint(0, trials + 1, loc=LOCATION)
    elif probabilities == binomial(trials, share):
        law = stats.binom(trials, float(share), loc=LOCATION)
    else:
        law = stats.rv_discrete(values=(range(trials + 1), _floats(probabilities)))(loc=LOCATION)
    return law, values[0], steps.pop()


def _draw_table(stage, table, style):
    if style.spelling == "scipy" and (found := _scipy_law(table)):
        (law, least, step), (name,) = found, table.names
        return {name: style.unit(name) * (least + step * (stage.random(name, law) - LOCATION))}
    return _draw(stage, table.names, (_factor_model if style.spelling == "factors" else _discrete)(table, style))


def _processes(statement, style):
    """Each process that spans the stages, with the names of its values at each step."""
    if style.spelling == "tree":
        return [_scenario_tree(statement, style)]
    found = []
    if chain := statement.chain:
        states = _floats(chain.states) * style.unit(chain.names[0])
        process = sc.MarkovChain(states, _floats(chain.transitions), initial=chain.initial)
        found.append((process, [(name,) for name in chain.names]))
    if given := statement.autoregression:
        noise = Table(given.names[:1], given.noise.outcomes, given.noise.probabilities)
        initial = _floats(given.initial)[:, None] * style.unit(given.names[0])
        law = (_factor_model if style.spelling == "factors" else _discrete)(noise, style)
        found.append((sc.Autoregressive(given.coefficients, law, initial=initial), [(name,) for name in given.names]))
    if style.spelling == "markov":
        tables = [stage.tables[0] for stage in statement.stages[1:]]
        counts_before = [1, *(len(table.outcomes) for table in tables[:-1])]
        equal_rows = [_floats([table.probabilities] * n) for table, n in zip(tables, counts_before, strict=True)]
        process = sc.MarkovChain.by_stage([_values(table, style) for table in tables], equal_rows)
        found.append((process, [table.names for table in tables]))
    return found


def _scenario_tree(statement, style):
    memories, parents, probabilities, values, names = [statement.first_memory], [], [], [], []
    for t in range(1, len(statement.stages)):
        nodes = [(k, *branch) for k, memory in enumerate(memories) for branch in statement.branches(t, memory)]
        above, chances, outcomes, memories = zip(*nodes, strict=True)
        parents.append(above)
        probabilities.append(_floats(chances))
        names.append(tuple(outcomes[0]))
        values.append([[outcome[name] * style.unit(name) for name in names[-1]] for outcome in outcomes])
    return sc.ScenarioTree(parents, probabilities, values), names
