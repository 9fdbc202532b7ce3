#include "descent.h"

#include "support.h"

#define FLAT 1e-11         /* a rate of descent below this share of the terms that make it is round-off */
#define SMALLEST_RISE 1e-9 /* along a unit direction, as a share of a row's largest slope */
#define NUDGE 1e-13        /* rows are lowered by about this share of their size, which breaks ties */

/* What a slot of the basis holds still. A tie is a row that equals its group's key. */
enum { NOTHING, AT_LOWER, AT_UPPER, FIXED, CONSTRAINT, TIE };

typedef struct {
    const sc_maxima *p;
    int n, width, height; /* columns; and columns and rows, padded */
    double weight;        /* of a maximum */
    double *x, *by_column, *value, *rise, *largest;
    double *edges; /* edge i raises what slot i holds by 1, and leaves the others */
    double *rate, *length, *gradient, *terms, *direction, *row, *sum, *crossing, *surplus;
    int *kind, *held, *group_of, *key, *next;
    char *active;
} descent;

static void layout(void *owner, sc_arena *arena) {
    descent *d = owner;
    double **by_place[] = {&d->x, &d->rate, &d->length, &d->gradient, &d->terms, &d->direction, &d->row, &d->sum};
    for (size_t a = 0; a < sizeof by_place / sizeof *by_place; a++) SC_TAKE(arena, *by_place[a], d->width);
    SC_TAKE(arena, d->by_column, (size_t)d->n * d->height);
    SC_TAKE(arena, d->edges, (size_t)d->n * d->width);
    SC_TAKE(arena, d->value, d->height), SC_TAKE(arena, d->rise, d->height), SC_TAKE(arena, d->largest, d->height);
    SC_TAKE(arena, d->group_of, d->height), SC_TAKE(arena, d->active, d->height);
    SC_TAKE(arena, d->kind, d->n), SC_TAKE(arena, d->held, d->n);
    SC_TAKE(arena, d->crossing, d->p->groups), SC_TAKE(arena, d->surplus, d->p->groups);
    SC_TAKE(arena, d->key, d->p->groups), SC_TAKE(arena, d->next, d->p->groups);
}

SC_INLINE void add(double *restrict y, const double *restrict x, double step, int count) {
    for (int j = 0; j < count; j++) y[j] += step * x[j];
}

SC_INLINE double *edge(const descent *d, int slot) { return d->edges + (size_t)slot * d->width; }
SC_INLINE const double *slopes(const descent *d, int k) { return d->p->slopes + (size_t)k * d->n; }
SC_INLINE int is_tie(const descent *d, int i, int g) { return d->kind[i] == TIE && d->group_of[d->held[i]] == g; }

/* out = every row's slopes times a vector, four of its nonzeros at a time. */
SC_INLINE void multiply(const descent *d, const double *vector, double *restrict out) {
    memset(out, 0, (size_t)d->height * sizeof *out);
    for (int j = 0; j < d->n;) {
        const double *column[4] = {d->by_column, d->by_column, d->by_column, d->by_column};
        double factor[4] = {0};
        for (int found = 0; found < 4 && j < d->n; j++)
            if (vector[j] != 0) column[found] = d->by_column + (size_t)j * d->height, factor[found++] = vector[j];
        const double *restrict a = column[0], *restrict b = column[1], *restrict c = column[2], *restrict e = column[3];
        for (int k = 0; k < d->height; k++)
            out[k] += (factor[0] * a[k] + factor[1] * b[k]) + (factor[2] * c[k] + factor[3] * e[k]);
    }
}

SC_INLINE void count_key(descent *d, int k, double sign) {
    const double *row = slopes(d, k), share = sign * d->weight;
    for (int j = 0; j < d->n; j++) d->gradient[j] += share * row[j], d->terms[j] += share * fabs(row[j]);
}

