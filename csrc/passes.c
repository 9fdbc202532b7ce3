#include "passes.h"

#define TIERS 8
#define DIVES 8       /* paths that are followed from a far state, before the limit on it is widened for lack of cuts */
#define FAR_CUT 1e6   /* how many times its intercept a cut's terms can be, before their round-off is taken off it */
#define ROUND_OFF 2e-15
#define WIDEST 1e7 /* how far the limit on an unbounded state may grow; cuts from further off would lose digits */

typedef struct {
    double cost;
    int child;
} ranked;

/* What a walker keeps for one stage. Tier k has 4^k times the slots of the first, and is made when that is full. */
struct sc_post {
    const sc_layer *layer;
    sc_lazy *tiers[TIERS];
    int tier, node, visited, most_children, next_rows, uncommitted;
    sc_record **last, **home; /* for each node: its latest basis, and the one that every decision starts from */
    char *has_home;
    sc_model *fresh;
    double *state, *trial; /* outgoing: on a forward pass, and on the way to a first cut */
    /* By child. */
    double *values, *chances, *slopes, *duals, *kin_values, *kin_slopes;
    int8_t *statuses;
    ranked *ranks;
    double *slope;
    void *block;
};

static void post_layout(void *owner, sc_arena *arena) {
    sc_post *p = owner;
    const sc_layer *l = p->layer;
    const size_t most = (size_t)p->most_children;
    SC_TAKE(arena, p->last, l->nodes), SC_TAKE(arena, p->home, l->nodes), SC_TAKE(arena, p->has_home, l->nodes);
    SC_TAKE(arena, p->fresh, (size_t)l->nodes * (l->groups + 1));
    SC_TAKE(arena, p->state, l->outgoing), SC_TAKE(arena, p->trial, l->outgoing), SC_TAKE(arena, p->slope, l->outgoing);
    SC_TAKE(arena, p->values, most), SC_TAKE(arena, p->chances, most), SC_TAKE(arena, p->kin_values, most);
    SC_TAKE(arena, p->slopes, most * l->outgoing), SC_TAKE(arena, p->kin_slopes, most * l->outgoing);
    SC_TAKE(arena, p->duals, most * p->next_rows), SC_TAKE(arena, p->statuses, most), SC_TAKE(arena, p->ranks, most);
}

int sc_walker_init(sc_walker *w, const sc_graph *graph, sc_hooks hooks) {
    int widest = 1;
    *w = (sc_walker){.graph = graph, .hooks = hooks, .failed_stage = -1};
    if (!(w->posts = calloc((size_t)graph->stages, sizeof *w->posts))) return 0;
    for (int t = 0; t < graph->stages; t++) {
        sc_post *p = w->posts + t;
        const sc_layer *l = p->layer = graph->layers + t;
        p->node = -1;
        for (int node = 0; node < l->nodes && l->groups; node++) {
            const int children = l->child_start[node + 1] - l->child_start[node];
            p->most_children = children > p->most_children ? children : p->most_children;
            if (l->next_kin[node] != node) p->next_rows = l[1].stage->rows;
        }
        if (!(p->block = sc_carve(post_layout, p))) return 0;
        for (size_t k = 0; k < (size_t)l->nodes * (l->groups + 1); k++)
            p->fresh[k].cuts.width = p->fresh[k].points.width = l->outgoing;
        widest = l->incoming > widest ? l->incoming : widest;
    }
    return (w->failed_state = calloc((size_t)widest, sizeof *w->failed_state)) != NULL;
}

void sc_walker_release(sc_walker *w) {
    for (int t = 0; w->posts && t < w->graph->stages && w->posts[t].block; t++) {
        sc_post *p = w->posts + t;
        for (int k = 0; k < TIERS; k++) sc_lazy_free(p->tiers[k]);
        for (int node = 0; node < p->layer->nodes; node++) free(p->last[node]), free(p->home[node]);
        for (size_t k = 0; k < (size_t)p->layer->nodes * (p->layer->groups + 1); k++) sc_model_release(p->fresh + k);
        free(p->block);
    }
    free(w->posts), free(w->failed_state);
}

