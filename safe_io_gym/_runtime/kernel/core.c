/* The core of safe_io_gym's shields: C99, with no allocation and no global state.
 *
 * Each function follows the Python code named beside it, which is the reference. Values are scaled
 * unless they are said to be in the user's units. `work` is scratch of `sio_sizes.work` doubles.
 */
#include <float.h>
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if DBL_MANT_DIG != 53 || DBL_MAX_EXP != 1024
#error "The shield's tolerances need a double of 64 bits."
#endif
#if defined(__FAST_MATH__) || defined(_M_FP_FAST) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "The shield's checks need NaN and infinity. Compile this file without -ffast-math and its like."
#endif
/* This fails to compile under a flag that makes constants floats. */
typedef char sio_constants_must_be_doubles[sizeof 1.0 == sizeof(double) ? 1 : -1];

#ifndef SIO_LAYERS /* the version of layers.c to call */
#define SIO_LAYERS sio_layers
#endif
#ifndef SIO_HOT /* marks the functions that take most of the time */
#define SIO_HOT
#endif
#ifndef SIO_APART /* marks what those call, but gain nothing by taking in */
#define SIO_APART
#endif
#ifndef SIO_LANES /* marks a loop whose rounds are independent */
#define SIO_LANES
#endif
#ifndef SIO_ANY_ORDER /* marks a loop whose minima may be taken in any order */
#define SIO_ANY_ORDER(...)
#endif

#include "layers.c"
#include "layout.c"
#include "arithmetic.c"
#include "networks.c"
#include "limits.c"
#include "distances.c"
#include "interval.c"
#include "roll_out.c"
#include "decision.c"
#include "guard.c"
