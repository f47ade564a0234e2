/* The backup method's barrier: _backup/simulator.py and roll_out.py. */

/* Particles, in the scratch that `sio_particles_at` hands out. `x` has their features. */
typedef struct {
    sio_lanes *x, *margins, *point, *errors, *out, *scratch;
} sio_particles;

/* Simulator.place and features, for the states that `x` begins with. The outputs may have come
 * by `move` from the last point. */
static void sio_place(const sio_shield *s, const sio_particles *c, sio_lanes *move)
{
    const int p = s->z.p, size = s->features - s->n;
    sio_lanes *y = c->x + s->n - p, *before = c->scratch, *least = before + size;
    for (int f = 0; f < s->z.faces; f++) {
        SIO_EACH c->margins[f][l] = 1;
        for (int i = 0; i < p; i++)
            if (s->C[f * p + i] != 0) SIO_EACH c->margins[f][l] -= s->C[f * p + i] * y[i][l];
    }
    if (!size) return;
    if (move) memcpy(before, c->point, (size_t)size * sizeof *before);
    sio_point(s, c->point, y, least);
    if (move) sio_between(s, least, before, c->point, move);
    sio_sort(s, c->margins + s->z.faces, move ? least : c->point, 1);
    sio_sort(s, c->x + s->n, c->point, 1 + s->z.sloped);
}

/* RollOuts.particles */
static sio_particles sio_particles_at(const sio_shield *s, const double *xi, double *work)
{
    sio_particles c;
    c.x = (sio_lanes *)work;
    c.margins = c.x + s->features;
    c.point = c.margins + s->limits;
    c.errors = c.point + s->features - s->n;
    c.out = c.errors + s->z.p;
    c.scratch = c.out + 2 * s->z.p + s->z.m + s->limits;
    sio_spread(c.x, xi, s->n);
    memset(c.errors, 0, (size_t)s->z.p * sizeof *c.errors);
    sio_place(s, &c, NULL);
    return c;
}

/* Window.admissible, in place, for each particle's state and the input `u`. */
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

/* RollOuts.action, which becomes the particles' newest input. */
static void sio_follow_policy(const sio_shield *s, const sio_particles *c)
{
    sio_evaluate(&s->policy, c->out, c->x);
    if (s->z.du_limits || s->z.choices || s->z.couplings) sio_admit_each(s, c->x, c->out, *c->scratch);
    for (int i = 0; i < s->z.m; i++) SIO_EACH c->x[s->slot + i][l] = sio_clip(c->out[i][l], s->low[i], s->high[i]);
}

/* RollOuts.is_trusted, for the mean of the particles `x`. */
static int sio_is_trusted(const sio_shield *s, sio_lanes *x)
{
    const int m = s->z.m, p = s->z.p;
    int trusted = 1;
    for (int i = 0; i < m + p; i++) {
        const double mean = sio_mean(x[i < m ? s->slot + i : s->n - p + i - m]);
        trusted &= mean >= s->trusted_low[i] && mean <= s->trusted_high[i];
    }
    return trusted;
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

/* Simulator.predict. `out` gets the means, and then the spreads. */
static SIO_HOT void sio_simulate(const sio_shield *s, sio_lanes *out, sio_lanes *x)
{
    const int p = s->z.p;
    sio_evaluate(&s->member, out, x);
    for (int i = 0; i < p; i++) SIO_EACH out[p + i][l] = sio_exp(sio_clip(out[p + i][l], s->spread_low[i], s->spread_high[i]));
}

/* The errors of BackupDecider._members in output i, where the members gave `out`. The directions
 * are zero in outputs that are not modelled. */
static double sio_allowed(const sio_shield *s, sio_lanes *out, int i)
{
    return s->number[SIO_FACTOR] * fabs(s->direction[i * SIO_PARTICLES]) * sio_mean(out[s->z.p + i]);
}

/* RollOuts.advanced, where the members gave `out`. That is left with the outputs' moves. */
static void sio_advance(const sio_shield *s, const sio_particles *c, const double *corner)
{
    const int m = s->z.m, p = s->z.p, newest = s->n - p;
    sio_lanes *restrict x = c->x, *restrict out = c->out, *restrict errors = c->errors;
    for (int i = 0; i < s->slot; i++) SIO_EACH x[i][l] = x[i + m][l];
    for (int i = s->slot + m; i < newest; i++) SIO_EACH x[i][l] = x[i + p][l];
    for (int i = 0; i < p; i++)
        SIO_EACH {
            const double before = errors[i][l], after = sqrt(before * before + out[p + i][l] * out[p + i][l]);
            const double y = sio_clip(out[i][l] + corner[i] + s->direction[i * SIO_PARTICLES + l] * (after - before),
                                      -SIO_FARTHEST, SIO_FARTHEST);
            errors[i][l] = after;
            out[i][l] = y - x[newest + i][l];
            x[newest + i][l] = y;
        }
}

/* RollOuts._sure */
static double sio_sure(const double *margins, double factor)
{
    const double sure = sio_mean(margins) - factor * sio_deviation(margins);
    return sio_finite(sure) ? sure : -SIO_READABLE;
}

/* RollOuts.__call__, and the members' agreement of BackupDecider._verdict. */
static SIO_HOT sio_verdict sio_roll_out(const sio_shield *s, const double *xi, const double *u,
                                        double *margins, double *work)
{
    const int p = s->z.p, limits = s->limits, horizon = s->z.horizon;
    const double first_factor = s->number[SIO_FIRST_STEP] * s->number[SIO_FACTOR];
    double *least = work, *shortfall = least + limits;
    sio_verdict v = {1, 1, 1, 1};
    for (int f = 0; f < limits; f++) least[f] = margins[f] = SIO_READABLE, shortfall[f] = 0;
    for (int corner = 0; corner < s->z.corners; corner++) {
        const sio_particles c = sio_particles_at(s, xi, shortfall + limits);
        sio_spread(c.x + s->slot, u, s->z.m);
        for (int f = 0; f < limits; f++) least[f] = sio_min(least[f], c.margins[f][0]);
        for (int t = 1; t <= horizon; t++) {
            v.trusted &= sio_is_trusted(s, c.x);
            sio_simulate(s, c.out, c.x);
            for (int i = 0; t == 1 && i < p; i++)
                v.trusted &= sio_deviation(c.out[i]) <= sio_max(s->bound[i], sio_allowed(s, c.out, i));
            sio_advance(s, &c, s->corner + corner * p);
            sio_place(s, &c, c.out);
            for (int f = 0; t == 1 && f < s->z.values; f++)
                margins[f] = sio_min(margins[f], sio_sure(c.margins[f], first_factor) + s->number[SIO_RESERVE]);
            if (t < horizon) {
                sio_follow_policy(s, &c);
            } else if (s->z.values) {
                sio_evaluate(&s->value, c.out, c.x);
                for (int f = 0; f < limits; f++) SIO_EACH c.margins[f][l] -= c.out[f][l] < 0 ? 0 : c.out[f][l];
            }
            for (int f = 0; f < limits; f++) {
                const double sure = sio_sure(c.margins[f], s->number[SIO_FACTOR]);
                least[f] = sio_min(least[f], sure);
                margins[f] = sio_min(margins[f], sure);
                shortfall[f] += sio_min(sure, 0);
            }
        }
    }
    for (int f = 0; f < limits; f++) {
        const double lingering = s->number[SIO_LINGERING] * shortfall[f] / (horizon * s->z.corners);
        least[f] += lingering;
        margins[f] += lingering;
    }
    if (limits) v.h = v.h_output = sio_least(least, limits), v.score = sio_least(margins, limits);
    return v;
}
