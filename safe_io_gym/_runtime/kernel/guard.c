/* A guard under either method: _runtime/rules.py. */

#define SIO_FAR 4.0 /* beyond this, a reading may also be off by its rounding */

/* Decider.predict */
static void sio_predict(const sio_shield *s, double *y, double *tolerance, const double *xi, double *work)
{
    const int n = s->n, learned = s->z.method == SIO_BACKUP;
    sio_lanes *x = (sio_lanes *)work, *out = x + n;
    if (learned) sio_spread(x, xi, n), sio_simulate(s, out, x);
    for (int i = 0; i < s->z.p; i++) {
        y[i] = learned ? sio_mean(out[i]) : s->member.W[i * (n + 1) + n] + sio_dot(s->member.W + i * (n + 1), xi, n);
        tolerance[i] = s->bound[i] + (fabs(y[i]) > SIO_FAR ? fabs(y[i]) * s->rounding[i] : 0);
        if (learned) tolerance[i] = sio_max(tolerance[i], sio_allowed(s, out, i));
    }
}

/* Decider.judge */
static sio_verdict sio_h(const sio_shield *s, const double *xi, double *work)
{
    sio_verdict v = {0, 1, 1, 0};
    if (s->z.method == SIO_BACKUP) return sio_roll_out(s, xi, xi + s->slot, work, work + s->limits);
    v.h = sio_snapped(sio_polytope_h(s, xi, work));
    return v;
}

/* Decider.decide, which writes the input into `xi`. Unless it must decide `alone`, it returns 0
 * for what it leaves to a QP solver. */
static int sio_filter(const sio_shield *s, double *xi, const double *proposal, double h, double caution,
                      const unsigned char *permitted, int alone, sio_verdict *v, double *work)
{
    double *u = work;
    work += s->z.m;
    if (s->z.method == SIO_BACKUP) {
        *v = s->z.choices ? sio_choose(s, xi, proposal, h, caution, permitted, u, work)
                          : sio_correct(s, xi, proposal, h, caution, u, work);
    } else if (s->z.method == SIO_INTERVAL) {
        const double margin = s->number[SIO_FULL_MARGIN] * sio_min(caution, SIO_FULL_CAUTION);
        const double wanted = caution < SIO_FULL_CAUTION ? *proposal : 0;
        xi[s->slot] = 0;
        if (!sio_clipped(s, xi, work, wanted, h - margin, margin, u, v)) {
            if (!alone) return 0;
            *v = sio_bisected(s, xi, work, sio_clip(wanted, -SIO_FARTHEST, SIO_FARTHEST), h - margin, u);
        }
        if (margin) {
            sio_tighten(s, work, -margin);
            *v = sio_measure(s, work, *u);
        }
        v->h = sio_snapped(v->h);
        v->h_output = sio_snapped(v->h_output);
    } else {
        return 0;
    }
    sio_copy(xi + s->slot, u, s->z.m);
    return 1;
}

/* ---- The rules, whose arguments are in the user's units ---- */

/* _reason */
static int sio_reason(const double *slots, double least_h, int trusted)
{
    if (slots[SIO_DISTRUST] > 0) return SIO_SURPRISED;
    if (slots[SIO_WARMING_UP] > 0) return SIO_WARMUP;
    if (!(least_h >= 0)) return SIO_OUTSIDE;
    return trusted ? SIO_CERTIFIED : SIO_UNLOGGED;
}

/* _outcome */
static double sio_outcome(const double *slots)
{
    return sio_max(slots[SIO_OUTCOME], slots[SIO_H] >= 0 && slots[SIO_REASON] != SIO_WARMUP ? SIO_KEPT : 0);
}

/* resume, from the scaled history that `guard` begins with */
static void sio_resume(const sio_shield *s, double *guard, double *work)
{
    double *slots = sio_slots(s, guard);
    const sio_verdict v = sio_h(s, guard, work);
    sio_predict(s, sio_predicted(s, guard), sio_tolerance(s, guard), guard, work);
    sio_copy(sio_decided(s, guard), guard, s->n);
    for (int i = -s->z.m; i < SIO_SLOTS; i++)
        if (i != SIO_CAUTION) slots[i] = 0;
    slots[SIO_H] = v.h;
    slots[SIO_H_OUTPUT] = 1;
    slots[SIO_DECAY] = s->number[SIO_LAMBDA_MIN];
    slots[SIO_REASON] = sio_reason(slots, v.h, v.trusted);
}

