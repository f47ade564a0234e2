/* The limits of the outputs and the inputs, and the window's shift: _limits/ and _data/. */

/* OPERATIONS in _limits/formula.py */
enum {
    SIO_CONSTANT, SIO_ABSOLUTE, SIO_SQRT, SIO_EXP, SIO_LOG, SIO_SIN, SIO_COS, SIO_TANH,
    SIO_ADD, SIO_SUBTRACT, SIO_MULTIPLY, SIO_DIVIDE, SIO_POWER, SIO_HYPOT, SIO_MINIMUM, SIO_MAXIMUM
};

static double sio_operate(int operation, double a, double b)
{
    switch (operation) {
    case SIO_ABSOLUTE: return fabs(a);
    case SIO_SQRT: return sqrt(a);
    case SIO_EXP: return exp(a);
    case SIO_LOG: return log(a);
    case SIO_SIN: return sin(a);
    case SIO_COS: return cos(a);
    case SIO_TANH: return tanh(a);
    case SIO_ADD: return a + b;
    case SIO_SUBTRACT: return a - b;
    case SIO_MULTIPLY: return a * b;
    case SIO_DIVIDE: return a / b;
    case SIO_POWER: return pow(a, b);
    case SIO_HYPOT: return hypot(a, b);
    default: /* as in NumPy, a NaN on either side is the result */
        if (!sio_finite(a + b) && (a != a || b != b)) return a + b;
        return operation == SIO_MINIMUM ? sio_min(a, b) : sio_max(a, b);
    }
}

/* FunctionLimit.margins. `values` begins with the outputs in the user's units, and has room for
 * the operations' values after them. */
static void sio_function_margins(const sio_shield *s, double *margins, double *values)
{
    for (int i = 0; i < s->z.operations; i++) {
        const double *row = s->operation + 3 * i;
        const int operation = (int)row[0];
        values[s->z.p + i] = operation == SIO_CONSTANT
            ? row[1] : sio_operate(operation, values[(int)row[1]], values[(int)row[2]]);
    }
    for (int f = 0; f < s->z.functions; f++) {
        const double margin = values[(int)s->result[f]] / s->result_scale[f];
        margins[f] = sio_finite(margin) ? margin : -SIO_HUGE;
    }
}

/* OutputLimits.broken, in the user's units. A missing reading is not known to break anything. */
static int sio_broken(const sio_shield *s, const double *y, double *work)
{
    const int p = s->z.p;
    int readable = 1;
    for (int f = 0; f < s->z.faces; f++) {
        double use = 0;
        for (int i = 0; i < p; i++)
            if (s->face[f * p + i] != 0) use += s->face[f * p + i] * y[i];
        if (use > s->face_bound[f]) return 1;
    }
    if (!s->z.functions) return 0;
    for (int i = 0; i < p; i++) readable &= sio_finite(y[i]);
    sio_copy(work + s->z.functions, y, p);
    sio_function_margins(s, work, work + s->z.functions);
    for (int f = 0; f < s->z.functions; f++)
        if ((readable ? work[f] : work[s->z.functions + (int)s->result[f]]) < 0) return 1;
    return 0;
}

/* windows.shifted, in place. The newest input stays, to be chosen anew. */
static void sio_shift(const sio_shield *s, double *xi, const double *y)
{
    const int split = s->slot + s->z.m, p = s->z.p;
    sio_copy(xi, xi + s->z.m, s->slot);
    sio_copy(xi + split, xi + split + p, s->n - split - p);
    sio_copy(xi + s->n - p, y, p);
}

/* Predictor.input_range: input i of the state `xi`, brought within its limits and du_limits. */
static double sio_in_range(const sio_shield *s, const double *xi, int i, double u)
{
    if (s->z.du_limits) {
        const double last = xi[s->slot - s->z.m + i];
        u = sio_clip(u, last + s->du_low[i], last + s->du_high[i]);
    }
    return sio_clip(u, s->low[i], s->high[i]);
}
