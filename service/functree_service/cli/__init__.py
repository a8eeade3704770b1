"""The ``functree`` command. Its modules defer heavy imports so that ``--help`` is fast."""

import sys

import typer

from functree.backend import ROUTES
from functree_service.cli.compare import compare
from functree_service.cli.errors import report_error
from functree_service.cli.explain import explain
from functree_service.cli.flags import expand_flag_groups
from functree_service.cli.key import key
from functree_service.cli.processes import serve, warm_up, worker

_COMMAND_ALIASES = {"evaluate": "evaluations", "drift": "drifts", "batch": "batches"}

app = typer.Typer(
    help="Find what a tabular model really does: its main effects and interactions.",
    epilog=f"Each query of an explanation is also a command: {', '.join(ROUTES)}.",
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _command in (expand_flag_groups(explain), expand_flag_groups(compare), serve, worker, key, warm_up):
    app.command()(_command)


def main() -> None:
    """Run the command in ``sys.argv``, and exit with its exit code."""
    arguments = sys.argv[1:] or ["--help"]
    try:
        arguments[0] = _COMMAND_ALIASES.get(arguments[0], arguments[0])
        if arguments[0] in ROUTES:
            from functree_service.cli.queries import build_query_command

            app.command(arguments[0])(build_query_command(arguments[0]))
        exit_code = app(arguments, prog_name="functree", standalone_mode=False)
    except Exception as error:
        exit_code = report_error(error)
    sys.exit(exit_code)
