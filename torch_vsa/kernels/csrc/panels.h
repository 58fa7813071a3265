/* The product with stored blocks, one panel of groups at a time. Included by variant.h.
 *
 * For one group, most of the work is a matrix product with its tensor, once for each row:
 *
 *     FIND_X       matrix = sum over k of z[k] tensor[k];   x = matrix y, for each term
 *     FIND_Z       matrix = sum over the terms of y x;      z[k] = <matrix, tensor[k]>
 *     FIND_TENSOR  matrix = sum over the terms of y x;      tensor[k] += z[k] matrix
 *
 * So a bundle, or a bundle that many keys unbind, meets the tensor only once. FIND_WEIGHTS finds x,
 * and takes its inner product with the given one. The arithmetic, in matrices.h, sees one layout
 * and one dtype. Operands that have another are copied through buffers. */

#include "arithmetic.h"

/* One operand's vectors within the current panel. */
typedef struct {
    REAL *values;
    int64_t stride;
} NAME(Rows);

/* What one thread works with. */
typedef struct {
    const StoredPlan *plan;
    int64_t first, groups, share; /* The current panel and share. */
    NAME(Rows) x, y, z;        /* buffers */
    REAL *tensor, *packed, *matrices, *item;
    double *carried; /* The matrices of a row that continues in the next chunk. */
} NAME(Worker);

/* The panel's part of the vector at `at`, or NULL if its groups are not `size` REALs each. */
TARGET INLINE REAL *NAME(in_place)(const NAME(Worker) *w, const Vectors *v, int64_t at,
                                   int64_t size) {
    const int fits = NAME(is_native)(v->dtype) && v->step == 1 && v->copies == 1 &&
                     v->block == size && (w->first + w->groups) * size <= v->length;
    return fits ? (REAL *)v->data + at + w->first * size : NULL;
}

/* Copies the panel's part of the vector at `at` to or from groups of `size` in a buffer. */
TARGET static void NAME(move)(const NAME(Worker) *w, const Vectors *v, int64_t at, REAL *buffer,
                              int64_t size, int way) {
    const int64_t rest = v->length - (w->first + w->groups - 1) * v->block;
    const int64_t whole = w->groups - (rest < v->block), stride = v->block * v->step;
    if (way == READ && whole < w->groups) memset(buffer + whole * size, 0, size * sizeof(REAL));
    at += w->first * stride;
    for (int64_t n = 0; n < v->copies; n++, at += v->length * v->step, buffer += v->block) {
        const Patch blocks = {v->data, v->dtype, at, stride, v->step, whole, v->block};
        NAME(copy)(&blocks, buffer, size, way);
        if (whole == w->groups) continue;
        const Patch last = {v->data, v->dtype, at + whole * stride, 0, v->step, 1, rest};
        NAME(copy)(&last, buffer + whole * size, 0, way);
    }
}

/* Copies a group's tensor to or from its packed form. */
TARGET static void NAME(move_tensor)(const StoredPlan *plan, int64_t group, REAL *packed, int way) {
    const Stored *s = plan->stored;
    const Sizes from = s->tensor_strides, counts = plan->counts, to = plan->packed_strides;
    const int64_t at = group * s->group_stride;
    Patch patch = {s->tensor, s->dtype, at, from.z, from.x, counts.z, counts.x};
    int64_t slices = counts.y, slice_stride = from.y, packed_slice = to.y, packed_row = to.z;
    if (s->result == FIND_Z) {
        patch = (Patch){s->tensor, s->dtype, at, from.x, from.z, counts.x, counts.z};
        packed_row = to.x;
    } else if (from.y == 1) { /* A patch is copied fastest if it includes the contiguous axis. */
        patch.stride = from.y, patch.rows = counts.y, packed_row = to.y;
        slices = counts.z, slice_stride = from.z, packed_slice = to.z;
    }
    for (int64_t n = 0; n < slices; n++, patch.at += slice_stride)
        NAME(copy)(&patch, packed + n * packed_slice, packed_row, way);
}

/* Gives the arithmetic a chunk's vectors of x or y: in place if they are evenly spaced and
 * `may_stay`, and otherwise in the buffer, into which they are copied if they `are_inputs`. */