const sc_model *sc_walker_fresh(const sc_walker *w, int t, int node) {
    return sc_models_of(w->posts[t].layer, w->posts[t].fresh, node);
}

static int give_up(sc_walker *w, sc_trouble trouble, int t) {
    if (!w->trouble) w->trouble = trouble, w->troubled_stage = t;
    return 0;
}

/* ---- One stage ---- */

static const sc_answer NO_ANSWER = {SC_UNDECIDED, 0, NULL, NULL};

static int slots_in(const sc_layer *l, int tier) {
    const long long slots = (long long)(l->groups + 11) << 2 * tier;
    return slots < sc_enough_slots(l) ? (int)slots : sc_enough_slots(l);
}

/* Starts from a record, in the first tier that has at least `slots`. */
static int start_from(sc_walker *w, int t, int node, const sc_record *record, int slots) {
    sc_post *p = w->posts + t;
    int tier = 0;
    while (tier < TIERS - 1 && slots_in(p->layer, tier) < slots) tier++;
    if (!p->tiers[tier] && !(p->tiers[tier] = sc_lazy_new(p->layer, slots_in(p->layer, tier), &w->graph->stop)))
        return give_up(w, SC_NO_MEMORY, t);
    sc_lazy *z = p->tiers[tier];
    p->tier = tier, p->node = node;
    z->shared = sc_models_of(p->layer, p->layer->models, node), z->fresh = sc_walker_fresh(w, t, node);
    sc_lazy_load(z, record);
    return 1;
}

/* Goes on from the node's latest basis. */
static int turn_to(sc_walker *w, int t, int node) {
    sc_post *p = w->posts + t;
    if (p->node == node) return 1;
    if (p->node >= 0) free(p->last[p->node]), p->last[p->node] = sc_lazy_save(p->tiers[p->tier]);
    const sc_record *record = p->last[node] ? p->last[node] : p->home[node];
    return start_from(w, t, node, record, sc_record_slots(record));
}

static sc_answer solve(sc_walker *w, int t, const double *incoming, const double *outcome, double radius) {
    sc_post *p = w->posts + t;
    sc_answer answer = NO_ANSWER;
    while (!w->trouble && !w->graph->stop) {
        sc_lazy *z = p->tiers[p->tier];
        answer.status = sc_lazy_solve(z, incoming, outcome, radius);
        if (w->integral && z->brancher && answer.status == SC_OPTIMAL) answer.status = sc_lazy_branch(z);
        w->tally.pivots += z->pivots, w->tally.swaps += z->swaps, z->pivots = z->swaps = 0;
        if (answer.status != SC_UNDECIDED) {
            answer.value = z->simplex.objective + (answer.status == SC_OPTIMAL ? z->offset : 0);
            answer.x = z->simplex.x, answer.duals = z->simplex.reduced + (z->program.variables - z->program.rows);
            w->tally.resolved++;
            return answer;
        }
        if (!z->full || z->slots >= slots_in(p->layer, TIERS - 1)) break;
        sc_record *record = sc_lazy_save(z);
        start_from(w, t, p->node, record, z->slots + 1);
        free(record);
    }
    if (w->graph->stop) give_up(w, SC_STOPPED, t);
    if (w->trouble) return NO_ANSWER;
    w->tally.highs++;
    if (w->hooks.solve(w->hooks.context, t, p->node, incoming, outcome, radius, w->integral, &answer) == 0)
        return answer;
    give_up(w, SC_HOOK_FAILED, t);
    return NO_ANSWER;
}

static void read_state(const sc_layer *l, const sc_answer *answer, double *state) {
    for (int c = 0; c < l->outgoing; c++) state[c] = answer->x[l->state_column[c]] * l->state_scale[c];
}

/* Solves a stage that is feasible but unbounded within the least limit, from `radius` up, that leaves it feasible. */
static sc_answer solve_within(sc_walker *w, int t, const double *incoming, const double *outcome, double *radius) {
    for (; *radius <= WIDEST * w->posts[t].layer->radius; *radius *= 4) {
        const sc_answer answer = solve(w, t, incoming, outcome, *radius);
        if (answer.status != SC_INFEASIBLE) return answer;
    }
    return (sc_answer){SC_UNBOUNDED, -INFINITY, NULL, NULL};
}

