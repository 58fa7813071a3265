/* The product with stored blocks for rows that have one term each, as in a plain bind. Included by
 * matrices.h.
 *
 * A band of rows runs through all groups of a panel. Its matrices never leave the registers, and
 * its vectors are read in place and in order. If WIDTH is small, a register holds a matrix's
 * numbers for several values of j, which are its PARTS. */
#define LINE_LANES (WIDTH * WIDTH < LANES ? WIDTH * WIDTH : LANES)
#define PARTS (LINE_LANES / WIDTH)
#define STRIP (HELD / PARTS < STRIP_REGISTERS ? HELD / PARTS : STRIP_REGISTERS)
#define EACH_ROW UNROLL for (int r = 0; r < BAND_ROWS; r++)
#define EACH_LINE UNROLL for (int c = 0; c < STRIP; c++)
#define EACH_PART UNROLL for (int n = 0; n < STRIP * PARTS; n++)
#define AT_LINE(c) (*(Line *)(at + (c) * PARTS * s.x))
#define Line WIDE(Line)

typedef REAL Line __attribute__((vector_size(LINE_LANES * sizeof(REAL)), aligned(1), may_alias));

typedef union {
    Line whole;
    Register parts[PARTS];
} WIDE(Parts);

/* Finds WIDTH numbers of each row's x from i on. `tensor` is the group's own. */
TARGET INLINE void WIDE(find_x)(const NAME(Band) *b, const Sizes s, const REAL *tensor,
                                int64_t group, int64_t i) {
    Register totals[BAND_ROWS] = {{0}};
    UNROLL_NOT for (int64_t j = 0; j < s.y; j += STRIP * PARTS) {
        WIDE(Parts) matrix[BAND_ROWS][STRIP];
        const REAL *at = tensor + j * s.x + i;
        const int64_t first = NAME(unknown)(group * s.z);
        EACH_ROW EACH_LINE matrix[r][c].whole = b->z[r][first] * AT_LINE(c);
        UNROLL for (int64_t k = 1; k < s.z; k++) {
            at += s.y * s.x;
            EACH_ROW EACH_LINE matrix[r][c].whole += b->z[r][first + k] * AT_LINE(c);
        }
        EACH_ROW EACH_PART
            totals[r] += matrix[r][n / PARTS].parts[n % PARTS] * b->y[r][group * s.y + j + n];
    }
    EACH_ROW *(Register *)(b->x[r] + group * s.x + i) = totals[r];
}

/* Adds the band to the group's tensor, for WIDTH values of i. */
TARGET INLINE void WIDE(add_to_tensor)(const NAME(Band) *b, const Sizes s, REAL *tensor,
                                       int64_t group, int64_t i) {
    UNROLL_NOT for (int64_t j = 0; j < s.y; j += STRIP * PARTS) {
        WIDE(Parts) matrix[BAND_ROWS][STRIP];
        EACH_ROW EACH_PART
            matrix[r][n / PARTS].parts[n % PARTS] =
                *(const Register *)(b->x[r] + group * s.x + i) * b->y[r][group * s.y + j + n];
        REAL *at = tensor + j * s.x + i;
        const int64_t first = NAME(unknown)(group * s.z);
        UNROLL for (int64_t k = 0; k < s.z; k++, at += s.y * s.x) {
            Line sums[STRIP];
            EACH_LINE sums[c] = AT_LINE(c);
            EACH_ROW EACH_LINE sums[c] += b->z[r][first + k] * matrix[r][c].whole;
            EACH_LINE AT_LINE(c) = sums[c];
        }
    }
}

TARGET INLINE void WIDE(run_sized)(const NAME(Band) band, const Sizes s, REAL *tensor,
                                  int64_t groups, const int result) {
    const int64_t size = s.x * s.y * (result == FIND_X ? s.z : round_up(s.z, STEP_ROWS));
    for (int64_t group = 0; group < groups; group++, tensor += size) {
        EACH_ROW {
            fetch_ahead(band.x[r] + group * s.x, NEAR_AHEAD);
            fetch_ahead(band.y[r] + group * s.y, NEAR_AHEAD);
            fetch_ahead(band.z[r] + group * s.z, NEAR_AHEAD);
        }
        UNROLL_NOT for (int64_t i = 0; i < s.x; i += WIDTH) {
            if (result == FIND_X) WIDE(find_x)(&band, s, tensor, group, i);
            else WIDE(add_to_tensor)(&band, s, tensor, group, i);
        }
    }
}

/* Makes the result a constant, and also the sizes of a cubic block of one or two registers. */
TARGET static void WIDE(run_band)(const StoredPlan *plan, const NAME(Band) *band, REAL *tensor,
                                  int64_t groups) {
#define RUN(...)                                                                               \
    (plan->stored->result == FIND_X                                                            \
         ? WIDE(run_sized)(*band, (Sizes){__VA_ARGS__}, tensor, groups, FIND_X)                \
         : WIDE(run_sized)(*band, (Sizes){__VA_ARGS__}, tensor, groups, FIND_TENSOR))
    const Sizes s = plan->sizes;
    const int64_t cube = s.x == s.y && s.y == s.z ? s.x : 0;
    if (cube == WIDTH) RUN(WIDTH, WIDTH, WIDTH);
    else if (WIDTH == LANES && cube == 2 * WIDTH) RUN(2 * WIDTH, 2 * WIDTH, 2 * WIDTH);
    else RUN(WIDTH < LANES ? WIDTH : s.x, s.y, s.z);
#undef RUN
}

#undef Line
#undef AT_LINE
#undef EACH_PART
#undef EACH_LINE
#undef EACH_ROW
#undef STRIP
#undef PARTS
#undef LINE_LANES
