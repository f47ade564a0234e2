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

/* Network.__call__ */
static SIO_HOT void sio_evaluate(const sio_network *f, sio_lanes *y, sio_lanes *x)
{
    if (f->count == 1) sio_affine_part(f, y, x, 1); else sio_affine_part(f, y, x, SIO_PARTICLES);
    if (f->width) SIO_LAYERS(*y, *x, f->F, f->in, f->width, f->out, f->softsign, f->count);
}
