/* Walks over the leading axes of strided arrays. */
#ifndef TORCH_VSA_AXES_H
#define TORCH_VSA_AXES_H

#include "halves.h"
#include "product.h"

static const Offsets ORIGIN = {0, 0, 0, 0};

INLINE int64_t smaller(int64_t p, int64_t q) { return p < q ? p : q; }

INLINE int64_t greater(int64_t p, int64_t q) { return p > q ? p : q; }

INLINE int64_t divide_up(int64_t p, int64_t q) { return (p + q - 1) / q; }

INLINE int64_t round_up(int64_t p, int64_t q) { return divide_up(p, q) * q; }

INLINE int64_t bytes_of(int dtype) { return dtype == FLOAT64 ? 8 : dtype == FLOAT32 ? 4 : 2; }

INLINE Offsets advance(Offsets at, Offsets strides, int64_t steps) {
    return (Offsets){at.x + steps * strides.x, at.y + steps * strides.y, at.z + steps * strides.z,
                     at.w + steps * strides.w};
}

INLINE int64_t positions(const Axes *axes) {
    int64_t count = 1;
    for (int n = 0; n < axes->count; n++) count *= axes->at[n].size;
    return count;
}

/* Adds the offsets of one position to `at`. `index` counts positions in row-major order. */
INLINE Offsets locate(const Axes *axes, int64_t index, Offsets at) {
    for (int n = axes->count - 1; n > 0; n--) {
        at = advance(at, axes->at[n].strides, index % axes->at[n].size);
        index /= axes->at[n].size;
    }
    return axes->count ? advance(at, axes->at[0].strides, index) : at;
}

/* Joins neighbouring axes that all arrays step through as if they were one. */
INLINE void merge_axes(Axes *axes) {
    int last = 0;
    for (int n = 1; n < axes->count; n++) {
        Axis inner = axes->at[n];
        Offsets gap = advance(axes->at[last].strides, inner.strides, -inner.size);
        if (gap.x || gap.y || gap.z || gap.w) last++;
        else inner.size *= axes->at[last].size;
        axes->at[last] = inner;
    }
    if (axes->count) axes->count = last + 1;
}

#endif