SC_INLINE void change_key(descent *d, int g, int k) {
    count_key(d, d->key[g], -1), count_key(d, d->key[g] = k, 1);
}

SC_INLINE void begin(descent *d, const double *x) {
    const sc_maxima *p = d->p;
    uint32_t noise = 1;
    for (int j = 0; j < d->n; j++) {
        d->x[j] = x[j], d->held[j] = j, d->length[j] = edge(d, j)[j] = 1;
        d->kind[j] = p->lower[j] == p->upper[j] ? FIXED : x[j] <= p->lower[j] ? AT_LOWER : NOTHING;
        if (d->kind[j] == NOTHING && x[j] >= p->upper[j]) d->kind[j] = AT_UPPER;
        d->gradient[j] = p->cost[j], d->terms[j] = fabs(p->cost[j]);
    }
    for (int k = 0; k < p->rows; k++) {
        double value = p->constants[k], size = fabs(value), largest = 0;
        for (int j = 0; j < d->n; j++) {
            const double slope = d->by_column[(size_t)j * d->height + k] = slopes(d, k)[j];
            value += slope * x[j], size += fabs(slope * x[j]), largest = sc_max(fabs(slope), largest);
        }
        noise = noise * 1664525u + 1013904223u;
        d->value[k] = (k < p->start[p->groups] ? value : sc_min(value, 0)) - NUDGE * size * (1 + noise * 0x1p-32);
        d->largest[k] = largest;
    }
    for (int g = 0; g < p->groups; g++) {
        int best = p->start[g];
        for (int k = best; k < p->start[g + 1]; k++) d->group_of[k] = g, best = d->value[k] > d->value[best] ? k : best;
        count_key(d, d->key[g] = best, 1);
    }
}

SC_INLINE int is_steeper(const descent *d, const double *along, double square, double rate, double *best) {
    if (!(rate < 0 && rate * rate > *best * square)) return 0;
    double size = 0;
    for (int j = 0; j < d->n; j++) size += fabs(along[j]) * d->terms[j];
    if (-rate <= FLAT * size) return 0;
    *best = rate * rate / square;
    return 1;
}

/* The edge along which all ties of a group rise above its key. Returns one of their slots. */
SC_INLINE int key_edge(descent *d, int g) {
    int last = -1;
    memset(d->sum, 0, (size_t)d->width * sizeof *d->sum);
    for (int i = 0; i < d->n; i++)
        if (is_tie(d, i, g)) add(d->sum, edge(d, last = i), 1, d->width);
    return last;
}

/* Frees the slot with the steepest edge and sets the direction; or returns -1 at an optimum. */
SC_INLINE int release(descent *d) {
    double best = 0, sign = 0;
    int slot = -1, group = -1;
    for (int g = 0; g < d->p->groups; g++) d->surplus[g] = d->weight;
    for (int i = 0; i < d->n; i++) {
        const int kind = d->kind[i];
        const double rate = d->rate[i] = sc_dot(edge(d, i), d->gradient, d->width);
        const double way = kind == FIXED ? 0 : kind == AT_LOWER || (kind == NOTHING && rate < 0) ? 1 : -1;
        if (kind == TIE) d->surplus[d->group_of[d->held[i]]] += rate;
        if (is_steeper(d, edge(d, i), d->length[i], way * rate, &best)) slot = i, sign = way;
    }
    for (int g = 0; g < d->p->groups; g++)
        if (d->surplus[g] < 0 && key_edge(d, g) >= 0 &&
            is_steeper(d, d->sum, sc_dot(d->sum, d->sum, d->width), d->surplus[g], &best))
            group = g;
    if (group >= 0) { /* a tie becomes the key, and its slot holds the old key */
        const int old = d->key[group];
        slot = key_edge(d, group), sign = -1;
        for (int j = 0; j < d->n; j++) edge(d, slot)[j] = -d->sum[j];
        d->length[slot] = sc_dot(d->sum, d->sum, d->width);
        d->active[d->held[slot]] = 0;
        change_key(d, group, d->held[slot]);
        d->held[slot] = old;
    }
    if (slot < 0) return -1;
    if (d->kind[slot] >= CONSTRAINT) d->active[d->held[slot]] = 0;
    d->kind[slot] = NOTHING;
    sign /= sqrt(d->length[slot]);
    for (int j = 0; j < d->n; j++) d->direction[j] = sign * edge(d, slot)[j];
    return slot;
}

