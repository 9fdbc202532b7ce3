#include "vector.h"

#include "support.h"
#include "tuning.h"

/* A loop marked SHARED is written once, and the compiler vectorizes it for each target. */
#define SHARED SC_INLINE

SHARED int32_t largest(const int32_t *key, int count) {
    int32_t best = 0;
    for (int i = 0; i < count; i++) best = key[i] > best ? key[i] : best;
    return best;
}

SHARED void combine(const double *restrict matrix, int count, uint64_t chosen, double *restrict x) {
    double sums[SC_LARGEST_INVERSE];
    for (int at = 0; at < count; at += 8) {
        double sum[8] = {0};
        SC_EACH_BIT(k, &chosen, 1)
            for (int i = 0; i < 8; i++) sum[i] += x[k] * matrix[k * count + at + i];
        memcpy(sums + at, sum, sizeof sum);
    }
    for (int at = 0; at < count; at += 8) memcpy(x + at, sums + at, 8 * sizeof *x);
}

SHARED void pivot(double *restrict matrix, int count, int columns, const double *restrict column, int position) {
    const double inverse = 1 / column[position];
    for (double *each = matrix; each < matrix + columns * count; each += count) {
        const double step = each[position] * inverse;
        for (int at = 0; at < count; at += 8)
            for (int i = 0; i < 8; i++) each[at + i] -= step * column[at + i];
        each[position] = step;
    }
}

SHARED void subtract_and_clear(double *restrict y, double *restrict x, double step, int count) {
    for (int j = 0; j < count; j++) {
        y[j] -= step * x[j];
        x[j] = 0;
    }
}

static void add_multiple(double *restrict y, const double *restrict x, double step, int count) {
    for (int j = 0; j < count; j++) y[j] += step * x[j];
}

#define ROUND_UP (1 + 1e-15) /* keeps rounding from leaving the least ratio out of its own list */

static int list_nearest(const double *gap, const double *slope, double tolerance, int count, int *list) {
    double reach = INFINITY;
    int found = 0;
    for (int j = 0; j < count; j++) {
        const double room = sc_max(gap[j] + tolerance, tolerance / SC_HARRIS_ROOM_DIVISOR);
        reach = sc_min(room / slope[j], reach);
    }
    for (int j = 0; j < count; j++) {
        list[found] = j;
        found += gap[j] <= reach * ROUND_UP * slope[j];
    }
    return found;
}

static int list_above(const double *a, const double *b, double sign, double tolerance, int count, int *list) {
    int found = 0;
    for (int j = 0; j < count; j++) {
        list[found] = j;
        found += sign * a[j] * b[j] > tolerance;
    }
    return found;
}

static int list_nonzero(const double *a, int count, int *list) {
    int found = 0;
    for (int j = 0; j < count; j++) {
        list[found] = j;
        found += a[j] != 0;
    }
    return found;
}

static uint64_t at_least(const double *a, double limit, int count) {
    uint64_t bits = 0;
    for (int j = 0; j < count; j++) bits |= (uint64_t)(a[j] >= limit) << j;
    return bits;
}

static double affine(const double *table, int stride, const double *point, int dimension, int count, double *out) {
    double best = -INFINITY;
    for (int k = 0; k < count; k += 8) {
        double sum[8];
        for (int i = 0; i < 8; i++) sum[i] = table[k + i];
        for (int c = 0; c < dimension; c++)
            for (int i = 0; i < 8; i++) sum[i] += point[c] * table[(size_t)(c + 1) * stride + k + i];
        for (int i = 0; i < 8; i++) best = sc_max(out[k + i] = sum[i], best);
    }
    return best;
}

static void place(const int8_t *state, const double *lower, const double *upper, int count, double *x, double *move) {
    static const double moves[] = {[SC_LOWER] = 1, [SC_UPPER] = -1, [SC_FIXED] = 0};
    for (int j = 0; j < count; j++) {
        const double values[] = {[SC_LOWER] = lower[j], [SC_UPPER] = upper[j], [SC_FIXED] = lower[j]};
        x[j] = values[state[j]];
        move[j] = moves[state[j]];
    }
}

