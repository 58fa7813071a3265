/* Plans a block product: cuts its output into pieces, and divides them among threads. */
#include <stdlib.h>

#include "variants.h"

/* Stacking pays for rows below SHORT_ROW elements, which leave much of a tile empty. A stack cannot
 * skip its masked rows, so with a mask it only pays below SHORT_MASKED_ROW. Rows that the output
 * holds apart are joined up to LONGEST_JOINED, beyond which they gain nothing. */
enum { SHORT_ROW = 256, SHORT_MASKED_ROW = 128, LONGEST_JOINED = 512 };

/* Setting up a piece takes about as long as copying this many elements. */
enum { PIECE_COST = 256 };

/* If an operand's last axis is not its innermost, short pieces leave room for a stack of 32 rows,
 * which use all of each cache line. */
enum { TRANSPOSED_PIECE = MAX_PIECE / 32 };

/* Sums are cut into shares until there are ENOUGH_PIECES. A share has at least SHARE_ELEMENTS and
 * SHARE_TERMS, so that adding up the shares takes little of the time. */
enum { ENOUGH_PIECES = 64, SHARE_ELEMENTS = 1 << 14, SHARE_TERMS = 8 };

static int64_t reach(const Axis *axis) { return axis->strides.x + axis->strides.y; }

/* Puts the axes in the order in which the inputs lie in memory. */
static void sort_axes(Axes *axes) {
    for (int n = 1; n < axes->count; n++)
        for (Axis *axis = axes->at + n; axis > axes->at && reach(axis - 1) < reach(axis); axis--) {
            const Axis outer = axis[-1];
            axis[-1] = axis[0], axis[0] = outer;
        }
}

/* Joins the rows along the innermost axis into one long row, if they hold only full blocks and lie
 * end to end in both inputs. If they do not in the output, as with transposed heads, the plan
 * remembers the axis, so that the parts can be stored apart. That needs a row to be one piece. */
static void join_rows(Product *p, Plan *plan) {
    while (p->kept.count && p->copies == 1 && p->dim % p->block == 0 && plan->joined.size == 1) {
        const Axis last = p->kept.at[p->kept.count - 1];
        if (last.strides.x != p->dim * p->x_step || last.strides.y != p->dim * p->y_step ||
            last.strides.w)
            return;
        if (last.strides.z != p->dim) {
            if (last.size * p->dim > LONGEST_JOINED || p->x_step > 1 || p->y_step > 1) return;
            plan->joined = last;
        }
        p->dim *= last.size;
        p->kept.count--;
    }
}

/* Finds an operand that is the same for successive pieces, so that it can be transposed only once.
 * This applies only if the operand is read in place and nothing is summed. */
static int shared_operand(const Product *p, const Plan *plan) {
    if (p->block < MAX_BLOCK || p->dtype > FLOAT64 || p->x_step != 1 || p->y_step != 1 ||
        plan->terms > 1 || plan->pieces_per_segment > 1 || plan->stack > 1)
        return NEITHER;
    if (p->copies > 1) return p->mode == BIND ? OPERAND_Y : NEITHER;
    if (!p->kept.count) return NEITHER;
    const Offsets last = p->kept.at[p->kept.count - 1].strides;
    return last.y == 0 ? OPERAND_Y : last.x == 0 ? OPERAND_X : NEITHER;
}

/* What it costs to copy a stack of one operand's rows. */
static double copying_cost(const Product *p, int64_t stride, int64_t step, int64_t count) {
    if (step > 1) return stride < step ? 1 : 8; /* A transposed operand is read across its rows. */
    if (p->mask) return stride == count ? 0.75 : 1; /* Masked rows are zeroed in a copy. */
    return stride == count ? 0 : stride == 0 ? 0.5 : 1;
}

