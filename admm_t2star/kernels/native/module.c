/* The Python module: checks the buffers, picks an instruction set and shares out the work. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <dlfcn.h>
#include <string.h>

#include "kernels.h"

static const Kernels *usable[4]; /* widest first; ends in NULL */

/* Where torch has loaded OpenMP, its threads are borrowed: others would compete with them. */
static void (*run_in_team)(void (*)(void *), void *, unsigned threads, unsigned flags);

typedef struct {
    Kernel *kernel;
    const void *task;
    int parts, next, failed;
} Queue;

static void drain(void *argument) {
    Queue *queue = argument;
    for (int part; (part = __atomic_fetch_add(&queue->next, 1, __ATOMIC_RELAXED)) < queue->parts;)
        if (queue->kernel(queue->task, part)) __atomic_store_n(&queue->failed, 1, __ATOMIC_RELAXED);
}

static PyObject *run(Kernel *kernel, const void *task, int parts, int threads) {
    Queue queue = {kernel, task, parts, 0, 0};
    /* Looked for here, as the command loads this module before torch. */
    if (!run_in_team && threads > 1) run_in_team = dlsym(RTLD_DEFAULT, "GOMP_parallel");
    Py_BEGIN_ALLOW_THREADS
    if (run_in_team && threads > 1 && parts > 1) run_in_team(drain, &queue, threads, 0);
    else drain(&queue);
    Py_END_ALLOW_THREADS
    return queue.failed ? PyErr_NoMemory() : Py_NewRef(Py_None);
}

static const Kernels *with_lanes(int lanes) {
    const Kernels **kernels = usable;
    while (*kernels && (*kernels)->lanes != lanes) kernels++;
    return *kernels;
}

static int holds(const Py_buffer *buffer, double floats) { return buffer->len == 4 * floats; }

static PyObject *released(PyObject *result, Py_buffer *buffers, int count) {
    while (count--) PyBuffer_Release(buffers + count);
    if (!result && !PyErr_Occurred()) PyErr_SetString(PyExc_ValueError, "the arrays do not fit");
    return result;
}

static int complete(Axis *axis, const Py_buffer *roots) {
    double grid = 1;
    for (const char *radix = axis->radices; *radix; radix++) {
        if (*radix < 2 || *radix > LARGEST_RADIX || (*radix % 2 == 0 && 8 % *radix)) return 0;
        grid *= *radix;
    }
    axis->roots = roots->buf, axis->grid = (roots->len / 8 + 1) / 2;
    axis->twiddles = axis->roots + 2 * axis->grid;
    return holds(roots, 2 * (2 * grid - 1)) && 0 < axis->size && axis->size <= grid && grid <= 1 << 14;
}

static PyObject *convolution(PyObject *arguments, int energy) {
    Convolution c = {.energy = energy};
    Py_buffer b[6];
    int lanes, threads;
    if (!PyArg_ParseTuple(arguments, "ii(iii)p(iyy*)(iyy*)y*y*y*w*", &lanes, &threads, &c.sets,
                          &c.count, &c.terms, &c.transfer_by_term, &c.y.size, &c.y.radices, b,
                          &c.z.size, &c.z.radices, b + 1, b + 2, b + 3, b + 4, b + 5))
        return NULL;
    const Kernels *kernels = with_lanes(lanes);
    if (!kernels || !complete(&c.y, b) || !complete(&c.z, b + 1)) return released(NULL, b, 6);
    double column = 2.0 * c.sets * c.y.size, width = (c.z.size + lanes - 1) / lanes * lanes;
    double transfer = (c.y.grid + lanes - 1) / lanes * lanes * c.z.grid;
    int fits = c.sets > 0 && c.terms > 0 && holds(b + 2, column * c.count * c.z.size) &&
               b[5].len == (energy ? 4 * c.count : b[2].len) &&
               holds(b + 3, column * c.terms * width) &&
               holds(b + 4, transfer * (c.transfer_by_term ? c.terms : c.count));
    c.images = b[2].buf, c.factors = b[3].buf, c.transfers = b[4].buf, c.result = b[5].buf;
    return released(fits ? run(kernels->convolve, &c, c.count, threads) : NULL, b, 6);
}

static PyObject *convolve(PyObject *module, PyObject *arguments) { return convolution(arguments, 0); }
static PyObject *energies(PyObject *module, PyObject *arguments) { return convolution(arguments, 1); }

