/* Rescales the blocks of keys, as _keys.py does, in the tiles of tiles.h. Included by variant.h. */

/* Applies the direct formula to a tile, then recomputes any blocks that are zero, tiny, huge or not
 * finite with rescale_with_care. */
TARGET INLINE void NAME(rescale_tile)(const Rescaling *r, REAL *restrict out, const REAL *x,
                                      const int size) {
    const double gain = r->gains[__builtin_ctz(size)];
    Vector v[MAX_BLOCK], energy = {0};
    NAME(load)(v, x, size, 0);
    UNROLL for (int k = 0; k < size; k++) energy += v[k] * v[k];
    Vector divisor = energy * (REAL)(gain * gain) + (REAL)r->noise;
    if (!r->inverse) for (int n = 0; n < LANES; n++) divisor[n] = sqrt(energy[n]);
    /* Dividing turns a block of size 1 into exactly 1 or -1. Multiplying by a reciprocal does
     * not. */
    UNROLL for (int k = 0; k < size; k++) v[k] = v[k] / divisor * (REAL)(r->inverse ? 1 : 1 / gain);
    NAME(transpose)(v, size);
    UNROLL for (int k = 0; k < size; k++) *(Vector *)(out + NAME(place)(k, size)) = v[k];

    __auto_type moderate = MODERATE(energy) & MODERATE(divisor);
    int all_moderate = 1;
    for (int n = 0; n < LANES; n++) all_moderate &= moderate[n];
    if (all_moderate) return;
    /* Transpose the flags back, so that each lies at the position of its block. */
    UNROLL for (int k = 0; k < size; k++) v[k] = __builtin_convertvector(moderate, Vector);
    NAME(transpose)(v, size);
    REAL is_done[MAX_BLOCK * LANES];
    UNROLL for (int k = 0; k < size; k++) *(Vector *)(is_done + NAME(place)(k, size)) = v[k];
    for (int at = 0; at < size * LANES; at += size) {
        if (is_done[at]) continue;
        double block[MAX_BLOCK];
        for (int k = 0; k < size; k++) block[k] = x[at + k];
        rescale_with_care(r, block, size);
        for (int k = 0; k < size; k++) out[at + k] = (REAL)block[k];
    }
}

/* Rescales `count` elements in blocks of `size`. A last, partial tile is copied and padded. */
TARGET INLINE void NAME(rescale_tiles)(const Rescaling *r, REAL *out, const REAL *x, int64_t count,
                                       const int size) {
    const int64_t tile = size * LANES;
    for (; count >= tile; count -= tile, out += tile, x += tile) {
        UNROLL for (int n = 0; n < tile; n += CACHE_LINE / (int)sizeof(REAL))
            fetch_ahead(x + n, FAR_AHEAD), fetch_ahead(out + n, FAR_AHEAD);
        NAME(rescale_tile)(r, out, x, size);
    }
    if (!count) return;
    REAL padded[2][MAX_BLOCK * LANES] ALIGNED;
    for (int n = 0; n < tile; n++) padded[0][n] = n < count ? x[n] : 1;
    NAME(rescale_tile)(r, padded[1], padded[0], size);
    memcpy(out, padded[1], count * sizeof(REAL));
}

/* Dispatches on the size, to make it a compile-time constant. The options are copied so that the
 * compiler knows that writing the output cannot change them. */
TARGET static void NAME(rescale)(const Rescaling *options, int64_t at, int64_t count, int size) {
    const Rescaling r = *options;
    REAL *out = (REAL *)r.out + at;
    const REAL *x = (const REAL *)r.x + at;
    if (size == 8) NAME(rescale_tiles)(&r, out, x, count, 8);
    else if (size == 4) NAME(rescale_tiles)(&r, out, x, count, 4);
    else if (size == 2) NAME(rescale_tiles)(&r, out, x, count, 2);
    else NAME(rescale_tiles)(&r, out, x, count, 1);
}
