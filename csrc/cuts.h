/* Sets of cuts, laid out to be evaluated all at once, and the choice of which to keep. */
#ifndef SC_CUTS_H
#define SC_CUTS_H

#include <stddef.h>

/* Affine functions of `width` numbers. Function k is column k of a table whose first row holds the intercepts. */
typedef struct {
    int width, count, room;
    double *table;
} sc_planes;

static inline double sc_plane_intercept(const sc_planes *p, int k) { return p->table[k]; }
static inline double sc_plane_slope(const sc_planes *p, int k, int c) {
    return p->table[(size_t)(c + 1) * p->room + k];
}

/* The larger of `floor` and the highest value at x. Sets `which` only if a function is above `floor`. */
double sc_planes_highest(const sc_planes *, const double *x, double floor, int *which);
void sc_planes_read(const sc_planes *, int k, double *slope);

/* A lower model of a convex function: its cuts, and the points at which cuts were made.
 *
 * With selection, each point is held by the cut that is highest there, and a cut that holds none is dropped
 * (Pfeiffer, Apparigliato and Auchapt 2012). So the model never falls at a point that has been visited. Dropped cuts
 * are put aside, since a policy may come to states where they matter. */
typedef struct {
    sc_planes cuts, points, dropped;
    int *holdings;  /* by cut: how many points it holds */
    int *holder;    /* by point: the cut that is highest there */
    double *height; /* by point: that cut's value */
} sc_cut_model;

/* Returns 0 if memory is short. Without a point, the cut is kept for good. */
int sc_cut_model_add(sc_cut_model *, double intercept, const double *slope, const double *point, int select);
void sc_cut_model_clear(sc_cut_model *);
void sc_cut_model_release(sc_cut_model *);

#endif
