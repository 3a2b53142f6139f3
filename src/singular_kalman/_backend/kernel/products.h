/* Products on small padded matrices. Included once for each type `real`.
 *
 * Rows in the work space are padded to whole packs. A pack is two vectors, so that each loop
 * has at least two independent sums under way.
 */

#ifndef vec
#define vec TYPED(vec)
#define Sparse TYPED(Sparse)
#define load TYPED(load)
#define store TYPED(store)
#define padded TYPED(padded)
#define reserve_sparse TYPED(reserve_sparse)
#define read_sparse TYPED(read_sparse)
#define combine_block TYPED(combine_block)
#define combine TYPED(combine)
#define add_row_product TYPED(add_row_product)
#define LANES ((Index)(sizeof(vec) / sizeof(real)))
#define PACK (2 * LANES)
#define PAIR(pointer) ((vec *)(pointer))

#ifdef HAS_GNU_EXTENSIONS
#define UNROLLED _Pragma("GCC unroll 8")
#else
#define UNROLLED
#endif
#endif

#ifdef HAS_GNU_EXTENSIONS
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

INLINE void combine_block(real *out, const real *first, Index count, const Index *rows,
                          const real *weights, const real *x, Index stride, const int vectors)
{
    vec sums[8], zero = {0};
    UNROLLED for (int v = 0; v < vectors; v++)
        sums[v] = first ? PAIR(first)[v] : zero;
    for (Index j = 0; j < count; j++)
        UNROLLED for (int v = 0; v < vectors; v++)
            sums[v] += weights[j] * PAIR(x + rows[j] * stride)[v];
    UNROLLED for (int v = 0; v < vectors; v++)
        PAIR(out)[v] = sums[v];
}

/* out = first + a weighted sum of rows of x, from entry `c` to `width`. A NULL `first` is zero.
 * If x is lower `triangular`, the rows must be in order. */
INLINE void combine(real *out, const real *first, Index count, const Index *rows,
                    const real *weights, const real *x, Index stride, Index c, Index width,
                    int triangular)
{
#define BLOCK(packs) \
    combine_block(out + c, first ? first + c : NULL, count, rows, weights, x + c, stride, 2 * packs)
    while (width - c > 3 * PACK) {
        BLOCK(4);
        for (c += 4 * PACK; triangular && count && rows[0] < c; count--)
            rows++, weights++;
    }
    if (width - c > 2 * PACK)
        BLOCK(3);
    else if (width - c > PACK)
        BLOCK(2);
    else if (width > c)
        BLOCK(1);
#undef BLOCK
}

/* out = first + (row i of the matrix) x, in the first `width` entries. */
INLINE void add_row_product(real *out, const real *first, const Sparse *matrix, Index i,
                            const real *x, Index stride, Index width, int triangular)
{
    const Index from = matrix->ends[i], count = matrix->ends[i + 1] - from;
    const Index *rows = matrix->columns + from;
    combine(out, first, count, rows, matrix->values + from, x, stride, 0, width, triangular);
}