static PyObject *pack(PyObject *module, PyObject *arguments) {
    Packing p;
    Py_buffer b[2];
    int lanes, threads, count;
    if (!PyArg_ParseTuple(arguments, "ii(iii)y*w*", &lanes, &threads, &count, &p.rows, &p.columns,
                          b, b + 1))
        return NULL;
    const Kernels *kernels = with_lanes(lanes);
    int fits = kernels && p.rows > 0 && p.columns > 0 && holds(b, 2.0 * count * p.rows * p.columns) &&
               holds(b + 1, 2.0 * count * p.rows * ((p.columns + lanes - 1) / lanes * lanes));
    p.images = b[0].buf, p.strips = b[1].buf;
    return released(fits ? run(kernels->pack, &p, count, threads) : NULL, b, 2);
}

/* An empty buffer stands for an array that is left out. */
static float *optional(const Py_buffer *buffer, double floats, int *fits) {
    *fits &= !buffer->len || holds(buffer, floats);
    return buffer->len ? buffer->buf : NULL;
}

static int is_order(const Py_buffer *order, int size) {
    int fits = holds(order, size);
    for (int i = 0; fits && i < size; i++) fits = ((const unsigned *)order->buf)[i] < (unsigned)size;
    return fits;
}

static PyObject *transform(PyObject *module, PyObject *arguments) {
    Transform t;
    Py_buffer b[8];
    int lanes, threads, echoes, sizes[3][2];
    if (!PyArg_ParseTuple(arguments, "ii(ii)p(iyy*y*)(iyy*y*)(iiy*)(iiy*)(iiy*)w*", &lanes, &threads,
                          &echoes, &t.coils, &t.is_inverse, &t.y.size, &t.y.radices, b, b + 1,
                          &t.z.size, &t.z.radices, b + 2, b + 3, sizes[0], sizes[0] + 1, b + 4,
                          sizes[1], sizes[1] + 1, b + 5, sizes[2], sizes[2] + 1, b + 6, b + 7))
        return NULL;
    const Kernels *kernels = with_lanes(lanes);
    const double image = 2.0 * t.y.size * t.z.size;
    int fits = kernels && complete(&t.y, b) && complete(&t.z, b + 2) && is_order(b + 1, t.y.size) &&
               is_order(b + 3, t.z.size) && t.y.size == t.y.grid && t.z.size == t.z.grid &&
               echoes > 0 && holds(b + 7, image * echoes * t.coils);
    Operand *operands[] = {&t.values, &t.before, &t.after};
    for (int i = 0; i < 3; i++) {
        const int own_echoes = sizes[i][0], own_coils = sizes[i][1];
        fits &= (own_echoes == 1 || own_echoes == echoes) && (own_coils == 1 || own_coils == t.coils);
        fits &= holds(b + 4 + i, image * own_echoes * own_coils);
        *operands[i] = (Operand){own_echoes > 1 ? own_coils : 0, own_coils > 1, b[4 + i].buf};
    }
    t.y_order = b[1].buf, t.z_order = b[3].buf, t.result = b[7].buf;
    return released(fits ? run(kernels->transform, &t, echoes * t.coils, threads) : NULL, b, 8);
}

static int find_band(Band *band, const Py_buffer *buffer, int lanes, int *ends) {
    const int sized = lanes <= band->rows && band->rows <= LONGEST_BAND &&
                      lanes <= band->columns && band->columns <= LONGEST_BAND;
    if (!sized || !holds(buffer, 1.0 * band->rows * band->columns)) return 0;
    band->values = buffer->buf, band->ends = ends;
    for (int row = 0; row < band->rows; row++, ends += 2) {
        const float *values = band->values + (size_t)row * band->columns;
        int low = 0, high = band->columns;
        while (low < high && !values[low]) low++;
        while (low < high && !values[high - 1]) high--;
        ends[0] = low, ends[1] = high;
    }
    return 1;
}

static PyObject *separable(PyObject *module, PyObject *arguments) {
    Separable s;
    Py_buffer b[4];
    int lanes, threads, count, ends[2][2 * LONGEST_BAND];
    if (!PyArg_ParseTuple(arguments, "iiii(iiy*)(iiy*)y*w*", &lanes, &threads, &count, &s.parts,
                          &s.y.rows, &s.y.columns, b, &s.z.rows, &s.z.columns, b + 1, b + 2, b + 3))
        return NULL;
    const Kernels *kernels = with_lanes(lanes);
    int fits = kernels && find_band(&s.y, b, lanes, ends[0]) && find_band(&s.z, b + 1, lanes, ends[1]) &&
               (s.parts == 1 || s.parts == 2) &&
               holds(b + 2, 1.0 * count * s.parts * s.y.columns * s.z.columns) &&
               holds(b + 3, 1.0 * count * s.parts * s.y.rows * s.z.rows);
    s.images = b[2].buf, s.result = b[3].buf;
    return released(fits ? run(kernels->separable, &s, count, threads) : NULL, b, 4);
}

