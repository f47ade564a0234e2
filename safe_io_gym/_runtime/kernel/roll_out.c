/* The backup method's barrier: _backup/inputs.py, simulator.py and barrier.py. */

#define SIO_WIDEST_MARGIN 2.0 /* these three are explained in _backup/simulator.py */
#define SIO_SLOPE_STEP 1e-4
#define SIO_STEEPEST 100.0
#define SIO_LINGERING 0.1 /* these three are explained in _backup/barrier.py */
#define SIO_DISAGREEMENT_DOUBT 3.0
#define SIO_EXCESS_DOUBT 3.0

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

/* The spread of output i in Simulator.predict, from its logarithm. */
static double sio_output_spread(const sio_shield *s, int i, double logarithm)
{
    return sio_exp(sio_clip(logarithm, s->spread_low[i], s->spread_high[i]));
}

/* Barrier.foreseen_errors for output i, where the members gave `out`. The particles' directions are zero in
 * outputs that are not modelled. */
static double sio_foreseen_error(const sio_shield *s, sio_lanes *out, int i)
{
    sio_lanes spreads;
    if (s->z.member_outputs == s->z.p) return 0;
    SIO_EACH spreads[l] = fabs(s->direction[i * SIO_PARTICLES + l]) * sio_output_spread(s, i, out[s->z.p + i][l]);
    return s->factor * sio_mean(spreads);
}

/* Filter.foreseen_errors */
static void sio_foreseen_errors(const sio_shield *s, double *errors, const double *xi, double *work)
{
    const int p = s->z.p;
    sio_lanes *x = (sio_lanes *)work, *out = x + s->n;
    for (int i = 0; i < p; i++) errors[i] = 0;
    if (s->z.member_outputs == p) return;
    sio_spread(x, xi, s->n);
    sio_evaluate(s, &s->member, out, x, out[s->z.member_outputs]);
    for (int i = 0; i < p; i++) errors[i] = sio_foreseen_error(s, out, i);
}

/* Barrier._agrees, where the members gave `out`. */
static int sio_agrees(const sio_shield *s, sio_lanes *out)
{
    for (int i = 0; i < s->z.p; i++) {
        const double deviation = sio_deviation(out[i]);
        if (!(deviation <= s->bound[i] || deviation <= sio_foreseen_error(s, out, i))) return 0;
    }
    return 1;
}

/* Particles.advance, where the members gave `out`. `sum` is each particle's error so far. */
static void sio_advance(const sio_shield *s, sio_lanes *restrict x, sio_lanes *restrict out,
                        sio_lanes *restrict sum, const double *course)
{
    const int m = s->z.m, p = s->z.p, newest = s->n - p;
    for (int i = 0; i < p && s->z.member_outputs > p; i++)
        SIO_EACH {
            const double spread = sio_output_spread(s, i, out[p + i][l]);
            const double before = sum[i][l];
            sum[i][l] = sqrt(before * before + spread * spread);
            out[i][l] += s->direction[i * SIO_PARTICLES + l] * (sum[i][l] - before);
        }
    for (int i = 0; i < s->slot; i++) SIO_EACH x[i][l] = x[i + m][l];
    for (int i = s->slot + m; i < newest; i++) SIO_EACH x[i][l] = x[i + p][l];
    for (int i = 0; i < p; i++)
        SIO_EACH x[newest + i][l] = sio_clip(out[i][l] + course[i], -SIO_FARTHEST, SIO_FARTHEST);
}

/* Barrier._first_error */
static double sio_first_error(const sio_shield *s, const double *margins)
{
    const double mean = sio_mean(margins);
    double error;
    sio_lanes doubted;
    SIO_EACH {
        const double own = (margins[l] + margins[(l + SIO_MEMBERS) % SIO_PARTICLES]) / 2;
        doubted[l] = SIO_DISAGREEMENT_DOUBT * (own - mean) + s->doubt * (margins[l] - own);
    }
    error = s->factor * sio_deviation(doubted);
    return sio_max(error, sio_min(s->reserve + SIO_EXCESS_DOUBT * (error - s->reserve), s->shock));
}

/* Barrier._doubted */
static double sio_doubted(const sio_shield *s, const double *margins, double sure)
{
    const double taken = s->factor * sio_deviation(margins);
    const double rest_of_reserve = sio_max(s->reserve - taken, s->reserve / 2) + SIO_FEASIBLE;
    const double needed = sio_max(sio_first_error(s, margins) - taken, rest_of_reserve);
    return sure - (1 - s->reserve / needed) * sio_clip(sure, 0, needed);
}

/* Barrier.roll_out, from `start` with `u` as its newest input. */
static SIO_HOT sio_verdict sio_roll_out(const sio_shield *s, const double *start, const double *u,
                                        double *margins, double *work)
{
    const int m = s->z.m, p = s->z.p, limits = s->limits, horizon = s->z.horizon;
    sio_lanes *x = (sio_lanes *)work, *each = x + s->features, *sum = each + limits, *out = sum + p;
    double *shortfall = out[s->z.member_outputs + m + limits], *present = shortfall + limits;
    const int has_spreads = s->z.member_outputs > p;
    sio_verdict v = {0, 0, 1, SIO_HUGE};
    work = present + limits;
    sio_spread(x, start, s->n);
    sio_features(s, x, work);
    sio_margins(s, each, x);
    for (int f = 0; f < limits; f++) {
        present[f] = each[f][0] - s->allowance[f];
        margins[f] = has_spreads ? SIO_HUGE : present[f];
        shortfall[f] = 0;
    }
    for (int course = 0; course < s->z.courses; course++) {
        sio_spread(x, start, s->n);
        sio_spread(x + s->slot, u, m);
        memset(sum, 0, (size_t)p * sizeof *sum);
        for (int t = 1; t <= horizon; t++) {
            v.covered &= sio_in_cover(s, x);
            sio_evaluate(s, &s->member, out, x, work);
            if (t == 1) v.covered &= sio_agrees(s, out);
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
                if (t == 1) v.first = sio_min(v.first, margin);
                shortfall[f] += sio_min(margin, 0);
            }
        }
    }
    v.h = limits ? SIO_HUGE : 1.0;
    for (int f = 0; f < limits; f++) {
        const double lingering = has_spreads * SIO_LINGERING * shortfall[f] / (horizon * s->z.courses);
        v.h = sio_min(v.h, sio_max(sio_min(present[f], margins[f]) + lingering, -SIO_HUGE));
        margins[f] = sio_max(margins[f] + lingering, -SIO_HUGE);
    }
    v.h_output = v.h;
    return v;
}
