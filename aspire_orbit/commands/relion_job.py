"""`aspire-orbit relion-job`."""

from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import click

from aspire_orbit.commands import options
from aspire_orbit.commands.reconstruct import reconstruct
from aspire_orbit.pipeline import relion_control
from aspire_orbit.pipeline.relion_job import relion_job as run_job

_ANSWERS = dict.fromkeys(("yes", "true", "1"), True) | dict.fromkeys(("no", "false", "0"), False)


class _Job(click.Command):
    """A command that takes its arguments as RELION's External job writes them."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """RELION ignores the exit code, so a line that is refused must leave its file too."""
        folders = [
            Path(value)
            for flag, value in pairwise(args)
            if flag.replace("_", "-") in ("--o", "--pipeline-control") and value[:1] != "-"
        ]
        try:
            return super().parse_args(ctx, self._with_bare_flags(args))
        except click.UsageError:
            with suppress(OSError):
                relion_control.mark(folders, "FAILURE")
            raise

    def _with_bare_flags(self, args: list[str]) -> list[str]:
        """RELION's form has a value for each label, so a flag may be followed by yes or no."""
        flags = [p for p in self.params if isinstance(p, click.Option) and p.is_flag]
        opposites = {name: flag.secondary_opts for flag in flags for name in flag.opts}
        opposites |= {name: flag.opts for flag in flags for name in flag.secondary_opts}
        bare: list[str] = []
        for before, word in pairwise(["", *args]):
            flag = before.replace("_", "-")
            if flag not in opposites or word.lower() not in _ANSWERS:
                bare.append(word)
            elif not _ANSWERS[word.lower()]:
                bare[-1:] = opposites[flag]
        return bare


def _refuse(ctx: click.Context, param: click.Parameter, value: str | None) -> None:
    if value:
        raise click.BadParameter(
            f"{value} is not read. Leave this field empty, and give particles, picks or an "
            "optimisation set as the input particles."
        )


def _refused(flag: str) -> options.Decorator:
    return click.option(flag, hidden=True, expose_value=False, callback=_refuse)


@click.command("relion-job", cls=_Job)
@click.option(
    "--o", "output", type=options.PATH, metavar="DIR", required=True, help="The job's folder."
)
@click.option(
    "--in_parts", type=options.PATH, metavar="FILE", required=True, help="As INPUT of reconstruct."
)
@click.option("--in_3dref", type=options.PATH, metavar="MAP", help="As --reference.")
@click.option("--in_mask", metavar="MAP", help="Accepted, but not used.")
@click.option("--j", type=click.IntRange(1), metavar="N", help="As --threads.")
@click.option("--pipeline_control", type=options.PATH, metavar="DIR", help="RELION adds this.")
@click.option(
    "--relion_version",
    type=int,
    metavar="3|4|5",
    help="For the output nodes.  [default: the project's]",
)
@_refused("--in_movies")
@_refused("--in_mics")
@_refused("--in_coords")
def relion_job(
    output: Path,
    in_parts: Path,
    in_3dref: Path | None,
    in_mask: str | None,
    j: int | None,
    **settings: Any,
) -> None:
    """Run reconstruct as RELION's External job.

    Give `aspire-orbit relion-job` as the executable, and options of reconstruct as its labels and
    values. A flag takes yes, no or nothing as its value.
    """
    if in_mask:
        click.echo(f"Warning: {in_mask} is not used. To narrow the mask, give diameter.", err=True)
    settings["reference"] = [*filter(None, [in_3dref]), *settings["reference"]]
    settings["threads"] = settings["threads"] or j
    del settings["overwrite"]  # The folder is the job's own.
    try:
        result = run_job(
            in_parts, output, progress=True, command=options.command_line(), **settings
        )
    except relion_control.JobStopped:
        raise click.ClickException("the job was stopped. Continue it, and it resumes.") from None
    options.print_verdict(result.summary, output)


relion_job.params += [p for p in reconstruct.params if p.name not in ("particles", "output")]
