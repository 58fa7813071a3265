/* Checks the edges of a graph, and puts them in order with two stable counting sorts. */
#include <string.h>

#include "product.h"
#include "threads.h"

typedef struct {
    const Sorting *sorting;
    int *failed;
} Packing;

static int64_t index_at(const Index *index, int64_t n) {
    if (index->bytes == 4) return ((const int32_t *)index->data)[n * index->step];
    return ((const int64_t *)index->data)[n * index->step];
}

/* Checks the indices and packs them into Edge structs. No other code reads the caller's arrays, so
 * every index that is used later has been checked. */
static void pack(const void *task, int64_t first, int64_t last) {
    const Packing *packing = task;
    const Sorting s = *packing->sorting;
    for (int64_t n = first; n < last; n++) {
        int64_t row = index_at(&s.indices[ROW], n), key = index_at(&s.indices[KEY], n),
                item = index_at(&s.indices[ITEM], n);
        Edge edge = {{(int32_t)row, (int32_t)key, (int32_t)item}, (int32_t)n};
        if ((row | key | item) < 0 || row >= s.indices[ROW].count || key >= s.indices[KEY].count ||
            item >= s.indices[ITEM].count) {
            for (int field = 0; field < FIELDS; field++) {
                int64_t value = index_at(&s.indices[field], n);
                if (value < NO_EDGE || value >= s.indices[field].count)
                    __atomic_store_n(packing->failed, 1, __ATOMIC_RELAXED);
            }
            edge = (Edge){{(int32_t)s.indices[ROW].count, 0, 0}, 0}; /* Padding sorts last. */
        }
        s.edges[n] = edge;
    }
}

/* One pass of the counting sort. Each partition of the edges has its own histogram of the field. */
typedef struct {
    const Sorting *sorting;
    const Edge *from;
    Edge *to;
    int64_t values;
    int field;
} Pass;

static void count(const void *task, int64_t first, int64_t last) {
    const Pass pass = *(const Pass *)task;
    const int64_t edges = pass.sorting->count, shares = pass.sorting->shares;
    for (int64_t share = first; share < last; share++) {
        int32_t *tally = pass.sorting->tallies + share * pass.values;
        memset(tally, 0, pass.values * sizeof *tally);
        for (int64_t n = edges * share / shares, end = edges * (share + 1) / shares; n < end; n++)
            tally[pass.from[n].at[pass.field]]++;
    }
}

static void deal(const void *task, int64_t first, int64_t last) {
    const Pass pass = *(const Pass *)task;
    const int64_t edges = pass.sorting->count, shares = pass.sorting->shares;
    for (int64_t share = first; share < last; share++) {
        int32_t *place = pass.sorting->tallies + share * pass.values;
        for (int64_t n = edges * share / shares, end = edges * (share + 1) / shares; n < end; n++)
            pass.to[place[pass.from[n].at[pass.field]]++] = pass.from[n];
    }
}

static void sort_by(const Sorting *s, int field, const Edge *from, Edge *to, int threads) {
    Pass pass = {s, from, to, s->indices[field].count + 1, field};
    share_out(count, &pass, s->shares, threads);
    int32_t before = 0;
    for (int64_t value = 0; value < pass.values; value++)
        for (int64_t share = 0; share < s->shares; share++) {
            int32_t *tally = s->tallies + share * pass.values + value, own = *tally;
            *tally = before;
            before += own;
        }
    share_out(deal, &pass, s->shares, threads);
}

const int32_t *sort_edges(const Sorting *s, int threads) {
    int failed = 0;
    threads = useful_threads(threads, (double)s->count);
    share_out(pack, &(Packing){s, &failed}, s->count, threads);
    if (failed) return NULL;
    sort_by(s, KEY, s->edges, s->spare, threads);
    sort_by(s, ROW, s->spare, s->edges, threads);
    return s->tallies + (s->shares - 1) * (s->indices[ROW].count + 1);
}
