/* FTRAN and BTRAN, and the updates that they apply. In the code, k is a position, t an update, and w a word of bits. */
#include "factor.h"

#include "vector.h"

void sc_work_layout(sc_work *x, int rows, sc_arena *arena) {
    SC_TAKE(arena, x->value, sc_padded(rows));
    SC_TAKE(arena, x->pattern, sc_words(rows));
    SC_TAKE(arena, x->index, rows + 1);
}

void sc_work_clear(sc_work *x, int rows) {
    if (x->count * SC_CLEARING_SPARSITY > rows)
        memset(x->value, 0, (size_t)rows * sizeof *x->value);
    else
        for (int e = 0; e < x->count; e++) x->value[x->index[e]] = 0;
    memset(x->pattern, 0, (size_t)sc_words(rows) * sizeof *x->pattern);
    x->count = 0;
}

void sc_updates_layout(sc_updates *updates, int rows, sc_arena *arena) {
    const int room = SC_UPDATES_PER_ROW * rows + SC_FEWEST_UPDATES;
    updates->rows = rows;
    updates->room = room < SC_MOST_UPDATES ? room : SC_MOST_UPDATES;
    SC_TAKE(arena, updates->position, updates->room);
    SC_TAKE(arena, updates->start, updates->room + 1);
    SC_TAKE(arena, updates->inverse_pivot, updates->room);
    SC_TAKE(arena, updates->index, (size_t)updates->room * rows + 1);
    SC_TAKE(arena, updates->value, (size_t)updates->room * rows + 1);
    SC_TAKE(arena, updates->dense, (size_t)updates->room * rows);
    SC_TAKE(arena, updates->pattern, (size_t)updates->room * sc_words(rows));
}

void sc_updates_clear(sc_updates *updates) {
    for (int t = 0; t < updates->count && !updates->inverse; t++) {
        double *dense = updates->dense + (size_t)t * updates->rows;
        for (int e = updates->start[t]; e < updates->start[t + 1]; e++) dense[updates->index[e]] = 0;
    }
    updates->count = 0;
}

void sc_updates_push(sc_updates *updates, const sc_work *column, int position) {
    const int t = updates->count++;
    const int words = sc_words(updates->rows);
    if (updates->inverse) {
        sc_vector.pivot(updates->inverse, sc_padded(updates->rows), updates->rows, column->value, position);
        return;
    }
    double *dense = updates->dense + (size_t)t * updates->rows;
    int end = updates->start[t];
    for (int e = 0; e < column->count; e++) {
        const int k = column->index[e];
        updates->index[end] = k;
        updates->value[end] = dense[k] = column->value[k];
        end += k != position;
    }
    dense[position] = 0;
    updates->start[t + 1] = end;
    updates->position[t] = position;
    updates->inverse_pivot[t] = 1 / column->value[position];
    memcpy(updates->pattern + (size_t)t * words, column->pattern, (size_t)words * sizeof *updates->pattern);
}

void sc_updates_change_row(sc_updates *updates, int position, const int *positions, const double *amounts, int count) {
    const int t = updates->count++;
    if (updates->inverse) {
        const int stride = sc_padded(updates->rows);
        const double *end = updates->inverse + updates->rows * stride;
        for (double *column = updates->inverse; column < end; column += stride) {
            double sum = 0;
            for (int e = 0; e < count; e++) sum += amounts[e] * column[positions[e]];
            column[position] += sum;
        }
        return;
    }
    memcpy(updates->index + updates->start[t], positions, (size_t)count * sizeof *positions);
    memcpy(updates->value + updates->start[t], amounts, (size_t)count * sizeof *amounts);
    updates->start[t + 1] = updates->start[t] + count;
    updates->position[t] = position;
    updates->inverse_pivot[t] = 0;
}

static inline int replaces_row(const sc_updates *updates, int t) { return updates->inverse_pivot[t] == 0; }

