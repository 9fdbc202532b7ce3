/* Forward and backward passes over the layers of a multistage problem.
 *
 * A walker is a lane: it has its own bases, and sees the layers' cuts and those that it has made itself since they were
 * last committed. Its answers depend only on the calls that it has had. One thread may use it at a time. */
#ifndef SC_PASSES_H
#define SC_PASSES_H

#include "lazy.h"

/* Why a call was cut short. ADRIFT is a stage that no cuts keep from being unbounded, and STUCK one whose cuts no
 * longer change anything. */
typedef enum { SC_FINE, SC_STOPPED, SC_NO_MEMORY, SC_HOOK_FAILED, SC_ADRIFT, SC_STUCK } sc_trouble;

typedef struct {
    int stages;
    sc_layer *layers;
    volatile int stop;
} sc_graph;

/* A stage's answer, scaled as its program is. If it is infeasible, `value` is the margin and `duals` a ray. */
typedef struct {
    sc_status status;
    double value;
    const double *x, *duals;
} sc_answer;

/* Each returns -1 on failure. */
typedef struct {
    void *context;
    /* Solves what the re-solver cannot certify, with integers if `integral`. */
    int (*solve)(void *context, int stage, int node, const double *incoming, const double *outcome, double radius,
                 int integral, sc_answer *);
    /* Replaces the chances of some costs by those of a risk measure. */
    int (*reweight)(void *context, int stage, int count, const double *costs, double *chances);
} sc_hooks;

typedef struct {
    long long resolved, highs, pivots, swaps, optimality_cuts, feasibility_cuts;
} sc_tally;

typedef struct sc_post sc_post;

typedef struct {
    const sc_graph *graph;
    sc_hooks hooks;
    sc_post *posts; /* one a stage */
    int integral; /* whether integers are honored: in decisions and values, but not in passes and cuts */
    unsigned long long random; /* for the paths that it picks itself */
    sc_tally tally;
    sc_trouble trouble;
    int troubled_stage;
    /* Of the deepest stage found infeasible: which, its outcome, and the incoming state. */
    int failed_stage, failed_outcome;
    double *failed_state;
} sc_walker;

int sc_walker_init(sc_walker *, const sc_graph *, sc_hooks);
void sc_walker_release(sc_walker *);
const sc_model *sc_walker_fresh(const sc_walker *, int stage, int node);

/* The policy's decision, which depends on nothing but the arguments and the cuts, unless `warm` lets it start from the
 * last basis. Writes the outgoing state. */
sc_answer sc_walker_decide(sc_walker *, int stage, int node, const double *incoming, const double *outcome, int warm,
                           double *outgoing);
/* The risk-adjusted value of a node's children at its outgoing state; infinite if one is infeasible. */
double sc_walker_expect(sc_walker *, int stage, int node, const double *state);
/* Gives a node and its kin the cuts that they lack at an outgoing state. Returns how many the node itself got. */
int sc_walker_improve(sc_walker *, int stage, int node, const double *state);
/* A lower bound on the optimum, after making the cuts that it takes to have one; infinite if nothing is feasible. */
double sc_walker_bound(sc_walker *);
/* Goes forward along the path that a uniform number for each stage picks, and improves its nodes on the way back.
 * A number from 1 to 2 picks a child regardless of probability. */
void sc_walker_pass(sc_walker *, const double *uniforms);
/* Moves a walker's cuts for one stage to the layer. No walker may be at work. */
void sc_walker_commit(sc_walker *, int stage, int select);
/* Those cuts and their points, as models like the layer's; or null if there are none. */
const sc_model *sc_walker_uncommitted(const sc_walker *, int stage);
/* Forgets them, once they have reached the layer in another way. */
void sc_walker_discard(sc_walker *, int stage);

#endif
