/* The core of safe_io_gym's shields: C99, with no allocation and no global state.
 *
 * Each function follows the NumPy code named beside it, which is the reference. Values are scaled
 * unless they are said to be in the user's units. `work` is scratch of `sio_sizes.work` doubles.
 */
#include <float.h>
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if DBL_MANT_DIG != 53 || DBL_MAX_EXP != 1024
#error "The shield's tolerances need a double of 64 bits."
#endif
#if defined(__FAST_MATH__) || defined(_M_FP_FAST) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "The shield's checks need NaN and infinity. Compile this file without -ffast-math and its like."
#endif
/* This fails to compile under a flag that makes constants floats. */
typedef char sio_constants_must_be_doubles[sizeof 1.0 == sizeof(double) ? 1 : -1];

#ifndef SIO_HOT /* marks the functions that take most of the time */
#define SIO_HOT
#endif
#ifndef SIO_LANES /* marks a loop whose rounds are independent */
#define SIO_LANES
#endif
#ifndef SIO_ANY_ORDER /* marks a loop whose minima may be taken in any order */
#define SIO_ANY_ORDER(...)
#endif

#define SIO_ROUND_OFF 1e-12 /* these five are explained in _base/tolerances.py */
#define SIO_FEASIBLE 1e-9
#define SIO_AIM 2.5e-7
#define SIO_READABLE 1e9
#define SIO_HUGE 1e300
#define SIO_FAR 4.0 /* beyond this, a reading may also be off by its rounding */

#define SIO_FARTHEST 1e6 /* these four are explained in _backup/simulator.py */
#define SIO_WIDEST_MARGIN 2.0
#define SIO_SLOPE_STEP 1e-4
#define SIO_STEEPEST 100.0

#define SIO_CUTS 2      /* these five are explained in _backup/search.py */
#define SIO_SWEEPS 20
#define SIO_NARROWINGS 7
#define SIO_NUDGE 0.02
#define SIO_CLOSE 2e-3
#define SIO_LINGERING 0.1 /* explained in _backup/barrier.py */
#define SIO_BLOCK 16    /* these two are explained in _interfaces/network.py */
#define SIO_WIDEST 128
#define SIO_HALVINGS 50 /* of an interval, which take it down to round-off */

enum { SIO_SOLVER, SIO_INTERVAL, SIO_BACKUP };

/* A guard is a row of the table in _runtime/table.py, which explains these. */
enum {
    SIO_H, SIO_H_OUTPUT, SIO_DECAY, SIO_CHANGED, SIO_REASON, SIO_VIOLATED, SIO_WARMING_UP,
    SIO_DISTRUST, SIO_SURPRISE, SIO_ERROR, SIO_NEXT_H, SIO_NEXT_H_OUTPUT, SIO_COVERED, SIO_SLOTS
};
enum { SIO_CERTIFIED, SIO_WARMUP, SIO_SURPRISED, SIO_OUTSIDE, SIO_UNLOGGED, SIO_VIOLATION };

/* OPERATIONS in _limits/formula.py */
enum {
    SIO_CONSTANT, SIO_ABSOLUTE, SIO_SQRT, SIO_EXP, SIO_LOG, SIO_SIN, SIO_COS, SIO_TANH,
    SIO_ADD, SIO_SUBTRACT, SIO_MULTIPLY, SIO_DIVIDE, SIO_POWER, SIO_HYPOT, SIO_MINIMUM, SIO_MAXIMUM
};

/* SIZES in constants.py, which explains them. */
typedef struct {
    int method, work, m, p, t_ini, du_limits, rest_rounds, rest_leads, rest_directions;
    int faces, functions, operations;
    int members, member_width, member_outputs, hardswish;
    int rows, rising, falling;
    int particles, courses, horizon, sloped, policy_width, values, value_width, couplings, choices;
} sio_sizes;

/* A stack of networks. With hardswish, the weights after the first layer are floats. */
typedef struct {
    int in, width, out;
    size_t doubles, floats; /* of each network */
    const double *W;
    const float *F;
} sio_network;

typedef struct {
    sio_sizes z;
    sio_network member, policy, value;
    int n, slot, limits, features; /* `slot` is where the newest input stands in a state */
    size_t floats;
    double lambda_min, beta, steepest, factor, reserve;
    const double *centre, *scale, *user_low, *user_high, *low, *high, *du_low, *du_high;
    const double *face, *face_bound, *operation, *result, *result_scale;
    const double *bound, *rounding, *rest_input, *rest_probe, *rest_move, *rest_least;
    const double *H, *pull, *aim, *hard;
    const double *spread_low, *spread_high, *direction, *course, *sloped, *C;
    const double *allowance, *cover_low, *cover_high, *U, *U_bound, *inner, *choice;
} sio_shield;

typedef struct {
    double h, h_output;
    int covered;
} sio_verdict;

/* Lay out `count` networks, whose doubles begin at `at`. Returns where those end. */
static size_t sio_bind_networks(sio_shield *s, sio_network *f, int count, int in, int width, int out,
                                const double *data, size_t at, const float *floats)
{
    const size_t k = (size_t)width, padded = ((size_t)out + SIO_BLOCK - 1) / SIO_BLOCK * SIO_BLOCK;
    f->in = in, f->width = width, f->out = out;
    f->doubles = ((size_t)in + 1) * ((size_t)out + k) + (s->z.hardswish ? 0 : k * (k + 1 + (size_t)out));
    f->floats = s->z.hardswish ? k * (k + 1 + padded) : 0;
    f->W = data ? data + at : NULL;
    f->F = floats ? floats + s->floats : NULL;
    s->floats += (size_t)count * f->floats;
    return at + (size_t)count * f->doubles;
}