void sc_updates_invert(sc_updates *updates, const sc_factor *factor, sc_work *scratch) {
    const sc_updates none = {.rows = updates->rows};
    const int stride = sc_padded(updates->rows);
    for (int k = 0; k < updates->rows; k++) {
        sc_work_clear(scratch, updates->rows);
        scratch->value[k] = 1;
        sc_set(scratch->pattern, k);
        sc_solve(factor, &none, scratch);
        memcpy(updates->inverse + k * stride, scratch->value, (size_t)stride * sizeof *updates->inverse);
    }
}

/* Subtracts x[k] times line k of a triangle from x. */
static inline void eliminate(const sc_triangle *triangle, int k, double *restrict x, uint64_t *restrict pattern) {
    const double pivot = x[k];
    for (int e = triangle->start[k], end = triangle->start[k + 1]; e < end; e++) {
        const int i = triangle->index[e];
        x[i] -= pivot * triangle->value[e];
        sc_set(pattern, i);
    }
}

/* A sweep solves with one triangle, by eliminating at each nonzero of x in turn.
 * In a small basis the pattern stays in two registers: `near` is the word being walked, and `far` the other. */
static inline void sweep_small(const sc_triangle *triangle, int words, sc_work *x, int forward) {
    double *restrict value = x->value;
    for (int pass = 0; pass < words; pass++) {
        const int w = forward ? pass : words - 1 - pass;
        uint64_t near = x->pattern[w], far = 0;
        for (uint64_t bits = near & triangle->occupied[w]; bits;) {
            const int bit = forward ? sc_lowest_bit(bits) : sc_highest_bit(bits), k = w * 64 + bit;
            const double pivot = value[k];
            bits ^= (uint64_t)1 << bit;
            if (pivot == 0) continue;
            const uint64_t *reach = triangle->reach + SC_SMALL_WORDS * k;
            bits |= reach[w] & triangle->occupied[w];
            near |= reach[w];
            far |= reach[1 - w];
            for (int e = triangle->start[k], end = triangle->start[k + 1]; e < end; e++)
                value[triangle->index[e]] -= pivot * triangle->value[e];
        }
        x->pattern[w] = near;
        if (far) x->pattern[1 - w] |= far;
    }
}

static void sweep_forward(const sc_triangle *triangle, int words, sc_work *x) {
    if (words <= SC_SMALL_WORDS) {
        sweep_small(triangle, words, x, 1);
        return;
    }
    for (int w = 0; w < words; w++)
        for (uint64_t ahead = triangle->occupied[w], bits; (bits = x->pattern[w] & ahead);) {
            const int bit = sc_lowest_bit(bits);
            ahead &= ~(uint64_t)1 << bit;
            if (x->value[w * 64 + bit] != 0) eliminate(triangle, w * 64 + bit, x->value, x->pattern);
        }
}

static void sweep_backward(const sc_triangle *triangle, int words, sc_work *x) {
    if (words <= SC_SMALL_WORDS) {
        sweep_small(triangle, words, x, 0);
        return;
    }
    for (int w = words - 1; w >= 0; w--)
        for (uint64_t ahead = triangle->occupied[w], bits; (bits = x->pattern[w] & ahead);) {
            const int bit = sc_highest_bit(bits);
            ahead &= ((uint64_t)1 << bit) - 1;
            if (x->value[w * 64 + bit] != 0) eliminate(triangle, w * 64 + bit, x->value, x->pattern);
        }
}

/* Lists the nonzeros, and drops round-off from the values and the pattern. A NaN stays, for the checks to find. */
static void gather(sc_work *x, int words) {
    int count = 0;
    for (int w = 0; w < words; w++) {
        uint64_t kept = 0;
        for (uint64_t bits = x->pattern[w]; bits; bits &= bits - 1) {
            const int bit = sc_lowest_bit(bits), k = w * 64 + bit;
            const uint64_t keep = !(fabs(x->value[k]) <= SC_DROP_TOLERANCE);
            x->value[k] *= (double)(int)keep;
            x->index[count] = k;
            count += (int)keep;
            kept |= keep << bit;
        }
        x->pattern[w] = kept;
    }
    x->count = count;
}

