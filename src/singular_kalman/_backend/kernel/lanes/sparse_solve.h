/* The solve chain of `solve.h`, for LANES right-hand sides whose A and C are mostly zeros. */

typedef struct {
    SparseLanes A;
    SparseLanes C;
} SparseMatrices;

/* Take step t, which may be the `first`. The state x is written either `before` it, or after. */
FUNCTION void sparse_solve_step(SolveSizes s, const SolvePlaces *at, const SolveWork *work,
                                const SparseMatrices *sparse, Index t, bool first, bool before)
{
    if (before)
        put_vector(&at->x, t, work->x, s.n);
    read_sparse_lanes(&sparse->A, &at->A, t, first, s.n, s.n);
    read_sparse_lanes(&sparse->C, &at->C, t, first, s.m, s.n);

    /* Skipping zeros must not hide an overflow, so start from x − x, which is then NaN. */
    words overflowed_bits = {0};
    for (int i = 0; given(&at->A) && i < s.n; i++)
        overflowed_bits |= to_bits(work->x[i] - work->x[i]);
    for (int i = 0; i < s.n; i++) {
        const lane predicted = add_sparse_row(from_bits(overflowed_bits), &sparse->A, i, work->x);
        work->z[i] = predicted + entry_or_zero(&at->b, t, i);
    }

    for (int i = 0; i < s.m; i++) {
        const lane expected = add_sparse_row(splat(0), &sparse->C, i, work->z);
        work->residual[i] = entry_or_zero(&at->r, t, i) - expected;
    }
    substitute(s, &at->S, work, t);

    for (int i = 0; i < s.n; i++)
        work->x[i] = work->z[i] + row_times(&at->K, t, i, work->e, s.m);

    put_vector(&at->e, t, work->e, s.m);
    if (!before)
        put_vector(&at->x, t, work->x, s.n);
}
