"""The factor pass where an exact entry of y may repeat what is already known.

A *repeat* is a redundant entry: the model and the entries before it determine its value. It would
have a zero pivot in S, so it is treated as missing. There are two kinds.

A *static* repeat, such as a total beside its parts, follows from the entries of its own step. It
shows in the step's noise N alone, so all steps are masked at once before the plain chain runs.

Any other repeat depends on earlier steps. No fixed multiple of ε tells its pivot from zero, because
rounding builds up in the directions that are no longer observed. So the *checked step* filters a
factor R of the rounding error beside L, in units of ε, and drops a pivot that lies within it.

Such a repeat says nothing about the state, but it does measure the state's rounding error. The
*repair* uses it to remove that error. Without the repair, a model with more exact series than
shocks can drift away from its data.

Within this file, marks and sizes for the entries of y are columns, (..., m, 1). The matrices are
those of `Steps` and `Triangles`, and none of them is a covariance:

    A, C       the transition's and the observation's matrix
    Q, F       factors of the process noise and of the sensor noise
    G, N       how (y, x) depends on the state before, and a factor of its noise
    L, S       factors of the filtered state and of the innovation
    K          the Kalman gain times S
    E, J, B    blocks that only the smoother reads
"""

from __future__ import annotations

from ..._backend import Array, namespace, scan
from ..._linalg import tolerances
from ..._linalg.chains.definition import blocks, lq_step
from ..._linalg.matrices import (
    compress,
    diagonal_matrix,
    epsilon,
    hstack,
    indicator,
    invert_lower,
    mm,
    pad,
    row_norms,
    vstack,
    zeros,
)
from ..._linalg.ranks import eliminate, independent_rows, margin
from ..reduction.plans import Steps, driven_rows, row_sizes
from ..schedule.strategy import Strategy
from .factor_pass import Factors, log_density_at_zero, plain_factors

_ERROR_AS_NOISE = 1 / 1024
"""The share of a repeat's rounding error that the repair treats as independent noise.

It keeps two repeats of one quantity from being singular together. The value is empirical.
"""

_LEAST_CORRELATION = 1 / 256
"""A state whose rounding error is less correlated than this with a repeat's is not repaired by it.

The value is empirical.
"""


def factors_with_static_repeats(
    L: Array, steps: Steps, observed: Array | None, length: int, strategy: Strategy
) -> Factors:
    """Take `length` steps from the factor L, where all repeats are static.

    `observed` is (*batch, length, 1, m), with 1 for the entries that are present, or None for all.
    """
    if observed is None:
        m = steps.C.shape[-2]
        present = zeros((1, m, 1), L) + 1
    else:
        present = observed.mT
    # Row i of `unexplained`, (..., m, m), subtracts from entry i what the kept entries tell of its
    # noise. For a repeat that is all, so its row of `remainder` times the innovation must be zero.
    kept, unexplained = driven_rows(steps, present)
    dropped = present - kept
    remainder = dropped * unexplained
    error = mm(namespace(L).abs(remainder), row_sizes(steps))
    factors = plain_factors(L, steps, kept.mT, length, strategy)
    return factors._replace(remainder=remainder, error=error.mT)


def term_sizes(
    L: Array, A: Array, C: Array, process_std: Array, sensor_std: Array, error_in_eps: float
) -> tuple[Array, Array]:
    """Return the rounding that one step adds to each state and to each entry of y, in units of ε.

    A sum is rounded in proportion to the size of its terms. With std the row lengths of L,

        state:  |A| std + process_std                      (..., n, 1)
        entry:  |C| (|A| std + process_std) + sensor_std   (..., m, 1)

    Both are multiplied by `error_in_eps`, the number of roundings that A and C may be off by.
    """
    xp = namespace(L)
    state_terms = mm(xp.abs(A), row_norms(L)) + process_std
    entry_terms = mm(xp.abs(C), state_terms) + sensor_std
    return error_in_eps * state_terms, error_in_eps * entry_terms


