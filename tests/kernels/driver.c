/* Tests the C kernel against naive formulas, without Python. .ci/check-kernel runs it on an
 * emulated ARM CPU. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "product.h"
#include "threads.h"

enum { THREADS = 2, ROWS = 3, MOST = 1 << 16 };
static const double EPSILON[DTYPES] = {0x1p-23, 0x1p-52, 0x1p-8, 0x1p-11};
static const int DIMS[] = {1, 7, 15, 24, 100, 264, 2112};

/* These buffers are declared as double so that they can hold any dtype. */
static double x[MOST], y[MOST], out[MOST], expected[MOST];
static char problem[100];
static long compared;

static double get(const void *array, int dtype, long n) {
    if (dtype == FLOAT64) return ((const double *)array)[n];
    if (dtype == FLOAT32) return ((const float *)array)[n];
    if (dtype == FLOAT16) return ((const _Float16 *)array)[n];
    union { uint32_t bits; float value; } wide = {(uint32_t)((const uint16_t *)array)[n] << 16};
    return wide.value;
}

static void set(void *array, int dtype, long n, double value) {
    union { float value; uint32_t bits; } wide = {value};
    if (dtype == FLOAT64) ((double *)array)[n] = value;
    else if (dtype == FLOAT32) ((float *)array)[n] = value;
    else if (dtype == FLOAT16) ((_Float16 *)array)[n] = value;
    else ((uint16_t *)array)[n] = wide.bits >> 16;
}

/* Draws multiples of 1/8, so that every sum of products is exact until it is stored. */
static void draw(void *array, int dtype, long count) {
    for (long n = 0; n < count; n++) set(array, dtype, n, (rand() % 31 - 15) / 8.0);
}

static void compare(double found, double right, double tolerance) {
    compared++;
    if (fabs(found - right) <= tolerance) return;
    printf("%s: got %.9g, but expected %.9g\n", problem, found, right);
    exit(1);
}

/* The sign of e_i e_j, from (p, q) (r, s) = (p r - conj(s) q, s p + q conj(r)). */
static int sign(int i, int j, int size) {
    int half = size / 2;
    if (size == 1) return 1;
    if (i < half) return j < half ? sign(i, j, half) : sign(j - half, i, half);
    if (j < half) return (j ? -1 : 1) * sign(i - half, j, half);
    return (j > half ? 1 : -1) * sign(j - half, i - half, half);
}

static void add_naive_product(const Product *p, double *sum, long x_at, long y_at) {
    for (int start = 0, size = p->block; start < p->dim; start += size) {
        while (start + size > p->dim) size /= 2;
        for (int n = 0; n < p->copies * size * size; n++) {
            int copy = n / size / size, i = n / size % size, j = n % size;
            int a = (start + p->dim - copy * size) % p->dim + i, b = start + j;
            int c = copy * p->dim + start + (i ^ j);
            double left = get(x, p->dtype, x_at + (p->mode == UNBIND_A ? c : a) * p->x_step);
            double right = get(y, p->dtype, y_at + (p->mode == UNBIND_B ? c : b));
            sum[p->mode == BIND ? c : p->mode == UNBIND_A ? a : b] +=
                sign(i, j, size) * p->scales[(int)log2(size)] * left * right;
        }
    }
}

enum { PLAIN, SHARED_X, SHARED_Y, MASKED_SUM, LAYOUTS };

static void check_product(int dtype, int mode, int block, int dim, int copies, int layout) {
    static const uint8_t KEPT[ROWS][3] = {{1, 0, 1}, {0, 0, 0}, {1, 1, 1}};
    const int is_sum = layout == MASKED_SUM, terms = is_sum ? 3 : 1, step = is_sum ? 2 : 1;
    const long x_width = dim * (mode == UNBIND_A ? copies : 1) * step;
    const long y_width = dim * (mode == UNBIND_B ? copies : 1);
    const long width = dim * (mode == BIND ? copies : 1);
    const Offsets rows = {layout == SHARED_X ? 0 : x_width, layout == SHARED_Y ? 0 : y_width, width,
                          is_sum ? terms : 0};
    Product p = {.mode = mode, .dtype = dtype, .block = block, .dim = dim, .copies = copies,
                 .scales = {1, 2, 0.5, 0.25}, .out = out, .x = x, .y = y, .x_step = step,
                 .y_step = 1, .mask = is_sum ? (const uint8_t *)KEPT : NULL,
                 .kept = {1, {{ROWS, rows}}},
                 .summed = {is_sum, {{terms, {x_width, y_width, 0, 1}}}}};
    sprintf(problem, "product: dtype %d, mode %d, block %d, dim %d, copies %d, layout %d", dtype,
            mode, block, dim, copies, layout);
    draw(x, dtype, (ROWS + terms) * x_width), draw(y, dtype, (ROWS + terms) * y_width);
    memset(expected, 0, ROWS * width * sizeof(double));
    for (int row = 0; row < ROWS; row++)
        for (int term = 0; term < terms; term++)
            if (!is_sum || KEPT[row][term])
                add_naive_product(&p, expected + row * width, row * rows.x + term * x_width,
                                  row * rows.y + term * y_width);
    run_product(&p, BASELINE, THREADS);
    for (long n = 0; n < ROWS * width; n++)
        compare(get(out, dtype, n), expected[n], EPSILON[dtype] * fabs(expected[n]));
}

