/* The arithmetic of a product with stored blocks, in registers of WIDTH numbers. arithmetic.h
 * includes it once for each width.
 *
 * A matrix holds a number for each j and i, with i innermost. Every step multiplies a register of
 * neighbouring numbers by one broadcast number, so no operand has to be transposed. */
#define WIDE(name) JOIN(JOIN(name##_, WIDTH), JOIN(_, VARIANT))
#define Register WIDE(Register)
#define HELD (WIDTH < STEP_ROWS ? WIDTH : STEP_ROWS) /* The values of j that one pass takes. */

typedef REAL Register __attribute__((vector_size(WIDTH * sizeof(REAL)), aligned(1), may_alias));

/* Computes `width` registers of every row of the product, `height` rows at a time. */
TARGET INLINE void WIDE(strip)(const NAME(Factors) f, REAL *out, const REAL *right,
                               const int height, const int width) {
    for (int64_t row = 0; row < f.rows; row += height) {
        Register sums[STEP_ROWS][4];
        UNROLL for (int r = 0; r < height; r++)
            UNROLL for (int c = 0; c < width; c++) sums[r][c] = (Register){0};
        const REAL *left = f.left + row * f.left_stride, *line = right;
        for (int64_t n = f.depth; n; n--, left += f.left_step, line += f.right_stride)
            UNROLL for (int r = 0; r < height; r++)
                UNROLL for (int c = 0; c < width; c++)
                    sums[r][c] += left[r * f.left_stride] * ((const Register *)line)[c];
        if (f.add)
            UNROLL for (int r = 0; r < height; r++)
                UNROLL for (int c = 0; c < width; c++)
                    sums[r][c] += ((Register *)(out + (row + r) * f.out_stride))[c];
        UNROLL for (int r = 0; r < height; r++)
            UNROLL for (int c = 0; c < width; c++)
                ((Register *)(out + (row + r) * f.out_stride))[c] = sums[r][c];
    }
}

TARGET static void WIDE(multiply)(const NAME(Factors) *factors) {
    const NAME(Factors) f = *factors;
    int64_t n = 0;
#if WIDTH == LANES
    for (; n + STRIP_REGISTERS * WIDTH <= f.columns; n += STRIP_REGISTERS * WIDTH)
        WIDE(strip)(f, f.out + n, f.right + n, BAND_ROWS, STRIP_REGISTERS);
#endif
    for (; n < f.columns; n += WIDTH) WIDE(strip)(f, f.out + n, f.right + n, STEP_ROWS, 1);
}

/* For each term, x[i] = sum over j of matrix[j, i] y[j], with the matrix of its row. */
TARGET INLINE void WIDE(apply_pass)(const NAME(Terms) t, const Chunk *chunk, const REAL *matrix,
                                    REAL *x, const REAL *y, const int add) {
    for (int row = chunk->first_row, last = chunk->last_row, term = 0; row < last; row++) {
        Register lines[HELD];
        UNROLL for (int j = 0; j < HELD; j++)
            lines[j] = *(const Register *)(matrix + row * t.sizes.x * t.sizes.y + j * t.sizes.x);
        for (int end = chunk->ends[row]; term < end; term++, x += t.x_stride, y += t.y_stride) {
            Register even = lines[0] * y[0], odd = lines[1] * y[1];
            UNROLL for (int j = 2; j < HELD; j += 2)
                even += lines[j] * y[j], odd += lines[j + 1] * y[j + 1];
            *(Register *)x = add ? *(Register *)x + even + odd : even + odd;
        }
    }
}

TARGET static void WIDE(apply)(const NAME(Terms) *terms, const Chunk *chunk) {
    const NAME(Terms) t = *terms;
    for (int64_t i = 0; i < t.sizes.x; i += WIDTH) {
        WIDE(apply_pass)(t, chunk, t.matrices + i, t.x + i, t.y, 0);
        for (int64_t j = HELD; j < t.sizes.y; j += HELD)
            WIDE(apply_pass)(t, chunk, t.matrices + j * t.sizes.x + i, t.x + i, t.y + j, 1);
    }
}

/* For each row, matrix[j, i] = sum over its terms of y[j] x[i]. */
TARGET static void WIDE(sum_outer)(const NAME(Terms) *terms, const Chunk *chunk) {
    const NAME(Terms) t = *terms;
    for (int64_t i = 0; i < t.sizes.x; i += WIDTH)
        for (int64_t first = 0; first < t.sizes.y; first += HELD) {
            const REAL *x = t.x + i, *y = t.y + first;
            REAL *matrix = t.matrices + first * t.sizes.x + i;
            for (int row = chunk->first_row, last = chunk->last_row, term = 0; row < last; row++) {
                Register lines[HELD];
                UNROLL for (int j = 0; j < HELD; j++) lines[j] = (Register){0};
                for (int end = chunk->ends[row]; term < end;
                     term++, x += t.x_stride, y += t.y_stride)
                    UNROLL for (int j = 0; j < HELD; j++) lines[j] += y[j] * *(const Register *)x;
                UNROLL for (int j = 0; j < HELD; j++)
                    *(Register *)(matrix + row * t.sizes.x * t.sizes.y + j * t.sizes.x) = lines[j];
            }
        }
}

#include "bands.h"

static const NAME(Arithmetic) WIDE(arithmetic) = {
    WIDE(multiply), WIDE(apply), WIDE(sum_outer), WIDE(run_band)};

#undef HELD
#undef Register
#undef WIDE
#undef WIDTH
