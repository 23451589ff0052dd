import json

import numpy as np
import pytest
from click.testing import CliRunner

from pipeline.cli import main


@pytest.fixture
def command():
    """Runs `koopstream ARGUMENTS` in this process, and checks its exit status."""

    def run(*arguments, status=0):
        result = CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run


@pytest.fixture
def fit(command):
    """The report of `koopstream fit ARGUMENTS --json`, which must be strict JSON."""
    return lambda *arguments: json.loads(command("fit", *arguments, "--json").stdout, parse_constant=pytest.fail)


@pytest.fixture
def csv(tmp_path):
    """Writes rows under a header, and gives the file's path."""

    def write(rows, header=None, name="plant.csv"):
        rows = np.asarray(rows).reshape(len(rows), -1)
        header = header or ",".join("abcdefgh"[: rows.shape[1]])
        np.savetxt(tmp_path / name, rows, fmt="%.17g", delimiter=",", header=header, comments="")
        return tmp_path / name

    return write
