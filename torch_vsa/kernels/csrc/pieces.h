/* The block product, one piece of the output at a time. Included by variant.h. */

/* Copies a patch that begins at element `start` of its rows, and wraps around at dim. */
TARGET INLINE void NAME(gather)(const Product *p, Patch patch, int64_t start, REAL *buffer) {
    const int64_t count = patch.count;
    patch.count = smaller(count, p->dim - start);
    NAME(copy)(&patch, buffer, count, READ);
    if (patch.count == count) return;
    buffer += patch.count, patch.at -= start * patch.step, patch.count = count - patch.count;
    NAME(copy)(&patch, buffer, count, READ);
}

/* Returns the patch with its rows end to end, if it lies that way in memory. Otherwise NULL. */
TARGET INLINE const REAL *NAME(as_is)(const Product *p, Patch patch, int64_t start) {
    const int fits = p->dtype == DTYPE && patch.step == 1 && start + patch.count <= p->dim &&
                     (patch.rows == 1 || patch.stride == patch.count);
    return fits ? (const REAL *)patch.base + patch.at : NULL;
}

/* Returns `count` elements of a row from `start` on, either in place or in `buffer`. */
TARGET INLINE const REAL *NAME(fetch)(const Product *p, REAL *buffer, const void *base, int64_t at,
                                      int64_t step, int64_t start, int64_t count) {
    start = wrapped(p, start);
    const Patch patch = {(void *)base, p->dtype, at + start * step, 0, step, 1, count};
    const REAL *values = NAME(as_is)(p, patch, start);
    if (!values) NAME(gather)(p, patch, start, buffer);
    return values ? values : buffer;
}

/* The last patch of an operand that had to be copied. A broadcast operand needs it again. */
typedef struct {
    REAL values[MAX_PIECE] ALIGNED;
    int64_t at, start, rows, count;
} NAME(Held);

/* What one thread keeps from piece to piece. */
typedef struct {
    NAME(Held) x, y;
    REAL prepared[MAX_PIECE] ALIGNED; /* A transposed and scaled copy of the shared operand. */
    const REAL *source;               /* Its original. */
} NAME(Memory);

/* Like fetch, for a stack of rows of one operand. The first row begins at `at`. */
TARGET INLINE const REAL *NAME(fetch_stack)(const Plan *plan, NAME(Memory) *memory,
                                            const int operand, int64_t at, int64_t start,
                                            int64_t rows, int64_t count) {
    const Product *p = plan->product;
    const Offsets strides = plan->stacked.strides;
    NAME(Held) *held = operand == OPERAND_X ? &memory->x : &memory->y;
    Patch patch = {(void *)p->x, p->dtype, at, strides.x, p->x_step, rows, count};
    if (operand == OPERAND_Y)
        patch.base = (void *)p->y, patch.stride = strides.y, patch.step = p->y_step;
    start = wrapped(p, start), patch.at += start * patch.step;
    const REAL *values = NAME(as_is)(p, patch, start);
    if (values) return values;
    if (held->rows == rows && held->count == count && held->at == patch.at && held->start == start)
        return held->values;
    NAME(gather)(p, patch, start, held->values);
    if (plan->prefetch && rows > 1 && patch.step == 1 && patch.stride) prefetch_next(patch);
    held->at = patch.at, held->start = start, held->rows = rows, held->count = count;
    return held->values;
}

/* Copies a stack with zeros in its masked rows, which may hold NaN. */
TARGET static const REAL *NAME(blank)(const Plan *plan, NAME(Held) *held, const REAL *values,
                                      int64_t at, int64_t count, int64_t rows) {
    if (values != held->values) memcpy(held->values, values, rows * count * sizeof(REAL));
    for (int64_t row = 0; row < rows; row++)
        if (!plan->product->mask[at + row * plan->stacked.strides.w])
            memset(held->values + row * count, 0, count * sizeof(REAL));
    held->rows = 0;
    return held->values;
}

