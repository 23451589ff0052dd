"""The paper's three systems and a small power grid, by the names that the commands use."""

from producers.simulators.base import System
from producers.simulators.burgers import Burgers
from producers.simulators.grid import Grid
from producers.simulators.ring import Ring
from producers.simulators.vanderpol import VanDerPol

__all__ = ["SYSTEMS", "System"]

SYSTEMS: dict[str, type[System]] = {"vdp": VanDerPol, "ring": Ring, "burgers": Burgers, "grid": Grid}
