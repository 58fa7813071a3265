/* Finds the elements that belong to a piece of a block product. Included by variants.c. */

INLINE int64_t wrapped(const Product *p, int64_t start) {
    return start < 0 ? start + p->dim : start >= p->dim ? start - p->dim : start;
}

/* `count` elements from `start` on of one copy in one row, and the terms that they sum. */
typedef struct {
    int64_t share, row, copy, start, count, first_term, last_term;
} Piece;

/* Takes the next digit off an index. Most counts are 1, and a division is slow. */
INLINE int64_t take_digit(int64_t *index, int64_t count) {
    if (count == 1) return 0;
    const int64_t digit = *index % count;
    *index /= count;
    return digit;
}

INLINE Piece find_piece(const Plan *plan, int64_t index) {
    Piece piece = {.last_term = plan->terms};
    if (plan->shares > 1) {
        piece.share = index / plan->pieces, index %= plan->pieces;
        piece.first_term = plan->terms * piece.share / plan->shares;
        piece.last_term = plan->terms * (piece.share + 1) / plan->shares;
    }
    const int64_t number = take_digit(&index, plan->pieces_per_segment);
    piece.copy = take_digit(&index, plan->segments_per_row), piece.row = index;
    piece.start = number * plan->piece;
    piece.count = smaller(plan->piece, plan->body - piece.start);
    if (piece.count > 0) return piece;
    /* The last pieces are the smaller blocks, whose sizes are the lowest bits of dim. */
    int64_t end = plan->product->dim;
    for (int64_t later = number + 1; later < plan->pieces_per_segment; later++) end &= end - 1;
    piece.count = end & -end, piece.start = end - piece.count;
    return piece;
}

/* The rows in the stack at this position. The last stack of an axis may be shorter. */
INLINE int64_t stack_at(const Plan *plan, int64_t position) {
    if (plan->stack == 1 || plan->stack == plan->stacked.size) return plan->stack;
    const int64_t size = plan->stacked.size, stacks = divide_up(size, plan->stack);
    return smaller(plan->stack, size - position / plan->within % stacks * plan->stack);
}

INLINE int64_t count_unmasked(const Plan *plan, int64_t at, int64_t rows) {
    const uint8_t *mask = plan->product->mask;
    if (!mask) return rows;
    int64_t count = 0;
    for (int64_t row = 0; row < rows; row++) count += !!mask[at + row * plan->stacked.strides.w];
    return count;
}

/* Copy m pairs block r of b and c with block r - m of a. Moves `at` to that copy of c, and returns
 * the elements of x and y that go with `start` of the output. */
INLINE Offsets enter_copy(const Product *p, Offsets *at, int64_t copy, int64_t start) {
    int64_t shift = copy * p->block;
    if (p->mode == UNBIND_A) {
        at->x += copy * p->dim * p->x_step;
        return (Offsets){.x = start + shift, .y = start + shift};
    }
    if (p->mode == UNBIND_B) at->y += copy * p->dim * p->y_step;
    return (Offsets){.x = start - shift, .y = start};
}
