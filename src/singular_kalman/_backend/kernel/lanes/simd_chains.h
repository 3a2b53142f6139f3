/* Both chains on a CPU: find the operands of LANES series at a time, and take their steps.
 *
 * The job has been checked by `module.c`. Spare lanes repeat the last series, and so write the
 * same numbers to the same places.
 */

#include <stdbool.h>

#include "simd.h"

#include "lq.h"
#include "solve.h"

/* Each lane's operands, as `locate` finds them. */
typedef char *Group[LANES][MAX_OPERANDS];

FUNCTION Place place_of(const Job *job, Group group, int operand)
{
    const Operand *layout = &job->operands[operand];
    Place place = {.step = layout->step, .row = layout->row, .column = layout->column};
    for (int l = 0; l < LANES; l++)
        place.data[l] = group[l][operand];
    return place;
}

/* Return work space for so many lanes, or null. `memory` is what to free. */
FUNCTION lane *allocate_lanes(int count, void **memory)
{
    Arena arena = {NULL, 0};
    reserve(&arena, 1, count, sizeof(lane));
    *memory = allocate(&arena);
    return *memory ? reserve(&arena, 1, count, sizeof(lane)) : NULL;
}

/* Tell whether L is what it was at the last call, and remember it. */
FUNCTION bool has_come_back(LqSizes sizes, const LqWork *work, lane *earlier)
{
    const size_t bytes = sizes.k * sizes.k * sizeof(lane);
    const bool same = memcmp(earlier, work->L, bytes) == 0;
    memcpy(earlier, work->L, bytes);
    return same;
}

/* With constant matrices, rounding often leaves L alternating between two values, or fixed at
 * one. From then on, each pair of steps is a copy of the pair before it. */
FUNCTION int lq_of_group(Job *job, LqSizes sizes, const LqWork *work, lane *earlier, Index first)
{
    Group group;
    for (int l = 0; l < LANES; l++)
        locate(job, Py_MIN(first + l, job->stop - 1), group[l]);
    const LqPlaces at = {
        .start = place_of(job, group, LQ_START),
        .G = place_of(job, group, LQ_G),
        .N = place_of(job, group, LQ_N),
        .kept = place_of(job, group, LQ_KEPT),
        .S = place_of(job, group, LQ_S),
        .K = place_of(job, group, LQ_K),
        .L = place_of(job, group, LQ_L),
        .E = place_of(job, group, LQ_E),
        .J = place_of(job, group, LQ_J),
        .B = place_of(job, group, LQ_B),
        .final = place_of(job, group, LQ_FINAL),
    };
    lq_begin(sizes, &at, work);
    const bool constant = !lq_varies(job);
    const Index steps_in_pairs = job->length / 2 * 2;
    bool settled = false;
    for (Index step = 0; step < job->length; step++) {
        if (interrupted(job, LANES * lq_space(sizes)))
            return STOPPED;
        if (constant && !settled && step % 2 == 0)
            settled = has_come_back(sizes, work, earlier) && step > 0;
        if (settled && step < steps_in_pairs)
            for (int l = 0; l < LANES; l++)
                repeat_step(job, group[l], step, step - 2);
        else
            lq_step(sizes, &at, work, time_of(job, step), job->before);
    }
    lq_end(sizes, &at, work);
    return DONE;
}

__attribute__((target("avx2,fma"))) int LQ_IN_LANES(Job *job)
{
    const Operand *has = job->operands;
    const LqSizes sizes = {
        .m = (int)job->size['m'],
        .k = (int)job->size['k'],
        .q = (int)job->size['q'],
        .has_G = has[LQ_G].present,
        .masked = has[LQ_KEPT].present,
        .rotations = has_rotations(job),
    };
    void *memory;
    lane *space = allocate_lanes(lq_space(sizes) + sizes.k * sizes.k, &memory);
    if (!space)
        return NO_MEMORY;
    const LqWork work = lq_work_in(space, sizes);
    lane *earlier = space + lq_space(sizes);
    int status = DONE;
    for (Index first = job->first; first < job->stop && status == DONE; first += LANES)
        status = lq_of_group(job, sizes, &work, earlier, first);
    free(memory);
    return status;
}

FUNCTION int solve_group(Job *job, SolveSizes sizes, const SolveWork *work, Index first, Index stop)
{
    Group group;
    for (int l = 0; l < LANES; l++)
        locate_side(job, Py_MIN(first + l, stop - 1), group[l]);
    const SolvePlaces at = {
        .start = place_of(job, group, SOLVE_START),
        .A = place_of(job, group, SOLVE_A),
        .b = place_of(job, group, SOLVE_B),
        .r = place_of(job, group, SOLVE_R),
        .C = place_of(job, group, SOLVE_C),
        .S = place_of(job, group, SOLVE_S),
        .K = place_of(job, group, SOLVE_K),
        .x = place_of(job, group, SOLVE_X),
        .e = place_of(job, group, SOLVE_E),
        .final = place_of(job, group, SOLVE_FINAL),
    };
    solve_begin(sizes, &at, work);
    for (Index step = 0; step < job->length; step++) {
        if (interrupted(job, LANES * solve_space(sizes)))
            return STOPPED;
        solve_step(sizes, &at, work, time_of(job, step), job->before);
    }
    solve_end(sizes, &at, work);
    return DONE;
}

/* Each row of each series is a right-hand side, and has a lane. */
__attribute__((target("avx2,fma"))) int SOLVE_IN_LANES(Job *job)
{
    const SolveSizes sizes = {.n = (int)job->size['n'], .m = (int)job->size['m']};
    void *memory;
    lane *space = allocate_lanes(solve_space(sizes), &memory);
    if (!space)
        return NO_MEMORY;
    const SolveWork work = solve_work_in(space, sizes);
    const Index rows = job->size['c'];
    const Index stop = job->stop * rows;
    int status = DONE;
    for (Index first = job->first * rows; first < stop && status == DONE; first += LANES)
        status = solve_group(job, sizes, &work, first, stop);
    free(memory);
    return status;
}
