/* A recurrence and its gradient, on one strip of one row. Included by variant.h.
 *
 * Each step is a few block products from tiles.h. Their operands stay in the L1 cache, so each
 * array passes through memory only once. */

/* Multiplies a strip, which may end in smaller blocks. */
TARGET INLINE void NAME(multiply_strip)(const Scan *s, REAL *out, const REAL *x, const REAL *y,
                                        int64_t count, int mode) {
    for (int64_t at = 0, size = s->block; at < count; size /= 2) {
        const int64_t run = (count - at) & -size;
        const REAL scale = s->scales[__builtin_ctz(size)];
        if (run) NAME(multiply)(out + at, x + at, y + at, run, scale, 0, 0, size, mode, NEITHER);
        at += run;
    }
}

/* Where the strip lies at one step of an array, or NULL if the array is absent. */
TARGET INLINE REAL *NAME(strip_of)(const Steps *array, const Strip *strip, int64_t step) {
    if (!array->data) return NULL;
    return (REAL *)array->data + strip->row * array->row + step * array->step + strip->start;
}

#define VALUE(name, step) NAME(strip_of)(&s->values[name], strip, step)
#define GRADIENT(name, step) NAME(strip_of)(&s->gradients[name], strip, step)
#define MULTIPLY(out, x, y, mode) NAME(multiply_strip)(s, out, x, y, count, mode)

TARGET static void NAME(scan_forward)(const Scan *s, const Strip *strip) {
    const int64_t count = strip->count;
    REAL bound[MAX_STRIP] ALIGNED, unbound[MAX_STRIP] ALIGNED;
    const REAL *before = VALUE(INITIAL, 0);
    for (int64_t t = 0; t < s->steps; t++) {
        const REAL *a = VALUE(INPUTS, t), *left = VALUE(LEFT_KEYS, t), *gates = VALUE(GATES, t);
        const REAL *turned = left ? unbound : bound;
        REAL *restrict h = VALUE(STATES, t);
        MULTIPLY(bound, before, VALUE(KEYS, t), BIND);
        if (left) MULTIPLY(unbound, left, bound, UNBIND_B);
        if (gates) for (int64_t n = 0; n < count; n++) h[n] = gates[n] * turned[n] + a[n];
        else for (int64_t n = 0; n < count; n++) h[n] = turned[n] + a[n];
        before = h;
    }
}

/* The CPU does not foresee a walk backwards through so many arrays. If they are larger than the
 * caches, prefetching saves over a third of the backward pass. */
TARGET INLINE void NAME(fetch_step)(const Scan *s, const Strip *strip, int64_t step) {
    for (int name = 0; name < INITIAL; name++) {
        const REAL *value = VALUE(name, step), *gradient = GRADIENT(name, step);
        for (int at = 0; at < strip->count * (int)sizeof(REAL); at += CACHE_LINE) {
            if (value) fetch_ahead(value, at);
            if (gradient) fetch_ahead(gradient, at);
        }
    }
}

/* Walks back through the steps. `carry` is the gradient that reaches a state from later ones. */
TARGET static void NAME(scan_backward)(const Scan *s, const Strip *strip) {
    const int64_t count = strip->count;
    REAL bound[MAX_STRIP] ALIGNED, unbound[MAX_STRIP] ALIGNED, carry[MAX_STRIP] ALIGNED;
    REAL of_turned[MAX_STRIP] ALIGNED, of_bound[MAX_STRIP] ALIGNED;
    memset(carry, 0, count * sizeof(REAL));
    for (int64_t t = s->steps - 1; t >= 0; t--) {
        const REAL *before = t ? VALUE(STATES, t - 1) : VALUE(INITIAL, 0), *b = VALUE(KEYS, t);
        const REAL *left = VALUE(LEFT_KEYS, t), *gates = VALUE(GATES, t);
        if (t >= 2) NAME(fetch_step)(s, strip, t - 2);
        const REAL *of_h = GRADIENT(STATES, t);
        REAL *restrict of_a = GRADIENT(INPUTS, t), *restrict of_gates = GRADIENT(GATES, t);
        for (int64_t n = 0; n < count; n++) of_a[n] = of_h[n] + carry[n];
        const REAL *gradient = of_a;
        if (left || gates) MULTIPLY(bound, before, b, BIND);
        if (gates) {
            if (left) MULTIPLY(unbound, left, bound, UNBIND_B);
            const REAL *turned = left ? unbound : bound;
            for (int64_t n = 0; n < count; n++) of_gates[n] = of_a[n] * turned[n];
            for (int64_t n = 0; n < count; n++) of_turned[n] = of_a[n] * gates[n];
            gradient = of_turned;
        }
        if (left) {
            MULTIPLY(GRADIENT(LEFT_KEYS, t), bound, gradient, UNBIND_A);
            MULTIPLY(of_bound, left, gradient, BIND);
            gradient = of_bound;
        }
        MULTIPLY(GRADIENT(KEYS, t), before, gradient, UNBIND_B);
        MULTIPLY(carry, gradient, b, UNBIND_A);
    }
    memcpy(GRADIENT(INITIAL, 0), carry, count * sizeof(REAL));
}

#undef VALUE
#undef GRADIENT
#undef MULTIPLY
