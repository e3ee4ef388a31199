import re

import pytest
from kit import cli

COMMANDS = ["pack", "score", "calibrate", "region", "evaluate", "inspect", "bench run"]


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_a_few_options_first_and_no_python_types(command):
    text = cli(*command.split(), "--help").out
    assert not re.search(r"<[a-z]|Path|INTEGER|FLOAT|\{", text)
    first = text.partition("\nOptions:\n")[2].partition("\n\n")[0]
    assert 0 < len(re.findall("^  -", first, re.MULTILINE)) <= (14 if "bench" in command else 9)
