# The stateless kernels for Cython callers, who add `stochcore.get_include()` to their include path and rebuild with
# each release. None needs the GIL. Each returns 0, or raises ValueError for shapes that disagree or a bad index.

from stochcore.kernels._argmax cimport best_duals
from stochcore.kernels._cells cimport redefine_simplex
from stochcore.kernels._cuts cimport sum_duals
from stochcore.kernels._ordered cimport ordered_sums
