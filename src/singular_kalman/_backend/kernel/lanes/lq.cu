/* The LQ chain on a GPU: find this lane's operands, and take its steps. */

#include "gpu.h"
#include "lq.h"

typedef struct {
    Extent extent;
    Index m, k, q, has_G, masked, rotations;
    Operand start, G, N, kept, S, K, L, E, J, B, final;
} Job;

extern "C" __global__ void chain(const Job job)
{
    const Extent *extent = &job.extent;
    if (which_lane() >= extent->lanes)
        return;

    LqSizes sizes;
    sizes.m = SIZE(m);
    sizes.k = SIZE(k);
    sizes.q = SIZE(q);
    sizes.has_G = SIZE(has_G);
    sizes.masked = SIZE(masked);
    sizes.rotations = SIZE(rotations);

    const Position position = position_of(which_lane(), extent);
    LqPlaces at;
    at.start = place_of(&job.start, &position);
    at.G = place_of(&job.G, &position);
    at.N = place_of(&job.N, &position);
    at.kept = place_of(&job.kept, &position);
    at.S = place_of(&job.S, &position);
    at.K = place_of(&job.K, &position);
    at.L = place_of(&job.L, &position);
    at.E = place_of(&job.E, &position);
    at.J = place_of(&job.J, &position);
    at.B = place_of(&job.B, &position);
    at.final = place_of(&job.final, &position);

    WORK_SPACE(space);
    const LqWork work = lq_work_in(space, sizes);
    lq_begin(sizes, &at, &work);
#pragma unroll 1
    for (Index step = 0; step < extent->length; step++)
        lq_step(sizes, &at, &work, time_of(extent, step), extent->before);
    lq_end(sizes, &at, &work);
}
