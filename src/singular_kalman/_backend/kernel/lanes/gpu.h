/* A lane on a GPU: one number, in the hands of one thread or of a block.
 *
 * The thread form is compiled for given sizes, which NVRTC gets as macros beside THREAD_FORM. Its
 * loops are unrolled, so that its work space lies in registers. The block form reads its sizes
 * from the job, and its work space is shared memory.
 */

#include "precision.h"

#define FUNCTION static __device__ __forceinline__

#ifdef THREAD_FORM
#define UNROLLED _Pragma("unroll")
#define ME 0
#define THREADS 1
#define SIZE(name) SIZE_##name
#define WORK_SPACE(name) lane name[SPACE]
FUNCTION unsigned which_lane() { return blockIdx.x * blockDim.x + threadIdx.x; }
FUNCTION void barrier() {}
#else
#define UNROLLED
#define ME ((int)threadIdx.x)
#define THREADS ((int)blockDim.x)
#define SIZE(name) ((int)job.name)
#define WORK_SPACE(name) extern __shared__ lane name[]
FUNCTION unsigned which_lane() { return blockIdx.x; }
FUNCTION void barrier() { __syncthreads(); }
#endif

/* Arithmetic */

typedef real lane;

#if BITS == 64
FUNCTION lane fused(lane a, lane b, lane c) { return fma(a, b, c); }
FUNCTION lane magnitude(lane x) { return fabs(x); }
FUNCTION word to_bits(lane x) { return __double_as_longlong(x); }
FUNCTION lane from_bits(word bits) { return __longlong_as_double(bits); }
#else
FUNCTION lane fused(lane a, lane b, lane c) { return fmaf(a, b, c); }
FUNCTION lane magnitude(lane x) { return fabsf(x); }
FUNCTION word to_bits(lane x) { return __float_as_uint(x); }
FUNCTION lane from_bits(word bits) { return __uint_as_float(bits); }
#endif

FUNCTION lane splat(real x) { return x; }
FUNCTION lane larger(lane a, lane b) { return a > b ? a : b; }
FUNCTION lane where(bool condition, lane a, lane b) { return condition ? a : b; }

/* Memory. `cuda/jobs.py` packs these structures. Each field has 8 bytes, so none has padding. */

typedef long long Index;

enum { AXES = 8 };

/* What both chains' jobs begin with. */
typedef struct {
    Index lanes;
    Index length;
    Index reverse;
    Index before;
    Index shape[AXES]; /* of the lanes, filled up with ones */
} Extent;

/* One lane's matrices of one operand. Strides are in bytes, and 0 where it broadcasts. */
typedef struct {
    char *data; /* null if the operand is absent */
    Index step;
    Index row;
    Index column;
} Place;

/* All lanes' matrices of one operand. */
typedef struct {
    Place first;
    Index strides[AXES];
} Operand;

typedef struct {
    unsigned along[AXES];
} Position;

FUNCTION Index time_of(const Extent *extent, Index step)
{
    return extent->reverse ? extent->length - 1 - step : step;
}

FUNCTION Position position_of(unsigned number, const Extent *extent)
{
    Position position;
#pragma unroll
    for (int axis = AXES - 1; axis >= 0; axis--) {
        const unsigned size = (unsigned)extent->shape[axis];
        position.along[axis] = number % size;
        number /= size;
    }
    return position;
}

/* An absent operand has strides of 0, and so stays null. */
FUNCTION Place place_of(const Operand *operand, const Position *position)
{
    Place place = operand->first;
#pragma unroll
    for (int axis = 0; axis < AXES; axis++)
        place.data += position->along[axis] * operand->strides[axis];
    return place;
}

FUNCTION bool given(const Place *place) { return place->data != 0; }

FUNCTION real *address(const Place *place, Index t, int i, int j)
{
    return (real *)(place->data + t * place->step + i * place->row + j * place->column);
}

FUNCTION lane get(const Place *place, Index t, int i, int j) { return *address(place, t, i, j); }

FUNCTION void put(const Place *place, Index t, int i, int j, lane value)
{
    if (given(place))
        *address(place, t, i, j) = value;
}
