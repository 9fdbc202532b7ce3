"""Compiled kernels. The stateless ones are public, as array functions that release the GIL.

Each kernel is one Cython file over typed memoryviews. Those that hold state, such as the simplex method, stay private,
and most of them are thin wrappers around the plain C in `csrc/`. Building with STOCHCORE_BOUNDSCHECK=1 turns Cython's
bounds checks on, and running with STOCHCORE_PORTABLE=1 turns the vector paths off.
"""

from stochcore.kernels._accumulate import accumulate_cuts
from stochcore.kernels._redefine import redefine_cell
from stochcore.kernels._select import dual_argmax
from stochcore.kernels._sums import ordered_normal_sums

__all__ = ["accumulate_cuts", "dual_argmax", "ordered_normal_sums", "redefine_cell"]
