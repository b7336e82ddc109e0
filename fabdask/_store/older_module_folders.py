"""All that is known of the folders of modules that releases 0.2 and 0.3 wrote.

They have no manifest, and so no version and no list of their files. Release 0.2 wrote no modules.json either. The
nodes of their networks have the ids n0, n1, ..., by the rows of genes.csv, and their genes' names as an attribute.
"""

from __future__ import annotations

import contextlib
import re

from fabdask._store.location import Location

_BEGINNINGS = {
    "modules.csv": rb"\W*module\W+genes\W+explained",
    **dict.fromkeys(("genes.csv", "eigengenes.csv", "membership.csv", "network.graphml"), b""),
    "modules.json": rb'\{\s*"fdr"',
    "dendrogram.csv": rb"\W*node\W+left\W+right",
    "traits.csv": rb"module,trait,r,n,p,q",
    "enrichment.csv": rb"module,set,overlap",
    "preservation.csv": rb"module,genes,coherence",
    **dict.fromkeys(("other_eigengenes.csv", "projected_eigengenes.csv"), rb"sample(,M\d+)*(\n|,?M?$)"),
    **dict.fromkeys(("modules.png", "dendrogram.png", "traits.png"), rb"\x89PNG"),
    **dict.fromkeys(("annotated.h5ad", "projected.h5ad"), rb"\x89HDF"),
}
"""How each file begins. That tells it from a user's own file of the same name."""
_WRITTEN_WITH = {
    "dendrogram.png": "dendrogram.csv",
    "traits.png": "traits.csv",
    "projected.h5ad": "projected_eigengenes.csv",
}


def files_of_older_modules(folder: Location) -> list[str]:
    """The files of a folder that these releases wrote. There are none unless it holds their modules."""
    found: list[str] = []
    for name, beginning in _BEGINNINGS.items():
        needed = _WRITTEN_WITH.get(name, "modules.csv")
        if (name == needed or needed in found) and (folder / name).exists():
            with contextlib.suppress(IsADirectoryError), (folder / name).open() as file:
                if not re.match(beginning, file.read(100)):
                    continue
                if name.endswith(".h5ad"):
                    import h5py

                    with contextlib.suppress(OSError), h5py.File(file) as stored:
                        found += [name] if "obsm/module_eigengenes" in stored else []
                else:
                    found.append(name)
    return found


def row_of_older_node(node_id: str, name: str | None) -> int | None:
    """The row of genes.csv that a node of such a network stands for. None if the node's id is its gene's name."""
    return int(node_id[1:]) if node_id != name and re.fullmatch(r"n\d+", node_id) else None
