"""Built-in problems. The command line knows each as `example:NAME`."""

from stochcore.examples._farmer import farmer

__all__ = ["farmer"]
