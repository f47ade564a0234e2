/* The backup method's decision: _backup/filter.py and search.py. */

#define SIO_CUTS 2 /* these six are explained in _backup/search.py */
#define SIO_SWEEPS 20
#define SIO_NARROWINGS 7
#define SIO_NUDGE 0.02
#define SIO_LEVEL 0.3
#define SIO_CLOSE 2e-3

/* BackupFilter._floor */
static double sio_floor(const sio_shield *s, double h, double caution)
{
    if (caution >= SIO_FULL_CAUTION) return SIO_HUGE;
    return sio_max((1 - s->lambda_min) * h, s->reserve + SIO_FULL_MARGIN * caution);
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

/* _cuts */
static int sio_cuts(const sio_shield *s, int backup_passes)
{
    const int most = SIO_CUTS * (s->z.m > 1) * (1 + (s->z.values > 0));
    return backup_passes || !s->z.values ? most : most > 0;
}

/* _Bracket, for one state. `verdict` is of the good end, and `margins` are of the last attempt. */
typedef struct {
    const double *xi;
    double floor, *good, *bad, *margins, good_ahead, bad_ahead;
    sio_verdict verdict;
} sio_bracket;

/* _Bracket._attempt. Returns whether `u` passed. */
static int sio_attempt(const sio_shield *s, sio_bracket *b, const double *u, double *work)
{
    const sio_verdict v = sio_roll_out(s, b->xi, u, b->margins, work);
    const double ahead = sio_least(b->margins, s->limits);
    const int passed = ahead >= b->floor;
    sio_copy(passed ? b->good : b->bad, u, s->z.m);
    *(passed ? &b->good_ahead : &b->bad_ahead) = ahead;
    if (passed) b->verdict = v;
    return passed;
}

/* _Bracket.project. `u` is scratch. */
static void sio_project(const sio_shield *s, sio_bracket *b, const double *proposal, int cuts, double *u, double *work)
{
    for (int turn = 0; turn < cuts; turn++) {
        sio_copy(u, b->bad, s->z.m);
        sio_cut(s, b->xi, proposal, b->floor, b->margins, u, work);
        if (s->z.values && !sio_is_nearer(u, b->good, proposal, s->z.m)) return;
        if (sio_attempt(s, b, u, work)) return;
    }
}

/* _Bracket.narrow. `u` is scratch. */
static void sio_narrow(const sio_shield *s, sio_bracket *b, double *u, double *work)
{
    for (int turn = 0; turn < SIO_NARROWINGS && b->good_ahead - b->floor > sio_tolerance(s); turn++) {
        const int level = s->z.values && b->good_ahead - b->floor > SIO_LEVEL;
        const double top = level ? sio_max(b->good_ahead, 1) : b->good_ahead;
        double share = (top - b->floor - sio_tolerance(s) / 2) / (top - b->bad_ahead);
        if (turn % 2) share = sio_clip(share, 0.25, 0.75);
        for (int i = 0; i < s->z.m; i++) u[i] = b->good[i] + share * (b->bad[i] - b->good[i]);
        sio_attempt(s, b, u, work);
    }
}

/* along_a_line and _corrected. `u` always holds an input that has passed, or else the backup's. */
static sio_verdict sio_search(const sio_shield *s, const double *xi, const double *proposal, double h,
                              double floor, double *u, double *work)
{
    const int m = s->z.m;
    const double value_error = s->z.values ? s->reserve : 0;
    double *bad = work, *trial = bad + m, *margins = trial + m, *backups = margins + s->limits;
    sio_bracket b = {.xi = xi, .good = u, .bad = bad, .margins = margins};
    sio_verdict proposed;
    int free, keeps_first;
    work = backups + s->limits;
    sio_copy(u, proposal, m);
    sio_admit(s, xi, u);
    if ((proposed = sio_roll_out(s, xi, u, margins, work)).h >= floor) return proposed;
    sio_copy(bad, u, m);
    b.bad_ahead = sio_least(margins, s->limits);
    sio_backup_action(s, xi, u, work);
    b.verdict = sio_roll_out(s, xi, u, backups, work);
    b.good_ahead = sio_least(backups, s->limits);
    b.floor = sio_min(floor, b.good_ahead);
    free = !sio_acts_alone(s, b.good_ahead, h, floor);
    keeps_first = proposed.first >= sio_clip(b.verdict.first, 0, value_error);
    if (free && b.verdict.h >= -value_error && b.bad_ahead >= b.floor && keeps_first) { /* _is_no_worse */
        sio_copy(u, bad, m);
        return proposed;
    }
    if (!free || b.verdict.h < 0 || b.good_ahead < value_error)
        return sio_recover(s, xi, u, b.verdict, backups, trial, work);
    sio_project(s, &b, proposal, sio_cuts(s, b.good_ahead >= floor), trial, work);
    sio_narrow(s, &b, trial, work);
    return b.verdict;
}
