/* Products on small padded matrices. Included once for each type `real`.
 *
 * Rows in the work space are padded to whole packs. A pack is two vectors, so that each loop
 * has two independent sums under way.
 */

#ifndef vec
#define vec TYPED(vec)
#define Sparse TYPED(Sparse)
#define load TYPED(load)
#define store TYPED(store)
#define padded TYPED(padded)
#define reserve_sparse TYPED(reserve_sparse)
#define read_sparse TYPED(read_sparse)
#define add_row_product TYPED(add_row_product)
#define LANES ((Index)(sizeof(vec) / sizeof(real)))
#define PACK (2 * LANES)
#define PAIR(pointer) ((vec *)(pointer))
#endif

#ifdef __GNUC__
typedef real vec __attribute__((vector_size(32), may_alias));
#else
typedef real vec;
#endif

/* The caller's arrays need not be aligned. */
INLINE real load(const char *from)
{
    real value;
    memcpy(&value, from, sizeof value);
    return value;
}

INLINE void store(char *to, Index i, real value)
{
    memcpy(to + i * sizeof value, &value, sizeof value);
}

INLINE Index padded(Index size) { return (size + PACK - 1) / PACK * PACK; }

/* The entries of a matrix that are not zero: those of row i are from ends[i] to ends[i + 1]. */
typedef struct {
    const char *source;
    Index *ends, *columns;
    real *values;
} Sparse;

INLINE Sparse reserve_sparse(Arena *arena, Index rows, Index columns)
{
    Sparse matrix = {NULL};
    matrix.ends = reserve(arena, rows + 1, 1, sizeof(Index));
    matrix.columns = reserve(arena, rows, columns, sizeof(Index));
    matrix.values = reserve(arena, rows, columns, sizeof(real));
    return matrix;
}

/* Read `sign` times a matrix, or what is below its diagonal, unless that was the last one read. */
INLINE void read_sparse(Sparse *matrix, const char *source, const Operand *layout, Index rows,
                        Index columns, real sign, int below)
{
    if (source == matrix->source)
        return;
    matrix->source = source;
    const Index down = layout->row, across = layout->column;
    Index count = 0, *places = matrix->columns;
    real *values = matrix->values;
    for (Index i = 0; i < rows; i++) {
        for (Index j = 0; j < (below ? i : columns); j++) {
            real value = load(source + i * down + j * across);
            places[count] = j;
            values[count] = sign * value;
            count += value != 0;
        }
        matrix->ends[i + 1] = count;
    }
}

/* out = first + (row i of the matrix) x, in the first `width` columns. A NULL `first` is zero. */
INLINE void add_row_product(real *out, const real *first, const Sparse *matrix, Index i,
                            const real *x, Index stride, Index width)
{
    const Index from = matrix->ends[i], to = matrix->ends[i + 1], *columns = matrix->columns;
    const real *values = matrix->values;
    for (Index c = 0; c < width; c += PACK) {
        vec low = {0}, high = {0};
        if (first)
            low = PAIR(first + c)[0], high = PAIR(first + c)[1];
        for (Index j = from; j < to; j++) {
            const vec *row = PAIR(x + columns[j] * stride + c);
            low += values[j] * row[0];
            high += values[j] * row[1];
        }
        PAIR(out + c)[0] = low, PAIR(out + c)[1] = high;
    }
}
