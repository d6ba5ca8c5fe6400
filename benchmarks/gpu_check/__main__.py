"""Builds for the card that is there, checks the kernels on it, and times them. It installs nothing."""

import argparse
import os
import shutil
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from devtools.tables import Row

from . import report
from .parts import Outcome, Part

# In seconds, on 16 cores. Fewer cores get longer to build and to check.
_WHOLE = 465
_BUILD = 150
_CHECKS = 130
_CORES = 16
# The timings share the time that is left in these proportions.
_TIMINGS = {"ops": 3, "exact GP": 3, "DeepGP": 8, "dense": 10}
_GROUPS = ["products", "tiles", "stationary kernels", "Vecchia factor", "small systems"]
_SANITIZERS = ("memcheck", "racecheck", "synccheck")
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def _python(module: str, *arguments: str) -> list[str]:
    return [sys.executable, "-m", module, *arguments]


def _build(facts: Row) -> Part:
    command = [sys.executable, "setup.py", "build_ext", "--inplace"]
    variables = {"TRACELOGDET_REQUIRE_NATIVE": "1"}
    if "architecture" not in facts:
        return Part("build", command, variables)
    # A library that was built for another card would otherwise pass for up to date.
    return Part("build", [*command, "--force"], variables | {"TORCH_CUDA_ARCH_LIST": facts["architecture"]})


def _tests(name: str, workers: int, facts: Row, *arguments: str) -> Part | Outcome:
    if facts["pytest"] == "absent":
        return Outcome(name, "skipped", note="pytest is absent")
    in_parallel = ["-n", str(workers), "--dist", "worksteal"] * (facts["pytest-xdist"] != "absent" and workers > 1)
    return Part(name, _python("pytest", "-v", "-p", "no:cacheprovider", *in_parallel, *arguments), _ONE_THREAD)


def _checks(device: str, facts: Row) -> list[Part | Outcome]:
    """The longest come first. An outcome is that of a part that cannot run here."""

    def check(*names: str) -> list[str]:
        return _python(f"{__package__}.checks", device, *names)

    anywhere = [Part(name, check(name), _ONE_THREAD) for name in ("stress", "rounding", *_GROUPS)]
    if device == "cpu":
        needs_a_gpu = ("tests, slow float64", "stress, slow float64", "pairs", *_SANITIZERS)
        skipped = [Outcome(name, "skipped", note="it needs a GPU") for name in needs_a_gpu]
        return [_tests("tests", 1, facts, "tests/test_on_device.py", "-k", "not cuda"), *anywhere, *skipped]
    chosen = "-m", "on_gpu and not slow"
    affected = "tests/test_on_device.py", "tests/routes", "tests/kernels", "tests/prediction"
    found = [
        _tests("tests", 6, facts, *chosen, "tests"),
        _tests("tests, slow float64", 3, facts, *chosen, "--slow-float64", *affected),
    ]
    for tool in _SANITIZERS:
        command = ["compute-sanitizer", "--tool", tool, "--error-exitcode", "1", "--kernel-name", "kns=3tld3gpu"]
        # Without torch's cache, each tensor is an allocation of its own, whose ends the sanitizer knows.
        part = Part(tool, command + check(*_GROUPS, "pairs"), _ONE_THREAD | {"PYTORCH_NO_CUDA_MEMORY_CACHING": "1"})
        found.append(part if shutil.which(command[0]) else Outcome(tool, "skipped", note="compute-sanitizer is absent"))
    return [*found, *(Part(name, check(name), _ONE_THREAD) for name in ("stress, slow float64", "pairs")), *anywhere]


def _run_check(check: Part | Outcome, ends: float, folder: Path) -> Outcome:
    if isinstance(check, Outcome):
        return check
    outcome = check.run(ends - time.monotonic(), folder)
    if check.name in _SANITIZERS and outcome.seconds and "Device not supported" in check.log_in(folder).read_text():
        return Outcome(check.name, "skipped", outcome.seconds, "compute-sanitizer does not support this device")
    return outcome


def main() -> None:
    parser = argparse.ArgumentParser(prog="make gpu-check", description=__doc__)
    parser.add_argument("--device", default="cuda", choices=["cuda", "cpu"], help="cpu rehearses it at tiny sizes")
    parser.add_argument("--results", type=Path, default=Path("results", "gpu-check"))
    given = parser.parse_args()
    folder = given.results.resolve()
    cores = min(os.cpu_count() or 1, _CORES)
    slowness = _CORES / cores
    ends = time.monotonic() + _WHOLE + (slowness - 1) * (_BUILD + _CHECKS)

    machine = Part("machine", _python(f"{__package__}.machine", given.device)).run(60, folder)
    if not machine.is_sound:
        sys.exit(machine.note)
    (facts,) = machine.findings
    outcomes = [_build(facts).run(slowness * _BUILD, folder)]
    if outcomes[0].is_sound:
        checks_end = time.monotonic() + slowness * _CHECKS
        with ThreadPoolExecutor(cores) as pool:
            outcomes += pool.map(lambda check: _run_check(check, checks_end, folder), _checks(given.device, facts))
        shares = sum(_TIMINGS.values())
        for name, share in _TIMINGS.items():
            report.write(facts, outcomes, folder)
            seconds = (ends - time.monotonic()) * share / shares
            shares -= share
            command = _python(f"{__package__}.timings", given.device, name, str(time.time() + seconds))
            outcomes.append(Part(name, command).run(seconds, folder))
    report.write(facts, outcomes, folder)
    print(f"\nThe report is {folder / 'report.md'}.\n{report.summary(facts, outcomes)}")
    sys.exit(not all(outcome.is_sound for outcome in outcomes))


if __name__ == "__main__":
    main()
