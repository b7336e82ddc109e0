"""The warnings, checks and exclusions of a run, which its result keeps."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from fabdask._messages import as_flags, as_keywords, either, first_few
from fabdask._progress import Observer


@dataclass
class RunLog(Observer):
    """Keeps the warnings and exclusions of a run for its result, and passes all that it hears on to `observer`."""

    observer: Observer
    warnings: list[str] = field(default_factory=list)
    dropped: list[dict[str, Any]] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    """The warnings that say that discoveries may be false."""
    checks: list[dict[str, Any]] = field(default_factory=list)
    explains: bool = True
    """False if nobody will read the log. Checks that only give warnings are then skipped."""

    def progress(self, stage: str, done: int, total: int) -> None:
        self.observer.progress(stage, done, total)

    def inform(self, message: str) -> None:
        self.observer.inform(message)

    def attributes(self) -> dict[str, str]:
        """The log as attributes of a result. `stored_warnings` reads the warnings back."""
        lists = {
            "warnings": list(map(as_flags, self.warnings)),
            "python_warnings": list(map(as_keywords, self.warnings)),
            "doubts": list(map(as_flags, self.doubts)),
            "dropped": self.dropped,
            "checks": self.checks,
        }
        return {name: json.dumps(entries) for name, entries in lists.items()}

    def record_check(self, name: str, passed: bool, finding: str) -> None:
        """Record that the data was checked for a cause of false discoveries, so that a report claims no more."""
        self.checks.append({"name": name, "passed": bool(passed), "finding": as_flags(finding)})

    def warn_of_validity(self, message: str) -> None:
        if message not in self.doubts:
            self.doubts.append(message)
        self.warn(message)

    def warn(self, *messages: str) -> None:
        for message in messages:
            if as_flags(message) not in map(as_flags, self.warnings):
                self.warnings.append(message)
                self.observer.warn(message)

    def drop(
        self, cohort: str, what: str, names: Sequence[str], reason: str, warn: bool = True, remedy: str = ""
    ) -> None:
        """Record that some "genes" or "samples" take no part. `reason` completes "because they ..."."""
        if not len(names):
            return
        self.dropped.append(
            {"cohort": cohort, "what": what, "count": len(names), "reason": reason, "names": list(names[:20])}
        )
        if warn:
            self.warn(
                f"{what.capitalize()} of {cohort} that {reason} are left out ({len(names):,}): {first_few(names)}. "
                f"{remedy}".rstrip()
            )


def stored_warnings(attributes: Mapping[str, Any], of_validity: bool = False) -> list[str]:
    """A result's warnings with their options marked: all, or only those that say that discoveries may be false."""
    with_flags, with_keywords = (json.loads(attributes[name]) for name in ("warnings", "python_warnings"))
    wanted = json.loads(attributes["doubts"]) if of_validity else with_flags
    return [either(*both) for both in zip(with_flags, with_keywords, strict=True) if both[0] in wanted]
