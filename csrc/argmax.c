/* Each loop finds the largest sum, which is bound by memory, and then its place, in a row that is now in the cache.
 * The screened form reads a table of 16-bit numbers, and so half as much. */
#include "argmax.h"

#include "support.h"

/* A coarse sum is off by at most one unit, so the best column is within this many of the largest coarse sum. */
#define COARSE_MARGIN 2
/* The gradients of this many shortlisted columns are prefetched. More would compete with the table for memory. */
#define PREFETCHED_GRADIENTS 4
/* The AVX2 loop notes its largest sum after this many vectors. More make the scan faster, and the second one longer. */
#define STRETCH 16
/* It prefetches this many bytes ahead: enough to hide the memory's latency, and few enough to stay in the cache. */
#define PREFETCH_DISTANCE 8192
#define CACHE_LINE 64 /* bytes */

/* Returns the first column from `from` on whose sum is `best`. */
#define FINISH(real, from)                                                          \
    for (ptrdiff_t j = (from); j < count; j++)                                      \
        if ((real)(row[j] + offsets[j]) == best) return j;                          \
    return 0

#define PORTABLE(real)                                                                        \
    static ptrdiff_t argmax_##real(const real *row, const real *offsets, ptrdiff_t count) {   \
        real lanes[8], best = -INFINITY;                                                      \
        ptrdiff_t at = 0;                                                                     \
        for (int i = 0; i < 8; i++) lanes[i] = best;                                          \
        for (; at + 8 <= count; at += 8)                                                      \
            for (int i = 0; i < 8; i++) {                                                     \
                const real sum = row[at + i] + offsets[at + i];                               \
                lanes[i] = sum > lanes[i] ? sum : lanes[i];                                   \
            }                                                                                 \
        for (int i = 0; i < 8; i++) best = lanes[i] > best ? lanes[i] : best;                 \
        for (; at < count; at++) best = row[at] + offsets[at] > best ? row[at] + offsets[at] : best; \
        FINISH(real, 0);                                                                      \
    }

PORTABLE(float)
PORTABLE(double)

static void products(const double *matrix, ptrdiff_t count, ptrdiff_t width, const double *vector, double *out) {
    for (ptrdiff_t k = 0; k < count; k++) out[k] = sc_dot(matrix + k * width, vector, width);
}

/* Lists the columns whose coarse sum is near the largest. Column j belongs to lane j % SC_LANES, and only the lanes
 * that come near are gone over again. Each pass fetches half of the `next` row, so memory is never idle. */
SC_INLINE ptrdiff_t shortlist(const sc_table *table, const int16_t *row, const int16_t *next, int32_t *list) {
    const int16_t *offsets = table->coarse_offsets;
    const ptrdiff_t count = table->count;
    int16_t top[SC_LANES], largest = INT16_MIN;
    uint8_t near[SC_LANES];
    uint64_t lanes = 0;
    ptrdiff_t listed = 0;
    for (int i = 0; i < SC_LANES; i++) top[i] = INT16_MIN;
    for (ptrdiff_t at = 0; at < count; at += SC_LANES) {
        SC_PREFETCH(next + at / 2);
        for (int i = 0; i < SC_LANES; i++) {
            const int16_t sum = (int16_t)(row[at + i] + offsets[at + i]);
            top[i] = sum > top[i] ? sum : top[i];
        }
    }
    for (int i = 0; i < SC_LANES; i++) largest = top[i] > largest ? top[i] : largest;
    const int16_t least = (int16_t)(largest - COARSE_MARGIN);
    for (int i = 0; i < SC_LANES; i++) near[i] = top[i] >= least;
    for (int i = 0; i < SC_LANES; i += 8) {
        uint64_t bytes = 0;
        for (int k = 0; k < 8; k++) bytes |= (uint64_t)near[i + k] << 8 * k;
        lanes |= bytes * 0x0102040810204080u >> 56 << i; /* gathers the low bit of each byte */
    }
    SC_EACH_BIT(lane, &lanes, 1)
        for (ptrdiff_t j = lane; j < count; j += SC_LANES) {
            SC_PREFETCH(next + (count + j) / 2);
            if (row[j] + offsets[j] >= least) list[listed++] = (int32_t)j;
        }
    return listed;
}

SC_INLINE void fetch(const double *numbers, ptrdiff_t count) {
    for (ptrdiff_t at = 0; at < count; at += CACHE_LINE / (int)sizeof *numbers) SC_PREFETCH(numbers + at);
}

/* Starts to load what `choose` will need for a row, unless its only candidate is the one that it chose last time. */
SC_INLINE void fetch_shortlist(const sc_table *table, int32_t row, const int32_t *list, ptrdiff_t listed) {
    if (listed == 1 && list[0] + 1 == table->last[row].number) return;
    fetch(table->points + row * table->dimension, table->dimension);
    for (int i = 0; i < listed && i < PREFETCHED_GRADIENTS; i++)
        fetch(table->gradients + list[i] * table->dimension, table->dimension);
}

