/* Factorizing a basis: singleton columns, then singleton rows, then Markowitz's rule on the nucleus that is left. */
#include "factor.h"

#define SMALLEST_PIVOT 1e-10
#define THRESHOLD 0.1        /* a nucleus pivot is at least this share of its column's largest entry */
#define LARGEST_NUCLEUS 2000 /* it is held as a dense array */

typedef struct {
    int row, column; /* a row of A, and a place in `basic` */
    double value;
} entry;

struct sc_factorizer {
    int rows, pivots;
    int *row_position, *column_position; /* -1 until pivoted on */
    double *pivot;                       /* by position */
    int *row_count, *column_count;       /* of entries that are still active */
    int *row_start, *queue, *local, *nucleus_rows, *nucleus_columns;
    void *block;

    int *row_columns; /* the places of the basic columns that have an entry in each row */
    entry *entries;   /* those of L and U, in no order */
    size_t row_room, entry_room, entry_count;
    double *dense;    /* the nucleus by columns; all zero between calls */
    uint64_t *patterns;
    size_t dense_room, pattern_room;
};

static int reserve(void *array, size_t *room, size_t count, size_t size) {
    if (count <= *room) return 1;
    void *old;
    memcpy(&old, array, sizeof old);
    char *larger = realloc(old, (count + count / 2) * size);
    if (!larger) return 0;
    memset(larger + *room * size, 0, (count + count / 2 - *room) * size);
    memcpy(array, &larger, sizeof larger);
    *room = count + count / 2;
    return 1;
}

#define RESERVE(array, room, count) reserve(&(array), &(room), (count), sizeof *(array))

static void factorizer_layout(void *owner, sc_arena *arena) {
    sc_factorizer *z = owner;
    int **arrays[] = {&z->row_position, &z->column_position, &z->row_count,    &z->column_count,   &z->row_start,
                      &z->queue,        &z->local,           &z->nucleus_rows, &z->nucleus_columns};
    for (size_t a = 0; a < sizeof arrays / sizeof *arrays; a++) SC_TAKE(arena, *arrays[a], z->rows + 2);
    SC_TAKE(arena, z->pivot, z->rows);
}

sc_factorizer *sc_factorizer_new(int rows) {
    sc_factorizer *z = calloc(1, sizeof *z);
    if (!z) return NULL;
    z->rows = rows;
    if ((z->block = sc_carve(factorizer_layout, z))) return z;
    free(z);
    return NULL;
}

void sc_factorizer_free(sc_factorizer *z) {
    if (!z) return;
    free(z->block), free(z->row_columns), free(z->entries), free(z->dense), free(z->patterns), free(z);
}

static size_t reach_words(int rows) { return sc_words(rows) <= SC_SMALL_WORDS ? (size_t)rows * SC_SMALL_WORDS : 0; }

static void factor_layout(void *owner, sc_arena *arena) {
    sc_factor *f = owner;
    sc_triangle *triangles[] = {&f->l_columns, &f->l_rows, &f->u_columns, &f->u_rows};
    SC_TAKE(arena, f->basic, f->rows);
    SC_TAKE(arena, f->position_of, f->rows);
    SC_TAKE(arena, f->row_at, f->rows);
    SC_TAKE(arena, f->inverse_pivot, f->rows);
    for (int t = 0; t < 4; t++) {
        SC_TAKE(arena, triangles[t]->start, f->rows + 2);
        SC_TAKE(arena, triangles[t]->reach, reach_words(f->rows));
        SC_TAKE(arena, triangles[t]->occupied, sc_words(f->rows));
        SC_TAKE(arena, triangles[t]->index, t < 2 ? f->lower_room : f->upper_room);
        SC_TAKE(arena, triangles[t]->value, t < 2 ? f->lower_room : f->upper_room);
    }
}

size_t sc_factor_bytes(const sc_factor *f) {
    return 36 * (size_t)f->rows + 32 * reach_words(f->rows) + 24 * ((size_t)f->lower_room + f->upper_room);
}

void sc_factor_release(sc_factor *f) {
    free(f->block);
    memset(f, 0, sizeof *f);
}

