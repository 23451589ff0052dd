"""What docs/clients.md and docs/operations.md show is so."""

import doctest
import itertools
import re
from dataclasses import fields

from click.testing import CliRunner
from support.paths import ROOT

from pipeline import Limits
from pipeline.cli import main
from pipeline.learner.options import with_config

DOCS = ROOT / "docs"
OPERATIONS = (DOCS / "operations.md").read_text("utf-8")


def test_the_clients_examples_print_what_they_show():
    failed, attempted = doctest.testfile(str(DOCS / "clients.md"), module_relative=False, encoding="utf-8")
    assert attempted and not failed


def test_the_toml_example_is_accepted(tmp_path):
    (path := tmp_path / "learner.toml").write_text(re.search("```toml\n(.*?)```", OPERATIONS, re.DOTALL)[1])
    assert with_config(path, {}, {})["stream_settings"]["pump"]["delays"] == 3


def test_the_commands_of_the_services_and_of_upkeep_have_the_flags_that_are_shown():
    commands = re.findall(r"`COMMAND=([^`]*)`", OPERATIONS) + re.findall(r"\| `(streams [^`]*)`", OPERATIONS)
    assert len(commands) == 10
    for line in commands:
        words = itertools.takewhile(re.compile("[a-z]+").fullmatch, line.split())
        shown = CliRunner().invoke(main, [*words, "--help"], catch_exceptions=False)
        assert shown.exit_code == 0 and all(flag in shown.output for flag in re.findall(r"--[\w-]+", line)), line


def test_the_table_of_limits_has_every_default():
    rows = re.findall(r"\| `--max-([\w-]+)` \| ([\d,]+) (\w*)", OPERATIONS)
    units = {"": 1, "MiB": 2**20, "GiB": 2**30}
    stated = {name.replace("-", "_"): int(number.replace(",", "")) * units[unit] for name, number, unit in rows}
    assert stated == {each.name: each.default for each in fields(Limits)}
