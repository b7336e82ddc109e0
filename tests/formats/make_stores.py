"""Writes the stores of a new format version. Those of a released version are never written again.

Usage: PYTHONPATH=tests python tests/formats/make_stores.py tests/formats/vN
"""

import sys
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
from cohorts import noted, related, with_gaps

import fabdask


def main(folder):
    folder.mkdir()
    data, external = related(n=30, n_genes=20)
    data = with_gaps(data, 0.03).assign(G5=0.5, G8=2.5 * (np.arange(30) == 3), G17=1.5 * (np.arange(30) == 3))
    data = data.rename(columns={"G1": "β-actin"}).round(3)
    obs = pd.DataFrame({"age": [np.nan, *range(29)], "site": [*"xy" * 14, "x", None]}, data.index)
    data.join(obs).to_csv(folder / "expression.csv")
    fabdask.ingest(anndata.AnnData(data, obs=obs), folder / "expression.zarr")

    wide = np.exp(related(n=20, n_genes=200)[0] / 2)
    runs = {
        "default": {},
        "everything": {
            "method": "bootstrap",
            "adjust": "weighted",
            "details": True,
            "tile_size": 10,
            "max_offset": np.inf,
            "genes_of_interest": list(data.columns[7:19]),
            "covariates": obs[["age"]],
        },
        "counts": {
            "data": pd.read_csv(Path(__file__).parent / "inputs" / "counts.csv", index_col=0),
            "external": None,
            "transform": "residuals",
            "adjust_depth": True,
            "null": "guarded",
            "adjust": "weighted_bh",
            "gene_labels": {"G2": "TP53"},
        },
        "against": {
            "data": np.exp(data.iloc[:, 9:]),
            "external": None,
            "against": obs.assign(dose=np.exp(data.G0), weight=np.exp(data.G2), height=data.G3),
            "null": "guarded",
            "tile_size": 8,
        },
        "hidden": {
            "data": pd.concat([wide, wide + 0.1]).set_axis([f"s{i}" for i in range(40)]),
            "external": None,
            "genes_of_interest": ["G0", "G1"],
            "adjust_hidden": True,
            "least_r": 0.1,
        },
    }
    for name, settings in runs.items():
        result, _ = noted(**{"data": data, "external": external, **settings}, store=folder / f"{name}.zarr")
        result.to_dataframe().to_csv(folder / f"{name}.csv.gz", float_format="%.10g")
    groups = (cohort.iloc[:, 9:] for cohort in (data, external))
    result = fabdask.compare(*groups, tile_size=6, store=folder / "comparison.zarr")
    result.to_dataframe().to_csv(folder / "comparison.csv.gz", float_format="%.10g")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