/* Where a row of the group next overtakes its key. */
SC_INLINE void find_crossing(descent *d, int g) {
    const int key = d->key[g];
    const double top = d->value[key], pace = d->rise[key], size = d->largest[key];
    double gap = 1, gain = 0;
    for (int k = d->p->start[g]; k < d->p->start[g + 1]; k++) {
        const double its_gain = d->rise[k] - pace, its_gap = sc_max(top - d->value[k], 0);
        if ((its_gap * gain < gap * its_gain) & (its_gain > SMALLEST_RISE * (size + d->largest[k])) & !d->active[k])
            gap = its_gap, gain = its_gain, d->next[g] = k;
    }
    d->crossing[g] = gain > 0 ? gap / gain : INFINITY;
}

/* Goes along the direction while the function falls, and says what the slot holds then. Returns 0 if it has no end. */
SC_INLINE int step(descent *d, int slot) {
    const sc_maxima *p = d->p;
    double most = INFINITY, rate = sc_dot(d->direction, d->gradient, d->width);
    const double flat = 1e-6 * rate;
    int kind = NOTHING, held = 0;
    multiply(d, d->direction, d->rise);
    for (int j = 0; j < d->n; j++) {
        const double pace = d->direction[j], room = pace > 0 ? p->upper[j] - d->x[j] : d->x[j] - p->lower[j];
        if (fabs(pace) > SMALLEST_RISE && sc_max(room, 0) < most * fabs(pace))
            most = sc_max(room, 0) / fabs(pace), kind = pace > 0 ? AT_UPPER : AT_LOWER, held = j;
    }
    for (int k = p->start[p->groups]; k < p->rows; k++)
        if (!d->active[k] && d->rise[k] > SMALLEST_RISE * d->largest[k] && sc_max(-d->value[k], 0) < most * d->rise[k])
            most = sc_max(-d->value[k], 0) / d->rise[k], kind = CONSTRAINT, held = k;
    for (int g = 0; g < p->groups; g++) find_crossing(d, g);
    for (;;) {
        int g = 0;
        for (int h = 1; h < p->groups; h++) g = d->crossing[h] < d->crossing[g] ? h : g;
        if (!(d->crossing[g] < most)) break;
        const int k = d->next[g];
        int tied = 0; /* going past this kink would undo the ties that its group has */
        for (int i = 0; i < d->n; i++) tied |= is_tie(d, i, g);
        if ((rate += d->weight * (d->rise[k] - d->rise[d->key[g]])) >= flat || tied) {
            most = d->crossing[g], kind = TIE, held = k;
            break;
        }
        change_key(d, g, k), find_crossing(d, g);
    }
    add(d->x, d->direction, most, d->width), add(d->value, d->rise, most, d->height);
    d->kind[slot] = kind, d->held[slot] = held;
    return kind != NOTHING;
}

/* Puts the slopes of what a slot holds into `row`, and returns its constant. */
SC_INLINE double load(descent *d, int slot) {
    const int k = d->held[slot], kind = d->kind[slot];
    memset(d->row, 0, (size_t)d->width * sizeof *d->row);
    if (kind < CONSTRAINT) {
        d->row[k] = 1;
        return kind == AT_UPPER ? -d->p->upper[k] : -d->p->lower[k];
    }
    add(d->row, slopes(d, k), 1, d->n);
    if (kind == CONSTRAINT) return d->p->constants[k];
    const int key = d->key[d->group_of[k]];
    add(d->row, slopes(d, key), -1, d->n);
    return d->p->constants[k] - d->p->constants[key];
}

