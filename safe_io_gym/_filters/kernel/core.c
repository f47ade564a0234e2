/* The core of safe_io_gym's shields: C99, with no allocation and no global state.
 *
 * Each function follows the NumPy code named beside it, which is the reference. Values are scaled
 * unless they are said to be in the user's units. `work` is scratch of SIO_WORK doubles.
 */
#include <math.h>
#include <stddef.h>

#ifndef SIO_HOT /* marks the functions that take most of the time */
#define SIO_HOT
#endif
#ifndef SIO_ANY_ORDER /* marks a loop whose minima may be taken in any order */
#define SIO_ANY_ORDER(...)
#endif

#define SIO_ROUND_OFF 1e-12 /* these three are explained in _base/tolerances.py */
#define SIO_FEASIBLE 1e-9
#define SIO_AIM 2.5e-7
#define SIO_READABLE 1e9 /* a larger reading is treated as missing */
#define SIO_FAR 4.0      /* beyond this, a reading may also be off by its rounding */
#define SIO_ASTRAY 1e6   /* a roll-out is held within this, so that it cannot overflow */
#define SIO_HUGE 1e300

#define SIO_CUTS 2      /* these five are explained in _filters/backup/search.py */
#define SIO_SWEEPS 20
#define SIO_NARROWINGS 7
#define SIO_NUDGE 0.02
#define SIO_CLOSE 2e-3
#define SIO_HALVINGS 50 /* of an interval, which take it down to round-off */

enum { SIO_SOLVER, SIO_INTERVAL, SIO_BACKUP };

/* A guard is the extended state, the predicted outputs, and then these. See _filters/guards.py. */
enum {
    SIO_H, SIO_H_OUTPUT, SIO_WARMING_UP, SIO_DOUBT, SIO_SURPRISE, SIO_ERROR,
    SIO_CHANGED, SIO_NEXT_H, SIO_NEXT_H_OUTPUT, SIO_COVERED, SIO_SLOTS
};

typedef struct {
    int method, m, p, t_ini, predictor_width, rest_rounds, rest_leads, rest_directions, slews;
    int rows, rising, falling;
    int policy_width, horizon, faces, couplings, choices;
} sio_sizes;

#define SIO_WORK(z)                                                                       \
    (3 * ((size_t)(z).m + (z).p) * (z).t_ini + 2 * (size_t)(z).predictor_width +          \
     2 * (size_t)(z).policy_width + (size_t)(z).rows + (size_t)(z).choices +              \
     ((size_t)(z).faces + 1) * ((z).m + 4) + 12 * (size_t)(z).m + 3 * (size_t)(z).p)

typedef struct {
    sio_sizes z;
    int n, slot;
    double lambda_min, beta, steepest;
    const double *centre, *scale, *user_low, *user_high, *low, *high, *slew_low, *slew_high;
    const double *predictor, *bound, *rounding, *rest_input, *rest_probe, *rest_move, *rest_least;
    const double *H, *pull, *aim, *hard;
    const double *policy, *C, *allowance, *cover_low, *cover_high, *U, *U_bound, *inner, *choice;
} sio_shield;

typedef struct {
    double h, h_output;
    int covered;
} sio_verdict;

static size_t sio_network_size(size_t in, size_t width, size_t out)
{
    return (in + 1) * out + (width ? (in + 1) * width + (width + 1) * width + width * out : 0);
}

