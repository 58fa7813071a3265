/* Selects the variant for this CPU, cuts the output into pieces, and divides them among threads. */
#include "product.h"

#include <math.h>
#include <stddef.h>

#include "extremes.h"
#include "halves.h"
#include "threads.h"

/* The limits on the elements in a piece of the output. The largest piece fits in the L1 cache. */
enum { MAX_PIECE = 2048, MIN_PIECE = 128 };

/* Prefetching makes large products about 10% faster, but slightly slows those that fit in the
 * cache. So it is used only for products of more than PREFETCH_FROM elements. */
enum { CACHE_LINE = 64, PREFETCH_BYTES = 4096, PREFETCH_FROM = 1 << 20 };

/* The tiling of scores.h. The sums of TILE_SLOTS slots fill the registers. SLOTS_AT_ONCE slots
 * share one pass over the codebook. DEPTH components of a panel stay in the L1 cache during that
 * pass. */
enum { TILE_SLOTS = 6, SLOTS_AT_ONCE = 96, DEPTH = 384 };

/* Prefetching EDGES_AHEAD edges ahead makes an aggregation about 20% faster, and looking further
 * ahead gains nothing. Each thread takes about TURNS chunks of rows from a shared queue. */
enum { EDGES_AHEAD = 4, TURNS = 64 };

/* Adding a million similar floats one at a time gives an error of 1%. So a float sum is moved into
 * a double accumulator after each run of this many terms. */
enum { LONGEST_RUN = 4096 };

/* The posterior clamps log2 odds at LEAST_BITS, and the logit of an empty slot at +-MOST_NATS. */
enum { LEAST_BITS = -70, MOST_NATS = 50 };
static const double LN_2 = 0.6931471805599453;

enum { NEITHER, OPERAND_X, OPERAND_Y, OPERANDS };

typedef struct {
    int64_t x, y;
} Offsets;

/* How a product is cut up. A row of the output has a segment of dim elements for each copy that it
 * holds, and each segment is cut into pieces of `piece` elements. */
typedef struct {
    const Product *product;
    int64_t terms, segments_per_row, pieces_per_segment, piece;
    int prefetch, shared;
} Plan;

/* The state of a long sum: the number of terms in the current run, the number of finished runs, and
 * the total of those runs. */
typedef struct {
    int64_t terms, runs;
    double *earlier;
} Tally;

static const Offsets ORIGIN = {0, 0};

/* Row i has bit j set where e_i e_j is negative. Smaller algebras use the top left corner. */
static const uint8_t NEGATIVE[MAX_BLOCK] = {0x00, 0x6a, 0xc6, 0xac, 0x1e, 0x74, 0xd8, 0xb2};

INLINE int sign(int i, int j, int mode) {
    int conjugated = (mode == UNBIND_A && j) || (mode == UNBIND_B && i);
    return (NEGATIVE[i] >> j & 1) != conjugated ? -1 : 1;
}

INLINE int64_t smaller(int64_t p, int64_t q) { return p < q ? p : q; }

/* A prefetch is only a hint, so the address may lie past the end of the array. */
INLINE void fetch_ahead(const void *address) {
    __builtin_prefetch((const void *)((uintptr_t)address + PREFETCH_BYTES), 0, 2);
}

INLINE void fetch_near(const void *address) {
    __builtin_prefetch((const void *)((uintptr_t)address + PREFETCH_BYTES / 2), 0, 3);
}

INLINE Offsets locate(const Axis *axes, int count, int64_t index, Offsets at) {
    for (int n = count - 1; n >= 0; n--) {
        int64_t position = n ? index % axes[n].size : index;
        at.x += position * axes[n].x;
        at.y += position * axes[n].y;
        if (n) index /= axes[n].size;
    }
    return at;
}

/* Copy m pairs block r of b and c with block r - m of a. Moves `at` to that copy of c, and returns
 * the elements of x and y that go with `start` of the output. */
INLINE Offsets enter_copy(const Product *p, Offsets *at, int64_t copy, int64_t start) {
    int64_t shift = copy * p->block;
    if (p->mode == UNBIND_A) {
        at->x += copy * p->dim * p->x_step;
        return (Offsets){start + shift, start + shift};
    }
    if (p->mode == UNBIND_B) at->y += copy * p->dim * p->y_step;
    return (Offsets){start - shift, start};
}

/* Prefetches the weight or score of a later edge. These arrays are in the edges' original order, so
 * after sorting they are accessed at random. */
