/* The LQ chain without rotations, for LANES series whose G is mostly zeros.
 *
 * This is the method of `../lq_chain.h`, with a lane in the place of each number. The work space
 * is W = [N | G L]. For each row in turn, Givens rotations move its entries from right to left
 * into one column, the row's *pivot*, which is then final. Neighbouring columns of G L differ by
 * one row, so a step with a companion or a seasonal G costs O(k²).
 *
 * From left to right, W has these columns:
 *
 *     1    zeros, the pivot of a row that has no entry left
 *     m    the unit entries of the rows that `kept` masks
 *     q    N, of which only the columns that are not zero are used
 *     k    G L
 */

enum { COLUMN_OF_ZEROS };

typedef struct {
    int m, k, q;
    int width;   /* of W */
    SparseLanes G;
    lane *noise; /* the columns of N that are not zero, as (m + k, q) */
    int noise_count;
    lane *L;
    lane *W;
    int *live; /* the columns of W that are not yet pivots, from left to right */
    int live_count;
    int *chosen; /* those of them that have an entry in the present row, from right to left */
    int *pivots;
    lane *row; /* the entries of the chosen columns in that row */
    Rotations rotations;
    lane *overflow; /* one number: NaN once L has overflowed, and else 0 */
} SparseLq;

FUNCTION void reserve_sparse_lq(SparseLq *s, Arena *arena)
{
    const int rows = s->m + s->k;
    s->G = reserve_sparse_lanes(arena, rows, s->k);
    s->noise = reserve(arena, rows, s->q, sizeof(lane));
    s->L = reserve(arena, s->k, s->k, sizeof(lane));
    s->W = reserve(arena, rows, s->width, sizeof(lane));
    s->live = reserve(arena, 1, s->width, sizeof(int));
    s->chosen = reserve(arena, 1, s->width, sizeof(int));
    s->pivots = reserve(arena, 1, rows, sizeof(int));
    s->row = reserve(arena, 1, s->width, sizeof(lane));
    s->overflow = reserve(arena, 1, 1, sizeof(lane));
    lane *space = reserve(arena, 1, rotations_space(s->width), sizeof(lane));
    if (space)
        s->rotations = rotations_in(space, s->width);
}

FUNCTION void read_noise_columns(SparseLq *s, const Place *N, Index t)
{
    s->noise_count = 0;
    for (int j = 0; j < s->q; j++) {
        bool is_used = false;
        for (int i = 0; i < s->m + s->k; i++) {
            const lane entry = get(N, t, i, j);
            s->noise[i * s->q + s->noise_count] = entry;
            is_used |= counts_in_any(entry);
        }
        s->noise_count += is_used;
    }
}

/* Write row i of G L. Only the L that starts the chain need not be lower triangular. */
FUNCTION void multiply_sparse_row(const SparseLq *s, int i, bool is_triangular, lane *out)
{
    const int k = s->k;
    const int first = s->G.ends[i];
    int filled = 0;
    /* The last entry meets the longest row of L. */
    for (int entry = s->G.ends[i + 1] - 1; entry >= first; entry--) {
        const int l = s->G.columns[entry];
        const lane weight = s->G.values[entry];
        const lane *row_of_L = s->L + l * k;
        const int length = is_triangular ? l + 1 : k;
        if (filled)
            for (int j = 0; j < length; j++)
                out[j] = fused(weight, row_of_L[j], out[j]);
        else
            for (; filled < length; filled++)
                out[filled] = weight * row_of_L[filled];
    }
    for (; filled < k; filled++)
        out[filled] = splat(0);
}

FUNCTION void fill_work_space(SparseLq *s, const LqPlaces *at, Index t, bool is_triangular)
{
    const int m = s->m;
    const int first_noise = 1 + m;
    const int first_product = first_noise + s->noise_count;
    const int end = first_product + s->k;
    const bool has_overflowed = counts_in_any(*s->overflow);
    for (int i = 0; i < m + s->k; i++) {
        lane *row = s->W + i * s->width;
        for (int j = 0; j < s->noise_count; j++)
            row[first_noise + j] = s->noise[i * s->q + j];
        multiply_sparse_row(s, i, is_triangular, row + first_product);
        /* Skipping zeros must not hide an overflow, which the definition spreads to all rows. */
        if (has_overflowed)
            row[end - 1] += *s->overflow;
    }

    s->live_count = 0;
    for (int i = 0; given(&at->kept) && i < m; i++) {
        const conditions is_masked = get(&at->kept, t, 0, i) == splat(0);
        if (!any_lane(is_masked))
            continue;
        for (int r = 0; r < m + s->k; r++)
            s->W[r * s->width + 1 + i] = splat(0);
        lane *row = s->W + i * s->width;
        row[1 + i] = where(is_masked, splat(1), splat(0));
        for (int j = first_noise; j < end; j++)
            row[j] = where(is_masked, splat(0), row[j]);
        s->live[s->live_count++] = 1 + i;
    }
    for (int j = first_noise; j < end; j++)
        s->live[s->live_count++] = j;
}

/* Find the rotations that move the `count` entries v of `s->row` into the last of them.
 *
 * With the sums s_j = v₀² + … + v_j², rotation j turns (√s_{j−1}, v_j) into (0, √s_j). The first
 * takes v₀ with its sign. In a lane that has had only zeros so far, it swaps the two columns.
 */