/* Checks the sums at each row, or with VECTORS the score of each edge. Depending on the role, z
 * holds the vectors, the weights or the mask. */
static void check_aggregation(int dtype, int mode, int block, int dim, int copies, int role) {
    enum { EDGES = 14 };
    static const int64_t OFFSETS[1][3];
    static double z[MOST], own[MOST];
    int32_t at[FIELDS][EDGES], tallies[THREADS][ROWS + 1];
    Edge edges[2][EDGES];
    const long x_width = dim * (mode == UNBIND_A ? copies : 1);
    const long y_width = dim * (mode == UNBIND_B ? copies : 1);
    const long width = dim * (mode == BIND ? copies : 1);
    const long count = role == VECTORS ? EDGES : ROWS * width;
    const int out_dtype = role == VECTORS && dtype != FLOAT64 ? FLOAT32 : dtype;
    Sorting s = {.count = EDGES, .shares = THREADS, .edges = edges[0], .spare = edges[1],
                 .tallies = tallies[0]};
    Aggregation g = {.product = {.mode = mode, .dtype = dtype, .block = block, .dim = dim,
                                 .copies = copies, .scales = {1, 2, 0.5, 0.25}, .out = out, .x = x,
                                 .y = y, .x_step = 1, .y_step = 1},
                     .role = role, .z = z, .x_stride = x_width, .y_stride = y_width,
                     .z_stride = role == VECTORS ? dim : 1, .z_step = 1, .batches = 1, .terms = 1,
                     .offsets = OFFSETS, .rows = ROWS, .count = EDGES, .edges = edges[0]};
    sprintf(problem, "edges: dtype %d, mode %d, block %d, dim %d, copies %d, role %d", dtype, mode,
            block, dim, copies, role);
    for (int field = 0; field < FIELDS; field++) {
        s.indices[field] = (Index){at[field], sizeof **at, 1, ROWS};
        for (int e = 0; e < EDGES; e++) at[field][e] = e == field ? NO_EDGE : rand() % ROWS;
    }
    draw(x, dtype, ROWS * x_width), draw(y, dtype, ROWS * y_width);
    draw(z, dtype, ROWS * dim + EDGES);
    for (int e = 0; role == MASK && e < EDGES; e++) ((uint8_t *)z)[e] = e % 3 > 0;
    memset(expected, 0, count * sizeof(double)), memset(out, 0, count * sizeof(double));
    for (int e = FIELDS; e < EDGES; e++) {
        const int row = at[ROW][e], item = at[ITEM][e];
        double weight = role == WEIGHTS ? get(z, dtype, e) : role != MASK || e % 3;
        memset(own, 0, width * sizeof(double));
        add_naive_product(&g.product, own, (role == VECTORS ? row : item) * x_width,
                          at[KEY][e] * y_width);
        for (long n = 0; n < width; n++)
            if (role == VECTORS) expected[e] += own[n] * get(z, dtype, item * dim + n);
            else expected[row * width + n] += weight * own[n];
    }
    compare((g.ends = sort_edges(&s, THREADS)) != NULL, 1, 0);
    run_aggregation(&g, BASELINE, THREADS);
    for (long n = 0; n < count; n++)
        compare(get(out, out_dtype, n), expected[n], EPSILON[out_dtype] * fabs(expected[n]));
    at[rand() % FIELDS][EDGES - 1] = ROWS;
    compare(sort_edges(&s, THREADS) != NULL, 0, 0);
}

