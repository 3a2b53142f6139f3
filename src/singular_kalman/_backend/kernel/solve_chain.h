/* The banded triangular solve. Included once for each type `real`.
 *
 * Each row of each series is one right-hand side. Neighbours that share their matrices advance
 * together, with the series innermost so that a vector holds several. A right-hand side that
 * has its matrices to itself is vectorised along its entries instead.
 */

#ifndef Solve
#define Solve TYPED(Solve)
#define Dense TYPED(Dense)
#define reserve_solve TYPED(reserve_solve)
#define read_dense TYPED(read_dense)
#define split_triangle TYPED(split_triangle)
#define add_product TYPED(add_product)
#define gather TYPED(gather)
#define scatter TYPED(scatter)
#define solve_alone TYPED(solve_alone)
#define solve_together TYPED(solve_together)
enum { MOST = 64 };

/* The operands of one right-hand side, as `locate_side` finds them. */
typedef char *Side[MAX_OPERANDS];

INLINE int share_matrices(char *const *a, char *const *b)
{
    return a[SOLVE_A] == b[SOLVE_A] && a[SOLVE_C] == b[SOLVE_C] && a[SOLVE_S] == b[SOLVE_S]
           && a[SOLVE_K] == b[SOLVE_K];
}
#endif

/* A matrix as padded columns. */
typedef struct {
    const char *source;
    real *columns;
} Dense;

typedef struct {
    Index n, m;
    Sparse A, C, S, K;
    Dense dense_A, dense_b, dense_r, dense_C, dense_S, dense_K;
    real *x, *next, *e, *zeros, *inverses;
} Solve;

INLINE void reserve_solve(Solve *s, Arena *arena, const Operand *has, Index width)
{
    const Index n = s->n, m = s->m, A = has[SOLVE_A].present, C = has[SOLVE_C].present;
    const Index S = has[SOLVE_S].present, K = has[SOLVE_K].present;
    s->A = reserve_sparse(arena, n, A * n);
    s->C = reserve_sparse(arena, m, C * n);
    s->S = reserve_sparse(arena, m, S * m);
    s->K = reserve_sparse(arena, n, K * m);
    s->dense_A.columns = reserve(arena, A * n, padded(n), sizeof(real));
    s->dense_b.columns = reserve(arena, 1, padded(n), sizeof(real));
    s->dense_r.columns = reserve(arena, 1, padded(m), sizeof(real));
    s->inverses = reserve(arena, 1, padded(m), sizeof(real));
    s->dense_C.columns = reserve(arena, C * n, padded(m), sizeof(real));
    s->dense_S.columns = reserve(arena, S * m, padded(m), sizeof(real));
    s->dense_K.columns = reserve(arena, K * m, padded(n), sizeof(real));
    s->x = reserve(arena, n, width, sizeof(real));
    s->next = reserve(arena, n, width, sizeof(real));
    s->e = reserve(arena, m, width, sizeof(real));
    s->zeros = reserve(arena, 1, width, sizeof(real));
}

/* Read `sign` times a matrix, unless that was the last one read, and tell whether it is new. */
INLINE int read_dense(Dense *matrix, const char *source, Index down, Index across, Index rows,
                      Index columns, real sign)
{
    if (source == matrix->source)
        return 0;
    matrix->source = source;
    real *to = matrix->columns;
    for (Index j = 0; j < columns; j++, to += padded(rows), source += across)
        for (Index i = 0; i < rows; i++)
            to[i] = sign * load(source + i * down);
    return 1;
}

/* Write a triangle as (I − U) D, and keep the strictly lower U and the inverse of the diagonal. */
INLINE void split_triangle(real *columns, real *inverses, Index m)
{
    for (Index j = 0; j < m; j++, columns += padded(m)) {
        const real inverse = inverses[j] = 1 / columns[j];
        for (Index i = 0; i < m; i++)
            columns[i] = i > j ? -columns[i] * inverse : 0;
    }
}

