#include "transport.h"

#include "support.h"

#define PANEL 8 /* own points side by side, one in each vector lane */
#define ROWS 4  /* other points that meet a panel at a time */
#define CHUNK 64

typedef double tile[ROWS][PANEL];

SC_INLINE void add_differences(const double *restrict panel, const double *const *rows, ptrdiff_t from, ptrdiff_t to,
                               int norm, tile out) {
    tile sums = {{0}};
    for (ptrdiff_t k = from; k < to; k++)
        for (int a = 0; a < ROWS; a++)
            SC_KEEP_LOOP
            for (int b = 0; b < PANEL; b++) {
                const double d = panel[k * PANEL + b] - rows[a][k];
                sums[a][b] = norm == 2 ? sums[a][b] + d * d
                             : norm == 1 ? sums[a][b] + fabs(d) : sc_max(fabs(d), sums[a][b]);
            }
    memcpy(out, sums, sizeof sums);
}

static void squares(const double *panel, const double *const *rows, ptrdiff_t from, ptrdiff_t to, tile out) {
    add_differences(panel, rows, from, to, 2, out);
}

#ifdef SC_HAVE_AVX2
SC_AVX2 SC_INLINE void wide_tile(const double *panel, const double *const *rows, ptrdiff_t from, ptrdiff_t to,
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

SC_AVX2 static void wide_squares(const double *panel, const double *const *rows, ptrdiff_t from, ptrdiff_t to,
                                 tile out) {
    __m256d sums[ROWS][2];
    wide_tile(panel, rows, from, to, sums);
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
} panel;

static int open_panel(panel *p, const sc_points *points) {
    p->points = points;
    p->squares = squares;
#ifdef SC_HAVE_AVX2
    if (!points->portable && __builtin_cpu_supports("avx2")) p->squares = wide_squares;
#endif
    p->numbers = malloc(sizeof(double) * PANEL * (size_t)(points->matrix ? 1 : points->steps * points->width + 1));
    return p->numbers != NULL;
}

static void fill_panel(panel *p, sc_list own, ptrdiff_t start) {
    const sc_points *s = p->points;
    p->count = own.count - start < PANEL ? (int)(own.count - start) : PANEL;
    for (int b = 0; b < PANEL; b++) p->members[b] = own.at[start + (b < p->count ? b : p->count - 1)];
    if (s->matrix) return;
    for (ptrdiff_t k = 0; k < s->steps * s->width; k++)
        for (int b = 0; b < PANEL; b++) p->numbers[k * PANEL + b] = s->table[p->members[b] * s->stride + k];
}

static void fill_tile(const panel *p, const double *const *rows, tile out) {
    const sc_points *s = p->points;
    const double power = s->norm == 2 ? s->order / 2 : s->order;
    if (s->norm == 2 && power == 1) {
        p->squares(p->numbers, rows, 0, s->steps * s->width, out);
        return;
    }
    memset(out, 0, sizeof(tile));
    for (ptrdiff_t from = 0; from < s->steps * s->width; from += s->width) {
        tile part;
        if (s->norm == 2) p->squares(p->numbers, rows, from, from + s->width, part);
        else if (s->norm == 1) add_differences(p->numbers, rows, from, from + s->width, 1, part);
        else add_differences(p->numbers, rows, from, from + s->width, 0, part);
        for (int a = 0; a < ROWS; a++)
            for (int b = 0; b < PANEL; b++) {
                const double x = part[a][b];
                out[a][b] += power == 1 ? x : power == 0.5 ? sqrt(x) : power == 2 ? x * x : pow(x, power);
            }
    }
}

/* The costs from the panel to up to CHUNK others. Returns how many. */
static int fill_chunk(const panel *p, sc_list others, ptrdiff_t start, double out[CHUNK][PANEL]) {
    const sc_points *s = p->points;
    const int count = others.count - start < CHUNK ? (int)(others.count - start) : CHUNK;
    const int64_t *at = others.at + start;
    if (s->matrix) {
        for (int b = 0; b < PANEL; b++)
            for (int l = 0; l < count; l++) out[l][b] = s->matrix[p->members[b] * s->count + at[l]];
        return count;
    }
    for (int l = 0; l < count; l += ROWS) {
        const double *rows[ROWS];
        for (int a = 0; a < ROWS; a++) rows[a] = s->table + at[l + a < count ? l + a : count - 1] * s->stride;
        fill_tile(p, rows, out + l);
    }
    return count;
}

int sc_transport_costs(const sc_points *points, sc_list own, sc_list others, double *out, ptrdiff_t stride) {
    panel p;
    double chunk[CHUNK][PANEL];
    if (!open_panel(&p, points)) return 0;
    for (ptrdiff_t k = 0; k < own.count; k += PANEL) {
        fill_panel(&p, own, k);
        for (ptrdiff_t start = 0; start < others.count; start += CHUNK) {
            const int count = fill_chunk(&p, others, start, chunk);
            for (int b = 0; b < p.count; b++)
                for (int l = 0; l < count; l++) out[(k + b) * stride + start + l] = chunk[l][b];
        }
    }
    free(p.numbers);
    return 1;
}

typedef struct {
    const double *weights, *before, *after;
} change;

static void add_errors(double (*restrict chunk)[PANEL], const int64_t *at, int count, change c, double *sums) {
    double own[PANEL];
    memcpy(own, sums, sizeof own);
    for (int l = 0; l < count; l++) {
        const double weight = c.weights[at[l]], was = c.before ? c.before[at[l]] : 0, is = c.after[at[l]];
        SC_KEEP_LOOP
        for (int b = 0; b < PANEL; b++) own[b] += weight * (sc_min(chunk[l][b], is) - sc_min(chunk[l][b], was));
    }
    memcpy(sums, own, sizeof own);
}

#ifdef SC_HAVE_AVX2
/* The common case, in which a tile never leaves the registers. */
SC_AVX2 static void wide_errors(const panel *p, sc_list others, change c, double *sums) {
    const sc_points *s = p->points;
    __m256d total[2] = {_mm256_loadu_pd(sums), _mm256_loadu_pd(sums + 4)}, costs[ROWS][2];
    for (ptrdiff_t l = 0; l < others.count; l += ROWS) {
        const double *rows[ROWS];
        for (int a = 0; a < ROWS; a++) rows[a] = s->table + others.at[l + a] * s->stride;
        wide_tile(p->numbers, rows, 0, s->steps * s->width, costs);
        for (int a = 0; a < ROWS; a++) {
            const int64_t j = others.at[l + a];
            const __m256d was = _mm256_set1_pd(c.before ? c.before[j] : 0), is = _mm256_set1_pd(c.after[j]);
            for (int h = 0; h < 2; h++) {
                const __m256d cost = s->order == 1 ? _mm256_sqrt_pd(costs[a][h]) : costs[a][h];
                const __m256d gap = _mm256_sub_pd(_mm256_min_pd(cost, is), _mm256_min_pd(cost, was));
                total[h] = _mm256_add_pd(total[h], _mm256_mul_pd(_mm256_set1_pd(c.weights[j]), gap));
            }
        }
    }
    for (int h = 0; h < 2; h++) _mm256_storeu_pd(sums + 4 * h, total[h]);
}

/* The same sums in the same order, with the panel in one register. */
SC_AVX512 static void widest_errors(const panel *p, sc_list others, change c, double *sums) {
    const sc_points *s = p->points;
    __m512d total = _mm512_loadu_pd(sums), costs[2 * ROWS];
    for (ptrdiff_t l = 0; l < others.count; l += 2 * ROWS) {
        const double *rows[2 * ROWS];
        for (int a = 0; a < 2 * ROWS; a++)
            rows[a] = s->table + others.at[l + a] * s->stride, costs[a] = _mm512_setzero_pd();
        for (ptrdiff_t k = 0; k < s->steps * s->width; k++) {
            const __m512d own = _mm512_loadu_pd(p->numbers + k * PANEL);
            for (int a = 0; a < 2 * ROWS; a++) {
                const __m512d d = _mm512_sub_pd(own, _mm512_set1_pd(rows[a][k]));
                costs[a] = _mm512_add_pd(costs[a], _mm512_mul_pd(d, d));
            }
        }
        for (int a = 0; a < 2 * ROWS; a++) {
            const int64_t j = others.at[l + a];
            const __m512d was = _mm512_set1_pd(c.before ? c.before[j] : 0), is = _mm512_set1_pd(c.after[j]);
            const __m512d cost = s->order == 1 ? _mm512_sqrt_pd(costs[a]) : costs[a];
            const __m512d gap = _mm512_sub_pd(_mm512_min_pd(cost, is), _mm512_min_pd(cost, was));
            total = _mm512_add_pd(total, _mm512_mul_pd(_mm512_set1_pd(c.weights[j]), gap));
        }
    }
    _mm512_storeu_pd(sums, total);
}
#endif

int sc_transport_errors(const sc_points *s, sc_list own, sc_list others, const double *weights, const double *before,
                        const double *after, double *out) {
    panel p;
    double chunk[CHUNK][PANEL];
    const change c = {weights, before, after};
    if (!open_panel(&p, s)) return 0;
    for (ptrdiff_t k = 0; k < own.count; k += PANEL) {
        double sums[PANEL] = {0};
        ptrdiff_t start = 0;
        fill_panel(&p, own, k);
#ifdef SC_HAVE_AVX2
        if (p.squares != squares && !s->matrix && s->norm == 2 && (s->order == 2 || (s->order == 1 && s->steps == 1))) {
            if (others.count >= CHUNK && __builtin_cpu_supports("avx512f"))
                widest_errors(&p, (sc_list){others.at, start = others.count / (2 * ROWS) * (2 * ROWS)}, c, sums);
            else wide_errors(&p, (sc_list){others.at, start = others.count / ROWS * ROWS}, c, sums);
        }
#endif
        for (; start < others.count; start += CHUNK)
            add_errors(chunk, others.at + start, fill_chunk(&p, others, start, chunk), c, sums);
        for (int b = 0; b < p.count; b++) out[k + b] += sums[b];
    }
    free(p.numbers);
    return 1;
}

int sc_transport_nearest(const sc_points *points, sc_list own, sc_list others, int64_t *which, double *costs) {
    panel p;
    double chunk[CHUNK][PANEL];
    if (!open_panel(&p, points)) return 0;
    for (ptrdiff_t k = 0; k < 2 * own.count; k++) which[k] = -1, costs[k] = INFINITY;
    for (ptrdiff_t k = 0; k < own.count; k += PANEL) {
        fill_panel(&p, own, k);
        for (ptrdiff_t start = 0; start < others.count; start += CHUNK) {
            const int count = fill_chunk(&p, others, start, chunk);
            for (int b = 0; b < p.count; b++) {
                int64_t *best = which + 2 * (k + b);
                double *least = costs + 2 * (k + b);
                for (int l = 0; l < count; l++) {
                    if (!(chunk[l][b] < least[1])) continue;
                    const int place = chunk[l][b] >= least[0];
                    best[1] = best[0], least[1] = least[0];
                    best[place] = others.at[start + l], least[place] = chunk[l][b];
                }
            }
        }
    }
    free(p.numbers);
    return 1;
}
