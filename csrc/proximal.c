#include "proximal.h"

#include "support.h"

#define MOST SC_MOST_BINDING
#define DAMPING 1e-10 /* makes a singular Newton system give a long step along its null space */

/* Member 0 of the working set is the key: a cut whose multiplier is 1 less those of the others. */
typedef struct {
    const sc_proximal *p;
    int count, member[MOST];
    double sign[MOST], residual[MOST], change[MOST], system[MOST][MOST];
    double *y, *d, *z, *dz, *enter, *leave, *edges;
} state;

static const double *normal(const sc_proximal *p, int i) {
    return i < p->rows ? p->matrix + (size_t)i * p->columns : p->slopes + (size_t)(i - p->rows) * p->columns;
}

static double unit(const sc_proximal *p, int i) { return i < p->rows ? 1 : p->steepness; }

/* How far a row is above the side that `sign` names, or a cut above `level`. */
static double excess(const state *s, int i, double sign, double level) {
    const sc_proximal *p = s->p;
    const double used = sc_dot(normal(p, i), s->d, p->columns);
    if (i >= p->rows) return p->values[i - p->rows] + used - level;
    return used - (sign > 0 ? p->upper : p->lower)[p->columns + i];
}

static void join(state *s, int i, double sign) { s->member[s->count] = i, s->sign[s->count++] = sign; }

/* Makes the heaviest cut the key, and brings z and d up to the multipliers. */
static void follow(state *s) {
    const sc_proximal *p = s->p;
    int key = -1;
    double total = 0;
    for (int k = 0; k < s->count; k++)
        if (s->member[k] >= p->rows) {
            total += s->y[s->member[k]];
            if (key < 0 || s->y[s->member[k]] > s->y[s->member[key]]) key = k;
        }
    const int heaviest = s->member[key];
    s->member[key] = s->member[0], s->sign[key] = s->sign[0];
    s->member[0] = heaviest, s->sign[0] = 1;
    memset(s->z, 0, (size_t)p->columns * sizeof *s->z);
    for (int k = 0; k < s->count; k++) {
        const int i = s->member[k];
        if (i >= p->rows) s->y[i] /= total;
        const double *a = normal(p, i), pull = -s->y[i] / p->weight;
        for (int j = 0; j < p->columns; j++) s->z[j] += pull * a[j];
    }
    for (int j = 0; j < p->columns; j++) s->d[j] = sc_min(sc_max(s->z[j], p->lower[j]), p->upper[j]);
}

/* Returns the most violated row or cut, or -1. */
static int price(const state *s, double level, double *sign) {
    const sc_proximal *p = s->p;
    double worst = 4 * p->tolerance;
    int found = -1;
    for (int i = 0; i < p->rows + p->cuts; i++)
        for (int side = 1; side >= (i < p->rows ? -1 : 1); side -= 2) {
            if (i < p->rows && isinf((side > 0 ? p->upper : p->lower)[p->columns + i])) continue;
            const double violation = side * excess(s, i, side, level) / unit(p, i);
            if (violation > worst) worst = violation, found = i, *sign = side;
        }
    return found;
}

/* Fills `change` and `dz` with the Newton step. Returns 0 if round-off prevents it. */
static int aim(state *s) {
    const sc_proximal *p = s->p;
    const int n = p->columns;
    const double *key = normal(p, s->member[0]);
    for (int k = 1; k < s->count; k++) {
        const double *a = normal(p, s->member[k]), cut = s->member[k] >= p->rows;
        double *edge = s->edges + (size_t)k * n, *row = s->system[k];
        for (int j = 0; j < n; j++) edge[j] = a[j] - cut * key[j];
        const double damping = DAMPING * (sc_dot(edge, edge, n) + DAMPING * pow(unit(p, s->member[k]), 2));
        for (int j = 0; j < n; j++) edge[j] = s->z[j] > p->lower[j] && s->z[j] < p->upper[j] ? edge[j] : 0;
        for (int l = 1; l < k; l++) {
            const double entry = sc_dot(edge, s->edges + (size_t)l * n, n);
            row[l] = (entry - sc_dot(row + 1, s->system[l] + 1, l - 1)) / s->system[l][l];
        }
        const double square = sc_dot(edge, edge, n) + damping - sc_dot(row + 1, row + 1, k - 1);
        if (!(square > 0)) return 0;
        row[k] = sqrt(square);
        s->change[k] = (p->weight * s->residual[k] - sc_dot(row + 1, s->change + 1, k - 1)) / row[k];
    }
    s->change[0] = 0;
    for (int k = s->count - 1; k > 0; k--) {
        s->change[k] /= s->system[k][k];
        for (int l = 1; l < k; l++) s->change[l] -= s->system[k][l] * s->change[k];
        if (s->member[k] >= p->rows) s->change[0] -= s->change[k];
    }
    memset(s->dz, 0, (size_t)n * sizeof *s->dz);
    for (int k = 0; k < s->count; k++) {
        const double *a = normal(p, s->member[k]), pull = -s->change[k] / p->weight;
        for (int j = 0; j < n; j++) s->dz[j] += pull * a[j];
    }
    return 1;
}

