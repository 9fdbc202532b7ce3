/* Factorizes a basis. It pivots on the columns with a single entry, then on the columns and the rows that become
 * singletons as others are removed, and then by Markowitz's rule on the nucleus that is left. A row or column is active
 * until it has been pivoted on.
 *
 * In the code, i is a row of A and c is a place in the list of basic variables. Many loops add to a list without a
 * branch: they always store the item, and count it only if it belongs. */
#include "factor.h"

typedef struct {
    int row, column; /* a row of A, and a place in `basic` */
    double value;
} entry;

struct sc_factorizer {
    int rows, pivots;
    int *row_position, *column_position; /* -1 while active */
    double *pivot;                       /* by position */
    int *ordered_basic;                  /* the basic variables by position */
    int *long_columns;                   /* the columns that do not have exactly one entry */
    int *row_count, *column_count;       /* how many active entries each has, while singletons are taken */
    int *queue;                          /* the singletons that wait for their turn */
    int *row_start;                      /* where each row begins in `row_columns` */
    int *nucleus_rows, *nucleus_columns; /* the rows and columns that make up the nucleus */
    int *nucleus_row_of;                 /* each row's number within the nucleus */
    int *nucleus_row_count, *nucleus_column_count;
    void *block;

    /* These arrays grow as they are needed. */
    int *row_columns; /* for each row, the long columns that have an entry in it */
    entry *entries;   /* the entries of L and U, in no order */
    size_t row_room, entry_room, entry_count;
    double *dense;      /* the nucleus by columns, which is all zero between calls */
    uint64_t *patterns; /* the nucleus as bit sets, by columns and then by rows */
    size_t dense_room, pattern_room;
};

/* Makes room for `count` items, and half as many again, in the array whose address is given. New items are zero. */
static int reserve(void *array, size_t *room, size_t count, size_t size) {
    if (count <= *room) return 1;
    void *old;
    memcpy(&old, array, sizeof old);
    const size_t new_room = count + count / 2;
    char *larger = realloc(old, new_room * size);
    if (!larger) return 0;
    memset(larger + *room * size, 0, (new_room - *room) * size);
    memcpy(array, &larger, sizeof larger);
    *room = new_room;
    return 1;
}

#define RESERVE(array, room, count) reserve(&(array), &(room), (count), sizeof *(array))

static void factorizer_layout(void *owner, sc_arena *arena) {
    sc_factorizer *work = owner;
    int **arrays[] = {&work->row_position, &work->column_position, &work->ordered_basic, &work->long_columns,
                      &work->row_count, &work->column_count, &work->queue, &work->row_start,
                      &work->nucleus_rows, &work->nucleus_columns, &work->nucleus_row_of,
                      &work->nucleus_row_count, &work->nucleus_column_count};
    for (size_t k = 0; k < SC_LENGTH(arrays); k++) SC_TAKE(arena, *arrays[k], work->rows + 2);
    SC_TAKE(arena, work->pivot, work->rows);
}

sc_factorizer *sc_factorizer_new(int rows) {
    sc_factorizer *work = calloc(1, sizeof *work);
    if (!work) return NULL;
    work->rows = rows;
    work->block = sc_carve(factorizer_layout, work);
    if (work->block) return work;
    free(work);
    return NULL;
}

void sc_factorizer_free(sc_factorizer *work) {
    if (!work) return;
    free(work->block);
    free(work->row_columns);
    free(work->entries);
    free(work->dense);
    free(work->patterns);
    free(work);
}

static size_t reach_words(int rows) { return sc_words(rows) <= SC_SMALL_WORDS ? (size_t)rows * SC_SMALL_WORDS : 0; }

