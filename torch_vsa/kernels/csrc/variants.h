/* What a variant of the kernel offers, and the plans that tell it how the work is cut up. */
#ifndef TORCH_VSA_VARIANTS_H
#define TORCH_VSA_VARIANTS_H

#include "axes.h"
#include "product.h"
#include "threads.h"

/* The most elements in a piece of the output. A piece and its operands fit in the L1 cache. */
enum { MAX_PIECE = 2048 };

/* Adding a million similar floats one at a time gives an error of 1%. So a float sum is moved into
 * another accumulator after each run of this many terms. */
enum { LONGEST_RUN = 4096 };

/* Prefetching slightly slows products that fit in the cache, so it starts at this size. */
enum { PREFETCH_FROM = 1 << 19 };

enum { NEITHER, OPERAND_X, OPERAND_Y, OPERANDS };

/* How a block product is cut up. A row of the output has a segment of dim elements for each copy
 * that it holds, and each segment is cut into pieces of `piece` elements.
 *
 * If a row was joined from several that the output holds apart, `joined` is their axis.
 *
 * Short rows would leave the registers half empty. So `stack` of them, which are neighbours on the
 * axis `stacked`, are laid end to end and multiplied at once. The product's own copy of that axis
 * counts whole stacks, and `within` positions on its later axes make one step along it. The smaller
 * blocks that follow a stacked row's `body` are pieces of their own. */
typedef struct {
    const Product *product;
    int64_t terms, segments_per_row, pieces_per_segment, pieces, piece, body;
    int64_t size, shares; /* The output's elements, and the parts that the terms are cut into. */
    void *sums;           /* (shares, size), if there are several shares. Otherwise NULL. */
    int prefetch, shared;
    Axis stacked, joined;
    int64_t stack, within;
    int stacks_terms; /* Whether the stacked axis is summed. */
} Plan;

/* A tile is up to TILE_ROWS rows that go through a stored block together. Their terms are handled
 * in chunks of up to CHUNK_TERMS. */
enum { TILE_ROWS = 16, CHUNK_TERMS = 48 };

/* The rows that one step of a matrix product takes: BAND_ROWS if it is several registers wide, and
 * otherwise STEP_ROWS. Buffers are padded to multiples of that. */
enum { BAND_ROWS = 4, STEP_ROWS = 8 };

/* How a product with stored blocks is cut up. The groups are cut into panels, and the rows, or else
 * the terms, into shares. Threads take one share of one panel at a time, from a queue. */
typedef struct {
    const Stored *stored;
    Sizes counts, sizes;          /* A group's elements, without and with padding. */
    Sizes packed_strides;         /* The tensor is [j][i][k] for FIND_Z, or else [k][j][i]. */
    int64_t columns, packed_size; /* The elements of a group's matrix, and of its tensor. */
    int64_t rows, terms, panels, panel_groups, shares;
    int64_t tile, chunk; /* The most rows and terms that the buffers must hold. */
    int shares_terms, cuts_tiles, in_bands, packs, prefetch;
    void *sums; /* (shares, sums_size), if the shares add to the same result. Otherwise NULL. */
    int64_t sums_size, *next;
    int *failed;
} StoredPlan;

typedef struct {
    int rows; /* The tile's rows, and where their vectors are in z. */
    int64_t z[TILE_ROWS];
    int opens_tile, closes_tile;

    /* The chunk's terms belong to the tile's rows from first_row up to last_row, and ends says
     * where the terms of each end. The first row may continue one that the last chunk cut off. */
    int terms, first_row, last_row, ends[TILE_ROWS], continues, is_cut;
    Offsets at[CHUNK_TERMS], spacing;
    int is_even; /* Whether `spacing` leads from each term's x and y to the next one's. */
} Chunk;

typedef struct {
    Offsets origin;
    const Edge *edges;
    int64_t degree; /* It is 1 if there are no edges. */
} TileRow;

/* A position among the rows and terms of one share. */
typedef struct {
    const Stored *stored;
    int64_t next_row, last_row, first_term, last_term;
    int rows, row;
    int64_t term, edge;
    TileRow tile[TILE_ROWS];
} Cursor;

void start_share(const StoredPlan *plan, int64_t share, Cursor *cursor);

/* Fills the chunk and moves past it. Returns 0 at the end of the share. */
int next_chunk(Cursor *cursor, Chunk *chunk);

/* A scan cuts its rows into strips, which are whole numbers of the widest tile. Five buffers of the
 * longest strip fit in the L1 cache. */
enum { STRIP_UNIT = 128, MAX_STRIP = 512 };

typedef struct {
    int64_t row, start, count;
} Strip;

typedef void (*StripWork)(const Scan *, const Strip *);
typedef void (*RowWork)(const Aggregation *, int64_t batch, int64_t row);

typedef struct {
    int lanes;
    Work pieces, weigh, panels, store_tensor;
    void (*add_shares)(void *sums, int64_t shares, int64_t size, void *out, int dtype);
    RowWork sum_row, score_row;
    void (*rescale)(const Rescaling *, int64_t at, int64_t count, int size);
    StripWork scan_forward, scan_backward;
} Variant;

const Variant *variant_for(int instruction_set, int dtype);

#endif
