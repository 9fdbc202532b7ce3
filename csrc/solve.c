/* Solves with a factorization and its updates. */
#include "factor.h"

#include "vector.h"

#define TINY 1e-14 /* entries of the inverse below this are round-off */

void sc_work_layout(sc_work *x, int rows, sc_arena *arena) {
    SC_TAKE(arena, x->value, sc_padded(rows));
    SC_TAKE(arena, x->pattern, sc_words(rows));
    SC_TAKE(arena, x->index, rows + 1);
}

void sc_work_clear(sc_work *x, int rows) {
    if (x->count * 6 > rows)
        memset(x->value, 0, (size_t)rows * sizeof *x->value);
    else
        for (int e = 0; e < x->count; e++) x->value[x->index[e]] = 0;
    memset(x->pattern, 0, (size_t)sc_words(rows) * sizeof *x->pattern);
    x->count = 0;
}

void sc_updates_layout(sc_updates *u, int rows, sc_arena *arena) {
    u->rows = rows;
    u->room = rows < 24 ? 2 * rows + 4 : 52;
    SC_TAKE(arena, u->position, u->room);
    SC_TAKE(arena, u->start, u->room + 1);
    SC_TAKE(arena, u->inverse_pivot, u->room);
    SC_TAKE(arena, u->index, (size_t)u->room * rows + 1);
    SC_TAKE(arena, u->value, (size_t)u->room * rows + 1);
    SC_TAKE(arena, u->dense, (size_t)u->room * rows);
    SC_TAKE(arena, u->pattern, (size_t)u->room * sc_words(rows));
}

void sc_updates_clear(sc_updates *u) {
    for (int t = 0; t < u->count && !u->inverse; t++) {
        double *dense = u->dense + (size_t)t * u->rows;
        for (int e = u->start[t]; e < u->start[t + 1]; e++) dense[u->index[e]] = 0;
    }
    u->count = 0;
}

void sc_updates_push(sc_updates *u, const sc_work *column, int position) {
    const int t = u->count++, words = sc_words(u->rows);
    if (u->inverse) {
        sc_vector.pivot(u->inverse, sc_padded(u->rows), u->rows, column->value, position);
        return;
    }
    double *dense = u->dense + (size_t)t * u->rows;
    int end = u->start[t];
    for (int e = 0; e < column->count; e++) {
        const int k = column->index[e];
        u->index[end] = k;
        u->value[end] = dense[k] = column->value[k];
        end += k != position;
    }
    dense[position] = 0;
    u->start[t + 1] = end;
    u->position[t] = position;
    u->inverse_pivot[t] = 1 / column->value[position];
    memcpy(u->pattern + (size_t)t * words, column->pattern, (size_t)words * sizeof *u->pattern);
}

void sc_updates_change_row(sc_updates *u, int position, const int *positions, const double *amounts, int count) {
    const int t = u->count++;
    if (u->inverse) {
        const int stride = sc_padded(u->rows);
        for (double *column = u->inverse; column < u->inverse + u->rows * stride; column += stride) {
            double sum = 0;
            for (int e = 0; e < count; e++) sum += amounts[e] * column[positions[e]];
            column[position] += sum;
        }
        return;
    }
    memcpy(u->index + u->start[t], positions, (size_t)count * sizeof *positions);
    memcpy(u->value + u->start[t], amounts, (size_t)count * sizeof *amounts);
    u->start[t + 1] = u->start[t] + count;
    u->position[t] = position, u->inverse_pivot[t] = 0;
}

void sc_updates_invert(sc_updates *u, const sc_factor *f, sc_work *scratch) {
    const sc_updates none = {.rows = u->rows};
    const int stride = sc_padded(u->rows);
    for (int k = 0; k < u->rows; k++) {
        sc_work_clear(scratch, u->rows);
        scratch->value[k] = 1;
        sc_set(scratch->pattern, k);
        sc_solve(f, &none, scratch);
        memcpy(u->inverse + k * stride, scratch->value, (size_t)stride * sizeof *u->inverse);
    }
}

static inline void eliminate(const sc_triangle *t, int k, double *restrict x, uint64_t *restrict pattern) {
    const double pivot = x[k];
    for (int e = t->start[k], end = t->start[k + 1]; e < end; e++) {
        const int i = t->index[e];
        x[i] -= pivot * t->value[e];
        sc_set(pattern, i);
    }
}

/* In a small basis the pattern stays in two registers: `near` is the word being walked, and `far` the other. */
static inline void sweep_small(const sc_triangle *t, int words, sc_work *x, int forward) {
    double *restrict value = x->value;
    for (int pass = 0; pass < words; pass++) {
        const int w = forward ? pass : words - 1 - pass;
        uint64_t near = x->pattern[w], far = 0;
        for (uint64_t bits = near & t->occupied[w]; bits;) {
            const int bit = forward ? sc_lowest_bit(bits) : sc_highest_bit(bits), k = w * 64 + bit;
            const double pivot = value[k];
            bits ^= (uint64_t)1 << bit;
            if (pivot == 0) continue;
            bits |= t->reach[2 * k + w] & t->occupied[w];
            near |= t->reach[2 * k + w], far |= t->reach[2 * k + 1 - w];
            for (int e = t->start[k], end = t->start[k + 1]; e < end; e++) value[t->index[e]] -= pivot * t->value[e];
        }
        x->pattern[w] = near;
        if (far) x->pattern[1 - w] |= far;
    }
}

