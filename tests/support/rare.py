"""Ten problems with rare or lumpy costs, whose optima are known with no help from the library.

`TWO_STAGE` and `MULTISTAGE` map a name to a function that returns the problem, its optimum, and a function that gives
the exact value of a decision `result.x`. With many stages that function is None. All of the problems minimize.

Called with no arguments, each has a continuous distribution or too many scenarios to list, and its optimum is 10% to
60% lower without the rare event. The arguments make a problem small enough for an exact method, or remove that event.
"""

import itertools
import math

import numpy as np
from scipy import stats

import stochcore as sc

# A continuous demand is uniform on this range.
LEAST_DEMAND, MOST_DEMAND = 50, 150
MEAN_DEMAND, DEMAND_RANGE = (LEAST_DEMAND + MOST_DEMAND) / 2, MOST_DEMAND - LEAST_DEMAND
# A unit of ordinary capacity costs 1, and a unit of demand that it does not meet costs this.
SHORTAGE_PRICE = 4
# The equally likely loads in each stage of a workshop.
STAGE_LOADS = (8, 9, 10, 11, 12)
# Halving a range this often leaves nothing of it in floating point.
HALVINGS = 100


def _demand(cells):
    """The uniform demand, or the middles of so many equal cells of it."""
    if cells is None:
        return stats.uniform(LEAST_DEMAND, DEMAND_RANGE)
    return sc.Discrete(LEAST_DEMAND + DEMAND_RANGE * (np.arange(cells) + 0.5) / cells)


def _event(probability):
    return sc.Discrete([0, 1], [1 - probability, probability])


def _mean_shortage(supply):
    """The mean amount by which the uniform demand exceeds a supply, or each of an array of them."""
    inside = np.clip(supply, LEAST_DEMAND, MOST_DEMAND)
    return (MOST_DEMAND - inside) ** 2 / (2 * DEMAND_RANGE) + np.maximum(LEAST_DEMAND - supply, 0)


def _newsvendor(cost, saving):
    """The best supply for the uniform demand, if a unit has this cost and saves this much when it is needed."""
    return MOST_DEMAND - DEMAND_RANGE * cost / saving if saving > cost else 0.0


def _backed_up(periods, probability, cells):
    """Capacity meets a continuous demand in each period. In an outage, all that a backup does not cover is lost."""
    backup_cost, blackout_price = 0.7, 1e4
    model = sc.Model("backup")
    plan = model.stage()
    capacity, backup = plan.var("capacity", ub=MOST_DEMAND), plan.var("backup", ub=MOST_DEMAND)
    plan.objective = periods * (capacity + backup_cost * backup)
    for _ in range(periods):
        stage = model.stage()
        demand, out = stage.random("demand", _demand(cells)), stage.random("out", _event(probability))
        short, lost = stage.var("short"), stage.var("lost")
        stage.subject_to(capacity + short >= demand, backup + lost >= demand - MOST_DEMAND * (1 - out))
        stage.objective = SHORTAGE_PRICE * short + blackout_price * lost

    def value(x):
        ordinary = x[0] + SHORTAGE_PRICE * _mean_shortage(x[0])
        return periods * float(ordinary + backup_cost * x[1] + probability * blackout_price * _mean_shortage(x[1]))

    best = _newsvendor(1, SHORTAGE_PRICE), _newsvendor(backup_cost, probability * blackout_price)
    return model.build(), value(best), value


def hedged_outage(probability=1e-4, cells=None):
    """One listed outage beside a continuous demand. A backup, which is idle otherwise, hedges part of it."""
    return _backed_up(1, probability, cells)


def _lines(lines, probability, cells, blackout_price, watched):
    """Each failure among the `watched` lines, past the first, cuts off a load that a limited reserve can make up."""
    reserve_cost, most_reserve, cut_off, repair_price = 0.5, 40, 100, 50
    model = sc.Model("lines")
    plan, day = model.stage(), model.stage()
    capacity, reserve = plan.var("capacity"), plan.var("reserve", ub=most_reserve)
    failed, load = day.random("failed", _event(probability), lines), day.random("load", _demand(cells))
    short, lost, repaired = day.var("short"), day.var("lost"), day.var("repaired")
    day.subject_to(capacity + short >= load, repaired >= failed.sum())
    day.subject_to(reserve + lost >= cut_off * (failed[watched].sum() - 1))
    plan.objective = capacity + reserve_cost * reserve
    day.objective = SHORTAGE_PRICE * short + blackout_price * lost + repair_price * repaired

    def value(x):
        count = len(watched)
        mean_lost = sum(
            math.comb(count, k) * probability**k * (1 - probability) ** (count - k) * max(cut_off * (k - 1) - x[1], 0)
            for k in range(2, count + 1)
        )
        later = SHORTAGE_PRICE * _mean_shortage(x[0]) + blackout_price * mean_lost + repair_price * lines * probability
        return float(x[0] + reserve_cost * x[1] + later)

    # The value is linear in the reserve, so one end of its range is best.
    return model.build(), min(value((_newsvendor(1, SHORTAGE_PRICE), kept)) for kept in (0, most_reserve)), value


