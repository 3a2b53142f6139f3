/* The LQ chain of one lane. `LqChain` in `_linalg/chains/definition.py` defines it:
 *
 *     | N   G L |   LQ    | S   0   0 |    m rows
 *     |         |  --->   | K   L'  0 |    k rows
 *     | 0    I  |         | E   J   B |    k rows, only with rotations
 *
 * The first m + k columns are the *triangle*, and X is all that lies to their right. For each row
 * i in turn, rotations fold row i of X into the triangle's diagonal. Column i is then final, and
 * is written out at once. So only X and L are stored, and what is left of X at the end is B.
 *
 * X has more columns than those of G L in two cases:
 * - With `kept`, it has one for each of the first m rows, for the unit entry of a masked row.
 * - Where m = 0 and there are no rotations, N may be any matrix. It then joins X, and the
 *   triangle starts from zero.
 *
 * `gpu.h` or `simd.h` comes first, and says what this is made of. The type `lane` holds one number
 * of this lane, or on a CPU one of each of several. THREADS threads share the lane, and ME is this
 * one's index among them.
 */

#include "rotations.h"

typedef struct {
    int m;
    int k;
    int q;         /* the columns of N */
    int has_G;     /* without G, one step is the LQ decomposition of N alone */
    int masked;    /* whether there is `kept` */
    int rotations; /* whether there are the last k rows */
} LqSizes;

typedef struct {
    Place start, G, N, kept;
    Place S, K, L, E, J, B, final;
} LqPlaces;

typedef struct {
    lane *L;
    lane *X;
    Rotations rotations;
} LqWork;

FUNCTION bool N_is_a_triangle(LqSizes s) { return s.m > 0 || s.rotations; }

FUNCTION int columns_of_GL(LqSizes s) { return s.has_G ? s.k : 0; }

FUNCTION int rows_of_X(LqSizes s) { return s.m + s.k + (s.rotations ? s.k : 0); }

FUNCTION int columns_of_X(LqSizes s)
{
    if (!N_is_a_triangle(s))
        return columns_of_GL(s) + s.q;
    return columns_of_GL(s) + (s.masked ? s.m : 0);
}

/* An odd distance between rows spreads a column over all banks of shared memory. */
FUNCTION int stride_of_X(LqSizes s) { return columns_of_X(s) | 1; }

FUNCTION int lq_space(LqSizes s)
{
    return s.k * s.k + rows_of_X(s) * stride_of_X(s) + rotations_space(columns_of_X(s));
}

FUNCTION LqWork lq_work_in(lane *space, LqSizes s)
{
    LqWork work;
    work.L = space;
    work.X = work.L + s.k * s.k;
    work.rotations = rotations_in(work.X + rows_of_X(s) * stride_of_X(s), columns_of_X(s));
    return work;
}

FUNCTION lane *row_of_X(LqSizes s, const LqWork *work, int r)
{
    return work->X + r * stride_of_X(s);
}

FUNCTION void put_state(LqSizes s, const LqWork *work, const Place *place, Index t)
{
    if (!given(place))
        return;
    UNROLLED for (int r = ME; r < s.k; r += THREADS)
        UNROLLED for (int j = 0; j < s.k; j++)
            put(place, t, r, j, work->L[r * s.k + j]);
}

/* Write row r of G L. */
FUNCTION void multiply(LqSizes s, const Place *G, const lane *L, Index t, int r, lane *row)
{
    UNROLLED for (int j = 0; j < s.k; j++)
        row[j] = splat(0);
    UNROLLED for (int l = 0; l < s.k; l++) {
        const lane weight = get(G, t, r, l);
        UNROLLED for (int j = 0; j < s.k; j++)
            row[j] = fused(weight, L[l * s.k + j], row[j]);
    }
}

