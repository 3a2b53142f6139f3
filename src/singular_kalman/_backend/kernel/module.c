/* The two chains for arrays in host memory: taking buffers, checking shapes, and dispatch.
 *
 * `_linalg/chains/definition.py` defines what they compute. Each operand is (*batch, time, rows,
 * columns). An input has any strides and broadcasts; an output is contiguous and whole. No pointer
 * is used before every shape has been checked.
 */

#include "job.h"

#include <float.h>
#include <math.h>

#define real float
#define TYPED(name) name##_float
#include "products.h"
#include "lq_chain.h"
#include "solve_chain.h"
#undef real
#undef TYPED

#define real double
#define TYPED(name) name##_double
#include "products.h"
#include "lq_chain.h"
#include "solve_chain.h"

/* What an operand must look like. Equal letters are equal sizes; a time of '1' is one step. */
typedef struct {
    const char *name;
    char time, rows, columns;
    int output;
} Spec;

static const Spec LQ_SPECS[] = {
    {"start", '1', 'k', 'k', 0}, {"G", 'T', 'p', 'k', 0}, {"N", 'T', 'p', 'q', 0},
    {"kept", 'T', '1', 'm', 0},  {"S", 'T', 'm', 'm', 1}, {"K", 'T', 'k', 'm', 1},
    {"L", 'T', 'k', 'k', 1},     {"E", 'T', 'k', 'm', 1}, {"J", 'T', 'k', 'k', 1},
    {"B", 'T', 'k', 'w', 1},     {"final", '1', 'k', 'k', 1},
};

static const Spec SOLVE_SPECS[] = {
    {"start", '1', 'c', 'n', 0}, {"A", 'T', 'n', 'n', 0}, {"b", 'T', 'c', 'n', 0},
    {"r", 'T', 'c', 'm', 0},     {"C", 'T', 'm', 'n', 0}, {"S", 'T', 'm', 'm', 0},
    {"K", 'T', 'n', 'm', 0},     {"x", 'T', 'c', 'n', 1}, {"e", 'T', 'c', 'm', 1},
    {"final", '1', 'c', 'n', 1},
};

static int refuse(const char *name, const char *expected)
{
    PyErr_Format(PyExc_ValueError, "%s must have %s for this chain.", name, expected);
    return -1;
}

static int take_size(Job *job, char letter, Py_ssize_t size)
{
    if (job->size[(int)letter] < 0)
        job->size[(int)letter] = size;
    return job->size[(int)letter] == size;
}

static int take_operand(Job *job, const Spec *spec, const Py_buffer *view, Operand *operand)
{
    const char *format = view->format + (view->format[0] == '=' || view->format[0] == '@');
    Py_ssize_t itemsize = !strcmp(format, "d") ? 8 : !strcmp(format, "f") ? 4 : 0;
    if (!itemsize || itemsize != view->itemsize || !take_size(job, '#', itemsize))
        return refuse(spec->name, "the others' dtype, float32 or float64,");
    int leading = view->ndim - 2;
    if (leading < 0 || leading > job->axes + 1)
        return refuse(spec->name, "two axes, and no more than time and the batch before them");
    if (!take_size(job, spec->rows, view->shape[leading])
        || !take_size(job, spec->columns, view->shape[leading + 1]))
        return refuse(spec->name, "as many rows and columns as the other operands imply");
    for (int axis = job->axes, own = leading - 1; axis >= 0; axis--, own--) {
        Py_ssize_t size = own < 0 ? 1 : view->shape[own];
        Py_ssize_t whole = axis == job->axes && spec->time == '1' ? 1 : job->shape[axis];
        if (size != whole && (size != 1 || spec->output))
            return refuse(spec->name, "the batch shape and the length that were given");
        operand->strides[axis] = size == 1 ? 0 : view->strides[own];
    }
    operand->data = view->buf;
    operand->present = 1;
    operand->step = operand->strides[job->axes];
    operand->row = view->strides[leading];
    operand->column = view->strides[leading + 1];
    operand->matrix_bytes = view->shape[leading] * view->shape[leading + 1] * itemsize;
    return 0;
}

/* Read (*batch, length), and the range of series to run. */
static int take_shape(Job *job, PyObject *shape)
{
    Py_ssize_t series = 1, axes = PyTuple_Size(shape) - 1;
    if (axes < 0 || axes >= MAX_AXES)
        return refuse("shape", "a length, and fewer than 64 batch axes");
    job->axes = (int)axes;
    for (int axis = 0; axis <= axes; axis++) {
        Py_ssize_t size = job->shape[axis] = PyLong_AsSsize_t(PyTuple_GetItem(shape, axis));
        if (size < 0 || (size && series > PY_SSIZE_T_MAX / size))
            return PyErr_Occurred() ? -1 : refuse("shape", "sizes that an array can have");
        series *= axis < axes ? size : 1;
    }
    job->length = job->shape[axes];
    if (job->first < 0 || job->first > job->stop || job->stop > series)
        return refuse("the range of series", "its ends within the batch");
    return 0;
}

static int check_lq(Job *job)
{
    Py_ssize_t *size = job->size;
    const Operand *has = job->operands;
    if (!has[LQ_N].present || !has[LQ_FINAL].present)
        return refuse("the call", "N and final");
    if (size['p'] < size['k'] || !take_size(job, 'm', size['p'] - size['k']))
        return refuse("N", "a row for each row of S and of L");
    Py_ssize_t left = size['q'] + size['k'] + has[LQ_KEPT].present * size['m'] - size['p'];
    if (!take_size(job, 'w', left > 0 ? left : 0))
        return refuse("B", "a column for each that the triangle leaves over");
    return 0;
}

