/* One variant of the kernel, for one instruction set and precision. It loops over the pieces of the
 * output, and calls tiles.h for the arithmetic.
 *
 * The including file defines VARIANT (a suffix for names), TARGET, REAL, DTYPE and LANES. It may
 * also define OCTONIONS, a function that replaces the tiles for blocks of 8. */
#define NAME(name) JOIN(name##_, VARIANT)

#include "tiles.h"
#include "keys.h"
#include "scores.h"
#include "posterior.h"

TARGET INLINE void NAME(widen)(REAL *restrict to, const void *base, int64_t at, int64_t step,
                               int64_t count, int dtype) {
    if (dtype == DTYPE) {
        const REAL *from = (const REAL *)base + at;
        for (int64_t n = 0; n < count; n++) to[n] = from[n * step];
    } else if (dtype == BFLOAT16) {
        const uint16_t *from = (const uint16_t *)base + at;
        for (int64_t n = 0; n < count; n++) to[n] = from_bfloat16(from[n * step]);
    } else {
        const uint16_t *from = (const uint16_t *)base + at;
        for (int64_t n = 0; n < count; n++) to[n] = from_float16(from[n * step]);
    }
}

TARGET static void NAME(gather)(REAL *to, const void *base, int64_t at, int64_t step,
                                int64_t count, int dtype) {
    /* Passing the step as a constant lets the compiler vectorise the two common cases. */
    if (step == 1) NAME(widen)(to, base, at, 1, count, dtype);
    else if (step == 0) NAME(widen)(to, base, at, 0, count, dtype);
    else NAME(widen)(to, base, at, step, count, dtype);
}

/* Returns `count` elements of a row from `start` on, wrapping around at dim. They are read in place
 * if possible, and are otherwise converted into `buffer`. */
TARGET INLINE const REAL *NAME(fetch)(const Product *p, REAL *buffer, const void *base,
                                      int64_t row, int64_t step, int64_t start, int64_t count) {
    if (start < 0) start += p->dim;
    if (start >= p->dim) start -= p->dim;
    int64_t first = smaller(count, p->dim - start);
    if (p->dtype == DTYPE && step == 1 && first == count) return (const REAL *)base + row + start;
    NAME(gather)(buffer, base, row + start * step, step, first, p->dtype);
    if (first < count) NAME(gather)(buffer + first, base, row, step, count - first, p->dtype);
    return buffer;
}

/* A transposed and scaled copy of an operand that successive rows share. `source` points to the
 * original. */
typedef struct {
    REAL values[MAX_PIECE] ALIGNED;
    const REAL *source;
} NAME(Shared);

/* Multiplies the full blocks, and then the successively smaller blocks at the end of a row. */
TARGET INLINE void NAME(runs)(const Product *p, REAL *out, const REAL *x, const REAL *y,
                              int64_t count, int add, int prefetch) {
    for (int64_t done = 0, size = p->block; done < count; size /= 2) {
        int64_t run = (count - done) & -size;
        REAL scale = (REAL)p->scales[__builtin_ctz(size)];
        if (run)
            NAME(multiply)(out + done, x + done, y + done, run, scale, add, prefetch, size, p->mode,
                           NEITHER);
        done += run;
    }
}

/* Computes one copy's contribution to `count` output elements from `start` on. */
TARGET INLINE void NAME(term)(const Plan *plan, NAME(Shared) *shared, REAL *out, Offsets at,
                              int64_t copy, int64_t start, int64_t count, int add) {
    const Product *p = plan->product;
    REAL buffers[2][MAX_PIECE] ALIGNED;
    const Offsets from = enter_copy(p, &at, copy, start);
    const REAL *x = NAME(fetch)(p, buffers[0], p->x, at.x, p->x_step, from.x, count);
    const REAL *y = NAME(fetch)(p, buffers[1], p->y, at.y, p->y_step, from.y, count);
    int64_t done = 0;
#ifndef OCTONIONS /* That function does not transpose, so it needs no prepared operand. */
    done = plan->shared ? count & -(int64_t)(MAX_BLOCK * LANES) : 0;
#endif
    if (done) {
        int is_x = plan->shared == OPERAND_X;
        const REAL *source = is_x ? x : y;
        if (shared->source != source)
            NAME(prepare)(shared->values, source, done, (REAL)p->scales[BLOCK_SIZES - 1]);
        shared->source = source;
        NAME(multiply)(out, is_x ? shared->values : x, is_x ? y : shared->values, done, 1, 0,
                       plan->prefetch, MAX_BLOCK, p->mode, plan->shared);
    }
    NAME(runs)(p, out + done, x + done, y + done, count - done, add, plan->prefetch);
}

/* Counts a term. At the end of a run, adds the sums to `earlier`, and starts a new run. */
TARGET INLINE void NAME(count_term)(Tally *tally, const REAL *sums, int64_t count) {
    if (++tally->terms < LONGEST_RUN || sizeof(REAL) == sizeof(double)) return;
    if (!tally->runs++) memset(tally->earlier, 0, count * sizeof(double));
    for (int64_t n = 0; n < count; n++) tally->earlier[n] += sums[n];
    tally->terms = 0;
}

/* Adds the earlier runs to the sums, and stores them in the output from `at` on. For float32 and
 * float64, `sums` already points into the output. */
TARGET INLINE void NAME(finish)(const Product *p, REAL *sums, int64_t at, int64_t count,
                                const Tally *tally) {
    if (!tally->terms)
        for (int64_t n = 0; n < count; n++) sums[n] = 0;
    if (tally->runs)
        for (int64_t n = 0; n < count; n++) sums[n] = (REAL)(tally->earlier[n] + sums[n]);
    uint16_t *halves = (uint16_t *)p->out + at;
    if (p->dtype == BFLOAT16)
        for (int64_t n = 0; n < count; n++) halves[n] = to_bfloat16((float)sums[n]);
    else if (p->dtype == FLOAT16)
        for (int64_t n = 0; n < count; n++) halves[n] = to_float16((float)sums[n]);
}

TARGET static void NAME(pieces)(const void *task, int64_t first, int64_t last) {
    const Plan *plan = task;
    const Product *p = plan->product;
    REAL sums[MAX_PIECE] ALIGNED;
    double earlier[MAX_PIECE];
    NAME(Shared) shared;
    shared.source = NULL;
    for (int64_t index = first; index < last; index++) {
        int64_t segment = index / plan->pieces_per_segment;
        int64_t start = index % plan->pieces_per_segment * plan->piece;
        int64_t count = smaller(plan->piece, p->dim - start), at = segment * p->dim + start;
        int64_t first_copy = segment % plan->segments_per_row;
        int64_t last_copy = p->mode == BIND ? first_copy + 1 : p->copies;
        int64_t row = segment / plan->segments_per_row;
        Tally tally = {.earlier = earlier};
        Offsets origin = locate(p->kept, p->kept_count, row, ORIGIN);
        REAL *out = p->dtype == DTYPE ? (REAL *)p->out + at : sums;
        for (int64_t term = 0; term < plan->terms; term++) {
            if (p->mask && !p->mask[row * plan->terms + term]) continue;
            Offsets pair = locate(p->summed, p->summed_count, term, origin);
            for (int64_t copy = first_copy; copy < last_copy; copy++) {
                NAME(term)(plan, &shared, out, pair, copy, start, count, tally.terms > 0);
                NAME(count_term)(&tally, out, count);
            }
        }
        NAME(finish)(p, out, at, count, &tally);
    }
}

#include "edges.h"

#undef Vector
#undef NAME
#undef VARIANT
#undef REAL
#undef DTYPE
#undef LANES
#undef OCTONIONS
