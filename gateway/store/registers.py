"""A transaction's energy, from a register that may restart, change its baseline or lie."""

from dataclasses import dataclass, field
from enum import StrEnum

# A register may rise by this share of the rating, over the time between two readings plus the
# slack, since a timestamp and a register are not read at the same instant. A judgement: with less,
# true energy is left out; with much more, a jump of the register is counted as energy.
_OVERLOAD = 1.25
_SLACK_S = 120.0
# A judgement: a fall this small is rounding, and no new baseline.
_ROUNDING_KWH = 0.1
# A judgement: enough for a charger that switches between counts. With many, any value would fit.
_MOST_BASELINES = 4


class TransactionFlag(StrEnum):
    """Why a transaction's energy or times may be wrong. docs/chargers.md explains each."""

    MIXED_BASELINES = "mixed_baselines"
    IMPLAUSIBLE_STEP = "implausible_step"
    ENERGY_MISMATCH = "energy_mismatch"
    NO_START = "no_start"
    NO_END = "no_end"
    UNMATCHED = "unmatched"
    CLOCK_STEP = "clock_step"


@dataclass(slots=True)
class EnergyRegister:
    """Counts one transaction's energy in one direction, from a charger's register readings.

    Energy is a reading less a baseline, which here is the register's value at zero energy.

    1. Energy never falls, nor rises faster than the rating allows.
    2. A reading that breaks rule 1 on every known baseline starts a new one, and is flagged. The
       step is left out, and later readings count on from there.
    3. The first baseline and the latest few are kept, since a charger may mix its lifetime count
       with a count from zero.
    4. Stamps are by the charger's clock and `now` by ours. Either may be wrong or stepped, so the
       one that shows more time to have passed is believed.
    """

    kwh: float = 0.0
    baselines: list[float] = field(default_factory=list)
    first_stamp: float = 0.0
    stamp: float = 0.0
    heard: float = 0.0

    def fits(self, value_kwh: float, stamp: float, now: float, rated_kw: float) -> float | None:
        """The energy that a value means, if it carries on from a known baseline."""
        most_kwh = self.kwh + self._step_kwh(stamp, now, rated_kw)
        energies = (value_kwh - baseline for baseline in self.baselines)
        return next((e for e in energies if self.kwh - _ROUNDING_KWH <= e <= most_kwh), None)

    def read(
        self, value_kwh: float, stamp: float, now: float, rated_kw: float
    ) -> TransactionFlag | None:
        if not self.baselines:
            self.baselines, self.first_stamp = [value_kwh], stamp
            self.stamp, self.heard = stamp, now
            return None
        if stamp < self.first_stamp and self._extend_back(value_kwh, stamp, rated_kw):
            return None
        flag = None
        energy_kwh = self.fits(value_kwh, stamp, now, rated_kw)
        if energy_kwh is None:
            if stamp <= self.stamp:
                return None  # A repeat of something older.
            # Samples may count from zero although the start gave the lifetime count.
            from_zero = not self.kwh and value_kwh <= self._step_kwh(stamp, now, rated_kw)
            energy_kwh = value_kwh if from_zero else self.kwh
            flag = (
                TransactionFlag.MIXED_BASELINES if from_zero else TransactionFlag.IMPLAUSIBLE_STEP
            )
            first, *later = self.baselines
            self.baselines = [first, *later[2 - _MOST_BASELINES :], value_kwh - energy_kwh]
        # A register that moves seldom may then move by all that has flowed since.
        if flag or energy_kwh > self.kwh:
            self.kwh, self.stamp, self.heard = max(self.kwh, energy_kwh), stamp, now
        return flag

    def continued_by(
        self, later: "EnergyRegister", rated_kw: float
    ) -> tuple["EnergyRegister", TransactionFlag | None]:
        """Join a register that began at a later reading, with no knowledge of this one."""
        if not later.baselines:
            return self, None
        if not self.baselines:
            return later, None
        first_kwh = later.baselines[0]
        flag = self.read(first_kwh, later.first_stamp, later.heard, rated_kw)
        # A first reading that is only repeated lies within what is counted here.
        repeated = later.first_stamp < self.stamp and first_kwh >= self.baselines[0]
        before_kwh = min(self.kwh, first_kwh - self.baselines[0]) if repeated else self.kwh
        baselines = [baseline - before_kwh for baseline in later.baselines]
        kwh, stamp = max(self.kwh, before_kwh + later.kwh), max(self.stamp, later.stamp)
        return EnergyRegister(kwh, baselines, self.first_stamp, stamp, later.heard), flag

    def _step_kwh(self, stamp: float, now: float, rated_kw: float) -> float:
        return _most_kwh(rated_kw, max(stamp - self.stamp, now - self.heard, 0.0))

    def _extend_back(self, value_kwh: float, stamp: float, rated_kw: float) -> bool:
        """The start has come late, after the transaction was first seen mid-way."""
        earlier_kwh = self.baselines[0] - value_kwh
        if not 0 < earlier_kwh <= _most_kwh(rated_kw, self.first_stamp - stamp):
            return False
        self.baselines = [baseline - earlier_kwh for baseline in self.baselines]
        self.kwh, self.first_stamp = self.kwh + earlier_kwh, stamp
        return True


def _most_kwh(rated_kw: float, seconds: float) -> float:
    return _OVERLOAD * rated_kw * (seconds + _SLACK_S) / 3600
