"""Run the suite and then the benchmarks on a GPU, with no nox and no network.

    python tests/gpu.py                       everything
    python tests/gpu.py cupy benchmarks       some of cupy, torch, jax and benchmarks
    python tests/gpu.py --parts 1             one part, for a machine that allows only short jobs
    python tests/gpu.py --parts 1 --resume    the next part

It first builds the checkout into its own folder, together with any wheels in `wheels/`.
"""

import argparse
import collections
import contextlib
import os
import pathlib
import shutil
import signal
import subprocess
import sys
import time

from support import journal

ROOT = pathlib.Path(__file__).resolve().parents[1]
BACKENDS = ("cupy", "torch", "jax")
WORKLOADS = ("short", "many", "fleet", "long", "wide", "gaps", "varying", "large")

MOST_WORKERS = 8
"""Each of pytest's processes holds a context on the device."""


def run(command, log, seconds, environment):
    """Return a command's exit status, or None if it was ended because its time was up."""
    with log.open("w") as file:
        process = subprocess.Popen(
            [sys.executable, *map(str, command)],
            cwd=ROOT,
            env=environment,
            stdout=file,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
        try:
            return process.wait(max(seconds, 0))
        except subprocess.TimeoutExpired:
            return None
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)  # with its workers
            process.wait()


def last_line(log):
    return log.read_text().strip().rpartition("\n")[2]


class Job:
    """A command that runs within one part. Its verdict is kept in a file, for `--resume`."""

    def __init__(self, name, command, out):
        self.name = name
        self.command = command
        self.log = out / f"{name}.log"
        self.verdict_file = out / f"{name}.verdict"

    @property
    def verdict(self):
        return self.verdict_file.read_text() if self.verdict_file.exists() else None

    def attempt(self, seconds, environment, has_whole_part):
        status = run(self.command, self.log, seconds, environment)
        if status is not None:
            self.verdict_file.write_text("ok" if status == 0 else f"failed: {last_line(self.log)}")
        elif has_whole_part:
            self.verdict_file.write_text("failed: it takes longer than a part")

    def details(self):
        return ""


class Suite(Job):
    """The tests of one backend, which go on in the next part where they were cut short."""

    def __init__(self, backend, options, out):
        self.journal = out / f"{backend}.journal"
        workers = min(MOST_WORKERS, os.cpu_count())
        command = ["-m", "pytest", "-q", "-p", "no:cacheprovider", f"--numprocesses={workers}"]
        command += [f"--backend={backend}", f"--journal={self.journal}", *options]
        super().__init__(backend, command, out)

    def entries(self, outcome):
        return [x for x in journal.read(self.journal).values() if x["outcome"] == outcome]

    def counts(self):
        return {x: len(self.entries(x)) for x in ("passed", "failed", "skipped")}

    def attempt(self, seconds, environment, has_whole_part):
        before = self.counts()
        status = run(self.command, self.log, seconds, environment)
        if status is None:
            if has_whole_part and self.counts() == before:
                self.give_up_on_stuck_tests()
            return
        counts = self.counts()
        ran_to_its_end = status in (0, 1, 5)  # pytest's: passed, failed, and nothing left to run
        if not ran_to_its_end or not any(counts.values()):
            self.verdict_file.write_text(f"failed: {last_line(self.log)}")
        else:
            self.verdict_file.write_text("failed" if counts["failed"] or status == 1 else "ok")

    def give_up_on_stuck_tests(self):
        stuck = self.entries("started")
        for entry in stuck:
            journal.write(self.journal, entry["test"], "failed", "It takes longer than a part.")
        if not stuck:
            self.verdict_file.write_text("failed: no test starts within a part")

    def details(self):
        return ", ".join(f"{count} {outcome}" for outcome, count in self.counts().items())


def install(site, log):
    """Build the checkout and unpack the wheels that have come along. Nothing is downloaded."""
    options = ["--no-index", "--no-deps", "--no-build-isolation", f"--target={site}"]
    wheels = sorted(ROOT.glob("wheels/*.whl"))
    project = site.with_name("project")  # a copy, so that no earlier build is reused
    leftovers = shutil.ignore_patterns("*.so", "*.egg-info")
    shutil.copytree(ROOT / "src", project / "src", ignore=leftovers, dirs_exist_ok=True)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, project)
    if run(["-m", "pip", "install", *options, project, *wheels], log, 300, None) != 0:
        shutil.rmtree(site, ignore_errors=True)
        sys.exit(f"{log.read_text()}\nThe build has failed. It needs pip and setuptools 77.")


