/* The Givens rotations that fold a row (v₀, v₁, …, v_w), with v₀ ≥ 0, into its first entry.
 *
 * With the sums s_j = v₀² + … + v_j², rotation j turns (√s_{j−1}, v_j) into (√s_j, 0):
 *
 *     cosine_j = √s_{j−1} / √s_j        sine_j = v_j / √s_j
 *
 * Summing first leaves the roots independent of each other. No branch depends on a number: where
 * v_j is 0, the identity is selected.
 */

typedef struct {
    lane *entries;       /* v, scaled by a power of two */
    lane *sums;          /* s */
    lane *inverse_roots; /* 1 / √s */
    lane *cosines;       /* from index 1 on, as the sines are */
    lane *sines;
    lane *unit;          /* one number, which undoes the scaling */
} Rotations;

FUNCTION int rotations_space(int w) { return 5 * (w + 1) + 1; }

FUNCTION Rotations rotations_in(lane *space, int w)
{
    Rotations g;
    g.entries = space;
    g.sums = g.entries + (w + 1);
    g.inverse_roots = g.sums + (w + 1);
    g.cosines = g.inverse_roots + (w + 1);
    g.sines = g.cosines + (w + 1);
    g.unit = g.sines + (w + 1);
    return g;
}

/* Return the largest power of two that is at most x, by clearing the mantissa. */
FUNCTION lane power_below(lane x)
{
    return from_bits(to_bits(x) >> MANTISSA_BITS << MANTISSA_BITS);
}

/* Invert a power of two, by negating its exponent. */
FUNCTION lane inverse_power(lane x)
{
    return from_bits(((word)(2 * EXPONENT_BIAS) << MANTISSA_BITS) - to_bits(x));
}

/* Return 1 / √x within an ulp, for a normal x, and a finite number for 0.
 *
 * A GPU's own root and division branch for rare cases. So this improves a guess y by the series
 *
 *     1 / √x = y (1 − d)^−½ = y (1 + d / 2 + 3 d² / 8 + …),    where d = 1 − x y².
 *
 * Two steps with three terms give 12 digits, and Newton's step, with two terms, gives the rest.
 */
FUNCTION lane inverse_root(lane x)
{
    lane y = from_bits((word)INVERSE_ROOT_SEED - (to_bits(x) >> 1));
    UNROLLED for (int step = 0; step < 2; step++) {
        const lane d = fused(-(x * y), y, splat(1));
        y = fused(y * d, fused(d, splat(0.375), splat(0.5)), y);
    }
    if (BITS == 64) {
        const lane d = fused(-(x * y), y, splat(1));
        y = fused(y * splat(0.5), d, y);
    }
    return y;
}

/* Drop what is too small to square. NaN fails the comparison, and so stays. */
FUNCTION lane squarable(lane x) { return where(magnitude(x) < splat(1 / HEADROOM), splat(0), x); }

/* Scale the row, whose entries after the first are `rest`, and sum its squares. */
FUNCTION void sum_squares(const Rotations *g, lane first, const lane *rest, int w)
{
    lane size = larger(magnitude(first), splat(SHORTEST_ROW));
    UNROLLED for (int j = 0; j < w; j++)
        size = larger(magnitude(rest[j]), size);
    const lane unit = power_below(size) * splat(1 / HEADROOM);
    const lane scale = inverse_power(unit);
    *g->unit = unit;

    lane entry = squarable(first * scale);
    lane sum = entry * entry;
    g->entries[0] = entry;
    g->sums[0] = sum;
    UNROLLED for (int j = 1; j <= w; j++) {
        entry = squarable(rest[j - 1] * scale);
        sum = fused(entry, entry, sum);
        g->entries[j] = entry;
        g->sums[j] = sum;
    }
}

/* Find the rotations of a row. All of a lane's threads call this, and may then read them. */
FUNCTION void find_rotations(const Rotations *g, lane first, const lane *rest, int w)
{
    if (ME == 0)
        sum_squares(g, first, rest, w);
    barrier();

    UNROLLED for (int j = ME; j <= w; j += THREADS)
        g->inverse_roots[j] = inverse_root(g->sums[j]);
    barrier();

    UNROLLED for (int j = 1 + ME; j <= w; j += THREADS) {
        const lane length_before = g->sums[j - 1] * g->inverse_roots[j - 1];
        const lane cosine = length_before * g->inverse_roots[j];
        g->cosines[j] = where(g->entries[j] == splat(0), splat(1), cosine);
        g->sines[j] = g->entries[j] * g->inverse_roots[j];
    }
    barrier();
}

/* Return the length √s_w of the row. A last Newton step makes the root of a square exact. */
FUNCTION lane row_length(const Rotations *g, int w)
{
    const lane root = g->sums[w] * g->inverse_roots[w];
    const lane remainder = fused(-root, root, g->sums[w]);
    return fused(remainder, g->inverse_roots[w] * splat(0.5), root) * *g->unit;
}

/* Apply the rotations to another row. Its `rest` is overwritten, and its first entry returned. */
FUNCTION lane rotate(const Rotations *g, lane first, lane *rest, int w)
{
    UNROLLED for (int j = 1; j <= w; j++) {
        const lane cosine = g->cosines[j];
        const lane sine = g->sines[j];
        const lane other = rest[j - 1];
        rest[j - 1] = fused(cosine, other, -(sine * first));
        first = fused(cosine, first, sine * other);
    }
    return first;
}