static inline void record_pivot(sc_factorizer *z, int row, int column, double value) {
    z->row_position[row] = z->column_position[column] = z->pivots;
    z->pivot[z->pivots++] = value;
}

/* Pivots on the columns that have one entry in all, and indexes the other columns by row. */
static int take_units(sc_factorizer *z, const sc_sparse *a, const int *basic) {
    const int m = z->rows;
    size_t total = 0;
    int others = 0;
    for (int i = 0; i < m; i++) z->row_position[i] = z->column_position[i] = -1;
    memset(z->row_count, 0, (size_t)m * sizeof *z->row_count);
    for (int c = 0; c < m; c++) {
        const int e = a->start[basic[c]], length = a->start[basic[c] + 1] - e;
        if (length != 1) {
            z->nucleus_columns[others++] = c;
            total += (size_t)length;
        } else if (z->row_position[a->index[e]] >= 0 || !(fabs(a->value[e]) > SMALLEST_PIVOT)) {
            return -1;
        } else {
            record_pivot(z, a->index[e], c, a->value[e]);
        }
    }
    if (!RESERVE(z->row_columns, z->row_room, total + 1) || !RESERVE(z->entries, z->entry_room, total + 1)) return -1;
    for (int o = 0; o < others; o++) {
        const int c = z->nucleus_columns[o];
        int active = 0;
        for (int e = a->start[basic[c]]; e < a->start[basic[c] + 1]; e++) {
            z->row_count[a->index[e]]++;
            active += z->row_position[a->index[e]] < 0;
        }
        z->column_count[c] = active;
    }
    int end = 0;
    for (int i = 0; i < m; i++) z->row_start[i] = end += z->row_count[i];
    z->row_start[m] = end;
    for (int o = 0; o < others; o++) {
        const int c = z->nucleus_columns[o];
        for (int e = a->start[basic[c]]; e < a->start[basic[c] + 1]; e++)
            z->row_columns[--z->row_start[a->index[e]]] = c;
    }
    return others;
}

/* Records a pivot whose column needs no elimination, with the column's other entries. */
static int take_singleton(sc_factorizer *z, const sc_sparse *a, int variable, int row, int c) {
    double pivot = 0;
    for (int e = a->start[variable]; e < a->start[variable + 1]; e++) {
        const int is_pivot = a->index[e] == row;
        z->entries[z->entry_count] = (entry){a->index[e], c, a->value[e]};
        z->entry_count += !is_pivot & (a->value[e] != 0);
        pivot += a->value[e] * is_pivot;
    }
    record_pivot(z, row, c, pivot);
    return fabs(pivot) > SMALLEST_PIVOT;
}

static int take_singletons(sc_factorizer *z, const sc_sparse *a, const int *basic, int others) {
    int waiting = 0;
    for (int o = 0; o < others; o++) {
        z->queue[waiting] = z->nucleus_columns[o];
        waiting += z->column_count[z->nucleus_columns[o]] == 1;
    }
    for (int next = 0; next < waiting; next++) {
        const int c = z->queue[next];
        if (z->column_count[c] != 1) return 0;
        int row = 0;
        for (int e = a->start[basic[c]]; e < a->start[basic[c] + 1]; e++)
            row |= a->index[e] & -(z->row_position[a->index[e]] < 0);
        if (!take_singleton(z, a, basic[c], row, c)) return 0;
        for (int e = z->row_start[row]; e < z->row_start[row + 1]; e++) {
            z->queue[waiting] = z->row_columns[e];
            waiting += --z->column_count[z->row_columns[e]] == 1;
        }
    }
    if (z->pivots == z->rows) return 1;

    /* No pivoted column has an entry in an active row, so those rows' counts still hold. */
    waiting = 0;
    for (int i = 0; i < z->rows; i++) {
        z->queue[waiting] = i;
        waiting += (z->row_position[i] < 0) & (z->row_count[i] == 1);
    }
    for (int next = 0; next < waiting; next++) {
        const int row = z->queue[next];
        if (z->row_count[row] != 1) return 0;
        int c = 0;
        for (int e = z->row_start[row]; e < z->row_start[row + 1]; e++)
            c |= z->row_columns[e] & -(z->column_position[z->row_columns[e]] < 0);
        if (!take_singleton(z, a, basic[c], row, c)) return 0;
        for (int e = a->start[basic[c]]; e < a->start[basic[c] + 1]; e++) {
            z->queue[waiting] = a->index[e];
            waiting += (--z->row_count[a->index[e]] == 1) & (z->row_position[a->index[e]] < 0);
        }
    }
    return 1;
}

