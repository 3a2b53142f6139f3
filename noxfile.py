"""`nox` runs the suite on every backend, with lint and types. `nox -l` lists the rest.

Arguments after `--` go to pytest: `nox -s jax torch cupy -- --gpu` needs and uses a GPU.
"""

import os
import pathlib
import tomllib

import nox

BACKENDS = {
    "numpy": "test",
    "jax": "test,jax",
    "torch": "test,torch",
    "cupy": "test,cupy",
    "strict": "test",
}
BENCHMARKS = ["everyday", "workloads", "paper", "fitting", "scaling", "accuracy"]
PEERS = ["statsmodels", "dynamax", "simdkalman", "torch-kf", "cuthbert", "pykalman"]
PEERS += ["filterpy", "celerite2"]
DOCS = ["mkdocs>=1.6,<2", "mkdocs-material", "mkdocstrings[python]"]

nox.options.sessions = [*BACKENDS, "lint", "types"]


def install(session: nox.Session, *requirements: str) -> None:
    """Install, unless `--no-venv` says that the current environment has everything."""
    if session.venv_backend != "none":
        session.install(*requirements)


def suite(session: nox.Session) -> None:
    """Run the identical tests on this backend."""
    install(session, "-e", f".[{BACKENDS[session.name]}]")
    session.run("pytest", "-q", "-n", "auto", f"--backend={session.name}", *session.posargs)


for backend in BACKENDS:
    nox.session(suite, name=backend)


@nox.session
def lint(session: nox.Session) -> None:
    """Check all code with ruff."""
    install(session, "ruff")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", "src", "tests", "docs/examples", "noxfile.py")


@nox.session
def types(session: nox.Session) -> None:
    """Check the annotations in src/."""
    install(session, "-e", ".", "mypy")
    session.run("mypy")


@nox.session
def oldest(session: nox.Session) -> None:
    """Run the suite on NumPy with every dependency at its lower bound, from a built wheel."""
    project = tomllib.loads(pathlib.Path("pyproject.toml").read_text())["project"]
    extras = [
        project["optional-dependencies"][name]
        for name in ("pandas", "plot", "progress", "dask", "examples", "test")
    ]
    bounds = [
        x.replace(">=", "==")
        for group in (project["dependencies"], *extras)
        for x in group
        if ">=" in x
    ]
    session.install(".[test]", *bounds)
    session.run("pytest", "-q", "-n", "auto", *session.posargs)


@nox.session
def docs(session: nox.Session) -> None:
    """Run the examples and the manual's code, and build the manual into build/manual."""
    install(session, "-e", ".[test,jax,torch]", *DOCS)
    session.run("pytest", "-q", "-n", "auto", "tests/manual.py", *session.posargs)
    session.run("mkdocs", "build", "--strict", "--config-file", ".mkdocs.yml")


@nox.session
def benchmark(session: nox.Session) -> None:
    """Print the benchmarks' tables: all, or `-- workloads`, or `-- workloads long numpy`."""
    install(session, "-e", ".[test,jax,torch]", "threadpoolctl", *PEERS)
    session.chdir("tests")
    # These override the kernels that OpenBLAS would choose for the processor.
    environment = dict.fromkeys(
        name for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE") if name in os.environ
    )
    for name in session.posargs[:1] or BENCHMARKS:
        session.run("python", "-m", f"benchmarks.{name}", *session.posargs[1:], env=environment)
