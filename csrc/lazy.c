#include "lazy.h"

#include "certify.h"

struct sc_record {
    int slots, binding;
    int8_t *state;
    double rows[]; /* each binding cut's coefficients, and then its bound */
};

static int first_slot(const sc_lazy *z) { return z->layer->stage->variables; }

static int count_dense(const sc_stage *g) {
    int count = 0;
    for (int i = 0; i < g->rows; i++) count += g->dense_row[i] >= 0;
    return count;
}

static void layout(void *owner, sc_arena *arena) {
    sc_lazy *z = owner;
    const sc_stage *g = z->layer->stage;
    const sc_program *p = &z->program;
    const size_t entries = (size_t)g->column_start[g->variables] + (size_t)z->slots * (z->watched + 1);
    SC_TAKE(arena, z->lower, p->width), SC_TAKE(arena, z->upper, p->width), SC_TAKE(arena, z->cost, p->width);
    SC_TAKE(arena, z->by_column, entries), SC_TAKE(arena, z->column_index, entries);
    SC_TAKE(arena, z->by_row, entries), SC_TAKE(arena, z->row_index, entries);
    SC_TAKE(arena, z->column_start, p->variables + 1), SC_TAKE(arena, z->row_start, p->rows + 1);
    SC_TAKE(arena, z->dense, (size_t)count_dense(g) * p->width), SC_TAKE(arena, z->dense_row, p->rows);
    SC_TAKE(arena, z->inverse, p->rows <= SC_LARGEST_INVERSE ? p->rows * sc_padded(p->rows) : 0);
    SC_TAKE(arena, z->targets, g->targets), SC_TAKE(arena, z->fixed, p->width), SC_TAKE(arena, z->watch, p->width);
    SC_TAKE(arena, z->column, z->watched), SC_TAKE(arena, z->position, z->watched);
    SC_TAKE(arena, z->moved, z->watched);
    SC_TAKE(arena, z->values, z->watched), SC_TAKE(arena, z->state, z->watched);
    SC_TAKE(arena, z->row, z->watched + 1), SC_TAKE(arena, z->amounts, z->watched);
}

/* Copies the stage's matrix, with an entry for each slot at the end of each watched column. */
static void copy_matrix(sc_lazy *z) {
    const sc_stage *g = z->layer->stage;
    const int entries = g->column_start[g->variables];
    const double *by_column = g->base + sc_stage_offset_place(g) + 1;
    int end = 0;
    for (int j = 0; j < g->variables; j++) {
        for (int e = g->column_start[j]; e < g->column_start[j + 1]; e++)
            z->column_index[end] = g->column_index[e], z->by_column[end++] = by_column[e];
        for (int s = 0; s < z->slots && z->watch[j] >= 0; s++) z->column_index[end++] = g->rows + s;
        z->column_start[j + 1] = end;
    }
    for (int s = 0; s < z->slots; s++)
        z->column_index[end] = g->rows + s, z->by_column[end] = -1, z->column_start[g->variables + s + 1] = ++end;

    memcpy(z->row_start, g->row_start, (size_t)(g->rows + 1) * sizeof *z->row_start);
    memcpy(z->row_index, g->row_index, (size_t)entries * sizeof *z->row_index);
    memcpy(z->by_row, by_column + entries, (size_t)entries * sizeof *z->by_row);
    end = entries;
    for (int s = 0; s < z->slots; s++) {
        for (int w = 0; w < z->watched; w++) z->row_index[end++] = z->column[w];
        z->row_index[end] = g->variables + s, z->by_row[end] = -1, z->row_start[g->rows + s + 1] = ++end;
    }
    for (int i = 0; i < z->program.rows; i++) {
        const int k = z->dense_row[i] = i < g->rows ? g->dense_row[i] : -1;
        if (k >= 0)
            memcpy(z->dense + (size_t)k * z->program.width, g->dense + (size_t)k * g->width,
                   (size_t)g->variables * sizeof *z->dense);
    }
}

/* Finds where each of the stage's targets, which are in increasing order, has gone. */
static void place_targets(sc_lazy *z) {
    const sc_stage *g = z->layer->stage;
    const int entries = g->column_start[g->variables];
    double *vectors[] = {z->lower, z->upper, z->cost};
    for (int t = 0, j = 0; t < g->targets; t++) {
        const int e = g->target[t] - (int)sc_stage_offset_place(g) - 1;
        if (e < 0) {
            z->targets[t] = e == -1 ? &z->offset : vectors[g->target[t] / g->width] + g->target[t] % g->width;
        } else if (e >= entries) {
            z->targets[t] = z->by_row + (e - entries);
        } else {
            while (e >= g->column_start[j + 1]) j++;
            z->targets[t] = z->by_column + z->column_start[j] + (e - g->column_start[j]);
        }
    }
}

