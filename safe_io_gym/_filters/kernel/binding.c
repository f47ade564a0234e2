/* Runs core.c from Python. Every size and buffer is checked here, so the core need check none. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

/* Where the loader can choose among them, the hot loops are also built for wider vectors. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && !defined(__SANITIZE_ADDRESS__)
#define SIO_HOT __attribute__((flatten, target_clones("avx2", "default")))
#endif

#include "core.c"

#define SIZES (sizeof(sio_sizes) / sizeof(int))
#define LARGEST_SIZE 100000
#define LARGEST_DATA 100000000 /* doubles; so every index fits an int */
#define LARGEST_CHANNELS 64

/* The interpreter's lock is held throughout a call, so one scratch serves all threads. */
typedef struct {
    PyObject_HEAD
    sio_shield shield;
    double *data, *work;
    PyObject *empty, *inputs, *decision;
} Kernel;

/* ---- Buffers ---- */

typedef struct {
    Py_buffer views[6];
    int count;
} Held;

static PyObject *release(Held *held, PyObject *result)
{
    while (held->count) PyBuffer_Release(&held->views[--held->count]);
    return result;
}

/* Return the memory of a contiguous array of `kind`, with `count` items unless that is negative. */
static void *hold(Held *held, PyObject *array, char kind, Py_ssize_t count, int writable)
{
    Py_buffer *view = &held->views[held->count];
    if (PyObject_GetBuffer(array, view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (writable ? PyBUF_WRITABLE : 0)))
        return NULL;
    held->count++;
    if (view->format[0] != kind || view->format[1] || (count >= 0 && view->len != count * view->itemsize)) {
        PyErr_Format(PyExc_ValueError, "expected %zd items of type '%c'", count, kind);
        return NULL;
    }
    return view->buf;
}

/* Copy a vector of `count` floats or doubles. Returns 0, and sets no error, for anything else. */
static int read_vector(PyObject *array, double *to, int count)
{
    Py_buffer view;
    char kind;
    if (PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)) {
        PyErr_Clear();
        return 0;
    }
    kind = view.format[0] && !view.format[1] && view.len == count * view.itemsize ? view.format[0] : 0;
    for (int i = 0; i < count && (kind == 'd' || kind == 'f'); i++)
        to[i] = kind == 'd' ? ((double *)view.buf)[i] : ((float *)view.buf)[i];
    PyBuffer_Release(&view);
    return kind == 'd' || kind == 'f';
}

static int all_finite(const double *x, int count)
{
    for (int i = 0; i < count; i++)
        if (!isfinite(x[i])) return 0;
    return 1;
}

static int takes(Py_ssize_t given, Py_ssize_t wanted)
{
    if (given != wanted) PyErr_Format(PyExc_TypeError, "expected %zd arguments", wanted);
    return given == wanted;
}

static double *hold_guard(Kernel *k, Held *held, PyObject *array)
{
    return hold(held, array, 'd', k->shield.n + k->shield.z.p + SIO_SLOTS, 1);
}

static PyObject *bad_vector(Held *held)
{
    if (!PyErr_Occurred()) PyErr_SetString(PyExc_ValueError, "a vector is of the wrong size or type");
    return release(held, NULL);
}

/* ---- Making one ---- */

static int consistent(const sio_sizes *z)
{
    const double n = (double)(z->m + z->p) * z->t_ini;
    const double widest = sio_max(z->predictor_width, z->policy_width), m = z->m, p = z->p;
    const double most = n * (z->rows + 2 * widest) + 2 * widest * (widest + m + p) +
                        z->faces * (z->horizon + m + p) + (m + p) * (n + z->choices + z->couplings);
    return z->method <= SIO_BACKUP && z->m >= 1 && z->m <= LARGEST_CHANNELS && z->p >= 1 &&
           z->p <= LARGEST_CHANNELS && z->t_ini >= 1 + (z->slews > 0) && z->rest_directions <= z->m &&
           z->rising + z->falling <= z->rows && (z->method != SIO_INTERVAL || z->m == 1) &&
           most < LARGEST_DATA;
}

