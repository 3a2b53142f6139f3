/* The solve chain of one lane, or right-hand side.
 * `SolveChain` in `_linalg/chains/definition.py` defines it:
 *
 *     z = A x + b,    e = S⁻¹ (r − C z),    x ← z + K e
 *
 * An absent S is the identity, and any other absent operand is zero. A thread has the same entries
 * of each vector throughout, so a barrier is needed only before it reads the others'.
 */

typedef struct {
    int n; /* the entries of x */
    int m; /* the entries of e */
} SolveSizes;

/* The vectors start, b, r, x, e and final are matrices of one row. */
typedef struct {
    Place start, A, b, r, C, S, K;
    Place x, e, final;
} SolvePlaces;

typedef struct {
    lane *x;
    lane *z;
    lane *residual; /* r − C z, less what the entries of e so far explain */
    lane *e;
} SolveWork;

FUNCTION int solve_space(SolveSizes s) { return 2 * s.n + 2 * s.m; }

FUNCTION SolveWork solve_work_in(lane *space, SolveSizes s)
{
    SolveWork work;
    work.x = space;
    work.z = work.x + s.n;
    work.residual = work.z + s.n;
    work.e = work.residual + s.m;
    return work;
}

FUNCTION lane entry_or_zero(const Place *vector, Index t, int i)
{
    return given(vector) ? get(vector, t, 0, i) : splat(0);
}

FUNCTION void put_vector(const Place *place, Index t, const lane *vector, int size)
{
    UNROLLED for (int i = ME; i < size; i += THREADS)
        put(place, t, 0, i, vector[i]);
}

/* Return row i of a matrix, times a vector. */
FUNCTION lane row_times(const Place *matrix, Index t, int i, const lane *vector, int size)
{
    lane sum = splat(0);
    if (given(matrix))
        UNROLLED for (int j = 0; j < size; j++)
            sum = fused(get(matrix, t, i, j), vector[j], sum);
    return sum;
}

/* Find e = S⁻¹ residual by forward substitution, one column of S after another. */
FUNCTION void substitute(SolveSizes s, const Place *S, const SolveWork *work, Index t)
{
    UNROLLED for (int j = 0; j < s.m; j++) {
        if (ME == j % THREADS)
            work->e[j] = given(S) ? work->residual[j] / get(S, t, j, j) : work->residual[j];
        barrier();

        UNROLLED for (int i = ME; i < s.m; i += THREADS)
            if (i > j && given(S))
                work->residual[i] = fused(-get(S, t, i, j), work->e[j], work->residual[i]);
    }
}

FUNCTION void solve_begin(SolveSizes s, const SolvePlaces *at, const SolveWork *work)
{
    UNROLLED for (int i = ME; i < s.n; i += THREADS)
        work->x[i] = entry_or_zero(&at->start, 0, i);
}

/* Take step t. The state x is written out either `before` it, or after. */
FUNCTION void solve_step(SolveSizes s, const SolvePlaces *at, const SolveWork *work, Index t,
                         bool before)
{
    if (before)
        put_vector(&at->x, t, work->x, s.n);
    barrier();

    UNROLLED for (int i = ME; i < s.n; i += THREADS)
        work->z[i] = row_times(&at->A, t, i, work->x, s.n) + entry_or_zero(&at->b, t, i);
    barrier();

    UNROLLED for (int i = ME; i < s.m; i += THREADS)
        work->residual[i] = entry_or_zero(&at->r, t, i) - row_times(&at->C, t, i, work->z, s.n);
    substitute(s, &at->S, work, t);

    UNROLLED for (int i = ME; i < s.n; i += THREADS)
        work->x[i] = work->z[i] + row_times(&at->K, t, i, work->e, s.m);

    put_vector(&at->e, t, work->e, s.m);
    if (!before)
        put_vector(&at->x, t, work->x, s.n);
}

FUNCTION void solve_end(SolveSizes s, const SolvePlaces *at, const SolveWork *work)
{
    put_vector(&at->final, 0, work->x, s.n);
}
