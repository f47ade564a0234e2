/* Runs core.c from Python. Every size and buffer is checked here, so the core need check none. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

/* Where the loader can choose among them, the hot loops are also built for wider vectors. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && !defined(__SANITIZE_ADDRESS__)
#define SIO_HOT __attribute__((flatten, target_clones("avx512f", "fma", "default")))
#define SIO_APART __attribute__((noinline))
#define SIO_PRAGMA(text) _Pragma(#text)
#define SIO_LANES SIO_PRAGMA(omp simd)
#define SIO_ANY_ORDER(...) SIO_PRAGMA(omp simd reduction(__VA_ARGS__))
#pragma GCC push_options
#pragma GCC target("fma")
#define SIO_NAMED(name) name##_fma
#include "layers.c"
#pragma GCC target("avx512f")
#define SIO_NAMED(name) name##_avx512f
#include "layers.c"
#pragma GCC pop_options
#define SIO_LAYERS \
    (__builtin_cpu_supports("avx512f") ? sio_layers_avx512f : __builtin_cpu_supports("fma") ? sio_layers_fma : sio_layers)
#endif

#include "core.c"
#include "active_rows.c"
#include "lanes.c"

#define SIZES (sizeof(sio_sizes) / sizeof(int))
#define LARGEST_SIZE 100000
#define LARGEST_DATA 100000000 /* doubles; so every index fits an int */
#define LARGEST_CHANNELS 64
#define CACHE_LINE 64 /* bytes; a block of floats that straddles two takes twice as long to load */

/* `work` serves all threads, as each holds the interpreter's lock while it uses that. */
typedef struct {
    PyObject_HEAD
    sio_shield shield;
    char *floats;
    double *data, *work, *centres, *scales; /* the last two follow `work` */
    int width;                              /* of a guard */
    PyObject *empty, *inputs, *decision;
} Kernel;

/* ---- Buffers ---- */

typedef struct {
    Py_buffer views[6];
    int count;
} Buffers;

static PyObject *release(Buffers *buffers, PyObject *result)
{
    while (buffers->count) PyBuffer_Release(&buffers->views[--buffers->count]);
    return result;
}

/* Return the memory of a contiguous array of `kind`, with `count` items unless that is negative. */
static void *hold(Buffers *buffers, PyObject *array, char kind, Py_ssize_t count, int writable)
{
    Py_buffer *view = &buffers->views[buffers->count];
    if (PyObject_GetBuffer(array, view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (writable ? PyBUF_WRITABLE : 0)))
        return NULL;
    buffers->count++;
    if (view->format[0] != kind || view->format[1] || (count >= 0 && view->len != count * view->itemsize)) {
        PyErr_Format(PyExc_ValueError, "expected %zd items of type '%c'", count, kind);
        return NULL;
    }
    return view->buf;
}

/* Copy a vector of `count` floats or doubles. Returns 0, and sets no error, for anything else. */
static int copy_vector(const Py_buffer *view, double *to, int count)
{
    const char kind = view->format[0];
    if ((kind != 'd' && kind != 'f') || view->format[1] || view->len != count * view->itemsize) return 0;
    for (int i = 0; i < count; i++) to[i] = kind == 'd' ? ((double *)view->buf)[i] : ((float *)view->buf)[i];
    return 1;
}

/* The same from any object. */
static int read_vector(PyObject *array, double *to, int count)
{
    Py_buffer view;
    int copied;
    if (PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)) {
        PyErr_Clear();
        return 0;
    }
    copied = copy_vector(&view, to, count);
    PyBuffer_Release(&view);
    return copied;
}

static int all_finite(const double *x, int count)
{
    for (int i = 0; i < count; i++)
        if (!sio_finite(x[i])) return 0;
    return 1;
}

static int takes(Py_ssize_t given, Py_ssize_t wanted)
{
    if (given != wanted) PyErr_Format(PyExc_TypeError, "expected %zd arguments", wanted);
    return given == wanted;
}

