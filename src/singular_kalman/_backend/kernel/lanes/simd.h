/* A lane on a CPU: one entry of an AVX2 vector. So a `lane` value holds a number for each of LANES
 * series, and one thread takes them through the chain together. */

#include <immintrin.h>

#include "precision.h"

#define FUNCTION static inline __attribute__((always_inline, target("avx2,fma")))
#define UNROLLED
#define ME 0
#define THREADS 1

FUNCTION void barrier(void) {}

/* Arithmetic. The usual operators act on each entry, and a comparison gives ones or zeros. */

typedef real lane __attribute__((vector_size(32)));
typedef word words __attribute__((vector_size(32)));
typedef __typeof__((lane){0} < (lane){0}) conditions;

enum { LANES = sizeof(lane) / sizeof(real) };

#if BITS == 64
FUNCTION lane splat(real x) { return _mm256_set1_pd(x); }
FUNCTION lane fused(lane a, lane b, lane c) { return _mm256_fmadd_pd(a, b, c); }
FUNCTION lane larger(lane a, lane b) { return _mm256_max_pd(a, b); }
FUNCTION lane square_root(lane x) { return _mm256_sqrt_pd(x); }
FUNCTION bool any_lane(conditions x) { return _mm256_movemask_pd((lane)x); }
#else
FUNCTION lane splat(real x) { return _mm256_set1_ps(x); }
FUNCTION lane fused(lane a, lane b, lane c) { return _mm256_fmadd_ps(a, b, c); }
FUNCTION lane larger(lane a, lane b) { return _mm256_max_ps(a, b); }
FUNCTION lane square_root(lane x) { return _mm256_sqrt_ps(x); }
FUNCTION bool any_lane(conditions x) { return _mm256_movemask_ps((lane)x); }
#endif

FUNCTION words to_bits(lane x) { return (words)x; }
FUNCTION lane from_bits(words bits) { return (lane)bits; }
FUNCTION lane magnitude(lane x) { return from_bits(to_bits(x) & ~to_bits(splat(-0.0))); }

FUNCTION lane where(conditions condition, lane a, lane b)
{
    return from_bits(((words)condition & to_bits(a)) | (~(words)condition & to_bits(b)));
}

/* Memory */

/* The lanes' matrices of one operand. Strides are in bytes, and 0 where it broadcasts. */
typedef struct {
    char *data[LANES]; /* null if the operand is absent */
    Index step;
    Index row;
    Index column;
} Place;

/* The caller's arrays need not be aligned. */
typedef real unaligned __attribute__((aligned(1), may_alias));

FUNCTION bool given(const Place *place) { return place->data[0] != NULL; }

FUNCTION Index offset_of(const Place *place, Index t, int i, int j)
{
    return t * place->step + i * place->row + j * place->column;
}

FUNCTION lane get(const Place *place, Index t, int i, int j)
{
    const Index offset = offset_of(place, t, i, j);
#define ENTRY(l) *(const unaligned *)(place->data[l] + offset)
#if BITS == 64
    return (lane){ENTRY(0), ENTRY(1), ENTRY(2), ENTRY(3)};
#else
    return (lane){ENTRY(0), ENTRY(1), ENTRY(2), ENTRY(3), ENTRY(4), ENTRY(5), ENTRY(6), ENTRY(7)};
#endif
#undef ENTRY
}

FUNCTION void put(const Place *place, Index t, int i, int j, lane value)
{
    if (!given(place))
        return;
    const Index offset = offset_of(place, t, i, j);
#pragma GCC unroll 8
    for (int l = 0; l < LANES; l++)
        *(unaligned *)(place->data[l] + offset) = value[l];
}
