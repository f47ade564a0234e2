/* A step that needs a QP solver, where the rows that were active in its last answer still are.
 *
 * The answer then solves a few linear equations, and its multipliers prove it optimal. All other
 * steps are left to `Step` in _invariant/step.py. H is held negated and by columns, with the plan's
 * after the state's. `pull` is 0 in the rows that nothing moves.
 */
#define MOST_ACTIVE 16
#define PLAN_UNIT 1e3         /* 1 / sqrt(PLAN_WEIGHT) of programs.py, which makes the cost a distance */
#define NEAR_PROPOSAL 1e-2    /* these two are explained in step.py */
#define FARTHEST_PROPOSAL 1e3
#define ACTIVE_WORK(z) ((size_t)(z).rows + (MOST_ACTIVE + 1) * ((size_t)(z).m + (z).plan))

/* Move x to the nearest point at which the active rows leave `floor`, by Gram-Schmidt. Returns the
 * sum of their multipliers, or -1 if one is not positive. */
static double project_onto(const sio_shield *s, const int *active, int count, const double *slack,
                           double floor, double *x, double *Q)
{
    const int m = s->z.m, size = m + s->z.plan;
    double R[MOST_ACTIVE][MOST_ACTIVE], step[MOST_ACTIVE], sum = 0;
    for (int i = 0; i < count; i++) {
        const double *row = s->H + active[i];
        double *q = Q + i * size;
        for (int k = 0; k < size; k++)
            q[k] = k < m ? -row[(s->slot + k) * s->z.rows] : -row[(s->n + k - m) * s->z.rows] * PLAN_UNIT;
        step[i] = sio_dot(q, x, size) - (slack[active[i]] - s->aim[active[i]] - floor);
        for (int j = 0; j < i; j++) {
            R[j][i] = sio_dot(Q + j * size, q, size);
            for (int k = 0; k < size; k++) q[k] -= R[j][i] * Q[j * size + k];
            step[i] -= R[j][i] * step[j];
        }
        R[i][i] = sqrt(sio_dot(q, q, size));
        for (int k = 0; k < size; k++) q[k] /= R[i][i];
        step[i] /= R[i][i];
    }
    for (int i = count - 1; i >= 0; i--) { /* `step` turns into the multipliers */
        for (int k = 0; k < size; k++) x[k] -= step[i] * Q[i * size + k];
        step[i] = (step[i] - sio_dot(R[i] + i + 1, step + i + 1, count - i - 1)) / R[i][i];
        if (!(step[i] > 0)) return -1;
        sum += step[i];
    }
    return sum;
}

/* Give the guard its verdict, and leave the input and its plan in `x`. Returns 0 if it cannot. */
static SIO_HOT int keep_active(const sio_shield *s, double *guard, const int *active, int count, double *x)
{
    const int m = s->z.m, plan = s->z.plan, rows = s->z.rows;
    double *slack = x + m + plan, *slots = sio_slots(s, guard);
    const double *proposal = sio_proposal(s, guard), before = slots[SIO_H];
    double floor = sio_min((1 - s->number[SIO_LAMBDA_MIN]) * before, 1), multiplier, distance = 0;
    sio_verdict v;
    for (int k = 0; k < m + plan; k++) x[k] = k < m ? proposal[k] : 0;
    if (!(before >= 0 && !slots[SIO_CAUTION] && sqrt(sio_dot(x, x, m)) <= FARTHEST_PROPOSAL)) return 0;
    for (int k = 0; k < m; k++) guard[s->slot + k] = 0;
    sio_slack(s, slack, guard);
    for (int i = 0; i < rows; i++) floor = s->pull[i] ? floor : sio_clip(slack[i], 0, floor);
    if ((multiplier = project_onto(s, active, count, slack, floor, x, slack + rows)) < 0) return 0;
    if (floor > 0 && multiplier * before > s->number[SIO_BETA] * (1 - floor / before)) return 0;
    for (int k = 0; k < m; k++) {
        const double gap = x[k] - sio_clip(proposal[k], (1 - floor) * s->low[k], (1 - floor) * s->high[k]);
        if (fabs(sio_in_range(s, guard, k, x[k]) - x[k]) > SIO_FEASIBLE) return 0;
        x[k] = sio_in_range(s, guard, k, x[k]);
        distance += gap * gap;
    }
    if (sqrt(distance) < NEAR_PROPOSAL) return 0;
    for (int k = m; k < m + plan; k++) x[k] *= PLAN_UNIT;
    sio_add_product(slack, x, s->H + s->slot * rows, m, rows);
    sio_add_product(slack, x + m, s->H + s->n * rows, plan, rows);
    for (int i = 0; i < rows; i++)
        if (!(slack[i] >= floor + s->aim[i] - SIO_FEASIBLE / 10)) return 0;
    v = sio_measure(s, slack, 0);
    sio_copy(guard + s->slot, x, m);
    slots[SIO_NEXT_H] = sio_snapped(v.h);
    slots[SIO_NEXT_H_OUTPUT] = sio_snapped(v.h_output);
    slots[SIO_TRUSTED] = 1;
    return 1;
}
