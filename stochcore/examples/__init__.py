"""Built-in problems. The command line knows each as `example:NAME`."""

from stochcore.examples._farmer import farmer
from stochcore.examples._inventory import newsvendor, shipping, shipping_twice
from stochcore.examples._network import network_capacity

__all__ = ["farmer", "network_capacity", "newsvendor", "shipping", "shipping_twice"]
