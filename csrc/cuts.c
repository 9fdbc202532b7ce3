#include "cuts.h"

#include "support.h"
#include "vector.h"

#define BLOCK 256 /* functions that are evaluated at a time: fewer calls, or values that stay in the cache */

static int block_size(const sc_planes *p, int first) {
    return p->count - first < BLOCK ? sc_padded(p->count - first) : BLOCK;
}

double sc_planes_highest(const sc_planes *p, const double *x, double floor, int *which) {
    double values[2][BLOCK];
    int best = -1, spare = 0;
    for (int first = 0; first < p->count; first += BLOCK) {
        const int size = block_size(p, first);
        const double top = sc_vector.affine(p->table + first, p->room, x, p->width, size, values[spare]);
        if (top > floor) floor = top, best = first, spare ^= 1;
    }
    for (int k = 0, size = best < 0 ? 0 : block_size(p, best); k < size; k += 64) {
        const uint64_t found = sc_vector.at_least(values[spare ^ 1] + k, floor, size - k < 64 ? size - k : 64);
        if (!found) continue;
        *which = best + k + sc_lowest_bit(found);
        break;
    }
    return floor;
}

void sc_planes_read(const sc_planes *p, int k, double *slope) {
    for (int c = 0; c < p->width; c++) slope[c] = sc_plane_slope(p, k, c);
}

static int resize(void *array, int count, size_t size) {
    void *old;
    memcpy(&old, array, sizeof old);
    void *larger = realloc(old, (size_t)count * size);
    if (larger) memcpy(array, &larger, sizeof larger);
    return larger != NULL;
}

/* A stride that is a power of two would send every row to the same cache sets. */
static int next_room(const sc_planes *p) { return sc_padded(p->room + p->room / 2) | 8; }

/* Places that are not in use have an intercept of minus infinity. */
static int push(sc_planes *p, double intercept, const double *slope, size_t step) {
    if (p->count == p->room) {
        const int room = next_room(p);
        double *table = calloc((size_t)(p->width + 1) * room, sizeof *table);
        if (!table) return 0;
        for (size_t c = 0; c <= (size_t)p->width && p->count; c++)
            memcpy(table + c * room, p->table + c * p->room, (size_t)p->count * sizeof *table);
        for (int k = p->count; k < room; k++) table[k] = -INFINITY;
        free(p->table);
        p->table = table, p->room = room;
    }
    p->table[p->count] = intercept;
    for (int c = 0; c < p->width; c++) p->table[(size_t)(c + 1) * p->room + p->count] = slope[c * step];
    p->count++;
    return 1;
}

/* The last cut takes the place of cut k. */
static int drop(sc_cut_model *m, int k) {
    sc_planes *p = &m->cuts;
    if (!push(&m->dropped, p->table[k], p->table + p->room + k, p->room)) return 0;
    const int last = --p->count;
    for (size_t c = 0; c <= (size_t)p->width; c++) p->table[c * p->room + k] = p->table[c * p->room + last];
    p->table[last] = -INFINITY;
    m->holdings[k] = m->holdings[last];
    for (int i = 0; i < m->points.count; i++) m->holder[i] = m->holder[i] == last ? k : m->holder[i];
    return 1;
}

int sc_cut_model_add(sc_cut_model *m, double intercept, const double *slope, const double *point, int select) {
    sc_planes *cuts = &m->cuts, *points = &m->points;
    const int newest = cuts->count;
    if (newest == cuts->room && !resize(&m->holdings, next_room(cuts), sizeof *m->holdings)) return 0;
    if (point && points->count == points->room &&
        !(resize(&m->holder, next_room(points), sizeof *m->holder) &&
          resize(&m->height, next_room(points), sizeof *m->height)))
        return 0;
    if (!push(cuts, intercept, slope, 1) || (point && !push(points, 0, point, 1))) return 0;
    m->holdings[newest] = !(point && select);
    if (m->holdings[newest]) return 1;

    const int own = points->count - 1;
    m->holder[own] = newest;
    m->height[own] = sc_planes_highest(cuts, point, -INFINITY, &m->holder[own]);
    m->holdings[m->holder[own]]++;
    int emptied = !m->holdings[newest];
    for (int first = 0; first < own; first += BLOCK) {
        double values[BLOCK];
        sc_vector.affine(points->table + first, points->room, slope, points->width, block_size(points, first), values);
        for (int i = first; i < own && i < first + BLOCK; i++) {
            const double value = intercept + values[i - first];
            if (!(value > m->height[i])) continue;
            emptied |= --m->holdings[m->holder[i]] == 0;
            m->holder[i] = newest, m->height[i] = value, m->holdings[newest]++;
        }
    }
    for (int k = newest; k >= 0 && emptied; k--)
        if (!m->holdings[k] && !drop(m, k)) return 0;
    return 1;
}

void sc_cut_model_clear(sc_cut_model *m) {
    while (m->cuts.count) m->cuts.table[--m->cuts.count] = -INFINITY;
    while (m->points.count) m->points.table[--m->points.count] = -INFINITY;
}

void sc_cut_model_release(sc_cut_model *m) {
    free(m->cuts.table), free(m->points.table), free(m->dropped.table);
    free(m->holdings), free(m->holder), free(m->height);
}
