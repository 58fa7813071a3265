/* Copies between strided arrays of any dtype and buffers of REAL. Included by variant.h. */

/* The variants for float64 see no other dtype, so they need no code for 16-bit floats. */
INLINE int NAME(is_native)(int dtype) { return sizeof(REAL) == sizeof(double) || dtype == DTYPE; }

TARGET INLINE REAL NAME(read)(const void *base, int64_t at, int dtype) {
    if (NAME(is_native)(dtype)) return ((const REAL *)base)[at];
    const uint16_t half = ((const uint16_t *)base)[at];
    return dtype == BFLOAT16 ? from_bfloat16(half) : from_float16(half);
}

TARGET INLINE void NAME(write)(void *base, int64_t at, int dtype, REAL value) {
    if (NAME(is_native)(dtype)) ((REAL *)base)[at] = value;
    else ((uint16_t *)base)[at] = dtype == BFLOAT16 ? to_bfloat16(value) : to_float16(value);
}

TARGET INLINE void NAME(copy_one)(void *base, int64_t at, int dtype, REAL *own, const int way) {
    if (way == WRITE) NAME(write)(base, at, dtype, *own);
    else *own = NAME(read)(base, at, dtype);
}

/* Copies a constant number of neighbouring elements, which becomes a few vector instructions. */
TARGET INLINE void NAME(copy_part)(const Patch p, int64_t at, REAL *own, const int way,
                                   const int part) {
    if (!NAME(is_native)(p.dtype)) {
        UNROLL_NOT for (int n = 0; n < part; n++)
            NAME(copy_one)(p.base, at + n, p.dtype, own + n, way);
        return;
    }
    REAL *other = (REAL *)p.base + at;
    REAL *to = way == WRITE ? other : own, *from = way == WRITE ? own : other;
    if (part == LANES) *(Vector *)to = *(Vector *)from;
    else memcpy(to, from, part * sizeof(REAL));
}

/* Copies contiguous rows in parts. The last part of a row may overlap the one before it. */
TARGET INLINE void NAME(copy_parts)(Patch p, REAL *buffer, int64_t stride, const int way,
                                    const int part) {
    const int64_t last = p.count - part;
    for (int64_t row = 0; row < p.rows; row++, p.at += p.stride, buffer += stride) {
        for (int64_t n = 0; n < last; n += part)
            NAME(copy_part)(p, p.at + n, buffer + n, way, part);
        NAME(copy_part)(p, p.at + last, buffer + last, way, part);
    }
}

typedef REAL NAME(Four) __attribute__((vector_size(4 * sizeof(REAL)), aligned(1), may_alias));

TARGET INLINE void NAME(transpose_four)(REAL *to, int64_t to_stride, const REAL *from,
                                        int64_t from_stride) {
    NAME(Four) v[4];
    UNROLL for (int r = 0; r < 4; r++) v[r] = *(const NAME(Four) *)(from + r * from_stride);
    UNROLL for (int round = 0; round < 2; round++) {
        const NAME(Four) p = v[0], q = v[1], r = v[2], s = v[3];
        v[0] = SHUFFLE(p, r, 0, 4, 1, 5), v[1] = SHUFFLE(p, r, 2, 6, 3, 7);
        v[2] = SHUFFLE(q, s, 0, 4, 1, 5), v[3] = SHUFFLE(q, s, 2, 6, 3, 7);
    }
    UNROLL for (int r = 0; r < 4; r++) *(NAME(Four) *)(to + r * to_stride) = v[r];
}

/* Sets to[n][m] = from[m][n], for `rows` values of n and `count` of m, both multiples of 4. It
 * takes 16 values of m at a time, because the rows may all compete for one set of the cache. */
TARGET static void NAME(copy_transposed)(REAL *to, int64_t to_stride, const REAL *from,
                                         int64_t from_stride, int64_t rows, int64_t count) {
    for (int64_t first = 0; first < count; first += 16)
        for (int64_t n = 0; n < rows; n += 4)
            for (int64_t m = first; m < smaller(first + 16, count); m += 4)
                NAME(transpose_four)(to + n * to_stride + m, to_stride, from + m * from_stride + n,
                                     from_stride);
}

TARGET INLINE void NAME(copy_as)(Patch p, const int dtype, REAL *buffer, int64_t stride,
                                 const int way) {
    p.dtype = dtype;
    if (p.stride == p.count * p.step && stride == p.count) p.count *= p.rows, p.rows = 1;
    if (p.step == 1) {
        /* A register of 16-bit floats fills two of REAL. */
        const int most = NAME(is_native)(dtype) ? LANES : 2 * LANES;
        if (p.count >= most) return NAME(copy_parts)(p, buffer, stride, way, most);
        if (most > 16 && p.count >= 16) return NAME(copy_parts)(p, buffer, stride, way, 16);
        if (most > 8 && p.count >= 8) return NAME(copy_parts)(p, buffer, stride, way, 8);
        if (most > 4 && p.count >= 4) return NAME(copy_parts)(p, buffer, stride, way, 4);
        if (most > 2 && p.count >= 2) return NAME(copy_parts)(p, buffer, stride, way, 2);
    }
    if (way == READ && p.step == 0) {
        for (int64_t row = 0; row < p.rows; row++) {
            const REAL value = NAME(read)(p.base, p.at + row * p.stride, dtype);
            for (int64_t n = 0; n < p.count; n++) buffer[row * stride + n] = value;
        }
        return;
    }
    if (NAME(is_native)(dtype) && p.stride == 1 && p.rows % 4 == 0 && p.count % 4 == 0) {
        REAL *other = (REAL *)p.base + p.at;
        if (way == WRITE) NAME(copy_transposed)(other, p.step, buffer, stride, p.count, p.rows);
        else NAME(copy_transposed)(buffer, stride, other, p.step, p.rows, p.count);
        return;
    }
    /* The inner loop follows the array's smaller stride, unless that would make it very short. */
    int64_t step = 1;
    if ((p.stride < p.step && p.rows > 2) || p.count == 1) {
        p = (Patch){p.base, dtype, p.at, p.step, p.stride, p.count, p.rows};
        step = stride, stride = 1;
    }
    for (int64_t row = 0; row < p.rows; row++, p.at += p.stride, buffer += stride)
        UNROLL for (int64_t n = 0; n < p.count; n++)
            NAME(copy_one)(p.base, p.at + n * p.step, dtype, buffer + n * step, way);
}

TARGET INLINE void NAME(copy_any)(const Patch *p, REAL *buffer, int64_t stride, const int way) {
    if (NAME(is_native)(p->dtype)) NAME(copy_as)(*p, DTYPE, buffer, stride, way);
    else if (p->dtype == BFLOAT16) NAME(copy_as)(*p, BFLOAT16, buffer, stride, way);
    else NAME(copy_as)(*p, FLOAT16, buffer, stride, way);
}

/* Reads a patch into a buffer whose rows are `stride` apart, or writes it from there. */
TARGET static __attribute__((noinline)) void NAME(copy)(const Patch *p, REAL *buffer,
                                                        int64_t stride, int way) {
    if (way == WRITE) NAME(copy_any)(p, buffer, stride, WRITE);
    else NAME(copy_any)(p, buffer, stride, READ);
}
