/* The backup method's decision: _backup/decision.py. It leaves out the work whose result is not used. */

/* _Search. `verdict` is of the good input. `margins` and `bad_score` are of the bad one. */
typedef struct {
    const double *xi, *proposal;
    double *good, *bad, *low, *high, *margins, floor, bad_score;
    sio_verdict verdict;
} sio_search;

/* _floor */
static double sio_floor(const sio_shield *s, double h, double caution)
{
    const double reserve = s->number[SIO_RESERVE] + s->number[SIO_FULL_MARGIN] * sio_min(caution, SIO_FULL_CAUTION);
    return sio_max((1 - s->number[SIO_LAMBDA_MIN]) * h, reserve);
}

/* _lowered */
static double sio_lowered(double floor, double score) { return score >= 0 ? sio_min(floor, sio_max(score - SIO_SAME, 0)) : floor; }

/* _authority. It writes the backup's input. */
static SIO_HOT double sio_authority(const sio_shield *s, const double *xi, double caution, double *backup, double *work)
{
    const double trust = sio_max(SIO_FULL_CAUTION - caution, 0);
    const sio_particles c = sio_particles_at(s, xi, work);
    double error = 0;
    sio_follow_policy(s, &c);
    sio_gather(backup, c.x + s->slot, 0, s->z.m);
    if (!caution) return 2;
    sio_simulate(s, c.out, c.x);
    for (int i = 0; i < s->z.p; i++) error = sio_max(error, s->limited[i] * sio_allowed(s, c.out, i));
    return 2 * trust / (trust + caution * (error / s->number[SIO_SURE] + s->number[SIO_LEAST_UNSURE]));
}

/* Allow the inputs within `radius` of the good one. */
static void sio_allow(const sio_shield *s, sio_search *b, double radius)
{
    for (int i = 0; i < s->z.m; i++) {
        b->low[i] = sio_in_range(s, b->xi, i, b->good[i] - radius);
        b->high[i] = sio_in_range(s, b->xi, i, b->good[i] + radius);
    }
}

/* _projection, at the input `u`, whose margins the search holds. The result replaces `u`. */
static void sio_project(const sio_shield *s, const sio_search *b, const double *origin, double *u, double *work)
{
    const int m = s->z.m, limits = s->limits;
    double *J = work, *need = J + limits * m, *multipliers = need + limits, *unclipped = multipliers + limits;
    work = unclipped + m;
    for (int i = 0; i < m; i++) {
        const double nudge = u[i] > 0 ? -s->number[SIO_NUDGE] : s->number[SIO_NUDGE];
        sio_copy(unclipped, u, m);
        unclipped[i] += nudge;
        sio_roll_out(s, b->xi, unclipped, need, work);
        for (int f = 0; f < limits; f++) J[f * m + i] = (need[f] - b->margins[f]) / nudge;
    }
    for (int f = 0; f < limits; f++) {
        need[f] = b->floor + s->number[SIO_TOLERANCE] / 2 - b->margins[f] + sio_dot(J + f * m, u, m);
        multipliers[f] = 0;
    }
    for (int i = 0; i < m; i++) u[i] = sio_clip(unclipped[i] = origin[i], b->low[i], b->high[i]);
    for (int sweep = 0; sweep < s->z.sweeps; sweep++) {
        double most = 0, change = 0;
        int worst = 0;
        for (int f = 0; f < limits; f++) {
            const double *row = J + f * m, size = sio_dot(row, row, m) + SIO_FEASIBLE;
            const double own = sio_max((need[f] - sio_dot(row, u, m)) / size, -multipliers[f]);
            if (own * own * size > most) most = own * own * size, change = own, worst = f;
        }
        if (!most) break;
        multipliers[worst] += change;
        for (int i = 0; i < m; i++) u[i] = sio_clip(unclipped[i] += change * J[worst * m + i], b->low[i], b->high[i]);
    }
}

/* _tried. Returns whether `u` keeps the floor. */
static int sio_try(const sio_shield *s, sio_search *b, double *u, double *work)
{
    sio_verdict v;
    sio_admit(s, b->xi, u);
    v = sio_roll_out(s, b->xi, u, b->margins, work);
    sio_copy(v.score >= b->floor ? b->good : b->bad, u, s->z.m);
    if (v.score >= b->floor) b->verdict = v; else b->bad_score = v.score;
    return v.score >= b->floor;
}

