/* The Python module: reads and checks the arguments, then runs the kernel without the GIL. */
#include <Python.h>

#include "product.h"
#include "threads.h"

typedef struct {
    void *data;
    Py_ssize_t axes;
    int64_t sizes[MAX_AXES], strides[MAX_AXES];
} Array;

static int refuse(const char *reason) {
    if (!PyErr_Occurred()) PyErr_Format(PyExc_ValueError, "block product: %s", reason);
    return 0;
}

static int read_axes(PyObject *tuple, int64_t *values, Py_ssize_t count) {
    if (count < 1 || count > MAX_AXES || PyTuple_Size(tuple) != count)
        return refuse("a tensor needs 1 to 64 axes");
    for (Py_ssize_t n = 0; n < count; n++) {
        values[n] = PyLong_AsLongLong(PyTuple_GetItem(tuple, n));
        if (values[n] < 0) return refuse("negative size or stride");
    }
    return 1;
}

/* Without strides, the array is contiguous. */
static int read_array(Array *array, PyObject *address, PyObject *sizes, PyObject *strides) {
    array->axes = PyTuple_Size(sizes);
    if (!read_axes(sizes, array->sizes, array->axes)) return 0;
    if (strides && !read_axes(strides, array->strides, array->axes)) return 0;
    for (int64_t n = array->axes - 1, stride = 1; !strides && n >= 0; stride *= array->sizes[n--])
        array->strides[n] = stride;
    array->data = PyLong_AsVoidPtr(address);
    if (!array->data) return refuse("a tensor has no memory allocated");
    for (Py_ssize_t n = 0; n < array->axes; n++)
        if (!array->sizes[n]) return refuse("a tensor is empty");
    return 1;
}

/* Reads (address, sizes, strides). None gives an array without data or axes. */
static int read_optional(PyObject *tuple, void *address) {
    Array *array = address;
    PyObject *data, *sizes, *strides;
    array->data = NULL, array->axes = 0;
    return tuple == Py_None || (PyArg_ParseTuple(tuple, "OOO", &data, &sizes, &strides) &&
                                read_array(array, data, sizes, strides));
}

/* Axes count from the end, as in broadcasting: 1 is the last. */
static int64_t size_at(const Array *array, Py_ssize_t back) {
    return back > array->axes ? 1 : array->sizes[array->axes - back];
}

static int64_t stride_at(const Array *array, Py_ssize_t back) {
    return size_at(array, back) == 1 ? 0 : array->strides[array->axes - back];
}

/* Broadcasts the leading axes of x, y, z and w, but for the last `own` axes of each. Those along
 * which z varies go to `varying`, and the others to `constant`. */
static int read_leading_axes(const Array *arrays[4], int own, Axes *varying, Axes *constant) {
    varying->count = constant->count = 0;
    Py_ssize_t axes = 0;
    for (int n = 0; n < 4; n++) axes = Py_MAX(axes, arrays[n]->axes);
    for (Py_ssize_t back = axes; back > own; back--) {
        int64_t size = 1, strides[4];
        for (int n = 0; n < 4; n++) {
            const int64_t own_size = size_at(arrays[n], back);
            if (own_size != 1 && size != 1 && own_size != size)
                return refuse("the leading axes do not broadcast");
            size = Py_MAX(size, own_size), strides[n] = stride_at(arrays[n], back);
        }
        Axes *list = strides[2] ? varying : constant;
        const Axis axis = {size, {strides[0], strides[1], strides[2], strides[3]}};
        if (size > 1) list->at[list->count++] = axis;
    }
    return 1;
}

static int read_layout(Product *p, const Array *out, const Array *x, const Array *y,
                       const Array *mask) {
    const Array *bound = p->mode == BIND ? out : p->mode == UNBIND_A ? x : y;
    const Array *a = p->mode == UNBIND_A ? out : x, *b = p->mode == UNBIND_B ? out : y;
    p->dim = size_at(a, 1);
    if (size_at(b, 1) != p->dim || size_at(bound, 1) % p->dim ||
        size_at(bound, 1) / p->dim != p->copies)
        return refuse("the lengths of the last axes do not match");
    if (p->copies > 1 && (p->dim % p->block || p->copies > p->dim / p->block))
        return refuse("copies need whole blocks, and at least one block each");
    p->out = out->data, p->x = x->data, p->y = y->data, p->mask = mask->data;
    p->x_step = x->strides[x->axes - 1], p->y_step = y->strides[y->axes - 1];

    return read_leading_axes((const Array *[]){x, y, out, mask}, 1, &p->kept, &p->summed);
}