/* Point into the arrays of constants.py, and return the length of `data`. With NULL, only count. */
static size_t sio_bind(sio_shield *s, const sio_sizes *z, const double *data, const float *floats)
{
    const size_t m = (size_t)z->m, p = (size_t)z->p, n = (m + p) * (size_t)z->t_ini;
    const size_t r = (size_t)z->rest_directions, rows = (size_t)z->rows, faces = (size_t)z->faces;
    const size_t functions = (size_t)z->functions, couplings = (size_t)z->couplings;
    const size_t features = n + functions * (1 + (size_t)z->sloped);
    size_t at = 5;
#define SIO_TAKE(name, count) (s->name = data ? data + at : NULL, at += (count))
    memset(s, 0, sizeof *s);
    s->z = *z;
    s->n = (int)n;
    s->slot = z->m * (z->t_ini - 1);
    s->limits = z->faces + z->functions;
    s->features = (int)features;
    if (data) {
        s->lambda_min = data[0], s->beta = data[1], s->steepest = data[2];
        s->factor = data[3], s->reserve = data[4];
    }
    SIO_TAKE(centre, m + p), SIO_TAKE(scale, m + p), SIO_TAKE(user_low, m), SIO_TAKE(user_high, m);
    SIO_TAKE(low, m), SIO_TAKE(high, m), SIO_TAKE(du_low, m), SIO_TAKE(du_high, m);
    SIO_TAKE(face, faces * p), SIO_TAKE(face_bound, faces);
    SIO_TAKE(operation, 3 * (size_t)z->operations);
    SIO_TAKE(result, functions), SIO_TAKE(result_scale, functions);
    at = sio_bind_networks(s, &s->member, z->members, s->n, z->member_width, z->member_outputs, data, at, floats);
    SIO_TAKE(bound, p), SIO_TAKE(rounding, p), SIO_TAKE(rest_input, m);
    SIO_TAKE(rest_probe, r * p), SIO_TAKE(rest_move, r * m), SIO_TAKE(rest_least, r);
    SIO_TAKE(H, n * rows), SIO_TAKE(pull, rows), SIO_TAKE(aim, rows), SIO_TAKE(hard, rows);
    if (z->method != SIO_BACKUP) return at;
    SIO_TAKE(spread_low, p), SIO_TAKE(spread_high, p);
    SIO_TAKE(direction, (size_t)z->particles * p), SIO_TAKE(course, (size_t)z->courses * p);
    SIO_TAKE(sloped, (size_t)z->sloped);
    at = sio_bind_networks(s, &s->policy, 1, s->features, z->policy_width, z->m, data, at, floats);
    at = sio_bind_networks(s, &s->value, 1, s->features, z->value_width, z->values, data, at, floats);
    SIO_TAKE(C, faces * p), SIO_TAKE(allowance, ((size_t)z->horizon + 1) * (size_t)s->limits);
    SIO_TAKE(cover_low, m + p), SIO_TAKE(cover_high, m + p);
    SIO_TAKE(U, couplings * m), SIO_TAKE(U_bound, couplings), SIO_TAKE(inner, m);
    SIO_TAKE(choice, (size_t)z->choices * m);
#undef SIO_TAKE
    return at;
}

/* The parts of a guard that follow its extended state. */
static double *sio_predicted(const sio_shield *s, double *guard) { return guard + s->n; }
static double *sio_decided(const sio_shield *s, double *guard) { return guard + s->n + s->z.p; }
static double *sio_proposal(const sio_shield *s, double *guard) { return sio_decided(s, guard) + s->n; }
static double *sio_slots(const sio_shield *s, double *guard) { return sio_proposal(s, guard) + s->z.m; }

/* ---- Arithmetic ---- */

/* By its bits, which no compiler flag can reason away. */
static int sio_finite(double x)
{
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    return (bits >> 52 & 0x7ff) != 0x7ff;
}

static int sio_readable(double x) { return sio_finite(x) && fabs(x) < SIO_READABLE; }
static double sio_min(double a, double b) { return a < b ? a : b; }
static double sio_max(double a, double b) { return a > b ? a : b; }
static double sio_clip(double x, double low, double high) { return sio_min(sio_max(x, low), high); }
static double sio_snapped(double h) { return h < 0 && h >= -SIO_FEASIBLE ? 0.0 : h; }
static void sio_copy(double *to, const double *from, int count)
{
    for (int i = 0; i < count; i++) to[i] = from[i]; /* `to` may overlap `from` from below */
}

static double sio_dot(const double *a, const double *b, int count)
{
    double sum = 0;
    for (int i = 0; i < count; i++) sum += a[i] * b[i];
    return sum;
}

static double sio_least(const double *x, int count)
{
    double least = SIO_HUGE;
    SIO_ANY_ORDER(min : least)
    for (int i = 0; i < count; i++) least = sio_min(least, x[i]);
    return least;
}

/* y += x W, for W with `in` rows of `out` entries. */
static void sio_add_product(double *restrict y, const double *restrict x, const double *restrict W,
                            int in, int out)
{
    int i = 0;
    for (; i + 4 <= in; i += 4, W += 4 * out)
        for (int j = 0; j < out; j++)
            y[j] += (x[i] * W[j] + x[i + 1] * W[out + j]) +
                    (x[i + 2] * W[2 * out + j] + x[i + 3] * W[3 * out + j]);
    for (; i < in; i++, W += out)
        for (int j = 0; j < out; j++) y[j] += x[i] * W[j];
}

/* y = x W + b, where b follows W. Returns what follows b. */
static const double *sio_affine(double *y, const double *x, const double *W, int in, int out)
{
    sio_copy(y, W + in * out, out);
    sio_add_product(y, x, W, in, out);
    return W + (in + 1) * out;
}