def environment_for(site):
    paths = filter(None, [str(site), os.environ.get("PYTHONPATH")])
    return os.environ | {
        "PYTHONPATH": os.pathsep.join(paths),
        "PYTHONUNBUFFERED": "1",
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # or each process takes 75% of the card
    }


def plan(arguments, out):
    """List the jobs, in the order in which they run."""
    gpu = [] if arguments.rehearse else ["--gpu"]
    names = arguments.names or [*BACKENDS, "benchmarks"]
    backends = [name for name in BACKENDS if name in names]
    options = [*gpu, *(["-k", arguments.k] if arguments.k else [])]
    jobs = [Suite(backend, options, out) for backend in backends]
    if "benchmarks" in names:
        for name in arguments.workload or WORKLOADS:
            jobs.append(Job(name, ["-m", "benchmarks.workloads", name, *backends, *gpu], out))
    return jobs


def work_through(jobs, parts, minutes, environment, began):
    """Run the jobs that have no verdict, in parts of so many minutes."""
    part = 0
    while part != parts and (waiting := [job for job in jobs if job.verdict is None]):
        part += 1
        deadline = began + 60 * minutes
        for job in waiting:
            print(f"part {part}: {job.name}", flush=True)
            job.attempt(deadline - time.monotonic(), environment, job is waiting[0])
            if job.verdict is None:
                break
        began = time.monotonic()


def report(jobs, out, place):
    suites = [job for job in jobs if isinstance(job, Suite)]
    failures = [(job.name, entry) for job in suites for entry in job.entries("failed")]
    texts = (f"{name} {entry['test']}\n{entry['said']}\n\n" for name, entry in failures)
    (out / "failures.txt").write_text("".join(texts))
    for name, entry in failures[:20]:
        print(f"failed on {name}: {entry['test']}")
    reasons = collections.Counter(x["said"] for job in suites for x in job.entries("skipped"))
    for reason, count in reasons.items():
        print(f"{count} × {reason}")
    print(f"Logs, and failures.txt, are in {out}.\n")

    timed = [job for job in jobs if job not in suites and job.verdict == "ok"]
    lines = (line for job in timed for line in job.log.read_text().splitlines())
    print(*dict.fromkeys(line for line in lines if line.startswith("|")), sep="\n")
    print(f"\n| job, {place} | verdict | tests |\n| --- | --- | --- |")
    for job in jobs:
        print(
            f"| {job.name} | {(job.verdict or 'not done: pass --resume')[:120]} | {job.details()} |"
        )


def read_arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--parts", type=int, help="stop after so many parts")
    parser.add_argument("--minutes", type=float, default=9, help="the length of a part")
    parser.add_argument("--resume", action="store_true", help="go on where the last run stopped")
    parser.add_argument("--out", type=pathlib.Path, default=ROOT / "build", help="gets gpu-run/")
    parser.add_argument("-k", help="run only the tests that match, as in pytest")
    parser.add_argument("--workload", action="append", choices=WORKLOADS, help="time only these")
    parser.add_argument("--rehearse", action="store_true", help="do it all on the CPU")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - {*BACKENDS, "benchmarks"}:
        parser.error(f"NAME must be cupy, torch, jax or benchmarks, but got {sorted(unknown)}")
    return arguments


def require_same_run(arguments, record):
    """Keep a verdict on a rehearsal, or on a few tests, from passing for one on the whole."""
    settings = f"rehearse={arguments.rehearse}, k={arguments.k}, names={sorted(arguments.names)}"
    if record.exists() and record.read_text() != settings:
        sys.exit(f"--resume must have the first run's settings, {record.read_text()}. Or drop it.")
    record.write_text(settings)


def main():
    began = time.monotonic()
    arguments = read_arguments()
    out = arguments.out.resolve() / "gpu-run"
    if not arguments.resume:
        shutil.rmtree(out, ignore_errors=True)
    out.mkdir(parents=True, exist_ok=True)
    require_same_run(arguments, out / "settings")
    if not (site := out / "site").exists():
        install(site, out / "build.log")
    jobs = plan(arguments, out)
    work_through(jobs, arguments.parts, arguments.minutes, environment_for(site), began)
    report(jobs, out, "rehearsed on the CPU" if arguments.rehearse else "on the GPU")
    return 0 if all(job.verdict == "ok" for job in jobs) else 1


if __name__ == "__main__":
    sys.exit(main())