/* Multiplies the blocks of size `block`, and then the successively smaller ones at the end. */
TARGET INLINE void NAME(runs)(const Product *p, REAL *out, const REAL *x, const REAL *y,
                              int64_t count, int block, int add, int prefetch) {
    for (int64_t done = 0, size = block; done < count; size /= 2) {
        int64_t run = (count - done) & -size;
        REAL scale = (REAL)p->scales[__builtin_ctz(size)];
        if (run)
            NAME(multiply)(out + done, x + done, y + done, run, scale, add, prefetch, size, p->mode,
                           NEITHER);
        done += run;
    }
}

/* Computes one copy's contribution to a piece of `rows` rows. */
TARGET INLINE void NAME(term)(const Plan *plan, NAME(Memory) *memory, const Piece *piece, REAL *out,
                              Offsets at, int64_t copy, int64_t rows, int add) {
    const Product *p = plan->product;
    const Offsets from = enter_copy(p, &at, copy, piece->start);
    const REAL *x = NAME(fetch_stack)(plan, memory, OPERAND_X, at.x, from.x, rows, piece->count);
    const REAL *y = NAME(fetch_stack)(plan, memory, OPERAND_Y, at.y, from.y, rows, piece->count);
    if (rows > 1 && count_unmasked(plan, at.w, rows) < rows) {
        x = NAME(blank)(plan, &memory->x, x, at.w, piece->count, rows);
        y = NAME(blank)(plan, &memory->y, y, at.w, piece->count, rows);
    }
    int64_t count = rows * piece->count, done = 0;
#ifndef OCTONIONS /* That function does not transpose, so it needs no prepared operand. */
    done = plan->shared ? count & -(int64_t)(MAX_BLOCK * LANES) : 0;
#endif
    if (done) {
        int is_x = plan->shared == OPERAND_X;
        const REAL *source = is_x ? x : y;
        if (memory->source != source)
            NAME(prepare)(memory->prepared, source, done, (REAL)p->scales[BLOCK_SIZES - 1]);
        memory->source = source;
        NAME(multiply)(out, is_x ? memory->prepared : x, is_x ? y : memory->prepared, done, 1, 0,
                       plan->prefetch, MAX_BLOCK, p->mode, plan->shared);
        /* Repeating some octonions to fill a last tile is faster than padding it. */
        if (count - done >= MAX_BLOCK) done = (count & -MAX_BLOCK) - MAX_BLOCK * LANES;
    }
    const int block = rows > 1 ? smaller(piece->count, p->block) : p->block;
    NAME(runs)(p, out + done, x + done, y + done, count - done, block, add, plan->prefetch);
}

/* Counts a term. At the end of a run, adds the sums to `earlier`, and starts a new run. */
TARGET INLINE void NAME(count_term)(Tally *tally, const REAL *sums, int64_t count) {
    if (++tally->terms < LONGEST_RUN || sizeof(REAL) == sizeof(double)) return;
    if (!tally->runs++) memset(tally->earlier, 0, count * sizeof(double));
    for (int64_t n = 0; n < count; n++) tally->earlier[n] += sums[n];
    tally->terms = 0;
}

/* Adds the earlier runs to the sums. */
TARGET INLINE void NAME(finish)(REAL *sums, int64_t count, const Tally *tally) {
    if (!tally->terms)
        for (int64_t n = 0; n < count; n++) sums[n] = 0;
    if (tally->runs)
        for (int64_t n = 0; n < count; n++) sums[n] = (REAL)(tally->earlier[n] + sums[n]);
}

/* Adds all rows to the first one, by halving their number repeatedly. */
TARGET INLINE void NAME(fold)(REAL *sums, int64_t count, int64_t rows) {
    for (; rows > 1; rows -= rows / 2) {
        const REAL *restrict upper = sums + (rows - rows / 2) * count;
        for (int64_t n = 0; n < rows / 2 * count; n++) sums[n] += upper[n];
    }
}

/* Adds up `count` shares of a contiguous result in a fixed order, and stores their sum. */
TARGET static void NAME(add_shares)(void *shares, int64_t count, int64_t size, void *out,
                                    int dtype) {
    NAME(fold)(shares, size, count);
    NAME(copy)(&(Patch){out, dtype, 0, 0, 1, 1, size}, shares, 0, WRITE);
}

