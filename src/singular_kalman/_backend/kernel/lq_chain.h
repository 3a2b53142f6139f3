/* The banded LQ decomposition. Included once for each type `real`.
 *
 * Each row's entries are moved into one column, which is then final, and zeros are skipped.
 * Givens rotations do so from right to left. Neighbouring columns of G L differ by one row, so
 * a rotation fills in one entry, and a step with a companion or a seasonal G costs O(k²). Where
 * G is dense there is nothing to keep, and a Householder reflection takes half the work.
 */

#ifndef Lq
#define Lq TYPED(Lq)
#define reserve_lq TYPED(reserve_lq)
#define read_noise TYPED(read_noise)
#define fill_columns TYPED(fill_columns)
#define find_rotations TYPED(find_rotations)
#define rotate TYPED(rotate)
#define reflect TYPED(reflect)
#define triangularise TYPED(triangularise)
#define write_block TYPED(write_block)
#define write_state TYPED(write_state)
#define lq_series TYPED(lq_series)

/* A subnormal entry is skipped as a zero is, on every processor. It has too few digits to give an
 * orthogonal rotation, and its inverse overflows. NaN counts, so that it spreads. */
INLINE int counts(double entry)
{
    return !(fabs(entry) < DBL_MIN);
}
#endif

typedef struct {
    Index m, k, p, q, height, stride, width; /* a column's rows, its distance, and a row of L */
    int rotations;                           /* whether k more rows record the rotations */
    Sparse G;
    const char *noise_source;
    real *noise; /* the columns of N that are not zero */
    Index noise_count;
    real *L, *product, *work, *zeros;
    Index *live, *chosen, live_count; /* the columns still in play, and those in this row */
    real **pivots;                    /* the final columns, then those left over */
    double *entries, *norms;
    real *cosines, *sines, *sum;
} Lq;

INLINE void reserve_lq(Lq *s, Arena *arena)
{
    Index columns = s->q + s->k + 1;
    s->G = reserve_sparse(arena, s->p, s->k);
    s->noise = reserve(arena, s->q, s->stride, sizeof(real));
    s->L = reserve(arena, s->k, s->width, sizeof(real));
    s->product = reserve(arena, 1, s->width, sizeof(real));
    s->work = reserve(arena, columns, s->stride, sizeof(real));
    s->zeros = reserve(arena, 1, s->stride, sizeof(real));
    s->sum = reserve(arena, 1, s->stride, sizeof(real));
    s->live = reserve(arena, 1, columns, sizeof(Index));
    s->chosen = reserve(arena, 1, columns, sizeof(Index));
    s->pivots = reserve(arena, 1, s->p + columns, sizeof(real *));
    s->entries = reserve(arena, 1, columns, sizeof(double));
    s->norms = reserve(arena, 1, columns, sizeof(double));
    s->cosines = reserve(arena, 1, columns, sizeof(real));
    s->sines = reserve(arena, 1, columns, sizeof(real));
}

INLINE void read_noise(Lq *s, const char *N, const Operand *layout)
{
    if (N == s->noise_source)
        return;
    const Index down = layout->row, across = layout->column, p = s->p;
    s->noise_source = N;
    s->noise_count = 0;
    for (Index j = 0; j < s->q; j++) {
        real *column = s->noise + s->noise_count * s->stride;
        int used = 0;
        for (Index i = 0; i < p; i++)
            used |= (column[i] = load(N + i * down + j * across)) != 0;
        s->noise_count += used;
    }
}

/* Lay out the columns of [N | G L], above those of [0 | I] if the rotations are wanted. */
INLINE void fill_columns(Lq *s, int has_G, int triangular)
{
    const Index k = s->k, stride = s->stride, moved = has_G || s->rotations ? k : 0;
    real *right = s->work + s->noise_count * stride;
    memcpy(s->work, s->noise, s->noise_count * stride * sizeof(real));
    memset(right, 0, moved * stride * sizeof(real));
    for (Index i = 0; has_G && i < s->p; i++) {
        Index end = s->G.ends[i + 1];
        Index reach = end == s->G.ends[i] ? 0 : triangular ? s->G.columns[end - 1] + 1 : k;
        add_row_product(s->product, NULL, &s->G, i, s->L, s->width, reach, triangular);
        for (Index j = 0; j < reach; j++)
            right[j * stride + i] = s->product[j];
    }
    for (Index j = 0; s->rotations && j < k; j++)
        right[j * stride + s->p + j] = 1;
    s->live_count = s->noise_count + moved;
    for (Index j = 0; j < s->live_count; j++)
        s->live[j] = j;
}

/* Rotation j joins entry j to the length of those before it. Summing the squares first leaves
 * the square roots independent of each other. Near under- or overflow, `hypot` takes over. */