static int check_solve(Job *job)
{
    for (const char *letter = "cnm"; *letter; letter++)
        take_size(job, *letter, 0);
    if (job->size['c'] && job->stop > PY_SSIZE_T_MAX / job->size['c'])
        return refuse("the batch", "fewer rows");
    return 0;
}

/* The SIMD form counts in `int`, and takes no other N than the definition does. */
static int check_for_lanes(const Job *job, int solve)
{
    enum { LARGEST = 4096 }; /* a few times its square still fits an `int` */
    const Py_ssize_t *size = job->size;
    for (const char *letter = solve ? "nm" : "pq"; *letter; letter++)
        if (size[(int)*letter] > LARGEST)
            return refuse("the SIMD form", "small matrices");
    if (!solve && job->form == SPARSE_LANES) {
        if (has_rotations(job) || !job->operands[LQ_G].present)
            return refuse("the sparse SIMD form", "a G, and no rotations");
        return 0;
    }
    if (solve || (size['m'] == 0 && !has_rotations(job)))
        return 0;
    if (size['q'] != size['p'] || !job->operands[LQ_G].present)
        return refuse("the SIMD form", "a G, and a square N");
    return 0;
}

INLINE int compute(Job *job, int solve)
{
    if (job->size['#'] == 4)
        return solve ? solve_chain_float(job) : lq_chain_float(job);
    return solve ? solve_chain_double(job) : lq_chain_double(job);
}

#ifdef HAS_LANES
#define HAS_AVX2 (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))

int lq_in_lanes_float(Job *), solve_in_lanes_float(Job *);
int lq_in_lanes_double(Job *), solve_in_lanes_double(Job *);

__attribute__((target("avx2,fma"))) static int compute_with_avx2(Job *job, int solve)
{
    if (job->form == ONE_BY_ONE)
        return compute(job, solve);
    if (job->size['#'] == 4)
        return solve ? solve_in_lanes_float(job) : lq_in_lanes_float(job);
    return solve ? solve_in_lanes_double(job) : lq_in_lanes_double(job);
}
#else
#define HAS_AVX2 0
#define compute_with_avx2(job, solve) compute(job, solve)
#endif

static PyObject *run(PyObject *arguments, const Spec *specs, int count, int solve)
{
    Job job;
    Py_buffer views[MAX_OPERANDS], cancel;
    PyObject *shape, *arrays;
    if (!PyArg_ParseTuple(arguments, "O!O!ppinny*", &PyTuple_Type, &arrays, &PyTuple_Type, &shape,
                          &job.reverse, &job.before, &job.form, &job.first, &job.stop, &cancel))
        return NULL;
    memset(job.size, -1, sizeof job.size);
    job.size['1'] = 1;
    job.count = count;
    job.cancel = cancel.buf;

    int held = 0, status = take_shape(&job, shape);
    if (!status && (PyTuple_Size(arrays) != count || cancel.len != 1))
        status = refuse("the call", "an array or None for each operand, and one byte to cancel by");
    for (int i = 0; i < count && !status; i++) {
        PyObject *array = PyTuple_GetItem(arrays, i);
        int flags = specs[i].output ? PyBUF_RECORDS | PyBUF_C_CONTIGUOUS : PyBUF_RECORDS_RO;
        Operand *operand = &job.operands[i];
        operand->step = operand->row = operand->column = operand->present = 0;
        if (array != Py_None && !(status = PyObject_GetBuffer(array, &views[held], flags)))
            status = take_operand(&job, &specs[i], &views[held++], operand);
    }
    if (!status)
        status = solve ? check_solve(&job) : check_lq(&job);
    if (!status && job.form != ONE_BY_ONE)
        status = check_for_lanes(&job, solve);
    if (!status) {
        begin(&job);
        status = HAS_AVX2 ? compute_with_avx2(&job, solve) : compute(&job, solve);
        end(&job);
        if (status == NO_MEMORY)
            PyErr_NoMemory();
    }
    while (held)
        PyBuffer_Release(&views[--held]);
    PyBuffer_Release(&cancel);
    return status && PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyObject *lq_chain(PyObject *module, PyObject *arguments)
{
    return run(arguments, LQ_SPECS, sizeof LQ_SPECS / sizeof(Spec), 0);
}

static PyObject *solve_chain(PyObject *module, PyObject *arguments)
{
    return run(arguments, SOLVE_SPECS, sizeof SOLVE_SPECS / sizeof(Spec), 1);
}

static PyObject *has_lanes(PyObject *module, PyObject *nothing)
{
    return PyBool_FromLong(HAS_AVX2);
}

#define SIGNATURE "(operands, shape, reverse, before, form, first, stop, cancel)"

static PyMethodDef methods[] = {
    {"lq_chain", lq_chain, METH_VARARGS, "lq_chain" SIGNATURE},
    {"solve_chain", solve_chain, METH_VARARGS, "solve_chain" SIGNATURE},
    {"has_lanes", has_lanes, METH_NOARGS, "Tell whether `form` takes effect here."},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef_Slot slots[] = {
#ifdef Py_mod_gil
    {Py_mod_gil, Py_MOD_GIL_NOT_USED}, /* calls share nothing */
#endif
    {0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_compiled", NULL, 0, methods, slots};

PyMODINIT_FUNC PyInit__compiled(void) { return PyModuleDef_Init(&definition); }
