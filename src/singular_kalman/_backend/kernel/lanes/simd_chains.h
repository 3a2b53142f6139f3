/* Both chains on a CPU: find the operands of LANES series at a time, and take their steps.
 *
 * `lq.h` and `solve.h` have the dense form, which a GPU shares, and `sparse_lq.h` and
 * `sparse_solve.h` the form that skips zeros.
 *
 * The job has been checked by `module.c`. Spare lanes repeat the last series, and so write the
 * same numbers to the same places.
 */

#include <stdbool.h>

#include "simd.h"

#include "lq.h"
#include "solve.h"

#include "sparse.h"
#include "sparse_lq.h"
#include "sparse_solve.h"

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

/* Find the operands of the series from `first` on. */
FUNCTION LqPlaces lq_places(const Job *job, Index first, Group group)
{
    for (int l = 0; l < LANES; l++)
        locate(job, Py_MIN(first + l, job->stop - 1), group[l]);
    return (LqPlaces){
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
}

/* Find the operands of the right-hand sides from `first` on, and before `stop`. */
FUNCTION SolvePlaces solve_places(const Job *job, Index first, Index stop)
{
    Group group;
    for (int l = 0; l < LANES; l++)
        locate_side(job, Py_MIN(first + l, stop - 1), group[l]);
    return (SolvePlaces){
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
    const LqPlaces at = lq_places(job, first, group);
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

/* With constant matrices, once a step leaves L as it was, all later steps equal it. */
FUNCTION int sparse_lq_of_group(Job *job, SparseLq *s, Index first)
{
    Group group;
    const LqPlaces at = lq_places(job, first, group);
    begin_sparse_lq(s, &at);
    const bool varies = lq_varies(job);
    bool changing = true;
    for (Index step = 0; step < job->length; step++) {
        if (interrupted(job, (Index)(s->m + s->k) * s->width))
            return STOPPED;
        if (changing)
            changing = sparse_lq_step(s, &at, time_of(job, step), step == 0, job->before) || varies;
        else
            for (int l = 0; l < LANES; l++)
                repeat_step(job, group[l], step, step - 1);
    }
    put_sparse_state(s, &at.final, 0);
    return DONE;
}

FUNCTION int lq_in_sparse_lanes(Job *job)
{
    SparseLq s = {.m = (int)job->size['m'], .k = (int)job->size['k'], .q = (int)job->size['q']};
    s.width = (1 + s.m + s.q + s.k) | 1; /* or a column would crowd into few cache sets */
    Arena arena = {NULL, 0};
    reserve_sparse_lq(&s, &arena);
    void *memory = allocate(&arena);
    if (!memory)
        return NO_MEMORY;
    reserve_sparse_lq(&s, &arena);
    int status = DONE;
    for (Index first = job->first; first < job->stop && status == DONE; first += LANES)
        status = sparse_lq_of_group(job, &s, first);
    free(memory);
    return status;
}

FUNCTION int lq_in_dense_lanes(Job *job)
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

__attribute__((target("avx2,fma"))) int LQ_IN_LANES(Job *job)
{
    return job->form == SPARSE_LANES ? lq_in_sparse_lanes(job) : lq_in_dense_lanes(job);
}

FUNCTION int solve_group(Job *job, SolveSizes sizes, const SolveWork *work,
                         const SparseMatrices *sparse, Index first, Index stop)
{
    const SolvePlaces at = solve_places(job, first, stop);
    solve_begin(sizes, &at, work);
    for (Index step = 0; step < job->length; step++) {
        if (interrupted(job, LANES * solve_space(sizes)))
            return STOPPED;
        const Index t = time_of(job, step);
        if (job->form == SPARSE_LANES)
            sparse_solve_step(sizes, &at, work, sparse, t, step == 0, job->before);
        else
            solve_step(sizes, &at, work, t, job->before);
    }
    solve_end(sizes, &at, work);
    return DONE;
}

/* Return the work space of a solve. Only the sparse form needs room for the matrices. */
FUNCTION lane *reserve_solve_lanes(const Job *job, SolveSizes s, SparseMatrices *sparse,
                                   Arena *arena)
{
    const int columns = job->form == SPARSE_LANES ? s.n : 0;
    sparse->A = reserve_sparse_lanes(arena, s.n, columns);
    sparse->C = reserve_sparse_lanes(arena, s.m, columns);
    return reserve(arena, 1, solve_space(s), sizeof(lane));
}

/* Each row of each series is a right-hand side, and has a lane. */
__attribute__((target("avx2,fma"))) int SOLVE_IN_LANES(Job *job)
{
    const SolveSizes sizes = {.n = (int)job->size['n'], .m = (int)job->size['m']};
    SparseMatrices sparse;
    Arena arena = {NULL, 0};
    reserve_solve_lanes(job, sizes, &sparse, &arena);
    void *memory = allocate(&arena);
    if (!memory)
        return NO_MEMORY;
    const SolveWork work = solve_work_in(reserve_solve_lanes(job, sizes, &sparse, &arena), sizes);
    const Index rows = job->size['c'];
    const Index stop = job->stop * rows;
    int status = DONE;
    for (Index first = job->first * rows; first < stop && status == DONE; first += LANES)
        status = solve_group(job, sizes, &work, &sparse, first, stop);
    free(memory);
    return status;
}