static int separate(void *owner);

sc_lazy *sc_lazy_new(const sc_layer *l, int slots, const volatile int *stop) {
    const sc_stage *g = l->stage;
    sc_lazy *z = calloc(1, sizeof *z);
    if (!z) return NULL;
    sc_program *p = &z->program;
    z->layer = l, z->slots = slots, z->watched = l->outgoing + l->groups;
    *p = (sc_program){.rows = g->rows + slots, .variables = g->variables + slots,
                      .width = sc_padded(g->variables + slots), .primal_unit = g->primal_unit,
                      .dual_unit = g->dual_unit};
    if (!(z->block = sc_carve(layout, z)) || !sc_simplex_init(&z->simplex, p, stop) ||
        (g->integers && !(z->brancher = sc_brancher_new(g, p->width)))) {
        sc_lazy_free(z);
        return NULL;
    }
    for (int j = 0; j < p->width; j++) z->watch[j] = -1;
    for (int w = 0; w < z->watched; w++)
        z->watch[z->column[w] = w < l->outgoing ? l->state_column[w] : g->variables - g->rows - z->watched + w] = w;
    for (int j = 0; j < g->variables; j++) {
        z->lower[j] = g->base[j], z->upper[j] = g->base[g->width + j], z->cost[j] = g->base[2 * (size_t)g->width + j];
        z->fixed[j] = g->fixed[j];
    }
    copy_matrix(z);
    place_targets(z);
    p->columns = (sc_sparse){z->column_start, z->column_index, z->by_column};
    p->by_row = (sc_sparse){z->row_start, z->row_index, z->by_row};
    p->dense_row = z->dense_row, p->dense = z->dense, p->fixed = z->fixed;
    p->lower = z->lower, p->upper = z->upper, p->cost = z->cost;
    if (p->rows && p->rows <= SC_LARGEST_INVERSE) z->simplex.updates.inverse = z->inverse;
    if (slots) z->simplex.separate = separate, z->simplex.owner = z;
    sc_lazy_load(z, NULL);
    return z;
}

void sc_lazy_free(sc_lazy *z) {
    if (!z) return;
    sc_simplex_release(&z->simplex);
    sc_brancher_free(z->brancher);
    free(z->block), free(z);
}

/* ---- Slots ---- */

static double *slot_row(const sc_lazy *z, int slot) { return z->by_row + z->row_start[z->layer->stage->rows + slot]; }

/* `row` holds the coefficients and then the lower bound. Null empties the slot. */
static void write_slot(sc_lazy *z, int slot, const double *row) {
    double *entries = slot_row(z, slot);
    for (int w = 0; w < z->watched; w++)
        entries[w] = z->by_column[z->column_start[z->column[w] + 1] - z->slots + slot] = row ? row[w] : 0;
    z->lower[first_slot(z) + slot] = row ? row[z->watched] : -INFINITY;
    z->upper[first_slot(z) + slot] = INFINITY;
}

sc_record *sc_lazy_save(const sc_lazy *z) {
    const int8_t *state = z->simplex.state;
    const size_t length = (size_t)z->watched + 1;
    int binding = 0;
    if (!z->ready) return NULL;
    for (int s = 0; s < z->slots; s++) binding += state[first_slot(z) + s] != SC_BASIC;
    sc_record *record = malloc(sizeof *record + binding * length * sizeof(double) + (size_t)first_slot(z));
    if (!record) return NULL;
    record->slots = z->slots, record->binding = binding;
    record->state = memcpy(record->rows + binding * length, state, (size_t)first_slot(z));
    double *row = record->rows;
    for (int s = 0; s < z->slots; s++) {
        if (state[first_slot(z) + s] == SC_BASIC) continue;
        memcpy(row, slot_row(z, s), (size_t)z->watched * sizeof *row);
        row[z->watched] = z->lower[first_slot(z) + s];
        row += length;
    }
    return record;
}

int sc_record_slots(const sc_record *record) { return record ? record->slots : 0; }

void sc_lazy_load(sc_lazy *z, const sc_record *record) {
    const int binding = record ? record->binding : 0, columns = first_slot(z) - z->layer->stage->rows;
    int8_t *state = z->simplex.state;
    if (record)
        memcpy(state, record->state, (size_t)first_slot(z));
    else
        for (int j = 0; j < first_slot(z); j++) state[j] = j < columns ? SC_FREE : SC_BASIC;
    for (int s = 0; s < z->slots; s++) {
        write_slot(z, s, s < binding ? record->rows + (size_t)s * (z->watched + 1) : NULL);
        state[first_slot(z) + s] = s < binding ? SC_LOWER : SC_BASIC;
    }
    z->ready = z->priced = 0;
}

