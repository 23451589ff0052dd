"""Learn a dynamical system while it runs.

The names in `__all__` are the public interface; the modules beneath are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from koopstream.analysis.alarms import Alarm
    from koopstream.analysis.analyzer import Analyzer
    from koopstream.analysis.forecasting.forecast import IntervalForecast
    from koopstream.analysis.forecasting.scoring import Scores
    from koopstream.analysis.oscillations.oscillation import Oscillation
    from koopstream.clients.connection import Connection
    from koopstream.clients.keys import Keys
    from koopstream.clients.publisher import Publisher
    from koopstream.clients.subscriber import Subscriber
    from koopstream.errors import Refused, Rewind
    from koopstream.learning.dictionaries import RBF, Fourier, Linear, Polynomial
    from koopstream.learning.estimator import RecursiveEDMD
    from koopstream.learning.model import Forecast, Model
    from koopstream.learning.modes import Mode
    from koopstream.learning.settings import Settings

__version__ = "0.2.0"

__all__ = [
    "RBF",
    "Alarm",
    "Analyzer",
    "Connection",
    "Forecast",
    "Fourier",
    "IntervalForecast",
    "Keys",
    "Linear",
    "Mode",
    "Model",
    "Oscillation",
    "Polynomial",
    "Publisher",
    "RecursiveEDMD",
    "Refused",
    "Rewind",
    "Scores",
    "Settings",
    "Subscriber",
]

# Loaded on first use: the commands import this package, and `--help` must not wait for numpy.
_HOMES = {
    "analysis.alarms": ("Alarm",),
    "analysis.analyzer": ("Analyzer",),
    "analysis.forecasting.forecast": ("IntervalForecast",),
    "analysis.forecasting.scoring": ("Scores",),
    "analysis.oscillations.oscillation": ("Oscillation",),
    "clients.connection": ("Connection",),
    "errors": ("Refused", "Rewind"),
    "clients.keys": ("Keys",),
    "learning.dictionaries": ("RBF", "Fourier", "Linear", "Polynomial"),
    "learning.estimator": ("RecursiveEDMD",),
    "learning.model": ("Forecast", "Model"),
    "learning.modes": ("Mode",),
    "learning.settings": ("Settings",),
    "clients.publisher": ("Publisher",),
    "clients.subscriber": ("Subscriber",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"koopstream.{home}"), name)
    raise AttributeError(f"module 'koopstream' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
