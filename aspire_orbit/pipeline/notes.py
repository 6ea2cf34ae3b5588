"""What the user should know of the input and of the search. None of it makes a map unreliable."""

from dataclasses import dataclass

import numpy as np

from aspire_orbit.moments.record import Record
from aspire_orbit.observation.intensity import padded_positions
from aspire_orbit.observation.tilt_range import contradiction
from aspire_orbit.source.base import VolumeSource
from aspire_orbit.source.copies import half_set_notes
from aspire_orbit.source.files import SubtomogramSource
from aspire_orbit.validation import advice
from aspire_orbit.validation.symptoms import Symptoms
from aspire_orbit.workflow.options import Options
from aspire_orbit.workflow.result import Result

NOT_A_PARTICLE = "not a particle"
_DIFFERENT_WEDGES = 0.15  # The spread of the CTF volumes, above which their mean suits them badly.
_PADDING_SAMPLE = 5000  # Particles. The count in a longer list is estimated.
_CUT = 1.12  # Times the given diameter.
_NEARLY_ALL_MEASURED = 0.97  # Below this share of directions, even a reliable map gets a note.
_UNRELATED_NORMALS = 0.7  # Priors that this share of the particles ignores are said not to fit.
_UNFIT_NORMALS = (
    "The list's priors on the orientations do not fit the particles, so a global search was made "
    "without them."
)
_UNKNOWN_CTF = (
    "The CTF is unknown, so the map is not corrected for it. Unless the data were corrected "
    "before, the map may look hollow, with a dark rim, and the FSC does not show that. For a "
    "corrected map, give CTF volumes (rlnCtfImage), or images or tilt series with their defocus."
)


@dataclass(frozen=True)
class Remarks:
    """Sentences for the user, by whether they call for care."""

    warnings: list[str]
    notes: list[str]
    """Good or neutral news."""


def file_notes(source: VolumeSource) -> list[str]:
    """The warnings that are known once the input is open."""
    found = []
    if isinstance(source, SubtomogramSource):
        found += source.particles.warnings + half_set_notes(source)
    if source.defocus_hand and source.defocus_hand.sign < 0:
        found.append(_hand_note(source, -source.defocus_hand.score))
    return found


def input_notes(
    source: VolumeSource | None, record: Record, skipped: list[str], is_refined: bool
) -> list[str]:
    """Warnings on the files, the wedge, the CTF and the picks that were passed over."""
    found = file_notes(source) if source else []
    measurement, sums = record.measurement, record.sums
    if isinstance(source, SubtomogramSource):
        is_turned = source.particles.turned
        if is_turned and measurement and measurement.transfer_origin != "ctf volumes":
            found.append(
                "The boxes were rotated at extraction, so their missing wedges differ, but one "
                "wedge was used for all. Give a list with rlnCtfImage, and no --tilt-range."
            )
    if _lacks_ctf(source, record):
        found.append(_UNKNOWN_CTF)
    if measurement and measurement.form:
        found.append(
            "The CTF volumes do not apply to the boxes in the way that the list and their layout "
            f"suggest. They clearly fit {measurement.form}, so that was used."
        )
    if measurement and measurement.overruled_range:
        found.append(contradiction(measurement.overruled_range, measurement.wedge))
    if source and measurement and measurement.has_padding:
        found += _padding_notes(source)
    if skipped:
        found.append(f"{len(skipped)} bad boxes or files were skipped. The first: {skipped[0]}")
    if sums.outliers:
        found.append(
            f"{sums.outliers} gross outliers, such as gold beads or empty boxes, were left out."
        )
    if measurement and measurement.transfer_spread > _DIFFERENT_WEDGES and not is_refined:
        found.append(
            "The particles' wedges differ widely, and the moments use only their mean. Refinement "
            "uses each particle's own."
        )
    return found