TARGET INLINE NAME(Rows) NAME(open)(const NAME(Worker) *w, const Chunk *chunk, const int is_x,
                                       int may_stay, int are_inputs) {
    const Stored *s = w->plan->stored;
    const Vectors *v = is_x ? &s->x : &s->y;
    const NAME(Rows) buffer = is_x ? w->x : w->y;
    const int64_t size = is_x ? w->plan->sizes.x : w->plan->sizes.y;
    const int64_t stride = is_x ? chunk->spacing.x : chunk->spacing.y;
    if (may_stay && chunk->is_even) {
        REAL *values = NAME(in_place)(w, v, is_x ? chunk->at[0].x : chunk->at[0].y, size);
        if (values) return (NAME(Rows)){values, stride};
    }
    for (int n = 0; are_inputs && n < chunk->terms; n++)
        NAME(move)(w, v, is_x ? chunk->at[n].x : chunk->at[n].y, buffer.values + n * buffer.stride,
                   size, READ);
    return buffer;
}

TARGET INLINE void NAME(prefetch)(const NAME(Worker) *w, const Vectors *v, int64_t at) {
    const int64_t bytes = bytes_of(v->dtype), span = w->groups * v->block * bytes;
    uintptr_t start = (uintptr_t)v->data + (at + w->first * v->block) * bytes;
    for (int64_t copy = 0; v->step == 1 && copy < v->copies; copy++, start += v->length * bytes)
        for (int64_t n = 0; n < span; n += CACHE_LINE)
            __builtin_prefetch((const void *)(start + n), 0, 2);
}

/* Joins the parts of a row that several chunks share, in double precision. */
TARGET INLINE void NAME(carry)(const Chunk *chunk, REAL *matrices, int64_t size, double *carried) {
    REAL *first = matrices + chunk->first_row * size;
    const REAL *last = matrices + (chunk->last_row - 1) * size;
    if (chunk->continues && chunk->is_cut && first == last) {
        for (int64_t n = 0; n < size; n++) carried[n] += first[n];
        return;
    }
    if (chunk->continues)
        for (int64_t n = 0; n < size; n++) first[n] = (REAL)(carried[n] + first[n]);
    if (chunk->is_cut)
        for (int64_t n = 0; n < size; n++) carried[n] = last[n];
}

/* Multiplies a chunk by each group of the panel, and meanwhile prefetches the next chunk. */
TARGET static void NAME(multiply_chunk)(const NAME(Worker) *w, const Chunk *chunk,
                                        const Chunk *next, NAME(Rows) x, NAME(Rows) y) {
    const StoredPlan *plan = w->plan;
    const Stored *s = plan->stored;
    const Sizes sizes = plan->sizes;
    const int64_t size = sizes.x * sizes.y, rows = chunk->rows, columns = plan->columns;
    const NAME(Arithmetic) by_term = NAME(arithmetic)(sizes.x);
    const NAME(Arithmetic) by_row = NAME(arithmetic)(s->result == FIND_Z ? sizes.z : columns);
    /* If the tile is one chunk, all groups use one set of matrices, which stays in the cache. */
    const int64_t matrices_stride = chunk->opens_tile && chunk->closes_tile ? 0 : plan->tile * size;
    for (int64_t group = 0, term = 0, row = 0; group < w->groups; group++) {
        for (; next && term * w->groups < next->terms * (group + 1); term++)
            NAME(prefetch)(w, &s->x, next->at[term].x), NAME(prefetch)(w, &s->y, next->at[term].y);
        for (; next && next->opens_tile && row * w->groups < next->rows * (group + 1); row++)
            NAME(prefetch)(w, &s->z, next->z[row]);

        REAL *matrices = w->matrices + group * matrices_stride, *z = w->z.values + group * sizes.z;
        REAL *tensor = w->tensor + group * plan->packed_size;
        const NAME(Terms) terms = {sizes, matrices, x.values + group * sizes.x,
                                   y.values + group * sizes.y, x.stride, y.stride};
        if (s->result == FIND_X || s->result == FIND_WEIGHTS) {
            if (chunk->opens_tile)
                by_row.multiply(&(NAME(Factors)){rows, sizes.z, columns, matrices, size, z,
                                                 w->z.stride, 1, tensor, columns, 0});
            by_term.apply(&terms, chunk);
            continue;
        }
        by_term.sum_outer(&terms, chunk);
        NAME(carry)(chunk, matrices, size, w->carried + group * size);
        if (chunk->closes_tile && s->result == FIND_Z)
            by_row.multiply(&(NAME(Factors)){rows, columns, sizes.z, z, w->z.stride, matrices, size,
                                             1, tensor, sizes.z, 0});
        else if (chunk->closes_tile)
            by_row.multiply(&(NAME(Factors)){sizes.z, rows, columns, tensor, columns, z, 1,
                                             w->z.stride, matrices, size, 1});
    }
}

