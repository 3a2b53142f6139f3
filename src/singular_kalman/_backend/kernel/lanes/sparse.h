/* Matrices that are mostly zeros, as the lanes of a CPU hold them.
 *
 * The series of a batch usually have their zeros in the same places. So an entry is skipped if it
 * is zero in every lane, and the search for zeros is paid for once for all of them.
 */

/* Tell whether any lane is not zero. NaN counts, so that it spreads. */
FUNCTION bool counts_in_any(lane x) { return any_lane(x != splat(0)); }

/* The entries that count: those of row i are from ends[i] to ends[i + 1], from left to right. */
typedef struct {
    int *ends;
    int *columns;
    lane *values;
} SparseLanes;

FUNCTION SparseLanes reserve_sparse_lanes(Arena *arena, int rows, int columns)
{
    SparseLanes matrix;
    matrix.ends = reserve(arena, rows + 1, 1, sizeof(int));
    matrix.columns = reserve(arena, rows, columns, sizeof(int));
    matrix.values = reserve(arena, rows, columns, sizeof(lane));
    return matrix;
}

/* Read a matrix at time t. A constant is read only at the first step, and an absent one is zero. */
FUNCTION void read_sparse_lanes(const SparseLanes *matrix, const Place *place, Index t, bool first,
                                int rows, int columns)
{
    if (!given(place) || !(first || place->step))
        return;
    int count = 0;
    for (int i = 0; i < rows; i++) {
        for (int j = 0; j < columns; j++) {
            const lane value = get(place, t, i, j);
            matrix->columns[count] = j;
            matrix->values[count] = value;
            count += counts_in_any(value);
        }
        matrix->ends[i + 1] = count;
    }
}

/* Return `sum` plus row i of the matrix times a vector. */
FUNCTION lane add_sparse_row(lane sum, const SparseLanes *matrix, int i, const lane *vector)
{
    for (int entry = matrix->ends[i]; entry < matrix->ends[i + 1]; entry++)
        sum = fused(matrix->values[entry], vector[matrix->columns[entry]], sum);
    return sum;
}