/* Point into `data`, laid out by constants.py, and return its length. With NULL, only count. */
static size_t sio_bind(sio_shield *s, const sio_sizes *z, const double *data)
{
    const size_t m = (size_t)z->m, p = (size_t)z->p, n = (m + p) * (size_t)z->t_ini;
    const size_t r = (size_t)z->rest_directions, rows = (size_t)z->rows, faces = (size_t)z->faces;
    const size_t backup = z->method == SIO_BACKUP, couplings = (size_t)z->couplings;
    size_t at = 3;
#define SIO_TAKE(name, count) (s->name = data ? data + at : NULL, at += (count))
    s->z = *z, s->n = (int)n, s->slot = z->m * (z->t_ini - 1);
    if (data) s->lambda_min = data[0], s->beta = data[1], s->steepest = data[2];
    SIO_TAKE(centre, m + p), SIO_TAKE(scale, m + p), SIO_TAKE(user_low, m), SIO_TAKE(user_high, m);
    SIO_TAKE(low, m), SIO_TAKE(high, m), SIO_TAKE(slew_low, m), SIO_TAKE(slew_high, m);
    SIO_TAKE(predictor, sio_network_size(n, (size_t)z->predictor_width, p));
    SIO_TAKE(bound, p), SIO_TAKE(rounding, p), SIO_TAKE(rest_input, m);
    SIO_TAKE(rest_probe, r * p), SIO_TAKE(rest_move, r * m), SIO_TAKE(rest_least, r);
    SIO_TAKE(H, n * rows), SIO_TAKE(pull, rows), SIO_TAKE(aim, rows), SIO_TAKE(hard, rows);
    SIO_TAKE(policy, backup * sio_network_size(n, (size_t)z->policy_width, m));
    SIO_TAKE(C, faces * p), SIO_TAKE(allowance, ((size_t)z->horizon + 1) * faces);
    SIO_TAKE(cover_low, backup * (m + p)), SIO_TAKE(cover_high, backup * (m + p));
    SIO_TAKE(U, couplings * m), SIO_TAKE(U_bound, couplings), SIO_TAKE(inner, backup * m);
    SIO_TAKE(choice, (size_t)z->choices * m);
#undef SIO_TAKE
    return at;
}

/* ---- Arithmetic ---- */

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

/* Network.__call__ */
static SIO_HOT void sio_network(double *y, const double *x, const double *W, int in, int width, int out,
                        double *work)
{
    W = sio_affine(y, x, W, in, out);
    if (!width) return;
    for (int layer = 0; layer < 2; layer++) {
        double *hidden = work + layer * width;
        W = sio_affine(hidden, x, W, in, width);
        for (int j = 0; j < width; j++) hidden[j] /= 1 + fabs(hidden[j]);
        x = hidden, in = width;
    }
    sio_add_product(y, x, W, width, out);
}

static void sio_predict(const sio_shield *s, double *y, const double *xi, double *work)
{
    sio_network(y, xi, s->predictor, s->n, s->z.predictor_width, s->z.p, work);
}

/* hankel.shifted, in place. The newest input stays, to be chosen anew. */
static void sio_shift(const sio_shield *s, double *xi, const double *y)
{
    const int split = s->slot + s->z.m, p = s->z.p;
    sio_copy(xi, xi + s->z.m, s->slot);
    sio_copy(xi + split, xi + split + p, s->n - split - p);
    sio_copy(xi + s->n - p, y, p);
}

/* Predictor.input_range: input i of the state `xi`, brought within its limits and slew limits. */
static double sio_in_range(const sio_shield *s, const double *xi, int i, double u)
{
    if (s->z.slews) {
        const double last = xi[s->slot - s->z.m + i];
        u = sio_clip(u, last + s->slew_low[i], last + s->slew_high[i]);
    }
    return sio_clip(u, s->low[i], s->high[i]);
}

