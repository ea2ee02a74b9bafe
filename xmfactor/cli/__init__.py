"""The ``xmfactor`` command. Results go to standard output, and all else to standard error."""

from __future__ import annotations

import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

import xarray as xr

from xmfactor.cli.arguments import parse
from xmfactor.cli.commands import COMMANDS
from xmfactor.cli.output import describe, report
from xmfactor.errors import collected_warnings

_INTERRUPTED, _PIPE_CLOSED = 130, 141
"""The exit statuses by which a shell reports Ctrl-C and a closed pipe."""


def program() -> NoReturn:
    """Run the command as a process of its own."""
    # Notes on how times were decoded ask for arguments that the command does not have.
    warnings.simplefilter("ignore", xr.SerializationWarning)
    warnings.simplefilter("ignore", FutureWarning)
    warnings.showwarning = lambda message, *_, **__: report("warning", str(message))
    status = main()
    if status == _INTERRUPTED:
        # An ordinary exit waits for Dask's threads, for ever if one was interrupted as it started.
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.raise_signal(signal.SIGINT)
    sys.exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with the words ``argv``, by default the process's. Return its exit status."""
    args = parse(sys.argv[1:] if argv is None else argv)
    # The options of fit always count, as the advice in a message may be to refit.
    keywords = {*vars(args), *vars(parse(["fit", "FILE", "-o", "FIT"]))}
    try:
        with collected_warnings() as cautions:
            try:
                COMMANDS[args.command](args)
            finally:
                for caution in cautions:
                    report("warning", str(caution), keywords)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes standard output again as it exits, and would complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except Exception as error:
        if args.traceback:
            raise
        report("error", describe(error), keywords)
        return 1
    return 0
