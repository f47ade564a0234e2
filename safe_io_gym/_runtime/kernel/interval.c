/* One input and a maximal set: the QP of _invariant/step.py, in closed form.
 *
 * The inputs that keep a floor form an interval, so the nearest is found by clipping.
 * H is held negated and by columns. Its rows come in three groups: those that the input raises,
 * those that it lowers, and the rest. `pull` is 1 / |the input's entry|.
 */

#define SIO_HALVINGS 50 /* of an interval, which take it down to round-off */

static void sio_slack(const sio_shield *s, double *slack, const double *xi)
{
    for (int i = 0; i < s->z.rows; i++) slack[i] = 1;
    sio_add_product(slack, xi, s->H, s->n, s->z.rows);
}

/* Problem.tightened */
static void sio_tighten(const sio_shield *s, double *slack, double margin)
{
    for (int i = 0; i < s->z.rising + s->z.falling; i++) slack[i] -= s->hard[i] ? 0 : margin;
}

static sio_verdict sio_measure(const sio_shield *s, const double *slack, double u)
{
    const double *g = s->H + s->slot * s->z.rows, *hard = s->hard;
    double h = SIO_HUGE, out = SIO_HUGE;
    sio_verdict v;
    SIO_ANY_ORDER(min : h, out)
    for (int i = 0; i < s->z.rows; i++) {
        const double after = slack[i] + g[i] * u;
        h = sio_min(h, after);
        out = sio_min(out, after + hard[i]);
    }
    v.h_output = out < SIO_HUGE / 2 ? out : 1.0;
    v.h = sio_min(h, v.h_output);
    v.trusted = 1;
    v.score = v.h;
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
            if (!(end < reach)) continue;
            reach = end;
            pull = s->pull[i];
        }
        ends[1 - side] = side ? -reach : reach;
        pulls += pull;
    }
    return pulls;
}

/* Clip the proposal, for a set that is smaller by `margin`. Returns 0 where the QP's answer may be another. */
static SIO_HOT int sio_clipped(const sio_shield *s, const double *xi, double *slack, double proposal,
                               double h, double margin, double *u, sio_verdict *v)
{
    const int moved = s->z.rising + s->z.falling;
    double floor = (1 - s->number[SIO_LAMBDA_MIN]) * sio_max(h, 0), ends[2] = {0, 0};
    sio_slack(s, slack, xi);
    if (margin) sio_tighten(s, slack, margin);
    if (!(fabs(proposal) * s->number[SIO_STEEPEST] < SIO_HUGE)) return 0;
    *v = sio_measure(s, slack, *u = proposal);
    if (v->h >= floor - SIO_ROUND_OFF) return 1;
    floor = sio_max(sio_min(floor, sio_least(slack + moved, s->z.rows - moved)), 0);
    for (int round = 0; round <= moved; round++) { /* Newton's method on the interval's length */
        const double pulls = sio_interval(s, slack, floor, ends);
        if (ends[1] - ends[0] >= -SIO_ROUND_OFF || floor == 0) break;
        floor = sio_max(floor + (ends[1] - ends[0]) / pulls, 0);
    }
    *v = sio_measure(s, slack, *u = sio_clip(proposal, ends[0], ends[1]));
    if (floor > 0 && fabs(*u - proposal) * s->number[SIO_STEEPEST] * h * h > s->number[SIO_BETA] * (h - floor)) return 0;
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
    double low = 0, high = sio_min((1 - s->number[SIO_LAMBDA_MIN]) * h, sio_least(slack + moved, s->z.rows - moved));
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
                                         s->number[SIO_BETA] * step * (2 * (h - floor) - step))
                high = floor + step;
            else
                low = floor;
        }
        sio_interval(s, slack, low, ends);
        *u = sio_in_range(s, xi, 0, sio_clip(proposal, ends[0], ends[1]));
        return sio_measure(s, slack, *u);
    }
    low = sio_in_range(s, xi, 0, -SIO_HUGE);
    high = sio_in_range(s, xi, 0, SIO_HUGE);
    for (int round = 0; round < SIO_HALVINGS; round++) {
        double least = SIO_HUGE, slope = 0;
        *u = (low + high) / 2;
        for (int i = 0; i < moved; i++)
            if (slack[i] + g[i] * *u + s->hard[i] < least) {
                least = slack[i] + g[i] * *u + s->hard[i];
                slope = g[i];
            }
        if (slope == 0 ? proposal > *u : slope > 0) low = *u; else high = *u;
    }
    return sio_measure(s, slack, *u);
}
