/* Compiles the kernel once for each instruction set and precision. */
#include "variants.h"

#include <math.h>
#include <stddef.h>
#include <stdlib.h>

#include "extremes.h"
#include "locating.h"
#include "patches.h"

/* The tiling of scores.h. The sums of TILE_SLOTS slots fill the registers. SLOTS_AT_ONCE slots
 * share one pass over the codebook. DEPTH components of a panel stay in the L1 cache during that
 * pass. */
enum { TILE_SLOTS = 6, SLOTS_AT_ONCE = 96, DEPTH = 384 };

/* Prefetching EDGES_AHEAD edges ahead makes an aggregation about 20% faster, and looking further
 * ahead gains nothing. */
enum { EDGES_AHEAD = 4 };

/* The posterior clamps log2 odds at LEAST_BITS, and the logit of an empty slot at +-MOST_NATS. */
enum { LEAST_BITS = -70, MOST_NATS = 50 };
static const double LN_2 = 0.6931471805599453;

/* The state of a long sum: the number of terms in the current run, the number of finished runs, and
 * the total of those runs. */
typedef struct {
    int64_t terms, runs;
    double *earlier;
} Tally;

/* Row i has bit j set where e_i e_j is negative. Smaller algebras use the top left corner. */
static const uint8_t NEGATIVE[MAX_BLOCK] = {0x00, 0x6a, 0xc6, 0xac, 0x1e, 0x74, 0xd8, 0xb2};

INLINE int sign(int i, int j, int mode) {
    int conjugated = (mode == UNBIND_A && j) || (mode == UNBIND_B && i);
    return (NEGATIVE[i] >> j & 1) != conjugated ? -1 : 1;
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
#define UNROLL_NOT _Pragma("GCC unroll 1")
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
#define OCTONIONS_APART octonions_avx2_apart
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
#define OCTONIONS_APART octonions_avx2_apart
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

const Variant *variant_for(int instruction_set, int dtype) {
    static const Variant *const VARIANTS[INSTRUCTION_SETS][2] = {
        [BASELINE] = {&variant_baseline_float, &variant_baseline_double},
#ifdef __x86_64__
        [AVX2] = {&variant_avx2_float, &variant_avx2_double},
        [AVX512] = {&variant_avx512_float, &variant_avx512_double},
#endif
    };
    return VARIANTS[instruction_set][dtype == FLOAT64];
}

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
