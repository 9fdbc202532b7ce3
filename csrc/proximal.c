#include "proximal.h"

#include "support.h"

/* This share of each diagonal entry is added to the Newton system, so that a singular one gives a long step along its
 * null space. More is more stable, and takes more steps. */
#define DAMPING 1e-10
/* A row or cut joins the working set if it is violated by this many tolerances. More avoids cycling on round-off, and
 * accepts a less accurate step. */
#define JOINING_TOLERANCES 4
/* The method gives up after this many steps. More waste time on programs that a general solver does better. */
#define MOST_STEPS (8 * SC_MOST_BINDING)

/* Rows and cuts are numbered together, with the rows first. In the code, i is such a number, k a member of the working
 * set, and j a column. Member 0 is the key: a cut whose multiplier is 1 less those of the other cuts. */
typedef struct {
    const sc_proximal *problem;
    int count, member[SC_MOST_BINDING];
    double sign[SC_MOST_BINDING];     /* 1 for a cut or a row's upper side, and -1 for a lower side */
    double residual[SC_MOST_BINDING]; /* how far each member is from binding */
    double change[SC_MOST_BINDING];   /* the Newton step in the multipliers */
    double system[SC_MOST_BINDING][SC_MOST_BINDING]; /* the Cholesky factor of the Newton system */
    double *edges;       /* each member's normal, less the key's for a cut, on the columns inside the box */
    double *multipliers; /* of all rows and cuts */

    /* These go by column. */
    double *unclipped;     /* the best step for the multipliers, if there were no box */
    double *step;          /* the same, clipped to the box */
    double *drift;         /* how `unclipped` changes along the Newton step */
    double *enter, *leave; /* the lengths of that step at which the column enters and leaves the box */
} state;

static const double *normal(const sc_proximal *problem, int i) {
    if (i < problem->rows) return problem->matrix + (size_t)i * problem->columns;
    return problem->slopes + (size_t)(i - problem->rows) * problem->columns;
}

/* The length of a normal, roughly, which turns a violation into a distance. */
static double unit(const sc_proximal *problem, int i) { return i < problem->rows ? 1 : problem->steepness; }

/* Returns how far a row is above the side that `sign` names, or a cut above `level`. */
static double excess(const state *self, int i, double sign, double level) {
    const sc_proximal *problem = self->problem;
    const double used = sc_dot(normal(problem, i), self->step, problem->columns);
    if (i >= problem->rows) return problem->values[i - problem->rows] + used - level;
    return used - (sign > 0 ? problem->upper : problem->lower)[problem->columns + i];
}

static void join(state *self, int i, double sign) {
    self->member[self->count] = i;
    self->sign[self->count] = sign;
    self->count++;
}

/* Makes the cut with the largest multiplier the key, and computes the step that the multipliers call for. */
static void update_step(state *self) {
    const sc_proximal *problem = self->problem;
    int key = -1;
    double total = 0;
    for (int k = 0; k < self->count; k++) {
        if (self->member[k] < problem->rows) continue;
        const double multiplier = self->multipliers[self->member[k]];
        total += multiplier;
        if (key < 0 || multiplier > self->multipliers[self->member[key]]) key = k;
    }
    const int heaviest = self->member[key];
    self->member[key] = self->member[0];
    self->sign[key] = self->sign[0];
    self->member[0] = heaviest;
    self->sign[0] = 1;
    memset(self->unclipped, 0, (size_t)problem->columns * sizeof *self->unclipped);
    for (int k = 0; k < self->count; k++) {
        const int i = self->member[k];
        if (i >= problem->rows) self->multipliers[i] /= total;
        const double *slope = normal(problem, i), pull = -self->multipliers[i] / problem->weight;
        for (int j = 0; j < problem->columns; j++) self->unclipped[j] += pull * slope[j];
    }
    for (int j = 0; j < problem->columns; j++)
        self->step[j] = sc_min(sc_max(self->unclipped[j], problem->lower[j]), problem->upper[j]);
}

