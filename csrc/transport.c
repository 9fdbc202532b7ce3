#include "transport.h"

#include "support.h"

/* Own points are taken this many at a time, one in each vector lane. The vector code needs it to be 8. */
#define PANEL 8
/* This many other points meet a panel at a time. More hide the additions' latency, until the registers run out. */
#define ROWS 4
/* Costs are buffered for this many other points. More spread the cost of a call, and take more of the cache. */
#define CHUNK 64

typedef double tile[ROWS][PANEL];

/* Fills a tile with the sums of squares, the sums of absolute values or the largest absolute values of the differences,
 * for a `norm` of 2, 1 or 0. Only the numbers from `from` up to `to` count. */
SC_INLINE void add_differences(const double *restrict panel, const double *const *rows, ptrdiff_t from, ptrdiff_t to,
                               int norm, tile out) {
    tile sums = {{0}};
    for (ptrdiff_t k = from; k < to; k++)
        for (int a = 0; a < ROWS; a++)
            SC_KEEP_LOOP
            for (int b = 0; b < PANEL; b++) {
                const double d = panel[k * PANEL + b] - rows[a][k];
                if (norm == 2) sums[a][b] += d * d;
                else if (norm == 1) sums[a][b] += fabs(d);
                else sums[a][b] = sc_max(fabs(d), sums[a][b]);
            }
    memcpy(out, sums, sizeof sums);
}

static void squares(const double *panel, const double *const *rows, ptrdiff_t from, ptrdiff_t to, tile out) {
    add_differences(panel, rows, from, to, 2, out);
}

#ifdef SC_HAVE_AVX2
SC_AVX2 SC_INLINE void tile_avx2(const double *panel, const double *const *rows, ptrdiff_t from, ptrdiff_t to,
                                 __m256d sums[ROWS][2]) {
    for (int a = 0; a < ROWS; a++) sums[a][0] = sums[a][1] = _mm256_setzero_pd();
    for (ptrdiff_t k = from; k < to; k++) {
        const __m256d halves[2] = {_mm256_loadu_pd(panel + k * PANEL), _mm256_loadu_pd(panel + k * PANEL + 4)};
        for (int a = 0; a < ROWS; a++)
            for (int h = 0; h < 2; h++) {
                const __m256d d = _mm256_sub_pd(halves[h], _mm256_set1_pd(rows[a][k]));
                sums[a][h] = _mm256_add_pd(sums[a][h], _mm256_mul_pd(d, d));
            }
    }
}

SC_AVX2 static void squares_avx2(const double *panel, const double *const *rows, ptrdiff_t from, ptrdiff_t to,
                                 tile out) {
    __m256d sums[ROWS][2];
    tile_avx2(panel, rows, from, to, sums);
    for (int a = 0; a < ROWS; a++)
        for (int h = 0; h < 2; h++) _mm256_storeu_pd(out[a] + 4 * h, sums[a][h]);
}
#endif

/* Up to PANEL own points, with their numbers interleaved. The last is repeated to fill it. */
typedef struct {
    const sc_points *points;
    void (*squares)(const double *, const double *const *, ptrdiff_t, ptrdiff_t, tile);
    double *numbers;
    int64_t members[PANEL];
    int count;
} own_panel;

static int open_panel(own_panel *panel, const sc_points *points) {
    panel->points = points;
    panel->squares = squares;
#ifdef SC_HAVE_AVX2
    if (!points->portable && __builtin_cpu_supports("avx2")) panel->squares = squares_avx2;
#endif
    const ptrdiff_t length = points->matrix ? 1 : points->steps * points->width + 1;
    panel->numbers = malloc(sizeof(double) * PANEL * (size_t)length);
    return panel->numbers != NULL;
}

static void fill_panel(own_panel *panel, sc_list own, ptrdiff_t start) {
    const sc_points *points = panel->points;
    panel->count = own.count - start < PANEL ? (int)(own.count - start) : PANEL;
    for (int b = 0; b < PANEL; b++) panel->members[b] = own.at[start + (b < panel->count ? b : panel->count - 1)];
    if (points->matrix) return;
    for (ptrdiff_t k = 0; k < points->steps * points->width; k++)
        for (int b = 0; b < PANEL; b++)
            panel->numbers[k * PANEL + b] = points->table[panel->members[b] * points->stride + k];
}

