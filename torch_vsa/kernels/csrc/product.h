/* The kernel's interface, which depends on neither Python nor torch. It has six operations: the
 * block product, its sum along the edges of a graph, its recurrence along a sequence (called a
 * scan), the product with stored blocks, the rescaling of keys, and the posterior over a codebook's
 * words (called weighing here). */
#ifndef TORCH_VSA_PRODUCT_H
#define TORCH_VSA_PRODUCT_H

#include <stdint.h>

enum { MAX_AXES = 64, MAX_BLOCK = 8, BLOCK_SIZES = 4, PANEL = 16 };
enum { BIND, UNBIND_A, UNBIND_B, MODES };
enum { FLOAT32, FLOAT64, BFLOAT16, FLOAT16, DTYPES };
enum { BASELINE, AVX2, AVX512, INSTRUCTION_SETS };

/* A position in each of up to four arrays, in elements. */
typedef struct {
    int64_t x, y, z, w;
} Offsets;

typedef struct {
    int64_t size;
    Offsets strides;
} Axis;

/* Leading axes, from the outermost to the innermost. */
typedef struct {
    int count;
    Axis at[MAX_AXES];
} Axes;

/* A block product. The output has a contiguous row for each position on the `kept` axes, and each
 * row is a sum of products over the `summed` axes. In the strides, z is the output and w the
 * mask. */
typedef struct {
    int mode, dtype, block;
    int64_t dim, copies;
    double scales[BLOCK_SIZES]; /* for blocks of 1, 2, 4 and 8 */
    void *out;
    const void *x, *y;
    const uint8_t *mask;    /* If it is not NULL, terms marked 0 are left out. */
    int64_t x_step, y_step; /* strides of the last axis */
    Axes kept, summed;
} Product;

/* A rescaling of contiguous rows. Each block x becomes x / |gain x|, or x / (|gain x|^2 + noise) if
 * `inverse` is set. */
typedef struct {
    int dtype, block, inverse;
    int64_t rows, dim;
    double gains[BLOCK_SIZES], noise;
    void *out;
    const void *x;
} Rescaling;

/* An array of (rows, steps, dim) with these two strides, whose last axis is contiguous. */
typedef struct {
    void *data;
    int64_t row, step;
} Steps;

enum { STATES, INPUTS, KEYS, LEFT_KEYS, GATES, INITIAL, SCAN_ARRAYS };

/* The recurrence h[t] = gates[t] conj(left[t]) (h[t - 1] b[t]) + a[t], in float32 or float64. The
 * left keys and the gates may be absent, and the initial state has one step.
 *
 * Without gradients, it writes the states. Given the states and their gradient, it writes the
 * gradients of all the other arrays, and does not read the inputs. */
typedef struct {
    int dtype, block;
    int64_t rows, steps, dim;
    double scales[BLOCK_SIZES];
    Steps values[SCAN_ARRAYS], gradients[SCAN_ARRAYS];
} Scan;

/* The arguments and results of posterior() in _posterior.py. All arrays are contiguous. The last
 * row of the table, and the last column of the energies, stand for an empty slot.
 *
 * The mean leaves out words whose odds against the best word are below a floor. The floor is
 * `crowd` times the sum of the other words' odds, clamped between `hopeless` and `most_floor`. */
typedef struct {
    int dtype;
    int64_t slots, words, dim, columns; /* columns is words + 1, padded to a multiple of 2 PANEL */
    double hopeless, crowd, most_floor;
    void *scores; /* (slots, columns) of scratch space */
    const void *evidence, *panels, *table, *energies, *variance, *vacancy;
    const int64_t *rows; /* for each slot, its row of the energies */
    int64_t *word;
    void *values, *numbers; /* (slots, dim), and (slots, 3) for chance, emptiness and energy */
} Weighing;

enum { ROW, KEY, ITEM, FIELDS, NO_EDGE = -1 };