INLINE void fetch_number(const Aggregation *g, const Edge *edge, const void *base, int64_t at,
                         int64_t stride, int64_t bytes) {
    if (g->edges + g->count - edge <= EDGES_AHEAD) return;
    at += edge[EDGES_AHEAD].number * stride;
    __builtin_prefetch((const void *)((uintptr_t)base + at * bytes), 0, 3);
}

INLINE const Edge *end_of_group(const Edge *edge, const Edge *last) {
    const int32_t key = edge->at[KEY];
    last = edge + smaller(last - edge, LONGEST_RUN);
    while (edge < last && edge->at[KEY] == key) edge++;
    return edge;
}

#define ALIGNED __attribute__((aligned(64)))
#define UNROLL _Pragma("GCC unroll 8")
#define PASTE(p, q) p##q
#define JOIN(p, q) PASTE(p, q)
#define EACH_LANE_2(F, bit) F(0, bit), F(1, bit)
#define EACH_LANE_4(F, bit) EACH_LANE_2(F, bit), F(2, bit), F(3, bit)
#define EACH_LANE_8(F, bit) EACH_LANE_4(F, bit), F(4, bit), F(5, bit), F(6, bit), F(7, bit)
#define EACH_LANE_16(F, bit)                                                                   \
    EACH_LANE_8(F, bit), F(8, bit), F(9, bit), F(10, bit), F(11, bit), F(12, bit), F(13, bit), \
        F(14, bit), F(15, bit)

#define TARGET /* SSE2 on x86-64, NEON on ARM */
#define VARIANT baseline_float
#define REAL float
#define DTYPE FLOAT32
#define LANES 4
#include "variant.h"
#define VARIANT baseline_double
#define REAL double
#define DTYPE FLOAT64
#define LANES 2
#include "variant.h"
#undef TARGET

#ifdef __x86_64__
#define TARGET __attribute__((target("avx2,fma")))
#include "octonions_avx2.h"
#define OCTONIONS octonions_avx2
#define VARIANT avx2_float
#define REAL float
#define DTYPE FLOAT32
#define LANES 8
#include "variant.h"
#define VARIANT avx2_double
#define REAL double
#define DTYPE FLOAT64
#define LANES 4
#include "variant.h"
#undef TARGET

#ifdef EMULATE_AVX512 /* For tests on any AVX2 machine: the compiler splits each vector in two. */
#define TARGET __attribute__((target("avx2,fma")))
#else
#define TARGET __attribute__((target("avx512f,avx512bw,avx512vl,fma")))
#endif
#define VARIANT avx512_float
#define REAL float
#define DTYPE FLOAT32
#define LANES 16
#include "variant.h"
#define VARIANT avx512_double
#define REAL double
#define DTYPE FLOAT64
#define LANES 8
#include "variant.h"
#undef TARGET
#endif

typedef void (*RowWork)(const Aggregation *, int64_t batch, int64_t row);

typedef struct {
    Work pieces, weigh;
    RowWork sum_row, score_row;
    void (*rescale)(const Rescaling *, int64_t at, int64_t count, int size);
} Variant;