/* The best length up to `longest`. The dual's slope falls for as long as some column is inside the box. */
static double search(state *s, double longest) {
    const sc_proximal *p = s->p;
    double slope = sc_dot(s->residual + 1, s->change + 1, s->count - 1) / p->weight, t = 0;
    for (int j = 0; j < p->columns; j++) {
        const double rate = s->dz[j] != 0 ? 1 / s->dz[j] : 1;
        const double low = (p->lower[j] - s->z[j]) * rate, high = (p->upper[j] - s->z[j]) * rate;
        s->enter[j] = sc_min(low, high), s->leave[j] = sc_max(low, high);
    }
    while (t < longest) {
        double curvature = 0, next = longest;
        for (int j = 0; j < p->columns; j++)
            if (s->enter[j] > t)
                next = sc_min(next, s->enter[j]);
            else if (s->leave[j] > t)
                next = sc_min(next, s->leave[j]), curvature += s->dz[j] * s->dz[j];
        if (curvature > 0 && curvature * (next - t) >= slope) return sc_min(t + slope / curvature, next);
        slope -= curvature * (next - t), t = next;
    }
    return longest;
}

/* Moves the multipliers, and drops the member whose own reaches zero. Returns 0 if the dual has no end. */
static int advance(state *s) {
    double longest = INFINITY;
    int blocking = -1;
    for (int k = 0; k < s->count; k++)
        if (s->sign[k] * s->change[k] < 0 && -s->y[s->member[k]] / s->change[k] < longest)
            longest = -s->y[s->member[k]] / s->change[k], blocking = k;
    const double t = search(s, longest);
    if (!isfinite(t)) return 0;
    for (int k = 0; k < s->count; k++)
        s->y[s->member[k]] = s->sign[k] * sc_max(s->sign[k] * (s->y[s->member[k]] + t * s->change[k]), 0);
    if (t == longest) {
        s->y[s->member[blocking]] = 0;
        s->count--, s->member[blocking] = s->member[s->count], s->sign[blocking] = s->sign[s->count];
    }
    return 1;
}

static void begin(state *s) {
    const sc_proximal *p = s->p;
    int top = 0, has_cut = 0;
    for (int i = 0; i < p->rows + p->cuts; i++) {
        const double y = s->y[i];
        const int usable = i < p->rows ? y != 0 && isfinite((y > 0 ? p->upper : p->lower)[p->columns + i]) : y > 0;
        if (usable && isfinite(y) && s->count < MOST - 1)
            join(s, i, y > 0 ? 1 : -1), has_cut |= i >= p->rows;
        else
            s->y[i] = 0;
    }
    if (has_cut) return;
    for (int k = 0; k < p->cuts; k++) top = p->values[k] > p->values[top] ? k : top;
    join(s, p->rows + top, 1), s->y[p->rows + top] = 1;
}

static int iterate(state *s) {
    const sc_proximal *p = s->p;
    for (int steps = 0; steps < 8 * MOST; steps++) {
        follow(s);
        const double level = excess(s, s->member[0], 1, 0);
        int settled = 1;
        if (!isfinite(level)) break;
        for (int k = 1; k < s->count; k++) {
            s->residual[k] = excess(s, s->member[k], s->sign[k], level);
            settled &= fabs(s->residual[k]) <= p->tolerance * unit(p, s->member[k]);
        }
        if (settled) {
            double sign = 1;
            const int i = price(s, level, &sign);
            if (i < 0) return steps;
            if (s->count == MOST || s->y[i] != 0) break;
            s->residual[s->count] = excess(s, i, sign, level);
            join(s, i, sign);
        }
        if (!aim(s) || !advance(s)) break;
    }
    return -1;
}

int sc_proximal_step(const sc_proximal *problem, double *d, double *multipliers) {
    const size_t n = (size_t)problem->columns;
    double *block = malloc(((4 + MOST) * n + 1) * sizeof *block);
    if (!block) return -1;
    state s;
    s.p = problem, s.count = 0, s.y = multipliers, s.d = d;
    s.z = block, s.dz = block + n, s.enter = block + 2 * n, s.leave = block + 3 * n, s.edges = block + 4 * n;
    begin(&s);
    const int steps = iterate(&s);
    free(block);
    return steps;
}
