"""Scores the oscillations and their alarms on plants and recordings whose answers are known.

Estimates come from the public `Analyzer` and from `koopstream fit`, with no settings. Beside them is plain least
squares: the nearest eigenvalue of a regression on 12 delays.
"""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np
from click.testing import CliRunner
from scipy.linalg import expm
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

from koopstream import Analyzer, Oscillation
from koopstream.analysis.oscillations.tracker import OscillationTracker
from koopstream.ingest.block import Block
from koopstream.learning.arrays import Array, Complex
from pipeline.cli import main as koopstream

# Hz, damping ratio, seconds, sampling rate, channels, and sensor noise as a fraction of the signal's RMS.
PLANTS = (
    (0.25, 0.07, 1200, 30, 1, 0.3),
    (1.0, 0.02, 600, 100, 1, 0.1),
    (0.7, 0.05, 600, 30, 3, 1.0),
    (50.0, 0.01, 20, 10_000, 1, 0.2),
)
DAY = 86_400
# Each file's flags, and the frequency that it should lead with.
RECORDINGS = {
    "pmu_voltages.csv": ((), 1.13),
    "case3row.mat": ((), 1.13),
    "ETTh1.csv": ((), 1 / DAY),
    "test_kw.csv": ((), 1 / DAY),
    "46097h201908qc.txt": (("--columns", "ATMP"), 1 / DAY),
    "can1998.dtf": ((), 1 / (12.42 * 3600)),
    "F0005CH1.CSV": ((), 419.06),
    "voice-note.wav": ((), 216.0),
    "toledo_data.csv": ((), 0.134),
}


def mode(random: np.random.Generator, turns: float, spells: Sequence[tuple[float, int]]) -> Complex:
    """A mode of `turns` cycles a row under constant white forcing, through spells of (damping ratio, rows)."""
    parts, state = [], np.zeros(1, dtype=np.complex128)
    for damping, rows in [(spells[0][0], round(1 / (turns * spells[0][0]))), *spells]:
        pole = np.exp(2 * np.pi * turns * (1j - damping / np.sqrt(1 - damping**2)))
        part, state = lfilter([1], [1, -pole], random.normal(size=rows), zi=state)
        parts.append(part)
    return np.concatenate(parts[1:])


def with_noise(random: np.random.Generator, clean: Array, noise: float) -> Array:
    noisy: Array = clean + noise * clean.std(axis=0) * random.normal(size=clean.shape)
    return noisy


def estimates(rows: Array, dt: float) -> list[Oscillation]:
    analyzer = Analyzer(dt=dt)
    analyzer.update(rows)
    return analyzer.oscillations()


def least_squares(rows: Array, turns: float) -> float:
    """The damping ratio of the eigenvalue that lies nearest to the mode, in a regression on 12 delays."""
    rows = rows - rows.mean(axis=0)
    past = np.hstack([rows[11 - lag : -1 - lag] for lag in range(12)])
    companion = np.eye(past.shape[1], k=-rows.shape[1])
    companion[: rows.shape[1]] = np.linalg.lstsq(past, rows[12:])[0].T
    eigenvalues = np.linalg.eigvals(companion).astype(complex)
    exponent = np.log(eigenvalues[np.abs(eigenvalues - np.exp(2j * np.pi * turns)).argmin()])
    return float(-exponent.real / abs(exponent))


def score_plants(seeds: int) -> None:
    click.echo(f"One mode in sensor noise, {seeds} seeds. The bound on the spread is √(ζ / 2πfT).")
    for hz, damping, seconds, rate, channels, noise in PLANTS:
        firsts, plain, false = [], [], 0
        for seed in range(seeds):
            random = np.random.default_rng(seed)
            shape = np.exp(2j * np.pi * random.random(channels)) if channels > 1 else -1j
            clean = np.outer(mode(random, hz / rate, [(damping, seconds * rate)]), shape).real
            rows = with_noise(random, clean, noise)
            found = estimates(rows, 1 / rate)
            right = [each for each in found[:1] if abs(each.frequency_hz / hz - 1) < 0.05]
            firsts += right
            false += len(found) - len(right)
            plain.append(least_squares(rows, hz / rate))
        ratios = np.array([each.damping_ratio for each in firsts])
        covered = np.mean([each.damping_interval[0] < damping < each.damping_interval[1] for each in firsts])
        bound = np.sqrt(damping / (2 * np.pi * hz * seconds))
        click.echo(
            f"  {hz:g} Hz, {damping:.0%}: first in {len(firsts)}, mean {ratios.mean():.2%}, spread "
            f"{ratios.std() / bound:.2f} × the bound, covered {covered:.0%}, {false} false; "
            f"least squares {np.mean(plain):.0%}"
        )


