#include "cells.h"

#include "support.h"

/* Points are taken this many at a time. More spread the cost of a loop, until their coordinates leave the first cache.
 * It also fixes the order of the sums. */
#define BLOCK 256
/* This many running minima are kept side by side, which lets the compiler use vectors but lengthens each loop's end. */
#define LANES 8
/* After a vertex has moved, or after a split, a coordinate below this share of its old value becomes zero. More finds
 * the points on a face more surely, and moves them further. */
#define REDEFINE_ROUND_OFF 4e-15
#define SPLIT_ROUND_OFF 1e-13
/* Ratios that add up to this much show that no point uses a vertex. It is low enough that products stay finite. */
#define UNUSED_VERTEX 1e100

/* Returns the size of the block that begins at `start`. */
static int block_at(ptrdiff_t start, ptrdiff_t end) { return end - start < BLOCK ? (int)(end - start) : BLOCK; }

/* Returns the least a[s] * b[s]. A NaN, which comes from zero times infinity, is passed over. */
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

/* Subtracts a multiple of one coordinate from another. A difference within `noise` of its terms becomes exactly zero,
 * because the point is on that face. */
static void subtract(double *restrict from, const double *restrict other, double factor, double noise, int count) {
    for (int s = 0; s < count; s++) {
        const double left = from[s] - factor * other[s];
        from[s] = left > noise * from[s] ? left : 0;
    }
}

static void scale(double *values, double factor, int count) {
    for (int s = 0; s < count; s++) values[s] *= factor;
}

/* Face i is the one across from vertex i, where coordinate i is zero. Vertex j is the one that is being moved. */
typedef struct {
    double ratio;      /* the least ratio of coordinate i to coordinate j, over the points */
    ptrdiff_t block;   /* the start of the block in which that was found */
    ptrdiff_t witness; /* a point that is known to lie on this face, or -1 */
    int open;          /* whether the ratio had to be searched for */
} face;

/* Finds each face's ratio. It is 0 without a search if the face's witness has a positive coordinate j. */
static void find_ratios(sc_cell cell, face *faces, int j) {
    const double *own = cell.table + j * cell.stride;
    int open = 0;
    for (int i = 0; i < cell.corners; i++) {
        const int blocked = faces[i].witness >= 0 && own[faces[i].witness] > 0;
        faces[i].open = i != j && !blocked;
        open += faces[i].open;
        faces[i].ratio = faces[i].open ? INFINITY : 0;
    }
    for (ptrdiff_t start = 0; start < cell.count && open; start += BLOCK) {
        const int size = block_at(start, cell.count);
        double inverse[BLOCK];
        for (int s = 0; s < size; s++) inverse[s] = 1 / own[start + s];
        for (int i = 0; i < cell.corners; i++) {
            if (faces[i].ratio == 0) continue;
            const double least = least_product(cell.table + i * cell.stride + start, inverse, size);
            if (least < faces[i].ratio) {
                faces[i].ratio = least;
                faces[i].block = start;
                open -= least == 0;
            }
        }
    }
}

/* With ratios r, the new vertex j is (vertex j + the sum of r_i times vertex i) / (1 + the sum of r). */
int sc_cell_redefine(sc_cell cell, double *vertices, int dimension, int first) {
    face *faces = malloc((size_t)cell.corners * sizeof *faces);
    if (!faces) return 0;
    for (int i = 0; i < cell.corners; i++) faces[i].witness = -1;
    for (int turn = 0; turn < cell.corners; turn++) {
        const int j = (first + turn) % cell.corners;
        double *own = cell.table + j * cell.stride, *vertex = vertices + (ptrdiff_t)j * dimension, total = 1;
        find_ratios(cell, faces, j);
        for (int i = 0; i < cell.corners; i++) total += faces[i].ratio;
        if (!(total < UNUSED_VERTEX)) continue;
        for (ptrdiff_t start = 0; start < cell.count && total > 1; start += BLOCK) {
            const int size = block_at(start, cell.count);
            for (int i = 0; i < cell.corners; i++) {
                double *other = cell.table + i * cell.stride;
                if (faces[i].ratio > 0) subtract(other + start, own + start, faces[i].ratio, REDEFINE_ROUND_OFF, size);
            }
            scale(own + start, total, size);
        }
        scale(vertex, 1 / total, dimension);
        for (int i = 0; i < cell.corners; i++) {
            if (!faces[i].open) continue;
            const ptrdiff_t end = faces[i].block + block_at(faces[i].block, cell.count);
            for (int d = 0; d < dimension; d++)
                vertex[d] += faces[i].ratio / total * vertices[(ptrdiff_t)i * dimension + d];
            for (ptrdiff_t s = faces[i].block; s < end; s++)
                if (cell.table[i * cell.stride + s] == 0 && own[s] > 0) faces[i].witness = s;
        }
    }
    free(faces);
    return 1;
}

/* Exchanges pairs of items of 8 bytes, which may be doubles or integers. */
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
        subtract(kept + start, moved + start, 1 - share, SPLIT_ROUND_OFF, block_at(start, count));
    }
}

/* The points on the wrong side of the middle are listed without branches, and then exchanged one row at a time. */
ptrdiff_t sc_cell_split(sc_cell cell, double *weights, int64_t *members, int i, int j, double share) {
    double *a = cell.table + i * cell.stride, *b = cell.table + j * cell.stride;
    const double rest = 1 - share;
    ptrdiff_t middle = 0, left[BLOCK], right[BLOCK];
    for (ptrdiff_t s = 0; s < cell.count; s++) middle += a[s] * rest >= b[s] * share;
    for (ptrdiff_t l = 0, r = middle; l < middle;) {
        int pairs = 0, found = 0;
        for (; l < middle && pairs < BLOCK; l++) {
            left[pairs] = l;
            pairs += !(a[l] * rest >= b[l] * share);
        }
        for (; found < pairs && r < cell.count; r++) {
            right[found] = r;
            found += a[r] * rest >= b[r] * share;
        }
        for (int k = 0; k < cell.corners; k++) swap_pairs(cell.table + k * cell.stride, left, right, found);
        swap_pairs(weights, left, right, found);
        swap_pairs(members, left, right, found);
    }
    take_new_vertex(a, b, rest, middle);
    take_new_vertex(b + middle, a + middle, share, cell.count - middle);
    return middle;
}

SC_INLINE void add_up(sc_cell cell, const double *weights, double *products) {
    memset(products, 0, (size_t)cell.corners * cell.corners * sizeof *products);
    for (ptrdiff_t start = 0; start < cell.count; start += BLOCK) {
        const int size = block_at(start, cell.count);
        for (int i = 0; i < cell.corners; i++) {
            double weighted[BLOCK];
            for (int s = 0; s < size; s++) weighted[s] = weights[start + s] * cell.table[i * cell.stride + start + s];
            for (int j = 0; j <= i; j++)
                products[j * cell.corners + i] = products[i * cell.corners + j] +=
                    sc_dot(weighted, cell.table + j * cell.stride + start, size);
        }
    }
}

#ifdef SC_HAVE_AVX2
SC_AVX2 static void add_up_avx2(sc_cell cell, const double *weights, double *products) {
    add_up(cell, weights, products);
}
#endif

void sc_cell_moments(sc_cell cell, const double *weights, double *products, int portable) {
#ifdef SC_HAVE_AVX2
    if (!portable && __builtin_cpu_supports("avx2")) {
        add_up_avx2(cell, weights, products);
        return;
    }
#endif
    (void)portable;
    add_up(cell, weights, products);
}
