"""`RELION_OUTPUT_NODES.star`, which tells RELION what an External job has made."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from aspire_orbit.storage.star.writer import with_columns, write_star

VERSIONS = (3, 4, 5)
NODES_FILE = "RELION_OUTPUT_NODES.star"
# By a file's name, its type in each version. Of two half maps RELION lists the first.
_TYPES = {
    r"particles\.star": ("3", "ParticlesData.star.relion", "ParticleGroupMetadata.star.relion"),
    r"optimisation_set\.star": (
        None,
        "ProcessData.star.relion.tomo.optimisation_set",
        "TomoOptimisationSet.star.relion",
    ),
    r"(map|class_\d+)\.mrc": ("6", "DensityMap.mrc", "DensityMap.mrc"),
    r"half1_unfil\.mrc": ("10", "DensityMap.mrc.halfmap", "DensityMap.mrc.halfmap"),
    r"mask\.mrc": ("7", "Mask3D.mrc", "Mask3D.mrc"),
}


def project_version() -> int:
    """The RELION whose project the working folder is, by its pipeline file. 5 if there is none."""
    try:
        text = Path("default_pipeline.star").read_bytes()
    except OSError:
        return 5
    if re.search(rb"_rlnPipeLine(Node|Process)Type\s", text):  # Numbers, not labels.
        return 3
    return 4 if b"# version 3" in text and b"GroupMetadata" not in text else 5


def write_output_nodes(folder: Path, names: Iterable[str], version: int) -> None:
    """List those of the files `names` in `folder` that RELION has a type for."""
    nodes = {
        os.path.relpath(folder / name): node_type
        for name in names
        for pattern, types in _TYPES.items()
        if re.fullmatch(pattern, name) and (node_type := types[VERSIONS.index(version)])
    }
    label = "rlnPipeLineNodeType" if version == 3 else "rlnPipeLineNodeTypeLabel"
    table = with_columns(
        "output_nodes", None, None, {"rlnPipeLineNodeName": [*nodes], label: [*nodes.values()]}
    )
    write_star(folder / NODES_FILE, [table])