SC_INLINE void pivot(descent *d, int slot) {
    const int k = d->held[slot], is_bound = d->kind[slot] < CONSTRAINT;
    double *own = edge(d, slot);
    load(d, slot);
    const double inverse = 1 / sc_dot(own, d->row, d->width);
    for (int j = 0; j < d->n; j++) own[j] *= inverse;
    d->length[slot] = sc_dot(own, own, d->width);
    for (int i = 0; i < d->n; i++) {
        double *other = edge(d, i);
        const double share = i == slot ? 0 : is_bound ? other[k] : sc_dot(other, d->row, d->width);
        if (share == 0) continue;
        add(other, own, -share, d->width);
        if (is_bound) other[k] = 0;
        d->length[i] = sc_dot(other, other, d->width);
    }
    if (!is_bound) d->active[k] = 1;
}

/* One step of iterative refinement against the true rows, for x and for the multipliers. */
SC_INLINE void finish(descent *d, double *x, double *multipliers) {
    const sc_maxima *p = d->p;
    memcpy(x, d->x, (size_t)d->n * sizeof *x);
    memcpy(d->gradient, p->cost, (size_t)d->n * sizeof *x);
    memset(multipliers, 0, (size_t)p->rows * sizeof *multipliers);
    for (int g = 0; g < p->groups; g++) count_key(d, d->key[g], 1), multipliers[d->key[g]] = d->weight;
    for (int i = 0; i < d->n; i++) {
        if (d->kind[i] == NOTHING) continue;
        const double constant = load(d, i);
        add(x, edge(d, i), -(constant + sc_dot(d->row, d->x, d->width)), d->n);
        add(d->gradient, d->row, -d->rate[i], d->width);
    }
    for (int i = 0; i < d->n; i++) {
        const int k = d->held[i], kind = d->kind[i];
        if (kind >= CONSTRAINT) multipliers[k] = -(d->rate[i] + sc_dot(edge(d, i), d->gradient, d->width));
        if (kind == TIE) multipliers[d->key[d->group_of[k]]] -= multipliers[k];
        if (kind != NOTHING && kind < CONSTRAINT) x[k] = kind == AT_UPPER ? p->upper[k] : p->lower[k];
    }
}

SC_INLINE int run(descent *d, int most_pivots, double *x, double *multipliers) {
    begin(d, x);
    for (int pivots = 0; pivots <= most_pivots; pivots++) {
        const int slot = release(d);
        if (slot < 0) return finish(d, x, multipliers), pivots;
        if (!step(d, slot)) return memcpy(x, d->direction, (size_t)d->n * sizeof *x), SC_DESCENT_UNBOUNDED;
        pivot(d, slot);
    }
    return SC_DESCENT_GAVE_UP;
}

static int run_portable(descent *d, int most, double *x, double *multipliers) { return run(d, most, x, multipliers); }
#ifdef SC_HAVE_AVX2
SC_AVX2 static int run_avx2(descent *d, int most, double *x, double *duals) { return run(d, most, x, duals); }
#endif

int sc_descend(const sc_maxima *p, int most_pivots, int portable, double *x, double *multipliers) {
    descent d = {.p = p, .n = p->columns, .width = sc_padded(p->columns), .height = sc_padded(p->rows)};
    int (*chosen)(descent *, int, double *, double *) = run_portable;
    void *block = sc_carve(layout, &d);
    if (!block) return SC_DESCENT_NO_MEMORY;
    d.weight = 1.0 / p->groups;
    (void)portable;
#ifdef SC_HAVE_AVX2
    if (!portable && __builtin_cpu_supports("avx2")) chosen = run_avx2;
#endif
    const int pivots = chosen(&d, most_pivots, x, multipliers);
    free(block);
    return pivots;
}