static int is_block(int size) { return size >= 1 && size <= MAX_BLOCK && !(size & (size - 1)); }

/* Reads one scale for each block size 1, 2, 4, ... up to `block`. */
static int read_scales(double *values, int block, PyObject *scales) {
    for (int n = 0; 1 << n <= block; n++) {
        PyObject *scale = PySequence_GetItem(scales, n);
        if (!scale) return 0;
        values[n] = PyFloat_AsDouble(scale);
        Py_DECREF(scale);
    }
    return !PyErr_Occurred();
}

static PyObject *product(PyObject *module, PyObject *const *args, Py_ssize_t count) {
    (void)module;
    if (count != 16) return refuse("expected 16 arguments"), NULL;
    long long options[6];
    for (int n = 0; n < 6; n++)
        if ((options[n] = PyLong_AsLongLong(args[n])) < 0 || options[n] > INT32_MAX)
            return refuse("an option is out of range"), NULL;
    int instruction_set = options[0], threads = options[1];
    Product p;
    p.dtype = options[2], p.mode = options[3], p.block = options[4], p.copies = options[5];
    if (!instruction_set_supported(instruction_set) || p.dtype >= DTYPES || p.mode >= MODES ||
        !is_block(p.block))
        return refuse("unsupported instruction set, dtype, mode or block"), NULL;

    Array out, x, y, mask;
    if (!read_scales(p.scales, p.block, args[6]) || !read_array(&out, args[7], args[8], NULL) ||
        !read_array(&x, args[9], args[10], args[11]) ||
        !read_array(&y, args[12], args[13], args[14]) || !read_optional(args[15], &mask) ||
        !read_layout(&p, &out, &x, &y, &mask))
        return NULL;
    Py_BEGIN_ALLOW_THREADS
    run_product(&p, instruction_set, threads);
    Py_END_ALLOW_THREADS
    Py_RETURN_NONE;
}

static int read_address(PyObject *number, void *address) {
    *(void **)address = PyLong_AsVoidPtr(number);
    return !PyErr_Occurred();
}

static int read_index(PyObject *tuple, void *address) {
    Index *index = address;
    if (!PyArg_ParseTuple(tuple, "O&LLL", read_address, &index->data, &index->bytes, &index->step,
                          &index->count))
        return 0;
    if (!index->data || (index->bytes != 4 && index->bytes != 8) || index->count < 0 ||
        index->count >= INT32_MAX)
        return refuse("unsupported indices");
    return 1;
}

/* Reads (rows, keys, items, edges, shares, edges_address, tallies_address). None has no edges. */
static int read_sorting(PyObject *tuple, void *address) {
    Sorting *s = address;
    s->edges = NULL;
    if (tuple == Py_None) return 1;
    if (!PyArg_ParseTuple(tuple, "O&O&O&LLO&O&", read_index, &s->indices[ROW], read_index,
                          &s->indices[KEY], read_index, &s->indices[ITEM], &s->count, &s->shares,
                          read_address, &s->edges, read_address, &s->tallies))
        return 0;
    if (s->count > INT32_MAX || s->shares < 1) return refuse("an option is out of range");
    if (!s->edges || !s->tallies) return refuse("a tensor has no memory allocated");
    s->spare = s->edges + s->count;
    return 1;
}