/* Finds the first column of a row's shortlist with the largest exact entry, and its product. */
SC_INLINE void choose(const sc_table *table, int32_t row, const int32_t *list, ptrdiff_t listed, int32_t *best,
                      double *best_product) {
    const double *point = table->points + row * table->dimension;
    sc_choice *last = table->last + row;
    double value = -INFINITY, chosen = NAN;
    int32_t first = 0;
    for (ptrdiff_t i = 0; i < listed; i++) {
        const int32_t j = list[i];
        const double *gradient = table->gradients + j * table->dimension;
        const double product = j + 1 == last->number ? last->product : sc_dot(point, gradient, table->dimension);
        const double sum = product + table->offsets[j];
        if (sum > value || (sum == value && j < first)) {
            first = j;
            chosen = product;
            value = sum;
        }
    }
    *best = first;
    *best_product = chosen;
    *last = (sc_choice){first + 1, chosen};
}

/* Each row's choice is made one row late, so that its gradients have arrived from memory by then. Two shortlists
 * therefore take turns. */
SC_INLINE long long screen(const sc_table *table, const int32_t *rows, ptrdiff_t count, int32_t *best,
                           double *products) {
    int32_t *lists[2] = {table->shortlists, table->shortlists + table->stride};
    ptrdiff_t listed[2] = {0, 0};
    long long examined = 0;
    for (ptrdiff_t k = 0; k <= count; k++) {
        const int now = k & 1, before = !now;
        if (k < count) {
            const int16_t *next = table->coarse_products + rows[k + (k + 1 < count)] * table->stride;
            listed[now] = shortlist(table, table->coarse_products + rows[k] * table->stride, next, lists[now]);
            examined += listed[now];
            fetch_shortlist(table, rows[k], lists[now], listed[now]);
        }
        if (k > 0) choose(table, rows[k - 1], lists[before], listed[before], best + k - 1, products + k - 1);
    }
    return examined;
}

static long long screened(const sc_table *table, const int32_t *rows, ptrdiff_t count, int32_t *best,
                          double *products) {
    return screen(table, rows, count, best, products);
}

#ifdef SC_HAVE_AVX2

SC_AVX2 static void products_avx2(const double *matrix, ptrdiff_t count, ptrdiff_t width, const double *vector,
                                  double *out) {
    for (ptrdiff_t k = 0; k < count; k++) out[k] = sc_dot(matrix + k * width, vector, width);
}

SC_AVX2 static long long screened_avx2(const sc_table *table, const int32_t *rows, ptrdiff_t count, int32_t *best,
                                       double *products) {
    return screen(table, rows, count, best, products);
}

/* Remembers which stretch of vectors held the largest sum, so that only that one is searched again. */
#define WIDE(real, vector, kind, width)                                                                     \
    SC_AVX2 static ptrdiff_t argmax_##real##_avx2(const real *row, const real *offsets, ptrdiff_t count) {  \
        real best = -INFINITY, lanes[width];                                                                \
        ptrdiff_t at = 0, from = 0;                                                                         \
        while (at + 4 * width <= count) {                                                                   \
            const ptrdiff_t start = at;                                                                     \
            vector top[4];                                                                                  \
            for (int i = 0; i < 4; i++) top[i] = _mm256_set1_##kind(best);                                  \
            for (; at + 4 * width <= count && at < start + STRETCH * width; at += 4 * width) {              \
                const uintptr_t ahead = (uintptr_t)(row + at) + PREFETCH_DISTANCE;                          \
                _mm_prefetch((const char *)ahead, _MM_HINT_T0);                                             \
                _mm_prefetch((const char *)(ahead + CACHE_LINE), _MM_HINT_T0);                              \
                for (int i = 0; i < 4; i++) {                                                               \
                    const ptrdiff_t j = at + i * width;                                                     \
                    const vector sum = _mm256_loadu_##kind(row + j) + _mm256_loadu_##kind(offsets + j);     \
                    top[i] = _mm256_max_##kind(sum, top[i]);                                                \
                }                                                                                           \
            }                                                                                               \
            const vector all = _mm256_max_##kind(_mm256_max_##kind(top[0], top[1]),                         \
                                                 _mm256_max_##kind(top[2], top[3]));                        \
            if (_mm256_movemask_##kind(_mm256_cmp_##kind(all, _mm256_set1_##kind(best), _CMP_GT_OQ))) {     \
                _mm256_storeu_##kind(lanes, all);                                                           \
                for (int i = 0; i < width; i++) best = lanes[i] > best ? lanes[i] : best;                   \
                from = start;                                                                               \
            }                                                                                               \
        }                                                                                                   \
        for (; at < count; at++)                                                                            \
            if (row[at] + offsets[at] > best) best = row[at] + offsets[at], from = at;                      \
        FINISH(real, from);                                                                                 \
    }

WIDE(float, __m256, ps, 8)
WIDE(double, __m256d, pd, 4)

#endif

ptrdiff_t (*sc_argmax_float)(const float *, const float *, ptrdiff_t) = argmax_float;
ptrdiff_t (*sc_argmax_double)(const double *, const double *, ptrdiff_t) = argmax_double;
long long (*sc_argmax_screened)(const sc_table *, const int32_t *, ptrdiff_t, int32_t *, double *) = screened;
void (*sc_products)(const double *, ptrdiff_t, ptrdiff_t, const double *, double *) = products;

void sc_argmax_select(int portable) {
#ifdef SC_HAVE_AVX2
    const int wide = !portable && __builtin_cpu_supports("avx2");
    sc_argmax_float = wide ? argmax_float_avx2 : argmax_float;
    sc_argmax_double = wide ? argmax_double_avx2 : argmax_double;
    sc_argmax_screened = wide ? screened_avx2 : screened;
    sc_products = wide ? products_avx2 : products;
#else
    (void)portable;
#endif
}