/* ---- One input and a maximal set: _filters/polytopic/interval.py ----
 *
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
static SIO_HOT int sio_clipped(const sio_shield *s, const double *xi, double *slack, double wish,
                               double h, double *u, sio_verdict *v)
{
    const int moved = s->z.rising + s->z.falling;
    double floor = (1 - s->lambda_min) * sio_max(h, 0), ends[2] = {0, 0};
    sio_slack(s, slack, xi);
    if (!(fabs(wish) * s->steepest < SIO_HUGE)) return 0;
    *v = sio_measure(s, slack, *u = wish);
    if (v->h >= floor - SIO_ROUND_OFF) return 1;
    floor = sio_max(sio_min(floor, sio_least(slack + moved, s->z.rows - moved)), 0);
    for (int round = 0; round <= moved; round++) { /* Newton's method on the interval's length */
        const double pulls = sio_interval(s, slack, floor, ends);
        if (ends[1] - ends[0] >= -SIO_ROUND_OFF || floor == 0) break;
        floor = sio_max(floor + (ends[1] - ends[0]) / pulls, 0);
    }
    *v = sio_measure(s, slack, *u = sio_clip(wish, ends[0], ends[1]));
    if (floor > 0 && fabs(*u - wish) * s->steepest * h * h > s->beta * (h - floor)) return 0;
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
                                double wish, double h, double *u)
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
            before = sio_clip(wish, ends[0], ends[1]);
            sio_interval(s, slack, floor + step, ends);
            after = sio_clip(wish, ends[0], ends[1]);
            if (ends[0] > ends[1] || (after - before) * (after + before - 2 * wish) * h * h >
                                         s->beta * step * (2 * (h - floor) - step))
                high = floor + step;
            else
                low = floor;
        }
        sio_interval(s, slack, low, ends);
        *u = sio_in_range(s, xi, 0, sio_clip(wish, ends[0], ends[1]));
        return sio_measure(s, slack, *u);
    }
    low = sio_in_range(s, xi, 0, -SIO_HUGE), high = sio_in_range(s, xi, 0, SIO_HUGE);
    for (int round = 0; round < SIO_HALVINGS; round++) {
        double least = SIO_HUGE, slope = 0;
        *u = (low + high) / 2;
        for (int i = 0; i < moved; i++)
            if (slack[i] + g[i] * *u + s->hard[i] < least)
                least = slack[i] + g[i] * *u + s->hard[i], slope = g[i];
        if (slope == 0 ? wish > *u : slope > 0) low = *u; else high = *u;
    }
    return sio_measure(s, slack, *u);
}

/* ---- The backup method: _safe_sets/backup/rollout.py and _filters/backup/search.py ---- */

/* Choice c's squared distance from u, or SIO_HUGE if the slew limits forbid it. */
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

