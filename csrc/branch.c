#include "branch.h"

#include "certify.h"

#define WHOLE 1e-9 /* how far from an integer counts as one, and the relative gap that counts as closed */
#define ROUNDED 1e-7 /* the share of its cost's terms by which rounding may change a solution's cost */
#define DEEPEST 400

typedef struct {
    int column;
    double lower, upper;
} change;

struct sc_brancher {
    const sc_stage *stage;
    sc_search *search;
    int width, changes, failed;
    double *best, *rounded, value, cutoff;
    double *gains, *tries; /* by integer and direction: the objective's rise for a unit of change, summed */
    double all_gains, all_tries;
    change *trail;
    void *block;
};

static void layout(void *owner, sc_arena *arena) {
    sc_brancher *b = owner;
    SC_TAKE(arena, b->best, b->width), SC_TAKE(arena, b->rounded, b->width);
    SC_TAKE(arena, b->trail, 2 * b->stage->integers + DEEPEST);
    SC_TAKE(arena, b->gains, 2 * b->stage->integers), SC_TAKE(arena, b->tries, 2 * b->stage->integers);
}

sc_brancher *sc_brancher_new(const sc_stage *g, int width) {
    sc_brancher *b = calloc(1, sizeof *b);
    if (!b) return NULL;
    b->stage = g, b->width = width;
    if ((b->block = sc_carve(layout, b))) return b;
    free(b);
    return NULL;
}

void sc_brancher_free(sc_brancher *b) {
    if (b) free(b->block), free(b);
}

void sc_brancher_forget(sc_brancher *b) {
    memset(b->gains, 0, 2 * (size_t)b->stage->integers * sizeof *b->gains);
    memset(b->tries, 0, 2 * (size_t)b->stage->integers * sizeof *b->tries);
    b->all_gains = b->all_tries = 0;
}

static void narrow(sc_brancher *b, int j, double lower, double upper) {
    sc_search *h = b->search;
    b->trail[b->changes++] = (change){j, h->lower[j], h->upper[j]};
    h->lower[j] = lower, h->upper[j] = upper;
}

static void undo(sc_brancher *b, int mark) {
    while (b->changes > mark) {
        const change c = b->trail[--b->changes];
        b->search->lower[c.column] = c.lower, b->search->upper[c.column] = c.upper;
    }
}

/* Integer k in its own units, without the round-off by which it may be outside its bounds. */
static double value_of(const sc_brancher *b, int k) {
    const sc_search *h = b->search;
    const int j = b->stage->integer_column[k];
    return sc_min(sc_max(h->simplex->x[j], h->lower[j]), h->upper[j]) * b->stage->integer_scale[k];
}

static double expected_gain(const sc_brancher *b, int k, int up) {
    const double usual = b->all_gains > 0 ? b->all_gains / b->all_tries : 1;
    return (b->gains[2 * k + up] + usual) / (b->tries[2 * k + up] + 1);
}

/* The fractional integer whose two branches promise most (Achterberg's product rule), or -1. */
static int choose(const sc_brancher *b, double whole) {
    double most = -1;
    int chosen = -1;
    for (int k = 0; k < b->stage->integers; k++) {
        if (b->search->simplex->x[b->stage->integer_column[k]] == 0) continue;
        const double value = value_of(b, k), part = value - floor(value);
        if (sc_min(part, 1 - part) <= whole) continue;
        const double score = expected_gain(b, k, 0) * expected_gain(b, k, 1) * sqrt(part * (1 - part));
        if (score > most) most = score, chosen = k;
    }
    return chosen;
}

/* An integer stays at its bound if a step away would cost more than can be gained. */
static void fix_by_reduced_costs(sc_brancher *b) {
    const sc_search *h = b->search;
    const sc_simplex *s = h->simplex;
    const double room = b->cutoff - s->objective;
    for (int k = 0; k < b->stage->integers && room < INFINITY; k++) {
        const int j = b->stage->integer_column[k];
        const double scale = b->stage->integer_scale[k];
        if (fabs(s->reduced[j]) <= room * scale || h->lower[j] == h->upper[j]) continue;
        const double at = s->reduced[j] > 0 ? h->lower[j] : h->upper[j];
        if (s->x[j] == at && at * scale == floor(at * scale)) narrow(b, j, at, at);
    }
}

/* Takes the simplex's solution, with its integers rounded, if that meets every row and costs what the node's bound is.
 * It is then also the best solution that has those integers. */
static int accept(sc_brancher *b) {
    const sc_search *h = b->search;
    const sc_simplex *s = h->simplex;
    const double bound = s->objective, least = s->program->dual_unit * s->program->primal_unit;
    double *x = b->rounded, value, size = 0;
    for (int j = 0; j < b->width; j++) x[j] = sc_min(sc_max(s->x[j], h->lower[j]), h->upper[j]);
    for (int k = 0; k < b->stage->integers; k++)
        x[b->stage->integer_column[k]] = round(value_of(b, k)) / b->stage->integer_scale[k] + 0.0;
    for (int j = 0; j < b->width; j++) size += fabs(s->program->cost[j] * x[j]);
    if (!sc_certify_rows(s->program, x, &value) || fabs(value - bound) > ROUNDED * (size + least)) return 0;
    b->rounded = b->best, b->best = x;
    b->value = value, b->cutoff = sc_min(value, bound) - WHOLE * (fabs(bound) + least);
    return 1;
}

static void explore(sc_brancher *b, int depth) {
    sc_search *h = b->search;
    const sc_simplex *s = h->simplex;
    const double bound = s->objective;
    const int mark = b->changes;
    if (!(bound < b->cutoff)) return;
    int k = choose(b, WHOLE);
    if (k < 0) {
        if (accept(b)) return;
        /* A large coefficient has made something of a tiny fraction, so that is branched on like any other. */
        if ((b->failed = (k = choose(b, 0)) < 0)) return;
    }
    const int j = b->stage->integer_column[k];
    const double value = value_of(b, k), below = floor(value), scale = b->stage->integer_scale[k];
    fix_by_reduced_costs(b);
    for (int turn = 0; turn < 2 && bound < b->cutoff && !b->failed; turn++) {
        const int up = (value - below > 0.4) != turn, before = b->changes;
        const double lower = up ? (below + 1) / scale : h->lower[j], upper = up ? h->upper[j] : below / scale;
        if (lower > upper) continue;
        if ((b->failed = h->nodes-- <= 0 || depth >= DEEPEST || *s->stop)) break;
        narrow(b, j, lower, upper);
        const sc_status status = h->resolve(h->owner, turn == 0);
        b->failed = status != SC_OPTIMAL && status != SC_INFEASIBLE;
        if (status == SC_OPTIMAL) {
            const double gain = sc_max(s->objective - bound, 0) / sc_max(up ? below + 1 - value : value - below, 0.01);
            b->gains[2 * k + up] += gain, b->tries[2 * k + up]++, b->all_gains += gain, b->all_tries++;
            explore(b, depth + 1);
        }
        undo(b, before);
    }
    undo(b, mark);
}

sc_status sc_branch(sc_brancher *b, sc_search *search) {
    sc_simplex *s = search->simplex;
    b->search = search, b->value = b->cutoff = INFINITY, b->failed = b->changes = 0;
    explore(b, 0);
    memset(s->reduced, 0, (size_t)b->width * sizeof *s->reduced);
    if (b->failed) return SC_UNDECIDED;
    s->objective = b->value < INFINITY ? b->value : 1;
    if (b->value == INFINITY) return SC_INFEASIBLE;
    memcpy(s->x, b->best, (size_t)b->width * sizeof *s->x);
    return SC_OPTIMAL;
}