/* The rest of a softsign network, from its first layer's sums in `hidden`. */
static void sio_softsign_layers(const sio_network *f, const double *W, double *y, double *hidden)
{
    double *second = hidden + f->width;
    for (int j = 0; j < f->width; j++) hidden[j] /= 1 + fabs(hidden[j]);
    W = sio_affine(second, hidden, W, f->width, f->width);
    for (int j = 0; j < f->width; j++) second[j] /= 1 + fabs(second[j]);
    sio_add_product(y, second, W, f->width, f->out);
}

static float sio_hardswish(float x)
{
    float gate = x * (1.0f / 6) + 0.5f;
    gate = gate > 0 ? gate : 0;
    return x * (gate < 1 ? gate : 1);
}

/* A block of columns of x W, for two rows x. Four partial sums of each keep a processor busy. */
static void sio_float_block(float sums[2][SIO_BLOCK], float x[2][SIO_WIDEST], const float *W, int in)
{
    float part[2][4][SIO_BLOCK] = {{{0}}};
    for (int i = 0; i < in; i += 4, W += 4 * SIO_BLOCK)
        SIO_LANES
        for (int j = 0; j < SIO_BLOCK; j++)
            for (int k = 0; k < 4; k++) {
                part[0][k][j] += x[0][i + k] * W[k * SIO_BLOCK + j];
                part[1][k][j] += x[1][i + k] * W[k * SIO_BLOCK + j];
            }
    for (int r = 0; r < 2; r++)
        SIO_LANES
        for (int j = 0; j < SIO_BLOCK; j++)
            sums[r][j] = (part[r][0][j] + part[r][1][j]) + (part[r][2][j] + part[r][3][j]);
}

/* The rest of a hardswish network, for one or two rows whose results lie `apart`. */
static void sio_hardswish_layers(const sio_network *f, const float *F, double *y, int apart, int rows,
                                 const double *hidden)
{
    const int width = f->width;
    const float *bias = F + width * width, *last = bias + width;
    float first[2][SIO_WIDEST], second[2][SIO_WIDEST], sums[2][SIO_BLOCK];
    for (int r = 0; r < 2; r++)
        for (int at = 0; at < width; at += SIO_BLOCK)
            SIO_LANES
            for (int j = 0; j < SIO_BLOCK; j++) first[r][at + j] = sio_hardswish((float)hidden[r % rows * width + at + j]);
    for (int at = 0; at < width; at += SIO_BLOCK) {
        sio_float_block(sums, first, F + at * width, width);
        for (int r = 0; r < 2; r++)
            SIO_LANES
            for (int j = 0; j < SIO_BLOCK; j++) second[r][at + j] = sio_hardswish(sums[r][j] + bias[at + j]);
    }
    for (int at = 0; at < f->out; at += SIO_BLOCK) {
        sio_float_block(sums, second, last + at * width, width);
        for (int r = 0; r < rows; r++)
            for (int j = at; j < f->out && j < at + SIO_BLOCK; j++) y[r * apart + j] += sums[r][j - at];
    }
}

/* Network.__call__ for one of a stack, on `rows` inputs that lie `x_apart`, and results `y_apart`. */
static SIO_HOT void sio_evaluate(const sio_shield *s, const sio_network *f, int index, int rows,
                                 double *y, int y_apart, const double *x, int x_apart, double *work)
{
    for (int row = 0; row < rows; row++) {
        const int second = s->z.hardswish && row % 2; /* of a pair */
        const double *W = sio_affine(y + row * y_apart, x + row * x_apart, f->W + (size_t)index * f->doubles, f->in, f->out);
        if (!f->width) continue;
        W = sio_affine(work + second * f->width, x + row * x_apart, W, f->in, f->width);
        if (!s->z.hardswish)
            sio_softsign_layers(f, W, y + row * y_apart, work);
        else if (second || row == rows - 1)
            sio_hardswish_layers(f, f->F + (size_t)index * f->floats, y + (row - second) * y_apart, y_apart, 1 + second, work);
    }
}

/* Predictor.predict: the members' mean. */
static void sio_predict(const sio_shield *s, double *y, const double *xi, double *work)
{
    for (int k = 0; k < s->z.members; k++) {
        sio_evaluate(s, &s->member, k, 1, work, 0, xi, 0, work + s->z.member_outputs);
        for (int i = 0; i < s->z.p; i++) y[i] = (k ? y[i] : 0) + work[i] / s->z.members;
    }
}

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
    for (int f = 0; f < s->z.faces; f++) {
        double use = 0;
        for (int i = 0; i < p; i++)
            if (s->face[f * p + i] != 0) use += s->face[f * p + i] * y[i];
        if (use > s->face_bound[f]) return 1;
    }
    if (!s->z.functions) return 0;
    for (int i = 0; i < p; i++)
        if (!sio_finite(y[i])) return 0;
    sio_copy(work + s->z.functions, y, p);
    sio_function_margins(s, work, work + s->z.functions);
    return sio_least(work, s->z.functions) < 0;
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

/* ---- One input and a maximal set: the QP of _invariant/step.py, in closed form ----
 *
 * The inputs that keep a floor form an interval, so the nearest is found by clipping.
 * H is held negated and by columns. Its rows come in three groups: those that the input raises,
 * those that it lowers, and the rest. `pull` is 1 / |the input's entry|.
 */

static void sio_slack(const sio_shield *s, double *slack, const double *xi)
{
    for (int i = 0; i < s->z.rows; i++) slack[i] = 1;
    sio_add_product(slack, xi, s->H, s->n, s->z.rows);
}

static sio_verdict sio_measure(const sio_shield *s, const double *slack, double u)
{
    const double *g = s->H + s->slot * s->z.rows, *hard = s->hard;
    double h = SIO_HUGE, out = SIO_HUGE;
    sio_verdict v;
    SIO_ANY_ORDER(min : h, out)
    for (int i = 0; i < s->z.rows; i++) {
        const double after = slack[i] + g[i] * u;
        h = sio_min(h, after), out = sio_min(out, after + hard[i]);
    }
    v.h_output = out < SIO_HUGE / 2 ? out : 1.0;
    v.h = sio_min(h, v.h_output), v.covered = 1;
    return v;
}

