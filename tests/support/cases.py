"""Models and series as plain NumPy arrays, apart from the library."""

import dataclasses
import importlib

import numpy as np

import singular_kalman as sk


@dataclasses.dataclass
class Case:
    """x_0 = m0 + L0 z + D δ, x_t = A x_{t-1} + b + Q u, y_t = C x_t + d + F w."""

    m0: np.ndarray
    L0: np.ndarray
    A: np.ndarray
    b: np.ndarray
    Q: np.ndarray
    C: np.ndarray
    d: np.ndarray
    F: np.ndarray
    y: np.ndarray = None
    D: np.ndarray = None

    def but(self, **changes):
        return dataclasses.replace(self, **changes)

    def on(self, be, dtype=np.float64):
        return Case(**{name: be.array(x, dtype) for name, x in vars(self).items()})

    def model(self, as_cov=False):
        def noise(factor):
            return {"cov": factor @ factor.mT} if as_cov else {"factor": factor}

        return sk.Model(
            sk.Gaussian(self.m0, diffuse=self.D, **noise(self.L0)),
            sk.Conditional(self.A, offset=self.b, **noise(self.Q)),
            sk.Conditional(self.C, offset=self.d, **noise(self.F)),
        )

    def ready(self, be, as_cov=False, dtype=np.float64):
        """Return the model and y on a backend."""
        moved = self.on(be, dtype)
        return moved.model(as_cov), moved.y

    def at(self, name, t):
        x = getattr(self, name)
        return x[t] if x.ndim > (1 if name in "bd" else 2) else x

    def simulated(self, T, seed=0):
        rng, rows = np.random.default_rng(seed), []
        x = self.m0 + self.L0 @ rng.normal(size=self.L0.shape[1])
        x = x if self.D is None else x + self.D @ rng.normal(size=self.D.shape[1])
        for t in range(T):
            if t:
                noise = self.at("Q", t - 1) @ rng.normal(size=self.Q.shape[-1])
                x = self.at("A", t - 1) @ x + self.at("b", t - 1) + noise
            noise = self.at("F", t) @ rng.normal(size=self.F.shape[-1])
            rows.append(self.at("C", t) @ x + self.at("d", t) + noise)
        return self.but(y=np.array(rows))

    def with_gaps(self, fraction=0.25, seed=0):
        missing = np.random.default_rng(seed).random(self.y.shape) < fraction
        return self.but(y=np.where(missing, np.nan, self.y))

    def with_repeat(self, weights):
        """Add a sensor that is an exact combination of the others."""
        mix = np.vstack([np.eye(len(weights)), weights])
        return self.but(C=mix @ self.C, F=mix @ self.F, d=self.d @ mix.T, y=self.y @ mix.T)

    def in_units(self, state, sensor):
        """Multiply each state and each sensor by its unit."""
        s, o = state[:, None], sensor[:, None]
        D = None if self.D is None else s * self.D
        return Case(
            *(state * self.m0, s * self.L0, self.A * (s / state), state * self.b, s * self.Q),
            *(o * self.C / state, sensor * self.d, o * self.F, sensor * self.y, D),
        )


def random_case(
    n=3,
    exact=1,
    noisy=1,
    T=12,
    *,
    shocks=None,
    start=None,
    flat=0,
    varying=False,
    radius=0.8,
    seed=0,
):
    rng, m = np.random.default_rng(seed), exact + noisy
    steps, sights = ((T - 1,), (T,)) if varying else ((), ())
    A = rng.normal(size=(*steps, n, n))
    case = Case(
        m0=rng.normal(size=n),
        L0=rng.normal(size=(n, n if start is None else start)),
        A=A * radius / np.abs(np.linalg.eigvals(A)).max(axis=-1)[..., None, None],
        b=rng.normal(size=(*steps, n)),
        Q=rng.normal(size=(*steps, n, n if shocks is None else shocks)),
        C=rng.normal(size=(*sights, m, n)),
        d=rng.normal(size=(*sights, m)),
        F=rng.normal(size=(*sights, m, noisy)),
        D=rng.normal(size=(n, flat)) if flat else None,
    )
    return case.simulated(T, seed)


def plain_case(A, Q, C, F=None, L0=None, D=None):
    """A model without offsets, from nested lists."""
    A, Q, C = (np.array(x, dtype=float) for x in (A, Q, C))
    m, n = C.shape[-2:]
    F = np.zeros((m, 0)) if F is None else np.array(F, dtype=float)
    L0 = np.eye(n) if L0 is None else np.array(L0, dtype=float)
    return Case(np.zeros(n), L0, A, np.zeros(n), Q, C, np.zeros(m), F, D=D)


def case_of(model, y):
    """Take the arrays out of a NumPy model, for an oracle."""
    start, parts = model.initial, (model.transition, model.observation)
    arrays = [start.mean, start.factor, *(x for p in parts for x in (p.matrix, p.offset, p.factor))]
    arrays += [np.reshape(y, (len(y), -1)), start.diffuse]
    return Case(*(x if x is None else np.array(x, dtype=float) for x in arrays))


def noisy_walk(T):
    steps, noise = np.random.default_rng(T).normal(size=(2, T))
    return 0.4 * steps.cumsum() + noise


def hilbert_case(n, T):
    """The paper's ill-conditioned model."""
    factor = 0.01 / (1.0 + np.add.outer(np.arange(n), np.arange(n)))
    return plain_case(np.eye(n), factor, np.eye(n // 2, n), L0=factor).simulated(T)


def road_case(T):
    """A vehicle whose dynamics keep it on a straight road, which is also observed exactly."""
    A = np.kron([[1, 0.5], [0, 1]], np.eye(2))
    Q = np.kron([[0.25, 0], [0.5, 0.25]], [[2.0], [1.0]])
    C = np.vstack([np.eye(2, 4), np.kron(np.eye(2), [1.0, -2.0])])
    return plain_case(A, Q, C, np.eye(4, 2), L0=np.kron(np.eye(2), [[2.0], [1.0]])).simulated(T)


FACTOR_FIELDS = dict.fromkeys(["transition_matrix", "transition_cov", "observation_matrix"], True)
FACTOR_FIELDS["observation_cov"] = "diagonal"


def factor_panel(T, m):
    """Four factors behind m series, of which a quarter is missing."""
    rng = np.random.default_rng(0)
    C, F = rng.normal(size=(m, 4)), np.diag(rng.uniform(0.5, 1.2, m))
    return plain_case(np.diag([0.9, 0.7, 0.5, 0.3]), np.eye(4), C, F).simulated(T).with_gaps()


def arma_case(T, ar=0.6, ma=0.5):
    return plain_case([[ar, 1], [0, 0]], [[1], [ma]], [[1, 0]]).simulated(T)


def real_series(name):
    """A public-domain data set, as statsmodels ships it."""

    return importlib.import_module(f"statsmodels.datasets.{name}").load_pandas().data
