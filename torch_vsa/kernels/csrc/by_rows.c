/* Divides the operations that need no plan among threads, in whole rows. */
#include "variants.h"

/* In an aggregation, each thread takes about this many chunks of rows from a shared queue. */
enum { TURNS = 64 };

typedef struct {
    const Aggregation *aggregation;
    RowWork work;
    int64_t *next, step;
} RowQueue;

/* Nodes differ widely in degree, so threads take rows from a queue. One thread sums each row, in a
 * fixed order, so the result does not depend on the number of threads. */
static void take_rows(const void *task, int64_t first_thread, int64_t last_thread) {
    (void)first_thread, (void)last_thread;
    const RowQueue *queue = task;
    const Aggregation *g = queue->aggregation;
    const int64_t total = g->batches * g->rows;
    for (int64_t n; (n = __atomic_fetch_add(queue->next, queue->step, __ATOMIC_RELAXED)) < total;)
        for (int64_t end = smaller(n + queue->step, total); n < end; n++)
            queue->work(g, n / g->rows, n % g->rows);
}

void run_aggregation(const Aggregation *g, int instruction_set, int threads) {
    const Variant *variant = variant_for(instruction_set, g->product.dtype);
    double vectors = (double)g->batches * (g->rows + (double)g->terms * g->count);
    threads = useful_threads(threads, vectors * g->product.dim);
    int64_t next = 0;
    RowQueue queue = {g, g->role == VECTORS ? variant->score_row : variant->sum_row, &next,
                      1 + g->batches * g->rows / threads / TURNS};
    share_out(take_rows, &queue, threads, threads);
}

typedef struct {
    const Rescaling *rescaling;
    const Variant *variant;
} KeyPlan;

static void rescale_rows(const void *task, int64_t first, int64_t last) {
    const KeyPlan *plan = task;
    const Rescaling *r = plan->rescaling;
    /* If the rows hold only full blocks, treat them as one long row. */
    int64_t length = r->dim % r->block ? r->dim : (last - first) * r->dim;
    for (int64_t at = first * r->dim; at < last * r->dim;) {
        int64_t end = at + length;
        for (int size = r->block; at < end; size /= 2) {
            int64_t run = (end - at) & -(int64_t)size;
            plan->variant->rescale(r, at, run, size);
            at += run;
        }
    }
}

void run_rescaling(const Rescaling *r, int instruction_set, int threads) {
    KeyPlan plan = {r, variant_for(instruction_set, r->dtype)};
    share_out(rescale_rows, &plan, r->rows, useful_threads(threads, (double)r->rows * r->dim));
}

typedef struct {
    const Scan *scan;
    StripWork work;
    int64_t width, strips_per_row;
} ScanPlan;

static void scan_strips(const void *task, int64_t first, int64_t last) {
    const ScanPlan *plan = task;
    for (int64_t n = first; n < last; n++) {
        const int64_t start = n % plan->strips_per_row * plan->width;
        const int64_t count = smaller(plan->width, plan->scan->dim - start);
        plan->work(plan->scan, &(Strip){n / plan->strips_per_row, start, count});
    }
}

/* Blocks never mix, so threads can share a row if there are fewer rows than threads. */
void run_scan(const Scan *s, int instruction_set, int threads) {
    const Variant *variant = variant_for(instruction_set, s->dtype);
    threads = useful_threads(threads, (double)s->rows * s->steps * s->dim);
    const int64_t share = divide_up(s->dim, divide_up(threads, s->rows));
    const int64_t width = smaller(round_up(share, STRIP_UNIT), MAX_STRIP);
    ScanPlan plan = {s, s->gradients[STATES].data ? variant->scan_backward : variant->scan_forward,
                     width, divide_up(s->dim, width)};
    share_out(scan_strips, &plan, s->rows * plan.strips_per_row, threads);
}

void run_weighing(const Weighing *w, int instruction_set, int threads) {
    threads = useful_threads(threads, (double)w->slots * w->words * (1 + w->dim / 32));
    share_out(variant_for(instruction_set, w->dtype)->weigh, w, w->slots, threads);
}
