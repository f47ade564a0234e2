/* A network's hidden layers, in single precision, on the eight particles of a roll-out.
 *
 * Most of a backup step is spent here. The code uses the widest vectors that it is compiled for,
 * or plain floats, and binding.c includes it once for each kind of processor.
 *
 * A stack has one network or four, which take the particles in turn. A matrix goes by blocks of
 * SIO_BLOCK columns, each with its bias as a first row. The networks' weights are interleaved, so
 * four networks on two particles each run like one network of four times the width on two rows.
 */
#include <string.h>

#define SIO_BLOCK 16  /* as in constants.py */
#define SIO_WIDEST 64 /* as in _interfaces/network.py */
#define SIO_SUMS 8    /* vectors summed at once: enough to keep a processor busy, in few registers */

#ifndef SIO_NAMED
#define SIO_NAMED(name) name
#endif

/* SIO_FOUR(x) is a vector that repeats the four floats at x. */
#if defined(__GNUC__) && defined(__AVX512F__)
#include <immintrin.h>
#define SIO_VECTOR __m512
#define SIO_FOUR(x) _mm512_broadcast_f32x4(_mm_loadu_ps(x))
#elif defined(__GNUC__) && defined(__AVX__)
#include <immintrin.h>
#define SIO_VECTOR __m256
#define SIO_FOUR(x) _mm256_broadcast_ps((const __m128 *)(x))
#elif defined(__GNUC__) && (defined(__SSE2__) || defined(__ARM_NEON))
typedef float sio_four __attribute__((vector_size(16), aligned(4), may_alias));
#define SIO_VECTOR sio_four
#define SIO_FOUR(x) (*(const sio_four *)(x))
#else
#define SIO_VECTOR float
#define SIO_FOUR(x) (*(x))
#endif
#define SIO_FLOATS ((int)(sizeof(SIO_VECTOR) / sizeof(float)))

#if defined(__GNUC__) && __GNUC__ >= 8
#define SIO_INLINE static inline __attribute__((always_inline))
#define SIO_EACH_SUM _Pragma("GCC unroll 8") for (int k = 0; k < SIO_SUMS; k++)
#else
#define SIO_INLINE static inline
#define SIO_EACH_SUM for (int k = 0; k < SIO_SUMS; k++)
#endif

/* Add x W to a block of y, or to the block's bias if it is `fresh`.
 * Input i of row r is at x[i * step + r * stride]. A row of y holds SIO_WIDEST units. */
SIO_INLINE void SIO_NAMED(sio_block)(float *y, const float *x, int step, int stride, const float *bias,
                                     const float *W, int in, int fresh, const int count)
{
    const int columns = SIO_BLOCK * count;
    for (int at = 0; at < columns; at += count * SIO_FLOATS) {
        SIO_VECTOR sum[SIO_SUMS], w; /* sum k is of row k / count, and of vector k % count */
        SIO_EACH_SUM {
            const float *first = fresh ? bias : y + k / count * count * SIO_WIDEST;
            memcpy(&sum[k], first + at + k % count * SIO_FLOATS, sizeof w);
        }
        for (const float *row = W + at, *inputs = x; inputs < x + in * step; row += columns, inputs += step)
            SIO_EACH_SUM {
                const float *input = inputs + k / count * stride + k % count * SIO_FLOATS % count;
                memcpy(&w, row + k % count * SIO_FLOATS, sizeof w);
                sum[k] += count == 1 ? w * *input : w * SIO_FOUR(input);
            }
        SIO_EACH_SUM memcpy(y + k / count * count * SIO_WIDEST + at + k % count * SIO_FLOATS, &sum[k], sizeof w);
    }
}

/* Network.g */
SIO_INLINE void SIO_NAMED(sio_activate)(float *y, int width, int softsign, const int count)
{
    for (int row = 0; softsign && row < SIO_SUMS; row += count)
        for (float *x = y + row * SIO_WIDEST; x < y + row * SIO_WIDEST + width * count; x++)
            *x /= 1 + (*x < 0 ? -*x : *x);
    for (int row = 0; !softsign && row < SIO_SUMS; row += count, y += count * SIO_WIDEST)
        for (float *x = y; x < y + width * count; x += SIO_BLOCK)
            SIO_LANES
            for (int j = 0; j < SIO_BLOCK; j++) {
                float gate = x[j] * (1.0f / 6) + 0.5f;
                gate = gate > 0 ? gate : 0;
                x[j] *= gate < 1 ? gate : 1;
            }
}

SIO_INLINE void SIO_NAMED(sio_stack)(double *y, const double *x, const float *W, int in, int width, int out,
                                     int softsign, const int count)
{
    const int columns = SIO_BLOCK * count, stride = SIO_WIDEST * count;
    float first[SIO_SUMS * SIO_WIDEST], second[SIO_SUMS * SIO_WIDEST];
    for (int done = 0; done < in; done += SIO_WIDEST) { /* as many inputs as `second` can hold */
        const int some = in - done < SIO_WIDEST ? in - done : SIO_WIDEST;
        for (int i = 0; i < some * SIO_SUMS; i++) second[i] = (float)x[done * SIO_SUMS + i];
        for (int at = 0; at < width; at += SIO_BLOCK) {
            const float *block = W + at * count * (1 + in);
            SIO_NAMED(sio_block)(first + at * count, second, SIO_SUMS, count, block, block + (1 + done) * columns, some, !done, count);
        }
    }
    W += width * count * (1 + in);
    SIO_NAMED(sio_activate)(first, width, softsign, count);
    for (int at = 0; at < width; at += SIO_BLOCK, W += (1 + width) * columns)
        SIO_NAMED(sio_block)(second + at * count, first, count, stride, W, W + columns, width, 1, count);
    SIO_NAMED(sio_activate)(second, width, softsign, count);
    for (int at = 0; at < out; at += SIO_BLOCK, W += (1 + width) * columns) {
        SIO_NAMED(sio_block)(first, second, count, stride, W, W + columns, width, 1, count);
        for (int j = 0; j < SIO_BLOCK && at + j < out; j++)
            SIO_EACH_SUM y[(at + j) * SIO_SUMS + k] += first[k / count * stride + j * count + k % count];
    }
}

/* Add the layers' results to y. Both x and y have the particles' values side by side. */
static void SIO_NAMED(sio_layers)(double *y, const double *x, const float *W, int in, int width, int out,
                                  int softsign, int count)
{
    if (count == 1)
        SIO_NAMED(sio_stack)(y, x, W, in, width, out, softsign, 1);
    else
        SIO_NAMED(sio_stack)(y, x, W, in, width, out, softsign, 4);
}

#undef SIO_VECTOR
#undef SIO_FOUR
#undef SIO_NAMED