static PyObject *aggregate(PyObject *module, PyObject *args) {
    (void)module;
    Aggregation g = {0};
    Product *p = &g.product;
    Sorting s;
    int instruction_set, threads;
    PyObject *scales;
    if (!PyArg_ParseTuple(args, "iiiiiLOLiO&(O&LL)(O&LL)(O&LL)O&LLO&", &instruction_set,
                          &threads, &p->dtype, &p->mode, &p->block, &p->copies, &scales, &p->dim,
                          &g.role, read_address, &p->out,
                          read_address, &p->x, &g.x_stride, &p->x_step,
                          read_address, &p->y, &g.y_stride, &p->y_step,
                          read_address, &g.z, &g.z_stride, &g.z_step,
                          read_address, &g.offsets, &g.batches, &g.terms, read_sorting, &s))
        return NULL;
    if (!instruction_set_supported(instruction_set) || (unsigned)p->dtype >= DTYPES ||
        (unsigned)p->mode >= MODES || (unsigned)g.role >= ROLES || !is_block(p->block))
        return refuse("unsupported instruction set, dtype, mode, role or block"), NULL;
    if (p->copies > 1 && (p->dim % p->block || p->copies > p->dim / p->block))
        return refuse("copies need whole blocks, and at least one block each"), NULL;
    if (threads < 1) return refuse("an option is out of range"), NULL;
    if (!p->out || !p->x || !p->y || (g.role != ABSENT && !g.z) || !g.offsets || !s.edges)
        return refuse("a tensor has no memory allocated"), NULL;
    if (!read_scales(p->scales, p->block, scales)) return NULL;
    g.rows = s.indices[ROW].count, g.count = s.count, g.edges = s.edges;
    Py_BEGIN_ALLOW_THREADS
    if ((g.ends = sort_edges(&s, threads))) run_aggregation(&g, instruction_set, threads);
    Py_END_ALLOW_THREADS
    return PyBool_FromLong(g.ends != NULL);
}

/* Reads the last axis of an operand, of which each group of the tensor takes `size` elements. */
static int read_vectors(Vectors *v, const Stored *s, const Array *array, int64_t copies,
                        int64_t size) {
    if (!array->data || copies < 1 || size % copies || size_at(array, 1) % copies)
        return refuse("an operand does not fit the tensor");
    *v = (Vectors){array->data, s->dtype, size_at(array, 1) / copies, size / copies, copies,
                   array->strides[array->axes - 1]};
    if ((v->length + v->block - 1) / v->block != s->groups)
        return refuse("an operand does not fit the tensor");
    return 1;
}

static PyObject *stored(PyObject *module, PyObject *args) {
    (void)module;
    Stored s = {0};
    Sorting sorting;
    Array x, y, z, w, tensor;
    int instruction_set, threads, copies[3];
    if (!PyArg_ParseTuple(args, "iiiii(iii)O&O&O&O&O&O&", &instruction_set, &threads, &s.dtype,
                          &s.result, &s.role, copies, copies + 1, copies + 2, read_optional, &x,
                          read_optional, &y, read_optional, &z, read_optional, &w, read_optional,
                          &tensor, read_sorting, &sorting))
        return NULL;
    const int has_edges = sorting.edges != NULL;
    if (!instruction_set_supported(instruction_set) || (unsigned)s.dtype >= DTYPES || threads < 1 ||
        (unsigned)s.result >= RESULTS || s.result == (has_edges ? FIND_X : FIND_WEIGHTS) ||
        (unsigned)s.role > MASK || (s.role == ABSENT) != !w.data || tensor.axes != 4)
        return refuse("unsupported instruction set, dtype, result, role or tensor"), NULL;
    s.groups = tensor.sizes[0], s.tensor = tensor.data, s.w = w.data;
    s.group_stride = tensor.strides[0];
    s.tensor_strides = (Sizes){tensor.strides[1], tensor.strides[2], tensor.strides[3]};
    s.edge_strides =
        (Offsets){stride_at(&x, 2), stride_at(&y, 2), stride_at(&z, 2), stride_at(&w, 2)};
    if (!read_vectors(&s.x, &s, &x, copies[0], tensor.sizes[1]) ||
        !read_vectors(&s.y, &s, &y, copies[1], tensor.sizes[2]) ||
        !read_vectors(&s.z, &s, &z, copies[2], tensor.sizes[3]) ||
        !read_leading_axes((const Array *[]){&x, &y, &z, &w}, 1 + has_edges, &s.rows, &s.terms))
        return NULL;
    int is_in_range = 1, has_memory = 1;
    Py_BEGIN_ALLOW_THREADS
    if (has_edges) {
        s.edges = sorting.edges, s.nodes = sorting.indices[ROW].count;
        is_in_range = (s.ends = sort_edges(&sorting, threads)) != NULL;
    }
    if (is_in_range) has_memory = run_stored(&s, instruction_set, threads);
    Py_END_ALLOW_THREADS
    return has_memory ? PyBool_FromLong(is_in_range) : PyErr_NoMemory();
}

