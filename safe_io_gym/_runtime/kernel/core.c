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

#ifndef SIO_LAYERS /* layers.c comes before this file */
#define SIO_LAYERS sio_layers
#endif
#ifndef SIO_HOT /* marks the functions that take most of the time */
#define SIO_HOT
#endif
#ifndef SIO_APART /* marks what those call, but gain nothing by taking in */
#define SIO_APART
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
#define SIO_LINGERING 0.1 /* these three are explained in _backup/barrier.py */
#define SIO_DISAGREEMENT_DOUBT 3.0
#define SIO_SPREAD_DOUBT 2.0
#define SIO_AFTER_VIOLATION 0.25 /* these three are explained in _runtime/numpy_backend.py */
#define SIO_AFTER_EXIT 0.05
#define SIO_FADING (0.25 / 2000)
#define SIO_HALVINGS 50 /* of an interval, which take it down to round-off */

/* A roll-out keeps each value of its particles side by side, so that a compiler turns a loop over
 * them into vector instructions. Member k moves the particles k and k + SIO_MEMBERS. With a single
 * member, all particles are alike. */
#define SIO_MEMBERS 4 /* as in _backup/ensemble.py */
#define SIO_PARTICLES (2 * SIO_MEMBERS)
#define SIO_EACH SIO_LANES for (int l = 0; l < SIO_PARTICLES; l++)
typedef double sio_lanes[SIO_PARTICLES];

enum { SIO_SOLVER, SIO_INTERVAL, SIO_BACKUP };

/* A guard is a row of the table in _runtime/table.py, which explains these. */
enum {
    SIO_H, SIO_H_OUTPUT, SIO_DECAY, SIO_CHANGED, SIO_REASON, SIO_VIOLATED, SIO_WARMING_UP,
    SIO_DISTRUST, SIO_SURPRISE, SIO_ERROR, SIO_CAUTION, SIO_NEXT_H, SIO_NEXT_H_OUTPUT, SIO_COVERED, SIO_SLOTS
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
    int rows, rising, falling, plan;
    int courses, horizon, sloped, policy_width, values, value_width, couplings, choices;
} sio_sizes;

/* A stack of `count` networks. In `W`, their affine parts are interleaved, and softsign layers
 * follow. `F` has hardswish layers, as layers.c reads them. */
typedef struct {
    int count, in, width, out;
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
    const double *allowance, *cover_low, *cover_high, *U, *U_bound, *inner, *choice, *user_choice;
} sio_shield;

typedef struct {
    double h, h_output;
    int covered;
} sio_verdict;

