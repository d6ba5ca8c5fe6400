"""Runs a part of the check as a process with a time limit, so that a crash or a hang costs only that part."""

import json
import os
import signal
import subprocess
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
# A part prints a line that starts with this, and goes on in JSON, for each thing that it finds.
_MARK = "found: "


def tell(**finding: Any) -> None:
    """Passes a finding from a part to the report. It is kept even if the part then crashes."""
    print(_MARK + json.dumps(finding), flush=True)


@dataclass
class Outcome:
    name: str
    status: str  # "passed", "skipped", "FAILED" or "TIMED OUT"
    seconds: float = 0.0
    note: str = ""
    findings: list[dict[str, Any]] = field(default_factory=list)

    @property
    def is_sound(self) -> bool:
        return self.status in ("passed", "skipped")


@dataclass
class Part:
    name: str
    command: list[str]
    variables: dict[str, str] = field(default_factory=dict)

    def log_in(self, folder: Path) -> Path:
        return folder / "logs" / f"{self.name.replace(',', '').replace(' ', '-')}.txt"

    def run(self, seconds: float, folder: Path) -> Outcome:
        if seconds <= 0:
            return Outcome(self.name, "TIMED OUT", note="the parts before it left no time")
        log = self.log_in(folder)
        log.parent.mkdir(parents=True, exist_ok=True)
        began = time.monotonic()
        code = self._exit_code(seconds, log)
        lines = [line for line in log.read_text(errors="replace").splitlines() if line.strip()]
        findings = [json.loads(line.removeprefix(_MARK)) for line in lines if line.startswith(_MARK)]
        note = next((line for line in reversed(lines) if not line.startswith(_MARK)), "")[:200]
        status = {0: "passed", None: "TIMED OUT"}.get(code, "FAILED")
        if code and code < 0:
            note = f"it was ended by {signal.Signals(-code).name}"
        outcome = Outcome(self.name, status, time.monotonic() - began, note, findings)
        print(f"{self.name}: {status} in {outcome.seconds:.0f} s", flush=True)
        return outcome

    def _exit_code(self, seconds: float, log: Path) -> int | None:
        """None if it ran out of time. Whatever it started ends with it."""
        path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
        environment = os.environ | {"PYTHONPATH": path, "PYTHONUNBUFFERED": "1"} | self.variables
        with log.open("w") as file:
            process = subprocess.Popen(
                self.command, stdout=file, stderr=file, cwd=ROOT, env=environment, start_new_session=True
            )
        try:
            return process.wait(seconds)
        except subprocess.TimeoutExpired:
            return None
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