/* The inputs that keep `floor` are from ends[0] to ends[1]. Returns how fast a higher floor
 * shortens that interval. */
static double sio_interval(const sio_shield *s, const double *slack, double floor, double *ends)
{
    double pulls = 0;
    for (int side = 0, first = 0; side < 2; side++, first = s->z.rising) {
        double reach = SIO_HUGE, pull = 0;
        for (int i = first; i < first + (side ? s->z.falling : s->z.rising); i++) {
            const double end = (slack[i] - s->aim[i] - floor) * s->pull[i];
            if (end < reach) reach = end, pull = s->pull[i];
        }
        ends[1 - side] = side ? -reach : reach, pulls += pull;
    }
    return pulls;
}

/* Clip the proposal. Returns 0 where the QP's answer may be another. */
static SIO_HOT int sio_clipped(const sio_shield *s, const double *xi, double *slack, double proposal,
                               double h, double *u, sio_verdict *v)
{
    const int moved = s->z.rising + s->z.falling;
    double floor = (1 - s->lambda_min) * sio_max(h, 0), ends[2] = {0, 0};
    sio_slack(s, slack, xi);
    if (!(fabs(proposal) * s->steepest < SIO_HUGE)) return 0;
    *v = sio_measure(s, slack, *u = proposal);
    if (v->h >= floor - SIO_ROUND_OFF) return 1;
    floor = sio_max(sio_min(floor, sio_least(slack + moved, s->z.rows - moved)), 0);
    for (int round = 0; round <= moved; round++) { /* Newton's method on the interval's length */
        const double pulls = sio_interval(s, slack, floor, ends);
        if (ends[1] - ends[0] >= -SIO_ROUND_OFF || floor == 0) break;
        floor = sio_max(floor + (ends[1] - ends[0]) / pulls, 0);
    }
    *v = sio_measure(s, slack, *u = sio_clip(proposal, ends[0], ends[1]));
    if (floor > 0 && fabs(*u - proposal) * s->steepest * h * h > s->beta * (h - floor)) return 0;
    return ends[1] - ends[0] >= -SIO_ROUND_OFF && v->h >= floor - SIO_FEASIBLE;
}

static SIO_HOT double sio_polytope_h(const sio_shield *s, const double *xi, double *slack)
{
    sio_slack(s, slack, xi);
    return sio_least(slack, s->z.rows);
}

/* The other cases, by bisection, for a controller that has no QP solver: the best λ, or else the
 * admissible input with the most margin on the outputs. */
static sio_verdict sio_bisected(const sio_shield *s, const double *xi, const double *slack,
                                double proposal, double h, double *u)
{
    const int moved = s->z.rising + s->z.falling;
    const double *g = s->H + s->slot * s->z.rows;
    double low = 0, high = sio_min((1 - s->lambda_min) * h, sio_least(slack + moved, s->z.rows - moved));
    double ends[2] = {0, 0};
    sio_interval(s, slack, 0, ends);
    if (ends[0] <= ends[1]) {
        for (int round = 0; round < SIO_HALVINGS && high > 0; round++) {
            const double floor = (low + high) / 2, step = (high - low) / 8;
            double before, after;
            sio_interval(s, slack, floor, ends);
            before = sio_clip(proposal, ends[0], ends[1]);
            sio_interval(s, slack, floor + step, ends);
            after = sio_clip(proposal, ends[0], ends[1]);
            if (ends[0] > ends[1] || (after - before) * (after + before - 2 * proposal) * h * h >
                                         s->beta * step * (2 * (h - floor) - step))
                high = floor + step;
            else
                low = floor;
        }
        sio_interval(s, slack, low, ends);
        *u = sio_in_range(s, xi, 0, sio_clip(proposal, ends[0], ends[1]));
        return sio_measure(s, slack, *u);
    }
    low = sio_in_range(s, xi, 0, -SIO_HUGE), high = sio_in_range(s, xi, 0, SIO_HUGE);
    for (int round = 0; round < SIO_HALVINGS; round++) {
        double least = SIO_HUGE, slope = 0;
        *u = (low + high) / 2;
        for (int i = 0; i < moved; i++)
            if (slack[i] + g[i] * *u + s->hard[i] < least)
                least = slack[i] + g[i] * *u + s->hard[i], slope = g[i];
        if (slope == 0 ? proposal > *u : slope > 0) low = *u; else high = *u;
    }
    return sio_measure(s, slack, *u);
}

/* ---- The backup method: _backup/inputs.py, simulator.py, barrier.py and search.py ---- */

/* Choice c's squared distance from u, or SIO_HUGE if du_limits forbid it. */
static double sio_distance(const sio_shield *s, const double *xi, int c, const double *u)
{
    double sum = 0;
    for (int i = 0; i < s->z.m; i++) {
        const double value = (s->choice[c * s->z.m + i] - s->centre[i]) / s->scale[i];
        if (fabs(sio_in_range(s, xi, i, value) - value) > SIO_FEASIBLE) return SIO_HUGE;
        sum += (value - u[i]) * (value - u[i]);
    }
    return sum;
}

static void sio_take_choice(const sio_shield *s, int c, double *u)
{
    for (int i = 0; i < s->z.m; i++)
        u[i] = (s->choice[c * s->z.m + i] - s->centre[i]) / s->scale[i];
}

static int sio_nearest_choice(const sio_shield *s, const double *xi, const double *u)
{
    int nearest = 0;
    double least = SIO_HUGE;
    for (int c = 0; c < s->z.choices; c++) {
        const double distance = sio_distance(s, xi, c, u);
        if (distance < least) least = distance, nearest = c;
    }
    return nearest;
}