static PyObject *rescale(PyObject *module, PyObject *args) {
    (void)module;
    Rescaling r;
    int instruction_set, threads;
    long long rows, dim;
    unsigned long long out, x;
    PyObject *gains;
    if (!PyArg_ParseTuple(args, "iiiiOpdKKLL", &instruction_set, &threads, &r.dtype, &r.block,
                          &gains, &r.inverse, &r.noise, &out, &x, &rows, &dim))
        return NULL;
    if (!instruction_set_supported(instruction_set) || !is_block(r.block) ||
        (r.dtype != FLOAT32 && r.dtype != FLOAT64))
        return refuse("unsupported instruction set, dtype or block"), NULL;
    if (!out || !x) return refuse("a tensor has no memory allocated"), NULL;
    if (!read_scales(r.gains, r.block, gains)) return NULL;
    r.out = (void *)(uintptr_t)out, r.x = (void *)(uintptr_t)x, r.rows = rows, r.dim = dim;
    Py_BEGIN_ALLOW_THREADS
    run_rescaling(&r, instruction_set, threads);
    Py_END_ALLOW_THREADS
    Py_RETURN_NONE;
}

/* Reads a tuple of arrays, each of which is None or has the sizes of the scan. */
static int read_steps(Steps *steps, const Scan *s, PyObject *arrays) {
    if (PyTuple_Size(arrays) != SCAN_ARRAYS) return refuse("a scan takes six arrays");
    for (int n = 0; n < SCAN_ARRAYS; n++) {
        Array x;
        if (!read_optional(PyTuple_GetItem(arrays, n), &x)) return 0;
        const int64_t length = n == INITIAL ? 1 : s->steps;
        if (x.data && (x.axes != 3 || x.sizes[0] != s->rows || x.sizes[1] != length ||
                       x.sizes[2] != s->dim || (s->dim > 1 && x.strides[2] != 1)))
            return refuse("an array does not fit the scan");
        steps[n] = (Steps){x.data, stride_at(&x, 3), stride_at(&x, 2)};
    }
    return 1;
}

static PyObject *scan(PyObject *module, PyObject *args) {
    (void)module;
    Scan s;
    int instruction_set, threads;
    PyObject *scales, *values, *gradients;
    if (!PyArg_ParseTuple(args, "iiiiO(LLL)OO", &instruction_set, &threads, &s.dtype, &s.block,
                          &scales, &s.rows, &s.steps, &s.dim, &values, &gradients))
        return NULL;
    if (!instruction_set_supported(instruction_set) || !is_block(s.block) || threads < 1 ||
        (s.dtype != FLOAT32 && s.dtype != FLOAT64))
        return refuse("unsupported instruction set, dtype or block"), NULL;
    if (!read_scales(s.scales, s.block, scales) || !read_steps(s.values, &s, values) ||
        !read_steps(s.gradients, &s, gradients))
        return NULL;
    const int is_backward = s.gradients[STATES].data != NULL;
    for (int n = 0; n < SCAN_ARRAYS; n++) {
        if (!s.values[n].data && (n == LEFT_KEYS || n == GATES)) continue;
        if ((!s.values[n].data && !(is_backward && n == INPUTS)) ||
            (is_backward && !s.gradients[n].data))
            return refuse("a tensor has no memory allocated"), NULL;
    }
    Py_BEGIN_ALLOW_THREADS
    run_scan(&s, instruction_set, threads);
    Py_END_ALLOW_THREADS
    Py_RETURN_NONE;
}