static PyObject *layer(PyObject *module, PyObject *arguments) {
    Layer l;
    Py_buffer b[5];
    int lanes, threads;
    if (!PyArg_ParseTuple(arguments, "ii(iiii)fy*y*y*y*w*", &lanes, &threads, &l.rows, &l.columns,
                          &l.inputs, &l.outputs, &l.leak, b, b + 1, b + 2, b + 3, b + 4))
        return NULL;
    const Kernels *kernels = with_lanes(lanes);
    const double voxels = 1.0 * l.rows * l.columns;
    int fits = kernels && l.rows > 0 && l.columns > 0 && lanes <= l.inputs && l.inputs <= MOST_PLANES &&
               lanes <= l.outputs && l.outputs <= MOST_PLANES && holds(b, voxels * l.inputs) &&
               holds(b + 2, 36.0 * l.inputs * l.outputs) && holds(b + 3, l.outputs) &&
               holds(b + 4, voxels * l.outputs);
    l.coarser = optional(b + 1, voxels / 4 * l.inputs, &fits);
    fits &= !l.coarser || (l.rows % 2 == 0 && l.columns % 2 == 0);
    l.features = b[0].buf, l.filters = b[2].buf, l.bias = b[3].buf, l.result = b[4].buf;
    return released(fits ? run(kernels->layer, &l, (l.rows + 3) / 4, threads) : NULL, b, 5);
}

static PyObject *wavelets(PyObject *module, PyObject *arguments) {
    Wavelets w;
    Py_buffer b[9];
    int lanes, threads;
    if (!PyArg_ParseTuple(arguments, "ii(iii)fy*(w*w*w*w*)w*y*y*w*", &lanes, &threads, &w.count,
                          &w.rows, &w.columns, &w.gain, b, b + 1, b + 2, b + 3, b + 4, b + 5, b + 6,
                          b + 7, b + 8))
        return NULL;
    const Kernels *kernels = with_lanes(lanes);
    int rows = w.rows, columns = w.columns;
    w.order = b[0].len / 8, w.taps = b[0].buf;
    int fits = kernels && rows > 0 && columns > 0 && 0 < w.order && w.order <= 8;
    w.images = optional(b + 6, 1.0 * w.count * rows * columns, &fits);
    w.result = optional(b + 8, 1.0 * w.count * rows * columns, &fits);
    w.limits = optional(b + 7, w.count, &fits);
    for (int depth = 0; depth < LEVELS; depth++) {
        rows = halved(rows, w.order), columns = halved(columns, w.order);
        fits &= holds(b + 1 + depth, 4.0 * w.count * rows * columns);
        w.details[depth] = b[1 + depth].buf;
    }
    w.approximation = optional(b + 5, 1.0 * w.count * rows * columns, &fits);
    return released(fits ? run(kernels->wavelets, &w, w.count, threads) : NULL, b, 9);
}

static PyObject *split_roots(PyObject *module, PyObject *arguments) {
    Roots r;
    Py_buffer b[2];
    int lanes, threads;
    if (!PyArg_ParseTuple(arguments, "iiffffiy*w*", &lanes, &threads, &r.a, &r.switch_point,
                          &r.smallest, &r.tolerance, &r.limit, b, b + 1))
        return NULL;
    const Kernels *kernels = with_lanes(lanes);
    r.count = b[0].len / 4, r.targets = b[0].buf, r.roots = b[1].buf;
    int fits = kernels && holds(b, r.count) && holds(b + 1, r.count);
    int parts = r.count / ROOTS_PER_PART + 1;
    return released(fits ? run(kernels->split_roots, &r, parts, threads) : NULL, b, 2);
}

static PyObject *subspace(PyObject *module, PyObject *arguments) {
    Subspace s;
    Py_buffer b[7];
    int lanes, threads, step;
    if (!PyArg_ParseTuple(arguments, "iiiiiy*y*y*y*y*y*w*", &lanes, &threads, &step, &s.echoes,
                          &s.voxels, b, b + 1, b + 2, b + 3, b + 4, b + 5, b + 6))
        return NULL;
    const Kernels *kernels = with_lanes(lanes);
    const double images = 2.0 * s.echoes * s.voxels, planes = 2.0 * COMPONENTS * s.voxels;
    int fits = kernels && s.voxels > 0 && s.voxels < 1 << 29 && holds(b, COMPONENTS * s.echoes) &&
               b[1].len == b[0].len && holds(b + 2, images) && holds(b + 3, images);
    if (step == PROJECT) fits &= holds(b + 6, planes);
    else fits &= holds(b + 4, planes) && holds(b + 5, s.voxels) && holds(b + 6, images);
    s.step = step, s.down = b[0].buf, s.up = b[1].buf, s.phase = b[2].buf, s.images = b[3].buf;
    s.planes = b[4].buf, s.kept = b[5].buf, s.result = b[6].buf;
    int parts = (s.voxels - 1) / VOXELS_PER_TILE + 1;
    return released(fits ? run(kernels->subspace, &s, parts, threads) : NULL, b, 7);
}

