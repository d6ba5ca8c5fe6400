"""The one report, and its summary."""

import json
import statistics
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from devtools.tables import Row, markdown

from .parts import Outcome


def _findings(outcomes: Sequence[Outcome], key: str) -> list[dict[str, Any]]:
    return [{"part": outcome.name} | one for outcome in outcomes for one in outcome.findings if key in one]


def _table(rows: Sequence[Row], *columns: str) -> str:
    return markdown([{column: row[column] for column in columns} for row in rows]) if rows else "Nothing."


def summary(facts: Row, outcomes: Sequence[Outcome]) -> str:
    lines = [f"Card: {facts['card']}. Torch {facts['torch']}."]
    lines += [f"{one.status}: {one.name}: {one.note}" for one in outcomes if one.status != "passed"]
    ratios: dict[tuple[str, str], list[Row]] = {}
    for row in _findings(outcomes, "ratio"):
        if row["ratio"]:
            ratios.setdefault((row["work"].split(",")[0], row["peer"]), []).append(row)
    for (part, peer), rows in ratios.items():
        values = [row["ratio"] for row in rows]
        met = sum(row["ratio"] >= row["target"] for row in rows)
        mean = statistics.geometric_mean(values)
        lines.append(
            f"{part}: {mean:.2g} times the speed of {peer}, {min(values):.2g} at worst; {met} of {len(rows)} on target"
        )
    if skipped := _findings(outcomes, "skipped"):
        lines.append(
            f"{len(skipped)} rows were skipped: {'; '.join(dict.fromkeys(row['skipped'] for row in skipped))}."
        )
    failed = sum(not one.is_sound for one in outcomes)
    passed = sum(one.status == "passed" for one in outcomes)
    return "\n".join([*lines, f"parts: {passed} passed, {failed} failed, {len(outcomes) - passed - failed} skipped"])


def write(facts: Row, outcomes: Sequence[Outcome], folder: Path) -> None:
    """Writes report.md, and the same as report.json."""
    records = [asdict(one) for one in outcomes]
    times = [
        row
        | {
            "details": ", ".join(
                f"{k}: {v:.3g}" if isinstance(v, float) else f"{k}: {v}" for k, v in row["details"].items()
            )
        }
        for row in _findings(outcomes, "ratio")
    ]
    profiles = (f"{row['work']}\n\n```text\n{row['profile']}\n```" for row in _findings(outcomes, "profile"))
    sections = {
        "Summary": f"```text\n{summary(facts, outcomes)}\n```",
        "The machine": markdown([{"what": name, "found": value} for name, value in facts.items()]),
        "The parts": "Each one's output is in `logs/`.\n\n" + _table(records, "name", "status", "seconds", "note"),
        "Errors": "Each is a share of what is allowed.\n\n"
        + _table(_findings(outcomes, "share"), "part", "check", "share"),
        "Times": "A ratio is the peer's time over ours. A capped peer's true ratio is higher.\n\n"
        + _table(times, "work", "ms", "peer", "ratio", "target", "note", "details"),
        "Skipped": _table(_findings(outcomes, "skipped"), "work", "skipped"),
        "Profiles": "\n\n".join(profiles),
    }
    text = "".join(f"\n## {title}\n\n{body}\n" for title, body in sections.items())
    (folder / "report.md").write_text(f"# The GPU check\n{text}", encoding="utf-8")
    (folder / "report.json").write_text(json.dumps({"machine": facts, "parts": records}, indent=1))
