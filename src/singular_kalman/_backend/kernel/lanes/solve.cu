/* The solve chain on a GPU: find this lane's operands, and take its steps. */

#include "gpu.h"
#include "solve.h"

typedef struct {
    Extent extent;
    Index n, m;
    Operand start, A, b, r, C, S, K, x, e, final;
} Job;

extern "C" __global__ void chain(const Job job)
{
    const Extent *extent = &job.extent;
    if (which_lane() >= extent->lanes)
        return;

    SolveSizes sizes;
    sizes.n = SIZE(n);
    sizes.m = SIZE(m);

    const Position position = position_of(which_lane(), extent);
    SolvePlaces at;
    at.start = place_of(&job.start, &position);
    at.A = place_of(&job.A, &position);
    at.b = place_of(&job.b, &position);
    at.r = place_of(&job.r, &position);
    at.C = place_of(&job.C, &position);
    at.S = place_of(&job.S, &position);
    at.K = place_of(&job.K, &position);
    at.x = place_of(&job.x, &position);
    at.e = place_of(&job.e, &position);
    at.final = place_of(&job.final, &position);

    WORK_SPACE(space);
    const SolveWork work = solve_work_in(space, sizes);
    solve_begin(sizes, &at, &work);
#pragma unroll 1
    for (Index step = 0; step < extent->length; step++)
        solve_step(sizes, &at, &work, time_of(extent, step), extent->before);
    solve_end(sizes, &at, &work);
}
