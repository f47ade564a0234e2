/* The backup method's decision: _backup/filter.py and search.py. */

#define SIO_CUTS 2 /* these six are explained in _backup/search.py */
#define SIO_SWEEPS 20
#define SIO_NARROWINGS 7
#define SIO_NUDGE 0.02
#define SIO_LEVEL 0.3
#define SIO_CLOSE 2e-3
#define SIO_FULL_CAUTION 1.0 /* explained in _interfaces/filter.py */

/* BackupFilter._floor */
static double sio_floor(const sio_shield *s, double h, double caution)
{
    if (s->z.member_outputs == s->z.p) caution = 0;
    return caution > SIO_FULL_CAUTION ? SIO_HUGE : sio_max((1 - s->lambda_min) * h, s->reserve + caution);
}

static int sio_acts_alone(const sio_shield *s, double backups_h, double h, double floor)
{
    return floor >= SIO_HUGE || (s->z.values && backups_h < sio_min(h - SIO_CLOSE / 10, s->reserve));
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
        h[c] = v.h;
        untried[c] = SIO_HUGE;
    }
    for (c = 1; c < choices; c++)
        if (h[c] > h[best]) best = c;
    sio_backup_action(s, xi, u, work);
    backup = sio_nearest_choice(s, xi, u);
    if (s->z.values && h[backup] > -SIO_HUGE) best = backup;
    if (h[best] >= 0 && !sio_acts_alone(s, h[best], before, floor)) {
        floor = h[best];
        for (c = 0; c < choices; c++)
            if (h[c] >= floor && sio_distance(s, xi, c, proposal) < least) {
                least = sio_distance(s, xi, c, proposal);
                best = c;
            }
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
        sio_copy(probe, u, m);
        probe[i] += step;
        sio_roll_out(s, xi, probe, need, work);
        for (int f = 0; f < faces; f++) J[f * m + i] = (need[f] - margins[f]) / step;
    }
    for (int f = 0; f < faces; f++) {
        need[f] = floor + sio_tolerance(s) / 2 - margins[f] + sio_dot(J + f * m, u, m);
        weight[f] = 0;
    }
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

/* _is_nearer */
static int sio_is_nearer(const double *u, const double *other, const double *proposal, int m)
{
    double ours = 0, theirs = 0;
    for (int i = 0; i < m; i++) {
        ours += (u[i] - proposal[i]) * (u[i] - proposal[i]);
        theirs += (other[i] - proposal[i]) * (other[i] - proposal[i]);
    }
    return ours < theirs;
}

/* _recover, from the backup's input `u`, with its verdict and its margins. `trial` is scratch. */
static sio_verdict sio_recover(const sio_shield *s, const double *xi, double *u, sio_verdict v,
                               double *margins, double *trial, double *work)
{
    sio_verdict next;
    if (v.h >= 0 || s->z.member_outputs == s->z.p || s->z.values) return v;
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
    const double doubtful = s->z.values ? s->reserve : 0;
    double good_ahead, bad_ahead, ahead;
    int cuts;
    sio_verdict v, next;
    work = spare + s->limits;
    sio_copy(u, proposal, m);
    sio_admit(s, xi, u);
    if ((next = sio_roll_out(s, xi, u, margins, work)).h >= floor) return next;
    sio_copy(bad, u, m);
    bad_ahead = sio_least(margins, s->limits);
    sio_backup_action(s, xi, u, work);
    v = sio_roll_out(s, xi, u, spare, work);
    good_ahead = sio_least(spare, s->limits);
    if (sio_acts_alone(s, good_ahead, h, floor)) return sio_recover(s, xi, u, v, spare, trial, work);
    cuts = (m > 1) * (!s->z.values ? SIO_CUTS : good_ahead >= floor ? 2 * SIO_CUTS : 1);
    floor = sio_min(floor, good_ahead);
    if (bad_ahead >= floor && next.first >= sio_clip(v.first, 0, doubtful) && v.h >= -doubtful) {
        sio_copy(u, bad, m);
        return next;
    }
    if (v.h < 0 || good_ahead < doubtful) return sio_recover(s, xi, u, v, spare, trial, work);
    for (int round = 0; round < cuts; round++) {
        sio_copy(trial, bad, m);
        sio_cut(s, xi, proposal, floor, margins, trial, work);
        if (s->z.values && !sio_is_nearer(trial, u, proposal, m)) break;
        next = sio_roll_out(s, xi, trial, margins, work);
        if ((ahead = sio_least(margins, s->limits)) >= floor) {
            sio_copy(u, trial, m);
            v = next;
            good_ahead = ahead;
            break;
        }
        sio_copy(bad, trial, m);
        bad_ahead = ahead;
    }
    for (int round = 0; round < SIO_NARROWINGS && good_ahead - floor > sio_tolerance(s); round++) {
        const double top = s->z.values && good_ahead - floor > SIO_LEVEL ? sio_max(good_ahead, 1) : good_ahead;
        double share = (top - floor - sio_tolerance(s) / 2) / (top - bad_ahead);
        if (round % 2) share = sio_clip(share, 0.25, 0.75);
        for (int i = 0; i < m; i++) trial[i] = u[i] + share * (bad[i] - u[i]);
        next = sio_roll_out(s, xi, trial, margins, work);
        if ((ahead = sio_least(margins, s->limits)) >= floor) {
            sio_copy(u, trial, m);
            v = next;
            good_ahead = ahead;
        } else {
            sio_copy(bad, trial, m);
            bad_ahead = ahead;
        }
    }
    return v;
}
