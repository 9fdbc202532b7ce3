"""Built-in problems, and the tools that go with some. The command line knows each problem as `example:NAME`."""

from stochcore.examples._account import non_maturing_account
from stochcore.examples._allocation import asset_allocation
from stochcore.examples._climate import ClimateOutlook, act_then_learn, climate_outlook, negishi_weights
from stochcore.examples._farmer import farmer
from stochcore.examples._hydro import hydro_thermal
from stochcore.examples._inventory import newsvendor, shipping, shipping_twice
from stochcore.examples._markets import (
    changing_world,
    merton_market,
    pension_fund,
    pension_returns,
    term_structure_basis,
    term_structure_market,
)
from stochcore.examples._network import network_capacity
from stochcore.examples._portfolio import multiperiod_portfolio
from stochcore.examples._power import power_paths, power_portfolio
from stochcore.examples._production import production_plan
from stochcore.examples._production_chains import Orders, ProductionLine

__all__ = [
    "ClimateOutlook",
    "Orders",
    "ProductionLine",
    "act_then_learn",
    "asset_allocation",
    "changing_world",
    "climate_outlook",
    "farmer",
    "hydro_thermal",
    "merton_market",
    "multiperiod_portfolio",
    "negishi_weights",
    "network_capacity",
    "newsvendor",
    "non_maturing_account",
    "pension_fund",
    "pension_returns",
    "power_paths",
    "power_portfolio",
    "production_plan",
    "shipping",
    "shipping_twice",
    "term_structure_basis",
    "term_structure_market",
]
