/* The margins of the limits that are functions: _data/distances.py.
 *
 * A `point` has each function's distance, and then their slopes in each output that they read.
 */
#define SIO_OUT_OF_SIGHT 2.0 /* these two are explained there */
#define SIO_SLOPE_STEP 1e-6

/* Distances.at, for the outputs `y`. */
static void sio_point(const sio_shield *s, sio_lanes *restrict point, sio_lanes *y, sio_lanes *restrict values)
{
    const int m = s->z.m, count = s->z.functions, sloped = s->z.sloped;
    for (int k = 0; k <= sloped; k++) {
        for (int i = 0; i < s->z.p; i++) {
            const double step = k && i == (int)s->sloped[k - 1] ? SIO_SLOPE_STEP : 0;
            SIO_EACH values[i][l] = s->centre[m + i] + s->scale[m + i] * (y[i][l] + step);
        }
        sio_formula(s, values);
        for (int f = 0; f < count; f++) {
            const double *g = values[(int)s->result[f]];
            SIO_EACH point[k * count + f][l] = k ? (g[l] - point[f][l]) / SIO_SLOPE_STEP : g[l];
        }
    }
    for (int f = 0; f < count; f++) {
        const double length = s->length[f], scale = s->result_scale[f];
        sio_lanes size = {0};
        for (int k = 1; k <= sloped; k++) SIO_EACH size[l] += point[k * count + f][l] * point[k * count + f][l];
        SIO_EACH {
            const double g = point[f][l];
            size[l] = sqrt(length * length * size[l] + scale * scale);
            point[f][l] = fabs(g + size[l]) < SIO_HUGE ? sio_clip(g / size[l], -SIO_OUT_OF_SIGHT, SIO_OUT_OF_SIGHT)
                                                       : -SIO_OUT_OF_SIGHT;
        }
        for (int k = 1; k <= sloped; k++)
            SIO_EACH point[k * count + f][l] = fabs(point[f][l]) < SIO_OUT_OF_SIGHT ? point[k * count + f][l] / size[l] : 0;
    }
}

/* Distances.between, where the outputs changed by `move`. */
static void sio_between(const sio_shield *s, sio_lanes *restrict least, sio_lanes *before, sio_lanes *after, sio_lanes *move)
{
    const int count = s->z.functions;
    for (int f = 0; f < count; f++) {
        sio_lanes fall = {0}, rise = {0};
        for (int k = 1; k <= s->z.sloped; k++) {
            const double *own = move[(int)s->sloped[k - 1]];
            SIO_EACH fall[l] -= before[k * count + f][l] * own[l], rise[l] += after[k * count + f][l] * own[l];
        }
        SIO_EACH {
            const int dips = fall[l] > 0 && rise[l] > 0;
            const double share = (before[f][l] - after[f][l] + rise[l]) / (dips ? fall[l] + rise[l] : 1);
            const double met = before[f][l] - fall[l] * sio_min(share, 1);
            least[f][l] = dips && share > 0 ? sio_min(met, after[f][l]) : after[f][l];
        }
    }
}

/* Copy some `groups` of values, each in the order that sorts the first. */
static void sio_sort(const sio_shield *s, sio_lanes *restrict to, sio_lanes *restrict from, int groups)
{
    const int count = s->z.functions;
    for (int f = 0; f < count; f++) {
        sio_lanes rank = {0};
        for (int other = 0; other < count; other++)
            SIO_EACH rank[l] += from[other][l] < from[f][l] || (from[other][l] == from[f][l] && other < f);
        for (int i = 0; i < groups * count; i += count)
            for (int l = 0; l < SIO_PARTICLES; l++) to[i + (int)rank[l]][l] = from[i + f][l];
    }
}
