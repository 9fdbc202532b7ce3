"""The solution methods. Each is a frozen dataclass of its own options, to pass to `solve` in place of its name."""

from stochcore.methods._extensive import Extensive
from stochcore.methods._lshaped import LShaped

__all__ = ["Extensive", "LShaped"]
