"""Portfolios from tables of returns: mean and risk, stochastic dominance, growth, and dynamic policies."""

from stochcore.portfolio._dominance import Curve, Dominant, dominance
from stochcore.portfolio._dynamic import DiffusionMarket, DynamicPolicy, dynamic
from stochcore.portfolio._equilibrium import Tangency, equilibrium_prices, tangency
from stochcore.portfolio._growth import Growth, growth_with_floor, kelly
from stochcore.portfolio._market import Portfolio, as_returns
from stochcore.portfolio._mean_risk import cvar, frontier, mad, mean_variance
from stochcore.portfolio._orders import dominates, lorenz, shortfall
from stochcore.portfolio._security import BayesianKelly, BrownianMarket, update_drift
from stochcore.portfolio._trading import Trading
from stochcore.portfolio._utility import expected_utility, rank_dependent

__all__ = [
    "BayesianKelly",
    "BrownianMarket",
    "Curve",
    "DiffusionMarket",
    "Dominant",
    "DynamicPolicy",
    "Growth",
    "Portfolio",
    "Tangency",
    "Trading",
    "as_returns",
    "cvar",
    "dominance",
    "dominates",
    "dynamic",
    "equilibrium_prices",
    "expected_utility",
    "frontier",
    "growth_with_floor",
    "kelly",
    "lorenz",
    "mad",
    "mean_variance",
    "rank_dependent",
    "shortfall",
    "tangency",
    "update_drift",
]
