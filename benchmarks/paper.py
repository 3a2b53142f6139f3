"""The two tables of Krämer and Tronarp's paper: Hilbert matrices, and the gain from reducing."""

import mpmath
import numpy as np
import scipy.linalg
from support.cases import hilbert_case

import singular_kalman as sk
from singular_kalman._kalman.reduction.reduced import full_plan
from singular_kalman._model.terms import terms

from .report import best_times, header, row, run_tables
from .workloads import Workload


def conventional_smoother(case, solve):
    """Return p(x_0 | y) by a covariance-form smoother on the reduced model."""
    k, Z = len(case.C), np.linalg.qr(case.Q.T, mode="r").T
    cov, root = Z @ Z.T, Z[k:, k:]
    gain, noise = solve(cov[:k, :k], cov[:k, k:]).T, root @ root.T
    means, covs = [gain @ case.y[0]], [noise]
    for change in np.diff(case.y, axis=0):
        means.append(means[-1] + gain @ change)
        covs.append(covs[-1] + noise)
    mean, P = means[-1], covs[-1]
    for t in reversed(range(len(means) - 1)):
        back = solve(covs[t + 1], covs[t]).T
        mean, P = (
            means[t] + back @ (mean - means[t + 1]),
            covs[t] + back @ (P - covs[t + 1]) @ back.T,
        )
    return np.concatenate([case.y[0], mean]), scipy.linalg.block_diag(np.zeros((k, k)), P)


def hilbert():
    header("n", "ℓ", "LU", "Cholesky", "singular-kalman")
    for n in (*range(5, 12), 20):
        case, k = hilbert_case(n, 500), n // 2
        with mpmath.workdps(120):  # later observations say nothing about x_0
            P = mpmath.matrix(case.L0) * mpmath.matrix(case.L0).T
            gain = P[:, :k] * P[:k, :k] ** -1
            exact = [
                np.array(x.tolist(), dtype=float)
                for x in (gain * mpmath.matrix(case.y[0]), P - gain * P[:k, :])
            ]

        def error(mean, cov, exact=exact):
            distance = np.abs(mean - exact[0][:, 0]).mean() + np.abs(cov - exact[1]).mean()
            return f"{np.log10(distance):.1f}"

        cells = []
        for solve in (
            np.linalg.solve,
            lambda a, b: scipy.linalg.cho_solve(scipy.linalg.cho_factor(a), b),
        ):
            try:
                cells.append(error(*conventional_smoother(case, solve)))
            except np.linalg.LinAlgError:
                cells.append("fails")
        result = sk.smooth(sk.reduce(case.model()), case.y)
        row(n, k, *cells, error(result.mean[0], result.cov[0]))


def predicted_ratio(n, exact, noisy):
    """Divide the paper's counts of operations for one step, with and without the reduction."""
    k, m = n - exact, exact + noisy
    reduced = n**3 + k * exact**2 + k**3 + (k + noisy) ** 3 + noisy**3
    return reduced / (n**3 + (n + m) ** 3 + n * m**2)


def runtime():
    header("ℓ", "r", "n = 10", "n = 100", "n = 1000", "predicted")
    for label, shares in (
        (("n/2", "0"), (4, 0)),
        (("n/4", "0"), (2, 0)),
        (("n/4", "n/4"), (2, 2)),
        (("n/8", "n/8"), (1, 1)),
    ):
        ratios = []
        for n in (10, 100, 1000):
            case = Workload(50, (n, *(n * s // 8 for s in shares)), varying=True).case(np.float32)
            model = case.model()
            reduced = sk.reduce(model)
            # Neither filter's offline work is timed.
            whole = reduced._replace(n_exact=0, _plan=full_plan(terms(model)))
            times = best_times(
                *(lambda m=m, y=case.y: sk.filter(m, y).mean for m in (reduced, whole)),
                rounds=3,
                budget=60,
            )
            ratios.append(f"{times[0] / times[1]:.2f}")
        row(*label, *ratios, f"{predicted_ratio(8, *shares):.2f}")


if __name__ == "__main__":
    run_tables(hilbert, runtime)