/* admissible */
static void sio_admit(const sio_shield *s, const double *xi, double *u)
{
    const int m = s->z.m;
    const double *pivot = s->z.slews ? xi + s->slot - m : s->inner;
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

/* Backup.action */
static void sio_backup_action(const sio_shield *s, const double *xi, double *u, double *work)
{
    sio_network(u, xi, s->policy, s->n, s->z.policy_width, s->z.m, work);
    sio_admit(s, xi, u);
}

/* Backup.roll_out, from `start` with `u` as its newest input. */
static sio_verdict sio_roll_out(const sio_shield *s, const double *start, const double *u,
                                double *margins, double *work)
{
    const int m = s->z.m, p = s->z.p, faces = s->z.faces;
    double *xi = work, *y = xi + s->n, *action = y + p;
    sio_verdict v = {0, 0, 1};
    work = action + m;
    sio_copy(xi, start, s->n), sio_copy(xi + s->slot, u, m), sio_copy(y, start + s->n - p, p);
    for (int f = 0; f < faces; f++) margins[f] = SIO_HUGE;
    for (int k = 0;; k++) {
        for (int f = 0; f < faces; f++)
            margins[f] = sio_min(margins[f], 1 - sio_dot(s->C + f * p, y, p) - s->allowance[k * faces + f]);
        if (k == s->z.horizon) break;
        if (k) {
            sio_shift(s, xi, y);
            sio_backup_action(s, xi, action, work);
            sio_copy(xi + s->slot, action, m);
        }
        for (int i = 0; i < m + p; i++) {
            const double value = i < m ? xi[s->slot + i] : y[i - m];
            v.covered &= value >= s->cover_low[i] && value <= s->cover_high[i];
        }
        sio_predict(s, y, xi, work);
        for (int i = 0; i < p; i++) y[i] = sio_clip(y[i], -SIO_ASTRAY, SIO_ASTRAY);
    }
    v.h = v.h_output = faces ? sio_least(margins, faces) : 1.0;
    return v;
}

/* _among_choices. `permitted` may be NULL. */
static sio_verdict sio_choose(const sio_shield *s, const double *xi, const double *wish, double floor,
                              const unsigned char *permitted, double *u, double *work)
{
    double *h = work, *margins = h + s->z.choices, least = SIO_HUGE;
    int best = -1, backup, c = sio_nearest_choice(s, xi, wish);
    sio_verdict v;
    work = margins + s->z.faces;
    if (sio_distance(s, xi, c, wish) == 0 && (!permitted || permitted[c])) {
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
    if (h[best] >= 0) {
        floor = sio_min(floor, h[best]);
        for (c = 0; c < s->z.choices; c++)
            if (h[c] >= floor && sio_distance(s, xi, c, wish) < least)
                least = sio_distance(s, xi, c, wish), best = c;
    } else {
        sio_backup_action(s, xi, u, work);
        backup = sio_nearest_choice(s, xi, u);
        if (h[backup] >= h[best] - SIO_CLOSE) best = backup;
    }
    sio_take_choice(s, best, u);
    return sio_roll_out(s, xi, u, margins, work);
}

/* _cut: move `u` to the input nearest `wish` at which the margins, linearised, are `floor`. */
static void sio_cut(const sio_shield *s, const double *xi, const double *wish, double floor,
                    const double *margins, double *u, double *work)
{
    const int m = s->z.m, faces = s->z.faces;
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
    for (int i = 0; i < m; i++) u[i] = sio_in_range(s, xi, i, free[i] = wish[i]);
    for (int sweep = 0; sweep < SIO_SWEEPS; sweep++)
        for (int f = 0; f < faces; f++) {
            const double *row = J + f * m, length = sio_dot(row, row, m) + SIO_FEASIBLE;
            const double change = sio_max((need[f] - sio_dot(row, u, m)) / length, -weight[f]);
            weight[f] += change;
            for (int i = 0; i < m; i++) u[i] = sio_in_range(s, xi, i, free[i] += change * row[i]);
        }
    sio_admit(s, xi, u);
}

/* _along_a_line. `u` always holds an input that has passed, or else the backup's. */
static sio_verdict sio_search(const sio_shield *s, const double *xi, const double *wish, double floor,
                              double *u, double *work)
{
    const int m = s->z.m;
    double *bad = work, *trial = bad + m, *margins = trial + m, *spare = margins + s->z.faces, h_bad;
    sio_verdict v, next;
    work = spare + s->z.faces;
    sio_copy(u, wish, m), sio_admit(s, xi, u);
    if ((v = sio_roll_out(s, xi, u, margins, work)).h >= floor) return v;
    sio_copy(bad, u, m), h_bad = v.h;
    sio_backup_action(s, xi, u, work);
    if ((v = sio_roll_out(s, xi, u, spare, work)).h < 0) return v;
    floor = sio_min(floor, v.h);
    if (h_bad >= floor) {
        sio_copy(u, bad, m);
        return sio_roll_out(s, xi, u, margins, work);
    }
    for (int round = 0; round < (m > 1 ? SIO_CUTS : 0); round++) {
        sio_copy(trial, bad, m);
        sio_cut(s, xi, wish, floor, margins, trial, work);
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

/* Filter.h_batch */
static double sio_h(const sio_shield *s, const double *xi, double *work)
{
    if (s->z.method == SIO_BACKUP)
        return sio_roll_out(s, xi, xi + s->slot, work, work + s->z.faces).h;
    return sio_snapped(sio_polytope_h(s, xi, work));
}

/* Filter.decide_batch, which writes the input into `xi`. Unless it must decide `alone`, it
 * returns 0 for what it leaves to a QP solver. */
static int sio_filter(const sio_shield *s, double *xi, const double *wish, double h,
                      const unsigned char *permitted, int alone, sio_verdict *v, double *work)
{
    double *u = work;
    work += s->z.m;
    if (s->z.method == SIO_BACKUP) {
        const double floor = (1 - s->lambda_min) * sio_max(h, 0);
        *v = s->z.choices ? sio_choose(s, xi, wish, floor, permitted, u, work)
                          : sio_search(s, xi, wish, floor, u, work);
    } else if (s->z.method == SIO_INTERVAL) {
        xi[s->slot] = 0;
        if (!sio_clipped(s, xi, work, *wish, h, u, v)) {
            if (!alone) return 0;
            *v = sio_bisected(s, xi, work, sio_clip(*wish, -SIO_ASTRAY, SIO_ASTRAY), h, u);
        }
        v->h = sio_snapped(v->h), v->h_output = sio_snapped(v->h_output);
    } else {
        return 0;
    }
    sio_copy(xi + s->slot, u, s->z.m);
    return 1;
}

/* ---- The history and its monitor: _filters/guards.py. Arguments are in the user's units. ---- */

/* Guards.observe */
static void sio_observe(const sio_shield *s, double *guard, const double *y)
{
    const int m = s->z.m, p = s->z.p;
    double *predicted = guard + s->n, *slots = predicted + p;
    slots[SIO_SURPRISE] = -1;
    sio_shift(s, guard, predicted);
    for (int i = p - 1; i >= 0; i--) {
        const double value = (y[i] - s->centre[m + i]) / s->scale[m + i], size = fabs(predicted[i]);
        const double error = fabs(value - predicted[i]);
        const int readable = fabs(value) < SIO_READABLE;
        guard[s->n - p + i] = readable ? value : sio_clip(predicted[i], -SIO_READABLE, SIO_READABLE);
        if (readable && (slots[SIO_WARMING_UP] > 0 ||
                         error <= s->bound[i] + (size > SIO_FAR ? size * s->rounding[i] : 0)))
            continue;
        slots[SIO_SURPRISE] = i, slots[SIO_ERROR] = readable ? error : -1;
        slots[SIO_DOUBT] = s->z.t_ini;
    }
    slots[SIO_WARMING_UP] = sio_max(slots[SIO_WARMING_UP] - 1, 0);
}

/* Guards.decide, for a finite `u`. */
static int sio_decide(const sio_shield *s, double *guard, const double *u,
                      const unsigned char *permitted, int alone, double *work)
{
    double *slots = guard + s->n + s->z.p, *wish = work;
    sio_verdict v;
    for (int i = 0; i < s->z.m; i++)
        wish[i] = sio_clip((u[i] - s->centre[i]) / s->scale[i], -SIO_HUGE, SIO_HUGE);
    if (!sio_filter(s, guard, wish, slots[SIO_H], permitted, alone, &v, work + s->z.m)) return 0;
    slots[SIO_CHANGED] = 0;
    for (int i = 0; i < s->z.m; i++)
        if (guard[s->slot + i] != wish[i]) slots[SIO_CHANGED] = 1;
    slots[SIO_NEXT_H] = v.h, slots[SIO_NEXT_H_OUTPUT] = v.h_output, slots[SIO_COVERED] = v.covered;
    return 1;
}

/* decay_of */
static double sio_decay(const sio_shield *s, double before, double h)
{
    if (h < (1 - s->lambda_min) * before - SIO_ROUND_OFF) return h > 0 ? 1 - h / before : 1;
    return s->lambda_min;
}

/* Guards.accept, but for the next prediction. Returns whether the step is certified. */
static int sio_conclude(const sio_shield *s, double *guard, const double *u, double *applied, double *decay)
{
    const int m = s->z.m;
    double *slots = guard + s->n + s->z.p;
    const double before = slots[SIO_H], h = slots[SIO_NEXT_H], doubt = slots[SIO_DOUBT];
    if (slots[SIO_CHANGED] == 0)
        sio_copy(applied, u, m);
    else if (s->z.choices)
        sio_copy(applied, s->choice + m * sio_nearest_choice(s, guard, guard + s->slot), m);
    else
        for (int i = 0; i < m; i++)
            applied[i] = sio_clip(guard[s->slot + i] * s->scale[i] + s->centre[i], s->user_low[i],
                                  s->user_high[i]);
    *decay = sio_decay(s, before, h);
    slots[SIO_H] = h, slots[SIO_H_OUTPUT] = slots[SIO_NEXT_H_OUTPUT];
    slots[SIO_DOUBT] = sio_max(doubt - 1, 0);
    return doubt == 0 && h >= 0 && before >= 0 && slots[SIO_COVERED] != 0;
}

static int sio_accept(const sio_shield *s, double *guard, const double *u, double *applied,
                      double *decay, double *work)
{
    sio_predict(s, guard + s->n, guard, work);
    return sio_conclude(s, guard, u, applied, decay);
}

/* Guards.start, with Predictor.resting_state. Not for a shield that needs a solver. */
static void sio_start(const sio_shield *s, double *guard, const double *y, int at_rest, double *work)
{
    const int m = s->z.m, p = s->z.p, t_ini = s->z.t_ini;
    double *predicted = guard + s->n, *slots = predicted + p, *outputs = guard + m * t_ini;
    double *u = work, *seen = u + m, *missing = seen + m;
    work = missing + p;
    for (int i = 0; i < p; i++) {
        const double value = (y[i] - s->centre[m + i]) / s->scale[m + i];
        at_rest &= fabs(value) < SIO_READABLE;
        for (int lag = 0; lag < t_ini; lag++) outputs[lag * p + i] = fabs(value) < SIO_READABLE ? value : 0;
    }
    sio_copy(u, s->rest_input, m);
    for (int round = 0;; round++) {
        for (int lag = 0; lag < t_ini; lag++) sio_copy(guard + lag * m, u, m);
        sio_predict(s, predicted, guard, work);
        if (round == s->z.rest_rounds) break;
        sio_copy(work, guard, s->n);
        for (int lead = 1; lead < s->z.rest_leads; lead++) {
            for (int i = 0; i < p; i++) predicted[i] = sio_clip(predicted[i], -SIO_READABLE, SIO_READABLE);
            sio_shift(s, work, predicted);
            sio_predict(s, predicted, work, work + s->n);
        }
        for (int i = 0; i < p; i++) missing[i] = outputs[i] - predicted[i];
        for (int d = 0; d < s->z.rest_directions; d++) {
            const double needed = sio_dot(s->rest_probe + d * p, missing, p);
            if (!round) seen[d] = fabs(needed) > s->rest_least[d];
            for (int i = 0; i < m; i++) u[i] += seen[d] * needed * s->rest_move[d * m + i];
        }
        for (int i = 0; i < m; i++) u[i] = sio_clip(u[i], s->low[i], s->high[i]);
    }
    for (int i = 0; i < SIO_SLOTS; i++) slots[i] = 0;
    slots[SIO_H] = sio_h(s, guard, work), slots[SIO_H_OUTPUT] = 1;
    if (at_rest && t_ini > 1) return;
    slots[SIO_WARMING_UP] = t_ini, slots[SIO_DOUBT] = t_ini - 1;
    if (t_ini == 1 && slots[SIO_H] < 0) { /* judge the reading by its best action */
        sio_verdict v = {-1, -1, 0};
        sio_copy(work, guard, s->n);
        for (int i = 0; i < m; i++) u[i] = 0;
        sio_filter(s, work, u, 1, NULL, 1, &v, work + s->n);
        slots[SIO_H] = v.h;
    }
}
