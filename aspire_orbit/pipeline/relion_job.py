"""`relion_job`: `reconstruct` as RELION's External job."""

from __future__ import annotations

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aspire_orbit.errors import InputError, check_type
from aspire_orbit.pipeline.relion_control import controlled

if TYPE_CHECKING:
    from aspire_orbit.pipeline.result import Reconstruction


def relion_job(
    particles: str | PathLike[str],
    output: str | PathLike[str],
    *,
    relion_version: int | None = None,
    pipeline_control: str | PathLike[str] | None = None,
    **options: Any,
) -> Reconstruction:
    """`reconstruct`, which also writes RELION's output nodes and exit file into `output`.

    Call it in the project's folder. It replaces earlier results, as RELION's own jobs do. When
    RELION aborts the job it raises a `KeyboardInterrupt`, and the same call resumes.

    :param relion_version: 3, 4 or 5, for the nodes' types. By default that of the project.
    :param pipeline_control: Another folder for the exit file and the abort file.
    :param options: The keywords of `reconstruct`.
    """
    check_type("output", output, str | PathLike, "a path")
    check_type("pipeline_control", pipeline_control, str | PathLike | None, "a path")
    folder = Path(output)
    with controlled([folder, Path(pipeline_control or folder)]):
        # Imported here, so that RELION hears of a broken installation too.
        from aspire_orbit.pipeline.publishing import class_names
        from aspire_orbit.pipeline.run import reconstruct
        from aspire_orbit.storage.results import relion_nodes

        version = relion_nodes.project_version() if relion_version is None else relion_version
        if version not in relion_nodes.VERSIONS:
            raise InputError(f"--relion_version must be 3, 4 or 5, not {version!r}")
        (folder / relion_nodes.NODES_FILE).unlink(missing_ok=True)
        options.setdefault("overwrite", True)
        result = reconstruct(particles, folder, **options)
        names, count = ["map.mrc", "half1_unfil.mrc", "mask.mrc"], len(result.maps)
        names += [class_names(number)[0] for number in range(1, count + 1) if count > 1]
        if result.summary["refined"]:
            names += ["particles.star"]
            names += ["optimisation_set.star"] * (result.summary["input_kind"] == "stacks")
        written = [name for name in names if (folder / name).exists()]
        relion_nodes.write_output_nodes(folder, written, version)
    return result