FUNCTION void find_leftward_rotations(const SparseLq *s, int count)
{
    const Rotations *g = &s->rotations;
    sum_squares(g, s->row[0], s->row + 1, count - 1);
    lane before = g->entries[0];
    for (int j = 1; j < count; j++) {
        const conditions is_empty = g->sums[j] == splat(0);
        const lane length = square_root(g->sums[j]);
        const lane inverse = splat(1) / length;
        g->cosines[j] = where(is_empty, splat(1), g->entries[j] * inverse);
        g->sines[j] = where(is_empty, splat(0), before * inverse);
        before = length;
    }
}

/* Apply those rotations to the chosen columns, from row i down. */
FUNCTION void rotate_leftward(const SparseLq *s, int count, int i)
{
    const int width = s->width;
    lane *const top = s->W + i * width;
    const lane *const end = s->W + (s->m + s->k) * width;
    for (int j = 1; j < count; j++) {
        const lane cosine = s->rotations.cosines[j];
        const lane sine = s->rotations.sines[j];
        const int right = s->chosen[j - 1];
        const int left = s->chosen[j];
        for (lane *row = top; row < end; row += width) {
            const lane sum = row[right];
            const lane next = row[left];
            row[right] = fused(cosine, sum, -(sine * next));
            row[left] = fused(cosine, next, sine * sum);
        }
    }
}

/* Negate a column from row i down, in the lanes where it is negative in that row. */
FUNCTION void make_positive(const SparseLq *s, int column, int i)
{
    const conditions is_negative = s->W[i * s->width + column] < splat(0);
    if (!any_lane(is_negative))
        return;
    const lane sign = where(is_negative, splat(-1), splat(1));
    for (int r = i; r < s->m + s->k; r++)
        s->W[r * s->width + column] *= sign;
}

/* Give each row its pivot. Above their own rows, the pivots hold rounding that is not read. */
FUNCTION void find_pivots(const SparseLq *s)
{
    int *live = s->live;
    int live_count = s->live_count;
    for (int i = 0; i < s->m + s->k; i++) {
        const lane *row = s->W + i * s->width;
        int count = 0;
        int place = 0; /* that of the leftmost chosen column among the live ones */
        for (int j = live_count - 1; j >= 0; j--) {
            if (counts_in_any(row[live[j]])) {
                s->row[count] = row[live[j]];
                s->chosen[count++] = live[j];
                place = j;
            }
        }
        if (count == 0) {
            s->pivots[i] = COLUMN_OF_ZEROS;
            continue;
        }
        s->pivots[i] = live[place];
        if (count == 1) {
            make_positive(s, live[place], i);
        } else {
            find_leftward_rotations(s, count);
            rotate_leftward(s, count, i);
        }
        for (; place > 0; place--)
            live[place] = live[place - 1];
        live++;
        live_count--;
    }
}

/* Write S and K, and take the new L from the pivots. Tell whether that has changed in any lane. */
FUNCTION bool finish_sparse_step(const SparseLq *s, const LqPlaces *at, Index t)
{
    const int m = s->m;
    const int k = s->k;
    for (int i = 0; i < m; i++)
        for (int j = 0; j < m; j++)
            put(&at->S, t, i, j, j <= i ? s->W[i * s->width + s->pivots[j]] : splat(0));

    words changed_bits = {0};
    words overflowed_bits = {0}; /* those of x − x, which is 0 or NaN */
    for (int i = 0; i < k; i++) {
        const lane *row = s->W + (m + i) * s->width;
        lane *row_of_L = s->L + i * k;
        for (int j = 0; j < m; j++)
            put(&at->K, t, i, j, row[s->pivots[j]]);
        for (int j = 0; j <= i; j++) {
            const lane entry = row[s->pivots[m + j]];
            changed_bits |= (words)(entry != row_of_L[j]);
            overflowed_bits |= to_bits(entry - entry);
            row_of_L[j] = entry;
        }
    }
    *s->overflow = from_bits(overflowed_bits);
    return any_lane((conditions)changed_bits);
}

FUNCTION void put_sparse_state(const SparseLq *s, const Place *place, Index t)
{
    for (int i = 0; given(place) && i < s->k; i++)
        for (int j = 0; j < s->k; j++)
            put(place, t, i, j, s->L[i * s->k + j]);
}

FUNCTION void begin_sparse_lq(const SparseLq *s, const LqPlaces *at)
{
    *s->overflow = splat(0);
    for (int i = 0; i < s->k; i++)
        for (int j = 0; j < s->k; j++)
            s->L[i * s->k + j] = given(&at->start) ? get(&at->start, 0, i, j) : splat(0);
}

/* Take step t, which may be the `first`, and tell whether it has changed L. */
FUNCTION bool sparse_lq_step(SparseLq *s, const LqPlaces *at, Index t, bool first, bool before)
{
    const int k = s->k;
    if (before)
        put_sparse_state(s, &at->L, t);
    read_sparse_lanes(&s->G, &at->G, t, first, s->m + k, k);
    if (first || at->N.step)
        read_noise_columns(s, &at->N, t);
    fill_work_space(s, at, t, !first);
    find_pivots(s);
    if (first)
        memset(s->L, 0, k * k * sizeof(lane));
    const bool has_changed = finish_sparse_step(s, at, t);
    if (!before)
        put_sparse_state(s, &at->L, t);
    return first || has_changed;
}