/* Returns the most violated row or cut and sets its `sign`, or returns -1. */
static int price(const state *self, double level, double *sign) {
    const sc_proximal *problem = self->problem;
    double worst = JOINING_TOLERANCES * problem->tolerance;
    int found = -1;
    for (int i = 0; i < problem->rows + problem->cuts; i++)
        for (int side = 1; side >= (i < problem->rows ? -1 : 1); side -= 2) {
            const double *sides = (side > 0 ? problem->upper : problem->lower) + problem->columns;
            if (i < problem->rows && isinf(sides[i])) continue;
            const double violation = side * excess(self, i, side, level) / unit(problem, i);
            if (violation > worst) {
                worst = violation;
                found = i;
                *sign = side;
            }
        }
    return found;
}

/* Fills `change` and `drift` with the Newton step, which solves (E E' + damping) change = weight * residual, where E
 * holds the edges. Each member adds a row to the Cholesky factor. Returns 0 if round-off prevents it. */
static int newton_step(state *self) {
    const sc_proximal *problem = self->problem;
    const int columns = problem->columns;
    const double *key = normal(problem, self->member[0]);
    for (int k = 1; k < self->count; k++) {
        const double *slope = normal(problem, self->member[k]), cut = self->member[k] >= problem->rows;
        double *edge = self->edges + (size_t)k * columns, *row = self->system[k];
        for (int j = 0; j < columns; j++) edge[j] = slope[j] - cut * key[j];
        const double least = DAMPING * pow(unit(problem, self->member[k]), 2); /* for an edge of length zero */
        const double damping = DAMPING * (sc_dot(edge, edge, columns) + least);
        for (int j = 0; j < columns; j++) {
            const int inside = self->unclipped[j] > problem->lower[j] && self->unclipped[j] < problem->upper[j];
            edge[j] = inside ? edge[j] : 0;
        }
        for (int l = 1; l < k; l++) {
            const double entry = sc_dot(edge, self->edges + (size_t)l * columns, columns);
            row[l] = (entry - sc_dot(row + 1, self->system[l] + 1, l - 1)) / self->system[l][l];
        }
        const double square = sc_dot(edge, edge, columns) + damping - sc_dot(row + 1, row + 1, k - 1);
        if (!(square > 0)) return 0;
        row[k] = sqrt(square);
        self->change[k] = (problem->weight * self->residual[k] - sc_dot(row + 1, self->change + 1, k - 1)) / row[k];
    }
    self->change[0] = 0;
    for (int k = self->count - 1; k > 0; k--) {
        self->change[k] /= self->system[k][k];
        for (int l = 1; l < k; l++) self->change[l] -= self->system[k][l] * self->change[k];
        if (self->member[k] >= problem->rows) self->change[0] -= self->change[k];
    }
    memset(self->drift, 0, (size_t)columns * sizeof *self->drift);
    for (int k = 0; k < self->count; k++) {
        const double *slope = normal(problem, self->member[k]), pull = -self->change[k] / problem->weight;
        for (int j = 0; j < columns; j++) self->drift[j] += pull * slope[j];
    }
    return 1;
}

/* Returns the best length of the Newton step, up to `longest`. The dual is piecewise quadratic along it, and its
 * slope falls for as long as some column is inside the box. */
static double line_search(state *self, double longest) {
    const sc_proximal *problem = self->problem;
    double slope = sc_dot(self->residual + 1, self->change + 1, self->count - 1) / problem->weight, length = 0;
    for (int j = 0; j < problem->columns; j++) {
        const double rate = self->drift[j] != 0 ? 1 / self->drift[j] : 1;
        const double low = (problem->lower[j] - self->unclipped[j]) * rate;
        const double high = (problem->upper[j] - self->unclipped[j]) * rate;
        self->enter[j] = sc_min(low, high);
        self->leave[j] = sc_max(low, high);
    }
    while (length < longest) {
        double curvature = 0, next = longest;
        for (int j = 0; j < problem->columns; j++) {
            if (self->enter[j] > length) {
                next = sc_min(next, self->enter[j]);
            } else if (self->leave[j] > length) {
                next = sc_min(next, self->leave[j]);
                curvature += self->drift[j] * self->drift[j];
            }
        }
        if (curvature > 0 && curvature * (next - length) >= slope) return sc_min(length + slope / curvature, next);
        slope -= curvature * (next - length);
        length = next;
    }
    return longest;
}