/* Inputs.admissible */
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

/* The margins in Simulator.function_features, with the output `moved` a small step on, unless that is negative. */
static void sio_scaled_functions(const sio_shield *s, double *margins, const double *y, int moved, double *work)
{
    const int m = s->z.m;
    for (int i = 0; i < s->z.p; i++)
        work[i] = s->centre[m + i] + s->scale[m + i] * (y[i] + (i == moved ? SIO_SLOPE_STEP : 0));
    sio_function_margins(s, margins, work);
    for (int f = 0; f < s->z.functions; f++)
        margins[f] = sio_clip(margins[f], -SIO_WIDEST_MARGIN, SIO_WIDEST_MARGIN);
}

/* Simulator.features: add the functions' margins and their slopes to the state that `x` begins with. */
static void sio_features(const sio_shield *s, double *x, double *work)
{
    const int functions = s->z.functions;
    const double *y = x + s->n - s->z.p;
    double *margins = x + s->n;
    if (functions) sio_scaled_functions(s, margins, y, -1, work);
    for (int i = 0; i < s->z.sloped; i++) {
        double *slopes = margins + (i + 1) * functions;
        sio_scaled_functions(s, slopes, y, (int)s->sloped[i], work);
        for (int f = 0; f < functions; f++)
            slopes[f] = sio_clip((slopes[f] - margins[f]) / SIO_SLOPE_STEP, -SIO_STEEPEST, SIO_STEEPEST);
    }
}

/* Simulator.margins, from the features `x`. */
static void sio_margins(const sio_shield *s, double *margins, const double *x)
{
    const int p = s->z.p;
    for (int f = 0; f < s->z.faces; f++) margins[f] = 1 - sio_dot(s->C + f * p, x + s->n - p, p);
    sio_copy(margins + s->z.faces, x + s->n, s->z.functions);
}

/* Barrier.action */
static void sio_backup_action(const sio_shield *s, const double *xi, double *u, double *work)
{
    sio_copy(work, xi, s->n);
    sio_features(s, work, work + s->features);
    sio_evaluate(s, &s->policy, 0, 1, u, 0, work, 0, work + s->features);
    sio_admit(s, xi, u);
}

/* The mean of `count` values that lie `stride` apart, and their standard deviation. */
static double sio_mean(const double *x, int count, int stride, double *deviation)
{
    double mean = 0, variance = 0;
    for (int k = 0; k < count; k++) mean += x[k * stride];
    mean /= count;
    if (!deviation) return mean;
    for (int k = 0; k < count; k++) variance += (x[k * stride] - mean) * (x[k * stride] - mean);
    *deviation = sqrt(variance / count);
    return mean;
}

/* Barrier.covers, for the particles' features `X`. */
static int sio_in_cover(const sio_shield *s, const double *X)
{
    const int m = s->z.m, p = s->z.p;
    for (int i = 0; i < m + p; i++) {
        const int place = i < m ? s->slot + i : s->n - p + i - m;
        const double mean = sio_mean(X + place, s->z.particles, s->features, NULL);
        if (!(mean >= s->cover_low[i] && mean <= s->cover_high[i])) return 0;
    }
    return 1;
}

/* Ensemble.agrees, from the members' outputs. */
static int sio_agree(const sio_shield *s, const double *outputs)
{
    for (int i = 0; i < s->z.p; i++) {
        double deviation;
        sio_mean(outputs + i, s->z.members, s->z.member_outputs, &deviation);
        if (!(deviation <= s->bound[i])) return 0;
    }
    return 1;
}

/* Simulator.advance, for particle k, whose member gave `out`. It is `size` spreads off their mean. */
static void sio_advance(const sio_shield *s, double *x, const double *out, int k, double size,
                        const double *course, double *work)
{
    const int p = s->z.p;
    for (int i = 0; i < p; i++) {
        double y = out[i] + course[i];
        if (s->z.member_outputs > p)
            y += size * s->direction[k * p + i] * exp(sio_clip(out[p + i], s->spread_low[i], s->spread_high[i]));
        work[i] = sio_clip(y, -SIO_FARTHEST, SIO_FARTHEST);
    }
    sio_shift(s, x, work);
    sio_features(s, x, work);
}