/* ---- Finding and taking in violated cuts ---- */

/* Reads the watched columns' places in the basis, and their values: the solution's, or else those of `ray`. */
static void observe(sc_lazy *z, const double *ray) {
    const sc_simplex *s = &z->simplex;
    for (int w = 0; w < z->watched; w++) z->position[w] = -1, z->values[w] = (ray ? ray : s->x)[z->column[w]];
    for (int k = 0; k < z->program.rows; k++) {
        const int w = z->watch[s->basic[k]];
        if (w >= 0) z->position[w] = k, z->values[w] = ray ? z->values[w] : s->value[k];
    }
    for (int w = 0; w < z->layer->outgoing; w++) z->state[w] = z->values[w] * z->layer->state_scale[w];
}

/* Puts cut k of a group in `row`, scaled to a largest coefficient of 1, and returns its activity at `values`. */
static double spell_out(sc_lazy *z, const sc_planes *cuts, int k, int group) {
    const sc_layer *l = z->layer;
    double *row = z->row, largest = 0, activity = 0;
    for (int w = 0; w < z->watched; w++) {
        row[w] = w < l->outgoing ? -sc_plane_slope(cuts, k, w) * l->state_scale[w]
                                 : (w - l->outgoing == group) * z->cost[z->column[w]];
        largest = sc_max(fabs(row[w]), largest);
    }
    const double scale = largest > 0 ? 1 / largest : 1;
    for (int w = 0; w < z->watched; w++) activity += (row[w] *= scale) * z->values[w];
    row[z->watched] = sc_plane_intercept(cuts, k) * scale;
    return activity;
}

/* Puts `row` in the slackest slot. Returns 0 if there is none. */
static int take_in(sc_lazy *z, double activity) {
    sc_simplex *s = &z->simplex;
    double most = -s->primal_tolerance;
    int at = -1, count = 0;
    for (int k = 0; k < z->program.rows; k++) {
        const double slack = s->basic[k] >= first_slot(z) ? s->value[k] - s->lower[k] : -INFINITY;
        if (slack >= most) most = slack, at = k;
    }
    if (at < 0) return 0;
    const int slot = s->basic[at] - first_slot(z);
    const double *old = slot_row(z, slot);
    for (int w = 0; w < z->watched; w++) {
        z->moved[count] = z->position[w], z->amounts[count] = z->row[w] - old[w];
        count += z->position[w] >= 0 && z->row[w] != old[w];
    }
    write_slot(z, slot, z->row);
    sc_simplex_change_row(s, at, activity, z->moved, z->amounts, count);
    z->swaps++;
    return 1;
}

/* Spells out the highest of some cuts, if that is violated. Returns whether it is. */
static int find_violated(sc_lazy *z, const sc_planes *shared, int group, double *activity) {
    const sc_planes *fresh = &z->fresh[group].cuts;
    const int w = z->layer->outgoing + group;
    int old = -1, new = -1;
    const double level = group < z->layer->groups ? z->values[w] * z->cost[z->column[w]] : 0;
    sc_planes_highest(fresh, z->state, sc_planes_highest(shared, z->state, level, &old), &new);
    if (old < 0 && new < 0) return 0;
    *activity = spell_out(z, new < 0 ? shared : fresh, new < 0 ? old : new, group);
    return z->row[z->watched] - *activity > 2 * z->simplex.primal_tolerance + 1e-14 * fabs(*activity);
}

/* Takes in a violated cut of each group. The latest cuts are the tightest, so they are scanned first. */
static int separate(void *owner) {
    sc_lazy *z = owner;
    sc_simplex *s = &z->simplex;
    int taken = 0;
    observe(z, NULL);
    z->scanned_at = s->pivots + s->flipped;
    for (int group = 0; group <= z->layer->groups && s->updates.count < s->updates.room; group++) {
        sc_planes earlier = z->shared[group].cuts, latest = earlier;
        double activity;
        earlier.count = earlier.count > 1024 ? earlier.count / 256 * 192 : 0;
        if (earlier.count) latest.table += earlier.count, latest.count -= earlier.count;
        if (!find_violated(z, &latest, group, &activity) &&
            !(earlier.count && find_violated(z, &earlier, group, &activity)))
            continue;
        if (!take_in(z, activity)) {
            z->full = !taken;
            break;
        }
        taken++;
    }
    return taken;
}