def search_notes(
    source: VolumeSource, options: Options, refined: Result, reliable: list[bool]
) -> Remarks:
    """`reliable` has the verdict on each class. What an unreliable map suggests is left unsaid."""
    report, found, news = refined.report, [], []
    if source.is_single_images:
        found.append(
            "Single images cannot tell the hand: the map may be the mirror image. `aspire-orbit "
            "compare` checks it against a model, and `aspire-orbit flip` writes the other hand."
        )
    if options.poses == "keep":
        found.append(
            "The list's poses were used as they are. If they are not from a gold-standard "
            "refinement, the half maps agree more than they should and the resolution is "
            "overestimated. This run cannot detect that."
        )
    if options.keep_all and any(reliable) and (junk := int(np.sum(refined.poses.scores < 0))):
        found.append(
            f"--keep-all kept {junk} picks that are likelier to be junk than particles, in the map "
            "and in particles.star. Their rlnOrbitScore is negative."
        )
    for k in report.inverted_references:
        which = f"Reference {k + 1}" if len(options.references) > 1 else "The reference"
        found.append(
            f"{which} has the opposite contrast to the particles, so it was inverted (negated)."
        )
    if report.is_reference_mirrored:
        found.append(
            "The particles fit the mirror image of the reference better. Either the reference or "
            "the tomograms have the wrong hand."
        )
    if report.mirrored_tomograms:
        names = ", ".join(source.facts.tomogram_names[i] for i in report.mirrored_tomograms)
        found.append(
            f"These tomograms are mirror images of the others: {names}. Their particles cannot be "
            "aligned to the map, so they are in rejected.star. The map has the hand of the "
            "majority."
        )
    if report.second_molecule:
        found.append(
            f"One map does not seem to be enough: about {report.second_molecule:.0%} of the "
            "picks are another molecule, or another state of this one. Run again with --classes 2."
        )
    if len(refined.classes) < max(options.classes, len(options.references)):
        found.append(
            f"The particles support {len(refined.classes)} of the {options.classes} classes that "
            "were asked for. The others were empty, or were merged with a class that had the same "
            "map."
        )
    if source.facts.normals is not None and options.poses == "search":
        normals = refined.classes[0].normals
        if source.is_single_images:
            news.append("The list's priors on the orientations are not used for single images.")
        elif normals is None or normals["unrelated"] > _UNRELATED_NORMALS:
            found.append(_UNFIT_NORMALS)
        else:
            news.append(_normals_note(normals))
    for number, (each, is_reliable) in enumerate(zip(refined.classes, reliable, strict=True), 1):
        whose = "The map" if len(reliable) == 1 else f"Class {number}"
        maps, pixel = each.maps, source.pixel_size or 1
        if is_reliable and each.suggested_symmetry == each.symmetry:
            news.append(
                f"{whose} has {each.symmetry} symmetry, which the particles support, so it was "
                "imposed. For a map without it, run again with --symmetry C1."
            )
        elif is_reliable and each.suggested_symmetry:
            news.append(
                f"{whose} seems to have {each.suggested_symmetry} symmetry, which was not imposed. "
                f"If you agree, run again with --symmetry {each.suggested_symmetry}."
            )
        if is_reliable and (filament := Symptoms(refined, number - 1).filament()):
            found.append(f"{whose} is cut off by the mask. {filament.message}")
        if is_reliable and maps.coverage < _NEARLY_ALL_MEASURED:
            found.append(advice.unmeasured(maps.coverage).message)
        if options.diameter and (each.extent or 0) > _CUT * options.diameter:
            found.append(
                f"--diameter {options.diameter * pixel:.0f} cuts the molecule, which reaches to "
                f"about {maps.diameter * pixel:.0f} Å. Give that diameter, or leave the option "
                "out."
            )
    return Remarks(found, news)


def rejections(
    source: VolumeSource, refined: Result, excluded: dict[int, str], rejects_junk: bool
) -> dict[int, str]:
    """By position, why a particle is left out."""
    poses = refined.poses
    is_mirrored = np.isin(source.facts.tomograms, refined.report.mirrored_tomograms)
    reasons = {
        NOT_A_PARTICLE: ~poses.is_particle & rejects_junk,
        "outlier or unreadable": ~poses.is_used,
        "mirrored tomogram": is_mirrored,
    }
    return {
        i: why for why, mask in reasons.items() for i in np.flatnonzero(mask).tolist()
    } | excluded


def _hand_note(source: VolumeSource, score: float) -> str:
    """The zeros of premultiplied images are those of the CTF that they were multiplied by."""
    is_premultiplied = isinstance(source, SubtomogramSource) and source.particles.premultiplied
    return (
        "The defocus hand in the file (rlnTomoHand) is wrong"
        f"{' for these stacks' * is_premultiplied}: the images fit the other one better, by "
        f"{score:.0f} standard errors, so that one was used. "
    ) + (
        "They are premultiplied, so this is the hand used at extraction, which need not be the "
        "true one. Before going on in RELION, change the sign, or extract again if it is right."
        if is_premultiplied
        else "Change its sign before going on in RELION."
    )


def _lacks_ctf(source: VolumeSource | None, record: Record) -> bool:
    """Whether no CTF was used. For images and tilts, only a list can tell."""
    if isinstance(source, SubtomogramSource) and source.has_tilts:
        return source.lacks_defocus()
    measurement = record.measurement
    if measurement is None or record.is_of_images or (source and source.has_transfer):
        return False
    return measurement.transfer_origin != "ctf volumes"


def _padding_notes(source: VolumeSource) -> list[str]:
    """A warning if some particles are padded, with an estimate of how many."""
    sample = source.sample(_PADDING_SAMPLE)
    if not (padded := padded_positions(sample)):
        return []
    count = f"{'About ' * (sample.n < source.n)}{round(len(padded) * source.n / sample.n)}"
    return [
        f"{count} of the {source.n} particles are padded: a part holds no data, as at the edge of "
        f"a tomogram or a tilt. Only the rest was used. One is {sample.describe(padded[0])}."
    ]


def _normals_note(normals: dict[str, float]) -> str:
    """Says how well the list's priors fit."""
    return (
        f"The list's priors fit: the map's z axis lies within about "
        f"{normals['width_degrees']:.0f}° of them, and {normals['upside_down']:.0%} of the "
        "particles are upside down."
    )
