/* The arithmetic of a product with stored blocks, for each width of register. Included by
 * panels.h. */

/* out = left right, or out += left right. `rows` is rounded up to a multiple of STEP_ROWS. */
typedef struct {
    int64_t rows, depth, columns;
    REAL *out;
    int64_t out_stride;
    const REAL *left;
    int64_t left_stride, left_step;
    const REAL *right;
    int64_t right_stride;
    int add;
} NAME(Factors);

/* One group's part of a chunk: a matrix for each row, and an x and a y for each term. */
typedef struct {
    Sizes sizes;
    REAL *matrices, *x;
    const REAL *y;
    int64_t x_stride, y_stride;
} NAME(Terms);

/* The vectors of a few rows, in place or in buffers. */
typedef struct {
    REAL *x[BAND_ROWS], *y[BAND_ROWS], *z[BAND_ROWS];
} NAME(Band);

typedef struct {
    void (*multiply)(const NAME(Factors) *);
    void (*apply)(const NAME(Terms) *, const Chunk *);
    void (*sum_outer)(const NAME(Terms) *, const Chunk *);
    void (*run_band)(const StoredPlan *, const NAME(Band) *, REAL *tensor, int64_t groups);
} NAME(Arithmetic);

/* A band's sums take half of the registers, of which AVX-512 has 32 and the others 16. */
#define STRIP_REGISTERS (sizeof(Vector) == 64 ? 4 : 2)

/* Hides from the compiler that an index is the same in each round of a loop. It would otherwise
 * broadcast all numbers at that index in advance, and load them again for every multiply-add. That
 * only helps SSE2, which needs a shuffle for a broadcast. */
TARGET INLINE int64_t NAME(unknown)(int64_t index) {
    if (sizeof(Vector) > 16) __asm__ volatile("" : "+r"(index));
    return index;
}

#define WIDTH 2
#include "matrices.h"
#if LANES >= 4
#define WIDTH 4
#include "matrices.h"
#endif
#if LANES >= 8
#define WIDTH 8
#include "matrices.h"
#endif
#if LANES >= 16
#define WIDTH 16
#include "matrices.h"
#endif

/* The arithmetic in the widest registers that divide an even size. */
static NAME(Arithmetic) NAME(arithmetic)(int64_t size) {
    (void)size;
#if LANES >= 16
    if (size % 16 == 0) return NAME(arithmetic_16);
#endif
#if LANES >= 8
    if (size % 8 == 0) return NAME(arithmetic_8);
#endif
#if LANES >= 4
    if (size % 4 == 0) return NAME(arithmetic_4);
#endif
    return NAME(arithmetic_2);
}