static sc_answer solve_bounded(sc_walker *w, int t, const double *incoming, const double *outcome) {
    double radius = w->posts[t].layer->radius;
    const sc_answer answer = solve(w, t, incoming, outcome, INFINITY);
    return answer.status == SC_UNBOUNDED ? solve_within(w, t, incoming, outcome, &radius) : answer;
}

sc_answer sc_walker_decide(sc_walker *w, int t, int node, const double *incoming, const double *outcome, int warm,
                           double *outgoing) {
    sc_post *p = w->posts + t;
    const sc_layer *l = p->layer;
    if (!warm && !p->has_home[node] && l->anchor && start_from(w, t, node, NULL, 0)) {
        const int integral = w->integral;
        w->integral = 0;
        solve(w, t, l->anchor, l->stage->center, INFINITY);
        w->integral = integral;
        if (!w->trouble) p->home[node] = sc_lazy_save(p->tiers[p->tier]), p->has_home[node] = 1;
    }
    if (!(warm ? turn_to(w, t, node) : start_from(w, t, node, p->home[node], sc_record_slots(p->home[node]))))
        return NO_ANSWER;
    const sc_answer answer = solve_bounded(w, t, incoming, outcome);
    if (answer.status == SC_OPTIMAL) read_state(l, &answer, outgoing);
    return answer;
}

static const double *outcome_of(const sc_layer *l, int k) { return l->outcomes + (size_t)k * l->stage->dimension; }

static int is_modelled(const sc_walker *w, int t, int node) {
    const sc_layer *l = w->posts[t].layer;
    return !l->groups || sc_models_of(l, l->models, node)->cuts.count + sc_walker_fresh(w, t, node)->cuts.count > 0;
}

static int descend(sc_walker *w, int t, int k, const double *incoming, const double *uniforms);
static int pick_child(const sc_layer *l, int node, double uniform);

/* The next of a walker's own uniform numbers, from the generator of Knuth's MMIX. */
static double next_uniform(sc_walker *w) {
    w->random = w->random * 6364136223846793005ULL + 1442695040888963407ULL;
    return (double)(w->random >> 11) / 9007199254740992.0;
}

/* Improves a node at a far state. Cuts that were made near the origin promise gains far from it that are not there, in
 * the node's children too. So those are improved first, along paths to the last stage. Returns whether any gained. */
static int improve_far(sc_walker *w, int t, int node, const double *state) {
    const sc_layer *l = w->posts[t].layer;
    int added = 0;
    for (int dive = 0; dive < DIVES && !added && !w->trouble; dive++) {
        added = descend(w, t + 1, pick_child(l, node, 1 + next_uniform(w)), state, NULL);
        if (!w->trouble) added += sc_walker_improve(w, t, node, state);
    }
    return added;
}

/* Solves outcome k so that its value is a lower bound. Its node is improved until it has cuts that keep it bounded. */
static sc_answer settle(sc_walker *w, int t, int k, const double *incoming) {
    sc_post *p = w->posts + t;
    const sc_layer *l = p->layer;
    const int node = l->node_of[k];
    double radius = l->radius;
    for (int round = 0; round < 1000 + 100 * l->outgoing && turn_to(w, t, node); round++) {
        sc_answer answer = solve(w, t, incoming, outcome_of(l, k), INFINITY);
        const int unbounded = answer.status == SC_UNBOUNDED;
        if (!unbounded && (answer.status != SC_OPTIMAL || is_modelled(w, t, node))) return answer;
        if (unbounded) answer = solve_within(w, t, incoming, outcome_of(l, k), &radius);
        if (answer.status == SC_UNBOUNDED) give_up(w, SC_ADRIFT, t);
        if (w->trouble) break;
        read_state(l, &answer, p->trial);
        if (unbounded && l->groups ? improve_far(w, t, node, p->trial) : sc_walker_improve(w, t, node, p->trial)) continue;
        if (!unbounded) break;
        radius *= 4;
    }
    give_up(w, SC_STUCK, t);
    return NO_ANSWER;
}

