/* The SIMD arithmetic of the block product. variant.h includes it once for each instruction set and
 * precision.
 *
 * A tile is LANES blocks. It is transposed so that each register holds one component of all its
 * blocks. The product is then plain multiply-adds, with the signs folded into the instructions. */

typedef REAL NAME(Vector) __attribute__((vector_size(LANES * sizeof(REAL)), aligned(1), may_alias));
#define Vector NAME(Vector)

#if defined(__clang__) || __GNUC__ >= 12
#define SHUFFLE(p, q, ...) __builtin_shufflevector(p, q, __VA_ARGS__)
#else
#define SHUFFLE(p, q, ...) __builtin_shuffle(p, q, (__typeof__((p) < (q))){__VA_ARGS__})
#endif

/* Shuffles each pair of registers whose indices differ in `bit`. LOW and HIGH pick the lanes of the
 * two results. */
#define MIX(bit, LOW, HIGH)                                                   \
    UNROLL for (int r = 0; r < size; r++) if ((bit) < size && !(r & (bit))) { \
        Vector p = v[r], q = v[r | (bit)];                                    \
        v[r] = SHUFFLE(p, q, JOIN(EACH_LANE_, LANES)(LOW, bit));              \
        v[r | (bit)] = SHUFFLE(p, q, JOIN(EACH_LANE_, LANES)(HIGH, bit));     \
    }

/* Swaps one bit of the lane index with the same bit of the register index. */
#define LOW_LANE(lane, bit) ((lane) & (bit) ? LANES + (lane) - (bit) : (lane))
#define HIGH_LANE(lane, bit) ((lane) & (bit) ? LANES + (lane) : (lane) + (bit))
#define TRADE_BIT(bit) MIX(bit, LOW_LANE, HIGH_LANE)

/* Separates the even lanes from the odd ones, within each group of four lanes. Doing that twice
 * swaps bits 1 and 2. For floats, it is the cheapest shuffle on all the supported CPUs. */
#define EVEN_LANE(lane, bit) (((lane) & ~3) + ((lane) & 1) * 2 + ((lane) & 2 ? LANES : 0))
#define ODD_LANE(lane, bit) (EVEN_LANE(lane, bit) + 1)

/* Transposes a tile. Transposing twice restores the original order. */
TARGET INLINE void NAME(transpose)(Vector *v, const int size) {
#if LANES > 2
    if (sizeof(REAL) == 4 && size >= 4) {
        MIX(1, EVEN_LANE, ODD_LANE)
        MIX(2, EVEN_LANE, ODD_LANE)
    } else {
        TRADE_BIT(1)
        TRADE_BIT(2)
    }
#else
    TRADE_BIT(1)
#endif
#if LANES > 4
    TRADE_BIT(4)
#endif
}

/* The offset of register r in a tile. A block that is wider than a register is split over
 * several. */
TARGET INLINE int NAME(place)(int r, const int size) {
    return size <= LANES ? r * LANES : r % LANES * size + r / LANES * LANES;
}

TARGET INLINE void NAME(load)(Vector *v, const REAL *from, const int size, const int prepared) {
    UNROLL for (int r = 0; r < size; r++) v[r] = *(const Vector *)(from + NAME(place)(r, size));
    if (!prepared) NAME(transpose)(v, size);
}

/* Transposes and scales whole tiles of octonions once, for an operand that many rows share. */
TARGET static void NAME(prepare)(REAL *to, const REAL *from, int64_t count, REAL scale) {
    for (int64_t n = 0; n < count; n += MAX_BLOCK * LANES) {
        Vector v[MAX_BLOCK];
        NAME(load)(v, from + n, MAX_BLOCK, 0);
        UNROLL for (int r = 0; r < MAX_BLOCK; r++)
            *(Vector *)(to + n + NAME(place)(r, MAX_BLOCK)) = v[r] * scale;
    }
}