typedef struct {
    int size, words;
    double *dense;
    uint64_t *rows_of, *columns_of; /* the active pattern, both ways */
    int *row_count, *column_count;
} nucleus;

static inline void fill_in(nucleus *n, int r, int c) {
    sc_set(n->rows_of + (size_t)c * n->words, r);
    sc_set(n->columns_of + (size_t)r * n->words, c);
    n->row_count[r]++, n->column_count[c]++;
}

/* The stable entry of column c in the shortest row, or -1. */
static int pivot_row(const nucleus *n, int c) {
    const double *column = n->dense + (size_t)c * n->size;
    const uint64_t *pattern = n->rows_of + (size_t)c * n->words;
    double largest = 0;
    int best = -1;
    SC_EACH_BIT(r, pattern, n->words) largest = sc_max(fabs(column[r]), largest);
    if (largest > SMALLEST_PIVOT)
        SC_EACH_BIT(r, pattern, n->words)
            if (fabs(column[r]) >= THRESHOLD * largest && (best < 0 || n->row_count[r] < n->row_count[best])) best = r;
    return best;
}

static void eliminate(sc_factorizer *z, nucleus *n, int r, int c) {
    double *column = n->dense + (size_t)c * n->size;
    uint64_t *below = n->rows_of + (size_t)c * n->words, *beside = n->columns_of + (size_t)r * n->words;
    const double pivot = column[r];
    record_pivot(z, z->nucleus_rows[r], z->nucleus_columns[c], pivot);
    sc_unset(below, r), sc_unset(beside, c);
    column[r] = 0;
    SC_EACH_BIT(j, beside, n->words) {
        double *other = n->dense + (size_t)j * n->size;
        uint64_t *pattern = n->rows_of + (size_t)j * n->words;
        const double value = other[r], ratio = value / pivot;
        other[r] = 0;
        sc_unset(pattern, r), n->column_count[j]--;
        if (fabs(value) <= 1e-14) continue;
        z->entries[z->entry_count++] = (entry){z->nucleus_rows[r], z->nucleus_columns[j], value};
        SC_EACH_BIT(i, below, n->words) {
            other[i] -= ratio * column[i];
            if (!sc_has(pattern, i)) fill_in(n, i, j);
        }
    }
    SC_EACH_BIT(i, below, n->words) {
        z->entries[z->entry_count] = (entry){z->nucleus_rows[i], z->nucleus_columns[c], column[i]};
        z->entry_count += fabs(column[i]) > 1e-14;
        column[i] = 0;
        sc_unset(n->columns_of + (size_t)i * n->words, c), n->row_count[i]--;
    }
    n->column_count[c] = INT32_MAX;
}

static int take_nucleus(sc_factorizer *z, const sc_sparse *a, const int *basic) {
    const int size = z->rows - z->pivots, words = sc_words(size);
    const size_t cells = (size_t)size * size, set_words = (size_t)size * words;
    if (size > LARGEST_NUCLEUS || !RESERVE(z->dense, z->dense_room, cells) ||
        !RESERVE(z->patterns, z->pattern_room, 2 * set_words))
        return 0;
    nucleus n = {size, words, z->dense, z->patterns, z->patterns + set_words, z->row_count, z->column_count};
    memset(z->patterns, 0, 2 * set_words * sizeof *z->patterns);
    for (int i = 0, r = 0, c = 0; i < z->rows; i++) {
        z->nucleus_rows[z->local[i] = r] = z->nucleus_columns[c] = i;
        r += z->row_position[i] < 0, c += z->column_position[i] < 0;
        n.row_count[i] = n.column_count[i] = 0;
    }
    for (int c = 0; c < size; c++) {
        const int variable = basic[z->nucleus_columns[c]];
        for (int e = a->start[variable]; e < a->start[variable + 1]; e++) {
            const int i = a->index[e];
            if (a->value[e] == 0) continue;
            if (z->row_position[i] >= 0) {
                z->entries[z->entry_count++] = (entry){i, z->nucleus_columns[c], a->value[e]};
            } else {
                n.dense[(size_t)c * size + z->local[i]] = a->value[e];
                fill_in(&n, z->local[i], c);
            }
        }
    }
    for (int step = 0; step < size; step++) {
        int shortest = INT32_MAX, c = 0;
        for (int j = 0; j < size; j++) shortest = n.column_count[j] < shortest ? n.column_count[j] : shortest;
        while (n.column_count[c] != shortest) c++;
        const int r = pivot_row(&n, c);
        if (r < 0 || !RESERVE(z->entries, z->entry_room, z->entry_count + 2 * (size_t)size + 1)) {
            memset(n.dense, 0, cells * sizeof *n.dense);
            return 0;
        }
        eliminate(z, &n, r, c);
    }
    return 1;
}

