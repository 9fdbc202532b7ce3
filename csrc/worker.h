/* A lane's worker state on a policy graph: a workspace for each stage, with its stage solver and its bases.
 *
 * A worker sees the graph's cuts, and those that it has made itself since they were last committed. Its answers depend
 * only on the calls that it has had. One thread may use it at a time. */
#ifndef SC_WORKER_H
#define SC_WORKER_H

#include "cut_rows.h"

/* Solvers in a workspace. Each has four times the slots of the one before, and is made when that one is full. */
#define SC_TIERS 8
/* The factor by which the limit on an unbounded state is widened. A larger one needs fewer solves, but overshoots
 * further and so makes cuts with fewer digits. */
#define SC_RADIUS_GROWTH 4

/* Why a call was cut short. */
typedef enum {
    SC_NO_FAILURE,
    SC_STOPPED,
    SC_NO_MEMORY,
    SC_HOOK_FAILED,
    SC_STAYS_UNBOUNDED, /* no cuts keep some stage bounded */
    SC_CUTS_STALLED     /* some stage's cuts no longer change anything */
} sc_failure;

/* Replaces the probabilities of some costs by those of a stage's risk measure. It returns -1 on failure. */
typedef struct {
    void *context;
    int (*reweight)(void *context, int stage, int count, const double *costs, double *probabilities);
} sc_risk_hook;

typedef struct {
    double cost;
    int successor;
} sc_ranked_cost;

/* What a worker keeps for one stage. */
typedef struct {
    const sc_policy_stage *at;
    sc_cut_rows *tiers[SC_TIERS];
    int tier, node; /* the solver in use, and the node whose basis it holds */

    /* By node. */
    sc_saved_basis **last; /* its latest basis */
    sc_saved_basis **home; /* the basis that each of the policy's decisions starts from, once `has_home` */
    char *has_home;
    sc_cut_model *own_cuts;
    int has_own_cuts;

    /* By successor, for the node that is being cut. Duals are kept only if other nodes share them. */
    int most_successors, shared_rows;
    int8_t *statuses;
    double *values, *slopes, *duals, *probabilities;
    double *sharing_values, *sharing_slopes; /* the values and slopes as they hold for a cut-sharing node */
    sc_ranked_cost *ranks;

    /* By outgoing number. */
    double *trial_state;                       /* where a node that has too few cuts gets more */
    double *cut_slope;                         /* of the cut that is being made */
    double *committed_slope, *committed_point; /* of the cut that is being committed */
    void *block;
} sc_workspace;

typedef struct {
    const sc_policy_graph *graph;
    sc_outside_solver outside;
    sc_risk_hook risk;
    sc_workspace *workspaces;
    int integral;              /* whether integers are honored: in decisions and values, but not in passes and cuts */
    int warm;                  /* whether an outside solver may start from its last basis */
    unsigned long long random; /* for the paths that the worker picks itself */
    sc_counts counts;
    sc_failure failure;
    int failed_stage;
    /* The latest stage that was found infeasible, or -1, with its outcome and its incoming state. */
    int infeasible_stage, infeasible_outcome;
    double *infeasible_state;
} sc_worker;

/* Returns 0 if memory is short. The worker has to be released either way, and may not be moved. */
int sc_worker_init(sc_worker *, const sc_policy_graph *, sc_outside_solver, sc_risk_hook);
void sc_worker_release(sc_worker *);
/* Notes why the call at hand is cut short, unless an earlier reason is known. Returns 0. */
int sc_worker_fail(sc_worker *, sc_failure, int stage);

/* Has the stage's solver go on from a node's latest basis. Returns 0 on failure. */
int sc_worker_turn_to(sc_worker *, int stage, int node);
/* Solves the node that the stage was last turned to, with outgoing numbers that have no bound held within `radius`. */
sc_answer sc_worker_solve(sc_worker *, int stage, const double *incoming, const double *outcome, double radius);
/* The same for a stage that is unbounded, within the least radius from the given one up that leaves it feasible. */
sc_answer sc_worker_solve_within(sc_worker *, int stage, const double *incoming, const double *outcome, double *radius);
/* The same with no limit if the stage is bounded, and otherwise with the least that will do. */
sc_answer sc_worker_solve_bounded(sc_worker *, int stage, const double *incoming, const double *outcome);

/* The policy's decision, which depends on nothing but the arguments and the cuts, unless `warm` lets it start from the
 * last basis. Writes the outgoing state. */
sc_answer sc_worker_decide(sc_worker *, int stage, int node, const double *incoming, const double *outcome, int warm,
                           double *outgoing);

static inline void sc_read_state(const sc_policy_stage *at, const sc_answer *answer, double *state) {
    for (int c = 0; c < at->outgoing; c++) state[c] = answer->x[at->state_column[c]] * at->state_scale[c];
}

/* Moves a worker's own cuts for one stage into the graph. No worker may be solving. */
void sc_worker_commit(sc_worker *, int stage, int select);
/* Those cuts and their points, as models like the graph's; or null if there are none. */
const sc_cut_model *sc_worker_uncommitted(const sc_worker *, int stage);
/* Forgets them, once they have reached the graph in another way. */
void sc_worker_discard(sc_worker *, int stage);

#endif
