"""Built-in problems. The command line knows each as `example:NAME`."""

from stochcore.examples._account import non_maturing_account
from stochcore.examples._allocation import asset_allocation
from stochcore.examples._farmer import farmer
from stochcore.examples._hydro import hydro_thermal
from stochcore.examples._inventory import newsvendor, shipping, shipping_twice
from stochcore.examples._network import network_capacity
from stochcore.examples._portfolio import multiperiod_portfolio

__all__ = [
    "asset_allocation",
    "farmer",
    "hydro_thermal",
    "multiperiod_portfolio",
    "network_capacity",
    "newsvendor",
    "non_maturing_account",
    "shipping",
    "shipping_twice",
]
