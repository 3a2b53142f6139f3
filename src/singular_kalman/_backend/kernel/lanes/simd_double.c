/* The SIMD form in float64. */

#include "../job.h"

#ifdef HAS_LANES
#define BITS 64
#define LQ_IN_LANES lq_in_lanes_double
#define SOLVE_IN_LANES solve_in_lanes_double
#include "simd_chains.h"
#endif