/* The position of a group's n-th number in a vector, or -1 if the last group lacks it. */
static long place(const Vectors *v, long group, long n) {
    const long within = group * v->block + n % v->block;
    return within < v->length ? n / v->block * v->length + within : -1;
}

/* Checks one result of a product with stored blocks. With a role, the terms are edges. */
static void check_stored(int dtype, int result, const int *blocks, int rows, int terms, int role) {
    enum { GROUPS = 3, COPIES = 2, MOST_TERMS = 256 };
    static double z[MOST], tensor[MOST], weights[MOST];
    const int has_edges = role != ABSENT, lacking = blocks[0] % 2, count = rows * terms;
    const long sizes[3] = {blocks[0], blocks[1], COPIES * blocks[2]};
    Vectors v[3];
    long widths[3];
    for (int n = 0; n < 3; n++) {
        void *data = n == 0 ? x : n == 1 ? y : z;
        const long length = GROUPS * blocks[n] - lacking;
        v[n] = (Vectors){data, dtype, length, blocks[n], n == 2 ? COPIES : 1, 1};
        widths[n] = v[n].length * v[n].copies;
        draw(data, dtype, count * widths[n]);
    }
    const long size = sizes[0] * sizes[1] * sizes[2];
    draw(tensor, dtype, GROUPS * size), draw(weights, dtype, count);
    for (int n = 0; role == MASK && n < count; n++) ((uint8_t *)weights)[n] = n % 3 > 0;
    sprintf(problem, "stored: dtype %d, result %d, blocks %d %d %d, %d rows, %d terms, role %d",
            dtype, result, blocks[0], blocks[1], blocks[2], rows, terms, role);

    const long lengths[RESULTS] = {count * widths[0], rows * widths[2], GROUPS * size, count};
    memset(expected, 0, lengths[result] * sizeof(double));
    for (long term = 0; term < count; term++)
        for (long t = 0; t < GROUPS * size; t++) {
            const long group = t / size, i = place(v, group, t % size / sizes[2] / sizes[1]);
            const long j = place(v + 1, group, t / sizes[2] % sizes[1]);
            const long k = place(v + 2, group, t % sizes[2]);
            if (i < 0 || j < 0 || k < 0) continue;
            const long at[RESULTS] = {term * widths[0] + i, term / terms * widths[2] + k, t, term};
            double factors[RESULTS] = {
                get(x, dtype, at[FIND_X]), get(z, dtype, at[FIND_Z]), get(tensor, dtype, t),
                role == WEIGHTS ? get(weights, dtype, term) : role != MASK || term % 3};
            factors[result] = get(y, dtype, term * widths[1] + j);
            expected[at[result]] += factors[0] * factors[1] * factors[2] * factors[3];
        }

    Edge edges[MOST_TERMS];
    int32_t ends[MOST_TERMS];
    for (int n = 0; n < count; n++)
        edges[n] = (Edge){{n / terms, n, n}, n}, ends[n / terms] = n + 1;
    const Offsets strides = {widths[0], widths[1], widths[2], 1};
    Stored s = {.result = result, .dtype = dtype, .groups = GROUPS, .x = v[0], .y = v[1], .z = v[2],
                .tensor = tensor, .group_stride = size,
                .tensor_strides = {sizes[1] * sizes[2], sizes[2], 1},
                .rows = {!has_edges,
                         {{rows, {terms * widths[0], terms * widths[1], widths[2], 0}}}},
                .terms = {!has_edges, {{terms, {widths[0], widths[1], 0, 0}}}},
                .edges = has_edges ? edges : NULL, .ends = ends, .nodes = rows,
                .edge_strides = strides, .role = role, .w = weights};
    compare(run_stored(&s, BASELINE, THREADS), 1, 0);
    /* Long sums of products of four numbers are not quite exact in float32. */
    const void *const results[RESULTS] = {x, z, tensor, weights};
    for (long n = 0; n < lengths[result]; n++)
        compare(get(results[result], dtype, n), expected[n],
                EPSILON[dtype] * (fabs(expected[n]) + (dtype == FLOAT32 ? 1000 : 0)));
}

