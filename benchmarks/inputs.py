"""Simulated cohorts on disk, each made once. Genes load on 20 sparse factors, so that some pairs are true."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

SAMPLES = 500
_BAND = 4096


def bands(n_samples: int, n_genes: int, seed: int) -> Iterator[np.ndarray]:
    rng = np.random.default_rng(0)
    loadings = 0.4 * rng.normal(size=(20, n_genes)) * (rng.random((20, n_genes)) < 0.1)
    rng = np.random.default_rng(seed)
    for start in range(0, n_samples, _BAND):
        height = min(_BAND, n_samples - start)
        yield rng.normal(size=(height, 20)) @ loadings + rng.normal(size=(height, n_genes))


def _frame(n_genes: int, cohort: int) -> pd.DataFrame:
    samples, names = [f"c{cohort}s{i}" for i in range(SAMPLES)], [f"G{j}" for j in range(n_genes)]
    return pd.DataFrame(next(bands(SAMPLES, n_genes, cohort)), samples, names)


@dataclass(frozen=True)
class Inputs:
    folder: Path
    scale: float

    def genes(self, at_full_scale: int) -> int:
        return round(at_full_scale * self.scale)

    def _once(self, name: str, write: Callable[[Path], object]) -> Path:
        path, draft = self.folder / name, self.folder / f"draft-{name}"
        if not path.exists():
            self.folder.mkdir(parents=True, exist_ok=True)
            write(draft)
            draft.rename(path)
        return path

    def table(self, n_genes: int, cohort: int = 1, genes: str = "rows") -> Path:
        """A CSV file with four decimals."""

        def write(path: Path) -> None:
            frame = _frame(n_genes, cohort).round(4)
            (frame.T if genes == "rows" else frame).to_csv(path, index_label="id")

        return self._once(f"cohort{cohort}-{n_genes}-{genes}.csv", write)

    def parquet(self, n_genes: int, cohort: int = 1, gaps: float = 0) -> Path:
        """Genes are in rows, and a share of the values may be missing."""

        def write(path: Path) -> None:
            frame = _frame(n_genes, cohort)
            frame.mask(np.random.default_rng(cohort).random(frame.shape) < gaps).T.to_parquet(path)

        return self._once(f"cohort{cohort}-{n_genes}-{gaps}.parquet", write)

    def traits(self, count: int) -> Path:
        """A CSV file of traits for the samples of both cohorts."""

        def write(path: Path) -> None:
            traits = pd.concat([_frame(count, cohort) for cohort in (1, 2)]).add_prefix("trait_")
            traits.to_csv(path, index_label="sample")

        return self._once(f"traits-{count}.csv", write)

    def store(self, n_samples: int, n_genes: int, cohort: int = 1) -> Path:
        """A Zarr array in single precision."""
        import zarr

        def write(path: Path) -> None:
            shape, chunks = (n_samples, n_genes), (_BAND, 250)
            array = zarr.create_array(path, shape=shape, chunks=chunks, dtype="f4", compressors=None, overwrite=True)
            for index, band in enumerate(bands(n_samples, n_genes, cohort)):
                array[index * _BAND : (index + 1) * _BAND] = band

        return self._once(f"cohort{cohort}-{n_samples}-{n_genes}.zarr", write)

    def cells(self, n_samples: int, n_genes: int) -> Path:
        """A sparse .h5ad file in which about a tenth of the values are not 0."""
        import anndata
        from scipy import sparse

        def write(path: Path) -> None:
            parts = (np.where(band > 1.5, band, 0).astype("f4") for band in bands(n_samples, n_genes, 1))
            cells = anndata.AnnData(sparse.vstack([sparse.csr_matrix(band) for band in parts]))
            cells.var_names = [f"G{j}" for j in range(n_genes)]
            cells.write_h5ad(path)

        return self._once(f"sparse-{n_samples}-{n_genes}.h5ad", write)
