#include "cells.h"

#include "support.h"

#define BLOCK 256 /* points at a time, so that all their coordinates stay in the nearest cache */
#define LANES 8   /* running results that are kept side by side, which lets the compiler use vectors */

static int block_at(ptrdiff_t start, ptrdiff_t end) { return end - start < BLOCK ? (int)(end - start) : BLOCK; }

/* Products that are not numbers, from zero times infinity, are passed over. */
static double least_product(const double *restrict a, const double *restrict b, int count) {
    double least[LANES];
    int s = 0;
    for (int k = 0; k < LANES; k++) least[k] = INFINITY;
    for (; s + LANES <= count; s += LANES)
        SC_KEEP_LOOP
        for (int k = 0; k < LANES; k++) least[k] = sc_min(a[s + k] * b[s + k], least[k]);
    for (; s < count; s++) least[0] = sc_min(a[s] * b[s], least[0]);
    for (int k = 1; k < LANES; k++) least[0] = sc_min(least[k], least[0]);
    return least[0];
}

/* A difference within `noise` of its terms becomes an exact zero: the point is on that face. */
static void subtract(double *restrict from, const double *restrict other, double factor, double noise, int count) {
    for (int s = 0; s < count; s++) {
        const double left = from[s] - factor * other[s];
        from[s] = left > noise * from[s] ? left : 0;
    }
}

static void scale(double *values, double factor, int count) {
    for (int s = 0; s < count; s++) values[s] *= factor;
}

typedef struct {
    double ratio;
    ptrdiff_t block, witness; /* where the ratio was found; and a point on the face across from this vertex, or -1 */
    int open;
} face;

/* For each face, the least ratio of its coordinate to coordinate j. One that a point off face j touches has 0. */
static void find_ratios(sc_cell c, face *faces, int j) {
    const double *own = c.table + j * c.stride;
    int open = 0;
    for (int i = 0; i < c.corners; i++) {
        open += faces[i].open = i != j && !(faces[i].witness >= 0 && own[faces[i].witness] > 0);
        faces[i].ratio = faces[i].open ? INFINITY : 0;
    }
    for (ptrdiff_t start = 0; start < c.count && open; start += BLOCK) {
        const int size = block_at(start, c.count);
        double inverse[BLOCK];
        for (int s = 0; s < size; s++) inverse[s] = 1 / own[start + s];
        for (int i = 0; i < c.corners; i++) {
            if (faces[i].ratio == 0) continue;
            const double least = least_product(c.table + i * c.stride + start, inverse, size);
            if (least < faces[i].ratio) faces[i].ratio = least, faces[i].block = start, open -= least == 0;
        }
    }
}

/* With ratios r, the new vertex j is (vertex j + the sum of r_i times vertex i) / (1 + the sum of r). */
int sc_cell_redefine(sc_cell c, double *vertices, int dimension, int first) {
    face *faces = malloc((size_t)c.corners * sizeof *faces);
    if (!faces) return 0;
    for (int i = 0; i < c.corners; i++) faces[i].witness = -1;
    for (int turn = 0; turn < c.corners; turn++) {
        const int j = (first + turn) % c.corners;
        double *own = c.table + j * c.stride, *vertex = vertices + (ptrdiff_t)j * dimension, total = 1;
        find_ratios(c, faces, j);
        for (int i = 0; i < c.corners; i++) total += faces[i].ratio;
        if (!(total < 1e100)) continue; /* no point uses this vertex */
        for (ptrdiff_t start = 0; start < c.count && total > 1; start += BLOCK) {
            const int size = block_at(start, c.count);
            for (int i = 0; i < c.corners; i++)
                if (faces[i].ratio > 0)
                    subtract(c.table + i * c.stride + start, own + start, faces[i].ratio, 4e-15, size);
            scale(own + start, total, size);
        }
        scale(vertex, 1 / total, dimension);
        for (int i = 0; i < c.corners; i++) {
            if (!faces[i].open) continue;
            const ptrdiff_t end = faces[i].block + block_at(faces[i].block, c.count);
            for (int d = 0; d < dimension; d++)
                vertex[d] += faces[i].ratio / total * vertices[(ptrdiff_t)i * dimension + d];
            for (ptrdiff_t s = faces[i].block; s < end; s++)
                if (c.table[i * c.stride + s] == 0 && own[s] > 0) faces[i].witness = s;
        }
    }
    free(faces);
    return 1;
}

static void swap_pairs(void *values, const ptrdiff_t *left, const ptrdiff_t *right, int pairs) {
    char *words = values, spare[8];
    for (int k = 0; k < pairs; k++) {
        memcpy(spare, words + 8 * left[k], 8);
        memcpy(words + 8 * left[k], words + 8 * right[k], 8);
        memcpy(words + 8 * right[k], spare, 8);
    }
}

/* Makes coordinate `moved` that of the new vertex, which has this share of the old one. */
static void take_new_vertex(double *kept, double *moved, double share, ptrdiff_t count) {
    for (ptrdiff_t start = 0; start < count; start += BLOCK) {
        scale(moved + start, 1 / share, block_at(start, count));
        subtract(kept + start, moved + start, 1 - share, 1e-13, block_at(start, count));
    }
}

/* The points on the wrong side of the middle are listed without branches, and then exchanged one row at a time. */
ptrdiff_t sc_cell_split(sc_cell c, double *weights, int64_t *members, int i, int j, double share) {
    double *a = c.table + i * c.stride, *b = c.table + j * c.stride;
    const double rest = 1 - share;
    ptrdiff_t middle = 0, left[BLOCK], right[BLOCK];
    for (ptrdiff_t s = 0; s < c.count; s++) middle += a[s] * rest >= b[s] * share;
    for (ptrdiff_t l = 0, r = middle; l < middle;) {
        int pairs = 0, found = 0;
        for (; l < middle && pairs < BLOCK; l++) left[pairs] = l, pairs += !(a[l] * rest >= b[l] * share);
        for (; found < pairs && r < c.count; r++) right[found] = r, found += a[r] * rest >= b[r] * share;
        for (int k = 0; k < c.corners; k++) swap_pairs(c.table + k * c.stride, left, right, found);
        swap_pairs(weights, left, right, found), swap_pairs(members, left, right, found);
    }
    take_new_vertex(a, b, rest, middle);
    take_new_vertex(b + middle, a + middle, share, c.count - middle);
    return middle;
}

SC_INLINE void add_up(sc_cell c, const double *weights, double *products) {
    memset(products, 0, (size_t)c.corners * c.corners * sizeof *products);
    for (ptrdiff_t start = 0; start < c.count; start += BLOCK) {
        const int size = block_at(start, c.count);
        for (int i = 0; i < c.corners; i++) {
            double weighted[BLOCK];
            for (int s = 0; s < size; s++) weighted[s] = weights[start + s] * c.table[i * c.stride + start + s];
            for (int j = 0; j <= i; j++)
                products[j * c.corners + i] = products[i * c.corners + j] +=
                    sc_dot(weighted, c.table + j * c.stride + start, size);
        }
    }
}

#ifdef SC_HAVE_AVX2
SC_AVX2 static void add_up_avx2(sc_cell c, const double *weights, double *products) { add_up(c, weights, products); }
#endif

void sc_cell_moments(sc_cell c, const double *weights, double *products, int portable) {
#ifdef SC_HAVE_AVX2
    if (!portable && __builtin_cpu_supports("avx2")) {
        add_up_avx2(c, weights, products);
        return;
    }
#endif
    (void)portable;
    add_up(c, weights, products);
}