TARGET INLINE void NAME(tile)(REAL *out, const REAL *x, const REAL *y, REAL scale, int add,
                              const int size, const int mode, const int prepared) {
    Vector left[MAX_BLOCK], right[MAX_BLOCK], sum[MAX_BLOCK];
    NAME(load)(right, y, size, prepared == OPERAND_Y);
    NAME(load)(left, x, size, prepared == OPERAND_X);
    UNROLL for (int k = 0; k < size; k++) {
        sum[k] = left[0] * right[k];
        if (sign(0, k, mode) < 0) sum[k] = -sum[k];
    }
    UNROLL for (int i = 1; i < size; i++) {
        UNROLL for (int k = 0; k < size; k++) {
            if (sign(i, i ^ k, mode) > 0) sum[k] += left[i] * right[i ^ k];
            else sum[k] -= left[i] * right[i ^ k];
        }
    }
    NAME(transpose)(sum, size);
    UNROLL for (int r = 0; r < size; r++) {
        Vector *target = (Vector *)(out + NAME(place)(r, size));
        if (prepared) *target = sum[r];
        else *target = add ? *target + sum[r] * scale : sum[r] * scale;
    }
}

/* Multiplies `count` elements in blocks of `size`. A last, partial tile overlaps the one before it
 * if it can, and is otherwise copied and padded. */
TARGET INLINE void NAME(tiles)(REAL *out, const REAL *x, const REAL *y, int64_t count, REAL scale,
                               int add, int prefetch, const int size, const int mode,
                               const int prepared) {
#ifdef OCTONIONS
    if (size == MAX_BLOCK && !prepared) {
        OCTONIONS(out, x, y, count, scale, add, mode);
        return;
    }
#endif
    const int64_t tile = size * LANES;
    const int may_overlap = count > tile && !add && !prepared;
    for (; count >= (may_overlap ? 1 : tile); count -= tile, out += tile, x += tile, y += tile) {
        if (count < tile) out -= tile - count, x -= tile - count, y -= tile - count, count = tile;
        if (prefetch) {
            UNROLL for (int n = 0; n < tile; n += CACHE_LINE / (int)sizeof(REAL)) {
                if (prepared != OPERAND_X) fetch_ahead(x + n, FAR_AHEAD);
                if (prepared != OPERAND_Y) fetch_ahead(y + n, FAR_AHEAD);
                fetch_ahead(out + n, FAR_AHEAD);
            }
        }
        NAME(tile)(out, x, y, scale, add, size, mode, prepared);
    }
    if (prepared || !count) return;
    REAL padded[3][MAX_BLOCK * LANES] ALIGNED;
    UNROLL for (int r = 0; r < size; r++)
        ((Vector *)padded[0])[r] = ((Vector *)padded[1])[r] = (Vector){0};
    memcpy(padded[0], x, count * sizeof(REAL));
    memcpy(padded[1], y, count * sizeof(REAL));
    NAME(tile)(padded[2], padded[0], padded[1], scale, 0, size, mode, NEITHER);
    if (add) for (int64_t n = 0; n < count; n++) out[n] += padded[2][n];
    else memcpy(out, padded[2], count * sizeof(REAL));
}

/* Turns size, mode and prepared into constants, so that each case gets its own unrolled code. */
TARGET static void NAME(multiply)(REAL *out, const REAL *x, const REAL *y, int64_t count,
                                  REAL scale, int add, int prefetch, int size, int mode,
                                  int prepared) {
#define CASE(SIZE, MODE, PREPARED)                                                  \
    case (SIZE * MODES + MODE) * OPERANDS + PREPARED:                               \
        NAME(tiles)(out, x, y, count, scale, add, prefetch, SIZE, MODE, PREPARED);  \
        break;
#define CASES(SIZE, PREPARED) \
    CASE(SIZE, BIND, PREPARED) CASE(SIZE, UNBIND_A, PREPARED) CASE(SIZE, UNBIND_B, PREPARED)
    switch ((size * MODES + mode) * OPERANDS + prepared) {
        CASES(1, NEITHER) CASES(2, NEITHER) CASES(4, NEITHER) CASES(8, NEITHER)
        CASES(8, OPERAND_X) CASES(8, OPERAND_Y)
    }
}
