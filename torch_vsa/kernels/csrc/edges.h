/* Sums of products along sorted edges. Included by variant.h.
 *
 * Edges with the same row and key form a group. The product is bilinear, so the group's items are
 * summed first, and multiplied by the key only once. */

/* Prefetches the row that a later edge refers to, which the hardware prefetcher cannot predict. */
TARGET INLINE void NAME(fetch_row)(const Aggregation *g, const Edge *edge, int ahead, int field,
                                   const void *base, int64_t at, int64_t stride, int64_t count) {
    if (g->edges + g->count - edge <= ahead) return;
    const int64_t bytes = bytes_of(g->product.dtype);
    uintptr_t row = (uintptr_t)base + (at + edge[ahead].at[field] * stride) * bytes;
    for (int64_t n = 0; n < count * bytes; n += CACHE_LINE)
        __builtin_prefetch((const void *)(row + n), 0, 3);
}

TARGET INLINE void NAME(add_scaled)(REAL *restrict sum, const REAL *restrict x, REAL weight,
                                    int64_t count, int add) {
    if (add) {
        UNROLL for (int64_t n = 0; n < count; n++) sum[n] += weight * x[n];
    } else {
        UNROLL for (int64_t n = 0; n < count; n++) sum[n] = weight * x[n];
    }
}

/* Adds one copy of a group's product to `count` elements of its row. Returns 0 if all the group's
 * edges are masked out. */
TARGET INLINE int NAME(group)(const Aggregation *g, const Edge *edge, const Edge *end, REAL *out,
                              const int64_t *offsets, int64_t copy, int64_t start, int64_t count,
                              int add) {
    const Product *p = &g->product;
    REAL buffer[MAX_PIECE] ALIGNED, sum[MAX_PIECE] ALIGNED;
    Offsets at = {.x = offsets[0], .y = offsets[1]};
    const Offsets from = enter_copy(p, &at, copy, start);
    const int64_t key = at.y + edge->at[KEY] * g->y_stride;
    const int64_t weight_bytes = g->role == MASK ? 1 : bytes_of(p->dtype);
    const REAL *x = NULL;
    for (; edge < end; edge++) {
        NAME(fetch_row)(g, edge, EDGES_AHEAD, ITEM, p->x, at.x + from.x, g->x_stride, count);
        int64_t own = offsets[2] + edge->number * g->z_stride;
        if (g->role != ABSENT) fetch_number(g, edge, g->z, offsets[2], g->z_stride, weight_bytes);
        REAL weight = 1;
        if (g->role == MASK && !((const uint8_t *)g->z)[own]) continue;
        if (g->role == WEIGHTS) weight = NAME(read)(g->z, own, p->dtype);
        const REAL *item = NAME(fetch)(p, buffer, p->x, at.x + edge->at[ITEM] * g->x_stride,
                                       p->x_step, from.x, count);
        if (!x && edge + 1 == end && weight == 1) {
            x = item;
        } else {
            NAME(add_scaled)(sum, item, weight, count, x != NULL);
            x = sum;
        }
    }
    if (!x) return 0;
    REAL *unused = x == sum ? buffer : sum;
    const REAL *y = NAME(fetch)(p, unused, p->y, key, p->y_step, from.y, count);
    NAME(fetch_row)(g, end, 0, KEY, p->y, at.y + from.y, g->y_stride, count);
    NAME(runs)(p, out, x, y, count, p->block, add, 0);
    return 1;
}

TARGET static void NAME(sum_row)(const Aggregation *g, int64_t batch, int64_t row) {
    const Product *p = &g->product;
    const Edge *first = g->edges + (row ? g->ends[row - 1] : 0), *last = g->edges + g->ends[row];
    const int64_t segments = p->mode == BIND ? p->copies : 1;
    REAL sums[MAX_PIECE] ALIGNED;
    double earlier[MAX_PIECE];
    for (int64_t segment = 0; segment < segments; segment++)
        for (int64_t start = 0; start < p->dim; start += MAX_PIECE) {
            int64_t count = smaller(MAX_PIECE, p->dim - start);
            int64_t at = ((batch * g->rows + row) * segments + segment) * p->dim + start;
            int64_t last_copy = p->mode == BIND ? segment + 1 : p->copies;
            REAL *out = p->dtype == DTYPE ? (REAL *)p->out + at : sums;
            Tally tally = {.earlier = earlier};
            for (int64_t term = 0; term < g->terms; term++)
                for (const Edge *edge = first, *end; edge < last; edge = end) {
                    end = end_of_group(edge, last);
                    for (int64_t copy = segment; copy < last_copy; copy++)
                        if (NAME(group)(g, edge, end, out, g->offsets[batch * g->terms + term],
                                        copy, start, count, tally.terms > 0))
                            NAME(count_term)(&tally, out, count);
                }
            NAME(finish)(out, count, &tally);
            if (out == sums)
                NAME(copy)(&(Patch){p->out, p->dtype, at, 0, 1, 1, count}, sums, 0, WRITE);
        }
}

TARGET INLINE REAL NAME(dot)(const REAL *x, const REAL *y, int64_t count) {
    Vector even = {0}, odd = {0};
    int64_t n = 0;
    for (; n + 2 * LANES <= count; n += 2 * LANES) {
        even += *(const Vector *)(x + n) * *(const Vector *)(y + n);
        odd += *(const Vector *)(x + n + LANES) * *(const Vector *)(y + n + LANES);
    }
    even += odd;
    REAL sum = 0;
    for (int lane = 0; lane < LANES; lane++) sum += even[lane];
    for (; n < count; n++) sum += x[n] * y[n];
    return sum;
}

/* Computes the inner product of each edge of a row, for the role VECTORS. */
TARGET static void NAME(score_row)(const Aggregation *g, int64_t batch, int64_t row) {
    const Product *p = &g->product;
    const Edge *first = g->edges + (row ? g->ends[row - 1] : 0), *last = g->edges + g->ends[row];
    REAL product[MAX_PIECE] ALIGNED, buffer[MAX_PIECE] ALIGNED, key[MAX_PIECE] ALIGNED;
    REAL *scores = (REAL *)p->out + batch * g->count;
    for (int64_t term = 0; term < g->terms; term++)
        for (int64_t start = 0; start < p->dim; start += MAX_PIECE) {
            const int64_t *offsets = g->offsets[batch * g->terms + term];
            int64_t count = smaller(MAX_PIECE, p->dim - start);
            for (const Edge *edge = first; edge < last;) {
                for (int64_t copy = 0; copy < p->copies; copy++) {
                    Offsets at = {.x = offsets[0] + row * g->x_stride,
                                  .y = offsets[1] + edge->at[KEY] * g->y_stride};
                    const Offsets from = enter_copy(p, &at, copy, start);
                    const REAL *x = NAME(fetch)(p, buffer, p->x, at.x, p->x_step, from.x, count);
                    const REAL *y = NAME(fetch)(p, key, p->y, at.y, p->y_step, from.y, count);
                    NAME(runs)(p, product, x, y, count, p->block, copy > 0, 0);
                }
                for (const Edge *end = end_of_group(edge, last); edge < end; edge++) {
                    NAME(fetch_row)(g, edge, EDGES_AHEAD, ITEM, g->z, offsets[2] + start,
                                    g->z_stride, count);
                    fetch_number(g, edge, scores, 0, 1, sizeof(REAL));
                    int64_t own = offsets[2] + edge->at[ITEM] * g->z_stride;
                    const REAL *item = NAME(fetch)(p, buffer, g->z, own, g->z_step, start, count);
                    scores[edge->number] += NAME(dot)(product, item, count);
                }
            }
        }
}