/* Barrier.roll_out, from `start` with `u` as its newest input. */
static sio_verdict sio_roll_out(const sio_shield *s, const double *start, const double *u,
                                double *margins, double *work)
{
    const int m = s->z.m, members = s->z.members, particles = s->z.particles, limits = s->limits;
    const int outputs = s->z.member_outputs, features = s->features;
    double *X = work, *each = X + particles * features, *out = each + particles * limits;
    double *extra = out + particles * outputs; /* each particle's input, or its value */
    double *shortfall = extra + particles * (m + limits);
    sio_verdict v = {0, 0, 1};
    work = shortfall + limits;
    sio_copy(X, start, s->n);
    sio_features(s, X, work);
    sio_margins(s, margins, X);
    for (int f = 0; f < limits; f++) margins[f] -= s->allowance[f], shortfall[f] = 0;
    for (int course = 0; course < s->z.courses; course++) {
        for (int k = 0; k < particles; k++) {
            sio_copy(X + k * features, start, s->n);
            sio_copy(X + k * features + s->slot, u, m);
        }
        for (int t = 1; t <= s->z.horizon; t++) {
            const double size = sqrt(t) - sqrt(t - 1);
            v.covered &= sio_in_cover(s, X);
            for (int k = 0; k < members; k++) /* at first, a member's particles are all alike */
                sio_evaluate(s, &s->member, k, t > 1 ? particles / members : 1, out + k * outputs,
                             members * outputs, X + k * features, members * features, work);
            if (t == 1) v.covered &= sio_agree(s, out);
            for (int k = 0; k < particles; k++) {
                const double *own = out + (t > 1 ? k : k % members) * outputs;
                sio_advance(s, X + k * features, own, k, size, s->course + course * s->z.p, work);
                sio_margins(s, each + k * limits, X + k * features);
            }
            if (t < s->z.horizon) {
                sio_evaluate(s, &s->policy, 0, particles, extra, m, X, features, work);
                for (int k = 0; k < particles; k++) {
                    sio_admit(s, X + k * features, extra + k * m);
                    sio_copy(X + k * features + s->slot, extra + k * m, m);
                }
            } else if (s->z.values) {
                sio_evaluate(s, &s->value, 0, particles, extra, limits, X, features, work);
                for (int i = 0; i < particles * limits; i++) each[i] -= extra[i] < 0 ? 0 : extra[i];
            }
            for (int f = 0; f < limits; f++) {
                double deviation, margin = sio_mean(each + f, particles, limits, &deviation);
                margin -= s->factor * deviation + s->allowance[t * limits + f];
                if (!sio_finite(margin)) margin = -SIO_HUGE;
                margins[f] = sio_min(margins[f], margin);
                shortfall[f] += sio_min(margin, 0) / (s->z.horizon * s->z.courses);
            }
        }
    }
    for (int f = 0; f < limits && outputs > s->z.p; f++)
        margins[f] = sio_max(margins[f] + SIO_LINGERING * shortfall[f], -SIO_HUGE);
    v.h = v.h_output = limits ? sio_least(margins, limits) : 1.0;
    return v;
}

/* BackupFilter.decide on discrete inputs. `permitted` may be NULL. */
static sio_verdict sio_choose(const sio_shield *s, const double *xi, const double *proposal, double floor,
                              const unsigned char *permitted, double *u, double *work)
{
    double *h = work, *margins = h + s->z.choices, least = SIO_HUGE;
    int best = -1, backup, c = sio_nearest_choice(s, xi, proposal);
    sio_verdict v;
    work = margins + s->limits;
    if (sio_distance(s, xi, c, proposal) == 0 && (!permitted || permitted[c])) {
        sio_take_choice(s, c, u);
        if ((v = sio_roll_out(s, xi, u, margins, work)).h >= floor) return v;
    }
    for (c = 0; c < s->z.choices; c++) {
        sio_take_choice(s, c, u);
        h[c] = -SIO_HUGE;
        if (sio_distance(s, xi, c, u) == 0 && (!permitted || permitted[c]))
            h[c] = sio_roll_out(s, xi, u, margins, work).h;
        if (best < 0 || h[c] > h[best]) best = c;
    }
    sio_backup_action(s, xi, u, work);
    backup = sio_nearest_choice(s, xi, u);
    if (s->z.values && h[best] < floor && h[backup] > -SIO_HUGE) best = backup;
    if (h[best] >= 0) {
        floor = sio_min(floor, h[best]);
        for (c = 0; c < s->z.choices; c++)
            if (h[c] >= floor && sio_distance(s, xi, c, proposal) < least)
                least = sio_distance(s, xi, c, proposal), best = c;
    } else if (h[backup] >= h[best] - SIO_CLOSE) {
        best = backup;
    }
    sio_take_choice(s, best, u);
    return sio_roll_out(s, xi, u, margins, work);
}

/* _cut: move `u` to the input nearest `proposal` at which the margins, linearised, are `floor`. */
static void sio_cut(const sio_shield *s, const double *xi, const double *proposal, double floor,
                    const double *margins, double *u, double *work)
{
    const int m = s->z.m, faces = s->limits;
    double *J = work, *need = J + faces * m, *weight = need + faces, *probe = weight + faces;
    double *free = probe + m;
    work = free + m;
    for (int i = 0; i < m; i++) {
        const double step = u[i] > 0 ? -SIO_NUDGE : SIO_NUDGE;
        sio_copy(probe, u, m), probe[i] += step;
        sio_roll_out(s, xi, probe, need, work);
        for (int f = 0; f < faces; f++) J[f * m + i] = (need[f] - margins[f]) / step;
    }
    for (int f = 0; f < faces; f++)
        need[f] = floor + SIO_CLOSE / 2 - margins[f] + sio_dot(J + f * m, u, m), weight[f] = 0;
    for (int i = 0; i < m; i++) u[i] = sio_in_range(s, xi, i, free[i] = proposal[i]);
    for (int sweep = 0; sweep < SIO_SWEEPS; sweep++)
        for (int f = 0; f < faces; f++) {
            const double *row = J + f * m, length = sio_dot(row, row, m) + SIO_FEASIBLE;
            const double change = sio_max((need[f] - sio_dot(row, u, m)) / length, -weight[f]);
            weight[f] += change;
            for (int i = 0; i < m; i++) u[i] = sio_in_range(s, xi, i, free[i] += change * row[i]);
        }
    sio_admit(s, xi, u);
}

/* _recover, from the backup's input `u`, with its verdict and its margins. `trial` is scratch. */
static sio_verdict sio_recover(const sio_shield *s, const double *xi, double *u, sio_verdict v,
                               double *margins, double *trial, double *work)
{
    sio_verdict next;
    if (s->z.member_outputs == s->z.p || s->z.values) return v;
    sio_copy(trial, u, s->z.m);
    sio_cut(s, xi, u, s->reserve, margins, trial, work);
    if (!((next = sio_roll_out(s, xi, trial, margins, work)).h > v.h + SIO_FEASIBLE)) return v;
    sio_copy(u, trial, s->z.m);
    return next;
}