typedef struct {
    const Formula *formula;
    Tile whole;
    size_t strides[1 + MOST_ARRAYS]; /* from one image to the next */
    int tiles;
} Batch;

static int one_tile(const void *task, int part) {
    const Batch *batch = task;
    const int image = part / batch->tiles;
    Tile t = batch->whole;
    t.first = part % batch->tiles * VOXELS_PER_TILE;
    t.size = t.voxels - t.first < VOXELS_PER_TILE ? t.voxels - t.first : VOXELS_PER_TILE;
    t.numbers += image * batch->strides[0];
    for (int i = 0; i < MOST_ARRAYS && t.arrays[i]; i++) t.arrays[i] += image * batch->strides[1 + i];
    batch->formula->apply(&t);
    return 0;
}

static PyObject *voxelwise(PyObject *module, PyObject *arguments) {
    Batch batch = {0};
    Tile *t = &batch.whole;
    Py_buffer b[1 + MOST_ARRAYS] = {0};
    const char *name;
    int lanes, threads, images;
    if (!PyArg_ParseTuple(arguments, "iis(iiii)y*|w*w*w*w*w*w*w*w*w*", &lanes, &threads, &name,
                          &images, &t->n, &t->m, &t->voxels, b, b + 1, b + 2, b + 3, b + 4, b + 5,
                          b + 6, b + 7, b + 8, b + 9))
        return NULL;
    const Kernels *kernels = with_lanes(lanes);
    const Formula *formula = kernels ? kernels->formulas : NULL;
    while (formula && formula->name && strcmp(formula->name, name)) formula++;
    int fits = formula && formula->name && images > 0 && t->voxels > 0 && t->voxels < 1 << 29 &&
               0 < t->n && t->n <= MOST_PLANES && 0 < t->m && t->m <= MOST_PLANES;
    for (int i = 0; fits && i <= MOST_ARRAYS; i++) {
        const Count c = formula->counts[i];
        size_t floats = c.fixed + c.by_n * t->n + (c.by_m + c.by_both * t->n) * t->m;
        if (i) floats *= t->voxels, t->arrays[i - 1] = b[i].buf;
        if (i || !holds(b, floats)) batch.strides[i] = floats; /* else all share their numbers */
        fits = holds(b + i, 1.0 * floats * (batch.strides[i] ? images : 1));
    }
    batch.formula = formula, t->numbers = b[0].buf, batch.tiles = (t->voxels - 1) / VOXELS_PER_TILE + 1;
    PyObject *result = fits ? run(one_tile, &batch, images * batch.tiles, threads) : NULL;
    return released(result, b, 1 + MOST_ARRAYS);
}

static PyObject *widths(PyObject *module, PyObject *unused) {
    char lanes[3];
    int count = 0;
    for (; usable[count]; count++) lanes[count] = usable[count]->lanes;
    return PyBytes_FromStringAndSize(lanes, count);
}

static PyMethodDef methods[] = {
    {"widths", widths, METH_NOARGS, "The lanes of each instruction set that this processor has."},
    {"convolve", convolve, METH_VARARGS, "See convolution.py."},
    {"energies", energies, METH_VARARGS, "See convolution.py."},
    {"pack", pack, METH_VARARGS, "See convolution.py."},
    {"transform", transform, METH_VARARGS, "See fourier.py."},
    {"separable", separable, METH_VARARGS, "See coarse.py."},
    {"layer", layer, METH_VARARGS, "See winograd.py."},
    {"wavelets", wavelets, METH_VARARGS, "See daubechies.py."},
    {"split_roots", split_roots, METH_VARARGS, "See solvers/signals/split_roots.py."},
    {"subspace", subspace, METH_VARARGS, "See subspace.py."},
    {"apply_formula", voxelwise, METH_VARARGS, "See compiled.py."},
    {NULL},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_native", NULL, 0, methods};

PyMODINIT_FUNC PyInit__native(void) {
    const Kernels **next = usable;
#ifdef __x86_64__
    int fused = __builtin_cpu_supports("fma");
    if (fused && __builtin_cpu_supports("avx512f")) *next++ = &kernels_avx512;
    if (fused && __builtin_cpu_supports("avx2")) *next++ = &kernels_avx2;
#endif
    *next = &kernels_baseline;
    return PyModule_Create(&definition);
}