static PyObject *weigh(PyObject *module, PyObject *args) {
    (void)module;
    Weighing w;
    int instruction_set, threads;
    long long slots, words, dim, columns, energy_rows;
    unsigned long long at[11];
    if (!PyArg_ParseTuple(args, "iiiLLLLLdddKKKKKKKKKKK", &instruction_set, &threads, &w.dtype,
                          &slots, &words, &dim, &columns, &energy_rows, &w.hopeless, &w.crowd,
                          &w.most_floor, at, at + 1, at + 2, at + 3, at + 4, at + 5, at + 6, at + 7,
                          at + 8, at + 9, at + 10))
        return NULL;
    if (!instruction_set_supported(instruction_set) || (w.dtype != FLOAT32 && w.dtype != FLOAT64))
        return refuse("unsupported instruction set or dtype"), NULL;
    if (columns <= words || columns % (2 * PANEL))
        return refuse("the packed codebook has the wrong number of columns"), NULL;
    void *data[11];
    for (int n = 0; n < 11; n++)
        if (!(data[n] = (void *)(uintptr_t)at[n]))
            return refuse("a tensor has no memory allocated"), NULL;
    w.slots = slots, w.words = words, w.dim = dim, w.columns = columns;
    w.scores = data[0], w.evidence = data[1], w.panels = data[2], w.table = data[3];
    w.energies = data[4], w.rows = data[5], w.variance = data[6], w.vacancy = data[7];
    w.word = data[8], w.values = data[9], w.numbers = data[10];
    for (int64_t slot = 0; slot < slots; slot++)
        if (w.rows[slot] < 0 || w.rows[slot] >= energy_rows)
            return refuse("an index into the energies is out of range"), NULL;
    Py_BEGIN_ALLOW_THREADS
    run_weighing(&w, instruction_set, threads);
    Py_END_ALLOW_THREADS
    Py_RETURN_NONE;
}

static PyObject *supports(PyObject *module, PyObject *args) {
    (void)module;
    int instruction_set;
    if (!PyArg_ParseTuple(args, "i", &instruction_set)) return NULL;
    return PyBool_FromLong(instruction_set_supported(instruction_set));
}

static PyObject *adopt(PyObject *module, PyObject *args) {
    (void)module;
    const char *library;
    if (!PyArg_ParseTuple(args, "y", &library)) return NULL;
    return PyBool_FromLong(adopt_thread_pool(library));
}

static PyMethodDef methods[] = {
    {"product", (PyCFunction)(void (*)(void))product, METH_FASTCALL,
     "product(instruction_set, threads, dtype, mode, block, copies, scales, out_address, "
     "out_shape, x_address, x_shape, x_strides, y_address, y_shape, y_strides, mask)"},
    {"aggregate", aggregate, METH_VARARGS,
     "aggregate(instruction_set, threads, dtype, mode, block, copies, scales, dim, role, "
     "out_address, x, y, z, offsets_address, batches, terms, sorting) -> whether all indices were "
     "in range"},
    {"stored", stored, METH_VARARGS,
     "stored(instruction_set, threads, dtype, result, role, copies, x, y, z, w, tensor, sorting) "
     "-> whether all indices were in range"},
    {"rescale", rescale, METH_VARARGS,
     "rescale(instruction_set, threads, dtype, block, gains, inverse, noise, out_address, "
     "x_address, rows, dim)"},
    {"scan", scan, METH_VARARGS,
     "scan(instruction_set, threads, dtype, block, scales, shape, values, gradients)"},
    {"weigh", weigh, METH_VARARGS,
     "weigh(instruction_set, threads, dtype, slots, words, dim, columns, energy_rows, hopeless, "
     "crowd, most_floor, *addresses)"},
    {"supports", supports, METH_VARARGS, "Whether this CPU runs an instruction set."},
    {"adopt_thread_pool", adopt, METH_VARARGS, "Share a loaded library's OpenMP threads."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {
    .m_base = PyModuleDef_HEAD_INIT, .m_name = "_native", .m_size = -1, .m_methods = methods};

PyMODINIT_FUNC PyInit__native(void) {
    PyObject *module = PyModule_Create(&definition);
    /* Increase this, here and in _compiled.py, when a signature or a data layout changes. */
    if (module && PyModule_AddIntConstant(module, "INTERFACE", 4)) Py_CLEAR(module);
    return module;
}
