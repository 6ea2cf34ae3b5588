"""The `aspire-orbit` command. Each subcommand imports what it needs only when it runs."""

import errno
import warnings
from typing import Any

import click

from aspire_orbit.commands.check import check
from aspire_orbit.commands.compare import compare
from aspire_orbit.commands.demo import demo
from aspire_orbit.commands.flip import flip
from aspire_orbit.commands.merge import merge
from aspire_orbit.commands.moments import moments
from aspire_orbit.commands.process import prepare_process
from aspire_orbit.commands.reconstruct import reconstruct
from aspire_orbit.commands.relion_job import relion_job
from aspire_orbit.commands.simulate import simulate
from aspire_orbit.errors import InputError, OrbitWarning
from aspire_orbit.version import __version__

_SETTINGS = {
    "help_option_names": ["-h", "--help"],
    "token_normalize_func": lambda token: token.replace("_", "-"),  # ASPIRE's spelling
    "max_content_width": 100,
}


class _Commands(click.Group):
    """The group of subcommands, with one way of reporting errors and warnings for all."""

    def invoke(self, ctx: click.Context) -> Any:
        """Bad input gets one message and no traceback."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("always", OrbitWarning)
                warnings.showwarning = lambda text, *_, **__: click.echo(
                    f"Warning: {text}", err=True
                )
                return super().invoke(ctx)
        except InputError as error:
            raise click.ClickException(str(error)) from None
        except MemoryError:
            raise click.ClickException(
                "out of memory. Lower --threads, --ell-max or --shells."
            ) from None
        except OSError as error:
            if error.errno == errno.EPIPE:
                raise
            is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            remedy = " Make room and run the same command again: it resumes." if is_full else ""
            where = f"{error.filename}: " if error.filename else ""
            raise click.ClickException(f"{where}{error.strerror or error}.{remedy}") from None


@click.group(cls=_Commands, context_settings=_SETTINGS)
@click.version_option(__version__, prog_name="aspire-orbit")
def main() -> None:
    """Reference-free cryo-EM maps and poses, from single images or tomography data."""


for _command in (demo, simulate, check, reconstruct, moments, merge, compare, flip, relion_job):
    main.add_command(_command)


def run() -> None:
    """The entry point."""
    prepare_process()
    main(prog_name="aspire-orbit")
