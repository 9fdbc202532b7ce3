"""Capacity for a network, with made-up data of any size."""

import numpy as np
from scipy import sparse

from stochcore import _checks
from stochcore._modeling.model import Model
from stochcore._problem.distributions import Discrete
from stochcore._problem.problem import Problem


def network_capacity(*, nodes: int = 20, seed: int = 0) -> Problem:
    """Build the links of a network before each town's demand, and each plant's output, are known.

    Towns are scattered over a square by `seed`, and linked to their nearest neighbours. Every fifth has a plant.
    The parameter `penalty` is the cost of a unit that is not delivered. There are over `4 ** nodes` scenarios.
    """
    from scipy.spatial import KDTree

    nodes, rng = _checks.whole("nodes", nodes, 2), np.random.default_rng(_checks.whole("seed", seed, 0))
    places = rng.uniform(0, np.sqrt(nodes), (nodes, 2))
    nearest = KDTree(places).query(places, min(5, nodes))[1][:, 1:]
    pairs = np.column_stack([np.arange(nodes).repeat(nearest.shape[1]), nearest.ravel()])
    ends = np.unique(np.sort(pairs, axis=1), axis=0)
    links, lengths = len(ends), np.linalg.norm(places[ends[:, 0]] - places[ends[:, 1]], axis=1)
    arriving = sparse.csr_array(
        (np.tile([-1.0, 1.0], links), (ends.ravel(), np.arange(links).repeat(2))), (nodes, links)
    )
    sites = sparse.eye_array(nodes, format="csc")[:, ::5]
    usual = rng.uniform(5, 15, nodes)

    model = Model("network-capacity")
    plan, run = model.stage("plan"), model.stage("run")
    capacity = plan.var("capacity", links, labels=[f"{a}-{b}" for a, b in ends])
    plan.objective = (0.5 + lengths) @ capacity

    demand = usual * run.random("load", Discrete([0.4, 0.9, 1.3, 2.2], [0.25, 0.4, 0.25, 0.1]), nodes)
    available = run.random("available", Discrete([1.0, 0.3], [0.85, 0.15]), sites.shape[1])
    output = run.var("output", sites.shape[1])
    run.subject_to(output <= 1.6 * usual.sum() / len(output) * available, name="supply")
    flow, unmet = run.var("flow", (2, links)), run.var("unmet", nodes)
    run.subject_to(flow.sum(axis=0) <= capacity, name="capacity")
    run.subject_to(arriving @ (flow[0] - flow[1]) + sites @ output + unmet == demand, name="balance")
    running = rng.uniform(1, 3, sites.shape[1]) @ output + 0.1 * (flow @ lengths).sum()
    run.objective = running + model.parameter("penalty", 25) * unmet.sum()
    return model.build()