static uint64_t drop_tiny(double *x, double tiny, int count) {
    uint64_t kept = 0;
    for (int j = 0; j < count; j++) {
        x[j] = fabs(x[j]) <= tiny ? 0 : x[j];
        kept |= (uint64_t)(x[j] != 0) << j;
    }
    return kept;
}

static double norm(const double *x, int count) {
    double best = 0;
    int unordered = 0;
    for (int j = 0; j < count; j++) {
        best = sc_max(fabs(x[j]), best);
        unordered |= x[j] != x[j];
    }
    return unordered ? NAN : best;
}

static int complementary(const double *x, const double *reduced, const double *lower, const double *upper,
                         double primal_tolerance, double dual_tolerance, int count) {
    int good = 1;
    for (int j = 0; j < count; j++) {
        const double above = x[j] - lower[j], below = upper[j] - x[j];
        good &= (above >= -primal_tolerance) & (below >= -primal_tolerance) &
                ((reduced[j] <= dual_tolerance) | (above <= 0)) & ((reduced[j] >= -dual_tolerance) | (below <= 0));
    }
    return good;
}

#ifdef SC_HAVE_AVX2

/* The places of the set bits in each 4-bit mask. */
static const int32_t PLACES[16][4] = {
    {0}, {0}, {1}, {0, 1}, {2}, {0, 2}, {1, 2}, {0, 1, 2},
    {3}, {0, 3}, {1, 3}, {0, 1, 3}, {2, 3}, {0, 2, 3}, {1, 2, 3}, {0, 1, 2, 3},
};

/* Appends `first` plus the number of each chosen lane to a list of `found` entries, and returns its new length. */
SC_AVX2 static inline int append(int *list, int found, int first, __m256d chosen) {
    const int mask = _mm256_movemask_pd(chosen);
    const __m128i places = _mm_loadu_si128((const __m128i *)PLACES[mask]);
    _mm_storeu_si128((__m128i *)(list + found), _mm_add_epi32(places, _mm_set1_epi32(first)));
    return found + __builtin_popcount((unsigned)mask);
}

SC_AVX2 static inline double largest_lane(__m256d v) {
    const __m128d half = _mm_max_pd(_mm256_castpd256_pd128(v), _mm256_extractf128_pd(v, 1));
    return _mm_cvtsd_f64(_mm_max_sd(half, _mm_unpackhi_pd(half, half)));
}

SC_AVX2 static int32_t largest_avx2(const int32_t *key, int count) { return largest(key, count); }

SC_AVX2 static void combine_avx2(const double *matrix, int count, uint64_t chosen, double *x) {
    combine(matrix, count, chosen, x);
}

SC_AVX2 static void pivot_avx2(double *matrix, int count, int columns, const double *column, int position) {
    pivot(matrix, count, columns, column, position);
}

SC_AVX2 static uint64_t drop_tiny_avx2(double *x, double tiny, int count) {
    uint64_t kept = 0;
    for (int j = 0; j < count; j += 4) {
        const __m256d value = _mm256_loadu_pd(x + j), size = _mm256_andnot_pd(_mm256_set1_pd(-0.0), value);
        const __m256d large = _mm256_cmp_pd(size, _mm256_set1_pd(tiny), _CMP_NLE_UQ);
        _mm256_storeu_pd(x + j, _mm256_and_pd(value, large));
        kept |= (uint64_t)_mm256_movemask_pd(large) << j;
    }
    return kept;
}

SC_AVX2 static void subtract_and_clear_avx2(double *y, double *x, double step, int count) {
    subtract_and_clear(y, x, step, count);
}

SC_AVX2 static void add_multiple_avx2(double *y, const double *x, double step, int count) {
    const __m256d steps = _mm256_set1_pd(step);
    for (int j = 0; j < count; j += 8) {
        _mm256_storeu_pd(y + j, _mm256_loadu_pd(y + j) + steps * _mm256_loadu_pd(x + j));
        _mm256_storeu_pd(y + j + 4, _mm256_loadu_pd(y + j + 4) + steps * _mm256_loadu_pd(x + j + 4));
    }
}