INLINE void find_rotations(Lq *s, Index count)
{
    const double *__restrict entries = s->entries;
    double *__restrict norms = s->norms, sum = 0;
    for (Index j = 0; j < count; j++)
        norms[j] = sum += entries[j] * entries[j];
    int safe = norms[0] > 1e-290 && sum < 1e290;
    double previous = entries[0];
    for (Index j = 1; j < count; j++) {
        double norm = safe ? sqrt(norms[j]) : hypot(previous, entries[j]), inverse = 1 / norm;
        s->cosines[j] = (real)(safe ? entries[j] * inverse : entries[j] / norm);
        s->sines[j] = (real)(safe ? previous * inverse : previous / norm);
        previous = norm;
    }
}

/* Apply the rotations to the chosen columns, from row i down. The last column gets their sum. */
INLINE void rotate(Lq *s, Index count, Index i)
{
    const Index *chosen = s->chosen, stride = s->stride;
    const real *cosines = s->cosines, *sines = s->sines;
    for (Index row = i / PACK * PACK, height = s->height; row < height; row += PACK) {
        real *work = s->work + row;
        vec *last = PAIR(work + chosen[0] * stride), low = last[0], high = last[1];
        for (Index j = 1; j < count; j++) {
            vec *next = PAIR(work + chosen[j] * stride), a = next[0], b = next[1];
            real cosine = cosines[j], sine = sines[j];
            last[0] = cosine * low - sine * a, last[1] = cosine * high - sine * b;
            low = cosine * a + sine * low, high = cosine * b + sine * high;
            last = next;
        }
        last[0] = low, last[1] = high;
    }
}

/* Reflect the chosen columns, from row i down, so that row i ends in one of them, and return it.
 * That is the one with the largest entry, which keeps small columns accurate beside it. */
INLINE Index reflect(Lq *s, Index count, Index i)
{
    const double *entries = s->entries;
    const Index *chosen = s->chosen, stride = s->stride, first = i / PACK * PACK;
    Index largest = 0;
    double size = 0, squares = 0;
    for (Index j = 0; j < count; j++) {
        squares += entries[j] * entries[j];
        if (fabs(entries[j]) > size)
            size = fabs(entries[largest = j]);
    }
    double norm = sqrt(squares);
    if (!(squares > 1e-290 && squares < 1e290)) {
        norm = 0;
        for (Index j = 0; j < count; j++)
            norm = hypot(norm, entries[j]);
    }
    const double inverse = 1 / norm;
    real *weights = s->cosines, *sum = s->sum, *pivot = s->work + chosen[largest] * stride;
    for (Index j = 0; j < count; j++)
        weights[j] = (real)(entries[j] * inverse);
    combine(sum, NULL, count, chosen, weights, s->work, stride, first, s->height, 0);
    const real sign = entries[largest] < 0 ? -1 : 1, scale = (real)(1 / (1 + size * inverse));
    for (Index row = first, height = s->height; row < height; row += PACK) {
        real *work = s->work + row;
        const vec low = scale * (sign * PAIR(pivot + row)[0] + PAIR(sum + row)[0]);
        const vec high = scale * (sign * PAIR(pivot + row)[1] + PAIR(sum + row)[1]);
        for (Index j = 0; j < count; j++) {
            vec *column = PAIR(work + chosen[j] * stride);
            const real weight = weights[j];
            column[0] -= weight * low, column[1] -= weight * high;
        }
        PAIR(pivot + row)[0] = PAIR(sum + row)[0], PAIR(pivot + row)[1] = PAIR(sum + row)[1];
    }
    return chosen[largest];
}

/* Give each row its final column. Above the diagonal, columns hold rounding that is not read. */
INLINE void triangularise(Lq *s, const char *kept, Index kept_stride, Index left_over, int dense)
{
    const Index stride = s->stride;
    Index *live = s->live, *chosen = s->chosen, live_count = s->live_count;
    Index spare = s->p + left_over - live_count; /* columns of zeros, which are not stored */
    double *entries = s->entries;
    for (Index i = 0; i < s->p; i++) {
        const real *row = s->work + i;
        const int masked = kept && i < s->m && load(kept + i * kept_stride) == 0;
        Index count = 0;
        for (Index j = masked ? 0 : live_count; j--;)
            if (counts(row[live[j] * stride])) {
                entries[count] = row[live[j] * stride];
                chosen[count++] = live[j];
            }
        if (count == 0 && (masked || spare > 0 || live_count == 0)) {
            s->pivots[i] = s->zeros;
            spare--;
            continue;
        }
        Index final = count ? chosen[count - 1] : live[0];
        if (dense && count > 5)
            final = reflect(s, count, i);
        else if (count > 1) {
            find_rotations(s, count);
            rotate(s, count, i);
        } else if (row[final * stride] < 0)
            for (Index j = final * stride + i; j < final * stride + s->height; j++)
                s->work[j] = -s->work[j];
        s->pivots[i] = s->work + final * stride;
        for (Index j = 0, moved = live[0]; moved != final;) { /* drop it, and keep the order */
            Index next = live[++j];
            live[j] = moved, moved = next;
        }
        live++, live_count--;
    }
    for (Index j = 0; j < live_count; j++)
        s->pivots[s->p + j] = s->work + live[j] * stride;
    s->live_count = live_count;
}