TARGET static void NAME(move_tile)(const NAME(Worker) *w, const Chunk *chunk, int way) {
    const StoredPlan *plan = w->plan;
    Vectors z = plan->stored->z;
    if (way == WRITE && plan->sums)
        z.data = (REAL *)plan->sums + w->share * plan->sums_size, z.dtype = DTYPE;
    for (int row = 0; row < chunk->rows; row++)
        NAME(move)(w, &z, chunk->z[row], w->z.values + row * w->z.stride, plan->sizes.z, way);
}

TARGET static void NAME(run_chunk)(const NAME(Worker) *w, const Chunk *chunk, const Chunk *next) {
    const Stored *s = w->plan->stored;
    const int64_t size = w->plan->sizes.x, width = w->groups * size;
    const int sums_outer = s->result == FIND_Z || s->result == FIND_TENSOR;
    if (s->result != FIND_Z && chunk->opens_tile) NAME(move_tile)(w, chunk, READ);
    const NAME(Rows) x = NAME(open)(w, chunk, 1, s->role != WEIGHTS, sums_outer);
    for (int n = 0; sums_outer && s->role == WEIGHTS && n < chunk->terms; n++) {
        const REAL weight = NAME(read)(s->w, chunk->at[n].w, s->dtype);
        for (int64_t i = 0; i < width; i++) x.values[n * x.stride + i] *= weight;
    }
    NAME(multiply_chunk)(w, chunk, next, x, NAME(open)(w, chunk, 0, 1, 1));
    if (sums_outer && s->role == WEIGHTS && size != w->plan->counts.x)
        memset(x.values, 0, chunk->terms * x.stride * sizeof(REAL)); /* A weight may be NaN. */

    if (s->result == FIND_Z && chunk->closes_tile) NAME(move_tile)(w, chunk, WRITE);
    for (int n = 0; s->result == FIND_X && x.values == w->x.values && n < chunk->terms; n++)
        NAME(move)(w, &s->x, chunk->at[n].x, x.values + n * x.stride, size, WRITE);
    for (int n = 0; s->result == FIND_WEIGHTS && n < chunk->terms; n++) {
        NAME(move)(w, &s->x, chunk->at[n].x, w->item, size, READ);
        const REAL score = NAME(dot)(x.values + n * x.stride, w->item, width);
        NAME(write)(s->w, chunk->at[n].w, s->dtype, score);
    }
}

TARGET INLINE REAL *NAME(open_one)(const NAME(Worker) *w, const Vectors *v, int64_t at,
                                   NAME(Rows) buffer, int slot, int64_t size, int is_input) {
    REAL *values = NAME(in_place)(w, v, at, size), *own = buffer.values + slot * buffer.stride;
    if (!values && is_input) NAME(move)(w, v, at, own, size, READ);
    return values ? values : own;
}

/* Runs a chunk whose rows have one term each, and fill whole bands. */
TARGET static void NAME(run_bands)(const NAME(Worker) *w, const Chunk *chunk) {
    const Stored *s = w->plan->stored;
    const Sizes sizes = w->plan->sizes;
    for (const Offsets *at = chunk->at; at < chunk->at + chunk->terms; at += BAND_ROWS) {
        NAME(Band) band;
        for (int r = 0; r < BAND_ROWS; r++) {
            band.x[r] = NAME(open_one)(w, &s->x, at[r].x, w->x, r, sizes.x, s->result != FIND_X);
            band.y[r] = NAME(open_one)(w, &s->y, at[r].y, w->y, r, sizes.y, 1);
            band.z[r] = NAME(open_one)(w, &s->z, at[r].z, w->z, r, sizes.z, 1);
        }
        NAME(arithmetic)(sizes.x).run_band(w->plan, &band, w->tensor, w->groups);
        for (int r = 0; s->result == FIND_X && band.x[0] == w->x.values && r < BAND_ROWS; r++)
            NAME(move)(w, &s->x, at[r].x, band.x[r], sizes.x, WRITE);
    }
}

/* Moves the panel's part of the tensor's gradient into the share's sums. */
TARGET static void NAME(hand_in)(const NAME(Worker) *w, int add) {
    const StoredPlan *plan = w->plan;
    const int64_t count = w->groups * plan->packed_size;
    REAL *sums = (REAL *)plan->sums + w->share * plan->sums_size + w->first * plan->packed_size;
    NAME(add_scaled)(sums, w->packed, 1, count, add);
    memset(w->packed, 0, count * sizeof(REAL));
}