/* ---- A node's children ---- */

/* How the dual objective changes with the incoming state. */
static void differentiate(const sc_layer *l, const double *duals, const double *outcome, double *slope) {
    memset(slope, 0, (size_t)l->incoming * sizeof *slope);
    for (int e = 0; e < l->links; e++) {
        const int component = l->link_component[e];
        slope[l->link_state[e]] -= duals[l->link_row[e]] * l->link_weight[e] * (component < 0 ? 1 : outcome[component]);
    }
}

/* Fills the post's values, and with `learn` its slopes. Returns how many children are infeasible. */
static int solve_children(sc_walker *w, int t, int node, const double *state, int learn) {
    sc_post *p = w->posts + t;
    const sc_layer *l = p->layer, *next = l + 1;
    const int first = l->child_start[node], count = l->child_start[node + 1] - first;
    int infeasible = 0;
    for (int j = 0; j < count && !w->trouble; j++) {
        const int k = l->child[first + j], matters = l->chance[first + j] > 0;
        sc_answer answer = NO_ANSWER;
        if (learn && matters)
            answer = settle(w, t + 1, k, state);
        else if (turn_to(w, t + 1, next->node_of[k]))
            answer = solve_bounded(w, t + 1, state, outcome_of(next, k));
        if (answer.status == SC_UNBOUNDED && matters) give_up(w, SC_ADRIFT, t + 1);
        const int counts = answer.status == SC_INFEASIBLE || (answer.status == SC_OPTIMAL && matters);
        p->statuses[j] = (int8_t)answer.status, p->values[j] = counts ? answer.value : 0;
        if (learn && counts) {
            differentiate(next, answer.duals, outcome_of(next, k), p->slopes + (size_t)j * l->outgoing);
            memcpy(p->duals + (size_t)j * p->next_rows, answer.duals, (size_t)p->next_rows * sizeof *p->duals);
        }
        if (answer.status != SC_INFEASIBLE) continue;
        infeasible++;
        if (t + 1 < w->failed_stage) continue;
        w->failed_stage = t + 1, w->failed_outcome = k;
        memcpy(w->failed_state, state, (size_t)l->outgoing * sizeof *state);
    }
    return infeasible;
}

static int dearer_first(const void *a, const void *b) {
    const ranked *one = a, *other = b;
    return one->cost != other->cost ? (one->cost < other->cost) - (one->cost > other->cost) : one->child - other->child;
}

/* Fills the post's chances with those under which the mean of the children's costs is their risk. */
static void weigh(sc_walker *w, int t, int node, const double *costs) {
    sc_post *p = w->posts + t;
    const sc_layer *l = p->layer;
    const int count = l->child_start[node + 1] - l->child_start[node];
    memcpy(p->chances, l->chance + l->child_start[node], (size_t)count * sizeof *p->chances);
    if (l->weight < 0 && w->hooks.reweight(w->hooks.context, t, count, costs, p->chances))
        give_up(w, SC_HOOK_FAILED, t);
    if (l->weight <= 0) return;
    for (int j = 0; j < count; j++) p->ranks[j] = (ranked){costs[j], j};
    qsort(p->ranks, (size_t)count, sizeof *p->ranks, dearer_first);
    double left = l->tail;
    for (int r = 0; r < count; r++) {
        double *chance = p->chances + p->ranks[r].child;
        const double taken = sc_min(*chance, left);
        left -= taken;
        *chance = (1 - l->weight) * *chance + l->weight * taken / l->tail;
    }
}

double sc_walker_expect(sc_walker *w, int t, int node, const double *state) {
    sc_post *p = w->posts + t;
    double total = 0;
    if (solve_children(w, t, node, state, 0) || w->trouble) return INFINITY;
    weigh(w, t, node, p->values);
    for (int j = 0; j < p->layer->child_start[node + 1] - p->layer->child_start[node]; j++)
        total += p->chances[j] * p->values[j];
    return total;
}

static int is_far(const sc_layer *l, const double *state) {
    for (int c = 0; c < l->outgoing; c++)
        if (fabs(state[c]) > l->radius) return 1;
    return 0;
}