def any_double_failure(probability=1e-4, lines=40, cells=None):
    """Any two lines that fail together cause a blackout."""
    return _lines(lines, probability, cells, blackout_price=1e5, watched=list(range(lines)))


def one_critical_pair(probability=1e-3, lines=20, cells=None):
    """Only one pair of lines causes a blackout, and neither of the two looks special when it fails alone."""
    return _lines(lines, probability, cells, blackout_price=1e6, watched=[lines // 4, lines - 2])


def price_spike(probability=1e-4, cells=None):
    """A plant costs more to run than power usually does, and is worth building only for a rare spike in the price."""
    usual_price, running_cost, spike_price = 3, 5, 20_005
    model = sc.Model("spike")
    plan, day = model.stage(), model.stage()
    plant, made, bought = plan.var("plant"), day.var("made"), day.var("bought")
    price = day.random("price", sc.Discrete([usual_price, spike_price], [1 - probability, probability]))
    day.subject_to(made <= plant, made + bought >= day.random("demand", _demand(cells)))
    plan.objective, day.objective = plant, running_cost * made + price * bought

    def value(x):
        in_spike = running_cost * MEAN_DEMAND + (spike_price - running_cost) * _mean_shortage(x[0])
        return float(x[0] + (1 - probability) * usual_price * MEAN_DEMAND + probability * in_spike)

    return model.build(), value([_newsvendor(1, probability * (spike_price - running_cost))]), value


def catastrophic_rows(rows=5000, catastrophes=(2e4, 3e4, 5e4), cells=None):
    """A table of equally likely claims, of which a few are huge, comes on top of a continuous demand."""
    largest_ordinary_claim, stride = 20, 7
    claims = (np.arange(rows) * stride % rows) * largest_ordinary_claim / rows
    for k, claim in enumerate(catastrophes, 1):
        claims[k * rows // (len(catastrophes) + 1)] = claim
    model = sc.Model("claims")
    plan, day = model.stage(), model.stage()
    cash, borrowed = plan.var("cash"), day.var("borrowed")
    day.subject_to(cash + borrowed >= day.random("claim", sc.Discrete(claims)) + day.random("demand", _demand(cells)))
    plan.objective, day.objective = cash, SHORTAGE_PRICE * borrowed

    def value(x):
        return float(x[0] + SHORTAGE_PRICE * _mean_shortage(x[0] - claims).mean())

    # At the optimum, the probability of a shortage times its price equals the cost of a unit.
    low, high = 0.0, MOST_DEMAND + claims.max()
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        probability_short = np.clip((MOST_DEMAND + claims - middle) / DEMAND_RANGE, 0, 1).mean()
        low, high = (middle, high) if SHORTAGE_PRICE * probability_short > 1 else (low, middle)
    return model.build(), value([low]), value


def _workshop(stages, probability, most_spares, spare_cost):
    """A model that buys spares, and then meets a load at a price of 1 in each stage, where a machine may also fail.

    Returns the model, the spares, each later stage with its failure, and the mean cost of the loads.
    """
    model = sc.Model("workshop")
    plan, later = model.stage(), []
    spares = plan.var("spares", ub=most_spares)
    plan.objective = spare_cost * spares
    for _ in range(stages - 1):
        stage = model.stage()
        made = stage.var("made")
        stage.subject_to(made >= stage.random("load", sc.Discrete(STAGE_LOADS)))
        stage.objective = made
        later.append((stage, stage.random("failed", _event(probability))))
    return model, spares, later, (stages - 1) * sum(STAGE_LOADS) / len(STAGE_LOADS)


def delayed_outage(probability=1e-4, stages=12):
    """A failure costs two stages later. Spares hedge it in advance, and parts can be rushed in during the wait."""
    damage, most_spares, spare_cost, most_rushed, rush_price, repair_price = 10, 4, 5, 3, 2e3, 1e4
    model, spares, later, ordinary = _workshop(stages, probability, most_spares, spare_cost)
    for (_, failed), (waiting, _), (due, _) in zip(later, later[1:], later[2:], strict=False):
        rushed, repaired = waiting.var("rushed", ub=most_rushed), due.var("repaired")
        due.subject_to(spares + rushed + repaired >= damage * failed)
        waiting.objective += rush_price * rushed
        due.objective += repair_price * repaired

    def rare_cost(kept):
        each = rush_price * most_rushed + repair_price * (damage - most_rushed - kept)
        return spare_cost * kept + (stages - 3) * probability * each

    return model.build(), ordinary + min(rare_cost(0), rare_cost(most_spares)), None


def consecutive_outages(probability=2e-3, stages=12):
    """A failure alone costs nothing, but failures in two stages in a row do. Spares hedge part of that."""
    damage, most_spares, spare_cost, repair_price = 10, 4, 5, 2e5
    model, spares, later, ordinary = _workshop(stages, probability, most_spares, spare_cost)
    for (_, failed_before), (stage, failed) in itertools.pairwise(later):
        repaired = stage.var("repaired")
        stage.subject_to(spares + repaired >= damage * (failed_before + failed - 1))
        stage.objective += repair_price * repaired

    def rare_cost(kept):
        return spare_cost * kept + (stages - 2) * probability**2 * repair_price * (damage - kept)

    return model.build(), ordinary + min(rare_cost(0), rare_cost(most_spares)), None


def _reservoir(stages, inflows, transitions, shedding_price):
    """A reservoir whose inflow is a Markov chain, which starts in its first state. Fuel can meet part of the load.

    The data are whole numbers, so the optimum keeps to whole volumes, and dynamic programming over those is exact.
    """
    size, initial, loads, burner, fuel_prices = 20, 10, (7, 9), 4, (2, 3, 4)
    model, chain, before = sc.Model("reservoir"), sc.MarkovChain(inflows, transitions, initial=0), initial
    for t in range(stages):
        stage = model.stage()
        inflow = stage.random("inflow", chain) if t else inflows[0]
        load = stage.random("load", sc.Discrete(loads)) if t else loads[0]
        volume, used = stage.var("volume", ub=size), stage.var("used")
        burnt, shed = stage.var("burnt", ub=burner), stage.var("shed")
        stage.subject_to(volume + used <= before + inflow, used + burnt + shed >= load)
        stage.objective, before = fuel_prices[t % len(fuel_prices)] * burnt + shedding_price * shed, volume

    # The axes are the chain's state, the volume before a stage, and the volume after it.
    volumes = np.arange(size + 1)
    released = np.array(inflows)[:, None, None] + volumes[:, None] - volumes
    cost_to_go = np.zeros((len(inflows), size + 1))
    for t in reversed(range(stages)):
        fuel_price, by_load = min(fuel_prices[t % len(fuel_prices)], shedding_price), []
        for load in loads if t else loads[:1]:
            missing = np.maximum(load - released, 0)
            now = fuel_price * np.minimum(missing, burner) + shedding_price * np.maximum(missing - burner, 0)
            by_load.append(np.where(released >= 0, now + cost_to_go[:, None, :], np.inf).min(axis=2))
        on_arrival = np.mean(by_load, axis=0)
        cost_to_go = np.array(transitions) @ on_arrival
    return model.build(), float(on_arrival[0, initial]), None


def markov_reservoir(shedding_price=1000, stages=10):
    """No single step is rare, but load is shed only after a long run of dry ones, which few paths have."""
    transitions = [[0.6, 0.3, 0.1], [0.5, 0.45, 0.05], [0.45, 0.3, 0.25]]
    return _reservoir(stages, [5, 8, 2], transitions, shedding_price)


def lasting_drought(probability=1e-4, stages=12):
    """The inflow is ordinary, but for a rare step into a drought that seldom ends."""
    transitions = [[0.6, 0.4 - probability, probability], [0.5, 0.5 - probability, probability], [0.05, 0, 0.95]]
    return _reservoir(stages, [5, 8, 0], transitions, shedding_price=2000)


def continuous_demand_with_outages(probability=1e-4, stages=6, cells=None):
    """Every stage has a continuous demand and a listed outage, and one backup hedges all of them."""
    problem, optimum, _ = _backed_up(stages - 1, probability, cells)
    return problem, optimum, None


TWO_STAGE = {
    make.__name__: make
    for make in (hedged_outage, any_double_failure, one_critical_pair, price_spike, catastrophic_rows)
}
MULTISTAGE = {
    make.__name__: make
    for make in (delayed_outage, markov_reservoir, lasting_drought, consecutive_outages, continuous_demand_with_outages)
}
