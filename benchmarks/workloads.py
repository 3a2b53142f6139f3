"""Eight workloads on NumPy, JAX and PyTorch, beside the fastest peer.

Arguments narrow the run: names of workloads, or of the backends beside NumPy. With `--gpu`, JAX,
PyTorch and CuPy run on a GPU.
"""

import dataclasses
import sys

import numpy as np
from support.backends import load
from support.cases import Case

import singular_kalman as sk

from . import peers
from .report import GPU, best_times, figure, header, row, state_threads


@dataclasses.dataclass
class Workload:
    T: int
    sizes: tuple[int, int, int] = (4, 1, 1)
    varying: bool = False
    missing: float = 0.0
    series: int = 0
    fleet: bool = False

    def case(self, dtype=np.float64):
        """Draw standard normal entries and data, with transitions of spectral radius 0.8."""
        rng, (n, exact, noisy) = np.random.default_rng(0), self.sizes
        batch = (self.series,) if self.series else ()
        steps, sights = (
            ((self.T - 1,), (self.T,)) if self.varying else ((*batch, 1) * self.fleet,) * 2
        )
        A = rng.normal(size=(*steps, n, n))
        A *= 0.8 / np.abs(np.linalg.eigvals(A)).max(axis=-1)[..., None, None]
        y = rng.normal(size=(*batch, self.T, exact + noisy))
        y[rng.random(y.shape) < self.missing] = np.nan
        m0, L0 = (rng.normal(size=(*batch * self.fleet, *shape)) for shape in ((n,), (n, n)))
        Q, C, F = (
            rng.normal(size=s)
            for s in (A.shape, (*sights, exact + noisy, n), (*sights, exact + noisy, noisy))
        )
        return Case(m0, L0, A, None, Q, C, None, F, y).on(load("numpy"), dtype)

    @property
    def means_only(self):
        return bool(self.series) and not self.fleet


WORKLOADS = {
    "long": Workload(100_000),
    "wide": Workload(20_000, (20, 5, 5)),
    "large": Workload(20, (400, 200, 0), varying=True),
    "varying": Workload(50_000, varying=True),
    "gaps": Workload(50_000, missing=0.05),
    "many": Workload(1_000, series=1_000),
    "fleet": Workload(200, series=1_000, fleet=True),
    "short": Workload(200),
}


def on(backend):
    return load(backend, GPU and backend != "numpy")


def ours(case, backend, means_only=False, reduce=None):
    """Return our likelihood and smoothing. `reduce` is None, "before" or "included"."""
    be = on(backend)
    model, y = case.ready(be)
    model = sk.reduce(model) if reduce == "before" else model
    gaps = bool(np.isnan(case.y).any())

    def source(model):
        return sk.reduce(model) if reduce == "included" else model

    def likelihood(model, y):
        return sk.log_likelihood(source(model), y, gaps=gaps)

    def smoothing(model, y):
        result = sk.smooth(source(model), y, gaps=gaps)
        return result.mean, None if means_only else result.cov

    def ready(function):
        function = sys.modules["jax"].jit(function) if backend == "jax" else function
        return lambda: be.wait(function(model, y))

    return ready(likelihood), ready(smoothing)


def require_agreement(label, found, expected, get=np.asarray):
    """Peers agree less closely than rounding, since some add jitter or stop early."""
    for a, b in zip(*(x if isinstance(x, tuple) else (x,) for x in (found, expected)), strict=True):
        if b is not None:
            error = np.abs(get(a) - b).max() / np.abs(b).max()
            if not error < (1e-4 if label.startswith("peer") else 1e-9):
                raise AssertionError(f"{label} differs from our NumPy answer by {error:.1e}")


def measure(name, workload, backends):
    case, few = workload.case(), workload.means_only
    runs = {b: ours(case, b, few, "before" if workload.varying else None) for b in backends}
    if workload.varying:
        runs |= {f"{b} included": ours(case, b, few, "included") for b in backends}
    for peer in (peers.statsmodels, peers.dynamax, peers.simdkalman, peers.torch_kf):
        try:
            runs |= {f"peer {label}": pair for label, pair in peer(case, few).items()}
        except ModuleNotFoundError as error:
            print(f"Left out: {error.name}, which is not installed.", file=sys.stderr)
    if not any(label.startswith("peer") for label in runs):
        runs["peer none, so our NumPy"] = runs["numpy"]
    for i, task in enumerate(("likelihood", "smoothing")):
        expected = ours(case, "numpy", few)[i]()
        for label, pair in runs.items():
            owner = label.split()[0]
            get = on(owner).numpy if owner in backends else np.asarray
            require_agreement(label, pair[i](), expected, get)
        times = dict(
            zip(runs, best_times(*(pair[i] for pair in runs.values()), warm=True), strict=True)
        )
        best = min((label for label in runs if label.startswith("peer")), key=times.get)
        cells = [
            figure(times[best] / times[b])
            + (f" ({figure(times[best] / times[b + ' included'])})" if workload.varying else "")
            for b in backends
        ]
        row(
            name,
            task,
            best.removeprefix("peer "),
            1e6 * times[best] / case.y[..., 0].size,
            *cells,
        )
    for b in {"cupy", "torch"} & set(backends) if GPU else ():
        if not sk.uses_kernel(on(b).array(0.0)):
            print(f"| {name} | on {b}, this is without the CUDA kernel |")


def main(arguments):
    load("jax")  # in float64, for dynamax too
    state_threads()
    named = [name for name in ("jax", "torch", "cupy") if name in arguments]
    if not named and "numpy" not in arguments:
        named = ["jax", "torch", "cupy"] if GPU else ["jax", "torch"]
    backends = ["numpy", *named]
    header("workload", "task", "fastest peer", "its µs a step", *backends)
    for name in [name for name in WORKLOADS if name in arguments] or WORKLOADS:
        measure(name, WORKLOADS[name], backends)


if __name__ == "__main__":
    main(sys.argv[1:])
