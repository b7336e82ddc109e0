"""The summary of a result or of a plan, as JSON and as text."""

from __future__ import annotations

import html
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from fabdask._checks import check_real
from fabdask._messages import for_user, in_columns, printable
from fabdask._prepare.run_log import stored_warnings
from fabdask._result.kinds import Outcome, kind_of
from fabdask._result.summary_lines import Facts
from fabdask._store.result import StoredResult

if TYPE_CHECKING:
    from fabdask._result.dataset import ResultOrPath


def of_result(outcome: Outcome, fdr: float) -> dict[str, Any]:
    """The JSON summary of a finished run."""
    attributes = {**outcome.result.attributes, "adjust": outcome.adjust}
    return {
        "status": "finished",
        **({"result": str(outcome.result.location)} if isinstance(outcome.result, StoredResult) else {}),
        **outcome.kind.describe(attributes),
        "n_tested": attributes["n_tested"],
        "fdr": fdr,
        **outcome.kind.findings(outcome, fdr),
    }


def as_facts(summary: Mapping[str, Any]) -> Facts:
    """The lines of text for a JSON summary."""
    yield from kind_of(summary).facts(summary)
    if "result" in summary:
        yield "Result", summary["result"]


class SummaryText(str):
    """Text that shows as it is in a terminal, and as a table in a notebook."""

    facts: list[tuple[str, str]]

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        row = '<tr><th style="text-align:left">{}</th><td style="text-align:left">{}</td></tr>'
        rows = (row.format(label, html.escape(printable(text))) for label, text in self.facts)
        return f"<table>{''.join(rows)}</table>"


def summary(result: ResultOrPath, fdr: float = 0.05) -> str:
    """Describe a run: what it found, what went into it, and its warnings.

    This is the text that the command prints. It is always about the whole run, even if `result` is a selection.

    Parameters
    ----------
    result : xarray.Dataset or path
        What `correlation_test`, `compare` or `open_result` returned, or the path of a stored result. A result whose
        values were changed is refused.
    fdr : float
        The false discovery rate at which discoveries are counted.

    Returns
    -------
    str
        One fact a line. A notebook shows it as a table.

    Examples
    --------
    >>> import fabdask
    >>> result = fabdask.correlation_test(fabdask.simulate(n_genes=20).data)
    >>> print(fabdask.summary(result))  # doctest: +ELLIPSIS, +NORMALIZE_WHITESPACE
    Tested ... 100 samples x 20 genes
    Pairs tested 190
    Found ... correlated pairs, at a false discovery rate (FDR) of 0.05...
    """
    from fabdask._result.dataset import as_result, outcome_of  # Imported here, since `fabdask run` needs no xarray.

    outcome = outcome_of(as_result(result))
    facts = [*as_facts(of_result(outcome, check_real("fdr", fdr, 0, 1)))]
    facts += [("Warning", for_user(text)) for text in stored_warnings(outcome.result.attributes)]
    text = SummaryText(in_columns(facts))
    text.facts = facts
    return text
