"""Each gene's strongest discoveries, as the sparse graph from which modules grow."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from fabdask._result.kinds import Outcome
from fabdask._result.scan import StrongestPartners

NEIGHBOURS = 20


class StrongestLinks(StrongestPartners):
    def __init__(self, outcome: Outcome, fdr: float, signed: bool) -> None:
        super().__init__(outcome.kind, fdr, np.full(outcome.layout.n_genes, NEIGHBOURS), ["r"], signed)

    def graph(self) -> sparse.csr_array:
        """r for the pairs that are among the strongest discoveries of either gene, with the genes in stored order."""
        links, size = self.columns(), len(self._limits)
        a, b = links["gene"].astype(np.int64), links["partner"]
        pairs, first = np.unique(np.minimum(a, b) * size + np.maximum(a, b), return_index=True)
        upper = sparse.csr_array((links["r"][first], np.divmod(pairs, size)), shape=(size, size))
        return upper + upper.T
