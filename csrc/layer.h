/* One stage of a multistage problem, with the nodes that decide in it.
 *
 * A node is a future: all outcomes that lead to it share its cuts. The stage's last `groups` columns stand for the
 * future's cost, each for a share of the node's children. Lanes share a layer and never write to it. */
#ifndef SC_LAYER_H
#define SC_LAYER_H

#include "cuts.h"
#include "stage.h"

typedef struct {
    const sc_stage *stage; /* without the incoming state's part */
    int incoming, outgoing, groups, nodes;
    int own_columns;         /* the cost of later ones is the future's */
    const int *state_column; /* of each outgoing number, which is that column times `state_scale` */
    const double *state_scale;
    /* Term e adds link_weight[e] times an incoming number, times a component unless that is -1, to a scaled row. */
    int links;
    const int *link_row, *link_state, *link_component;
    const double *link_weight;

    const double *outcomes; /* by `stage->dimension` */
    const int *node_of;     /* each outcome */
    const int *child_start, *child; /* each node's outcomes in the next layer, in the order in which to solve them */
    const double *chance;
    const int *next_kin; /* a ring of nodes whose children have the same feasible duals, one by one */
    double weight, tail; /* of CVaR over the children; a weight of -1 means that a hook gives the probabilities */

    const double *anchor; /* a typical incoming state */
    double radius;        /* the first limit on an outgoing number, if cuts leave the stage unbounded */
    sc_model *models;     /* for each node, one for each group and then one of feasibility cuts */
} sc_layer;

static inline sc_model *sc_models_of(const sc_layer *l, sc_model *models, int node) {
    return models + (size_t)node * (l->groups + 1);
}

#endif