/* Return the rows of `width` doubles in an array, and set `count` to how many there are. */
static double *hold_rows(Buffers *buffers, PyObject *array, int width, Py_ssize_t *count, int writable)
{
    double *rows = hold(buffers, array, 'd', -1, writable);
    const Py_ssize_t items = rows ? buffers->views[buffers->count - 1].len / (Py_ssize_t)sizeof *rows : 0;
    *count = items / width;
    return items % width ? NULL : rows;
}

static PyObject *bad_vector(Buffers *buffers)
{
    if (!PyErr_Occurred()) PyErr_SetString(PyExc_ValueError, "a vector is of the wrong size or type");
    return release(buffers, NULL);
}

/* ---- Making one ---- */

static int fits_floats(const sio_sizes *z, int width)
{
    return !z->hardswish || (width % SIO_BLOCK == 0 && width <= SIO_WIDEST);
}

static int consistent(const sio_sizes *z)
{
    const int backup = z->method == SIO_BACKUP;
    return z->method <= SIO_BACKUP && z->m >= 1 && z->m <= LARGEST_CHANNELS && z->p >= 1 &&
           z->p <= LARGEST_CHANNELS && z->t_ini >= 1 + (z->du_limits > 0) && z->rest_directions <= z->m &&
           z->rising + z->falling <= z->rows && (z->method != SIO_INTERVAL || z->m == 1) &&
           (z->members == 1 || (backup && z->hardswish && z->members == SIO_MEMBERS)) &&
           (z->member_outputs == z->p || z->member_outputs == 2 * z->p) && z->sloped <= z->p && fits_floats(z, z->member_width) &&
           fits_floats(z, z->policy_width) && fits_floats(z, z->value_width) &&
           (!z->values || z->values == z->faces + z->functions);
}

static PyObject *kernel_new(PyTypeObject *type, PyObject *args, PyObject *keywords)
{
    PyObject *sizes, *data, *floats, *empty, *decision;
    Buffers buffers = {.count = 0};
    sio_sizes z;
    sio_shield counted;
    const int *numbers;
    const double *values;
    const float *weights;
    size_t length;
    Kernel *k;
    (void)keywords;
    if (!PyArg_ParseTuple(args, "OOOOO!", &sizes, &data, &floats, &empty, &PyType_Type, &decision)) return NULL;
    if (!(numbers = hold(&buffers, sizes, 'i', SIZES, 0))) return release(&buffers, NULL);
    memcpy(&z, numbers, sizeof z);
    for (size_t i = 0; i < SIZES; i++)
        if (numbers[i] < 0 || numbers[i] > (i == 1 ? LARGEST_DATA : LARGEST_SIZE)) return bad_vector(&buffers);
    if (!consistent(&z) || !PyType_IsSubtype((PyTypeObject *)decision, &PyTuple_Type))
        return bad_vector(&buffers);
    length = sio_bind(&counted, &z, NULL, NULL);
    if (length > LARGEST_DATA || counted.floats > LARGEST_DATA) return bad_vector(&buffers);
    if (!(values = hold(&buffers, data, 'd', (Py_ssize_t)length, 0))) return release(&buffers, NULL);
    if (!(weights = hold(&buffers, floats, 'f', (Py_ssize_t)counted.floats, 0))) return release(&buffers, NULL);
    if (!(k = (Kernel *)type->tp_alloc(type, 0))) return release(&buffers, NULL);
    k->empty = Py_NewRef(empty);
    k->decision = Py_NewRef(decision);
    k->inputs = PyLong_FromLong(z.m);
    k->data = PyMem_RawMalloc(length * sizeof(double));
    k->floats = PyMem_RawMalloc(counted.floats * sizeof(float) + CACHE_LINE);
    k->width = 2 * counted.n + z.p + z.m + SIO_SLOTS;
    k->work = PyMem_RawCalloc((size_t)z.work + ACTIVE_WORK(z) + 2 * (size_t)counted.n, sizeof(double));
    if (!k->data || !k->floats || !k->work || !k->inputs) {
        Py_DECREF(k);
        return release(&buffers, PyErr_NoMemory());
    }
    weights = memcpy(k->floats + -(uintptr_t)k->floats % CACHE_LINE, weights, counted.floats * sizeof(float));
    sio_bind(&k->shield, &z, memcpy(k->data, values, length * sizeof(double)), weights);
    k->centres = k->work + z.work + ACTIVE_WORK(z);
    k->scales = k->centres + counted.n;
    for (int i = 0, split = z.m * z.t_ini; i < counted.n; i++) {
        const int channel = i < split ? i % z.m : z.m + (i - split) % z.p;
        k->centres[i] = k->shield.centre[channel];
        k->scales[i] = k->shield.scale[channel];
    }
    return release(&buffers, (PyObject *)k);
}

