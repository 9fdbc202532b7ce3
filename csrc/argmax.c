/* Each loop finds the largest sum, which is bound by memory, and then its place, in a row that is now in the cache. */
#include "argmax.h"

#include "support.h"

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

#ifdef SC_HAVE_AVX2

/* Remembers which stretch of 16 vectors held the largest sum, so that only that one is searched again. */
#define WIDE(real, vector, kind, width)                                                                     \
    SC_AVX2 static ptrdiff_t argmax_##real##_avx2(const real *row, const real *offsets, ptrdiff_t count) {  \
        real best = -INFINITY, lanes[width];                                                                \
        ptrdiff_t at = 0, from = 0;                                                                         \
        while (at + 4 * width <= count) {                                                                   \
            const ptrdiff_t start = at;                                                                     \
            vector top[4];                                                                                  \
            for (int i = 0; i < 4; i++) top[i] = _mm256_set1_##kind(best);                                  \
            for (; at + 4 * width <= count && at < start + 16 * width; at += 4 * width) {                   \
                _mm_prefetch((const char *)((uintptr_t)(row + at) + 8192), _MM_HINT_T0);                    \
                _mm_prefetch((const char *)((uintptr_t)(row + at) + 8256), _MM_HINT_T0);                    \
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

void sc_argmax_select(int portable) {
#ifdef SC_HAVE_AVX2
    const int wide = !portable && __builtin_cpu_supports("avx2");
    sc_argmax_float = wide ? argmax_float_avx2 : argmax_float;
    sc_argmax_double = wide ? argmax_double_avx2 : argmax_double;
#else
    (void)portable;
#endif
}