def checked_factors(
    L: Array, R: Array | None, steps: Steps, observed: Array | None, length: int, strategy: Strategy
) -> tuple[Factors, Array]:
    """Take `length` checked steps of an unreduced model. Return their factors and the last R.

    L and R are (*batch, 1, n, n), and an R of None is zero. `observed` is (*batch, length, 1, m),
    with 1 for the entries that are present, or None for all.

    Each step decides from its own numbers which entries to keep, so they cannot run as an LQ chain.
    With the diagonal matrices D_x and D_y of `term_sizes`, a step has five parts:

    1. Predict the rounding error:  R⁻ = [A R, D_x] for the state, and [C R⁻, D_y] for y.
    2. Keep the entries whose pivots stand clear of their rounding error.
    3. Take the plain step on those entries, which gives L and the Kalman gain.
    4. Update the rounding error by that gain:  R = [R⁻, 0] − gain [C R⁻, D_y].
    5. Let the dropped entries measure R, and repair the factor:  L ← L − repair C L.
    """
    xp = namespace(L)
    m, n = steps.C.shape[-2:]
    rotations = strategy.needs.rotations

    def step(
        state: tuple[Array, Array],
        G: Array,
        N: Array,
        A: Array,
        C: Array,
        process_std: Array,
        sensor_std: Array,
        present: Array,
        never_repeats: Array,
        cancel_noise: Array,
        faint_C: Array,
    ) -> tuple[tuple[Array, Array], tuple[Array | None, ...]]:
        L, R = state

        # 1. Predict the rounding error.
        state_rounding, entry_rounding = term_sizes(
            L, A, C, process_std, sensor_std, steps.error_in_eps
        )
        predicted_R = hstack([mm(A, R), diagonal_matrix(state_rounding)])
        innovation_error = hstack([mm(C, predicted_R), diagonal_matrix(entry_rounding)])

        # 2. Choose the entries.
        innovation_factor = hstack([N[..., :m, :m], mm(G[..., :m, :], L)])
        kept, _ = eliminate(innovation_factor, innovation_error, present, never_repeats)
        dropped = present - kept

        # 3. Take the plain step.
        lower, B = lq_step(L, G, N, kept.mT, rotations)
        updated_L = lower[..., m : m + n, m:]
        gain = _kalman_gain(lower[..., : m + n, :], kept)

        # 4. Update the rounding error.
        updated_R = pad(predicted_R, right=m) - mm(gain, innovation_error)

        # 5. Repair. The rows of `remainder` are the combinations of y that are known exactly.
        remainder = dropped * cancel_noise
        # Their own rounding is |remainder| (D_y + faint_C std(R)).
        noise = mm(xp.abs(remainder), entry_rounding + mm(faint_C, row_norms(updated_R)))
        error_gain, repaired_R, error = _measure_error(updated_R, mm(remainder, C), noise, dropped)
        repair = mm(error_gain, remainder)
        repaired_L = updated_L - mm(repair, mm(C, updated_L))

        return (repaired_L, repaired_R), (lower, B, repaired_L, kept, remainder, repair, error)

    all_entries = xp.ones_like(row_norms(steps.F[..., :1, :, :]))
    present = all_entries if observed is None else observed.mT
    # An entry with noise of its own, from the sensor or from the process, repeats nothing.
    # Each row of `cancel_noise` removes an entry's sensor noise, as far as earlier ones share it.
    has_sensor_noise, cancel_noise = independent_rows(steps.F, present, steps.error_in_eps)
    has_fresh_noise, _ = driven_rows(steps, all_entries)
    never_repeats = xp.maximum(has_sensor_noise, has_fresh_noise)
    # A row of C that is far fainter than at other steps is drowned by the rounding of y.
    faint_C = epsilon(L) ** tolerances.FAINT_ROW * xp.max(xp.abs(steps.C), axis=-3, keepdims=True)
    process_std = row_norms(steps.Q)
    sensor_std = row_norms(steps.F)
    inputs = (
        steps.G,
        steps.N,
        steps.A,
        steps.C,
        process_std,
        sensor_std,
        present,
        never_repeats,
        cancel_noise,
        faint_C,
    )

    start_L = L[..., 0, :, :]
    start_R = 0 * start_L if R is None else R[..., 0, :, :]
    (final_L, final_R), each_step = scan(step, (start_L, start_R), inputs, length)

    lower, B, repaired_L, kept, remainder, repair, error = each_step
    S, K, _, E, J = blocks(lower, m, rotations)
    kept_row = kept.mT
    factors = Factors(
        S=S,
        K=K,
        L=repaired_L,
        E=E,
        J=J,
        B=B,
        final=final_L[..., None, :, :],
        log_density=log_density_at_zero(S, kept_row),
        kept=kept_row,
        remainder=remainder,
        error=error.mT,
        repair=repair,
    )
    return factors, final_R[..., None, :, :]


def _kalman_gain(lower: Array, used: Array) -> Array:
    """Return K S⁻¹ from a triangle [S 0; K L], with zero columns for the entries not `used`."""
    m = used.shape[-2]
    S = lower[..., :m, :m]
    K = lower[..., m:, :m]
    return mm(K, invert_lower(S)) * used.mT


def _measure_error(R: Array, C: Array, noise: Array, dropped: Array) -> tuple[Array, Array, Array]:
    """Take a Kalman update of the rounding error, whose factor is R, by the dropped entries.

    Those entries observe C times the error, with independent noises of the sizes `noise`:

        | C R   diag(noise) |   LQ    | S   0  |
        |  R         0      |  --->   | K   R' |

    Returns the gain K S⁻¹, (..., n, m), the new factor R', (..., n, n), and each entry's whole
    rounding error before the update, (..., m, 1).
    """
    m = C.shape[-2]
    observed_R = mm(C, R)
    error = row_norms(observed_R) + noise
    used = dropped * indicator(row_norms(error) > 0, R)
    # As in the plain step, an entry that is not used gets a zero row and a unit noise.
    noise_std = used * (noise + error * _ERROR_AS_NOISE) + (1 - used)
    entry_rows = hstack([used * observed_R, diagonal_matrix(noise_std)])
    lower = compress(vstack([entry_rows, pad(R, right=m)]))

    # An error that has been measured away, or has decayed, is far below the rounding of y. A weak
    # correlation with it repairs little, and would give that rounding a huge gain. So the gain
    # takes an entry for zero below a share of its row's length: a few ε in S, and 1/256 in K.
    least_in_S = namespace(R).ones_like(used) * (margin(R) * epsilon(R))
    least_in_K = namespace(R).ones_like(R[..., :1]) * _LEAST_CORRELATION
    least_share = vstack([least_in_S, least_in_K])
    is_significant = namespace(R).abs(lower) > least_share * row_norms(lower)
    gain = _kalman_gain(lower * indicator(is_significant, R), used)
    return gain, lower[..., m:, m:], error
