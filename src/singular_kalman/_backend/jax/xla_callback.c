/* A custom call of XLA on the CPU, which hands its buffers to one Python function.
 *
 * This is in C because a handler in ctypes cannot guard its own first instruction: a Ctrl-C
 * that is pending there would be dropped, and XLA would go on with unwritten results.
 */

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <fenv.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* The leading fields of the structs in XLA's `xla/ffi/api/c_api.h`, so that a build needs no JAX.
 * XLA only appends fields within a major version, and each struct begins with its own size. */

enum { XLA_MAJOR_VERSION = 0, XLA_OLDEST_MINOR_VERSION = 1 };
enum { XLA_METADATA_EXTENSION = 1, XLA_STRING_ATTRIBUTE = 4 };
enum { XLA_FLOAT32 = 11, XLA_FLOAT64 = 12 };
enum { XLA_CANCELLED = 1, XLA_INTERNAL = 13 };

typedef struct {
    size_t struct_size;
    void *extension;
} XlaHeader;

typedef struct {
    XlaHeader header;
    int major, minor;
} XlaVersion;

typedef struct {
    XlaHeader header;
    const char *message;
    int code;
} XlaErrorArguments;

typedef struct {
    XlaHeader header;
    XlaVersion version;
    void *internal;
    void *(*create_error)(XlaErrorArguments *);
} XlaApi;

typedef struct {
    size_t struct_size;
    XlaVersion version;
    uint32_t traits;
} XlaMetadata;

typedef struct {
    size_t struct_size;
    int type;
    void *next;
    XlaMetadata *metadata;
} XlaExtension;

typedef struct {
    XlaHeader header;
    int dtype;
    char *data;
    int64_t rank, *shape;
} XlaBuffer;

typedef struct {
    XlaHeader header;
    int64_t count;
    int *types;
    XlaBuffer **items;
} XlaBuffers;

typedef struct {
    const char *text;
    size_t length;
} XlaString;

typedef struct {
    XlaHeader header;
    int64_t count;
    int *types;
    XlaString **names, **values;
} XlaAttributes;

typedef struct {
    XlaHeader header;
    const XlaApi *api;
    void *context;
    int stage;
    XlaBuffers operands, results;
    XlaAttributes attributes;
} XlaCall;

/* What `connect` sets up, once in a process. */
static PyObject *receiver;
static unsigned long main_thread;
static int interrupts_in_a_row; /* of that thread, which alone touches this */
static PyThread_type_lock lock; /* for the next two */
static int calls_under_way, closed;

static void *xla_error(const XlaCall *call, int code, const char *message)
{
    XlaErrorArguments arguments = {{sizeof arguments, NULL}, message, code};
    return call->api->create_error(&arguments);
}

static Py_ssize_t count_bytes(const XlaBuffer *buffer)
{
    Py_ssize_t bytes = buffer->dtype == XLA_FLOAT64 ? 8 : 4;
    for (int64_t axis = 0; axis < buffer->rank; axis++)
        bytes *= buffer->shape[axis];
    return bytes;
}

/* Return (shape, dtype, memory): the arguments of `numpy.ndarray`. */
static PyObject *describe_buffer(const XlaBuffer *buffer, int access)
{
    if (buffer->dtype != XLA_FLOAT32 && buffer->dtype != XLA_FLOAT64)
        return PyErr_Format(PyExc_TypeError, "XLA's dtype %d is not a float.", buffer->dtype);
    const Py_ssize_t bytes = count_bytes(buffer);
    PyObject *shape = PyList_New(0);
    for (int64_t axis = 0; shape && axis < buffer->rank; axis++) {
        PyObject *size = PyLong_FromLongLong(buffer->shape[axis]);
        if (!size || PyList_Append(shape, size))
            Py_CLEAR(shape);
        Py_XDECREF(size);
    }
    if (!shape)
        return NULL;
    PyObject *memory = PyMemoryView_FromMemory(bytes ? buffer->data : "", bytes, access);
    return Py_BuildValue("NsN", shape, buffer->dtype == XLA_FLOAT64 ? "f8" : "f4", memory);
}

static PyObject *describe_buffers(const XlaBuffers *buffers, int access)
{
    PyObject *list = PyList_New(0);
    for (int64_t i = 0; list && i < buffers->count; i++) {
        PyObject *item = describe_buffer(buffers->items[i], access);
        if (!item || PyList_Append(list, item))
            Py_CLEAR(list);
        Py_XDECREF(item);
    }
    return list;
}

/* Return `receiver(name, operands, results)`, or NULL with an exception set. */
static PyObject *call_receiver(const XlaCall *call)
{
    const XlaString *name = call->attributes.values[0];
    PyObject *operands = describe_buffers(&call->operands, PyBUF_READ);
    PyObject *results = operands ? describe_buffers(&call->results, PyBUF_WRITE) : NULL;
    PyObject *outcome = NULL;
    if (results)
        outcome = PyObject_CallFunction(receiver, "s#OO", name->text, (Py_ssize_t)name->length,
                                        operands, results);
    Py_XDECREF(operands);
    Py_XDECREF(results);
    return outcome;
}

