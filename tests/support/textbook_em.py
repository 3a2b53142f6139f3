"""One step of the textbook's EM, from the joint posterior of all noises at once.

Every state and noise is an affine map of one vector: the flat coefficients, and the standard
normal numbers of the start and of each step. That vector is conditioned on all data densely.
"""

import numpy as np
import scipy.linalg


def _posterior(case, y):
    """Return each equation's uses as (e, x): rows of the noise and of the state that it sees.

    A row holds a mean, and then coefficients on independent standard normal numbers.
    """
    D = np.zeros((len(case.m0), 0)) if case.D is None else case.D
    T, d = len(y), D.shape[1]
    size = d + case.L0.shape[1] + (T - 1) * case.Q.shape[-1] + T * case.F.shape[-1]
    fresh = iter(np.eye(1 + size)[1:])

    def noise(factor):
        return factor @ np.reshape([next(fresh) for _ in factor.T], (-1, 1 + size))

    def shifted(rows, offset):
        return rows + np.outer(offset, np.eye(1, 1 + size))

    x = noise(D)
    uses, seen = {"initial": [(noise(case.L0), x[:0])], "transition": [], "observation": []}, []
    x = shifted(x + uses["initial"][0][0], case.m0)
    for t in range(T):
        if t:
            uses["transition"].append((e := noise(case.at("Q", t - 1)), x))
            x = shifted(case.at("A", t - 1) @ x + e, case.at("b", t - 1))
        uses["observation"].append((e := noise(case.at("F", t)), x))
        seen.append(shifted(case.at("C", t) @ x + e, case.at("d", t) - y[t])[~np.isnan(y[t])])
    seen = np.vstack(seen)
    some, free = np.linalg.lstsq(seen[:, 1:], -seen[:, 0])[0], scipy.linalg.null_space(seen[:, 1:])
    triangle = np.linalg.qr(free[d:], mode="r")
    mean = some - free @ np.linalg.lstsq(free[d:], some[d:])[0]
    given = np.block(
        [[1, np.zeros(len(triangle))], [mean[:, None], free @ np.linalg.inv(triangle)]]
    )
    return {name: [(e @ given, x @ given) for e, x in pairs] for name, pairs in uses.items()}


def _regress(uses, rows, columns):
    """Return the change of these entries of [matrix, offset], and the residuals' covariance."""
    e = np.hstack([e[rows] for e, _ in uses])
    u = np.hstack([np.vstack([x, np.eye(1, x.shape[1])])[columns] for _, x in uses])
    change = np.linalg.lstsq(u.T, e.T)[0].T
    return change, (e - change @ u) @ (e - change @ u).T / len(uses)


def em_step(case, plan):
    """Return the fields after one step, by their names in `learn`.

    `plan` lists, for each equation, its independent groups as (rows, columns of [matrix, offset]
    to learn, whether to learn their noise). y may be a batch.
    """
    series = np.reshape(case.y, (-1, *case.y.shape[-2:]))
    posteriors, fields = [_posterior(case, y) for y in series], {}
    for name, (matrix, offset, factor) in {
        "initial": (np.zeros((len(case.m0), 0)), case.m0, case.L0),
        "transition": (case.A, case.b, case.Q),
        "observation": (case.C, case.d, case.F),
    }.items():
        change, cov = np.zeros((offset.shape[-1], matrix.shape[-1] + 1)), factor @ factor.mT
        for rows, columns, learns_noise in plan.get(name, ()):
            uses = [
                use
                for y, found in zip(series, posteriors, strict=True)
                for t, use in enumerate(found[name])
                if name != "observation" or not np.isnan(y[t, rows]).all()
            ]
            change[np.ix_(rows, columns)], left = _regress(uses, rows, columns)
            if learns_noise:
                cov[np.ix_(rows, rows)] = left
        fields[f"{name}_cov"] = cov
        fields[f"{name}_{'mean' if name == 'initial' else 'offset'}"] = offset + change[:, -1]
        if name != "initial":
            fields[f"{name}_matrix"] = matrix + change[:, :-1]
    return fields
