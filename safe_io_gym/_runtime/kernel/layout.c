/* Where a shield's constants and a guard's values stand in their flat arrays. */

/* A roll-out keeps each value of its particles side by side, so that a compiler turns a loop over
 * them into vector instructions. Member k moves the particles k and k + SIO_MEMBERS. */
#define SIO_MEMBERS 4 /* as in _backup/ensemble.py */
#define SIO_PARTICLES (2 * SIO_MEMBERS)
#define SIO_EACH SIO_LANES for (int l = 0; l < SIO_PARTICLES; l++)
typedef double sio_lanes[SIO_PARTICLES];

enum { SIO_SOLVER, SIO_INTERVAL, SIO_BACKUP };

/* A guard is a row of the table in _runtime/table.py. _runtime/rules.py explains these. */
enum {
    SIO_H, SIO_H_OUTPUT, SIO_DECAY, SIO_CHANGED, SIO_REASON, SIO_VIOLATED, SIO_CAUTION,
    SIO_WARMING_UP, SIO_DISTRUST, SIO_SURPRISE, SIO_ERROR, SIO_OUTCOME, SIO_AGE, SIO_NEXT_H,
    SIO_NEXT_H_OUTPUT, SIO_TRUSTED, SIO_SLOTS
};
enum { SIO_CERTIFIED, SIO_WARMUP, SIO_SURPRISED, SIO_OUTSIDE, SIO_UNLOGGED, SIO_VIOLATION };
enum { SIO_UNCOUNTED, SIO_KEPT, SIO_FAILED };

#define SIO_FULL_CAUTION 1.0 /* these three are explained in _interfaces/caution.py */
#define SIO_RISE 0.1
#define SIO_LONGEST_EPISODE 1000

/* SIZES in constants.py, which explains them. */
typedef struct {
    int method, work, m, p, t_ini, du_limits, rest_rounds, rest_leads, rest_directions;
    int faces, functions, learned, operations;
    int members, member_width, member_outputs, softsign;
    int rows, rising, falling, plan;
    int corners, horizon, sloped, policy_width, policy_softsign, values, value_width, value_softsign;
    int couplings, choices, projections, sweeps, secants;
} sio_sizes;

/* _Numbers in constants.py, which explains them. */
enum {
    SIO_LAMBDA_MIN, SIO_BETA, SIO_RISK, SIO_FULL_MARGIN, SIO_STEEPEST, SIO_FACTOR, SIO_RESERVE,
    SIO_TOLERANCE, SIO_FIRST_STEP, SIO_LINGERING, SIO_NUDGE, SIO_SURE, SIO_LEAST_UNSURE,
    SIO_NUMBERS
};

/* A stack of `count` networks. In `W`, their affine parts are interleaved, by particle.
 * `F` has their hidden layers, as layers.c reads them. */
typedef struct {
    int count, in, width, out, softsign;
    const double *W;
    const float *F;
} sio_network;

typedef struct {
    sio_sizes z;
    sio_network member, policy, value;
    int n, slot, limits, features; /* `slot` is where the newest input stands in a state */
    size_t floats;
    const double *number, *centre, *scale, *user_low, *user_high, *low, *high, *du_low, *du_high;
    const double *face, *face_bound, *operation, *result, *result_scale, *length;
    const double *bound, *rounding, *rest_input, *rest_probe, *rest_move, *rest_least;
    const double *H, *pull, *aim, *hard;
    const double *spread_low, *spread_high, *direction, *corner, *sloped, *C, *limited;
    const double *trusted_low, *trusted_high, *U, *U_bound, *inner, *choice, *user_choice;
} sio_shield;

typedef struct {
    double h, h_output;
    int trusted;
    double score; /* RollOut.score, of a backup shield */
} sio_verdict;

/* Lay out `count` networks, whose doubles begin at `at`. Returns where those end. */
static size_t sio_bind_networks(sio_shield *s, sio_network *f, int count, int in, int width, int out,
                                int softsign, const double *data, size_t at, const float *floats)
{
    const size_t k = (size_t)width, rows = (size_t)in + 1;
    const size_t padded = ((size_t)out + SIO_BLOCK - 1) / SIO_BLOCK * SIO_BLOCK;
    f->count = count;
    f->in = in;
    f->width = width;
    f->out = out;
    f->softsign = softsign;
    f->W = data ? data + at : NULL;
    f->F = floats ? floats + s->floats : NULL;
    if (width) s->floats += (size_t)count * (k * rows + (k + 1) * (k + padded));
    return at + (count == 1 ? 1 : SIO_PARTICLES) * rows * (size_t)out;
}

