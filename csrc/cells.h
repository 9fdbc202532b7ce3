/* A simplex and the points in it, held as barycentric coordinates.
 *
 * Nothing here inverts a matrix, so a flat cell is as good as any. Every step changes the coordinates and the vertices
 * together, and the point that they stand for moves by round-off at the scale of the vertices. */
#ifndef SC_CELLS_H
#define SC_CELLS_H

#include <stddef.h>
#include <stdint.h>

typedef struct {
    double *table; /* coordinate k of point s is at k * stride + s, and is not negative */
    ptrdiff_t stride, count;
    int corners; /* the number of vertices */
} sc_cell;

/* Moves each vertex in turn, starting with `first`, as far in as the points allow (Edirisinghe 2011, 6.73).
 * Returns 0 if there is no memory. */
int sc_cell_redefine(sc_cell, double *vertices, int dimension, int first);

/* Cuts the edge from i to j at `share` times vertex i plus the rest times vertex j. The points on the side of i come
 * first, with the new vertex in the place of j; the others have it in the place of i. Returns how many come first. */
ptrdiff_t sc_cell_split(sc_cell, double *weights, int64_t *members, int i, int j, double share);

/* Fills a square matrix with the weighted sum of the products of each two coordinates. `portable` turns the vector
 * path off, which changes no digit. */
void sc_cell_moments(sc_cell, const double *weights, double *products, int portable);

#endif
