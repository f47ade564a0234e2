/* Runs core.c from Python. Every size and buffer is checked here, so the core need check none. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

/* Where the loader can choose among them, the hot loops are also built for wider vectors. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && !defined(__SANITIZE_ADDRESS__)
#define SIO_HOT __attribute__((flatten, target_clones("fma", "default")))
#define SIO_PRAGMA(text) _Pragma(#text)
#else
#define SIO_PRAGMA(text)
#endif
#define SIO_ANY_ORDER(...) SIO_PRAGMA(omp simd reduction(__VA_ARGS__))

#include "core.c"
#include "lanes.c"

#define SIZES (sizeof(sio_sizes) / sizeof(int))
#define LARGEST_SIZE 100000
#define LARGEST_DATA 100000000 /* doubles; so every index fits an int */
#define LARGEST_CHANNELS 64

/* The interpreter's lock is held throughout a call, so one scratch serves all threads. */
typedef struct {
    PyObject_HEAD
    sio_shield shield;
    double *data, *work, *guard, *centres, *scales; /* the last three follow `work` */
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
    size_t length, scratch;
    Kernel *k;
    (void)keywords;
    if (!PyArg_ParseTuple(args, "OOOO!", &sizes, &data, &empty, &PyType_Type, &decision)) return NULL;
    if (!(numbers = hold(&held, sizes, 'i', SIZES, 0))) return release(&held, NULL);
    memcpy(&z, numbers, sizeof z);
    for (size_t i = 0; i < SIZES; i++)
        if (numbers[i] < 0 || numbers[i] > LARGEST_SIZE) return bad_vector(&held);
    if (!consistent(&z) || !PyType_IsSubtype((PyTypeObject *)decision, &PyTuple_Type))
        return bad_vector(&held);
    length = sio_bind(&counted, &z, NULL), scratch = SIO_WORK(z) + LANES_WORK(counted.n, z);
    if (!(values = hold(&held, data, 'd', (Py_ssize_t)length, 0))) return release(&held, NULL);
    if (!(k = (Kernel *)type->tp_alloc(type, 0))) return release(&held, NULL);
    k->empty = Py_NewRef(empty), k->decision = Py_NewRef(decision), k->inputs = PyLong_FromLong(z.m);
    k->data = PyMem_RawMalloc(length * sizeof(double));
    k->work = PyMem_RawCalloc(scratch + 3 * (size_t)counted.n + z.p + SIO_SLOTS, sizeof(double));
    if (!k->data || !k->work || !k->inputs) {
        Py_DECREF(k);
        return release(&held, PyErr_NoMemory());
    }
    sio_bind(&k->shield, &z, memcpy(k->data, values, length * sizeof(double)));
    k->centres = k->work + scratch, k->scales = k->centres + counted.n, k->guard = k->scales + counted.n;
    for (int i = 0, split = z.m * z.t_ini; i < counted.n; i++) {
        const int channel = i < split ? i % z.m : z.m + (i - split) % z.p;
        k->centres[i] = k->shield.centre[channel], k->scales[i] = k->shield.scale[channel];
    }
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

/* The stateless filter, in the user's units. Returns 0 for a row that it leaves to Python. */
static int answer(Kernel *k, const double *xi, const double *u, const double *y, double *out)
{
    const sio_shield *s = &k->shield;
    const int m = s->z.m;
    double *guard = k->guard, *slots = guard + s->n + s->z.p;
    for (int i = 0; i < s->n; i++) guard[i] = (xi[i] - k->centres[i]) / k->scales[i];
    if (!all_finite(guard, s->n) || !all_finite(u, m)) return 0;
    sio_predict(s, guard + s->n, guard, k->work);
    slots[SIO_H] = sio_h(s, guard, k->work), slots[SIO_WARMING_UP] = slots[SIO_DOUBT] = 0;
    if (y) sio_observe(s, guard, y); else sio_shift(s, guard, guard + s->n);
    if (!sio_decide(s, guard, u, NULL, 0, k->work)) return 0;
    out[m + OUT_CERTIFIED] = sio_conclude(s, guard, u, out, out + m + OUT_DECAY);
    out[m + OUT_H] = slots[SIO_H], out[m + OUT_CHANGED] = slots[SIO_CHANGED];
    return 1;
}

static void answer_all(Kernel *k, Py_ssize_t count, const double *xi, const double *u,
                       const double *y, double *out)
{
    const sio_shield *s = &k->shield;
    const int m = s->z.m, fits_lanes = s->z.method == SIO_INTERVAL && !s->z.predictor_width;
    const Py_ssize_t in_lanes = fits_lanes ? count - count % LANES : 0;
    for (Py_ssize_t row = 0; row < count; row++, xi += s->n, u += m, y = y ? y + s->z.p : y, out += m + OUTS) {
        if (row < in_lanes && row % LANES == 0) lanes_answer(s, k->centres, k->scales, xi, u, y, out, k->work);
        if (row >= in_lanes || out[m + OUT_LEFT]) out[m + OUT_LEFT] = !answer(k, xi, u, y, out);
    }
}

/* Return the rows of `width` doubles in an array, and set `count` to how many there are. */
static double *hold_rows(Held *held, PyObject *array, int width, Py_ssize_t *count, int writable)
{
    double *rows = hold(held, array, 'd', -1, writable);
    *count = rows ? held->views[held->count - 1].len / (Py_ssize_t)sizeof *rows / width : 0;
    return rows;
}

static PyObject *kernel_answer(Kernel *k, PyObject *const *args, Py_ssize_t given)
{
    const sio_shield *s = &k->shield;
    Held held = {.count = 0};
    double *xi, *u, *y = NULL, *out;
    Py_ssize_t count;
    if (!takes(given, 4) || !(xi = hold_rows(&held, args[0], s->n, &count, 0)) ||
        !(u = hold(&held, args[1], 'd', count * s->z.m, 0)) ||
        (args[2] != Py_None && !(y = hold(&held, args[2], 'd', count * s->z.p, 0))) ||
        !(out = hold(&held, args[3], 'd', count * (s->z.m + OUTS), 1)))
        return release(&held, NULL);
    answer_all(k, count, xi, u, y, out);
    return release(&held, Py_NewRef(Py_None));
}

/* Do one part of a step for some rows of a table of guards. Its result for each goes to `out`. */
enum { START_AT_REST, START, OBSERVE, DECIDE, ACCEPT };

static PyObject *kernel_each(Kernel *k, PyObject *const *args, Py_ssize_t given)
{
    const sio_shield *s = &k->shield;
    const int m = s->z.m, width = s->n + s->z.p + SIO_SLOTS;
    const long part = takes(given, 6) ? PyLong_AsLong(args[0]) : -1;
    const int in = part < DECIDE ? s->z.p : m, outs = part == ACCEPT ? m + OUTS : 1;
    Held held = {.count = 0};
    double *guards, *values, *out;
    const int *rows;
    unsigned char *permitted = NULL;
    Py_ssize_t total, count;
    if (part < 0 || part > ACCEPT || !(guards = hold_rows(&held, args[1], width, &total, 1)) ||
        !(values = hold_rows(&held, args[3], in, &count, 0)) || !(rows = hold(&held, args[2], 'i', count, 0)) ||
        (args[4] != Py_None && !(permitted = hold(&held, args[4], '?', count * s->z.choices, 0))) ||
        !(out = hold(&held, args[5], 'd', count * outs, 1)))
        return bad_vector(&held);
    for (Py_ssize_t i = 0; i < count; i++, values += in, out += outs) {
        const int row = rows[i];
        double *guard, *slots;
        if (row < 0 || row >= total) return bad_vector(&held);
        guard = guards + (Py_ssize_t)row * width, slots = guard + s->n + s->z.p;
        if (part < OBSERVE) {
            sio_start(s, guard, values, part == START_AT_REST, k->work);
        } else if (part == OBSERVE) {
            sio_observe(s, guard, values), *out = slots[SIO_SURPRISE] >= 0;
        } else if (part == DECIDE) {
            *out = all_finite(values, m) &&
                   sio_decide(s, guard, values, permitted ? permitted + i * s->z.choices : NULL, 0, k->work);
        } else {
            const int trusted = slots[SIO_DOUBT] == 0;
            out[m + OUT_CERTIFIED] = sio_accept(s, guard, values, out, out + m + OUT_DECAY, k->work);
            out[m + OUT_H] = slots[SIO_H], out[m + OUT_CHANGED] = slots[SIO_CHANGED];
            out[m + OUT_LEFT] = trusted && !(slots[SIO_H] >= 0 && slots[SIO_COVERED]);
        }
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
    METHOD(step), METHOD(answer), METHOD(each), {NULL, NULL, 0, NULL},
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