/* Point into the arrays of constants.py, and return the length of `data`. With NULL, only count. */
static size_t sio_bind(sio_shield *s, const sio_sizes *z, const double *data, const float *floats)
{
    const size_t m = (size_t)z->m, p = (size_t)z->p, n = (m + p) * (size_t)z->t_ini;
    const size_t r = (size_t)z->rest_directions, rows = (size_t)z->rows, faces = (size_t)z->faces;
    const size_t functions = (size_t)z->functions, couplings = (size_t)z->couplings;
    const size_t features = n + functions * (1 + (size_t)z->sloped);
    size_t at = 0;
#define SIO_TAKE(name, count) (s->name = data ? data + at : NULL, at += (count))
    memset(s, 0, sizeof *s);
    s->z = *z;
    s->n = (int)n;
    s->slot = z->m * (z->t_ini - 1);
    s->limits = z->faces + z->functions;
    s->features = (int)features;
    SIO_TAKE(number, SIO_NUMBERS);
    SIO_TAKE(centre, m + p), SIO_TAKE(scale, m + p), SIO_TAKE(user_low, m), SIO_TAKE(user_high, m);
    SIO_TAKE(low, m), SIO_TAKE(high, m), SIO_TAKE(du_low, m), SIO_TAKE(du_high, m);
    SIO_TAKE(face, faces * p), SIO_TAKE(face_bound, faces);
    SIO_TAKE(operation, 3 * (size_t)z->operations);
    SIO_TAKE(result, functions), SIO_TAKE(result_scale, functions), SIO_TAKE(length, functions);
    at = sio_bind_networks(s, &s->member, z->members, s->n, z->member_width, z->member_outputs, z->softsign, data, at, floats);
    SIO_TAKE(bound, p), SIO_TAKE(rounding, p), SIO_TAKE(rest_input, m);
    SIO_TAKE(rest_probe, r * p), SIO_TAKE(rest_move, r * m), SIO_TAKE(rest_least, r);
    SIO_TAKE(H, (n + (size_t)z->plan) * rows), SIO_TAKE(pull, rows), SIO_TAKE(aim, rows), SIO_TAKE(hard, rows);
    if (z->method != SIO_BACKUP) return at;
    SIO_TAKE(spread_low, p), SIO_TAKE(spread_high, p);
    SIO_TAKE(direction, SIO_PARTICLES * p), SIO_TAKE(corner, (size_t)z->corners * p);
    SIO_TAKE(sloped, (size_t)z->sloped);
    at = sio_bind_networks(s, &s->policy, 1, s->features, z->policy_width, z->m, z->policy_softsign, data, at, floats);
    at = sio_bind_networks(s, &s->value, 1, s->features, z->value_width, z->values, z->value_softsign, data, at, floats);
    SIO_TAKE(C, faces * p), SIO_TAKE(limited, p), SIO_TAKE(trusted_low, m + p), SIO_TAKE(trusted_high, m + p);
    SIO_TAKE(U, couplings * m), SIO_TAKE(U_bound, couplings), SIO_TAKE(inner, m);
    SIO_TAKE(choice, (size_t)z->choices * m), SIO_TAKE(user_choice, (size_t)z->choices * m);
#undef SIO_TAKE
    return at;
}

/* The parts of a guard that follow its extended state. */
static double *sio_predicted(const sio_shield *s, double *guard) { return guard + s->n; }
static double *sio_tolerance(const sio_shield *s, double *guard) { return guard + s->n + s->z.p; }
static double *sio_decided(const sio_shield *s, double *guard) { return guard + s->n + 2 * s->z.p; }
static double *sio_proposal(const sio_shield *s, double *guard) { return sio_decided(s, guard) + s->n; }
static double *sio_slots(const sio_shield *s, double *guard) { return sio_proposal(s, guard) + s->z.m; }