/* Sums the terms of a piece into `out`, which holds `stack` rows. */
TARGET INLINE void NAME(sum_terms)(const Plan *plan, NAME(Memory) *memory, const Piece *piece,
                                   REAL *out, Offsets origin, int64_t stack) {
    const Product *p = plan->product;
    const int64_t last_copy = p->mode == BIND ? piece->copy + 1 : p->copies;
    double earlier[MAX_PIECE];
    Tally tally = {.earlier = earlier};
    for (int64_t term = piece->first_term; term < piece->last_term; term++) {
        const Offsets at = locate(&p->summed, term, origin);
        const int64_t rows = plan->stacks_terms ? stack_at(plan, term) : stack;
        if (!count_unmasked(plan, at.w, rows)) continue;
        for (int64_t copy = piece->copy; copy < last_copy; copy++) {
            if (rows < stack && !tally.terms) memset(out, 0, stack * piece->count * sizeof(REAL));
            NAME(term)(plan, memory, piece, out, at, copy, rows, tally.terms > 0);
            NAME(count_term)(&tally, out, stack * piece->count);
        }
    }
    NAME(finish)(out, stack * piece->count, &tally);
    if (plan->stacks_terms) NAME(fold)(out, piece->count, stack);
}

/* OCTONIONS_APART needs no tiles, so it writes rows that lie apart without a detour through a
 * buffer, which takes a third less time. Returns 0 if it does not exist or apply. */
TARGET INLINE int NAME(multiply_apart)(const Plan *plan, NAME(Memory) *memory, const Piece *piece,
                                       Offsets at, const Patch result) {
#ifdef OCTONIONS_APART
    const Product *p = plan->product;
    if (p->dtype != DTYPE || p->summed.count || p->copies > 1 || p->mask || p->block < MAX_BLOCK ||
        piece->count % MAX_BLOCK)
        return 0;
    const int64_t rows = result.rows, count = piece->count;
    const REAL *x = NAME(fetch_stack)(plan, memory, OPERAND_X, at.x, piece->start, rows, count);
    const REAL *y = NAME(fetch_stack)(plan, memory, OPERAND_Y, at.y, piece->start, rows, count);
    const Axis apart[] = {{rows, {.z = result.stride}}, plan->joined};
    OCTONIONS_APART((REAL *)p->out + result.at, apart, x, y, result.count,
                    (REAL)p->scales[BLOCK_SIZES - 1], p->mode);
    return 1;
#else
    (void)plan, (void)memory, (void)piece, (void)at, (void)result;
    return 0;
#endif
}

TARGET static void NAME(pieces)(const void *task, int64_t first, int64_t last) {
    const Plan *plan = task;
    const Product *p = plan->product;
    REAL sums[MAX_PIECE] ALIGNED;
    NAME(Memory) memory;
    memory.source = NULL, memory.x.rows = memory.y.rows = 0;
    for (int64_t index = first; index < last; index++) {
        const Piece piece = find_piece(plan, index);
        const Offsets origin = locate(&p->kept, piece.row, ORIGIN);
        const int64_t stack = plan->stacks_terms ? plan->stack : stack_at(plan, piece.row);
        const int64_t at = piece.share * plan->size + origin.z + piece.copy * p->dim + piece.start;
        const int64_t parts = plan->joined.size, part_stride = plan->joined.strides.z;
        Patch result = {plan->sums ? plan->sums : p->out, plan->sums ? DTYPE : p->dtype, at,
                        plan->stacked.strides.z, 1, plan->stacks_terms ? 1 : stack,
                        parts > 1 ? piece.count / parts : piece.count};
        /* A share is not summed in place, since the next one may begin in the same cache line. */
        const int in_place = p->dtype == DTYPE && !plan->sums && parts == 1 &&
                             (stack == 1 || result.stride == piece.count);
        if (!in_place && NAME(multiply_apart)(plan, &memory, &piece, origin, result)) continue;
        REAL *out = in_place ? (REAL *)p->out + at : sums;
        NAME(sum_terms)(plan, &memory, &piece, out, origin, stack);
        for (int64_t n = 0; !in_place && n < parts; n++, result.at += part_stride)
            NAME(copy)(&result, sums + n * result.count, piece.count, WRITE);
    }
}