static void factor_layout(void *owner, sc_arena *arena) {
    sc_factor *factor = owner;
    sc_triangle *triangles[] = {&factor->l_columns, &factor->l_rows, &factor->u_columns, &factor->u_rows};
    SC_TAKE(arena, factor->basic, factor->rows);
    SC_TAKE(arena, factor->position_of, factor->rows);
    SC_TAKE(arena, factor->row_at, factor->rows);
    SC_TAKE(arena, factor->inverse_pivot, factor->rows);
    for (int t = 0; t < 4; t++) {
        SC_TAKE(arena, triangles[t]->start, factor->rows + 2);
        SC_TAKE(arena, triangles[t]->reach, reach_words(factor->rows));
        SC_TAKE(arena, triangles[t]->occupied, sc_words(factor->rows));
        SC_TAKE(arena, triangles[t]->index, t < 2 ? factor->lower_room : factor->upper_room);
        SC_TAKE(arena, triangles[t]->value, t < 2 ? factor->lower_room : factor->upper_room);
    }
}

size_t sc_factor_bytes(const sc_factor *factor) {
    const size_t per_row = 7 * sizeof(int) + sizeof(double); /* three maps, four starts and a pivot */
    const size_t per_entry = 2 * (sizeof(int) + sizeof(double)); /* an index and a value, stored both ways */
    const size_t entries = (size_t)factor->lower_room + factor->upper_room;
    return per_row * (size_t)factor->rows + 4 * sizeof(uint64_t) * reach_words(factor->rows) + per_entry * entries;
}

void sc_factor_release(sc_factor *factor) {
    free(factor->block);
    memset(factor, 0, sizeof *factor);
}

static inline void record_pivot(sc_factorizer *work, int row, int column, double value) {
    work->row_position[row] = work->column_position[column] = work->pivots;
    work->pivot[work->pivots++] = value;
}

/* Pivots on the columns that have one entry in all, and indexes the others, the long columns, by row. Returns how many
 * are long, or -1 on failure. */
static int take_units(sc_factorizer *work, const sc_sparse *matrix, const int *basic) {
    const int size = work->rows;
    size_t total = 0;
    int long_count = 0;
    for (int i = 0; i < size; i++) work->row_position[i] = work->column_position[i] = -1;
    memset(work->row_count, 0, (size_t)size * sizeof *work->row_count);
    for (int c = 0; c < size; c++) {
        const int e = matrix->start[basic[c]];
        const int length = matrix->start[basic[c] + 1] - e;
        if (length != 1) {
            work->long_columns[long_count++] = c;
            total += (size_t)length;
        } else if (work->row_position[matrix->index[e]] >= 0 || !(fabs(matrix->value[e]) > SC_SMALLEST_PIVOT)) {
            return -1;
        } else {
            record_pivot(work, matrix->index[e], c, matrix->value[e]);
        }
    }
    if (!RESERVE(work->row_columns, work->row_room, total + 1)) return -1;
    if (!RESERVE(work->entries, work->entry_room, total + 1)) return -1;
    for (int next = 0; next < long_count; next++) {
        const int c = work->long_columns[next];
        int active = 0;
        for (int e = matrix->start[basic[c]]; e < matrix->start[basic[c] + 1]; e++) {
            work->row_count[matrix->index[e]]++;
            active += work->row_position[matrix->index[e]] < 0;
        }
        work->column_count[c] = active;
    }
    /* Each row starts out at its end, and moves to its start as it is filled. */
    int end = 0;
    for (int i = 0; i < size; i++) {
        end += work->row_count[i];
        work->row_start[i] = end;
    }
    work->row_start[size] = end;
    for (int next = 0; next < long_count; next++) {
        const int c = work->long_columns[next];
        for (int e = matrix->start[basic[c]]; e < matrix->start[basic[c] + 1]; e++)
            work->row_columns[--work->row_start[matrix->index[e]]] = c;
    }
    return long_count;
}

/* Records a pivot whose column needs no elimination, with the column's other entries. Returns 0 if the pivot is
 * too small. */
