/* Turns a slot's scores into its posterior while they are still in the cache. _posterior.py has the
 * same computation in plain PyTorch. Included by variant.h. */

typedef __typeof__((Vector){0} < (Vector){0}) NAME(Mask);
typedef int32_t NAME(Integers) __attribute__((vector_size(LANES * 4)));
typedef float NAME(Floats) __attribute__((vector_size(LANES * 4)));

/* The lane-wise maximum. Where either input is NaN, the result is q. */
TARGET INLINE Vector NAME(larger)(Vector p, Vector q) {
    NAME(Mask) first = p > q;
    return (Vector)((first & (NAME(Mask))p) | (~first & (NAME(Mask))q));
}

/* 2^bits for bits <= 0, with an error within 2e-7. The lower clamp avoids slow subnormal
 * numbers. */
TARGET INLINE Vector NAME(exp2)(Vector bits) {
    bits = NAME(larger)(bits, (Vector){0} + (REAL)LEAST_BITS);
    NAME(Integers) whole = __builtin_convertvector(bits - (REAL)0.5, NAME(Integers));
    Vector x = (bits - __builtin_convertvector(whole, Vector)) * (REAL)LN_2, series = {0};
    UNROLL for (int k = 6; k; k--) series = (series * x + 1) * (REAL)(1.0 / k);
    Vector scale = __builtin_convertvector((NAME(Floats))((whole + 127) << 23), Vector);
    return (series * x + 1) * scale;
}

/* Subtracts half of each word's energy from its score, and returns the highest score. */
TARGET INLINE REAL NAME(best_score)(REAL *scores, const REAL *energies, int64_t words) {
    Vector lanes = (Vector){0} - (REAL)INFINITY;
    int64_t w = 0;
    for (; w + LANES <= words; w += LANES) {
        Vector score = *(Vector *)(scores + w) - *(const Vector *)(energies + w) / 2;
        lanes = NAME(larger)(*(Vector *)(scores + w) = score, lanes);
    }
    REAL best = -INFINITY;
    for (; w < words; w++)
        if ((scores[w] -= energies[w] / 2) > best) best = scores[w];
    for (int n = 0; n < LANES; n++) best = lanes[n] > best ? lanes[n] : best;
    return best;
}

/* Replaces each score by its likelihood relative to the best word's, and returns their sum. */
TARGET INLINE REAL NAME(total_odds)(REAL *scores, int64_t words, REAL best, REAL variance) {
    const REAL to_bits = 1 / (variance * (REAL)LN_2);
    Vector lanes = {0}, rest = {0};
    int64_t w = 0;
    for (; w + LANES <= words; w += LANES)
        lanes += *(Vector *)(scores + w) = NAME(exp2)((*(Vector *)(scores + w) - best) * to_bits);
    for (int n = 0; w + n < words; n++) rest[n] = scores[w + n] - best;
    rest = NAME(exp2)(rest * to_bits);
    REAL total = 0;
    for (int n = 0; w + n < words; n++) total += scores[w + n] = rest[n];
    for (int n = 0; n < LANES; n++) total += lanes[n];
    return total;
}

/* Returns a bit mask of which of the next 64 odds, or fewer, exceed the floor. A branch for each
 * word would often be mispredicted. */
TARGET INLINE uint64_t NAME(above)(const REAL *odds, int64_t count, REAL floor) {
    uint64_t found = 0;
    if (count < 64) {
        for (int n = 0; n < count; n++) found |= (uint64_t)(odds[n] > floor) << n;
        return found;
    }
    for (int half = 0; half < 64; half += 32) {
        uint32_t bits = 0;
        for (uint32_t n = 0; n < 32; n++) bits |= (uint32_t)(odds[half + n] > floor) << n;
        found |= (uint64_t)bits << half;
    }
    return found;
}

TARGET static void NAME(weigh)(const void *task, int64_t first, int64_t last) {
    const Weighing *p = task;
    const int64_t words = p->words, dim = p->dim;
    const REAL *table = p->table;
    for (int64_t slot = first; slot < last; slot++) {
        int64_t turn = (slot - first) % SLOTS_AT_ONCE;
        REAL *odds = (REAL *)p->scores + (first + turn) * p->columns;
        if (turn == 0)
            NAME(score)(p, odds, (const REAL *)p->evidence + slot * dim,
                        smaller(SLOTS_AT_ONCE, last - slot));
        REAL *restrict values = (REAL *)p->values + slot * dim;
        const REAL *energies = (const REAL *)p->energies + p->rows[slot] * (words + 1);
        const REAL variance = ((const REAL *)p->variance)[slot];
        const REAL vacancy = ((const REAL *)p->vacancy)[slot];

        REAL best = NAME(best_score)(odds, energies, words);
        REAL total = NAME(total_odds)(odds, words, best, variance);
        double logit = (odds[words] - energies[words] / 2 - best) / variance +
                       log((double)vacancy / (1 - vacancy) * words / total);
        double against = exp(-(logit < -MOST_NATS ? -MOST_NATS : fmin(logit, MOST_NATS)));
        REAL emptiness = 1 / (1 + against), chance = against / (1 + against) / total;
        REAL floor = p->crowd * (total - 1);
        floor = floor > p->most_floor ? p->most_floor : floor > p->hopeless ? floor : p->hopeless;

        REAL energy = 0, likeliest = 0, factor = chance / (1 - p->hopeless);
        p->word[slot] = 0;
        for (int64_t n = 0; n < dim; n++) values[n] = emptiness * table[words * dim + n];
        for (int64_t start = 0; start < words; start += 64) {
            uint64_t found = NAME(above)(odds + start, words - start, floor);
            for (; found; found &= found - 1) {
                int64_t w = start + __builtin_ctzll(found);
                if (odds[w] > likeliest) likeliest = odds[w], p->word[slot] = w;
                energy += odds[w] * energies[w];
                REAL weight = (odds[w] - floor) * factor;
                for (int64_t n = 0; n < dim; n++) values[n] += weight * table[w * dim + n];
            }
        }
        energy *= chance;
        REAL *numbers = (REAL *)p->numbers + slot * 3;
        numbers[0] = chance, numbers[1] = emptiness;
        numbers[2] = energy + emptiness * energies[words];
    }
}