static void sweep_forward(const sc_triangle *t, int words, sc_work *x) {
    if (words <= SC_SMALL_WORDS) {
        sweep_small(t, words, x, 1);
        return;
    }
    for (int w = 0; w < words; w++)
        for (uint64_t ahead = t->occupied[w], bits; (bits = x->pattern[w] & ahead);) {
            const int bit = sc_lowest_bit(bits);
            ahead &= ~(uint64_t)1 << bit;
            if (x->value[w * 64 + bit] != 0) eliminate(t, w * 64 + bit, x->value, x->pattern);
        }
}

static void sweep_backward(const sc_triangle *t, int words, sc_work *x) {
    if (words <= SC_SMALL_WORDS) {
        sweep_small(t, words, x, 0);
        return;
    }
    for (int w = words - 1; w >= 0; w--)
        for (uint64_t ahead = t->occupied[w], bits; (bits = x->pattern[w] & ahead);) {
            const int bit = sc_highest_bit(bits);
            ahead &= ((uint64_t)1 << bit) - 1;
            if (x->value[w * 64 + bit] != 0) eliminate(t, w * 64 + bit, x->value, x->pattern);
        }
}

/* Lists the nonzeros, and drops round-off from the values and the pattern. A NaN stays, for the checks to find. */
static void gather(sc_work *x, int words) {
    int count = 0;
    for (int w = 0; w < words; w++) {
        uint64_t kept = 0;
        for (uint64_t bits = x->pattern[w]; bits; bits &= bits - 1) {
            const int bit = sc_lowest_bit(bits), k = w * 64 + bit;
            const uint64_t keep = !(fabs(x->value[k]) <= TINY);
            x->value[k] *= (double)(int)keep;
            x->index[count] = k;
            count += (int)keep;
            kept |= keep << bit;
        }
        x->pattern[w] = kept;
    }
    x->count = count;
}

/* The same for a vector of one word that is nonzero anywhere. */
static void gather_dense(sc_work *x, int rows) {
    int count = 0;
    x->pattern[0] = sc_vector.drop_tiny(x->value, TINY, sc_padded(rows));
    SC_EACH_BIT(k, x->pattern, 1) x->index[count++] = k;
    x->count = count;
}

void sc_solve(const sc_factor *f, const sc_updates *u, sc_work *x) {
    const int words = sc_words(f->rows);
    double *restrict value = x->value;
    if (u->inverse) {
        sc_vector.combine(u->inverse, sc_padded(u->rows), x->pattern[0], value);
        gather_dense(x, u->rows);
        return;
    }
    sweep_forward(&f->l_columns, words, x);
    sweep_backward(&f->u_columns, words, x);
    SC_EACH_BIT(k, x->pattern, words) value[k] *= f->inverse_pivot[k];
    for (int t = 0; t < u->count; t++) {
        if (u->inverse_pivot[t] == 0) {
            double sum = 0;
            for (int e = u->start[t]; e < u->start[t + 1]; e++) sum += u->value[e] * value[u->index[e]];
            value[u->position[t]] += sum;
            sc_set(x->pattern, u->position[t]);
            continue;
        }
        if (fabs(value[u->position[t]]) <= TINY) continue;
        const double pivot = value[u->position[t]] *= u->inverse_pivot[t];
        for (int e = u->start[t], end = u->start[t + 1]; e < end; e++) value[u->index[e]] -= pivot * u->value[e];
        for (int w = 0; w < words; w++) x->pattern[w] |= u->pattern[(size_t)t * words + w];
    }
    gather(x, words);
}

void sc_solve_transposed(const sc_factor *f, const sc_updates *u, sc_work *x) {
    const int words = sc_words(f->rows);
    double *restrict value = x->value;
    int count = x->count;
    if (u->inverse) {
        const int stride = sc_padded(u->rows);
        double sums[SC_LARGEST_INVERSE] = {0};
        for (int e = 0; e < count; e++)
            for (int k = 0; k < u->rows; k++) sums[k] += value[x->index[e]] * u->inverse[k * stride + x->index[e]];
        memcpy(value, sums, (size_t)stride * sizeof *sums);
        gather_dense(x, u->rows);
        return;
    }
    for (int t = u->count - 1; t >= 0; t--) {
        if (u->inverse_pivot[t] == 0) {
            const double multiple = value[u->position[t]];
            for (int e = u->start[t]; e < u->start[t + 1] && multiple != 0; e++) {
                value[x->index[count] = u->index[e]] += multiple * u->value[e];
                count += !sc_has(x->pattern, u->index[e]);
                sc_set(x->pattern, u->index[e]);
            }
            continue;
        }
        /* The product of x with the update's column, over whichever has fewer nonzeros. */
        const int k = u->position[t];
        double sum = value[k];
        if (count <= u->start[t + 1] - u->start[t]) {
            const double *dense = u->dense + (size_t)t * u->rows;
            for (int e = 0; e < count; e++) sum -= value[x->index[e]] * dense[x->index[e]];
        } else {
            for (int e = u->start[t]; e < u->start[t + 1]; e++) sum -= value[u->index[e]] * u->value[e];
        }
        const int fresh = (sum != 0) & !sc_has(x->pattern, k);
        value[k] = sum * u->inverse_pivot[t];
        x->pattern[k >> 6] |= (uint64_t)fresh << (k & 63);
        x->index[count] = k;
        count += fresh;
    }
    for (int e = 0; e < count; e++) value[x->index[e]] *= f->inverse_pivot[x->index[e]];
    sweep_forward(&f->u_rows, words, x);
    sweep_backward(&f->l_rows, words, x);
    gather(x, words);
}