/* Does the same after a product with the whole inverse, which keeps no pattern. */
static void gather_dense(sc_work *x, int rows) {
    int count = 0;
    x->pattern[0] = sc_vector.drop_tiny(x->value, SC_DROP_TOLERANCE, sc_padded(rows));
    SC_EACH_BIT(k, x->pattern, 1) x->index[count++] = k;
    x->count = count;
}

/* FTRAN solves with L, U and D, and then applies the updates from first to last. */
void sc_solve(const sc_factor *factor, const sc_updates *updates, sc_work *x) {
    const int words = sc_words(factor->rows);
    double *restrict value = x->value;
    if (updates->inverse) {
        sc_vector.combine(updates->inverse, sc_padded(updates->rows), x->pattern[0], value);
        gather_dense(x, updates->rows);
        return;
    }
    sweep_forward(&factor->l_columns, words, x);
    sweep_backward(&factor->u_columns, words, x);
    SC_EACH_BIT(k, x->pattern, words) value[k] *= factor->inverse_pivot[k];
    for (int t = 0; t < updates->count; t++) {
        const int k = updates->position[t];
        if (replaces_row(updates, t)) {
            double sum = 0;
            for (int e = updates->start[t]; e < updates->start[t + 1]; e++)
                sum += updates->value[e] * value[updates->index[e]];
            value[k] += sum;
            sc_set(x->pattern, k);
            continue;
        }
        if (fabs(value[k]) <= SC_DROP_TOLERANCE) continue;
        value[k] *= updates->inverse_pivot[t];
        const double pivot = value[k];
        for (int e = updates->start[t], end = updates->start[t + 1]; e < end; e++)
            value[updates->index[e]] -= pivot * updates->value[e];
        for (int w = 0; w < words; w++) x->pattern[w] |= updates->pattern[(size_t)t * words + w];
    }
    gather(x, words);
}

/* BTRAN applies the updates from last to first, and then solves with D, U and L, all transposed. */
void sc_solve_transposed(const sc_factor *factor, const sc_updates *updates, sc_work *x) {
    const int words = sc_words(factor->rows);
    double *restrict value = x->value;
    int count = x->count;
    if (updates->inverse) {
        const int stride = sc_padded(updates->rows);
        double sums[SC_LARGEST_INVERSE] = {0};
        for (int e = 0; e < count; e++)
            for (int k = 0; k < updates->rows; k++)
                sums[k] += value[x->index[e]] * updates->inverse[k * stride + x->index[e]];
        memcpy(value, sums, (size_t)stride * sizeof *sums);
        gather_dense(x, updates->rows);
        return;
    }
    for (int t = updates->count - 1; t >= 0; t--) {
        if (replaces_row(updates, t)) {
            const double multiple = value[updates->position[t]];
            for (int e = updates->start[t]; e < updates->start[t + 1] && multiple != 0; e++) {
                const int k = updates->index[e];
                value[k] += multiple * updates->value[e];
                x->index[count] = k;
                count += !sc_has(x->pattern, k);
                sc_set(x->pattern, k);
            }
            continue;
        }
        /* The product of x with the update's column runs over whichever has fewer nonzeros. */
        const int k = updates->position[t];
        double sum = value[k];
        if (count <= updates->start[t + 1] - updates->start[t]) {
            const double *dense = updates->dense + (size_t)t * updates->rows;
            for (int e = 0; e < count; e++) sum -= value[x->index[e]] * dense[x->index[e]];
        } else {
            for (int e = updates->start[t]; e < updates->start[t + 1]; e++)
                sum -= value[updates->index[e]] * updates->value[e];
        }
        const int fresh = (sum != 0) & !sc_has(x->pattern, k);
        value[k] = sum * updates->inverse_pivot[t];
        sc_set_if(x->pattern, k, fresh);
        x->index[count] = k;
        count += fresh;
    }
    for (int e = 0; e < count; e++) value[x->index[e]] *= factor->inverse_pivot[x->index[e]];
    sweep_forward(&factor->u_rows, words, x);
    sweep_backward(&factor->l_rows, words, x);
    gather(x, words);
}