/* along_a_line. `u` always holds an input that has passed, or else the backup's. */
static sio_verdict sio_search(const sio_shield *s, const double *xi, const double *proposal, double floor,
                              double *u, double *work)
{
    const int m = s->z.m;
    double *bad = work, *trial = bad + m, *margins = trial + m, *spare = margins + s->limits, h_bad;
    sio_verdict v, next;
    work = spare + s->limits;
    sio_copy(u, proposal, m), sio_admit(s, xi, u);
    if ((v = sio_roll_out(s, xi, u, margins, work)).h >= floor) return v;
    sio_copy(bad, u, m), h_bad = v.h;
    sio_backup_action(s, xi, u, work);
    if ((v = sio_roll_out(s, xi, u, spare, work)).h < 0) return sio_recover(s, xi, u, v, spare, trial, work);
    floor = sio_min(floor, v.h);
    if (h_bad >= floor) {
        sio_copy(u, bad, m);
        return sio_roll_out(s, xi, u, margins, work);
    }
    for (int round = 0; round < (m > 1 ? SIO_CUTS : 0); round++) {
        sio_copy(trial, bad, m);
        sio_cut(s, xi, proposal, floor, margins, trial, work);
        if ((next = sio_roll_out(s, xi, trial, margins, work)).h >= floor) {
            sio_copy(u, trial, m), v = next;
            break;
        }
        sio_copy(bad, trial, m), h_bad = next.h;
    }
    for (int round = 0; round < SIO_NARROWINGS && v.h - floor > SIO_CLOSE; round++) {
        double share = (v.h - floor - SIO_CLOSE / 2) / (v.h - h_bad);
        if (round % 2) share = sio_clip(share, 0.25, 0.75);
        for (int i = 0; i < m; i++) trial[i] = u[i] + share * (bad[i] - u[i]);
        if ((next = sio_roll_out(s, xi, trial, margins, work)).h >= floor)
            sio_copy(u, trial, m), v = next;
        else
            sio_copy(bad, trial, m), h_bad = next.h;
    }
    return v;
}

/* ---- Either method ---- */

/* Filter.h and Filter.covers */
static sio_verdict sio_h(const sio_shield *s, const double *xi, double *work)
{
    sio_verdict v = {0, 1, 1};
    if (s->z.method == SIO_BACKUP) return sio_roll_out(s, xi, xi + s->slot, work, work + s->limits);
    v.h = sio_snapped(sio_polytope_h(s, xi, work));
    return v;
}

/* Filter.decide, which writes the input into `xi`. Unless it must decide `alone`, it returns 0
 * for what it leaves to a QP solver. */
static int sio_filter(const sio_shield *s, double *xi, const double *proposal, double h,
                      const unsigned char *permitted, int alone, sio_verdict *v, double *work)
{
    double *u = work;
    work += s->z.m;
    if (s->z.method == SIO_BACKUP) {
        const double floor = sio_max((1 - s->lambda_min) * h, s->reserve);
        *v = s->z.choices ? sio_choose(s, xi, proposal, floor, permitted, u, work)
                          : sio_search(s, xi, proposal, floor, u, work);
    } else if (s->z.method == SIO_INTERVAL) {
        xi[s->slot] = 0;
        if (!sio_clipped(s, xi, work, *proposal, h, u, v)) {
            if (!alone) return 0;
            *v = sio_bisected(s, xi, work, sio_clip(*proposal, -SIO_FARTHEST, SIO_FARTHEST), h, u);
        }
        v->h = sio_snapped(v->h), v->h_output = sio_snapped(v->h_output);
    } else {
        return 0;
    }
    sio_copy(xi + s->slot, u, s->z.m);
    return 1;
}

/* ---- A guard: _runtime/numpy_backend.py. Arguments are in the user's units. ---- */

/* _reason */
static int sio_reason(const double *slots, double least_h, int covered)
{
    if (slots[SIO_DISTRUST] > 0) return SIO_SURPRISED;
    if (slots[SIO_WARMING_UP] > 0) return SIO_WARMUP;
    if (!(least_h >= 0)) return SIO_OUTSIDE;
    return covered ? SIO_CERTIFIED : SIO_UNLOGGED;
}

/* restart, from the scaled history that `guard` begins with */
static void sio_restart(const sio_shield *s, double *guard, double *work)
{
    double *slots = sio_slots(s, guard);
    const sio_verdict v = sio_h(s, guard, work);
    sio_predict(s, sio_predicted(s, guard), guard, work);
    sio_copy(sio_decided(s, guard), guard, s->n);
    for (int i = -s->z.m; i < SIO_SLOTS; i++) slots[i] = 0;
    slots[SIO_H] = v.h;
    slots[SIO_H_OUTPUT] = 1;
    slots[SIO_DECAY] = s->lambda_min;
    slots[SIO_REASON] = sio_reason(slots, v.h, v.covered);
}

/* Predictor.resting_state, for the outputs that `xi` already holds. */
static void sio_rest(const sio_shield *s, double *xi, double *work)
{
    const int m = s->z.m, p = s->z.p;
    double *u = work, *counts = u + m, *drift = counts + m, *ahead = drift + p;
    work = ahead + s->n;
    sio_copy(u, s->rest_input, m);
    for (int round = 0;; round++) {
        for (int lag = 0; lag < s->z.t_ini; lag++) sio_copy(xi + lag * m, u, m);
        if (round == s->z.rest_rounds) return;
        sio_copy(ahead, xi, s->n);
        sio_predict(s, drift, ahead, work);
        for (int lead = 1; lead < s->z.rest_leads; lead++) {
            for (int i = 0; i < p; i++) drift[i] = sio_clip(drift[i], -SIO_READABLE, SIO_READABLE);
            sio_shift(s, ahead, drift);
            sio_predict(s, drift, ahead, work);
        }
        for (int i = 0; i < p; i++) drift[i] = xi[s->n - p + i] - drift[i];
        for (int d = 0; d < s->z.rest_directions; d++) {
            const double needed = sio_dot(s->rest_probe + d * p, drift, p);
            if (!round) counts[d] = fabs(needed) > s->rest_least[d];
            for (int i = 0; i < m; i++) u[i] += counts[d] * needed * s->rest_move[d * m + i];
        }
        for (int i = 0; i < m; i++) u[i] = sio_clip(u[i], s->low[i], s->high[i]);
    }
}