/* Decider.resting_state, for the outputs that `xi` already holds. */
static void sio_rest(const sio_shield *s, double *xi, double *work)
{
    const int m = s->z.m, p = s->z.p;
    double *u = work, *counts = u + m, *drift = counts + m, *unused = drift + p, *ahead = unused + p;
    work = ahead + s->n;
    sio_copy(u, s->rest_input, m);
    for (int round = 0;; round++) {
        for (int lag = 0; lag < s->z.t_ini; lag++) sio_copy(xi + lag * m, u, m);
        if (round == s->z.rest_rounds) return;
        sio_copy(ahead, xi, s->n);
        for (int lead = 0; lead < s->z.rest_leads; lead++) {
            sio_predict(s, drift, unused, ahead, work);
            for (int i = 0; i < p; i++) drift[i] = sio_clip(drift[i], -SIO_READABLE, SIO_READABLE);
            sio_shift(s, ahead, drift);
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
    sio_resume(s, guard, work);
    if (t_ini == 1 && slots[SIO_H] < 0) { /* judge the reading by its best input */
        sio_verdict v = {-1, -1, 0, 0};
        sio_filter(s, guard, sio_proposal(s, guard), 1, 0, NULL, 1, &v, work);
        sio_resume(s, guard, work);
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
    const int certified = slots[SIO_REASON] == SIO_CERTIFIED;
    int surprised = 0, violated;
    sio_shift(s, guard, predicted);
    for (int i = p - 1; i >= 0; i--) {
        const double value = (y[i] - s->centre[m + i]) / s->scale[m + i];
        const double error = fabs(value - predicted[i]);
        const int readable = sio_readable(value);
        guard[s->n - p + i] = readable ? value : sio_clip(predicted[i], -SIO_READABLE, SIO_READABLE);
        if (readable && (slots[SIO_WARMING_UP] > 0 || error <= sio_tolerance(s, guard)[i])) continue;
        surprised = 1;
        slots[SIO_SURPRISE] = i;
        slots[SIO_ERROR] = readable ? error : -1;
        slots[SIO_DISTRUST] = s->z.t_ini;
    }
    slots[SIO_WARMING_UP] = sio_max(slots[SIO_WARMING_UP] - 1, 0);
    slots[SIO_VIOLATED] = violated = sio_broken(s, y, work);
    slots[SIO_OUTCOME] = violated && sio_outcome(slots) ? SIO_FAILED : sio_outcome(slots);
    if (certified && (surprised || violated))
        slots[SIO_REASON] = surprised ? SIO_SURPRISED : SIO_VIOLATION;
    return surprised || violated;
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
    slots[SIO_TRUSTED] = v.trusted;
    return 1;
}

static double sio_decay(const sio_shield *s, double before, double h)
{
    if (h < (1 - s->number[SIO_LAMBDA_MIN]) * before - SIO_ROUND_OFF) return h > 0 ? 1 - h / before : 1;
    return s->number[SIO_LAMBDA_MIN];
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
    slots[SIO_AGE] += 1;
    slots[SIO_DECAY] = sio_decay(s, before, h);
    slots[SIO_REASON] = sio_reason(slots, sio_min(before, h), slots[SIO_TRUSTED] != 0);
    slots[SIO_H] = h;
    slots[SIO_H_OUTPUT] = slots[SIO_NEXT_H_OUTPUT];
    slots[SIO_DISTRUST] = sio_max(slots[SIO_DISTRUST] - 1, 0);
    sio_copy(sio_decided(s, guard), guard, s->n);
    sio_predict(s, sio_predicted(s, guard), sio_tolerance(s, guard), guard, work);
    return slots[SIO_REASON] == SIO_CERTIFIED;
}