/* Moves the multipliers, and drops the member whose multiplier reaches zero. Returns 0 if the dual is unbounded. */
static int advance(state *self) {
    double longest = INFINITY;
    int blocking = -1;
    for (int k = 0; k < self->count; k++) {
        if (!(self->sign[k] * self->change[k] < 0)) continue;
        const double to_zero = -self->multipliers[self->member[k]] / self->change[k];
        if (to_zero < longest) {
            longest = to_zero;
            blocking = k;
        }
    }
    const double length = line_search(self, longest);
    if (!isfinite(length)) return 0;
    for (int k = 0; k < self->count; k++) {
        const double moved = self->multipliers[self->member[k]] + length * self->change[k];
        self->multipliers[self->member[k]] = self->sign[k] * sc_max(self->sign[k] * moved, 0);
    }
    if (length == longest) {
        self->multipliers[self->member[blocking]] = 0;
        self->count--;
        self->member[blocking] = self->member[self->count];
        self->sign[blocking] = self->sign[self->count];
    }
    return 1;
}

/* Builds the working set from the guessed multipliers. If they name no cut, the highest one joins. */
static void begin(state *self) {
    const sc_proximal *problem = self->problem;
    int top = 0, has_cut = 0;
    for (int i = 0; i < problem->rows + problem->cuts; i++) {
        const double guess = self->multipliers[i];
        const double *sides = (guess > 0 ? problem->upper : problem->lower) + problem->columns;
        const int usable = i < problem->rows ? guess != 0 && isfinite(sides[i]) : guess > 0;
        if (usable && isfinite(guess) && self->count < SC_MOST_BINDING - 1) {
            join(self, i, guess > 0 ? 1 : -1);
            has_cut |= i >= problem->rows;
        } else {
            self->multipliers[i] = 0;
        }
    }
    if (has_cut) return;
    for (int k = 0; k < problem->cuts; k++) top = problem->values[k] > problem->values[top] ? k : top;
    join(self, problem->rows + top, 1);
    self->multipliers[problem->rows + top] = 1;
}

/* Takes Newton steps until every member binds, and then adds the most violated row or cut, until there is none. */
static int iterate(state *self) {
    const sc_proximal *problem = self->problem;
    for (int steps = 0; steps < MOST_STEPS; steps++) {
        update_step(self);
        const double level = excess(self, self->member[0], 1, 0);
        int all_bind = 1;
        if (!isfinite(level)) break;
        for (int k = 1; k < self->count; k++) {
            self->residual[k] = excess(self, self->member[k], self->sign[k], level);
            all_bind &= fabs(self->residual[k]) <= problem->tolerance * unit(problem, self->member[k]);
        }
        if (all_bind) {
            double sign = 1;
            const int i = price(self, level, &sign);
            if (i < 0) return steps;
            if (self->count == SC_MOST_BINDING || self->multipliers[i] != 0) break;
            self->residual[self->count] = excess(self, i, sign, level);
            join(self, i, sign);
        }
        if (!newton_step(self) || !advance(self)) break;
    }
    return -1;
}

int sc_proximal_step(const sc_proximal *problem, double *step, double *multipliers) {
    const size_t columns = (size_t)problem->columns;
    double *block = malloc(((4 + SC_MOST_BINDING) * columns + 1) * sizeof *block);
    if (!block) return -1;
    state self;
    self.problem = problem;
    self.count = 0;
    self.multipliers = multipliers;
    self.step = step;
    self.unclipped = block;
    self.drift = block + columns;
    self.enter = block + 2 * columns;
    self.leave = block + 3 * columns;
    self.edges = block + 4 * columns;
    begin(&self);
    const int steps = iterate(&self);
    free(block);
    return steps;
}