/* start. Not for a shield that needs a solver. */
static void sio_start(const sio_shield *s, double *guard, const double *y, int at_rest, double *work)
{
    const int m = s->z.m, p = s->z.p, t_ini = s->z.t_ini;
    double *slots = sio_slots(s, guard);
    for (int i = 0; i < p; i++) {
        const double value = (y[i] - s->centre[m + i]) / s->scale[m + i];
        at_rest &= sio_readable(value);
        for (int lag = 0; lag < t_ini; lag++) guard[m * t_ini + lag * p + i] = sio_readable(value) ? value : 0;
    }
    sio_rest(s, guard, work);
    sio_restart(s, guard, work);
    if (t_ini == 1 && slots[SIO_H] < 0) { /* judge the reading by its best input */
        sio_verdict v = {-1, -1, 0};
        sio_filter(s, guard, sio_proposal(s, guard), 1, NULL, 1, &v, work);
        sio_restart(s, guard, work);
        slots[SIO_H] = v.h;
    }
    if (at_rest && t_ini > 1) return;
    slots[SIO_WARMING_UP] = t_ini;
    if (t_ini > 1) slots[SIO_REASON] = SIO_WARMUP;
}

/* observe */
static int sio_observe(const sio_shield *s, double *guard, const double *y, double *work)
{
    const int m = s->z.m, p = s->z.p;
    double *predicted = sio_predicted(s, guard), *slots = sio_slots(s, guard);
    int surprised = 0;
    sio_shift(s, guard, predicted);
    for (int i = p - 1; i >= 0; i--) {
        const double value = (y[i] - s->centre[m + i]) / s->scale[m + i];
        const double size = fabs(predicted[i]), error = fabs(value - predicted[i]);
        const double allowed = s->bound[i] + (size > SIO_FAR ? size * s->rounding[i] : 0);
        const int readable = sio_readable(value);
        guard[s->n - p + i] = readable ? value : sio_clip(predicted[i], -SIO_READABLE, SIO_READABLE);
        if (readable && (slots[SIO_WARMING_UP] > 0 || error <= allowed)) continue;
        surprised = 1;
        slots[SIO_SURPRISE] = i;
        slots[SIO_ERROR] = readable ? error : -1;
        slots[SIO_DISTRUST] = s->z.t_ini;
    }
    slots[SIO_WARMING_UP] = sio_max(slots[SIO_WARMING_UP] - 1, 0);
    slots[SIO_VIOLATED] = sio_broken(s, y, work);
    if (slots[SIO_REASON] == SIO_CERTIFIED && (surprised || slots[SIO_VIOLATED] != 0))
        slots[SIO_REASON] = surprised ? SIO_SURPRISED : SIO_VIOLATION;
    return surprised;
}

/* decide, for a finite `u`. Returns 0 as `sio_filter` does. */
static int sio_decide(const sio_shield *s, double *guard, const double *u,
                      const unsigned char *permitted, int alone, double *work)
{
    double *slots = sio_slots(s, guard), *proposal = sio_proposal(s, guard);
    sio_verdict v;
    for (int i = 0; i < s->z.m; i++)
        proposal[i] = sio_clip((u[i] - s->centre[i]) / s->scale[i], -SIO_HUGE, SIO_HUGE);
    if (!sio_filter(s, guard, proposal, slots[SIO_H], permitted, alone, &v, work)) return 0;
    slots[SIO_NEXT_H] = v.h;
    slots[SIO_NEXT_H_OUTPUT] = v.h_output;
    slots[SIO_COVERED] = v.covered;
    return 1;
}

static double sio_decay(const sio_shield *s, double before, double h)
{
    if (h < (1 - s->lambda_min) * before - SIO_ROUND_OFF) return h > 0 ? 1 - h / before : 1;
    return s->lambda_min;
}

/* accept. Returns whether the step is certified. */
static int sio_accept(const sio_shield *s, double *guard, const double *u, double *applied, double *work)
{
    const int m = s->z.m;
    const double *chosen = guard + s->slot;
    double *slots = sio_slots(s, guard);
    const double before = slots[SIO_H], h = slots[SIO_NEXT_H];
    slots[SIO_CHANGED] = 0;
    for (int i = 0; i < m; i++)
        if (chosen[i] != sio_proposal(s, guard)[i]) slots[SIO_CHANGED] = 1;
    if (slots[SIO_CHANGED] == 0)
        sio_copy(applied, u, m);
    else if (s->z.choices)
        sio_copy(applied, s->choice + m * sio_nearest_choice(s, guard, chosen), m);
    else
        for (int i = 0; i < m; i++)
            applied[i] = sio_clip(chosen[i] * s->scale[i] + s->centre[i], s->user_low[i], s->user_high[i]);
    slots[SIO_DECAY] = sio_decay(s, before, h);
    slots[SIO_REASON] = sio_reason(slots, sio_min(before, h), slots[SIO_COVERED] != 0);
    slots[SIO_H] = h;
    slots[SIO_H_OUTPUT] = slots[SIO_NEXT_H_OUTPUT];
    slots[SIO_DISTRUST] = sio_max(slots[SIO_DISTRUST] - 1, 0);
    sio_copy(sio_decided(s, guard), guard, s->n);
    sio_predict(s, sio_predicted(s, guard), guard, work);
    return slots[SIO_REASON] == SIO_CERTIFIED;
}