static void kernel_free(Kernel *k)
{
    PyMem_RawFree(k->data);
    PyMem_RawFree(k->floats);
    PyMem_RawFree(k->work);
    Py_XDECREF(k->empty);
    Py_XDECREF(k->inputs);
    Py_XDECREF(k->decision);
    Py_TYPE(k)->tp_free(k);
}

/* ---- States of no episode ---- */

static PyObject *kernel_h(Kernel *k, PyObject *const *args, Py_ssize_t given)
{
    Buffers buffers = {.count = 0};
    double *h, *xi;
    Py_ssize_t count;
    if (!takes(given, 2) || !(h = hold(&buffers, args[1], 'd', -1, 1))) return release(&buffers, NULL);
    count = buffers.views[0].len / (Py_ssize_t)sizeof *h;
    if (!(xi = hold(&buffers, args[0], 'd', count * k->shield.n, 0))) return release(&buffers, NULL);
    for (Py_ssize_t row = 0; row < count; row++) h[row] = sio_h(&k->shield, xi + row * k->shield.n, k->work).h;
    return release(&buffers, Py_NewRef(Py_None));
}

/* NumpyBackend.answer for one row, with scratch after `guard`. Returns 0 if it leaves that to Python. */
static int answer(const Kernel *k, double *guard, const double *xi, const double *u, const double *y, double *out)
{
    const sio_shield *s = &k->shield;
    const int m = s->z.m;
    double *slots = sio_slots(s, guard), *work = guard + k->width;
    for (int i = 0; i < s->n; i++) guard[i] = (xi[i] - k->centres[i]) / k->scales[i];
    if (!all_finite(guard, s->n) || !all_finite(u, m)) return 0;
    sio_restart(s, guard, work);
    if (y) sio_observe(s, guard, y, work); else sio_shift(s, guard, sio_predicted(s, guard));
    if (!sio_decide(s, guard, u, NULL, 0, work)) return 0;
    out[m + OUT_CERTIFIED] = sio_accept(s, guard, u, out, work);
    out[m + OUT_H] = slots[SIO_H];
    out[m + OUT_DECAY] = slots[SIO_DECAY];
    out[m + OUT_CHANGED] = slots[SIO_CHANGED];
    return 1;
}

static void answer_all(const Kernel *k, double *work, Py_ssize_t count, const double *xi, const double *u,
                       const double *y, double *out)
{
    const sio_shield *s = &k->shield;
    const int m = s->z.m, fits_lanes = s->z.method == SIO_INTERVAL && !s->z.member_width && s->z.member_outputs == s->z.p;
    const Py_ssize_t in_lanes = fits_lanes ? count - count % LANES : 0;
    for (Py_ssize_t row = 0; row < count; row++, xi += s->n, u += m, y = y ? y + s->z.p : y, out += m + OUTS) {
        if (row < in_lanes && row % LANES == 0) lanes_answer(s, k->centres, k->scales, xi, u, y, out, work);
        if (row >= in_lanes || out[m + OUT_LEFT]) out[m + OUT_LEFT] = !answer(k, work, xi, u, y, out);
    }
}

