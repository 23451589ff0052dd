import re
import shutil
import subprocess
from pathlib import Path

import pytest

# What bash does on Tab, for the words given as arguments.
TAB = """
COMP_WORDS=("$@") COMP_CWORD=$(($# - 1))
[[ $(complete -p koopstream) =~ -F\\ ([^ ]+) ]] && "${BASH_REMATCH[1]}" koopstream
echo "${COMPREPLY[@]}"
"""


@pytest.mark.skipif(not shutil.which("bash"), reason="bash is not installed")
@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("koopstream d", {"demo", "dashboard"}),
        ("koopstream produce f", {"file"}),
        ("koopstream learn --state", {"--state-dir"}),
        ("koopstream produce file - --del", {"--delta", "--delays"}),
    ],
)
def test_the_documented_line_makes_bash_complete_commands_and_flags(typed, offered):
    (line,) = re.findall(r"`(eval [^`]*bash_source[^`]*)`", Path("docs/examples.md").read_text(encoding="utf-8"))
    out = subprocess.check_output(["bash", "-c", line + TAB, "bash", *typed.split()], text=True)
    assert set(out.split()) == offered
