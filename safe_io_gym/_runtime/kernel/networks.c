/* Networks, on the particles of a roll-out: _interfaces/network.py. */

static void sio_gather(double *to, sio_lanes *from, int lane, int count)
{
    for (int i = 0; i < count; i++) to[i] = from[i][lane];
}

static void sio_spread(sio_lanes *to, const double *from, int count)
{
    for (int i = 0; i < count; i++) SIO_EACH to[i][l] = from[i];
}

static double sio_mean(const double *x)
{
    return (((x[0] + x[4]) + (x[2] + x[6])) + ((x[1] + x[5]) + (x[3] + x[7]))) / SIO_PARTICLES;
}

static double sio_deviation(const double *x)
{
    const double mean = sio_mean(x);
    sio_lanes squares;
    SIO_EACH squares[l] = (x[l] - mean) * (x[l] - mean);
    return sqrt(sio_mean(squares));
}

/* y = x A + b. A weight has `count` values: one for each particle, or one for them all. */
static inline void sio_affine_part(const sio_network *f, sio_lanes *y, sio_lanes *x, const int count)
{
    const double *W = f->W;
    for (sio_lanes *result = y; result < y + f->out; result++, W += count) {
        sio_lanes sum = {0};
        for (sio_lanes *input = x; input < x + f->in; input++, W += count)
            SIO_EACH sum[l] += (*input)[l] * W[count == 1 ? 0 : l];
        SIO_EACH (*result)[l] = sum[l] + W[count == 1 ? 0 : l];
    }
}

/* Add a softsign network's hidden layers to y. Its particles are all alike. */
static void sio_softsign_layers(const sio_network *f, sio_lanes *y, sio_lanes *x, double *work)
{
    double *first = work, *second = first + f->width, *ends = second + f->width;
    const double *W = f->W + (f->in + 1) * f->out;
    sio_gather(ends, x, 0, f->in);
    W = sio_affine(first, ends, W, f->in, f->width);
    for (int j = 0; j < f->width; j++) first[j] /= 1 + fabs(first[j]);
    W = sio_affine(second, first, W, f->width, f->width);
    for (int j = 0; j < f->width; j++) second[j] /= 1 + fabs(second[j]);
    sio_gather(ends, y, 0, f->out);
    sio_add_product(ends, second, W, f->width, f->out);
    sio_spread(y, ends, f->out);
}

/* Network.__call__ */
static SIO_HOT void sio_evaluate(const sio_shield *s, const sio_network *f, sio_lanes *y, sio_lanes *x, double *work)
{
    if (f->count == 1) sio_affine_part(f, y, x, 1); else sio_affine_part(f, y, x, SIO_PARTICLES);
    if (f->width && !s->z.hardswish) sio_softsign_layers(f, y, x, work);
    if (f->width && s->z.hardswish) SIO_LAYERS(*y, *x, f->F, f->in, f->width, f->out, f->count);
}

/* Predictor.predict: the members' mean. */
static void sio_predict(const sio_shield *s, double *y, const double *xi, double *work)
{
    const int n = s->n;
    sio_lanes *x = (sio_lanes *)work, *out = x + n;
    if (s->z.method != SIO_BACKUP) {
        for (int j = 0; j < s->z.p; j++) y[j] = s->member.W[j * (n + 1) + n] + sio_dot(s->member.W + j * (n + 1), xi, n);
        return;
    }
    sio_spread(x, xi, n);
    sio_evaluate(s, &s->member, out, x, out[s->z.member_outputs]);
    for (int j = 0; j < s->z.p; j++) y[j] = sio_mean(out[j]);
}