static PyObject *kernel_answer(Kernel *k, PyObject *const *args, Py_ssize_t given)
{
    const sio_shield *s = &k->shield;
    Buffers buffers = {.count = 0};
    double *xi, *u, *y = NULL, *out, *work;
    Py_ssize_t count;
    if (!takes(given, 4) || !(xi = hold_rows(&buffers, args[0], s->n, &count, 0)) ||
        !(u = hold(&buffers, args[1], 'd', count * s->z.m, 0)) ||
        (args[2] != Py_None && !(y = hold(&buffers, args[2], 'd', count * s->z.p, 0))) ||
        !(out = hold(&buffers, args[3], 'd', count * (s->z.m + OUTS), 1)))
        return bad_vector(&buffers);
    work = PyMem_RawCalloc((size_t)k->width + s->z.work + LANES_WORK(s->n, s->z), sizeof *work);
    if (!work) return release(&buffers, PyErr_NoMemory());
    Py_BEGIN_ALLOW_THREADS
    answer_all(k, work, count, xi, u, y, out);
    Py_END_ALLOW_THREADS
    PyMem_RawFree(work);
    return release(&buffers, Py_NewRef(Py_None));
}

/* ---- Some rows of a table of guards. The methods are those of NumpyBackend. ---- */

typedef struct {
    Buffers buffers;
    double *table, *values; /* a row of `values` for each guard */
    const int *rows;        /* or NULL for all */
    Py_ssize_t count;
} Batch;

/* Take the arguments `table, rows, values`. Returns 0 if they do not fit together. */
static int hold_batch(Kernel *k, Batch *b, PyObject *const *args, int width)
{
    Py_ssize_t total;
    b->buffers.count = 0;
    b->rows = NULL;
    if (!(b->table = hold_rows(&b->buffers, args[0], k->width, &total, 1)) ||
        !(b->values = hold_rows(&b->buffers, args[2], width, &b->count, 0)))
        return 0;
    if (args[1] == Py_None) return b->count == total;
    if (!(b->rows = hold(&b->buffers, args[1], 'i', b->count, 0))) return 0;
    for (Py_ssize_t i = 0; i < b->count; i++)
        if (b->rows[i] < 0 || b->rows[i] >= total) return 0;
    return 1;
}

static Py_ssize_t row_of(const Batch *b, Py_ssize_t i) { return b->rows ? b->rows[i] : i; }
static double *guard_of(const Kernel *k, const Batch *b, Py_ssize_t i) { return b->table + row_of(b, i) * k->width; }

static PyObject *kernel_start(Kernel *k, PyObject *const *args, Py_ssize_t given)
{
    const int p = k->shield.z.p;
    Batch b;
    if (!takes(given, 4)) return NULL;
    if (!hold_batch(k, &b, args, p)) return bad_vector(&b.buffers);
    for (Py_ssize_t i = 0; i < b.count; i++)
        sio_start(&k->shield, guard_of(k, &b, i), b.values + i * p, args[3] == Py_True, k->work);
    return release(&b.buffers, Py_NewRef(Py_None));
}

static PyObject *kernel_observe(Kernel *k, PyObject *const *args, Py_ssize_t given)
{
    const int p = k->shield.z.p;
    int surprised = 0;
    Batch b;
    if (!takes(given, 3)) return NULL;
    if (!hold_batch(k, &b, args, p)) return bad_vector(&b.buffers);
    for (Py_ssize_t i = 0; i < b.count; i++)
        surprised |= sio_observe(&k->shield, guard_of(k, &b, i), b.values + i * p, k->work);
    return release(&b.buffers, PyBool_FromLong(surprised));
}

