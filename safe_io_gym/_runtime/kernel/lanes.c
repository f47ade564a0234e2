/* The stateless one-input filter on LANES states at once, which a compiler turns into vector
 * instructions. It answers where the proposal passes or is plainly clipped, as `sio_clipped` in
 * interval.c does, and leaves the other states to the core.
 */
#define LANES 16
#define EACH for (int l = 0; l < LANES; l++)
#define LANES_WORK(n, z) (((size_t)(n) + (z).p + (z).rows) * LANES)

/* A row of results is the input, and then these. */
enum { OUT_H, OUT_DECAY, OUT_CHANGED, OUT_CERTIFIED, OUT_LEFT, OUTS };

typedef double Lanes[LANES];

/* out = first + x . (every `stride`th entry of w), for each lane. */
static void lanes_dot(double *restrict out, double first, Lanes *x, const double *w, int stride, int n)
{
    Lanes sum;
    EACH sum[l] = first;
    for (int i = 0; i < n; i++, w += stride)
        if (*w != 0) {
            SIO_LANES
            EACH sum[l] += x[i][l] * *w;
        }
    EACH out[l] = sum[l];
}

static void lanes_margin(const sio_shield *s, double *restrict h, Lanes *slack, const double *restrict u)
{
    const double *g = s->H + s->slot * s->z.rows;
    EACH h[l] = SIO_HUGE;
    for (int r = 0; r < s->z.rows; r++) {
        SIO_LANES
        EACH h[l] = sio_min(h[l], slack[r][l] + g[r] * u[l]);
    }
}

static SIO_HOT void lanes_answer(const sio_shield *s, const double *centres, const double *scales,
                                 const double *xi, const double *u, const double *y, double *out, double *work)
{
    const int n = s->n, p = s->z.p, rows = s->z.rows, moved = s->z.rising + s->z.falling;
    Lanes *x = (Lanes *)work, *newest = x + n, *slack = newest + p;
    Lanes unusual = {0}, proposal, before, floor, ends[2], chosen, h;
    EACH proposal[l] = (u[l] - s->centre[0]) / s->scale[0], unusual[l] += !(fabs(proposal[l]) < SIO_READABLE);
    for (int i = 0; i < n; i++)
        EACH x[i][l] = (xi[l * n + i] - centres[i]) / scales[i], unusual[l] += 0 * x[i][l];
    for (int r = 0; r < rows; r++) lanes_dot(slack[r], 1, x, s->H + r, rows, n);
    EACH chosen[l] = 0;
    lanes_margin(s, before, slack, chosen);
    for (int j = 0; j < p; j++) {
        lanes_dot(newest[j], s->member.W[j * (n + 1) + n], x, s->member.W + j * (n + 1), 1, n);
        for (int l = 0; y && l < LANES; l++) {
            const double value = (y[l * p + j] - s->centre[1 + j]) / s->scale[1 + j];
            unusual[l] += !(fabs(value - newest[j][l]) <= s->bound[j] && fabs(value) < SIO_READABLE);
            newest[j][l] = value;
        }
    }
    for (int i = 0; i < n; i++) /* `newest` follows `x` */
        EACH x[i][l] = i == s->slot ? 0 : x[i + (i < s->slot ? 1 : p)][l];
    for (int r = 0; r < rows; r++) lanes_dot(slack[r], 1, x, s->H + r, rows, n);
    EACH floor[l] = (1 - s->number[SIO_LAMBDA_MIN]) * sio_max(before[l], 0), ends[0][l] = ends[1][l] = SIO_HUGE;
    lanes_margin(s, h, slack, proposal);
    EACH chosen[l] = h[l] >= floor[l] - SIO_ROUND_OFF;
    for (int r = moved; r < rows; r++) {
        SIO_LANES
        EACH floor[l] = sio_max(sio_min(floor[l], slack[r][l]), 0);
    }
    for (int r = 0; r < moved; r++) {
        double *restrict end = ends[r < s->z.rising];
        SIO_LANES
        EACH end[l] = sio_min(end[l], (slack[r][l] - s->aim[r] - floor[l]) * s->pull[r]);
    }
    EACH {
        unusual[l] += !chosen[l] && ends[0][l] + ends[1][l] < -SIO_ROUND_OFF;
        chosen[l] = chosen[l] ? proposal[l] : sio_clip(proposal[l], -ends[0][l], ends[1][l]);
    }
    lanes_margin(s, h, slack, chosen);
    EACH {
        const double was = sio_snapped(before[l]), now = sio_snapped(h[l]), change = fabs(chosen[l] - proposal[l]);
        double *row = out + l * (1 + OUTS) + 1;
        row[-1] = change ? sio_clip(chosen[l] * s->scale[0] + s->centre[0], *s->user_low, *s->user_high) : u[l];
        row[OUT_H] = now;
        row[OUT_DECAY] = sio_decay(s, was, now);
        row[OUT_CHANGED] = change != 0;
        row[OUT_CERTIFIED] = was >= 0 && now >= 0;
        row[OUT_LEFT] = unusual[l] != 0 || !(h[l] >= floor[l] - SIO_FEASIBLE) ||
                        (floor[l] > 0 && change * s->number[SIO_STEEPEST] * was * was > s->number[SIO_BETA] * (was - floor[l]));
    }
}