static int take_singleton(sc_factorizer *work, const sc_sparse *matrix, int variable, int row, int c) {
    double pivot = 0;
    for (int e = matrix->start[variable]; e < matrix->start[variable + 1]; e++) {
        const int is_pivot = matrix->index[e] == row;
        work->entries[work->entry_count] = (entry){matrix->index[e], c, matrix->value[e]};
        work->entry_count += !is_pivot & (matrix->value[e] != 0);
        pivot += matrix->value[e] * is_pivot;
    }
    record_pivot(work, row, c, pivot);
    return fabs(pivot) > SC_SMALLEST_PIVOT;
}

/* Pivots on the singleton columns and then on the singleton rows. Returns 0 if the basis is singular. */
static int take_singletons(sc_factorizer *work, const sc_sparse *matrix, const int *basic, int long_count) {
    int waiting = 0;
    for (int next = 0; next < long_count; next++) {
        work->queue[waiting] = work->long_columns[next];
        waiting += work->column_count[work->long_columns[next]] == 1;
    }
    for (int next = 0; next < waiting; next++) {
        const int c = work->queue[next];
        if (work->column_count[c] != 1) return 0;
        int row = 0; /* the mask keeps only the one active row */
        for (int e = matrix->start[basic[c]]; e < matrix->start[basic[c] + 1]; e++)
            row |= matrix->index[e] & -(work->row_position[matrix->index[e]] < 0);
        if (!take_singleton(work, matrix, basic[c], row, c)) return 0;
        for (int e = work->row_start[row]; e < work->row_start[row + 1]; e++) {
            work->queue[waiting] = work->row_columns[e];
            waiting += --work->column_count[work->row_columns[e]] == 1;
        }
    }
    if (work->pivots == work->rows) return 1;

    /* No pivoted column has an entry in an active row, so those rows' counts still hold. */
    waiting = 0;
    for (int i = 0; i < work->rows; i++) {
        work->queue[waiting] = i;
        waiting += (work->row_position[i] < 0) & (work->row_count[i] == 1);
    }
    for (int next = 0; next < waiting; next++) {
        const int row = work->queue[next];
        if (work->row_count[row] != 1) return 0;
        int c = 0; /* the mask keeps only the one active column */
        for (int e = work->row_start[row]; e < work->row_start[row + 1]; e++)
            c |= work->row_columns[e] & -(work->column_position[work->row_columns[e]] < 0);
        if (!take_singleton(work, matrix, basic[c], row, c)) return 0;
        for (int e = matrix->start[basic[c]]; e < matrix->start[basic[c] + 1]; e++) {
            const int i = matrix->index[e];
            work->queue[waiting] = i;
            waiting += (--work->row_count[i] == 1) & (work->row_position[i] < 0);
        }
    }
    return 1;
}

/* The active submatrix that has no singletons. It numbers its own rows and columns from 0. */
typedef struct {
    int size, words;
    double *dense;
    uint64_t *rows_of, *columns_of; /* each column's active rows and each row's active columns, as bit sets */
    int *row_count, *column_count;
} nucleus;

static inline void fill_in(nucleus *rest, int r, int c) {
    sc_set(rest->rows_of + (size_t)c * rest->words, r);
    sc_set(rest->columns_of + (size_t)r * rest->words, c);
    rest->row_count[r]++;
    rest->column_count[c]++;
}

/* Returns the shortest row whose entry in column c is a stable pivot, or -1. */
static int pivot_row(const nucleus *rest, int c) {
    const double *column = rest->dense + (size_t)c * rest->size;
    const uint64_t *pattern = rest->rows_of + (size_t)c * rest->words;
    double largest = 0;
    int best = -1;
    SC_EACH_BIT(r, pattern, rest->words) largest = sc_max(fabs(column[r]), largest);
    if (!(largest > SC_SMALLEST_PIVOT)) return -1;
    SC_EACH_BIT(r, pattern, rest->words) {
        const int stable = fabs(column[r]) >= SC_MARKOWITZ_THRESHOLD * largest;
        if (stable && (best < 0 || rest->row_count[r] < rest->row_count[best])) best = r;
    }
    return best;
}