static void check_all_stored(int dtype) {
    static const int BLOCKS[][3] = {{2, 2, 1}, {4, 4, 2}, {8, 8, 4}, {16, 4, 2}, {5, 3, 7}};
    static const int SHAPES[][2] = {{21, 1}, {18, 3}, {1, 200}};
    for (size_t b = 0; b < sizeof BLOCKS / sizeof *BLOCKS; b++)
        for (size_t n = 0; n < sizeof SHAPES / sizeof *SHAPES; n++)
            for (int result = 0; result < RESULTS; result++) {
                const int rows = SHAPES[n][0], terms = SHAPES[n][1];
                if (result != FIND_WEIGHTS)
                    check_stored(dtype, result, BLOCKS[b], rows, terms, ABSENT);
                const int role = result == FIND_WEIGHTS || b % 2 ? WEIGHTS : MASK;
                if (result != FIND_X) check_stored(dtype, result, BLOCKS[b], rows, terms, role);
            }
}

static void check_rescaling(int dtype, int block, int dim, int inverse) {
    Rescaling r = {dtype, block, inverse, ROWS, dim, {1, 2, 0.5, 0.3}, inverse * 0.3, out, x};
    sprintf(problem, "rescaling: dtype %d, block %d, dim %d, inverse %d", dtype, block, dim, inverse);
    draw(x, dtype, ROWS * dim);
    for (int n = 0; n < dim; n++) set(x, dtype, n, get(x, dtype, n) * 1e25);
    run_rescaling(&r, BASELINE, THREADS);
    for (int at = 0, size = block; at < ROWS * dim; at += size) {
        for (size = block; at % dim + size > dim;) size /= 2;
        double gain = r.gains[(int)log2(size)], energy = 0;
        for (int k = 0; k < size; k++) energy += pow(gain * get(x, dtype, at + k), 2);
        for (int k = 0; k < size; k++) {
            double right = get(x, dtype, at + k) / (inverse ? energy + r.noise : sqrt(energy));
            if (!energy && !inverse) right = !k / gain;
            compare(get(out, dtype, at + k), right, 8 * EPSILON[dtype] * fabs(right));
        }
    }
}

/* With the floors set to zero, the kernel must give the exact posterior of Bayes' rule. */
static void check_weighing(int dtype, int slots, int words, int dim) {
    static double panels[MOST], energies[MOST], variance[MOST], vacancy[MOST], scores[MOST],
        numbers[MOST];
    static int64_t rows[MOST], word[MOST];
    const int columns = (words / (2 * PANEL) + 1) * 2 * PANEL;
    sprintf(problem, "weighing: dtype %d, slots %d, words %d, dim %d", dtype, slots, words, dim);
    draw(x, dtype, slots * dim), draw(y, dtype, columns * dim), draw(energies, dtype, words + 1);
    for (int w = 0; w < columns; w++)
        for (int n = 0; n < dim; n++)
            set(panels, dtype, (w / PANEL * dim + n) * PANEL + w % PANEL, get(y, dtype, w * dim + n));
    for (int s = 0; s < slots; s++) set(variance, dtype, s, dim), set(vacancy, dtype, s, 0.25);
    Weighing w = {.dtype = dtype, .slots = slots, .words = words, .dim = dim, .columns = columns,
                  .scores = scores, .evidence = x, .panels = panels, .table = y,
                  .energies = energies, .variance = variance, .vacancy = vacancy, .rows = rows,
                  .word = word, .values = out, .numbers = numbers};
    run_weighing(&w, BASELINE, THREADS);
    for (int s = 0; s < slots; s++) {
        double *odds = expected, total = 0, best = 0;
        for (int v = 0; v <= words; v++) {
            double score = -get(energies, dtype, v) / 2;
            for (int n = 0; n < dim; n++)
                score += get(x, dtype, s * dim + n) * get(y, dtype, v * dim + n);
            total += odds[v] = exp(score / dim) * (v < words ? 0.75 / words : 0.25);
            if (v < words) best = fmax(best, odds[v]);
        }
        compare(odds[word[s]] / best, 1, 1e-5);
        compare(get(numbers, dtype, 3 * s) * total / best, 1, 1e-5);
        compare(get(numbers, dtype, 3 * s + 1) * total / odds[words], 1, 1e-5);
        for (int n = 0; n < dim; n++) {
            double mean = 0;
            for (int v = 0; v <= words; v++) mean += odds[v] / total * get(y, dtype, v * dim + n);
            compare(get(out, dtype, s * dim + n), mean, 1e-5);
        }
    }
}