/* Computes the costs from the panel to ROWS other points. */
static void fill_tile(const own_panel *panel, const double *const *rows, tile out) {
    const sc_points *points = panel->points;
    const double power = points->norm == 2 ? points->order / 2 : points->order;
    if (points->norm == 2 && power == 1) {
        panel->squares(panel->numbers, rows, 0, points->steps * points->width, out);
        return;
    }
    memset(out, 0, sizeof(tile));
    for (ptrdiff_t from = 0; from < points->steps * points->width; from += points->width) {
        tile part;
        if (points->norm == 2) panel->squares(panel->numbers, rows, from, from + points->width, part);
        else if (points->norm == 1) add_differences(panel->numbers, rows, from, from + points->width, 1, part);
        else add_differences(panel->numbers, rows, from, from + points->width, 0, part);
        for (int a = 0; a < ROWS; a++)
            for (int b = 0; b < PANEL; b++) {
                const double x = part[a][b];
                out[a][b] += power == 1 ? x : power == 0.5 ? sqrt(x) : power == 2 ? x * x : pow(x, power);
            }
    }
}

/* Computes the costs from the panel to the others from `start` on, at most CHUNK of them. Returns how many. */
static int fill_chunk(const own_panel *panel, sc_list others, ptrdiff_t start, double out[CHUNK][PANEL]) {
    const sc_points *points = panel->points;
    const int count = others.count - start < CHUNK ? (int)(others.count - start) : CHUNK;
    const int64_t *at = others.at + start;
    if (points->matrix) {
        for (int b = 0; b < PANEL; b++)
            for (int l = 0; l < count; l++)
                out[l][b] = points->matrix[panel->members[b] * points->count + at[l]];
        return count;
    }
    for (int l = 0; l < count; l += ROWS) {
        const double *rows[ROWS];
        for (int a = 0; a < ROWS; a++) rows[a] = points->table + at[l + a < count ? l + a : count - 1] * points->stride;
        fill_tile(panel, rows, out + l);
    }
    return count;
}

int sc_transport_costs(const sc_points *points, sc_list own, sc_list others, double *out, ptrdiff_t stride) {
    own_panel panel;
    double chunk[CHUNK][PANEL];
    if (!open_panel(&panel, points)) return 0;
    for (ptrdiff_t k = 0; k < own.count; k += PANEL) {
        fill_panel(&panel, own, k);
        for (ptrdiff_t start = 0; start < others.count; start += CHUNK) {
            const int count = fill_chunk(&panel, others, start, chunk);
            for (int b = 0; b < panel.count; b++)
                for (int l = 0; l < count; l++) out[(k + b) * stride + start + l] = chunk[l][b];
        }
    }
    free(panel.numbers);
    return 1;
}

/* Adds a chunk's terms of `sc_transport_errors` to the panel's sums. */
static void add_errors(double (*restrict chunk)[PANEL], const int64_t *at, int count, sc_cost_change change,
                       double *sums) {
    double own[PANEL];
    memcpy(own, sums, sizeof own);
    for (int l = 0; l < count; l++) {
        const double weight = change.weights[at[l]];
        const double was = change.before ? change.before[at[l]] : 0, is = change.after[at[l]];
        SC_KEEP_LOOP
        for (int b = 0; b < PANEL; b++) own[b] += weight * (sc_min(chunk[l][b], is) - sc_min(chunk[l][b], was));
    }
    memcpy(sums, own, sizeof own);
}

#ifdef SC_HAVE_AVX2
/* Adds the errors for Euclidean costs, the common case, in which a tile never leaves the registers. The number of
 * others must be a multiple of ROWS. */
SC_AVX2 static void errors_avx2(const own_panel *panel, sc_list others, sc_cost_change change, double *sums) {
    const sc_points *points = panel->points;
    __m256d total[2] = {_mm256_loadu_pd(sums), _mm256_loadu_pd(sums + 4)}, costs[ROWS][2];
    for (ptrdiff_t l = 0; l < others.count; l += ROWS) {
        const double *rows[ROWS];
        for (int a = 0; a < ROWS; a++) rows[a] = points->table + others.at[l + a] * points->stride;
        tile_avx2(panel->numbers, rows, 0, points->steps * points->width, costs);
        for (int a = 0; a < ROWS; a++) {
            const int64_t j = others.at[l + a];
            const __m256d was = _mm256_set1_pd(change.before ? change.before[j] : 0);
            const __m256d is = _mm256_set1_pd(change.after[j]);
            for (int h = 0; h < 2; h++) {
                const __m256d cost = points->order == 1 ? _mm256_sqrt_pd(costs[a][h]) : costs[a][h];
                const __m256d gap = _mm256_sub_pd(_mm256_min_pd(cost, is), _mm256_min_pd(cost, was));
                total[h] = _mm256_add_pd(total[h], _mm256_mul_pd(_mm256_set1_pd(change.weights[j]), gap));
            }
        }
    }
    for (int h = 0; h < 2; h++) _mm256_storeu_pd(sums + 4 * h, total[h]);
}

