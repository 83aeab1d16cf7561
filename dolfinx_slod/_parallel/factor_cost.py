"""What a Cholesky factor by MUMPS costs, in seconds of one core. Only ratios of times decide."""

from dataclasses import dataclass

#: The rate of its arithmetic, in flop/s.
FLOPS = 2.5e10
# Its analysis, which one rank does, for each unknown and for each nonzero of the matrix.
_EACH_UNKNOWN, _EACH_NONZERO = 4e-6, 1e-7
# A solve, for each entry of the factor and for each unknown: the first column, and a further one.
_FIRST, _FURTHER = (1.6e-9, 1.6e-7), (1.4e-10, 2e-8)
_ENTRY_BYTES = 12


@dataclass(frozen=True)
class FactorCost:
    """The sizes of a matrix, and the entries and flops of its factor."""

    unknowns: float
    nonzeros: float
    entries: float
    flops: float

    @property
    def bytes(self) -> float:
        """Its memory on all ranks."""
        return _ENTRY_BYTES * self.entries

    def making(self, ranks: int = 1) -> float:
        """The time to make it."""
        analysis = _EACH_UNKNOWN * self.unknowns + _EACH_NONZERO * self.nonzeros
        return analysis + self.flops / (ranks * FLOPS)

    def solving(self, columns: int = 1) -> float:
        """The time to solve for so many columns at once."""
        each, overhead = (a + b * (columns - 1) for a, b in zip(_FIRST, _FURTHER, strict=True))
        return each * self.entries + overhead * self.unknowns
