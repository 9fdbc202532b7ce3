/* The forward and backward passes of SDDP and of nested Benders decomposition, on one worker.
 *
 * They follow each node's own list of successors. A node that has no cut yet, or whose cuts leave it unbounded, gets
 * some from its successors before its value is used. That recursion needs an end, so the nodes of a cycle have to start
 * with cuts that keep them bounded. */
#ifndef SC_PASSES_H
#define SC_PASSES_H

#include "worker.h"

/* The risk-adjusted value of a node's successors at its outgoing state; infinite if one of them is infeasible. */
double sc_expected_cost_to_go(sc_worker *, int stage, int node, const double *state);
/* Gives a node, and those that share its cuts, the cuts that they lack at an outgoing state. Returns how many the node
 * itself got. */
int sc_add_cuts(sc_worker *, int stage, int node, const double *state);
/* A lower bound on the optimum, after making the cuts that it takes to have one; infinite if nothing is feasible. */
double sc_lower_bound(sc_worker *);
/* Goes forward from the root for at most `steps` nodes, and adds cuts to them on the way back. A uniform number for
 * each step picks the successor; one from 1 to 2 picks it regardless of probability. */
void sc_forward_and_backward(sc_worker *, const double *uniforms, int steps);

#endif
