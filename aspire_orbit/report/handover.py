"""The commands that take one class on to RELION and to M. `docs/relion.md` shows the same."""

import math
import shlex
from dataclasses import dataclass
from pathlib import PurePath

from aspire_orbit.report.written_list import WrittenList

_WIDTH = 96  # Characters in a line of a command.
_LOW_PASS = 1.5  # Times the resolution, so that the reference brings none of its noise along.
_OFFSET_STEP = 0.25  # Times the resolution: our shifts are no better, however small the pixels.
_SAME_GREY_SCALE = 0.05  # RELION's first iteration makes up for a reference that is this far off.
# As RELION's own 3D auto-refine job, with local searches from its first step of 3.75°. The
# reference is on RELION's grey scale, as RELION 5 can abort with --firstiter_cc on tilt stacks.
_AUTO_REFINE = (
    *("--auto_refine", "--split_random_halves", "--low_resol_join_halves 40"),
    *("--norm", "--scale", "--dont_check_norm", "--oversampling 1"),
    *("--healpix_order 3", "--auto_local_healpix_order 3"),
)
_HARDWARE = "Add --gpu or --cpu, and --j for the threads of each rank."
_REFINE = f"Auto-refine from these poses. {_HARDWARE}"
_MIXED = (
    " First take out the particles whose contrast or phase flipping differs from the rest, as "
    "RELION would misread them: see the warnings."
)


@dataclass(frozen=True)
class Step:
    """What to do, and the shell commands that do it. With none, the text says why."""

    text: str
    script: str = ""