/* Makes one step of Gaussian elimination. The pivot's row goes to U and its column to L, and both are zeroed. */
static void eliminate(sc_factorizer *work, nucleus *rest, int r, int c) {
    double *column = rest->dense + (size_t)c * rest->size;
    uint64_t *below = rest->rows_of + (size_t)c * rest->words;
    uint64_t *beside = rest->columns_of + (size_t)r * rest->words;
    const double pivot = column[r];
    record_pivot(work, work->nucleus_rows[r], work->nucleus_columns[c], pivot);
    sc_unset(below, r);
    sc_unset(beside, c);
    column[r] = 0;
    SC_EACH_BIT(j, beside, rest->words) {
        double *other = rest->dense + (size_t)j * rest->size;
        uint64_t *pattern = rest->rows_of + (size_t)j * rest->words;
        const double value = other[r], ratio = value / pivot;
        other[r] = 0;
        sc_unset(pattern, r);
        rest->column_count[j]--;
        if (fabs(value) <= SC_DROP_TOLERANCE) continue;
        work->entries[work->entry_count++] = (entry){work->nucleus_rows[r], work->nucleus_columns[j], value};
        SC_EACH_BIT(i, below, rest->words) {
            other[i] -= ratio * column[i];
            if (!sc_has(pattern, i)) fill_in(rest, i, j);
        }
    }
    SC_EACH_BIT(i, below, rest->words) {
        work->entries[work->entry_count] = (entry){work->nucleus_rows[i], work->nucleus_columns[c], column[i]};
        work->entry_count += fabs(column[i]) > SC_DROP_TOLERANCE;
        column[i] = 0;
        sc_unset(rest->columns_of + (size_t)i * rest->words, c);
        rest->row_count[i]--;
    }
    rest->column_count[c] = INT32_MAX; /* so that it is never the shortest again */
}

/* Factorizes the nucleus, always pivoting in its shortest column. Returns 0 on failure. */
static int take_nucleus(sc_factorizer *work, const sc_sparse *matrix, const int *basic) {
    const int size = work->rows - work->pivots, words = sc_words(size);
    const size_t cells = (size_t)size * size, set_words = (size_t)size * words;
    if (size > SC_LARGEST_NUCLEUS || !RESERVE(work->dense, work->dense_room, cells) ||
        !RESERVE(work->patterns, work->pattern_room, 2 * set_words))
        return 0;
    nucleus rest = {size, words, work->dense, work->patterns, work->patterns + set_words,
                    work->nucleus_row_count, work->nucleus_column_count};
    memset(work->patterns, 0, 2 * set_words * sizeof *work->patterns);
    for (int i = 0, r = 0, c = 0; i < work->rows; i++) {
        work->nucleus_row_of[i] = r;
        work->nucleus_rows[r] = work->nucleus_columns[c] = i;
        r += work->row_position[i] < 0;
        c += work->column_position[i] < 0;
        rest.row_count[i] = rest.column_count[i] = 0;
    }
    for (int c = 0; c < size; c++) {
        const int variable = basic[work->nucleus_columns[c]];
        for (int e = matrix->start[variable]; e < matrix->start[variable + 1]; e++) {
            const int i = matrix->index[e];
            if (matrix->value[e] == 0) continue;
            if (work->row_position[i] >= 0) {
                work->entries[work->entry_count++] = (entry){i, work->nucleus_columns[c], matrix->value[e]};
            } else {
                rest.dense[(size_t)c * size + work->nucleus_row_of[i]] = matrix->value[e];
                fill_in(&rest, work->nucleus_row_of[i], c);
            }
        }
    }
    for (int step = 0; step < size; step++) {
        int shortest = INT32_MAX, c = 0;
        for (int j = 0; j < size; j++)
            shortest = rest.column_count[j] < shortest ? rest.column_count[j] : shortest;
        while (rest.column_count[c] != shortest) c++;
        const int r = pivot_row(&rest, c);
        if (r < 0 || !RESERVE(work->entries, work->entry_room, work->entry_count + 2 * (size_t)size + 1)) {
            memset(rest.dense, 0, cells * sizeof *rest.dense);
            return 0;
        }
        eliminate(work, &rest, r, c);
    }
    return 1;
}

