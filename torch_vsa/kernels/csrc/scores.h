/* The matrix product of a few slots' evidence with all the words. Included by variant.h.
 *
 * A BLAS library repacks the codebook on every call, which costs as much as the product itself when
 * there are few slots. Here the codebook is packed once for all rounds, into panels of shape
 * (columns / PANEL, dim, PANEL). */

TARGET INLINE const REAL *NAME(column)(const Weighing *p, int64_t word) {
    return (const REAL *)p->panels + word / PANEL * p->dim * PANEL + word % PANEL;
}

/* Scores `count` slots against 2 * LANES words, with all the sums in registers. Returns `count`. */
TARGET INLINE int NAME(score_tile)(const Weighing *p, REAL *scores, const REAL *evidence,
                                   int64_t word, int64_t start, int count) {
    const int64_t dim = p->dim, columns = p->columns, end = smaller(start + DEPTH, dim);
    const REAL *left = NAME(column)(p, word), *right = NAME(column)(p, word + LANES);
    Vector sums[TILE_SLOTS][2] = {{{0}}};
    for (int64_t n = start; n < end; n++) {
        Vector first = *(const Vector *)(left + n * PANEL);
        Vector second = *(const Vector *)(right + n * PANEL);
        UNROLL for (int slot = 0; slot < count; slot++) {
            REAL number = evidence[slot * dim + n];
            sums[slot][0] += number * first, sums[slot][1] += number * second;
        }
    }
    UNROLL for (int slot = 0; slot < count; slot++) {
        Vector *out = (Vector *)(scores + slot * columns + word);
        if (start) out[0] += sums[slot][0], out[1] += sums[slot][1];
        else out[0] = sums[slot][0], out[1] = sums[slot][1];
    }
    return count;
}

TARGET static void NAME(score)(const Weighing *p, REAL *scores, const REAL *evidence,
                               int64_t slots) {
    for (int64_t start = 0; start < p->dim; start += DEPTH)
        for (int64_t word = 0; word <= p->words; word += 2 * LANES)
            for (int64_t slot = 0; slot < slots;) {
                REAL *out = scores + slot * p->columns;
                const REAL *own = evidence + slot * p->dim;
                int64_t rest = slots - slot;
                slot += rest >= TILE_SLOTS ? NAME(score_tile)(p, out, own, word, start, TILE_SLOTS)
                        : rest >= 4        ? NAME(score_tile)(p, out, own, word, start, 4)
                        : rest >= 2        ? NAME(score_tile)(p, out, own, word, start, 2)
                                           : NAME(score_tile)(p, out, own, word, start, 1);
            }
}