TARGET static void NAME(run_share)(const NAME(Worker) *w) {
    const StoredPlan *plan = w->plan;
    const int finds_tensor = plan->stored->result == FIND_TENSOR;
    Cursor cursor;
    Chunk chunks[2];
    int64_t tiles = 0, runs = 0;
    start_share(plan, w->share, &cursor);
    for (int now = 0, more = next_chunk(&cursor, chunks); more; now = !now) {
        const Chunk *chunk = chunks + now;
        more = next_chunk(&cursor, chunks + !now);
        if (plan->in_bands && chunk->terms % BAND_ROWS == 0) NAME(run_bands)(w, chunk);
        else NAME(run_chunk)(w, chunk, more && plan->prefetch ? chunks + !now : NULL);
        if (finds_tensor && chunk->closes_tile && ++tiles % (LONGEST_RUN / TILE_ROWS) == 0)
            NAME(hand_in)(w, runs++ > 0);
    }
    if (finds_tensor) NAME(hand_in)(w, runs > 0);
}

/* Lays out the worker's arrays from `memory` on, and returns how many bytes they take. */
static size_t NAME(lay_out)(NAME(Worker) *w, uintptr_t memory) {
    const StoredPlan *plan = w->plan;
    const Sizes sizes = plan->sizes;
    const int64_t groups = plan->panel_groups, line = CACHE_LINE / sizeof(REAL);
    const int64_t cut_groups = plan->cuts_tiles ? groups : 1;
    /* An odd number of cache lines spreads the vectors over the cache's sets. */
    w->x.stride = (divide_up(groups * sizes.x, line) | 1) * line;
    w->y.stride = (divide_up(groups * sizes.y, line) | 1) * line;
    w->z.stride = (divide_up(groups * sizes.z + STEP_ROWS, line) | 1) * line;
    uintptr_t end = round_up(memory, CACHE_LINE);
#define TAKE(array, n) (array = (void *)end, end += round_up((n) * sizeof *array, CACHE_LINE))
    TAKE(w->x.values, plan->chunk * w->x.stride), TAKE(w->y.values, plan->chunk * w->y.stride);
    TAKE(w->z.values, plan->tile * w->z.stride), TAKE(w->item, w->x.stride);
    TAKE(w->matrices, cut_groups * plan->tile * sizes.x * sizes.y);
    TAKE(w->carried, groups * sizes.x * sizes.y);
    TAKE(w->packed, plan->packs ? groups * plan->packed_size : 0);
#undef TAKE
    return end - memory + CACHE_LINE;
}

TARGET static void NAME(panels)(const void *task, int64_t first_thread, int64_t last_thread) {
    (void)first_thread, (void)last_thread;
    const StoredPlan *plan = task;
    const Stored *s = plan->stored;
    NAME(Worker) w = {.plan = plan, .first = -1};
    void *memory = calloc(NAME(lay_out)(&w, 0), 1); /* Padding starts as zero, and stays so. */
    if (!memory) return __atomic_store_n(plan->failed, 1, __ATOMIC_RELAXED);
    NAME(lay_out)(&w, (uintptr_t)memory);
    const int64_t total = plan->panels * plan->shares;
    for (int64_t n; (n = __atomic_fetch_add(plan->next, 1, __ATOMIC_RELAXED)) < total;) {
        const int64_t first = n / plan->shares * plan->panel_groups;
        const int must_pack = plan->packs && s->result != FIND_TENSOR && first != w.first;
        w.first = first, w.groups = smaller(plan->panel_groups, s->groups - first);
        w.share = n % plan->shares;
        w.tensor = plan->packs ? w.packed : (REAL *)s->tensor + first * plan->packed_size;
        for (int64_t group = 0; must_pack && group < w.groups; group++)
            NAME(move_tensor)(plan, first + group, w.packed + group * plan->packed_size, READ);
        NAME(run_share)(&w);
    }
    free(memory);
}

/* Adds up the shares of the tensor's gradient in a fixed order, and stores it. */
TARGET static void NAME(store_tensor)(const void *task, int64_t first, int64_t last) {
    const StoredPlan *plan = task;
    for (int64_t group = first; group < last; group++) {
        REAL *sums = (REAL *)plan->sums + group * plan->packed_size;
        for (int64_t share = 1; share < plan->shares; share++)
            NAME(add_scaled)(sums, sums + share * plan->sums_size, 1, plan->packed_size, 1);
        NAME(move_tensor)(plan, group, sums, WRITE);
    }
}
