"""What users run on the mount, and what the terminal does to the same files meanwhile."""

from tests.simulation.programs.clerk import Clerk
from tests.simulation.programs.logger import Logger
from tests.simulation.programs.reader import Reader
from tests.simulation.programs.rival import Rival


def choose_programs(world, dice):
    """Few at a time: a short seed is cheap to run, and to understand."""
    kinds = [(Logger, "L1", 5), (Logger, "LOGS/L2", 1), (Clerk, "C", 6), (Reader, "T", 3)]
    kinds += [(Rival, "K", 1.5)] * world.spooled
    chosen = dice.choices(kinds, [weight for *_, weight in kinds], k=dice.choice([1, 2]))
    return [program(world, name) for program, name, _ in dict.fromkeys(chosen)]