/* Adds the cut with this value and the post's slope at `state`, if it raises the group's model there. */
static int offer(sc_walker *w, int t, int node, int group, double value, const double *state) {
    sc_post *p = w->posts + t;
    const sc_layer *l = p->layer;
    sc_model *fresh = sc_models_of(l, p->fresh, node) + group;
    double intercept = value, size = fabs(value);
    int which;
    for (int c = 0; c < l->outgoing; c++) intercept -= p->slope[c] * state[c], size += fabs(p->slope[c] * state[c]);
    double level = sc_planes_highest(&sc_models_of(l, l->models, node)[group].cuts, state, -INFINITY, &which);
    level = sc_planes_highest(&fresh->cuts, state, level, &which);
    if (!(value > level + 1e-12 * size)) return 0;
    if (size > FAR_CUT * fabs(intercept) && is_far(l, state)) intercept -= ROUND_OFF * size;
    if (!sc_model_add(fresh, intercept, p->slope, state, 0)) return give_up(w, SC_NO_MEMORY, t);
    p->uncommitted = 1;
    *(group < l->groups ? &w->tally.optimality_cuts : &w->tally.feasibility_cuts) += 1;
    return 1;
}

static int cut_feasibility(sc_walker *w, int t, int node, const double *state, const double *values,
                           const double *slopes) {
    sc_post *p = w->posts + t;
    const sc_layer *l = p->layer;
    double deepest = 0;
    for (int j = 0; j < l->child_start[node + 1] - l->child_start[node]; j++) {
        const double *slope = slopes + (size_t)j * l->outgoing;
        double size = 0;
        if (p->statuses[j] != SC_INFEASIBLE) continue;
        for (int c = 0; c < l->outgoing; c++) size = sc_max(fabs(slope[c] * l->state_scale[c]), size);
        const double scale = size > 1e-11 ? 1 / size : 0, depth = scale ? values[j] * scale : 1e6 * (values[j] > 0);
        if (!(depth > deepest)) continue;
        deepest = depth; /* with no slope, no state helps */
        for (int c = 0; c < l->outgoing; c++) p->slope[c] = slope[c] * scale;
    }
    return deepest > 0 && offer(w, t, node, l->groups, deepest, state);
}

static int cut_optimality(sc_walker *w, int t, int node, const double *state, const double *values,
                          const double *slopes) {
    sc_post *p = w->posts + t;
    const sc_layer *l = p->layer;
    const long long count = l->child_start[node + 1] - l->child_start[node];
    int added = 0;
    weigh(w, t, node, values);
    for (int group = 0; group < l->groups && !w->trouble; group++) {
        double value = 0;
        memset(p->slope, 0, (size_t)l->outgoing * sizeof *p->slope);
        for (long long j = count * group / l->groups; j < count * (group + 1) / l->groups; j++) {
            if (p->chances[j] == 0) continue;
            value += p->chances[j] * values[j];
            for (int c = 0; c < l->outgoing; c++) p->slope[c] += p->chances[j] * slopes[j * l->outgoing + c];
        }
        added += offer(w, t, node, group, value, state);
    }
    return added;
}

/* The bounds that a node's duals give the children of its kin, which differ only in their technology matrices
 * (Dantzig and Infanger 1991, section 4). */
static void adjust(sc_walker *w, int t, int node, int kin, const double *state) {
    sc_post *p = w->posts + t;
    const sc_layer *l = p->layer;
    for (int j = 0; j < l->child_start[node + 1] - l->child_start[node]; j++) {
        const double *slope = p->slopes + (size_t)j * l->outgoing;
        double *adjusted = p->kin_slopes + (size_t)j * l->outgoing;
        differentiate(l + 1, p->duals + (size_t)j * p->next_rows, outcome_of(l + 1, l->child[l->child_start[kin] + j]),
                      adjusted);
        p->kin_values[j] = p->values[j];
        for (int c = 0; c < l->outgoing; c++) p->kin_values[j] += (adjusted[c] - slope[c]) * state[c];
    }
}