/* Adds the product of two vectors to `sum`, in double precision. */
static void add_product(const Scan *s, double *sum, const double *p, const double *q, int mode) {
    for (int start = 0, size = s->block; start < s->dim; start += size) {
        while (start + size > s->dim) size /= 2;
        for (int n = 0; n < size * size; n++) {
            int a = start + n / size, b = start + n % size, c = start + (n / size ^ n % size);
            double factor = sign(n / size, n % size, size) * s->scales[(int)log2(size)];
            if (mode == BIND) sum[c] += factor * p[a] * q[b];
            else sum[b] += factor * p[a] * q[c];
        }
    }
}

/* The last state is linear in the first one and in each step's keys and gates. Without inputs, the
 * inner product of each with its gradient thus equals that of the last state with its own. */
static void check_scan(int dtype, int block, int dim) {
    enum { STEPS = 3 };
    sprintf(problem, "scan: dtype %d, block %d, dim %d", dtype, block, dim);
    Scan s = {.dtype = dtype, .block = block, .rows = 1, .steps = STEPS, .dim = dim,
              .scales = {0.5, 0.5, 0.25, 0.25}};
    const long size = STEPS * dim;
    draw(x, dtype, SCAN_ARRAYS * size);
    for (int n = 0; n < SCAN_ARRAYS; n++)
        s.values[n] = (Steps){(char *)x + n * size * (dtype == FLOAT64 ? 8 : 4), 0, dim};
    for (int with_inputs = 1; with_inputs >= 0; with_inputs--) {
        for (long n = 0; n < size && !with_inputs; n++) set(x, dtype, INPUTS * size + n, 0);
        run_scan(&s, BASELINE, THREADS);
        for (long n = 0; n < SCAN_ARRAYS * size; n++) y[n] = get(x, dtype, n);
        for (long at = 0; at < size; at += dim) {
            double *bound = memset(expected, 0, 2 * dim * sizeof(double)), *turned = bound + dim;
            add_product(&s, bound, at ? y + at - dim : y + INITIAL * size, y + KEYS * size + at, BIND);
            add_product(&s, turned, y + LEFT_KEYS * size + at, bound, UNBIND_B);
            for (long n = 0; n < dim; n++)
                compare(y[at + n], y[GATES * size + at + n] * turned[n] + y[INPUTS * size + at + n],
                        1000 * EPSILON[dtype]);
        }
    }
    for (int n = 0; n < SCAN_ARRAYS; n++)
        s.gradients[n] = (Steps){(char *)out + n * size * (dtype == FLOAT64 ? 8 : 4), 0, dim};
    double energy = 0;
    for (long n = 0; n < size; n++) {
        set(out, dtype, n, n < size - dim ? 0 : y[n]);
        energy += n < size - dim ? 0 : y[n] * y[n];
    }
    run_scan(&s, BASELINE, THREADS);
    for (long at = KEYS * size; at <= INITIAL * size; at += dim) {
        double product = 0;
        for (long n = at; n < at + dim; n++) product += y[n] * get(out, dtype, n);
        compare(product, energy, 100 * EPSILON[dtype] * energy);
    }
}

int main(void) {
    if (!adopt_thread_pool(NULL)) return puts("Link an OpenMP runtime."), 1;
    for (int dtype = 0; dtype < DTYPES; dtype++) {
        for (int block = 1; block <= MAX_BLOCK; block *= 2)
            for (size_t d = 0; d < sizeof DIMS / sizeof *DIMS; d++) {
                int dim = DIMS[d], copies = dim % block || dim < 3 * block ? 1 : 3;
                /* Long rows only test the split between threads, so one block size and dtype are
                 * enough. */
                if (dim > 1000 && (block < MAX_BLOCK || dtype != FLOAT32)) continue;
                for (int n = 0; n < MODES * LAYOUTS; n++) {
                    check_product(dtype, n % MODES, block, dim, 1, n / MODES);
                    if (copies > 1) check_product(dtype, n % MODES, block, dim, copies, n / MODES);
                }
                for (int n = 0; n < MODES * ROLES; n++)
                    if (n / MODES != VECTORS || n % MODES == UNBIND_A)
                        check_aggregation(dtype, n % MODES, block, dim, n % 2 ? copies : 1, n / MODES);
                for (int inverse = 0; inverse < 2 && dtype <= FLOAT64; inverse++)
                    check_rescaling(dtype, block, dim, inverse);
                if (dtype <= FLOAT64) check_scan(dtype, block, dim);
            }
        check_all_stored(dtype);
        if (dtype > FLOAT64) continue;
        check_weighing(dtype, 13, 31, 385), check_weighing(dtype, 203, 170, 5);
    }
    printf("%ld numbers agree with the formulas.\n", compared);
}
