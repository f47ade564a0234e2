/* Arithmetic on doubles, and on short vectors of them. */

#define SIO_ROUND_OFF 1e-12 /* these five are explained in _base/tolerances.py */
#define SIO_FEASIBLE 1e-9
#define SIO_SAME 2e-6 /* of _backup/decision.py */
#define SIO_AIM 2.5e-7
#define SIO_READABLE 1e9
#define SIO_HUGE 1e300
#define SIO_FARTHEST 1e6 /* of a predicted output, as in _backup/simulator.py */

/* By its bits, which no compiler flag can reason away. */
static int sio_finite(double x)
{
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    return (bits >> 52 & 0x7ff) != 0x7ff;
}

static int sio_readable(double x) { return sio_finite(x) && fabs(x) < SIO_READABLE; }
static double sio_min(double a, double b) { return a < b ? a : b; }
static double sio_max(double a, double b) { return a > b ? a : b; }
static double sio_clip(double x, double low, double high) { return sio_min(sio_max(x, low), high); }
static double sio_snapped(double h) { return h < 0 && h >= -SIO_FEASIBLE ? 0.0 : h; }
static void sio_copy(double *to, const double *from, int count)
{
    for (int i = 0; i < count; i++) to[i] = from[i]; /* `to` may overlap `from` from below */
}

static double sio_dot(const double *a, const double *b, int count)
{
    double sum = 0;
    for (int i = 0; i < count; i++) sum += a[i] * b[i];
    return sum;
}

static double sio_least(const double *x, int count)
{
    double least = SIO_HUGE;
    SIO_ANY_ORDER(min : least)
    for (int i = 0; i < count; i++) least = sio_min(least, x[i]);
    return least;
}

static int sio_place_of_least(const double *x, int count)
{
    int place = 0;
    for (int i = 1; i < count; i++)
        if (x[i] < x[place]) place = i;
    return place;
}

/* y += x W, for W with `in` rows of `out` entries. */
static void sio_add_product(double *restrict y, const double *restrict x, const double *restrict W,
                            int in, int out)
{
    int i = 0;
    for (; i + 4 <= in; i += 4, W += 4 * out)
        for (int j = 0; j < out; j++)
            y[j] += (x[i] * W[j] + x[i + 1] * W[out + j]) +
                    (x[i + 2] * W[2 * out + j] + x[i + 3] * W[3 * out + j]);
    for (; i < in; i++, W += out)
        for (int j = 0; j < out; j++) y[j] += x[i] * W[j];
}
