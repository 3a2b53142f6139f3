/* The banded LQ decomposition, by Givens rotations. Included once for each type `real`.
 *
 * Each row's entries are rotated from right to left into one column, which is then final, and
 * zeros are skipped. Neighbouring columns of G L differ by one row, so a rotation fills in one
 * entry. A step with a companion or a seasonal G thus costs O(k²), and a dense one O(k³).
 */

#ifndef Lq
#define Lq TYPED(Lq)
#define reserve_lq TYPED(reserve_lq)
#define read_noise TYPED(read_noise)
#define fill_columns TYPED(fill_columns)
#define find_rotations TYPED(find_rotations)
#define rotate TYPED(rotate)
#define triangularise TYPED(triangularise)
#define write_block TYPED(write_block)
#define write_state TYPED(write_state)
#define lq_series TYPED(lq_series)
enum { LQ_START, LQ_G, LQ_N, LQ_KEPT, LQ_S, LQ_K, LQ_L, LQ_E, LQ_J, LQ_B, LQ_FINAL };
#endif

typedef struct {
    Index m, k, p, q, height, stride, width; /* a column's rows, its distance, and a row of L */
    int rotations;                           /* whether k more rows record the rotations */
    Sparse G;
    const char *noise_source;
    real *noise; /* the columns of N that are not zero */
    Index noise_count;
    real *L, *product, *work, *zeros;
    real **live, **chosen, **pivots; /* the columns still in play, in this row, and final */
    Index live_count;
    double *entries, *norms;
    real *cosines, *sines;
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
    s->live = reserve(arena, 1, columns, sizeof(real *));
    s->chosen = reserve(arena, 1, columns, sizeof(real *));
    s->pivots = reserve(arena, 1, s->p, sizeof(real *));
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
        add_row_product(s->product, NULL, &s->G, i, s->L, s->width, reach);
        for (Index j = 0; j < reach; j++)
            right[j * stride + i] = s->product[j];
    }
    for (Index j = 0; s->rotations && j < k; j++)
        right[j * stride + s->p + j] = 1;
    s->live_count = s->noise_count + moved;
    for (Index j = 0; j < s->live_count; j++)
        s->live[j] = s->work + j * stride;
}

/* Rotation j joins entry j to the length of those before it. Summing the squares first leaves
 * the square roots independent of each other. Near under- or overflow, `hypot` takes over. */
INLINE void find_rotations(Lq *s, Index count)
{
    const double *restrict entries = s->entries;
    double *restrict norms = s->norms, sum = 0;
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
    real *const *chosen = s->chosen;
    const real *cosines = s->cosines, *sines = s->sines;
    for (Index row = i / PACK * PACK, height = s->height; row < height; row += PACK) {
        vec *last = PAIR(chosen[0] + row), low = last[0], high = last[1];
        for (Index j = 1; j < count; j++) {
            vec *next = PAIR(chosen[j] + row), a = next[0], b = next[1];
            real cosine = cosines[j], sine = sines[j];
            last[0] = cosine * low - sine * a, last[1] = cosine * high - sine * b;
            low = cosine * a + sine * low, high = cosine * b + sine * high;
            last = next;
        }
        last[0] = low, last[1] = high;
    }
}

/* Give each row its final column. Above the diagonal, columns hold rounding that is not read.
 * Returns the columns that are left over, of which there are `live_count`. */
INLINE real **triangularise(Lq *s, const char *kept, Index kept_stride, Index left_over)
{
    real **live = s->live, **chosen = s->chosen;
    Index live_count = s->live_count, spare = s->p + left_over - live_count;
    for (Index i = 0; i < s->p; i++) {
        Index count = 0, leftmost = 0;
        int masked = kept && i < s->m && load(kept + i * kept_stride) == 0;
        for (Index j = masked ? 0 : live_count; j--;)
            if (live[j][i] != 0) {
                s->entries[count] = live[j][i];
                chosen[count++] = live[leftmost = j];
            }
        if (count == 0 && (masked || spare > 0 || live_count == 0)) {
            s->pivots[i] = s->zeros;
            spare--;
            continue;
        }
        real *pivot = s->pivots[i] = live[leftmost];
        if (count > 1) {
            find_rotations(s, count);
            rotate(s, count, i);
        } else if (pivot[i] < 0)
            for (Index row = i; row < s->height; row++)
                pivot[row] = -pivot[row];
        for (Index j = leftmost; j > 0; j--)
            live[j] = live[j - 1];
        live++, live_count--;
    }
    s->live_count = live_count;
    return live;
}

/* Write rows from `first` on of some columns, of which only `given` exist and the rest are 0. */
INLINE void write_block(char *out, real *const *from, Index first, Index rows, Index columns,
                        Index given)
{
    for (Index i = 0; out && i < rows; i++)
        for (Index j = 0; j < columns; j++)
            store(out, i * columns + j, j < given ? from[j][first + i] : 0);
}

INLINE void write_state(char *out, const Lq *s)
{
    const Index k = s->k, width = s->width;
    for (Index i = 0; out && i < k; i++)
        for (Index j = 0; j < k; j++)
            store(out, i * k + j, s->L[i * width + j]);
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
    int overflowed = 0;
    for (Index step = 0; step < job->length; step++) {
        const Index t = time_of(job, step), kept_stride = operands[LQ_KEPT].column;
        const char *G = at_time(job, series, LQ_G, t), *kept = at_time(job, series, LQ_KEPT, t);
        if (interrupted(job, p * (s->q + k)))
            return STOPPED;
        if (job->before)
            write_state(at_time(job, series, LQ_L, t), s);
        if (G)
            read_sparse(&s->G, G, &operands[LQ_G], p, k, 1, 0);
        read_noise(s, at_time(job, series, LQ_N, t), &operands[LQ_N]);
        fill_columns(s, G != NULL, step > 0);
        /* Skipping zeros must not hide an overflow, which the definition spreads to all rows. */
        for (Index i = 0; overflowed && G && i < p; i++)
            s->live[s->live_count - 1][i] = NAN;
        real **rest = triangularise(s, kept, kept_stride, left_over), **pivots = s->pivots;

        char *S = at_time(job, series, LQ_S, t);
        for (Index i = 0; S && i < m; i++) {
            int masked = kept && load(kept + i * kept_stride) == 0;
            for (Index j = 0; j < m; j++)
                store(S, i * m + j, masked ? (real)(i == j) : j <= i ? pivots[j][i] : 0);
        }
        write_block(at_time(job, series, LQ_K, t), pivots, m, k, m, m);
        write_block(at_time(job, series, LQ_E, t), pivots, p, k, m, m);
        write_block(at_time(job, series, LQ_J, t), pivots + m, p, k, k, k);
        write_block(at_time(job, series, LQ_B, t), rest, p, k, left_over, s->live_count);
        if (step == 0)
            memset(s->L, 0, k * width * sizeof(real));
        for (Index i = 0; i < k; i++)
            for (Index j = 0; j <= i; j++) {
                real value = s->L[i * width + j] = pivots[m + j][m + i];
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
    const Operand *has = job->operands;
    Lq s = {.m = job->size['m'], .k = job->size['k'], .p = job->size['p'], .q = job->size['q']};
    s.rotations = has[LQ_E].present || has[LQ_J].present || has[LQ_B].present;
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