/* Sorts the entries into the four triangles, each divided by its column's pivot. Returns 0 if memory is short. */
static int store(sc_factorizer *work, const int *basic, sc_factor *factor) {
    const int size = work->rows;
    int in_lower = 0;
    for (entry *e = work->entries; e < work->entries + work->entry_count; e++) {
        e->row = work->row_position[e->row];
        e->column = work->column_position[e->column];
        in_lower += e->row > e->column;
    }
    const int in_upper = (int)work->entry_count - in_lower;
    for (int c = 0; c < size; c++) work->ordered_basic[work->column_position[c]] = basic[c];
    if (!factor->block || in_lower > factor->lower_room || in_upper > factor->upper_room) {
        sc_factor_release(factor);
        factor->rows = size;
        factor->lower_room = in_lower + in_lower / SC_L_ENTRIES_PER_SPARE + SC_SPARE_ENTRIES;
        factor->upper_room = in_upper + in_upper / SC_U_ENTRIES_PER_SPARE + SC_SPARE_ENTRIES;
        factor->block = sc_carve(factor_layout, factor);
        if (!factor->block) return 0;
    }
    for (int i = 0; i < size; i++) {
        factor->basic[i] = work->ordered_basic[i];
        const int position = work->row_position[i];
        factor->position_of[i] = position;
        factor->row_at[position] = i;
        factor->inverse_pivot[i] = 1 / work->pivot[i];
    }

    /* A counting sort follows: count each line, set its start to its end, and fill it backward. */
    sc_triangle *triangles[] = {&factor->u_columns, &factor->l_columns, &factor->u_rows, &factor->l_rows};
    for (int t = 0; t < 4; t++) {
        memset(triangles[t]->start, 0, (size_t)(size + 1) * sizeof(int));
        memset(triangles[t]->reach, 0, reach_words(size) * sizeof(uint64_t));
    }
    for (const entry *e = work->entries; e < work->entries + work->entry_count; e++) {
        const int lower = e->row > e->column;
        triangles[lower]->start[e->column]++;
        triangles[2 + lower]->start[e->row]++;
    }
    for (int t = 0; t < 4; t++) {
        int *start = triangles[t]->start, end = 0;
        for (int w = 0; w < sc_words(size); w++) {
            uint64_t occupied = 0;
            for (int k = w * 64, stop = k + 64 < size ? k + 64 : size; k < stop; k++) {
                occupied |= (uint64_t)(start[k] != 0) << (k & 63);
                end += start[k];
                start[k] = end;
            }
            triangles[t]->occupied[w] = occupied;
        }
        start[size] = end;
    }
    for (const entry *e = work->entries; e < work->entries + work->entry_count; e++) {
        sc_triangle *columns = triangles[e->row > e->column], *rows = triangles[2 + (e->row > e->column)];
        const int in_column = --columns->start[e->column], in_row = --rows->start[e->row];
        columns->index[in_column] = e->row;
        rows->index[in_row] = e->column;
        if (reach_words(size)) {
            sc_set(columns->reach + e->column * SC_SMALL_WORDS, e->row);
            sc_set(rows->reach + e->row * SC_SMALL_WORDS, e->column);
        }
        columns->value[in_column] = rows->value[in_row] = e->value * factor->inverse_pivot[e->column];
    }
    return 1;
}

int sc_factorize(sc_factorizer *work, const sc_program *lp, const int *basic, sc_factor *factor) {
    work->pivots = 0;
    work->entry_count = 0;
    const int long_count = take_units(work, &lp->columns, basic);
    return long_count >= 0 && take_singletons(work, &lp->columns, basic, long_count) &&
           (work->pivots == work->rows || take_nucleus(work, &lp->columns, basic)) && store(work, basic, factor);
}
