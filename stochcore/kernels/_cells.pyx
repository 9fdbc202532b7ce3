"""Simplicial cells of points: `csrc/cells.h` says what each step does. All work in place, without the GIL."""

import os

import numpy as np

from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int64_t


cdef extern from "cells.h" nogil:
    ctypedef struct sc_cell:
        double* table
        ptrdiff_t stride, count
        int corners

    int sc_cell_redefine(sc_cell, double*, int, int)
    ptrdiff_t sc_cell_split(sc_cell, double*, int64_t*, int, int, double)
    void sc_cell_moments(sc_cell, const double*, double*, int)

cdef bint portable = os.environ.get("STOCHCORE_PORTABLE") == "1"


cdef int view(double[:, :] coordinates, Py_ssize_t count, sc_cell* cell) except -1 nogil:
    """Point `cell` at the coordinates of `count` points."""
    if not coordinates.shape[0] or coordinates.shape[1] != count or not count:
        raise ValueError("the arrays' shapes do not agree, or the cell is empty")
    if count > 1 and coordinates.strides[1] != sizeof(double):
        raise ValueError("each row of coordinates must be contiguous")
    cell.table, cell.stride = &coordinates[0, 0], coordinates.strides[0] // <Py_ssize_t>sizeof(double)
    cell.count, cell.corners = count, coordinates.shape[0]
    return 0


cdef int redefine_simplex(double[:, ::1] vertices, double[:, :] coordinates, int first) except -1 nogil:
    cdef sc_cell cell
    view(coordinates, coordinates.shape[1], &cell)
    if vertices.shape[0] != cell.corners or not 0 <= first < cell.corners:
        raise ValueError("the arrays' shapes do not agree, or there is no such vertex")
    if vertices.shape[1] and not sc_cell_redefine(cell, &vertices[0, 0], vertices.shape[1], first):
        raise MemoryError
    return 0


def redefine(
    double[:, ::1] vertices,  # in and out: (vertices, dimension)
    double[:, :] coordinates,  # in and out: (vertices, points)
    int first=0,
):
    """Move each vertex in turn, starting with `first`, as far in as the points allow."""
    with nogil:
        redefine_simplex(vertices, coordinates, first)


def split(points, int i, int j, double share):
    """Split the cell of some `CellPoints` at `share` times vertex i plus `1 - share` times vertex j.

    The points on the side of vertex i are put first, and the result is their number. For them the new vertex takes the
    place of j, and for the others that of i.
    """
    cdef:
        double[:, :] coordinates = points.coordinates
        double[::1] weights = points.weights
        int64_t[::1] members = points.members
    cdef sc_cell cell
    view(coordinates, weights.shape[0], &cell)
    cdef ptrdiff_t middle
    if members.shape[0] != cell.count or i == j or not (0 <= min(i, j) and max(i, j) < cell.corners and 0 < share < 1):
        raise ValueError("the arrays' shapes do not agree, or there is no such point on an edge")
    with nogil:
        middle = sc_cell_split(cell, &weights[0], &members[0], i, j, share)
    return middle


def moments(
    double[:, :] coordinates,  # in: (vertices, points)
    const double[::1] weights,  # in: (points,)
):
    """Return the second moments of the coordinates, `coordinates * weights @ coordinates.T`."""
    cdef sc_cell cell
    view(coordinates, weights.shape[0], &cell)
    products = np.empty((cell.corners, cell.corners))
    cdef double[:, ::1] out = products
    with nogil:
        sc_cell_moments(cell, &weights[0], &out[0, 0], portable)
    return products
