"""The data that the report's script reads: every gene with its partners, the modules, and the samples' values.

It is one JSON object. Long arrays of numbers are given as little-endian bytes in Base64, which takes less room and
opens faster. Genes are numbered by their places in the stored result.
"""

from __future__ import annotations

import base64
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from fabdask._messages import counted, percent
from fabdask._modules.modules import origin_of
from fabdask._modules.requested_tests import ModuleTests
from fabdask._options.modules import module_name
from fabdask._report.discovery_scan import DiscoveryScan
from fabdask._report.sample_values import SampleValues
from fabdask._report.style import visible
from fabdask._result.kinds import Outcome
from fabdask._result.summary_lines import q_value

Json = dict[str, Any]

MOST_BYTES = 14_000_000
"""For this data and the pictures. The text and the annotations bring a report to no more than 15 MB."""
MOST_TRAIT_TESTS = 20_000
MOST_ENRICHED_SETS = 5_000
_FEWEST_VALUES = 1_000_000
_GENES_OF_A_SET = 50
_COLOURS = 7
"""In the palette of charts.js. Further levels of an annotation are grey."""
_MISSING = 255
"""A value takes one byte: 0 for its gene's lowest, 254 for its highest, and this if it is missing."""


def as_script_text(data: Json) -> Markup:
    """JSON that cannot end the script element that holds it, whatever the names in it."""
    return Markup(json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"))


def room_for_values(data: Json, picture_bytes: int) -> int:
    """How many values of genes fit beside this data and the pictures, leaving room for the modules' eigengenes."""
    n_genes, n_modules = len(data["names"]), sum(len(level["names"]) for level in data["levels"])
    left = (MOST_BYTES - picture_bytes - len(as_script_text(data))) * 3 // 4 - 20 * n_genes
    return max(int(left * n_genes / (n_genes + n_modules)), _FEWEST_VALUES)


def _packed(values: np.ndarray, dtype: str) -> Json:
    return {"type": dtype, "base64": base64.b64encode(np.asarray(values).astype(f"<{dtype}").tobytes()).decode()}


def _texts(names: Iterable[object]) -> list[str]:
    return [visible(str(name)) for name in names]


def genes_and_partners(outcome: Outcome, scan: DiscoveryScan, groups: Sequence[str], fdr: float) -> Json:
    """`groups` names the tested cohorts."""
    genes, partners, layout, kind = scan.genes.sort_index(), scan.partners, outcome.layout, outcome.kind
    q_texts, q_codes = _distinct_q_values(partners[kind.variable("q")])
    category = None
    if kind.categories:
        name, classes = kind.categories
        codes = pd.Index(classes).get_indexer(partners[name])
        category = {"title": name.capitalize(), "names": classes, "codes": _packed(codes, "u1")}
    return {
        "fdr": f"{fdr:g}",
        "groups": _texts(groups),
        "words": kind.partner_words,
        "correlations": kind.correlations,
        "nVariables": layout.first_column,
        "nRows": layout.n_rows,
        "names": _texts(genes["gene"]),
        "symbols": _texts(genes["label"].where(genes["label"] != genes["gene"], "")),
        "nPartners": _packed(genes["total"].to_numpy(), "u4"),
        "partners": {
            "starts": _packed(np.searchsorted(partners["gene"], np.arange(len(genes) + 1)), "u4"),
            "gene": _packed(partners["partner"], "u2" if len(genes) <= 2**16 else "u4"),
            **{name: _packed(np.rint(1000 * partners[name]), "i2") for name in kind.correlations},
            "q": _packed(q_codes, "u2"),
            "qTexts": q_texts,
            "category": category,
        },
    }


def _distinct_q_values(q: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The under 30,000 texts that these q-values have when they are rounded up, and each one's place among them."""
    clipped = np.maximum(q, 1e-301)
    unit = 10.0 ** (np.floor(np.log10(clipped)) - np.where(clipped >= 0.001, 2, 1))
    rounded, codes = np.unique(np.ceil(clipped / unit * (1 - 1e-12)) * unit, return_inverse=True)
    return [q_value(value) for value in rounded.tolist()], codes


def module_levels(outcome: Outcome, levels: Sequence[ModuleTests], fdr: float) -> list[Json]:
    """The broad modules, the fine ones or both, with their tests."""
    return [_module_level(outcome, tests, fdr) for tests in levels]


def _module_level(outcome: Outcome, tests: ModuleTests, fdr: float) -> Json:
    found, genes = tests.modules, tests.modules.genes.reindex(outcome.result.labels()[0])
    sets = None if tests.enrichment is None else tests.enrichment[tests.enrichment["q"] <= fdr]
    return {
        "detail": origin_of(found).detail,
        "within": found.table["broad_module"].tolist() if "broad_module" in found.table else None,
        "names": [module_name(label) for label in found.table.index],
        "explained": [percent(share) for share in found.table["explained"]],
        "moduleOf": _packed(genes["module"].to_numpy(), "i4"),
        "membership": _packed(genes["membership"].fillna(0).to_numpy(), "f4"),
        "traits": None
        if tests.traits is None
        else _test_rows(tests.traits, MOST_TRAIT_TESTS, partial(_trait_cells, fdr=fdr), fdr),
        "sets": None if sets is None else _test_rows(sets, MOST_ENRICHED_SETS, _set_cells, fdr),
    }


def _test_rows(table: pd.DataFrame, most: int, cells: Callable[[Any], list[str]], fdr: float) -> Json:
    """The best rows, each as its module's number and then its cells. Those that are discoveries come first."""
    best = table.sort_values("q", kind="stable").head(most)
    rows = [[int(row.module), *cells(row)] for row in best.itertuples()]
    return {"rows": rows, "nFound": int((best["q"] <= fdr).sum()), "nLeftOut": len(table) - len(best)}


def _trait_cells(row: Any, fdr: float) -> list[str]:
    """The last cell is empty for the usual test, on the samples. Only a discovery is said to be higher in a level."""
    higher = visible(row.higher) if row.q <= fdr else ""
    unit = "" if row.tested_on == "samples" else row.tested_on
    return [visible(row.trait), f"{row.r:z.2f}", q_value(row.q), higher, q_value(row.p), f"{row.n:,}", unit]


def _set_cells(row: Any) -> list[str]:
    genes = row.genes.split(" ")
    named = " ".join(genes[:_GENES_OF_A_SET])
    if len(genes) > _GENES_OF_A_SET:
        named += f" and {len(genes) - _GENES_OF_A_SET:,} more"
    sizes = [f"{row.overlap:,}", f"{row.set_size:,}", f"{row.fold:.1f}"]
    return [visible(row.set), *sizes, q_value(row.q), visible(named)]


def samples_and_values(samples: SampleValues, levels: Sequence[ModuleTests]) -> Json:
    """The samples are in random order, and only outliers are named."""
    plotted, components = samples.samples[0][: len(samples.values[0])], samples.components
    return {
        "genes": _packed(samples.genes, "u4"),
        "values": [_one_byte_each(values) for values in samples.values],
        "eigengenes": [_one_byte_each(tests.modules.eigengenes.to_numpy()[plotted]) for tests in levels],
        "annotations": [_annotation(name, column) for name, column in samples.annotations.items()],
        "components": components
        and {
            "scores": [_packed(scores, "f4") for scores in np.round(components.scores.T, 3)],
            "shares": [percent(share) for share in components.shares],
            "outliers": {place: visible(name) for place, name in samples.outlier_names.items()},
        },
    }


def left_out(scan: DiscoveryScan, data: Json, samples: SampleValues | None) -> Iterator[str]:
    """A sentence for each thing that was left out to keep the report small."""
    totals = scan.genes["total"].sort_index().to_numpy()
    kept = np.bincount(scan.partners["gene"], minlength=len(totals))
    if limits := np.unique(kept[kept < totals]).tolist():
        more = f", or {limits[-1]:,} for a gene of interest or a variable" * (len(limits) > 1)
        yield f"Each gene's view lists only its {limits[0]:,} strongest partners{more}."
    for kind, noun in (("traits", "a trait"), ("sets", "a gene set")):
        if count := sum(level[kind]["nLeftOut"] for level in data["levels"] if level[kind]):
            yield f"Of the tests of a module against {noun}, the {count:,} with the largest q-values are not listed."
    if samples and samples.n_plotted < samples.n_samples:
        yield f"Scatter plots show a random {samples.n_plotted:,} of the {samples.n_samples:,} samples."
    if samples and len(samples.genes) < len(totals):
        yield f"Only the {counted(len(samples.genes), 'gene')} with the most discoveries can be plotted."


def _one_byte_each(values: np.ndarray) -> Json:
    """Samples x series, as one series after the other. A step is finer than a plot can show."""
    low, high = (np.nan_to_num(extreme.reduce(values, axis=0)) for extreme in (np.fmin, np.fmax))
    step = high / (_MISSING - 1) - low / (_MISSING - 1)
    codes = np.rint((values - low) / np.where(step > 0, step, 1))
    codes[np.isnan(codes)] = _MISSING
    return {"n": len(values), "low": _packed(low, "f8"), "step": _packed(step, "f8"), "codes": _packed(codes.T, "u1")}


def _annotation(name: str, column: np.ndarray) -> Json:
    """Numbers to four digits, or text as places among its levels, of which the most common get the colours."""
    if column.dtype.kind == "f":
        return {"name": visible(name), "values": [float(f"{x:.4g}") if np.isfinite(x) else None for x in column]}
    levels = pd.Series(column).value_counts().sort_index().sort_values(ascending=False, kind="stable").index
    levels = levels[:_COLOURS].sort_values().append(levels[_COLOURS:].sort_values())
    places = levels.get_indexer(column).tolist()
    return {"name": visible(name), "levels": _texts(levels), "values": [None if at < 0 else at for at in places]}