/* Returns the list of the rows that need a QP solver, or None if an action is not finite. */
static PyObject *kernel_decide(Kernel *k, PyObject *const *args, Py_ssize_t given)
{
    const int m = k->shield.z.m, choices = k->shield.z.choices;
    unsigned char *permitted = NULL;
    PyObject *undecided;
    Batch b;
    if (!takes(given, 4)) return NULL;
    if (!hold_batch(k, &b, args, m) ||
        (args[3] != Py_None && !(permitted = hold(&b.buffers, args[3], '?', b.count * choices, 0))))
        return bad_vector(&b.buffers);
    for (Py_ssize_t i = 0; i < b.count; i++)
        if (!all_finite(b.values + i * m, m)) return release(&b.buffers, Py_NewRef(Py_None));
    undecided = PyList_New(0);
    for (Py_ssize_t i = 0; undecided && i < b.count; i++) {
        const unsigned char *own = permitted ? permitted + i * choices : NULL;
        if (!sio_decide(&k->shield, guard_of(k, &b, i), b.values + i * m, own, 0, k->work)) {
            PyObject *row = PyLong_FromSsize_t(row_of(&b, i));
            if (!row || PyList_Append(undecided, row)) Py_CLEAR(undecided);
            Py_XDECREF(row);
        }
    }
    return release(&b.buffers, undecided);
}

static PyObject *kernel_accept(Kernel *k, PyObject *const *args, Py_ssize_t given)
{
    const int m = k->shield.z.m;
    int uncertified = 0;
    double *applied;
    Batch b;
    if (!takes(given, 4)) return NULL;
    if (!hold_batch(k, &b, args, m) || !(applied = hold(&b.buffers, args[3], 'd', b.count * m, 1)))
        return bad_vector(&b.buffers);
    for (Py_ssize_t i = 0; i < b.count; i++)
        uncertified |= !sio_accept(&k->shield, guard_of(k, &b, i), b.values + i * m, applied + i * m, k->work);
    return release(&b.buffers, PyBool_FromLong(uncertified));
}

/* ---- The only row of a table ---- */

/* Take a guard and the rows that may be active. Returns the plan as a list, or None if it declines. */
static PyObject *kernel_keep_active(Kernel *k, PyObject *const *args, Py_ssize_t given)
{
    const sio_sizes *z = &k->shield.z;
    Buffers buffers = {.count = 0};
    PyObject *plan;
    Py_ssize_t count;
    double *guard;
    const int *active;
    int fits;
    if (!takes(given, 2) || !(guard = hold(&buffers, args[0], 'd', k->width, 1)) ||
        !(active = hold(&buffers, args[1], 'i', -1, 0)))
        return release(&buffers, NULL);
    count = buffers.views[1].len / (Py_ssize_t)sizeof *active;
    fits = z->method == SIO_SOLVER && count > 0 && count <= MOST_ACTIVE;
    for (int i = 0; fits && i < count; i++) fits = active[i] >= 0 && active[i] < z->rows;
    if (!fits || !keep_active(&k->shield, guard, active, (int)count, k->work))
        return release(&buffers, Py_NewRef(Py_None));
    plan = PyList_New(z->plan);
    for (int i = 0; plan && i < z->plan; i++) {
        PyObject *move = PyFloat_FromDouble(k->work[z->m + i]);
        if (move) PyList_SET_ITEM(plan, i, move); else Py_CLEAR(plan);
    }
    return release(&buffers, plan);
}

/* Decide, and call `solve` where that needs a QP solver. Returns 0 if the call raised. */
static int decided(Kernel *k, double *guard, const double *u, PyObject *solve)
{
    PyObject *result;
    if (sio_decide(&k->shield, guard, u, NULL, 0, k->work)) return 1;
    result = PyObject_CallNoArgs(solve);
    Py_XDECREF(result);
    return result != NULL;
}