static PyObject *kernel_new(PyTypeObject *type, PyObject *args, PyObject *keywords)
{
    PyObject *sizes, *data, *empty, *decision;
    Held held = {.count = 0};
    sio_sizes z;
    sio_shield counted;
    const int *numbers;
    const double *values;
    size_t length;
    Kernel *k;
    (void)keywords;
    if (!PyArg_ParseTuple(args, "OOOO!", &sizes, &data, &empty, &PyType_Type, &decision)) return NULL;
    if (!(numbers = hold(&held, sizes, 'i', SIZES, 0))) return release(&held, NULL);
    memcpy(&z, numbers, sizeof z);
    for (size_t i = 0; i < SIZES; i++)
        if (numbers[i] < 0 || numbers[i] > LARGEST_SIZE) return bad_vector(&held);
    if (!consistent(&z) || !PyType_IsSubtype((PyTypeObject *)decision, &PyTuple_Type))
        return bad_vector(&held);
    length = sio_bind(&counted, &z, NULL);
    if (!(values = hold(&held, data, 'd', (Py_ssize_t)length, 0))) return release(&held, NULL);
    if (!(k = (Kernel *)type->tp_alloc(type, 0))) return release(&held, NULL);
    k->empty = Py_NewRef(empty), k->decision = Py_NewRef(decision), k->inputs = PyLong_FromLong(z.m);
    k->data = PyMem_RawMalloc(length * sizeof(double));
    k->work = PyMem_RawCalloc(SIO_WORK(z), sizeof(double));
    if (!k->data || !k->work || !k->inputs) {
        Py_DECREF(k);
        return release(&held, PyErr_NoMemory());
    }
    sio_bind(&k->shield, &z, memcpy(k->data, values, length * sizeof(double)));
    return release(&held, (PyObject *)k);
}

static void kernel_free(Kernel *k)
{
    PyMem_RawFree(k->data), PyMem_RawFree(k->work);
    Py_XDECREF(k->empty);
    Py_XDECREF(k->inputs);
    Py_XDECREF(k->decision);
    Py_TYPE(k)->tp_free(k);
}

/* ---- Batches ---- */

static PyObject *kernel_h(Kernel *k, PyObject *const *args, Py_ssize_t given)
{
    Held held = {.count = 0};
    double *h, *xi;
    Py_ssize_t count;
    if (!takes(given, 2) || !(h = hold(&held, args[1], 'd', -1, 1))) return release(&held, NULL);
    count = held.views[0].len / (Py_ssize_t)sizeof *h;
    if (!(xi = hold(&held, args[0], 'd', count * k->shield.n, 0))) return release(&held, NULL);
    for (Py_ssize_t row = 0; row < count; row++) h[row] = sio_h(&k->shield, xi + row * k->shield.n, k->work);
    return release(&held, Py_NewRef(Py_None));
}

static PyObject *kernel_filter(Kernel *k, PyObject *const *args, Py_ssize_t given)
{
    const sio_shield *s = &k->shield;
    Held held = {.count = 0};
    double *h, *xi, *wish, *out;
    unsigned char *permitted = NULL;
    Py_ssize_t count;
    if (!takes(given, 5) || !(h = hold(&held, args[2], 'd', -1, 0))) return release(&held, NULL);
    count = held.views[0].len / (Py_ssize_t)sizeof *h;
    if (!(xi = hold(&held, args[0], 'd', count * s->n, 1)) ||
        !(wish = hold(&held, args[1], 'd', count * s->z.m, 0)) ||
        !(out = hold(&held, args[4], 'd', 4 * count, 1)) ||
        (args[3] != Py_None && !(permitted = hold(&held, args[3], '?', count * s->z.choices, 0))))
        return release(&held, NULL);
    for (Py_ssize_t row = 0; row < count; row++) {
        sio_verdict v = {0, 0, 0};
        out[row] = sio_filter(s, xi + row * s->n, wish + row * s->z.m, h[row],
                              permitted ? permitted + row * s->z.choices : NULL, 0, &v, k->work);
        out[count + row] = v.h, out[2 * count + row] = v.h_output, out[3 * count + row] = v.covered;
    }
    return release(&held, Py_NewRef(Py_None));
}

/* ---- One guard ---- */

static PyObject *accepted(Kernel *k, Held *held, double *guard, const double *u)
{
    PyTypeObject *type = (PyTypeObject *)k->decision;
    PyObject *array = PyObject_CallOneArg(k->empty, k->inputs), *fields[5], *decision;
    const double *slots = guard + k->shield.n + k->shield.z.p;
    double *applied = array ? hold(held, array, 'd', k->shield.z.m, 1) : NULL, decay;
    if (!applied) {
        Py_XDECREF(array);
        return release(held, NULL);
    }
    fields[4] = PyBool_FromLong(sio_accept(&k->shield, guard, u, applied, &decay, k->work));
    fields[0] = array, fields[1] = PyFloat_FromDouble(slots[SIO_H]);
    fields[2] = PyFloat_FromDouble(decay), fields[3] = PyBool_FromLong(slots[SIO_CHANGED] != 0);
    decision = fields[1] && fields[2] ? type->tp_alloc(type, 5) : NULL;
    for (int i = 0; i < 5; i++)
        if (decision) PyTuple_SET_ITEM(decision, i, fields[i]); else Py_XDECREF(fields[i]);
    return release(held, decision);
}

