"""The product as a wheel installs it, in a folder whose own modules have our packages' names."""

import json
import subprocess
import sys
import sysconfig
import venv

import pytest
from support.paths import ROOT


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    """It has only our wheel, and borrows the dependencies of the one that runs the tests."""
    folder = tmp_path_factory.mktemp("installed")
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder], cwd=ROOT, check=True)
    venv.create(folder / "env")
    pip = [sys.executable, "-m", "pip", "--python", folder / "env/bin/python"]
    subprocess.run([*pip, "install", "--quiet", "--no-deps", "--no-index", *folder.glob("*.whl")], check=True)
    (packages,) = (folder / "env").glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    return folder / "env/bin", packages


def test_the_demo_runs_beside_a_users_own_pipeline_module(environment, tmp_path):
    for name in ("pipeline", "producers", "consumers"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('the user\\'s module was imported')")
    demo = [environment[0] / "koopstream", "demo", "vdp", "--steps", "300", "--rate", "300", "--json"]
    result = subprocess.run(demo, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert json.loads(result.stdout.splitlines()[-1])["pairs_learned"] == 300


def test_the_library_needs_none_of_the_role_packages(environment, tmp_path):
    (tmp_path / "pipeline.py").write_text("raise SystemExit('the user\\'s module was imported')")
    program = "from koopstream import *; import koopstream; print(koopstream.__file__)"
    result = subprocess.run([environment[0] / "python", "-c", program], cwd=tmp_path, capture_output=True, text=True)
    assert result.stdout.startswith(str(environment[1])), result.stderr


def test_the_wheel_holds_the_dashboards_page(environment):
    page = [path for path in (ROOT / "consumers").rglob("*") if path.suffix in (".html", ".js", ".css")]
    assert page
    assert all((environment[1] / path.relative_to(ROOT)).is_file() for path in page)


def test_help_loads_nothing_heavy():
    program = """
import sys
from pipeline.cli import main
for words in (["--help"], ["produce", "--help"], ["learn", "--help"], ["fit", "--help"]):
    main(words, standalone_mode=False)
print(sorted({"numpy", "scipy", "numba", "zmq", "rich", "aiohttp", "dask"} & set(sys.modules)))
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert result.stdout.splitlines()[-1] == "[]"