/* decide, for continuous inputs. */
static sio_verdict sio_correct(const sio_shield *s, const double *xi, const double *proposal, double h,
                               double caution, double *u, double *work)
{
    const int m = s->z.m;
    const double tolerance = s->number[SIO_TOLERANCE], nudge = s->number[SIO_NUDGE];
    double *trial = work, *backups = trial + 4 * m + s->limits;
    sio_search b = {xi, proposal, u, trial + m, trial + 2 * m, trial + 3 * m, trial + 4 * m, sio_floor(s, h, caution), 0, {0, 0, 0, 0}};
    sio_verdict proposed;
    work = backups + s->limits;
    memset(u, 0, (size_t)m * sizeof *u);
    sio_allow(s, &b, caution ? sio_authority(s, xi, caution, u, work) : SIO_HUGE);
    for (int i = 0; i < m; i++) b.bad[i] = sio_clip(proposal[i], b.low[i], b.high[i]);
    sio_admit(s, xi, b.bad);
    proposed = sio_roll_out(s, xi, b.bad, b.margins, work);
    if (!((b.bad_score = proposed.score) >= b.floor)) {
        if (!caution) sio_authority(s, xi, 0, u, work);
        b.verdict = sio_roll_out(s, xi, u, backups, work);
        b.floor = sio_lowered(b.floor, b.verdict.score);
    }
    if (proposed.score >= b.floor) {
        sio_copy(u, b.bad, m);
        return proposed;
    }
    if (b.verdict.score >= b.floor) {
        for (int turn = 0; m > 1 && turn < s->z.projections; turn++) {
            sio_copy(trial, b.bad, m);
            sio_project(s, &b, proposal, trial, work);
            if (sio_try(s, &b, trial, work)) break;
        }
        for (int turn = 0; turn < s->z.secants && b.verdict.score - b.floor > tolerance; turn++) {
            const double wanted = b.verdict.score - b.floor - tolerance / 2;
            const double share = sio_clip(wanted / sio_max(b.verdict.score - b.bad_score, SIO_FEASIBLE), nudge, 1 - nudge);
            for (int i = 0; i < m; i++) trial[i] = u[i] + share * (b.bad[i] - u[i]);
            sio_try(s, &b, trial, work);
        }
    } else if (!s->z.values) { /* _escaped */
        b.margins = backups;
        sio_allow(s, &b, SIO_HUGE);
        sio_copy(trial, u, m);
        sio_project(s, &b, u, trial, work);
        b.floor = nextafter(b.verdict.score + SIO_SAME, SIO_HUGE);
        sio_try(s, &b, trial, work);
    }
    return b.verdict;
}

/* The backup's own choice in `passing`, whose verdict goes to `v`. */
static int sio_own_choice(const sio_shield *s, const double *xi, const double *distances, sio_verdict *v, double *work)
{
    const int own = sio_place_of_least(distances, s->z.choices);
    int best = own;
    double highest;
    *v = sio_roll_out(s, xi, s->choice + own * s->z.m, work, work + s->limits);
    if (s->z.values || v->score >= 0) return own;
    highest = v->score + s->number[SIO_TOLERANCE];
    for (int c = 0; c < s->z.choices; c++)
        if (c != own && distances[c] < SIO_HUGE) {
            const sio_verdict other = sio_roll_out(s, xi, s->choice + c * s->z.m, work, work + s->limits);
            if (other.score > highest) highest = other.score, best = c, *v = other;
        }
    return best;
}

/* decide, for discrete inputs, which are tried from the nearest on. `permitted` may be NULL. */
static sio_verdict sio_choose(const sio_shield *s, const double *xi, const double *proposal, double h,
                              double caution, const unsigned char *permitted, double *u, double *work)
{
    const int m = s->z.m, choices = s->z.choices;
    double *from_backup = work, *untried = from_backup + choices, *margins = untried + choices;
    const double radius = sio_authority(s, xi, caution, u, work = margins + s->limits);
    double floor = sio_floor(s, h, caution);
    int own = -1;
    sio_verdict owns = {0, 0, 0, 0};
    for (int c = 0; c < choices; c++) {
        from_backup[c] = !permitted || permitted[c] ? sio_distance(s, xi, c, u) : SIO_HUGE;
        untried[c] = from_backup[c] < SIO_HUGE ? sio_distance(s, xi, c, proposal) : SIO_HUGE;
    }
    for (;;) {
        const int c = sio_place_of_least(untried, choices);
        int within = untried[c] < SIO_HUGE;
        sio_verdict v = {0, 0, 0, -SIO_HUGE};
        for (int i = 0; i < m; i++) within &= fabs(s->choice[c * m + i] - u[i]) <= radius;
        if (within && c != own) v = sio_roll_out(s, xi, s->choice + c * m, margins, work);
        if (!(v.score >= floor) && own < 0) {
            own = sio_own_choice(s, xi, from_backup, &owns, work);
            floor = sio_lowered(floor, owns.score);
        }
        if (v.score >= floor || c == own || untried[c] == SIO_HUGE) {
            sio_take_choice(s, v.score >= floor ? c : own, u);
            return v.score >= floor ? v : owns;
        }
        untried[c] = SIO_HUGE;
    }
}