static PyObject *kernel_start(Kernel *k, PyObject *const *args, Py_ssize_t given)
{
    Held held = {.count = 0};
    double *guard, y[LARGEST_CHANNELS];
    if (!takes(given, 3) || !(guard = hold_guard(k, &held, args[0])) || !read_vector(args[1], y, k->shield.z.p))
        return bad_vector(&held);
    sio_start(&k->shield, guard, y, args[2] == Py_True, k->work);
    return release(&held, Py_NewRef(Py_None));
}

static PyObject *kernel_observe(Kernel *k, PyObject *const *args, Py_ssize_t given)
{
    Held held = {.count = 0};
    double *guard, y[LARGEST_CHANNELS];
    if (!takes(given, 2) || !(guard = hold_guard(k, &held, args[0])) || !read_vector(args[1], y, k->shield.z.p))
        return bad_vector(&held);
    sio_observe(&k->shield, guard, y);
    return release(&held, PyBool_FromLong(guard[k->shield.n + k->shield.z.p + SIO_SURPRISE] >= 0));
}

static PyObject *kernel_decide(Kernel *k, PyObject *const *args, Py_ssize_t given)
{
    Held held = {.count = 0};
    double *guard, u[LARGEST_CHANNELS];
    unsigned char *permitted = NULL;
    if (!takes(given, 3) || !(guard = hold_guard(k, &held, args[0])) || !read_vector(args[1], u, k->shield.z.m) ||
        (args[2] != Py_None && !(permitted = hold(&held, args[2], '?', k->shield.z.choices, 0))))
        return bad_vector(&held);
    if (!all_finite(u, k->shield.z.m)) return release(&held, Py_NewRef(Py_False));
    return release(&held, PyBool_FromLong(sio_decide(&k->shield, guard, u, permitted, 0, k->work)));
}

static PyObject *kernel_accept(Kernel *k, PyObject *const *args, Py_ssize_t given)
{
    Held held = {.count = 0};
    double *guard, u[LARGEST_CHANNELS];
    if (!takes(given, 2) || !(guard = hold_guard(k, &held, args[0])) || !read_vector(args[1], u, k->shield.z.m))
        return bad_vector(&held);
    return accepted(k, &held, guard, u);
}

static PyObject *kernel_step(Kernel *k, PyObject *const *args, Py_ssize_t given)
{
    Held held = {.count = 0};
    double *guard, u[LARGEST_CHANNELS], y[LARGEST_CHANNELS];
    if (!takes(given, 3) || !(guard = hold_guard(k, &held, args[0]))) return release(&held, NULL);
    if (!read_vector(args[1], u, k->shield.z.m) || !read_vector(args[2], y, k->shield.z.p) ||
        !all_finite(u, k->shield.z.m))
        return release(&held, Py_NewRef(Py_None));
    sio_observe(&k->shield, guard, y);
    if (!sio_decide(&k->shield, guard, u, NULL, 0, k->work))
        return release(&held, Py_NewRef(Py_False));
    return accepted(k, &held, guard, u);
}

#define METHOD(name) {#name, (PyCFunction)(void (*)(void))kernel_##name, METH_FASTCALL, NULL}

static PyMethodDef methods[] = {
    METHOD(h), METHOD(filter), METHOD(start), METHOD(observe), METHOD(decide), METHOD(accept),
    METHOD(step), {NULL, NULL, 0, NULL},
};

static PyTypeObject kernel_type = {
    PyVarObject_HEAD_INIT(NULL, 0).tp_name = "Kernel",
    .tp_basicsize = sizeof(Kernel),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = kernel_new,
    .tp_dealloc = (destructor)kernel_free,
    .tp_methods = methods,
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "binding", .m_size = -1};

PyMODINIT_FUNC PyInit_binding(void)
{
    PyObject *module = PyModule_Create(&definition);
    if (module && PyModule_AddType(module, &kernel_type)) Py_CLEAR(module);
    return module;
}
