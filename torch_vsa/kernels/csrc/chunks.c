/* Walks over the rows and terms of a product with stored blocks, one chunk at a time. */
#include "variants.h"

void start_share(const StoredPlan *plan, int64_t share, Cursor *cursor) {
    const int64_t count = plan->shares_terms ? plan->terms : plan->rows;
    const int64_t first = count * share / plan->shares, last = count * (share + 1) / plan->shares;
    cursor->stored = plan->stored;
    cursor->next_row = plan->shares_terms ? 0 : first;
    cursor->last_row = plan->shares_terms ? plan->rows : last;
    cursor->term = cursor->first_term = plan->shares_terms ? first : 0;
    cursor->last_term = plan->shares_terms ? last : plan->terms;
    cursor->rows = cursor->row = 0, cursor->edge = 0;
}

static void next_tile(Cursor *c) {
    const Stored *s = c->stored;
    for (c->rows = c->row = 0; c->rows < TILE_ROWS && c->next_row < c->last_row; c->next_row++) {
        if (!s->edges) {
            c->tile[c->rows++] = (TileRow){locate(&s->rows, c->next_row, ORIGIN), NULL, 1};
            continue;
        }
        const int64_t node = c->next_row % s->nodes, first = node ? s->ends[node - 1] : 0;
        if (s->ends[node] == first) continue;
        Offsets origin = locate(&s->rows, c->next_row / s->nodes, ORIGIN);
        origin.z += node * s->edge_strides.z;
        c->tile[c->rows++] = (TileRow){origin, s->edges + first, s->ends[node] - first};
    }
}

/* Adds the current row's terms to the chunk. Returns 0 if some of them do not fit. */
static int take_terms(Cursor *c, Chunk *chunk) {
    const Stored *s = c->stored;
    const TileRow *row = &c->tile[c->row];
    for (; c->term < c->last_term; c->term++, c->edge = 0) {
        const Offsets origin = locate(&s->terms, c->term, row->origin);
        for (; c->edge < row->degree; c->edge++) {
            if (chunk->terms == CHUNK_TERMS) return 0;
            Offsets at = origin;
            if (row->edges) {
                const Edge *edge = row->edges + c->edge;
                at.x += edge->at[ITEM] * s->edge_strides.x;
                at.y += edge->at[KEY] * s->edge_strides.y;
                at.w += edge->number * s->edge_strides.w;
                if (s->role == MASK && !((const uint8_t *)s->w)[at.w]) continue;
            }
            chunk->at[chunk->terms++] = at;
        }
    }
    c->term = c->first_term;
    return 1;
}

int next_chunk(Cursor *c, Chunk *chunk) {
    if ((chunk->opens_tile = c->row == c->rows)) next_tile(c);
    chunk->rows = c->rows;
    for (int row = 0; row < c->rows; row++) chunk->z[row] = c->tile[row].origin.z;
    chunk->terms = chunk->is_cut = 0;
    chunk->first_row = chunk->last_row = c->row;
    chunk->continues = c->term > c->first_term || c->edge;
    while (c->row < c->rows && chunk->terms < CHUNK_TERMS) {
        chunk->is_cut = !take_terms(c, chunk);
        chunk->ends[chunk->last_row++] = chunk->terms;
        c->row += !chunk->is_cut;
    }
    chunk->closes_tile = c->row == c->rows;
    chunk->is_even = chunk->terms > 1;
    if (chunk->is_even) chunk->spacing = advance(chunk->at[1], chunk->at[0], -1);
    for (int n = 2; chunk->is_even && n < chunk->terms; n++)
        chunk->is_even = chunk->at[n].x - chunk->at[n - 1].x == chunk->spacing.x &&
                         chunk->at[n].y - chunk->at[n - 1].y == chunk->spacing.y;
    return c->rows > 0;
}
