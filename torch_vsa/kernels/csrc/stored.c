/* Plans a product with stored blocks: pads its sizes, and divides it among threads. */
#include <stdlib.h>

#include "variants.h"

/* A panel's part of the tensor has at most PANEL_NUMBERS, so that it stays in the L2 cache. Chunks
 * need buffers as wide as the panel. Bands need none, and are a third faster in a wide panel. */
enum { PANEL_NUMBERS = 1 << 16, CHUNK_COLUMNS = 256, BAND_COLUMNS = 1024 };

/* Each thread takes about this many turns at the queue, which evens out rows of different cost. */
enum { TURNS = 4 };

/* The processor's own prefetcher follows rows of up to this many elements. */
enum { FOLLOWED_ROW = 64 };

/* The next size that fills whole registers, which hold 2, 4 and so on up to `lanes` numbers. */
static int64_t padded(int64_t size, int lanes) {
    int width = 2;
    while (width < size && width < lanes) width *= 2;
    return round_up(size, width);
}

static void choose_layout(StoredPlan *plan, int lanes) {
    const Stored *s = plan->stored;
    const Sizes counts = {s->x.block * s->x.copies, s->y.block * s->y.copies,
                          s->z.block * s->z.copies};
    Sizes sizes = {.x = padded(counts.x, lanes)};
    sizes.y = round_up(counts.y, smaller(sizes.x, smaller(lanes, STEP_ROWS)));
    sizes.z = s->result == FIND_Z ? padded(counts.z, lanes) : counts.z;
    plan->counts = counts, plan->sizes = sizes, plan->columns = counts.y * sizes.x;
    plan->packed_size = plan->columns * round_up(sizes.z, s->result == FIND_TENSOR ? STEP_ROWS : 1);
    plan->packed_strides = s->result == FIND_Z ? (Sizes){sizes.z, sizes.x * sizes.z, 1}
                                               : (Sizes){1, sizes.x, plan->columns};
    plan->packs = s->result == FIND_TENSOR || bytes_of(s->dtype) == 2 || sizes.x != counts.x ||
                  sizes.z != counts.z || s->group_stride != plan->packed_size ||
                  memcmp(&s->tensor_strides, &plan->packed_strides, sizeof(Sizes));
    plan->in_bands = s->result != FIND_Z && !s->edges && plan->terms == 1 && sizes.y == counts.y;

    const int64_t tile_rows = smaller(plan->rows, TILE_ROWS);
    plan->tile = round_up(tile_rows, STEP_ROWS);
    plan->cuts_tiles = s->edges || tile_rows * plan->terms > CHUNK_TERMS;
    plan->chunk = plan->cuts_tiles ? CHUNK_TERMS : tile_rows * plan->terms;
}

static void choose_panels(StoredPlan *plan) {
    const Stored *s = plan->stored;
    const int64_t widest = greater(plan->sizes.x, greater(plan->sizes.y, plan->sizes.z));
    const int64_t columns = plan->in_bands ? BAND_COLUMNS : CHUNK_COLUMNS;
    const int64_t most = greater(1, smaller(columns / widest, PANEL_NUMBERS / plan->packed_size));
    /* A weight's gradient is a sum over all groups, so they must stay together. */
    const int64_t panels = s->result == FIND_WEIGHTS ? 1 : divide_up(s->groups, most);
    plan->panel_groups = divide_up(s->groups, panels);
    plan->panels = divide_up(s->groups, plan->panel_groups);
}

static void choose_shares(StoredPlan *plan, double all_terms, int threads) {
    const Stored *s = plan->stored;
    int64_t shares = threads > 1 ? divide_up(threads * TURNS, plan->panels) : 1;
    /* Each share reads the whole tensor, which only pays if it has a few chunks of work. */
    shares = smaller(shares, 1 + (int64_t)(all_terms / (2 * CHUNK_TERMS)));
    plan->shares_terms = !s->edges && plan->rows < shares && plan->rows < plan->terms;
    plan->shares = smaller(shares, plan->shares_terms ? plan->terms : plan->rows);
    if (s->result == FIND_TENSOR) plan->sums_size = s->groups * plan->packed_size;
    if (s->result == FIND_Z && plan->shares_terms)
        plan->sums_size = plan->rows * s->z.length * s->z.copies;
}

int run_stored(Stored *s, int instruction_set, int threads) {
    const Variant *variant = variant_for(instruction_set, s->dtype);
    merge_axes(&s->rows), merge_axes(&s->terms);
    int64_t next = 0;
    int failed = 0;
    StoredPlan plan = {.stored = s, .next = &next, .failed = &failed};
    const int64_t batches = positions(&s->rows), edges = s->edges ? s->ends[s->nodes - 1] : 1;
    plan.rows = batches * (s->edges ? s->nodes : 1), plan.terms = positions(&s->terms);
    choose_layout(&plan, variant->lanes);
    choose_panels(&plan);

    /* Packing the tensor takes about as long as STEP_ROWS rows. useful_threads counts the elements
     * of a block product, each of which takes MAX_BLOCK multiply-adds. */
    const double all_terms = (double)batches * plan.terms * edges;
    const double passes = plan.rows + (plan.packs ? STEP_ROWS : 0);
    const double work = s->groups * (all_terms * plan.columns + passes * plan.packed_size);
    threads = useful_threads(threads, work / MAX_BLOCK);
    choose_shares(&plan, all_terms, threads);
    plan.prefetch =
        s->edges || (all_terms * s->x.length > PREFETCH_FROM && s->x.length > FOLLOWED_ROW);

    const int64_t sums = plan.shares * plan.sums_size;
    if (sums && !(plan.sums = malloc(sums * greater(bytes_of(s->dtype), sizeof(float))))) return 0;
    share_out(variant->panels, &plan, threads, threads);
    if (!failed && s->result == FIND_TENSOR)
        share_out(variant->store_tensor, &plan, s->groups, useful_threads(threads, (double)sums));
    else if (!failed && sums)
        variant->add_shares(plan.sums, plan.shares, plan.sums_size, s->z.data, s->dtype);
    free(plan.sums);
    return !failed;
}
