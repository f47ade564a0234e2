/* The limits of the outputs and the inputs, and the window's shift: _limits/formula.py and _data/window.py. */

/* OPERATIONS in _limits/formula.py */
enum {
    SIO_CONSTANT, SIO_ABSOLUTE, SIO_SQRT, SIO_EXP, SIO_LOG, SIO_SIN, SIO_COS, SIO_TANH,
    SIO_ADD, SIO_SUBTRACT, SIO_MULTIPLY, SIO_DIVIDE, SIO_POWER, SIO_HYPOT, SIO_MINIMUM, SIO_MAXIMUM
};

/* Formula.evaluate. `values` begins with the outputs in the user's units, and has room for the
 * operations' values after them. */
static SIO_HOT void sio_formula(const sio_shield *s, sio_lanes *values)
{
    for (int i = 0; i < s->z.operations; i++) {
        const double *row = s->operation + 3 * i;
        const int operation = (int)row[0], is_constant = operation == SIO_CONSTANT;
        const double *a = values[is_constant ? 0 : (int)row[1]], *b = values[(int)row[2]];
        double *restrict c = values[s->z.p + i];
        switch (operation) {
        case SIO_CONSTANT: SIO_EACH c[l] = row[1]; break;
        case SIO_ABSOLUTE: SIO_EACH c[l] = fabs(a[l]); break;
        case SIO_SQRT: SIO_EACH c[l] = sqrt(a[l]); break;
        case SIO_EXP: SIO_EACH c[l] = exp(a[l]); break;
        case SIO_LOG: SIO_EACH c[l] = log(a[l]); break;
        case SIO_SIN: SIO_EACH c[l] = sin(a[l]); break;
        case SIO_COS: SIO_EACH c[l] = cos(a[l]); break;
        case SIO_TANH: SIO_EACH c[l] = tanh(a[l]); break;
        case SIO_ADD: SIO_EACH c[l] = a[l] + b[l]; break;
        case SIO_SUBTRACT: SIO_EACH c[l] = a[l] - b[l]; break;
        case SIO_MULTIPLY: SIO_EACH c[l] = a[l] * b[l]; break;
        case SIO_DIVIDE: SIO_EACH c[l] = a[l] / b[l]; break;
        case SIO_POWER: SIO_EACH c[l] = b[l] == 2 ? a[l] * a[l] : pow(a[l], b[l]); break;
        case SIO_HYPOT: SIO_EACH c[l] = sqrt(a[l] * a[l] + b[l] * b[l]); break;
        case SIO_MINIMUM: SIO_EACH c[l] = a[l] < b[l] || a[l] != a[l] ? a[l] : b[l]; break; /* NaN stays */
        default: SIO_EACH c[l] = a[l] > b[l] || a[l] != a[l] ? a[l] : b[l];
        }
    }
}

/* Window.breaks_a_limit, in the user's units. */
static int sio_broken(const sio_shield *s, const double *y, double *work)
{
    const int p = s->z.p;
    sio_lanes *values = (sio_lanes *)work;
    int readable = 1;
    for (int f = 0; f < s->z.faces; f++) {
        double use = 0;
        for (int i = 0; i < p; i++)
            if (s->face[f * p + i] != 0) use += s->face[f * p + i] * y[i];
        if (use > s->face_bound[f]) return 1;
    }
    if (s->z.functions <= s->z.learned) return 0;
    for (int i = 0; i < p; i++) readable &= sio_finite(y[i]);
    sio_spread(values, y, p);
    sio_formula(s, values);
    for (int f = 0; f < s->z.functions - s->z.learned; f++) {
        const double g = values[(int)s->result[f]][0];
        if (g < 0 || (readable && !sio_finite(g))) return 1;
    }
    return 0;
}

/* Window.shifted, in place. The newest input stays, to be chosen anew. */
static void sio_shift(const sio_shield *s, double *xi, const double *y)
{
    const int split = s->slot + s->z.m, p = s->z.p;
    sio_copy(xi, xi + s->z.m, s->slot);
    sio_copy(xi + split, xi + split + p, s->n - split - p);
    sio_copy(xi + s->n - p, y, p);
}

/* Window.input_range: input i of the state `xi`, brought within its limits and du_limits. */
static double sio_in_range(const sio_shield *s, const double *xi, int i, double u)
{
    if (s->z.du_limits) {
        const double last = xi[s->slot - s->z.m + i];
        u = sio_clip(u, last + s->du_low[i], last + s->du_high[i]);
    }
    return sio_clip(u, s->low[i], s->high[i]);
}

/* Choice c's squared distance from u, or SIO_HUGE if du_limits forbid it. */
static double sio_distance(const sio_shield *s, const double *xi, int c, const double *u)
{
    double sum = 0;
    for (int i = 0; i < s->z.m; i++) {
        const double value = s->choice[c * s->z.m + i];
        const double gap = value - sio_clip(u[i], -SIO_READABLE, SIO_READABLE);
        if (s->z.du_limits && fabs(sio_in_range(s, xi, i, value) - value) > SIO_FEASIBLE) return SIO_HUGE;
        sum += gap * gap;
    }
    return sum;
}

static void sio_take_choice(const sio_shield *s, int c, double *u) { sio_copy(u, s->choice + c * s->z.m, s->z.m); }

static int sio_nearest_choice(const sio_shield *s, const double *xi, const double *u)
{
    int nearest = 0;
    double least = SIO_HUGE;
    for (int c = 0; c < s->z.choices; c++) {
        const double distance = sio_distance(s, xi, c, u);
        if (distance < least) {
            least = distance;
            nearest = c;
        }
    }
    return nearest;
}

/* Window.admissible */
static void sio_admit(const sio_shield *s, const double *xi, double *u)
{
    const int m = s->z.m;
    const double *pivot = s->z.du_limits ? xi + s->slot - m : s->inner;
    double share = 1;
    for (int i = 0; i < m; i++) u[i] = sio_in_range(s, xi, i, u[i]);
    if (s->z.choices) {
        sio_take_choice(s, sio_nearest_choice(s, xi, u), u);
        return;
    }
    for (int f = 0; f < s->z.couplings; f++) {
        const double from = sio_dot(s->U + f * m, pivot, m), to = sio_dot(s->U + f * m, u, m);
        if (to > s->U_bound[f] && to > from)
            share = sio_min(share, sio_max(s->U_bound[f] - from, 0) / (to - from));
    }
    for (int i = 0; i < m && share < 1; i++) u[i] = pivot[i] + share * (u[i] - pivot[i]);
}