/* Lay out `count` networks, whose doubles begin at `at`. Returns where those end. */
static size_t sio_bind_networks(sio_shield *s, sio_network *f, int count, int in, int width, int out,
                                const double *data, size_t at, const float *floats)
{
    const size_t k = (size_t)width, rows = (size_t)in + 1;
    const size_t padded = ((size_t)out + SIO_BLOCK - 1) / SIO_BLOCK * SIO_BLOCK;
    f->count = count, f->in = in, f->width = width, f->out = out;
    f->W = data ? data + at : NULL;
    f->F = floats ? floats + s->floats : NULL;
    if (s->z.hardswish && width) s->floats += (size_t)count * (k * rows + (k + 1) * (k + padded));
    return at + (size_t)count * rows * (size_t)out + (s->z.hardswish ? 0 : k * (rows + k + 1 + (size_t)out));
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
    SIO_TAKE(H, (n + (size_t)z->plan) * rows), SIO_TAKE(pull, rows), SIO_TAKE(aim, rows), SIO_TAKE(hard, rows);
    if (z->method != SIO_BACKUP) return at;
    SIO_TAKE(spread_low, p), SIO_TAKE(spread_high, p);
    SIO_TAKE(direction, SIO_PARTICLES * p), SIO_TAKE(course, (size_t)z->courses * p);
    SIO_TAKE(sloped, (size_t)z->sloped);
    at = sio_bind_networks(s, &s->policy, 1, s->features, z->policy_width, z->m, data, at, floats);
    at = sio_bind_networks(s, &s->value, 1, s->features, z->value_width, z->values, data, at, floats);
    SIO_TAKE(C, faces * p), SIO_TAKE(allowance, ((size_t)z->horizon + 1) * (size_t)s->limits);
    SIO_TAKE(cover_low, m + p), SIO_TAKE(cover_high, m + p);
    SIO_TAKE(U, couplings * m), SIO_TAKE(U_bound, couplings), SIO_TAKE(inner, m);
    SIO_TAKE(choice, (size_t)z->choices * m), SIO_TAKE(user_choice, (size_t)z->choices * m);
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

static int sio_place_of_least(const double *x, int count)
{
    int place = 0;
    for (int i = 1; i < count; i++)
        if (x[i] < x[place]) place = i;
    return place;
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

/* ---- Networks, on the particles of a roll-out ---- */

static void sio_gather(double *to, sio_lanes *from, int lane, int count)
{
    for (int i = 0; i < count; i++) to[i] = from[i][lane];
}

static void sio_spread(sio_lanes *to, const double *from, int count)
{
    for (int i = 0; i < count; i++) SIO_EACH to[i][l] = from[i];
}

static double sio_mean(const double *x)
{
    return (((x[0] + x[4]) + (x[2] + x[6])) + ((x[1] + x[5]) + (x[3] + x[7]))) / SIO_PARTICLES;
}

static double sio_deviation(const double *x)
{
    const double mean = sio_mean(x);
    sio_lanes squares;
    SIO_EACH squares[l] = (x[l] - mean) * (x[l] - mean);
    return sqrt(sio_mean(squares));
}

/* y = x A + b, where the particles take the `count` networks of a stack in turn. */
static inline void sio_affine_part(const sio_network *f, sio_lanes *y, sio_lanes *x, const int count)
{
    const double *W = f->W;
    for (sio_lanes *result = y; result < y + f->out; result++, W += count) {
        double first[SIO_MEMBERS] = {0}, second[SIO_MEMBERS] = {0};
        for (sio_lanes *input = x; input < x + f->in; input++, W += count)
            SIO_LANES
            for (int k = 0; k < SIO_MEMBERS; k++) {
                first[k] += (*input)[k] * W[k % count];
                second[k] += (*input)[k + SIO_MEMBERS] * W[k % count];
            }
        SIO_LANES
        for (int k = 0; k < SIO_MEMBERS; k++) {
            (*result)[k] = first[k] + W[k % count];
            (*result)[k + SIO_MEMBERS] = second[k] + W[k % count];
        }
    }
}

/* Add a softsign network's hidden layers to y. Its particles are all alike. */
static void sio_softsign_layers(const sio_network *f, sio_lanes *y, sio_lanes *x, double *work)
{
    double *first = work, *second = first + f->width, *ends = second + f->width;
    const double *W = f->W + (f->in + 1) * f->out;
    sio_gather(ends, x, 0, f->in);
    W = sio_affine(first, ends, W, f->in, f->width);
    for (int j = 0; j < f->width; j++) first[j] /= 1 + fabs(first[j]);
    W = sio_affine(second, first, W, f->width, f->width);
    for (int j = 0; j < f->width; j++) second[j] /= 1 + fabs(second[j]);
    sio_gather(ends, y, 0, f->out);
    sio_add_product(ends, second, W, f->width, f->out);
    sio_spread(y, ends, f->out);
}

/* Network.__call__ */
static SIO_HOT void sio_evaluate(const sio_shield *s, const sio_network *f, sio_lanes *y, sio_lanes *x, double *work)
{
    if (f->count == 1) sio_affine_part(f, y, x, 1); else sio_affine_part(f, y, x, SIO_MEMBERS);
    if (f->width && !s->z.hardswish) sio_softsign_layers(f, y, x, work);
    if (f->width && s->z.hardswish) SIO_LAYERS(*y, *x, f->F, f->in, f->width, f->out, f->count);
}

/* Predictor.predict: the members' mean. */
static void sio_predict(const sio_shield *s, double *y, const double *xi, double *work)
{
    const int n = s->n;
    sio_lanes *x = (sio_lanes *)work, *out = x + n;
    if (s->z.method != SIO_BACKUP) {
        for (int j = 0; j < s->z.p; j++) y[j] = s->member.W[j * (n + 1) + n] + sio_dot(s->member.W + j * (n + 1), xi, n);
        return;
    }
    sio_spread(x, xi, n);
    sio_evaluate(s, &s->member, out, x, out[s->z.member_outputs]);
    for (int j = 0; j < s->z.p; j++) y[j] = sio_mean(out[j]);
}

/* ---- Limits and windows ---- */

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

/* Simulator.function_features, but in the functions' own order. */
static void sio_function_features(const sio_shield *s, double *margins, const double *y, double *work)
{
    const int functions = s->z.functions;
    sio_scaled_functions(s, margins, y, -1, work);
    for (int i = 0; i < s->z.sloped; i++) {
        double *slopes = margins + (i + 1) * functions;
        sio_scaled_functions(s, slopes, y, (int)s->sloped[i], work);
        for (int f = 0; f < functions; f++)
            slopes[f] = sio_clip((slopes[f] - margins[f]) / SIO_SLOPE_STEP, -SIO_STEEPEST, SIO_STEEPEST);
    }
}

/* Simulator.features: complete the states that `x` begins with. */
static SIO_APART void sio_features(const sio_shield *s, sio_lanes *x, double *work)
{
    const int p = s->z.p, count = s->features - s->n, functions = s->z.functions;
    double *margins = work + p;
    for (int l = 0; count && l < SIO_PARTICLES; l++) {
        sio_gather(work, x + s->n - p, l, p);
        sio_function_features(s, margins, work, margins + count);
        for (int f = 0; f < functions; f++) {
            int rank = 0;
            for (int other = 0; other < functions; other++)
                rank += margins[other] < margins[f] || (margins[other] == margins[f] && other < f);
            for (int i = 0; i < count; i += functions) x[s->n + i + rank][l] = margins[i + f];
        }
    }
}

/* Simulator.margins, from the features `x`. */
static void sio_margins(const sio_shield *s, sio_lanes *restrict margins, sio_lanes *restrict x)
{
    const int p = s->z.p;
    for (int f = 0; f < s->z.faces; f++) {
        SIO_EACH margins[f][l] = 1;
        for (int i = 0; i < p; i++)
            if (s->C[f * p + i] != 0) SIO_EACH margins[f][l] -= s->C[f * p + i] * x[s->n - p + i][l];
    }
    for (int f = 0; f < s->z.functions; f++) SIO_EACH margins[s->z.faces + f][l] = x[s->n + f][l];
}

/* Inputs.admissible, in place, for each particle's state and the input `u`. */
static SIO_APART void sio_admit_each(const sio_shield *s, sio_lanes *x, sio_lanes *u, double *work)
{
    const int m = s->z.m, own = s->slot;
    for (int l = 0; l < SIO_PARTICLES; l++) {
        sio_gather(work, x, l, own);
        sio_gather(work + own, u, l, m);
        sio_admit(s, work, work + own);
        for (int i = 0; i < m; i++) u[i][l] = work[own + i];
    }
}

/* Barrier.action, which becomes the newest input of the features `x`. `u` is scratch. */
static void sio_follow_policy(const sio_shield *s, sio_lanes *x, sio_lanes *u, double *work)
{
    sio_evaluate(s, &s->policy, u, x, work);
    if (s->z.du_limits || s->z.choices || s->z.couplings) sio_admit_each(s, x, u, work);
    for (int i = 0; i < s->z.m; i++) SIO_EACH x[s->slot + i][l] = sio_clip(u[i][l], s->low[i], s->high[i]);
}

/* The same for one state. */
static void sio_backup_action(const sio_shield *s, const double *xi, double *u, double *work)
{
    sio_lanes *x = (sio_lanes *)work, *scratch = x + s->features;
    sio_spread(x, xi, s->n);
    sio_features(s, x, scratch[s->z.m]);
    sio_follow_policy(s, x, scratch, scratch[s->z.m]);
    sio_gather(u, x + s->slot, 0, s->z.m);
}

/* Barrier.covers, for the mean of the particles `x`. */
static int sio_in_cover(const sio_shield *s, sio_lanes *x)
{
    const int m = s->z.m, p = s->z.p;
    int covered = 1;
    for (int i = 0; i < m + p; i++) {
        const double mean = sio_mean(x[i < m ? s->slot + i : s->n - p + i - m]);
        covered &= mean >= s->cover_low[i] && mean <= s->cover_high[i];
    }
    return covered;
}

/* exp(x) as the 64th power of a series, since libm's has no vector form. Between the logarithms of
 * 1e-10 and 1e10, its relative error is below that of a float. */
static double sio_exp(double x)
{
    const double z = sio_clip(x, -64, 64) / 64;
    double y = 1 + z * (1 + z * (1.0 / 2 + z * (1.0 / 6 + z * (1.0 / 24 + z * (1.0 / 120 +
               z * (1.0 / 720 + z * (1.0 / 5040 + z * (1.0 / 40320))))))));
    for (int squarings = 0; squarings < 6; squarings++) y *= y;
    return y;
}

/* Particles.advance, where the members gave `out`. `sum` is each particle's error so far. */
static void sio_advance(const sio_shield *s, sio_lanes *restrict x, sio_lanes *restrict out,
                        sio_lanes *restrict sum, const double *course)
{
    const int m = s->z.m, p = s->z.p, newest = s->n - p;
    for (int i = 0; i < p && s->z.member_outputs > p; i++)
        SIO_EACH {
            const double spread = sio_exp(sio_clip(out[p + i][l], s->spread_low[i], s->spread_high[i]));
            const double before = sum[i][l];
            sum[i][l] = sqrt(before * before + spread * spread);
            out[i][l] += s->direction[i * SIO_PARTICLES + l] * (sum[i][l] - before);
        }
    for (int i = 0; i < s->slot; i++) SIO_EACH x[i][l] = x[i + m][l];
    for (int i = s->slot + m; i < newest; i++) SIO_EACH x[i][l] = x[i + p][l];
    for (int i = 0; i < p; i++)
        SIO_EACH x[newest + i][l] = sio_clip(out[i][l] + course[i], -SIO_FARTHEST, SIO_FARTHEST);
}

/* Barrier._doubted */
static double sio_doubted(const sio_shield *s, const double *margins, double sure)
{
    const double mean = sio_mean(margins);
    double needed;
    sio_lanes doubted;
    SIO_EACH {
        const double own = (margins[l] + margins[(l + SIO_MEMBERS) % SIO_PARTICLES]) / 2;
        doubted[l] = SIO_DISAGREEMENT_DOUBT * (own - mean) + SIO_SPREAD_DOUBT * (margins[l] - own);
    }
    needed = sio_max(s->factor * (sio_deviation(doubted) - sio_deviation(margins)), s->reserve + SIO_FEASIBLE);
    return sure - (1 - s->reserve / needed) * sio_clip(sure, 0, needed);
}

/* Barrier.roll_out, from `start` with `u` as its newest input. */
static SIO_HOT sio_verdict sio_roll_out(const sio_shield *s, const double *start, const double *u,
                                        double *margins, double *work)
{
    const int m = s->z.m, p = s->z.p, limits = s->limits, horizon = s->z.horizon;
    sio_lanes *x = (sio_lanes *)work, *each = x + s->features, *sum = each + limits, *out = sum + p;
    double *shortfall = out[s->z.member_outputs + m + limits];
    sio_verdict v = {0, 0, 1};
    work = shortfall + limits;
    sio_spread(x, start, s->n);
    sio_features(s, x, work);
    sio_margins(s, each, x);
    for (int f = 0; f < limits; f++) margins[f] = each[f][0] - s->allowance[f], shortfall[f] = 0;
    for (int course = 0; course < s->z.courses; course++) {
        sio_spread(x, start, s->n);
        sio_spread(x + s->slot, u, m);
        memset(sum, 0, (size_t)p * sizeof *sum);
        for (int t = 1; t <= horizon; t++) {
            v.covered &= sio_in_cover(s, x);
            sio_evaluate(s, &s->member, out, x, work);
            for (int i = 0; i < p && t == 1; i++) /* Ensemble.agrees */
                v.covered &= sio_deviation(out[i]) <= s->bound[i];
            sio_advance(s, x, out, sum, s->course + course * p);
            sio_features(s, x, work);
            sio_margins(s, each, x);
            if (t < horizon) {
                sio_follow_policy(s, x, out, work);
            } else if (s->z.values) {
                sio_evaluate(s, &s->value, out, x, work);
                for (int f = 0; f < limits; f++) SIO_EACH each[f][l] -= out[f][l] < 0 ? 0 : out[f][l];
            }
            for (int f = 0; f < limits; f++) {
                double margin = sio_mean(each[f]) - s->factor * sio_deviation(each[f]) - s->allowance[t * limits + f];
                if (t == 1 && s->z.values) margin = sio_doubted(s, each[f], margin);
                if (!sio_finite(margin)) margin = -SIO_HUGE;
                margins[f] = sio_min(margins[f], margin);
                shortfall[f] += sio_min(margin, 0);
            }
        }
    }
    for (int f = 0; f < limits && s->z.member_outputs > p; f++)
        margins[f] = sio_max(margins[f] + SIO_LINGERING * shortfall[f] / (horizon * s->z.courses), -SIO_HUGE);
    v.h = v.h_output = limits ? sio_least(margins, limits) : 1.0;
    return v;
}

/* BackupFilter._floor */
static double sio_floor(const sio_shield *s, double h, double caution)
{
    return sio_max((1 - s->lambda_min) * h, s->reserve + (s->z.member_outputs > s->z.p ? caution : 0));
}

static int sio_is_sinking(const sio_shield *s, double backups_h, double h)
{
    return s->z.values && backups_h < sio_min(h - SIO_CLOSE / 10, s->reserve);
}

/* BackupFilter.decide on discrete inputs, which are tried from the nearest on. `permitted` may be NULL. */
static sio_verdict sio_choose(const sio_shield *s, const double *xi, const double *proposal, double before,
                              double floor, const unsigned char *permitted, double *u, double *work)
{
    const int choices = s->z.choices;
    double *h = work, *untried = h + choices, *margins = untried + choices;
    double least = SIO_HUGE;
    int best = 0, backup, c;
    sio_verdict v;
    work = margins + s->limits;
    for (c = 0; c < choices; c++) {
        h[c] = -SIO_HUGE;
        untried[c] = !permitted || permitted[c] ? sio_distance(s, xi, c, proposal) : SIO_HUGE;
    }
    while (untried[c = sio_place_of_least(untried, choices)] < SIO_HUGE) {
        sio_take_choice(s, c, u);
        if ((v = sio_roll_out(s, xi, u, margins, work)).h >= floor) return v;
        h[c] = v.h, untried[c] = SIO_HUGE;
    }
    for (c = 1; c < choices; c++)
        if (h[c] > h[best]) best = c;
    sio_backup_action(s, xi, u, work);
    backup = sio_nearest_choice(s, xi, u);
    if (s->z.values && h[backup] > -SIO_HUGE) best = backup;
    if (h[best] >= 0 && !sio_is_sinking(s, h[best], before)) {
        floor = h[best];
        for (c = 0; c < choices; c++)
            if (h[c] >= floor && sio_distance(s, xi, c, proposal) < least)
                least = sio_distance(s, xi, c, proposal), best = c;
    } else if (h[backup] >= h[best] - SIO_CLOSE) {
        best = backup;
    }
    sio_take_choice(s, best, u);
    return sio_roll_out(s, xi, u, margins, work);
}

static double sio_tolerance(const sio_shield *s) { return sio_max(SIO_CLOSE, s->reserve / 5); }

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
        need[f] = floor + sio_tolerance(s) / 2 - margins[f] + sio_dot(J + f * m, u, m), weight[f] = 0;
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
static sio_verdict sio_search(const sio_shield *s, const double *xi, const double *proposal, double h,
                              double floor, double *u, double *work)
{
    const int m = s->z.m;
    double *bad = work, *trial = bad + m, *margins = trial + m, *spare = margins + s->limits;
    double h_bad;
    sio_verdict v, next;
    work = spare + s->limits;
    sio_copy(u, proposal, m), sio_admit(s, xi, u);
    if ((next = sio_roll_out(s, xi, u, margins, work)).h >= floor) return next;
    sio_copy(bad, u, m), h_bad = next.h;
    sio_backup_action(s, xi, u, work);
    v = sio_roll_out(s, xi, u, spare, work);
    if (sio_is_sinking(s, v.h, h)) return v;
    floor = sio_min(floor, v.h);
    if (h_bad >= floor && v.h >= (s->z.values ? -s->reserve : 0)) {
        sio_copy(u, bad, m);
        return next;
    }
    if (v.h < 0) return sio_recover(s, xi, u, v, spare, trial, work);
    for (int round = 0; round < (m > 1 ? SIO_CUTS : 0); round++) {
        sio_copy(trial, bad, m);
        sio_cut(s, xi, proposal, floor, margins, trial, work);
        if ((next = sio_roll_out(s, xi, trial, margins, work)).h >= floor) {
            sio_copy(u, trial, m), v = next;
            break;
        }
        sio_copy(bad, trial, m), h_bad = next.h;
    }
    for (int round = 0; round < SIO_NARROWINGS && v.h - floor > sio_tolerance(s); round++) {
        double share = (v.h - floor - sio_tolerance(s) / 2) / (v.h - h_bad);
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
static int sio_filter(const sio_shield *s, double *xi, const double *proposal, double h, double caution,
                      const unsigned char *permitted, int alone, sio_verdict *v, double *work)
{
    double *u = work;
    work += s->z.m;
    if (s->z.method == SIO_BACKUP) {
        const double floor = sio_floor(s, h, caution);
        *v = s->z.choices ? sio_choose(s, xi, proposal, h, floor, permitted, u, work)
                          : sio_search(s, xi, proposal, h, floor, u, work);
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
        sio_filter(s, guard, sio_proposal(s, guard), 1, 0, NULL, 1, &v, work);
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
    int surprised = 0, wrong;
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
    wrong = slots[SIO_REASON] == SIO_CERTIFIED && slots[SIO_VIOLATED] != 0;
    slots[SIO_CAUTION] = sio_clip(slots[SIO_CAUTION] + SIO_AFTER_VIOLATION * wrong - SIO_FADING, 0, 1);
    if (wrong || (surprised && slots[SIO_REASON] == SIO_CERTIFIED))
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
    if (!sio_filter(s, guard, proposal, slots[SIO_H], slots[SIO_CAUTION], permitted, alone, &v, work)) return 0;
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
        sio_copy(applied, s->user_choice + m * sio_nearest_choice(s, guard, chosen), m);
    else
        for (int i = 0; i < m; i++)
            applied[i] = sio_clip(chosen[i] * s->scale[i] + s->centre[i], s->user_low[i], s->user_high[i]);
    if (slots[SIO_REASON] == SIO_CERTIFIED && h < 0) slots[SIO_CAUTION] += SIO_AFTER_EXIT;
    slots[SIO_DECAY] = sio_decay(s, before, h);
    slots[SIO_REASON] = sio_reason(slots, sio_min(before, h), slots[SIO_COVERED] != 0);
    slots[SIO_H] = h;
    slots[SIO_H_OUTPUT] = slots[SIO_NEXT_H_OUTPUT];
    slots[SIO_DISTRUST] = sio_max(slots[SIO_DISTRUST] - 1, 0);
    sio_copy(sio_decided(s, guard), guard, s->n);
    sio_predict(s, sio_predicted(s, guard), guard, work);
    return slots[SIO_REASON] == SIO_CERTIFIED;
}