/* Accept the guard's verdict, and return it as a `Decision`. */
static PyObject *accepted(Kernel *k, Buffers *buffers, double *guard, const double *u)
{
    PyTypeObject *type = (PyTypeObject *)k->decision;
    PyObject *array = PyObject_CallOneArg(k->empty, k->inputs), *fields[5], *decision;
    const double *slots = sio_slots(&k->shield, guard);
    double *applied = array ? hold(buffers, array, 'd', k->shield.z.m, 1) : NULL;
    if (!applied) {
        Py_XDECREF(array);
        return release(buffers, NULL);
    }
    fields[4] = PyBool_FromLong(sio_accept(&k->shield, guard, u, applied, k->work));
    fields[0] = array;
    fields[1] = PyFloat_FromDouble(slots[SIO_H]);
    fields[2] = PyFloat_FromDouble(slots[SIO_DECAY]);
    fields[3] = PyBool_FromLong(slots[SIO_CHANGED] != 0);
    decision = fields[1] && fields[2] ? type->tp_alloc(type, 5) : NULL;
    for (int i = 0; i < 5; i++)
        if (decision) PyTuple_SET_ITEM(decision, i, fields[i]); else Py_XDECREF(fields[i]);
    return release(buffers, decision);
}

static PyObject *kernel_step(Kernel *k, PyObject *const *args, Py_ssize_t given)
{
    const sio_shield *s = &k->shield;
    Buffers buffers = {.count = 0};
    double *guard, u[LARGEST_CHANNELS], y[LARGEST_CHANNELS];
    if (!takes(given, 4) || !(guard = hold(&buffers, args[0], 'd', k->width, 1))) return release(&buffers, NULL);
    if (!read_vector(args[1], u, s->z.m) || !read_vector(args[2], y, s->z.p) || !all_finite(u, s->z.m))
        return release(&buffers, Py_NewRef(Py_None));
    sio_observe(s, guard, y, k->work);
    return decided(k, guard, u, args[3]) ? accepted(k, &buffers, guard, u) : release(&buffers, NULL);
}

static PyObject *kernel_act(Kernel *k, PyObject *const *args, Py_ssize_t given)
{
    const int m = k->shield.z.m;
    Buffers buffers = {.count = 0};
    Py_buffer *action = &buffers.views[2];
    double *guard, *bounds, u[LARGEST_CHANNELS] = {0}, applied[LARGEST_CHANNELS];
    int certified;
    if (!takes(given, 4) || !(guard = hold(&buffers, args[0], 'd', k->width, 1)) ||
        !(bounds = hold(&buffers, args[2], 'd', 2 * m, 0)) ||
        PyObject_GetBuffer(args[1], action, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | PyBUF_WRITABLE))
        return release(&buffers, NULL);
    buffers.count++;
    if (!copy_vector(action, u, m) || !all_finite(u, m)) return release(&buffers, Py_NewRef(Py_None));
    if (!decided(k, guard, u, args[3])) return release(&buffers, NULL);
    certified = sio_accept(&k->shield, guard, u, applied, k->work);
    for (int i = 0; i < m; i++) {
        const double value = sio_clip(applied[i], bounds[i], bounds[m + i]);
        if (action->format[0] == 'd') ((double *)action->buf)[i] = value; else ((float *)action->buf)[i] = (float)value;
    }
    return release(&buffers, PyBool_FromLong(certified));
}

static PyObject *kernel_sense(Kernel *k, PyObject *const *args, Py_ssize_t given)
{
    Buffers buffers = {.count = 0};
    double *guard, y[LARGEST_CHANNELS];
    const double *x;
    if (!takes(given, 2) || !(guard = hold(&buffers, args[0], 'd', k->width, 1))) return release(&buffers, NULL);
    if (!read_vector(args[1], y, k->shield.z.p)) return release(&buffers, Py_NewRef(Py_None));
    sio_observe(&k->shield, guard, y, k->work);
    x = sio_slots(&k->shield, guard);
    return release(&buffers, Py_BuildValue("dddddd", x[0], x[1], x[2], x[3], x[4], x[5]));
}

#define METHOD(name) {#name, (PyCFunction)(void (*)(void))kernel_##name, METH_FASTCALL, NULL}

static PyMethodDef methods[] = {
    METHOD(h), METHOD(answer), METHOD(start), METHOD(observe), METHOD(decide), METHOD(accept),
    METHOD(keep_active), METHOD(step), METHOD(act), METHOD(sense), {NULL, NULL, 0, NULL},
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