/* Write row r of X, as it is before the step's rotations. */
FUNCTION void fill_row(LqSizes s, const LqPlaces *at, const LqWork *work, Index t, int r)
{
    lane *row = row_of_X(s, work, r);
    const int width = columns_of_X(s);
    const int first_extra = columns_of_GL(s);

    if (r >= s.m + s.k) { /* a row of the identity */
        UNROLLED for (int j = 0; j < width; j++)
            row[j] = splat(j == r - (s.m + s.k) ? 1 : 0);
        return;
    }
    if (s.has_G)
        multiply(s, &at->G, work->L, t, r, row);
    UNROLLED for (int j = first_extra; j < width; j++)
        row[j] = N_is_a_triangle(s) ? splat(0) : get(&at->N, t, r, j - first_extra);
    if (s.masked && r < s.m) {
        const lane kept = get(&at->kept, t, 0, r);
        UNROLLED for (int j = 0; j < width; j++)
            row[j] = where(kept == splat(0), splat(j == first_extra + r ? 1 : 0), row[j]);
    }
}

/* Return the triangle's entry (r, i), with r ≥ i, as it is before the step's rotations. */
FUNCTION lane triangle_entry(LqSizes s, const LqPlaces *at, Index t, int r, int i)
{
    if (!N_is_a_triangle(s) || r >= s.m + s.k)
        return splat(0);
    const lane entry = get(&at->N, t, r, i);
    if (s.masked && r < s.m)
        return where(get(&at->kept, t, 0, r) == splat(0), splat(0), entry);
    return entry;
}

/* Write the triangle's final entry (r, i) into the block that it belongs to. */
FUNCTION void put_entry(LqSizes s, const LqPlaces *at, const LqWork *work, Index t, int r, int i,
                        lane entry)
{
    const int m = s.m;
    const int p = s.m + s.k;
    if (i < m && r < m)
        put(&at->S, t, r, i, entry);
    else if (i < m && r < p)
        put(&at->K, t, r - m, i, entry);
    else if (i < m)
        put(&at->E, t, r - p, i, entry);
    else if (r >= p)
        put(&at->J, t, r - p, i - m, entry);
    else if (r >= m)
        work->L[(r - m) * s.k + (i - m)] = entry;
}

/* Fold row i of X into the diagonal, and finish column i of the triangle. */
FUNCTION void eliminate(LqSizes s, const LqPlaces *at, const LqWork *work, Index t, int i)
{
    const Rotations *g = &work->rotations;
    /* The columns for later rows' masks are still zero in this row. */
    const int w = s.masked && i < s.m ? columns_of_GL(s) + i + 1 : columns_of_X(s);

    find_rotations(g, triangle_entry(s, at, t, i, i), row_of_X(s, work, i), w);
    UNROLLED for (int r = ME; r < rows_of_X(s); r += THREADS) {
        lane entry = splat(0);
        if (r == i)
            entry = row_length(g, w);
        else if (r > i)
            entry = rotate(g, triangle_entry(s, at, t, r, i), row_of_X(s, work, r), w);
        put_entry(s, at, work, t, r, i, entry);
    }
    barrier();
}

FUNCTION void lq_begin(LqSizes s, const LqPlaces *at, const LqWork *work)
{
    UNROLLED for (int r = ME; r < s.k; r += THREADS)
        UNROLLED for (int j = 0; j < s.k; j++)
            work->L[r * s.k + j] = given(&at->start) ? get(&at->start, 0, r, j) : splat(0);
    barrier();
}

/* Take step t. The state L is written out either `before` it, or after. */
FUNCTION void lq_step(LqSizes s, const LqPlaces *at, const LqWork *work, Index t, bool before)
{
    const int p = s.m + s.k;
    if (before)
        put_state(s, work, &at->L, t);

    /* The thread that fills row 0 is also the first to read it, so no barrier follows. */
    UNROLLED for (int r = ME; r < rows_of_X(s); r += THREADS)
        fill_row(s, at, work, t, r);

    UNROLLED for (int i = 0; i < p; i++)
        eliminate(s, at, work, t, i);

    /* A thread reads only the rows that it will fill in the next step, so no barrier follows. */
    UNROLLED for (int r = ME; r < rows_of_X(s); r += THREADS)
        if (r >= p)
            UNROLLED for (int j = 0; j < columns_of_X(s); j++)
                put(&at->B, t, r - p, j, row_of_X(s, work, r)[j]);
    if (!before)
        put_state(s, work, &at->L, t);
}

FUNCTION void lq_end(LqSizes s, const LqPlaces *at, const LqWork *work)
{
    put_state(s, work, &at->final, 0);
}
