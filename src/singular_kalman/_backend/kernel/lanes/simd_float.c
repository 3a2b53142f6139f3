/* The SIMD form in float32. */

#include "../job.h"

#ifdef HAS_LANES
#define BITS 32
#define LQ_IN_LANES lq_in_lanes_float
#define SOLVE_IN_LANES solve_in_lanes_float
#include "simd_chains.h"
#endif