/* Stacks rows along the axis on which that is cheapest. */
static void choose_stack(Product *p, Plan *plan) {
    const int64_t count = smaller(plan->piece, plan->body ? plan->body : p->dim);
    Axes *lists[] = {&p->kept, &p->summed};
    Axis *best = NULL;
    double least = 0;
    for (int summed = 0; summed < 2; summed++)
        for (int64_t n = lists[summed]->count - 1, within = 1; n >= 0; n--) {
            Axis *axis = lists[summed]->at + n;
            const double cost = copying_cost(p, axis->strides.x, p->x_step, count) +
                                copying_cost(p, axis->strides.y, p->y_step, count) +
                                (!summed && axis->strides.z * plan->joined.size != count) +
                                (double)PIECE_COST / smaller(axis->size * count, MAX_PIECE);
            if (!best || cost < least)
                best = axis, least = cost, plan->stacks_terms = summed, plan->within = within;
            within *= axis->size;
        }
    plan->stacked = *best;
    plan->stack = smaller(MAX_PIECE / count, best->size);
    /* A multiple of 16 rows of octonions fills whole tiles. */
    if (plan->stack < best->size && plan->stack > 16) plan->stack -= plan->stack % 16;
    *best = (Axis){divide_up(best->size, plan->stack), advance(ORIGIN, best->strides, plan->stack)};
}

/* Whether an operand has a leading axis with a smaller stride than its last axis. */
static int is_transposed(const Product *p, const Axes *axes) {
    for (int n = 0; n < axes->count; n++) {
        const Offsets own = axes->at[n].strides;
        if ((own.x && own.x < p->x_step) || (own.y && own.y < p->y_step)) return 1;
    }
    return 0;
}

/* Cuts each segment into pieces. A stack holds blocks of one size, so with stacks each of the
 * smaller blocks at the end of a row is a piece of its own. */
static void choose_pieces(Product *p, Plan *plan) {
    const int transposed = is_transposed(p, &p->kept) || is_transposed(p, &p->summed);
    const int has_rows = p->kept.count + p->summed.count > 0;
    const int is_short = p->mask ? p->dim < SHORT_MASKED_ROW
                                 : p->dim < SHORT_ROW || plan->joined.size > 1;
    const int stacks = has_rows && (transposed || is_short);
    plan->piece = transposed ? TRANSPOSED_PIECE : MAX_PIECE;
    plan->body = stacks ? p->dim - p->dim % p->block : p->dim;
    plan->pieces_per_segment =
        divide_up(plan->body, plan->piece) + __builtin_popcount(p->dim - plan->body);
    plan->stack = 1;
    if (stacks) choose_stack(p, plan);
}

void run_product(Product *p, int instruction_set, int threads) {
    const Variant *variant = variant_for(instruction_set, p->dtype);
    Plan plan = {.product = p, .joined.size = 1};
    plan.segments_per_row = p->mode == BIND ? p->copies : 1;
    plan.size = positions(&p->kept) * plan.segments_per_row * p->dim;
    const double work = (double)positions(&p->kept) * positions(&p->summed) * p->dim * p->copies;
    plan.prefetch = work > PREFETCH_FROM;
    sort_axes(&p->kept), merge_axes(&p->kept), join_rows(p, &plan);
    sort_axes(&p->summed), merge_axes(&p->summed);
    choose_pieces(p, &plan);
    plan.terms = positions(&p->summed);
    plan.shared = shared_operand(p, &plan);
    plan.pieces = positions(&p->kept) * plan.segments_per_row * plan.pieces_per_segment;

    /* Long sums into few pieces, such as the gradient of one key, are cut into shares to give every
     * thread some work. The cuts do not depend on the threads, so neither does the result. */
    const int64_t shares = smaller(ENOUGH_PIECES, (int64_t)(work / SHARE_ELEMENTS)) / plan.pieces;
    plan.shares = greater(1, smaller(shares, plan.terms / SHARE_TERMS));
    if (plan.shares > 1) plan.sums = malloc(plan.shares * plan.size * sizeof(double));
    if (!plan.sums) plan.shares = 1;
    share_out(variant->pieces, &plan, plan.shares * plan.pieces, useful_threads(threads, work));
    if (plan.sums) variant->add_shares(plan.sums, plan.shares, plan.size, p->out, p->dtype);
    free(plan.sums);
}