def score_nothing(seeds: int) -> None:
    kinds: dict[str, Callable[[Array], Array]] = {
        "white noise": lambda noise: noise,
        "random walks": lambda noise: noise.cumsum(axis=0),
        "trends": lambda noise: noise + np.linspace(0, 7, len(noise))[:, None] ** 2,
        "steps": lambda noise: 0.02 * noise + np.where(np.abs(noise) > 3, noise, 0)[::-1].cumsum(axis=0),
    }
    for name, make in kinds.items():
        records = (make(np.random.default_rng(seed).normal(size=(5000, 1 + seed % 3))) for seed in range(seeds))
        click.echo(f"False modes in {seeds} records of {name}: {sum(len(estimates(rows, 1.0)) for rows in records)}")


def alarm_cycles(seed: int, spells: Sequence[tuple[float, int]]) -> list[float]:
    """When alarms are raised, in cycles, through spells of (damping ratio, cycles) under 30% noise.

    These runs are long, so they go straight to the part of `Analyzer` that raises these alarms.
    """
    random, rate = np.random.default_rng(seed), (10, 14, 20, 30)[seed % 4]
    clean = mode(random, 1 / rate, [(damping, cycles * rate) for damping, cycles in spells]).imag
    rows = clean + 0.3 * clean[: spells[0][1] * rate].std() * random.normal(size=len(clean))
    alarms = OscillationTracker(["x"]).update(Block.of(rows[:, None]))
    return [alarm.sample / rate for alarm in alarms if alarm.state == "active"]


def score_alarms(seeds: int) -> None:
    for calm in (300, 3000):
        runs = [alarm_cycles(seed, [(0.08, calm), (0.01, 200)]) for seed in range(seeds)]
        delays = np.array([next((cycle - calm for cycle in run if cycle > calm), np.inf) for run in runs])
        click.echo(
            f"A fall from 8% to 1% after {calm:,} cycles: found within 60 cycles in {(delays <= 60).sum()} of {seeds} "
            f"runs, with a median of {np.median(delays):.0f}"
        )
    alarmed = sum(bool(alarm_cycles(seed, [(0.06, 10_000)])) for seed in range(seeds))
    click.echo(f"Runs of 10,000 cycles at 6% that raised an alarm: {alarmed} of {seeds}")


def show_modes(name: str, found: Sequence[Oscillation], truth: Sequence[tuple[float, float]]) -> None:
    click.echo(f"{name}: {len(found)} oscillations")
    for hz, damping in truth:
        if each := min(found, key=lambda each: abs(each.frequency_hz - hz), default=None):
            low, high = each.damping_interval
            click.echo(f"  {hz:g} Hz, {damping:.2%}: {each.frequency_hz / hz - 1:+.2%} off, {low:.2%} to {high:.2%}")


def kundur(matrix: Array) -> Array:
    """Twenty minutes at 30 Hz of the four machines' speeds, each driven by white noise, under 10% sensor noise."""
    random, step = np.random.default_rng(0), expm(matrix / 30)
    state, speeds = np.zeros(len(matrix)), np.empty((36_000, 4))
    for row in speeds:
        state = step @ state
        state[4:8] += random.normal(size=4)
        row[:] = state[4:8]
    return with_noise(random, speeds, 0.1)


def fit(path: Path, flags: Sequence[str]) -> Any:
    result = CliRunner().invoke(koopstream, ["fit", str(path), *flags, "--json"])
    if result.exit_code:
        raise click.ClickException(f"fit {path} failed: {result.stderr.strip()}")
    return json.loads(result.stdout)


def score_recordings(folder: Path) -> None:
    storeys = [(hz, 0.02) for hz in (0.890, 2.598, 4.095, 5.261, 6.0)]
    show_modes("Five storeys", estimates(np.load(folder / "five_storeys.npy"), 0.01), storeys)
    grid = [(0.6469, 0.0343), (1.1078, 0.0866), (1.1414, 0.0886)]
    show_modes("Kundur's grid", estimates(kundur(np.load(folder / "kundur_A.npy")), 1 / 30), grid)
    for name, (flags, hz) in RECORDINGS.items():
        report = fit(folder / name, flags)
        leads = [
            f"{found[0]['frequency_hz'] / hz - 1:+.2%} off" if found else "none"
            for found in (report["oscillations"], [each for each in report["modes"] if each["frequency_hz"]])
        ]
        raised = [each for each in report["alarms"] if each["kind"] == "oscillation"]
        alarms = ", ".join(f"{each['frequency_hz']:.4g} Hz {each['cause']} at {each['time']:.5g} s" for each in raised)
        click.echo(f"{name}: {leads[0]}; K's own modes {leads[1]}; alarms: {alarms or 'none'}")


@click.command(help=__doc__)
@click.option("--data", type=click.Path(exists=True, file_okay=False, path_type=Path), help="The recordings' folder.")
@click.option("--quick", is_flag=True, help="Use 2 seeds rather than 40.")
def main(data: Path | None, quick: bool) -> None:
    with threadpool_limits(1):
        for score in (score_plants, score_nothing, score_alarms):
            score(2 if quick else 40)
        if data:
            score_recordings(data)


if __name__ == "__main__":
    main()
