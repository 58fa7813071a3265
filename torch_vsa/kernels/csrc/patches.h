/* Patches of arrays, and prefetching. Included by variants.c. */

/* Prefetching FAR_AHEAD bytes ahead makes large block products about 10% faster. Stored blocks go
 * through memory more slowly, in twelve streams at once, and do best with NEAR_AHEAD. */
enum { CACHE_LINE = 64, FAR_AHEAD = 2048, NEAR_AHEAD = 256 };

/* Part of an array: `rows` rows of `count` elements from `at` on. Rows are `stride` elements apart,
 * and the elements of a row `step`. */
typedef struct {
    void *base;
    int dtype;
    int64_t at, stride, step, rows, count;
} Patch;

enum { READ, WRITE };

/* A prefetch is only a hint, so the address may lie past the end of the array. */
INLINE void fetch_ahead(const void *address, int bytes) {
    __builtin_prefetch((const void *)((uintptr_t)address + bytes), 0, 3);
}

/* Prefetches as many contiguous rows as the patch has, after its last one. */
INLINE void prefetch_next(Patch p) {
    const int64_t bytes = bytes_of(p.dtype);
    uintptr_t row = (uintptr_t)p.base + (p.at + p.rows * p.stride) * bytes;
    for (int64_t n = 0; n < p.rows; n++, row += p.stride * bytes)
        for (uintptr_t at = row & -CACHE_LINE; at < row + p.count * bytes; at += CACHE_LINE)
            __builtin_prefetch((const void *)at, 0, 2);
}