SC_AVX2 static int list_nearest_avx2(const double *gap, const double *slope, double tolerance, int count, int *list) {
    const __m256d slack = _mm256_set1_pd(tolerance), least = _mm256_set1_pd(tolerance / SC_HARRIS_ROOM_DIVISOR);
    __m256d reach = _mm256_set1_pd(INFINITY);
    int found = 0;
    for (int j = 0; j < count; j += 4) {
        const __m256d room = _mm256_max_pd(_mm256_loadu_pd(gap + j) + slack, least);
        reach = _mm256_min_pd(room / _mm256_loadu_pd(slope + j), reach);
    }
    reach = _mm256_set1_pd(-largest_lane(-reach) * ROUND_UP);
    for (int j = 0; j < count; j += 4) {
        const __m256d limit = reach * _mm256_loadu_pd(slope + j);
        found = append(list, found, j, _mm256_cmp_pd(_mm256_loadu_pd(gap + j), limit, _CMP_LE_OQ));
    }
    return found;
}

SC_AVX2 static int list_above_avx2(const double *a, const double *b, double sign, double tolerance, int count,
                                   int *list) {
    const __m256d signs = _mm256_set1_pd(sign), limit = _mm256_set1_pd(tolerance);
    int found = 0;
    for (int j = 0; j < count; j += 4) {
        const __m256d product = signs * _mm256_loadu_pd(a + j) * _mm256_loadu_pd(b + j);
        found = append(list, found, j, _mm256_cmp_pd(product, limit, _CMP_GT_OQ));
    }
    return found;
}

SC_AVX2 static int list_nonzero_avx2(const double *a, int count, int *list) {
    int found = 0;
    for (int j = 0; j < count; j += 4)
        found = append(list, found, j, _mm256_cmp_pd(_mm256_loadu_pd(a + j), _mm256_setzero_pd(), _CMP_NEQ_UQ));
    return found;
}

SC_AVX2 static uint64_t at_least_avx2(const double *a, double limit, int count) {
    const __m256d limits = _mm256_set1_pd(limit);
    uint64_t bits = 0;
    for (int j = 0; j < count; j += 4)
        bits |= (uint64_t)_mm256_movemask_pd(_mm256_cmp_pd(_mm256_loadu_pd(a + j), limits, _CMP_GE_OQ)) << j;
    return bits;
}

SC_AVX2 static double affine_avx2(const double *table, int stride, const double *point, int dimension, int count,
                                  double *out) {
    __m256d best = _mm256_set1_pd(-INFINITY);
    int k = 0;
    for (; k + 32 <= count; k += 32) { /* eight sums at a time hide the additions' latency */
        const double *row = table + k;
        __m256d sums[8];
        for (int i = 0; i < 8; i++) sums[i] = _mm256_loadu_pd(row + 4 * i);
        for (int c = 0; c < dimension; c++) {
            const __m256d value = _mm256_set1_pd(point[c]);
            row += stride;
            for (int i = 0; i < 8; i++) sums[i] += value * _mm256_loadu_pd(row + 4 * i);
        }
        for (int i = 0; i < 8; i++) {
            _mm256_storeu_pd(out + k + 4 * i, sums[i]);
            best = _mm256_max_pd(sums[i], best);
        }
    }
    for (; k < count; k += 8) {
        const double *row = table + k;
        __m256d first = _mm256_loadu_pd(row), second = _mm256_loadu_pd(row + 4);
        for (int c = 0; c < dimension; c++) {
            const __m256d value = _mm256_set1_pd(point[c]);
            row += stride;
            first += value * _mm256_loadu_pd(row);
            second += value * _mm256_loadu_pd(row + 4);
        }
        _mm256_storeu_pd(out + k, first);
        _mm256_storeu_pd(out + k + 4, second);
        best = _mm256_max_pd(_mm256_max_pd(first, second), best);
    }
    return largest_lane(best);
}

