"""One measurement, with what it has to be."""

import math
from dataclasses import dataclass

OF_THE_WIRE = "% of the wire"
OF_A_COPY = "% of a whole copy"


@dataclass(frozen=True)
class Figure:
    work: str
    value: float | tuple[float, float]
    """A pair is the lowest and the highest seen."""
    unit: str
    beside: str = ""
    """The limit or baseline, from the same run."""
    at_least: float = -math.inf
    at_most: float = math.inf

    @property
    def values(self):
        return self.value if isinstance(self.value, tuple) else (self.value,)

    @property
    def met(self):
        return all(self.at_least <= value <= self.at_most for value in self.values)

    @property
    def measured(self):
        return self._with_unit(" to ".join(map(number, self.values)))

    @property
    def target(self):
        if self.at_most == math.inf:
            return f"at least {self.at_least:g}"
        if self.at_least == -math.inf:
            return f"at most {self.at_most:g}"
        return f"{self.at_least:g} to {self.at_most:g}"

    def _with_unit(self, text):
        return text + ("" if self.unit.startswith("%") else " ") + self.unit


def number(value):
    """To three digits, or whole."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{round(value, 3):.3g}"