/* An edge has three indices: the ROW of the output that it adds to, the KEY that it binds with and
 * the ITEM that it carries. `number` is its position before sorting. */
typedef struct {
    int32_t at[FIELDS], number;
} Edge;

/* An array of 4-byte or 8-byte indices with stride `step`. Each index must be below `count`, which
 * must be below INT32_MAX. */
typedef struct {
    const void *data;
    int64_t bytes, step, count;
} Index;

/* A counting sort of `count` edges. They are cut into `shares` partitions for the threads, and
 * `tallies` holds a histogram for each partition. */
typedef struct {
    Index indices[FIELDS];
    int64_t count, shares;
    Edge *edges, *spare; /* (count) each */
    int32_t *tallies;    /* (shares, 1 + the larger of the counts of rows and of keys) */
} Sorting;

/* The role of the third operand z in an Aggregation.
 *
 * With ABSENT, WEIGHTS or MASK, each row of the contiguous output is the sum over its edges of
 * product(x[item], y[key]), times z[number] unless z is absent.
 *
 * With VECTORS, the mode is UNBIND_A, and the output is (batches, count) in float32 or float64.
 * Each edge adds the inner product <product(x[row], y[key]), z[item]> to its own entry. */
enum { ABSENT, WEIGHTS, MASK, VECTORS, ROLES };

typedef struct {
    Product product; /* Its mask and axes are unused. */
    int role;
    const void *z;
    int64_t x_stride, y_stride, z_stride, z_step;
    int64_t batches, terms;      /* Each batch of the output sums `terms` batches of the inputs. */
    const int64_t (*offsets)[3]; /* For each batch and term, where x, y and z begin. */
    int64_t rows, count;
    const Edge *edges;
    const int32_t *ends;
} Aggregation;

/* An operand of a product with stored blocks. A vector holds `copies` runs of `length` elements.
 * Each group owns `block` elements of each run, except that the last group may own fewer. */
typedef struct {
    void *data;
    int dtype;
    int64_t length, block, copies, step;
} Vectors;

typedef struct {
    int64_t x, y, z;
} Sizes;

enum { FIND_X, FIND_Z, FIND_TENSOR, FIND_WEIGHTS, RESULTS };

/* A product with stored blocks. It writes the gradient of
 *
 *     sum over rows, terms, g, i, j and k of  w tensor[g, i, j, k] x[g, i] y[g, j] z[g, k]
 *
 * over the operand that `result` names. z has one vector for each position on the `rows` axes. x
 * and y also vary along the `terms` axes, and an x that is found must vary along all axes.
 *
 * If there are edges, each position on the rows axes holds `nodes` rows, and each term stands for
 * all the edges of its row. Rows without edges are not written, and x cannot be found. */
typedef struct {
    int result, dtype;
    int64_t groups;
    Vectors x, y, z;
    void *tensor;
    int64_t group_stride;
    Sizes tensor_strides;
    Axes rows, terms;

    const Edge *edges; /* NULL if there are none */
    const int32_t *ends;
    int64_t nodes;
    Offsets edge_strides; /* of an edge's item in x, key in y, row in z and number in w */
    int role;             /* w is ABSENT, WEIGHTS or a MASK */
    void *w;
} Stored;

/* Sorts the edges into `edges` by row, then key, then number, and returns where each row's edges
 * end. Edges with an index of NO_EDGE come after all rows. Returns NULL if an index is out of
 * range. */
const int32_t *sort_edges(const Sorting *sorting, int threads);

int instruction_set_supported(int instruction_set);

void run_product(Product *product, int instruction_set, int threads);
void run_aggregation(const Aggregation *aggregation, int instruction_set, int threads);
/* Returns 0 if it runs out of memory. */
int run_stored(Stored *stored, int instruction_set, int threads);
void run_rescaling(const Rescaling *rescaling, int instruction_set, int threads);
void run_scan(const Scan *scan, int instruction_set, int threads);
void run_weighing(const Weighing *weighing, int instruction_set, int threads);

#endif
