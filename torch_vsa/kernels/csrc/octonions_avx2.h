/* Float octonions with AVX2, whose 16 registers cannot hold a transposed tile of both operands.
 *
 * A register holds one block x = (p, q), and each component of y = (r, s) is broadcast. Then
 *
 *     by_r = (p r, -q conj(r)) = r0 (p, -q) + r1 x i + r2 x j + r3 x k
 *     by_s = (s p, -conj(s) q) = s0 (p, -q) + s1 i x + s2 j x + s3 k x
 *
 * where i, j and k act on p and q alike. Each of them swaps lanes and changes some signs.
 */
#include <immintrin.h>

typedef struct {
    __m256 by_r, by_s;
} HalfProducts;

typedef uint32_t Marks __attribute__((vector_size(32)));

/* Negates the lanes that are marked 1. */
#define NEGATE(v, ...) _mm256_xor_ps(v, (__m256)((Marks){__VA_ARGS__} << 31))
#define Y(component) _mm256_broadcast_ss(y + component)

TARGET INLINE HalfProducts half_products(const float *x, const float *y, const int mode) {
    __m256 v = _mm256_loadu_ps(x);
    if (mode == UNBIND_B) v = NEGATE(v, 0, 1, 1, 1, 1, 1, 1, 1);
    __m256 i = _mm256_permute_ps(v, _MM_SHUFFLE(2, 3, 0, 1));
    __m256 j = _mm256_permute_ps(v, _MM_SHUFFLE(1, 0, 3, 2));
    __m256 k = _mm256_permute_ps(v, _MM_SHUFFLE(0, 1, 2, 3));

    /* The signs are (-++-) for x i and j x, (--++) for x j and k x, and (-+-+) for x k and i x.
     * In this order, the alternating multiply-adds supply two of three changes of sign for free. */
    __m256 by_s = _mm256_fmsubadd_ps(k, Y(7), j * Y(6));
    __m256 by_r = _mm256_fmsubadd_ps(j, Y(2), i * Y(1));
    v = NEGATE(v, 0, 0, 0, 0, 1, 1, 1, 1);
    by_s = _mm256_fmadd_ps(i, Y(5), NEGATE(by_s, 0, 1, 1, 0, 0, 1, 1, 0));
    by_s = _mm256_fmaddsub_ps(v, Y(4), by_s);
    by_r = _mm256_fmadd_ps(k, Y(3), NEGATE(by_r, 0, 1, 1, 0, 0, 1, 1, 0));
    by_r = _mm256_fmaddsub_ps(mode == UNBIND_A ? -v : v, Y(0), by_r);
    return (HalfProducts){by_r, by_s};
}

TARGET INLINE void store_octonion(float *out, HalfProducts h, float scale, const int add) {
    __m256 sum = NEGATE(h.by_r, 0, 0, 0, 0, 1, 1, 1, 1) + _mm256_permute2f128_ps(h.by_s, h.by_s, 1);
    _mm256_storeu_ps(out, add ? _mm256_loadu_ps(out) + sum * scale : sum * scale);
}

TARGET INLINE void octonion_loop(float *out, const float *x, const float *y, int64_t count,
                                 float scale, const int add, const int mode) {
    /* conj(y) equals -y with its real part negated. half_products negates the real part, and the
     * overall sign goes into the scale. */
    if (mode == UNBIND_A) scale = -scale;
    if (count >= 32) {
        /* Software pipelining: each block is stored two blocks after it was begun, which hides the
         * latency of its arithmetic. */
        HalfProducts even = half_products(x, y, mode), odd = half_products(x + 8, y + 8, mode);
        for (; count >= 32; count -= 16, out += 16, x += 16, y += 16) {
            fetch_ahead(x, FAR_AHEAD), fetch_ahead(y, FAR_AHEAD), fetch_ahead(out, FAR_AHEAD);
            HalfProducts next = half_products(x + 16, y + 16, mode);
            store_octonion(out, even, scale, add);
            even = next;
            next = half_products(x + 24, y + 24, mode);
            store_octonion(out + 8, odd, scale, add);
            odd = next;
        }
    }
    for (int64_t n = 0; n < count; n += 8)
        store_octonion(out + n, half_products(x + n, y + n, mode), scale, add);
}

TARGET INLINE void octonions_avx2(float *out, const float *x, const float *y, int64_t count,
                                  float scale, int add, const int mode) {
    if (add) octonion_loop(out, x, y, count, scale, 1, mode);
    else octonion_loop(out, x, y, count, scale, 0, mode);
}

TARGET INLINE void rows_apart(float *out, const Axis *axes, const float *x, const float *y,
                              int64_t count, float scale, const int mode) {
    const Axis outer = axes[0], inner = axes[1];
    for (int64_t m = 0; m < outer.size; m++)
        for (int64_t n = 0; n < inner.size; n++) {
            float *row = out + m * outer.strides.z + n * inner.strides.z;
            for (const float *end = row + count; row < end; row += 8, x += 8, y += 8) {
                fetch_ahead(x, FAR_AHEAD), fetch_ahead(y, FAR_AHEAD), fetch_ahead(row, NEAR_AHEAD);
                store_octonion(row, half_products(x, y, mode), scale, 0);
            }
        }
}

/* Multiplies short rows of `count` elements that lie end to end in x and y. In the output, they lie
 * along two axes. */
TARGET static void octonions_avx2_apart(float *out, const Axis *axes, const float *x,
                                        const float *y, int64_t count, float scale, int mode) {
    if (mode == BIND) rows_apart(out, axes, x, y, count, scale, BIND);
    else if (mode == UNBIND_A) rows_apart(out, axes, x, y, count, -scale, UNBIND_A);
    else rows_apart(out, axes, x, y, count, scale, UNBIND_B);
}

#undef NEGATE
#undef Y