/* out = first + matrix x, for one vector. */
INLINE void add_product(real *out, const real *first, const Dense *matrix, const real *x,
                        Index rows, Index columns)
{
    const Index stride = padded(rows);
    for (Index i = 0; i < rows; i += PACK) {
        const real *column = matrix->columns + i;
        vec low = {0}, high = {0}, odd_low = PAIR(first + i)[0], odd_high = PAIR(first + i)[1];
        Index j = 0;
        for (; j + 1 < columns; j += 2, column += 2 * stride) {
            low += x[j] * PAIR(column)[0], high += x[j] * PAIR(column)[1];
            odd_low += x[j + 1] * PAIR(column + stride)[0];
            odd_high += x[j + 1] * PAIR(column + stride)[1];
        }
        if (j < columns)
            low += x[j] * PAIR(column)[0], high += x[j] * PAIR(column)[1];
        low += odd_low, high += odd_high;
        PAIR(out + i)[0] = low, PAIR(out + i)[1] = high;
    }
}

/* Copy an operand's row of each side into a column of `to`. An absent operand is zero. */
INLINE void gather(real *to, const Job *job, Side *sides, Index count, int operand, Index t,
                   Index size, Index width)
{
    if (!sides[0][operand]) {
        memset(to, 0, size * width * sizeof(real));
        return;
    }
    const Index across = job->operands[operand].column, offset = t * job->operands[operand].step;
    for (Index c = 0; c < count; c++) {
        const char *from = sides[c][operand] + offset;
        for (Index i = 0; i < size; i++)
            to[i * width + c] = load(from + i * across);
    }
}

INLINE void scatter(const real *from, const Job *job, Side *sides, Index count, int operand,
                    Index t, Index size, Index width)
{
    if (!sides[0][operand])
        return;
    const Index offset = t * job->operands[operand].step;
    for (Index c = 0; c < count; c++) {
        char *to = sides[c][operand] + offset;
        for (Index i = 0; i < size; i++)
            store(to, i, from[i * width + c]);
    }
}

INLINE int solve_alone(Job *job, Solve *s, Side *side)
{
    const Index n = s->n, m = s->m;
    const Operand *A = &job->operands[SOLVE_A], *b = A + 1, *r = A + 2, *C = A + 3, *S = A + 4;
    const Operand *K = A + 5;
    char *const *at = side[0];
    real *x = s->x, *next = s->next, *e = s->e;
    gather(x, job, side, 1, SOLVE_START, 0, n, 1);
    for (Index step = 0; step < job->length; step++) {
        const Index t = time_of(job, step);
        if (interrupted(job, (n + m) * (n + m) / 8))
            return STOPPED;
        read_dense(&s->dense_r, at_time(job, at, SOLVE_R, t), r->column, 0, m, 1, 1);
        if (step == 0 || A->step | b->step | C->step | S->step | K->step) {
            read_dense(&s->dense_A, at_time(job, at, SOLVE_A, t), A->row, A->column, n, n, 1);
            read_dense(&s->dense_b, at_time(job, at, SOLVE_B, t), b->column, 0, n, 1, 1);
            read_dense(&s->dense_C, at_time(job, at, SOLVE_C, t), C->row, C->column, m, n, -1);
            read_dense(&s->dense_K, at_time(job, at, SOLVE_K, t), K->row, K->column, n, m, 1);
            if (read_dense(&s->dense_S, at_time(job, at, SOLVE_S, t), S->row, S->column, m, m, 1))
                split_triangle(s->dense_S.columns, s->inverses, m);
        }
        if (job->before)
            scatter(x, job, side, 1, SOLVE_X, t, n, 1);

        add_product(next, s->dense_b.columns, &s->dense_A, x, n, at[SOLVE_A] ? n : 0);
        add_product(e, s->dense_r.columns, &s->dense_C, next, m, at[SOLVE_C] ? n : 0);
        for (Index j = 0; at[SOLVE_S] && j + 1 < m; j++) {
            const real known = e[j], *column = s->dense_S.columns + j * padded(m);
            for (Index i = (j + 1) / LANES * LANES; i < m; i += LANES)
                PAIR(e + i)[0] += known * PAIR(column + i)[0];
        }
        for (Index i = 0; at[SOLVE_S] && i < m; i += LANES)
            PAIR(e + i)[0] *= PAIR(s->inverses + i)[0];
        add_product(x, next, &s->dense_K, e, n, at[SOLVE_K] ? m : 0);

        scatter(e, job, side, 1, SOLVE_E, t, m, 1);
        if (!job->before)
            scatter(x, job, side, 1, SOLVE_X, t, n, 1);
    }
    scatter(x, job, side, 1, SOLVE_FINAL, 0, n, 1);
    return DONE;
}

