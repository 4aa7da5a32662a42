/* The Python module: checks the buffers, picks an instruction set and shares out the work. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <dlfcn.h>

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
    axis->roots = roots->buf, axis->grid = roots->len / 8;
    return holds(roots, 2 * grid) && 0 < axis->size && axis->size <= grid && grid <= 1 << 14;
}

static PyObject *convolve(PyObject *module, PyObject *arguments) {
    Convolution c;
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
    int fits = c.sets > 0 && holds(b + 2, column * c.count * c.z.size) && b[5].len == b[2].len &&
               holds(b + 3, column * c.terms * width) &&
               holds(b + 4, transfer * (c.transfer_by_term ? c.terms : c.count));
    c.images = b[2].buf, c.factors = b[3].buf, c.transfers = b[4].buf, c.result = b[5].buf;
    return released(fits ? run(kernels->convolve, &c, c.count, threads) : NULL, b, 6);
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
    run_in_team = dlsym(RTLD_DEFAULT, "GOMP_parallel");
    return PyModule_Create(&definition);
}