SC_AVX2 static void place_avx2(const int8_t *state, const double *lower, const double *upper, int count, double *x,
                               double *move) {
    const __m256d up = _mm256_set1_pd(1), down = _mm256_set1_pd(-1);
    for (int j = 0; j < count; j += 4) {
        int32_t four;
        memcpy(&four, state + j, sizeof four);
        const __m256i states = _mm256_cvtepi8_epi64(_mm_cvtsi32_si128(four));
        const __m256d low = _mm256_castsi256_pd(_mm256_cmpeq_epi64(states, _mm256_set1_epi64x(SC_LOWER)));
        const __m256d high = _mm256_castsi256_pd(_mm256_cmpeq_epi64(states, _mm256_set1_epi64x(SC_UPPER)));
        const __m256d fixed = _mm256_castsi256_pd(_mm256_cmpeq_epi64(states, _mm256_set1_epi64x(SC_FIXED)));
        _mm256_storeu_pd(x + j, _mm256_or_pd(_mm256_and_pd(_mm256_or_pd(low, fixed), _mm256_loadu_pd(lower + j)),
                                             _mm256_and_pd(high, _mm256_loadu_pd(upper + j))));
        _mm256_storeu_pd(move + j, _mm256_or_pd(_mm256_and_pd(low, up), _mm256_and_pd(high, down)));
    }
}

SC_AVX2 static double norm_avx2(const double *x, int count) {
    const __m256d sign = _mm256_set1_pd(-0.0);
    __m256d best = _mm256_setzero_pd(), unordered = best;
    for (int j = 0; j < count; j += 8) {
        const __m256d first = _mm256_loadu_pd(x + j), second = _mm256_loadu_pd(x + j + 4);
        best = _mm256_max_pd(_mm256_max_pd(_mm256_andnot_pd(sign, first), _mm256_andnot_pd(sign, second)), best);
        unordered = _mm256_or_pd(unordered, _mm256_cmp_pd(first, second, _CMP_UNORD_Q));
    }
    return _mm256_movemask_pd(unordered) ? NAN : largest_lane(best);
}

SC_AVX2 static int complementary_avx2(const double *x, const double *reduced, const double *lower, const double *upper,
                                      double primal_tolerance, double dual_tolerance, int count) {
    const __m256d zero = _mm256_setzero_pd(), primal = _mm256_set1_pd(-primal_tolerance);
    const __m256d dual = _mm256_set1_pd(dual_tolerance);
    __m256d good = _mm256_cmp_pd(zero, zero, _CMP_EQ_OQ);
    for (int j = 0; j < count; j += 4) {
        const __m256d value = _mm256_loadu_pd(x + j), cost = _mm256_loadu_pd(reduced + j);
        const __m256d above = value - _mm256_loadu_pd(lower + j), below = _mm256_loadu_pd(upper + j) - value;
        const __m256d inside =
            _mm256_and_pd(_mm256_cmp_pd(above, primal, _CMP_GE_OQ), _mm256_cmp_pd(below, primal, _CMP_GE_OQ));
        const __m256d low = _mm256_or_pd(_mm256_cmp_pd(cost, dual, _CMP_LE_OQ), _mm256_cmp_pd(above, zero, _CMP_LE_OQ));
        const __m256d high =
            _mm256_or_pd(_mm256_cmp_pd(cost, -dual, _CMP_GE_OQ), _mm256_cmp_pd(below, zero, _CMP_LE_OQ));
        good = _mm256_and_pd(good, _mm256_and_pd(inside, _mm256_and_pd(low, high)));
    }
    return _mm256_movemask_pd(good) == 0xF; /* all four lanes */
}

#endif

sc_vector_loops sc_vector;

#define LOOPS(name, path)                                                                                   \
    (sc_vector_loops) {                                                                                     \
        name, largest##path, list_above##path, list_nonzero##path, at_least##path, list_nearest##path,      \
            add_multiple##path, subtract_and_clear##path, affine##path, place##path, norm##path,            \
            complementary##path, combine##path, pivot##path, drop_tiny##path                                \
    }

void sc_vector_select(int portable) {
    sc_vector = LOOPS("portable", );
#ifdef SC_HAVE_AVX2
    if (!portable && __builtin_cpu_supports("avx2")) sc_vector = LOOPS("avx2", _avx2);
#else
    (void)portable;
#endif
}