/* Takes in the cut that most sharply blocks the ray of an unbounded solve. */
static int block_ray(sc_lazy *z) {
    const sc_layer *l = z->layer;
    sc_simplex *s = &z->simplex;
    const sc_planes *best = NULL;
    int best_cut = 0, best_group = 0;
    observe(z, s->ray);
    double sharpest = 0;
    for (int w = 0; w < z->watched; w++) sharpest = sc_min(-1e-10 * fabs(z->values[w]), sharpest);
    for (int group = 0; group <= l->groups; group++)
        for (int part = 0; part < 2; part++) {
            const sc_planes *cuts = part ? &z->fresh[group].cuts : &z->shared[group].cuts;
            for (int k = 0; k < cuts->count; k++) {
                const double rate = spell_out(z, cuts, k, group);
                if (rate < sharpest) sharpest = rate, best = cuts, best_cut = k, best_group = group;
            }
        }
    if (!best) return 0;
    observe(z, NULL);
    z->full = !take_in(z, spell_out(z, best, best_cut, best_group));
    return !z->full;
}

/* ---- Solving ---- */

static void realize(sc_lazy *z, const double *incoming, const double *outcome, double radius) {
    const sc_layer *l = z->layer;
    const sc_stage *g = l->stage;
    const int columns = g->variables - g->rows, boxed = radius < INFINITY;
    memcpy(z->lower + columns, g->base + columns, (size_t)g->rows * sizeof *z->lower);
    memcpy(z->upper + columns, g->base + g->width + columns, (size_t)g->rows * sizeof *z->upper);
    for (int w = 0; w < l->outgoing && z->boxed; w++)
        z->lower[z->column[w]] = g->base[z->column[w]], z->upper[z->column[w]] = g->base[g->width + z->column[w]];
    for (int t = 0; t < g->targets; t++) *z->targets[t] = sc_stage_target(g, t, outcome);
    for (int e = 0; e < l->links; e++) {
        const int component = l->link_component[e];
        const double used = l->link_weight[e] * incoming[l->link_state[e]] * (component < 0 ? 1 : outcome[component]);
        z->lower[columns + l->link_row[e]] -= used, z->upper[columns + l->link_row[e]] -= used;
    }
    for (int w = 0; w < l->outgoing && boxed; w++) {
        double *lower = z->lower + z->column[w], *upper = z->upper + z->column[w];
        const double reach = radius / l->state_scale[w];
        if (*lower == -INFINITY) *lower = sc_min(*upper, 0) - reach;
        if (*upper == INFINITY) *upper = sc_max(*lower, 0) + reach;
    }
    const int modelled = l->groups && z->shared->cuts.count + z->fresh->cuts.count > 0;
    for (int w = l->outgoing; w < z->watched; w++)
        z->lower[z->column[w]] = modelled ? -INFINITY : 0, z->upper[z->column[w]] = modelled ? INFINITY : 0;
    z->priced &= g->shares_duals && !boxed && !z->boxed && modelled == z->modelled;
    z->boxed = boxed, z->modelled = modelled;
}

static sc_status solve_from_here(sc_lazy *z) {
    sc_simplex *s = &z->simplex;
    int factored = z->ready && z->layer->stage->shares_factors;
    for (int round = 0; round < 100 + 20 * z->watched; round++) {
        if (!factored || s->updates.count == s->updates.room)
            z->ready = z->ready ? sc_simplex_refactor(s, &s->own) : sc_simplex_restore(s, s->state, NULL);
        if (!(factored = z->ready)) break;
        z->scanned_at = -1;
        const sc_status status = sc_simplex_solve(s, z->priced ? s->reduced : NULL);
        z->pivots += s->pivots, z->priced = status == SC_OPTIMAL;
        if (z->full) break;
        if (!z->slots || status == SC_INFEASIBLE || status == SC_UNDECIDED) return status;
        if (status == SC_OPTIMAL && z->scanned_at == s->pivots + s->flipped) return status;
        /* The primal method has had the last word, and it knows only the cuts in the slots. */
        if (s->updates.count == s->updates.room) continue;
        if (!(status == SC_OPTIMAL ? separate(z) : block_ray(z))) return z->full ? SC_UNDECIDED : status;
    }
    return SC_UNDECIDED;
}

sc_status sc_lazy_solve(sc_lazy *z, const double *incoming, const double *outcome, double radius) {
    sc_status status = SC_UNDECIDED;
    z->full = 0;
    realize(z, incoming, outcome, radius);
    for (int attempt = 0; attempt < 2 && status == SC_UNDECIDED && !z->full; attempt++)
        if ((status = solve_from_here(z)) == SC_UNDECIDED && !z->full) sc_lazy_load(z, NULL);
    return status;
}

static sc_status resolve(void *owner, int tighter) {
    sc_lazy *z = owner;
    z->priced &= tighter;
    return solve_from_here(z);
}

sc_status sc_lazy_branch(sc_lazy *z) {
    sc_search search = {&z->simplex, z->lower, z->upper, resolve, z, 4000};
    sc_brancher_forget(z->brancher);
    const sc_status status = sc_branch(z->brancher, &search);
    z->priced = 0;
    return status;
}