int sc_walker_improve(sc_walker *w, int t, int node, const double *state) {
    sc_post *p = w->posts + t;
    int (*cut)(sc_walker *, int, int, const double *, const double *, const double *) =
        solve_children(w, t, node, state, 1) ? cut_feasibility : cut_optimality;
    if (w->trouble) return 0;
    const int added = cut(w, t, node, state, p->values, p->slopes);
    for (int kin = p->layer->next_kin[node]; kin != node; kin = p->layer->next_kin[kin]) {
        adjust(w, t, node, kin, state);
        cut(w, t, kin, state, p->kin_values, p->kin_slopes);
    }
    return added;
}

/* ---- Passes ---- */

double sc_walker_bound(sc_walker *w) {
    const int integral = w->integral;
    w->integral = 0;
    sc_answer answer = settle(w, 0, 0, NULL);
    w->integral = integral && w->posts->layer->stage->integers;
    if (w->integral && answer.status == SC_OPTIMAL)
        answer = solve(w, 0, NULL, outcome_of(w->posts->layer, 0), INFINITY);
    return answer.status == SC_OPTIMAL ? answer.value : answer.status == SC_INFEASIBLE ? INFINITY : -INFINITY;
}

/* By probability; or for a number from 1 to 2, evenly among the children that have any. */
static int pick_child(const sc_layer *l, int node, double uniform) {
    const int first = l->child_start[node], end = l->child_start[node + 1], evenly = uniform >= 1;
    double total = 0;
    int chosen = first;
    for (int j = first; j < end; j++) total += evenly ? l->chance[j] > 0 : l->chance[j];
    total *= uniform - evenly;
    for (int j = first; j < end && total >= 0; j++)
        if (l->chance[j] > 0) chosen = j, total -= evenly ? 1 : l->chance[j];
    return l->child[chosen];
}

/* Goes forward from outcome k of a stage, and improves the nodes on the way back. Returns how many cuts they gained.
 * Without `uniforms`, children are picked evenly by the walker's own. */
static int descend(sc_walker *w, int first, int k, const double *incoming, const double *uniforms) {
    int t = first, added = 0;
    for (; w->posts[t].layer->groups; t++) {
        sc_post *p = w->posts + t;
        const sc_answer answer = settle(w, t, k, t > first ? p[-1].state : incoming);
        if (answer.status != SC_OPTIMAL) break;
        read_state(p->layer, &answer, p->state);
        k = pick_child(p->layer, p->visited = p->layer->node_of[k], uniforms ? uniforms[t] : 1 + next_uniform(w));
    }
    while (t-- > first && !w->trouble) added += sc_walker_improve(w, t, w->posts[t].visited, w->posts[t].state);
    return added;
}

void sc_walker_pass(sc_walker *w, const double *uniforms) { descend(w, 0, 0, NULL, uniforms); }

void sc_walker_commit(sc_walker *w, int t, int select) {
    sc_post *p = w->posts + t;
    const sc_layer *l = p->layer;
    for (size_t m = 0; m < (size_t)l->nodes * (l->groups + 1) && p->uncommitted; m++) {
        sc_model *fresh = p->fresh + m;
        const int is_optimality = m % (size_t)(l->groups + 1) < (size_t)l->groups;
        for (int k = 0; k < fresh->cuts.count; k++) {
            sc_planes_read(&fresh->cuts, k, p->slope), sc_planes_read(&fresh->points, k, p->trial);
            if (!sc_model_add(l->models + m, sc_plane_intercept(&fresh->cuts, k), p->slope,
                              is_optimality ? p->trial : NULL, select))
                give_up(w, SC_NO_MEMORY, t);
        }
    }
    sc_walker_discard(w, t);
}

const sc_model *sc_walker_uncommitted(const sc_walker *w, int t) {
    return w->posts[t].uncommitted ? w->posts[t].fresh : NULL;
}

void sc_walker_discard(sc_walker *w, int t) {
    sc_post *p = w->posts + t;
    for (size_t m = 0; m < (size_t)p->layer->nodes * (p->layer->groups + 1) && p->uncommitted; m++)
        sc_model_clear(p->fresh + m);
    p->uncommitted = 0;
}
