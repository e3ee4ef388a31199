"""The short way of reading options must give what Typer would."""

import typer

from cp4sbi_cli.commands.main import _app
from cp4sbi_cli.commands.values import read_plainly

WORDS = ["3", "-1", "0.5", "1e3", "1_000", "nan", "", " 2", "a/../b", "-", "auto", "rows"]


def outcome(option, ctx, value):
    try:
        return repr(option.process_value(ctx, value))
    except Exception as error:
        return type(error), str(error)


def test_every_option_reads_every_kind_of_value_as_typer_does():
    commands = typer.main.get_command(_app("")).commands
    for command in [*commands.values(), *commands["bench"].commands.values()]:
        ctx = typer.Context(command)
        for option in command.params:
            values = [None, option.default, *WORDS]
            if option.multiple or option.nargs == -1:
                values = [None, (), ["1", "x"], *([word] for word in WORDS)]
            theirs = [outcome(option, ctx, value) for value in values]
            read_plainly(option)
            assert [outcome(option, ctx, value) for value in values] == theirs, option.name