/* Write rows from `first` on of some columns, of which only `given` exist and the rest are 0. */
INLINE void write_block(char *out, real *const *from, Index first, Index rows, Index columns,
                        Index given)
{
    if (!out)
        return;
    if (given < columns)
        memset(out, 0, rows * columns * sizeof(real));
    for (Index j = 0; j < given && j < columns; j++)
        for (Index i = 0; i < rows; i++)
            store(out, i * columns + j, from[j][first + i]);
}

INLINE void write_state(char *out, const Lq *s)
{
    const Index k = s->k, width = s->width;
    for (Index i = 0; out && i < k; i++)
        memcpy(out + i * k * sizeof(real), s->L + i * width, k * sizeof(real));
}

INLINE int lq_series(Job *job, Lq *s, char *const *series)
{
    const Operand *operands = job->operands;
    const Index m = s->m, k = s->k, p = s->p, width = s->width, left_over = job->size['w'];
    for (Index i = 0; i < k; i++)
        for (Index j = 0; j < k; j++) {
            const char *start = series[LQ_START];
            s->L[i * width + j] =
                start ? load(start + i * operands[LQ_START].row + j * operands[LQ_START].column) : 0;
        }
    const int varies = lq_varies(job);
    int overflowed = 0, changing = 1; /* once a step leaves L as it was, all later ones equal it */
    for (Index step = 0; step < job->length; step++) {
        const Index t = time_of(job, step), kept_stride = operands[LQ_KEPT].column;
        const char *G = at_time(job, series, LQ_G, t), *kept = at_time(job, series, LQ_KEPT, t);
        if (interrupted(job, p * (s->q + k)))
            return STOPPED;
        if (!changing) {
            repeat_step(job, series, step, step - 1);
            continue;
        }
        if (job->before)
            write_state(at_time(job, series, LQ_L, t), s);
        if (G)
            read_sparse(&s->G, G, &operands[LQ_G], p, k, 1, 0);
        read_noise(s, at_time(job, series, LQ_N, t), &operands[LQ_N]);
        fill_columns(s, G != NULL, step > 0);
        /* Skipping zeros must not hide an overflow, which the definition spreads to all rows. */
        for (Index i = 0; overflowed && G && i < p; i++)
            s->work[(s->live_count - 1) * s->stride + i] = NAN;
        triangularise(s, kept, kept_stride, left_over, !G || s->G.ends[p] > p * k / 2);

        real **pivots = s->pivots;
        char *S = at_time(job, series, LQ_S, t);
        for (Index i = 0; S && i < m; i++) {
            int masked = kept && load(kept + i * kept_stride) == 0;
            for (Index j = 0; j < m; j++)
                store(S, i * m + j, masked ? (real)(i == j) : j <= i ? pivots[j][i] : 0);
        }
        write_block(at_time(job, series, LQ_K, t), pivots, m, k, m, m);
        write_block(at_time(job, series, LQ_E, t), pivots, p, k, m, m);
        write_block(at_time(job, series, LQ_J, t), pivots + m, p, k, k, k);
        write_block(at_time(job, series, LQ_B, t), pivots + p, p, k, left_over, s->live_count);
        if (step == 0)
            memset(s->L, 0, k * width * sizeof(real));
        changing = varies || step == 0;
        for (Index i = 0; i < k; i++)
            for (Index j = 0; j <= i; j++) {
                real value = pivots[m + j][m + i];
                changing |= value != s->L[i * width + j];
                s->L[i * width + j] = value;
                overflowed |= value - value != 0;
            }
        if (!job->before)
            write_state(at_time(job, series, LQ_L, t), s);
    }
    write_state(series[LQ_FINAL], s);
    return DONE;
}

INLINE int TYPED(lq_chain)(Job *job)
{
    Lq s = {.m = job->size['m'], .k = job->size['k'], .p = job->size['p'], .q = job->size['q']};
    s.rotations = has_rotations(job);
    s.height = s.p + s.rotations * s.k;
    s.stride = padded(s.height);
    s.stride += s.stride % (4 * PACK) ? 0 : PACK; /* or a row would crowd into few cache sets */
    s.width = padded(s.k);
    Arena arena = {NULL, 0};
    reserve_lq(&s, &arena);
    void *memory = allocate(&arena);
    if (!memory)
        return NO_MEMORY;
    reserve_lq(&s, &arena);
    int status = DONE;
    for (Index i = job->first; i < job->stop && status == DONE; i++) {
        char *series[MAX_OPERANDS];
        locate(job, i, series);
        status = lq_series(job, &s, series);
    }
    free(memory);
    return status;
}