/* Turn the exception that is set into an error of XLA's, which spoils all that depends on it. */
static void *error_from_exception(const XlaCall *call)
{
    PyObject *type, *value, *traceback;
    PyErr_Fetch(&type, &value, &traceback);
    PyErr_NormalizeException(&type, &value, &traceback);
    PyObject *text = PyUnicode_FromFormat("singular_kalman was stopped by %R", value);
    const char *message = text ? PyUnicode_AsUTF8(text) : NULL;
    void *error = xla_error(call, XLA_INTERNAL, message ? message : "singular_kalman has failed");
    Py_XDECREF(text);
    Py_XDECREF(type);
    Py_XDECREF(value);
    Py_XDECREF(traceback);
    PyErr_Clear();
    return error;
}

static int raise_interrupt(void *unused)
{
    PyErr_SetNone(PyExc_KeyboardInterrupt);
    return -1;
}

static void fill_with_nan(const XlaBuffers *buffers)
{
    for (int64_t i = 0; i < buffers->count; i++)
        if (count_bytes(buffers->items[i])) /* a float whose bits are all set is a NaN */
            memset(buffers->items[i]->data, 0xFF, count_bytes(buffers->items[i]));
}

/* Pass on a Ctrl-C, which arrives here when XLA runs a small program on the main thread.
 *
 * An error would reach the user as a ValueError. So the program runs out on NaN, and the interrupt
 * is raised again at Python's next instruction, before anything can take the result. That may be
 * in the next of these calls. If they keep coming, an error ends the program after all. */
static void *pass_interrupt_on(const XlaCall *call)
{
    enum { PATIENCE = 10000 };
    if (++interrupts_in_a_row % PATIENCE == 0 || Py_AddPendingCall(raise_interrupt, NULL))
        return error_from_exception(call);
    PyErr_Clear();
    fill_with_nan(&call->results);
    return NULL;
}

static void *run_in_python(const XlaCall *call)
{
    /* XLA's threads count subnormal numbers as zero, which NumPy's results must not depend on. */
    fenv_t mode_of_xla;
    fegetenv(&mode_of_xla);
    fesetenv(FE_DFL_ENV);
    PyGILState_STATE state = PyGILState_Ensure();
    PyObject *outcome = call_receiver(call);
    const int on_main_thread = PyThread_get_thread_ident() == main_thread;
    void *error = NULL;
    if (!outcome && PyErr_ExceptionMatches(PyExc_KeyboardInterrupt) && on_main_thread)
        error = pass_interrupt_on(call);
    else if (!outcome)
        error = error_from_exception(call);
    else if (on_main_thread)
        interrupts_in_a_row = 0;
    Py_XDECREF(outcome);
    PyGILState_Release(state);
    fesetenv(&mode_of_xla);
    return error;
}

/* Count a call as under way, and return 1, unless Python is about to exit. */
static int admit(void)
{
    PyThread_acquire_lock(lock, WAIT_LOCK);
    const int admitted = !closed;
    calls_under_way += admitted;
    PyThread_release_lock(lock);
    return admitted;
}

static void dismiss(void)
{
    PyThread_acquire_lock(lock, WAIT_LOCK);
    calls_under_way--;
    PyThread_release_lock(lock);
}

/* What XLA calls. It returns NULL, or an error. */
static void *handler(XlaCall *call)
{
    XlaExtension *extension = call->header.extension;
    if (extension && extension->type == XLA_METADATA_EXTENSION) { /* the handshake */
        extension->metadata->version.major = XLA_MAJOR_VERSION;
        extension->metadata->version.minor = XLA_OLDEST_MINOR_VERSION;
        extension->metadata->traits = 0;
        return NULL;
    }
    if (call->header.struct_size < sizeof(XlaCall) || call->attributes.count != 1
        || call->attributes.types[0] != XLA_STRING_ATTRIBUTE)
        return xla_error(call, XLA_INTERNAL, "singular_kalman does not know this kind of call");
    if (!admit())
        return xla_error(call, XLA_CANCELLED, "Python is exiting");
    void *error = run_in_python(call);
    dismiss();
    return error;
}

static PyObject *connect_receiver(PyObject *module, PyObject *arguments)
{
    PyObject *function;
    if (!PyArg_ParseTuple(arguments, "Ok", &function, &main_thread))
        return NULL;
    if (receiver)
        return PyErr_Format(PyExc_RuntimeError, "A receiver is connected already.");
    if (!(lock = PyThread_allocate_lock()))
        return PyErr_NoMemory();
    receiver = Py_NewRef(function);
    return PyCapsule_New((void *)handler, NULL, NULL);
}

static PyObject *close_to_calls(PyObject *module, PyObject *unused)
{
    if (!receiver)
        return PyLong_FromLong(0);
    PyThread_acquire_lock(lock, WAIT_LOCK);
    closed = 1;
    const int count = calls_under_way;
    PyThread_release_lock(lock);
    return PyLong_FromLong(count);
}

static PyMethodDef methods[] = {
    {"connect", connect_receiver, METH_VARARGS, "connect(receiver, main_thread) -> the handler"},
    {"close", close_to_calls, METH_NOARGS, "Refuse new calls, and count those under way."},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef_Slot slots[] = {
#ifdef Py_mod_gil
    {Py_mod_gil, Py_MOD_GIL_NOT_USED},
#endif
    {0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_xla_callback", NULL, 0, methods, slots};

PyMODINIT_FUNC PyInit__xla_callback(void) { return PyModuleDef_Init(&definition); }