#define FUNCTIONS(variant) \
    {pieces_##variant, weigh_##variant, sum_row_##variant, score_row_##variant, rescale_##variant}
static const Variant VARIANTS[INSTRUCTION_SETS][2] = {
    [BASELINE] = {FUNCTIONS(baseline_float), FUNCTIONS(baseline_double)},
#ifdef __x86_64__
    [AVX2] = {FUNCTIONS(avx2_float), FUNCTIONS(avx2_double)},
    [AVX512] = {FUNCTIONS(avx512_float), FUNCTIONS(avx512_double)},
#endif
};

int instruction_set_supported(int instruction_set) {
#ifdef EMULATE_AVX512
    if (instruction_set == AVX512) instruction_set = AVX2;
#endif
#ifdef __x86_64__
    if (instruction_set == AVX2)
        return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    if (instruction_set == AVX512)
        return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
               __builtin_cpu_supports("avx512vl");
#endif
    return instruction_set == BASELINE;
}

/* Merges rows into one long row if they are adjacent in memory and hold only full blocks. */
static void join_rows(Product *p) {
    if (p->copies > 1 || p->dim % p->block || p->mask) return;
    while (p->kept_count) {
        Axis last = p->kept[p->kept_count - 1];
        if (last.x != p->dim * p->x_step || last.y != p->dim * p->y_step) return;
        p->dim *= last.size;
        p->kept_count--;
    }
}

/* Finds an operand that is the same for successive pieces, so that it can be transposed only once.
 * This applies only if the operand is read in place and nothing is summed. */
static int shared_operand(const Product *p, const Plan *plan) {
    if (p->block < MAX_BLOCK || p->dtype > FLOAT64 || p->x_step != 1 || p->y_step != 1 ||
        plan->terms > 1 || plan->pieces_per_segment > 1)
        return NEITHER;
    if (p->copies > 1) return p->mode == BIND ? OPERAND_Y : NEITHER;
    if (!p->kept_count) return NEITHER;
    Axis last = p->kept[p->kept_count - 1];
    return last.y == 0 ? OPERAND_Y : last.x == 0 ? OPERAND_X : NEITHER;
}

void run_product(Product *p, int instruction_set, int threads) {
    join_rows(p);
    Plan plan = {.product = p, .terms = 1, .piece = MAX_PIECE};
    plan.segments_per_row = p->mode == BIND ? p->copies : 1;
    int64_t rows = 1;
    for (int n = 0; n < p->kept_count; n++) rows *= p->kept[n].size;
    for (int n = 0; n < p->summed_count; n++) plan.terms *= p->summed[n].size;
    double work = (double)rows * p->dim * p->copies * plan.terms;
    threads = useful_threads(threads, work);
    plan.prefetch = work > PREFETCH_FROM;

    /* A long sum into few rows, such as the gradient of one key, needs smaller pieces to give every
     * thread some work. */
    int64_t segments = rows * plan.segments_per_row;
    while (plan.piece > MIN_PIECE && segments * p->dim < threads * plan.piece) plan.piece /= 2;
    plan.pieces_per_segment = (p->dim + plan.piece - 1) / plan.piece;
    plan.shared = shared_operand(p, &plan);
    Work pieces = VARIANTS[instruction_set][p->dtype == FLOAT64].pieces;
    share_out(pieces, &plan, segments * plan.pieces_per_segment, threads);
}

typedef struct {
    const Aggregation *aggregation;
    RowWork work;
    int64_t *next, step;
} RowQueue;

/* Nodes differ widely in degree, so threads take rows from a queue. One thread sums each row, in a
 * fixed order, so the result does not depend on the number of threads. */
static void take_rows(const void *task, int64_t first_thread, int64_t last_thread) {
    (void)first_thread, (void)last_thread;
    const RowQueue *queue = task;
    const Aggregation *g = queue->aggregation;
    const int64_t total = g->batches * g->rows;
    for (int64_t n; (n = __atomic_fetch_add(queue->next, queue->step, __ATOMIC_RELAXED)) < total;)
        for (int64_t end = smaller(n + queue->step, total); n < end; n++)
            queue->work(g, n / g->rows, n % g->rows);
}

void run_aggregation(const Aggregation *g, int instruction_set, int threads) {
    const Variant *variant = &VARIANTS[instruction_set][g->product.dtype == FLOAT64];
    double vectors = (double)g->batches * (g->rows + (double)g->terms * g->count);
    threads = useful_threads(threads, vectors * g->product.dim);
    int64_t next = 0;
    RowQueue queue = {g, g->role == VECTORS ? variant->score_row : variant->sum_row, &next,
                      1 + g->batches * g->rows / threads / TURNS};
    share_out(take_rows, &queue, threads, threads);
}

typedef struct {
    const Rescaling *rescaling;
    const Variant *variant;
} KeyPlan;

static void rescale_rows(const void *task, int64_t first, int64_t last) {
    const KeyPlan *plan = task;
    const Rescaling *r = plan->rescaling;
    /* If the rows hold only full blocks, treat them as one long row. */
    int64_t length = r->dim % r->block ? r->dim : (last - first) * r->dim;
    for (int64_t at = first * r->dim; at < last * r->dim;) {
        int64_t end = at + length;
        for (int size = r->block; at < end; size /= 2) {
            int64_t run = (end - at) & -(int64_t)size;
            plan->variant->rescale(r, at, run, size);
            at += run;
        }
    }
}

void run_rescaling(const Rescaling *r, int instruction_set, int threads) {
    KeyPlan plan = {r, &VARIANTS[instruction_set][r->dtype == FLOAT64]};
    share_out(rescale_rows, &plan, r->rows, useful_threads(threads, (double)r->rows * r->dim));
}

void run_weighing(const Weighing *w, int instruction_set, int threads) {
    threads = useful_threads(threads, (double)w->slots * w->words * (1 + w->dim / 32));
    share_out(VARIANTS[instruction_set][w->dtype == FLOAT64].weigh, w, w->slots, threads);
}