/* Sorts the entries into the four triangles, each divided by its column's pivot. */
static int store(sc_factorizer *z, const int *basic, sc_factor *f) {
    const int m = z->rows;
    int in_lower = 0;
    for (entry *e = z->entries; e < z->entries + z->entry_count; e++) {
        e->row = z->row_position[e->row], e->column = z->column_position[e->column];
        in_lower += e->row > e->column;
    }
    const int in_upper = (int)z->entry_count - in_lower;
    for (int c = 0; c < m; c++) z->queue[z->column_position[c]] = basic[c];
    if (!f->block || in_lower > f->lower_room || in_upper > f->upper_room) {
        sc_factor_release(f);
        f->rows = m, f->lower_room = in_lower + in_lower / 4 + 8, f->upper_room = in_upper + in_upper / 8 + 8;
        if (!(f->block = sc_carve(factor_layout, f))) return 0;
    }
    for (int i = 0; i < m; i++) {
        f->basic[i] = z->queue[i];
        f->row_at[f->position_of[i] = z->row_position[i]] = i;
        f->inverse_pivot[i] = 1 / z->pivot[i];
    }

    sc_triangle *triangles[] = {&f->u_columns, &f->l_columns, &f->u_rows, &f->l_rows};
    for (int t = 0; t < 4; t++) {
        memset(triangles[t]->start, 0, (size_t)(m + 1) * sizeof(int));
        memset(triangles[t]->reach, 0, reach_words(m) * sizeof(uint64_t));
    }
    for (const entry *e = z->entries; e < z->entries + z->entry_count; e++) {
        const int lower = e->row > e->column;
        triangles[lower]->start[e->column]++, triangles[2 + lower]->start[e->row]++;
    }
    for (int t = 0; t < 4; t++) {
        int *start = triangles[t]->start, end = 0;
        for (int w = 0; w < sc_words(m); w++) {
            uint64_t occupied = 0;
            for (int k = w * 64, stop = k + 64 < m ? k + 64 : m; k < stop; k++) {
                occupied |= (uint64_t)(start[k] != 0) << (k & 63);
                start[k] = end += start[k];
            }
            triangles[t]->occupied[w] = occupied;
        }
        start[m] = end;
    }
    for (const entry *e = z->entries; e < z->entries + z->entry_count; e++) {
        sc_triangle *columns = triangles[e->row > e->column], *rows = triangles[2 + (e->row > e->column)];
        const int in_column = --columns->start[e->column], in_row = --rows->start[e->row];
        columns->index[in_column] = e->row, rows->index[in_row] = e->column;
        if (reach_words(m)) {
            sc_set(columns->reach + e->column * SC_SMALL_WORDS, e->row);
            sc_set(rows->reach + e->row * SC_SMALL_WORDS, e->column);
        }
        columns->value[in_column] = rows->value[in_row] = e->value * f->inverse_pivot[e->column];
    }
    return 1;
}

int sc_factorize(sc_factorizer *z, const sc_program *p, const int *basic, sc_factor *f) {
    z->pivots = 0, z->entry_count = 0;
    const int others = take_units(z, &p->columns, basic);
    return others >= 0 && take_singletons(z, &p->columns, basic, others) &&
           (z->pivots == z->rows || take_nucleus(z, &p->columns, basic)) && store(z, basic, f);
}