INLINE int solve_together(Job *job, Solve *s, Side *sides, Index count)
{
    const Operand *operands = job->operands;
    const Index n = s->n, m = s->m, width = padded(count);
    real *x = s->x, *next = s->next, *e = s->e, *zeros = s->zeros;
    memset(x, 0, n * width * sizeof(real));
    gather(x, job, sides, count, SOLVE_START, 0, n, width);
    for (Index step = 0; step < job->length; step++) {
        const Index t = time_of(job, step);
        const char *A = at_time(job, sides[0], SOLVE_A, t), *S = at_time(job, sides[0], SOLVE_S, t);
        if (interrupted(job, (n + m) * (n + m) * width / 8))
            return STOPPED;
        read_sparse(&s->A, A, &operands[SOLVE_A], n, n, 1, 0);
        read_sparse(&s->C, at_time(job, sides[0], SOLVE_C, t), &operands[SOLVE_C], m, n, -1, 0);
        read_sparse(&s->S, S, &operands[SOLVE_S], m, m, -1, 1);
        read_sparse(&s->K, at_time(job, sides[0], SOLVE_K, t), &operands[SOLVE_K], n, m, 1, 0);
        if (job->before)
            scatter(x, job, sides, count, SOLVE_X, t, n, width);

        /* Skipping zeros must not hide an overflow, so start from 0 x, which is then NaN. */
        for (Index c = 0; A && c < width; c += LANES) {
            vec sum = {0};
            for (Index i = 0; i < n; i++)
                sum += 0 * PAIR(x + i * width + c)[0];
            PAIR(zeros + c)[0] = sum;
        }
        for (Index i = 0; i < n; i++)
            add_row_product(next + i * width, zeros, &s->A, i, x, width, width, 0);
        if (sides[0][SOLVE_B]) {
            gather(x, job, sides, count, SOLVE_B, t, n, width);
            for (Index i = 0; i < n * width; i += LANES)
                PAIR(next + i)[0] += PAIR(x + i)[0];
        }
        gather(e, job, sides, count, SOLVE_R, t, m, width);
        for (Index i = 0; i < m; i++) {
            real *row = e + i * width;
            add_row_product(row, row, &s->C, i, next, width, width, 0);
            if (!S)
                continue;
            add_row_product(row, row, &s->S, i, e, width, width, 0);
            real inverse = 1 / load(S + i * (operands[SOLVE_S].row + operands[SOLVE_S].column));
            for (Index c = 0; c < width; c += LANES)
                PAIR(row + c)[0] *= inverse;
        }
        for (Index i = 0; i < n; i++)
            add_row_product(x + i * width, next + i * width, &s->K, i, e, width, width, 0);

        scatter(e, job, sides, count, SOLVE_E, t, m, width);
        if (!job->before)
            scatter(x, job, sides, count, SOLVE_X, t, n, width);
    }
    scatter(x, job, sides, count, SOLVE_FINAL, 0, n, width);
    return DONE;
}

INLINE int TYPED(solve_chain)(Job *job)
{
    const Index rows = job->size['c'], stop = job->stop * rows;
    /* Each series is a stream in memory, and a processor follows only so many. */
    const Index most = rows > 4 ? MOST : 16, sides_in_all = stop - job->first * rows;
    Solve s = {.n = job->size['n'], .m = job->size['m']};
    Arena arena = {NULL, 0};
    const Index width = padded(sides_in_all < most ? sides_in_all : most);
    reserve_solve(&s, &arena, job->operands, width);
    void *memory = allocate(&arena);
    if (!memory)
        return NO_MEMORY;
    reserve_solve(&s, &arena, job->operands, width);
    int status = DONE;
    for (Index side = job->first * rows, count; side < stop && status == DONE; side += count) {
        Side sides[MOST];
        locate_side(job, side, sides[0]);
        for (count = 1; count < most && side + count < stop; count++) {
            locate_side(job, side + count, sides[count]);
            if (!share_matrices(sides[0], sides[count]))
                break;
        }
        status = count == 1 ? solve_alone(job, &s, sides) : solve_together(job, &s, sides, count);
    }
    free(memory);
    return status;
}