/* Makes the same sums in the same order, with the panel in one register, for a multiple of 2 * ROWS others. */
SC_AVX512 static void errors_avx512(const own_panel *panel, sc_list others, sc_cost_change change, double *sums) {
    const sc_points *points = panel->points;
    __m512d total = _mm512_loadu_pd(sums), costs[2 * ROWS];
    for (ptrdiff_t l = 0; l < others.count; l += 2 * ROWS) {
        const double *rows[2 * ROWS];
        for (int a = 0; a < 2 * ROWS; a++) {
            rows[a] = points->table + others.at[l + a] * points->stride;
            costs[a] = _mm512_setzero_pd();
        }
        for (ptrdiff_t k = 0; k < points->steps * points->width; k++) {
            const __m512d own = _mm512_loadu_pd(panel->numbers + k * PANEL);
            for (int a = 0; a < 2 * ROWS; a++) {
                const __m512d d = _mm512_sub_pd(own, _mm512_set1_pd(rows[a][k]));
                costs[a] = _mm512_add_pd(costs[a], _mm512_mul_pd(d, d));
            }
        }
        for (int a = 0; a < 2 * ROWS; a++) {
            const int64_t j = others.at[l + a];
            const __m512d was = _mm512_set1_pd(change.before ? change.before[j] : 0);
            const __m512d is = _mm512_set1_pd(change.after[j]);
            const __m512d cost = points->order == 1 ? _mm512_sqrt_pd(costs[a]) : costs[a];
            const __m512d gap = _mm512_sub_pd(_mm512_min_pd(cost, is), _mm512_min_pd(cost, was));
            total = _mm512_add_pd(total, _mm512_mul_pd(_mm512_set1_pd(change.weights[j]), gap));
        }
    }
    _mm512_storeu_pd(sums, total);
}
#endif

int sc_transport_errors(const sc_points *points, sc_list own, sc_list others, sc_cost_change change, double *out) {
    own_panel panel;
    double chunk[CHUNK][PANEL];
    if (!open_panel(&panel, points)) return 0;
    for (ptrdiff_t k = 0; k < own.count; k += PANEL) {
        double sums[PANEL] = {0};
        ptrdiff_t start = 0;
        fill_panel(&panel, own, k);
#ifdef SC_HAVE_AVX2
        const int euclidean = points->norm == 2 && (points->order == 2 || (points->order == 1 && points->steps == 1));
        if (panel.squares != squares && !points->matrix && euclidean) {
            if (others.count >= CHUNK && __builtin_cpu_supports("avx512f")) {
                start = others.count / (2 * ROWS) * (2 * ROWS);
                errors_avx512(&panel, (sc_list){others.at, start}, change, sums);
            } else {
                start = others.count / ROWS * ROWS;
                errors_avx2(&panel, (sc_list){others.at, start}, change, sums);
            }
        }
#endif
        for (; start < others.count; start += CHUNK)
            add_errors(chunk, others.at + start, fill_chunk(&panel, others, start, chunk), change, sums);
        for (int b = 0; b < panel.count; b++) out[k + b] += sums[b];
    }
    free(panel.numbers);
    return 1;
}

int sc_transport_nearest(const sc_points *points, sc_list own, sc_list others, int64_t *which, double *costs) {
    own_panel panel;
    double chunk[CHUNK][PANEL];
    if (!open_panel(&panel, points)) return 0;
    for (ptrdiff_t k = 0; k < 2 * own.count; k++) {
        which[k] = -1;
        costs[k] = INFINITY;
    }
    for (ptrdiff_t k = 0; k < own.count; k += PANEL) {
        fill_panel(&panel, own, k);
        for (ptrdiff_t start = 0; start < others.count; start += CHUNK) {
            const int count = fill_chunk(&panel, others, start, chunk);
            for (int b = 0; b < panel.count; b++) {
                int64_t *best = which + 2 * (k + b);
                double *least = costs + 2 * (k + b);
                for (int l = 0; l < count; l++) {
                    if (!(chunk[l][b] < least[1])) continue;
                    const int place = chunk[l][b] >= least[0];
                    best[1] = best[0];
                    least[1] = least[0];
                    best[place] = others.at[start + l];
                    least[place] = chunk[l][b];
                }
            }
        }
    }
    free(panel.numbers);
    return 1;
}
