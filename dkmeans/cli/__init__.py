"""The command line. Whatever is slow to import is imported only once a command runs."""

import errno
import logging
import sys
import traceback
from collections.abc import Sequence

import click

from dkmeans.cli import process
from dkmeans.cli.logs import logging_to_stderr
from dkmeans.cli.parser import dkmeans
from dkmeans.errors import ClusterError, InputError

COMPLETE, FAILED, BAD_INPUT, TRY_AGAIN = 0, 1, 2, 75
_log = logging.getLogger("dkmeans")


def main() -> None:
    """Run the command in `sys.argv` as the whole of this process, and exit."""
    process.tune_allocators()
    with process.stopping_on_signals():
        status = run(sys.argv[1:])
    sys.exit(status)


def run(arguments: Sequence[object]) -> int:
    """Run one command, and return its exit status."""
    with logging_to_stderr() as logs:
        try:
            with dkmeans.make_context("dkmeans", list(map(str, arguments)), obj=logs) as context:
                dkmeans.invoke(context)
        except click.exceptions.Exit as done:
            return done.exit_code
        except click.ClickException as error:
            if not logs.as_json:
                error.show()
                return error.exit_code
            status, message = error.exit_code, error.format_message()
        except (Exception, process.Stopped) as error:
            status, message = _explain(error)
        else:
            return COMPLETE
        _log.error("%s", message, extra={"fields": {"exit_status": status}})
        return status


def _explain(error: BaseException) -> tuple[int, str]:
    """The exit status that an error stands for, and what to tell the user."""
    again = "Run the same command again to carry on."
    causes = _causes(error)
    for cause in causes:  # libraries wrap these, and cleaning up after them can fail in turn
        if isinstance(cause, process.Stopped):
            return cause.status, f"{cause} {again}"
        if isinstance(cause, OSError) and cause.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            return FAILED, f"The disk is full ({cause}). Free some space. {again}"
    if isinstance(error, InputError):
        return BAD_INPUT, str(error)
    if isinstance(error, ClusterError):
        return TRY_AGAIN, f"{error} {again}"
    if isinstance(error, MemoryError):
        return FAILED, "The machine ran out of memory. Set a lower --memory-limit."
    if isinstance(error, BrokenPipeError):
        return FAILED, "Standard output was closed."

    from dkmeans.results.runs.lock import BusyError
    from dkmeans.storage.failures import is_passing

    if isinstance(error, BusyError):
        return TRY_AGAIN, str(error)
    if is_passing(error):
        return TRY_AGAIN, f"Storage or the network kept failing: {str(error).rstrip('.')}. {again}"
    if isinstance(error, OSError):
        return FAILED, str(error)
    return FAILED, "".join(traceback.format_exception(error)).rstrip()


def _causes(error: BaseException) -> list[BaseException]:
    causes = [error]
    while (cause := causes[-1].__cause__ or causes[-1].__context__) and cause not in causes:
        causes.append(cause)
    return causes