@dataclass(frozen=True)
class Handover:
    """One class of a result. Lengths are in Å."""

    folder: PurePath
    written: WrittenList
    symmetry: str
    diameter: float
    resolution: float
    level: float
    """Of the contour that holds the molecule, on the map's grey scale."""
    number: int | None = None
    """The class, from 1, if the list holds several."""

    def relion(self) -> list[Step]:
        """Auto-refinement from our poses, their plain average, and sharpening of our half maps."""
        written = self.written
        if written.size % 2:
            return [Step("RELION would make a wrong map from this odd box. Use an even one.")]
        if written.is_dark:
            return [Step("The particles are dark and the map is bright. Invert them first.")]
        steps = [self._from_picks()] if written.kind == "picks" else self._from_particles()
        return [*steps, *self._sharpening()]

    def m(self) -> Step:
        """A new species, in a population that already has the tilt series as a source."""
        written = self.written
        if written.m_obstacle:
            return Step(f"M cannot take this list: {written.m_obstacle}.")
        mask = self._work("binary_mask.mrc")
        binarise = ["relion_mask_create", self._file("--i", self._map()), self._file("--o", mask)]
        binarise += [f"--ini_threshold {self.level:.3g}", "--extend_inimask 2"]
        species = [
            "MTools create_species",
            "--population m/project.population",
            f"--name class_{self.number or 1}",
            f"--diameter {self.diameter:.0f}",
            f"--sym {self.symmetry}",
            *(self._file(f"--half{half}", self._map(f"half{half}_unfil")) for half in (1, 2)),
            self._file("--mask", mask),
            self._particles("--particles_relion"),
            f"--lowpass {math.ceil(_LOW_PASS * self.resolution)}",
        ]
        if written.coordinate_pixel:
            species.append(f"--angpix_coords {written.coordinate_pixel:.6g}")
        return Step(
            "Make a binary mask and a species. Put in your own population, whose .tomostar files "
            "must have the names of the list's tomograms.",
            self._script(binarise, species),
        )

    def _from_particles(self) -> list[Step]:
        written, average = self.written, self._script(self._average())
        caution = _MIXED * written.is_mixed
        if written.kind == "series":
            text = "Average with these poses. RELION would refine each tilt as a particle."
            return [Step(text + caution, average)]
        reference, scaling = self._map(), []
        if abs(math.log(written.grey_scale)) > _SAME_GREY_SCALE:
            reference = self._work("reference.mrc")
            scale = ["relion_image_handler", self._file("--i", self._map())]
            scale += [self._file("--o", reference), f"--multiply_constant {written.grey_scale:.4g}"]
            scaling.append(scale)
        if written.kind == "stacks":
            given = [self._file("--ios", "optimisation_set.star")]
            given += [self._particles("--i")] if self.number else []
            text = f"{_REFINE} Use RELION 5, from the folder of its project.{caution}"
            return [Step(text, self._script(self._refine(given, reference)))]
        needs = " This needs RELION 4 or 5." * (written.premultiplied and written.kind == "boxes")
        refine = self._refine([self._particles("--i")], reference)
        return [
            Step(_REFINE + needs + caution, self._script(*scaling, refine)),
            Step("Or average with these poses, unfiltered.", average),
        ]

    def _from_picks(self) -> Step:
        """The step for picks, which RELION must first extract."""
        size, extraction = self.written.size, self.written.extraction
        if extraction is None:
            return Step(
                "RELION cannot extract these picks: that needs its own tomograms.star, with the "
                "tilt series, and a list with its names and coordinates. Extract particles.star "
                f"where the tomograms were made, at {size} pixels of {self.written.pixel_size:g} "
                "Å, and run again on the result with --poses local."
            )
        extracted = self._work("extract")
        extract = [
            "relion_tomo_subtomo",
            self._particles("--p"),
            f"--t {shlex.quote(extraction.tomograms)}",
            self._file("--o", extracted) + "/",
            *(f"--b {2 * size}", f"--crop {size}", f"--bin {extraction.binning:.6g}"),
            *("--stack2d", "--float16"),
        ]
        # A map from tomograms has neither the stacks' grey scale nor their CTF correction.
        stacks = self._work("stacks")
        average = ["aspire-orbit reconstruct", self._path(f"{extracted}/optimisation_set.star")]
        average += [self._file("-o", stacks), "--poses keep", f"--symmetry {self.symmetry}"]
        average += [f"--diameter {self.diameter:.0f}"]
        given = [self._file("--ios", f"{stacks}/optimisation_set.star")]
        return Step(
            "In RELION 5, from the folder of its project: extract tilt stacks, average them for "
            f"a reference, and refine. {_HARDWARE}",
            self._script(extract, average, self._refine(given, f"{stacks}/map.mrc")),
        )

    def _sharpening(self) -> list[Step]:
        if not self._has_mask:
            return []
        words = ["relion_postprocess", self._file("--i", self._map("half1_unfil"))]
        words += [self._file("--i2", self._map("half2_unfil")), self._file("--mask", "mask.mrc")]
        words += [self._file("--o", self._work("postprocess"))]
        script = "\n".join(map(_wrapped, [self._make_folder(), words]))
        return [Step("Or get RELION's FSC and filtered map from our half maps.", script)]

    def _refine(self, given: list[str], reference: str) -> list[str]:
        """The words of an auto-refinement of the particles that are `given`."""
        written = self.written
        # RELION estimates the noise outside this ball, so it must leave some of the box.
        diameter = min(self.diameter, (written.size - 2) * written.pixel_size)
        words = ["mpirun -n 3 relion_refine_mpi", *given, self._file("--ref", reference)]
        words += [self._file("--o", self._work("run")), f"--sym {self.symmetry}"]
        words += self._ctf_flags(is_refining=True)
        words += [f"--ini_high {math.ceil(_LOW_PASS * self.resolution)}"]
        words += [f"--particle_diameter {diameter:.0f}", "--flatten_solvent", "--zero_mask"]
        if self._has_mask:
            words += [self._file("--solvent_mask", "mask.mrc"), "--solvent_correct_fsc"]
        step = max(1, round(_OFFSET_STEP * self.resolution / written.pixel_size))
        return [*words, *_AUTO_REFINE, f"--offset_range {2 * step}", f"--offset_step {step}"]

    def _average(self) -> list[str]:
        words = ["relion_reconstruct", self._particles("--i")]
        words += [self._file("--o", self._work("average.mrc")), f"--sym {self.symmetry}"]
        words += ["--3d_rot"] * (self.written.kind == "boxes")
        return words + self._ctf_flags(is_refining=False)

    def _ctf_flags(self, is_refining: bool) -> list[str]:
        """Each version of RELION warns of the flags that it lacks, and goes on."""
        written = self.written
        if written.ctf is None:
            return []
        flags = ["--ctf", *["--ctf_phase_flipped"] * written.phase_flipped]
        # RELION 4 and 5 take CTF volumes for squares: in refinement, only if premultiplied.
        if written.ctf == "plain" and (written.premultiplied or not is_refining):
            flags.append("--ctf3d_not_squared")
        # RELION 3 must be told what later versions assume.
        if is_refining and written.kind in ("boxes", "images") and not written.premultiplied:
            flags.append("--ctf_corrected_ref")
        return flags

    def _script(self, *commands: list[str]) -> str:
        """The commands, after those that make their folder and pick out the class."""
        first = [self._make_folder()]
        if self.number:
            select = ["relion_star_handler", self._file("--i", "particles.star")]
            select += [self._particles("--o"), "--select rlnClassNumber"]
            first.append([*select, f"--minval {self.number}", f"--maxval {self.number}"])
        return "\n".join(map(_wrapped, [*first, *commands]))

    def _make_folder(self) -> list[str]:
        return [self._file("mkdir -p", self._work(""))]

    @property
    def _has_mask(self) -> bool:
        """`mask.mrc` is the first class's."""
        return (self.number or 1) == 1

    def _particles(self, flag: str) -> str:
        return self._file(flag, self._work("particles.star") if self.number else "particles.star")

    def _map(self, half: str = "") -> str:
        if self.number:
            return f"class_{self.number}{half and '_'}{half}.mrc"
        return f"{half or 'map'}.mrc"

    def _work(self, name: str) -> str:
        return f"next/class_{self.number}/{name}" if self.number else f"next/{name}"

    def _file(self, flag: str, name: str) -> str:
        return f"{flag} {self._path(name)}"

    def _path(self, name: str) -> str:
        return shlex.quote(str(self.folder / name))


def _wrapped(words: list[str]) -> str:
    """One command over several lines. A flag stays with its value."""
    lines = [words[0]]
    for word in words[1:]:
        if len(lines[-1]) + len(word) + 3 > _WIDTH:
            lines.append("   ")
        lines[-1] += f" {word}"
    return " \\\n".join(lines)
