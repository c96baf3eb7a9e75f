"""Whether to take part, as far as that can be said without a plan."""

from collections.abc import Iterable

from gateway.site.utility import ProgramSettings
from gateway.utility.entry import Entry, StandDown, Verdict
from gateway.utility.meaning import Meaning
from protocols.grid import Code


def refusal(entry: Entry, program: ProgramSettings | None, meaning: Meaning) -> Verdict | None:
    """Why nobody, not even an operator, can opt in."""
    event = entry.event
    if event.problem:
        return Verdict(False, f"It cannot be acted on: {event.problem}.", code=event.code)
    if program is None:
        reason = f"No program matches {event.program!r}. Add one under [[programs]] to take part."
        return Verdict(False, reason, code=Code.TARGET_MISMATCH)
    if not meaning.understood:
        reason = f"It cannot be acted on: {'; '.join(meaning.unsupported) or 'it has no signal'}."
        return Verdict(False, reason, code=Code.SIGNAL_NOT_SUPPORTED)
    return None


def by_rule(
    entry: Entry, program: ProgramSettings, meaning: Meaning, stand_downs: Iterable[StandDown]
) -> Verdict | None:
    """None if it depends on the evidence."""
    if program.participation == "never":
        return Verdict(False, f"The program {program.name} is set never to take part.")
    if entry.event.test and not program.act_on_tests:
        return Verdict(True, "It is a test, so it is answered and changes no power.")
    if program.participation == "always":
        return Verdict(True, f"The program {program.name} is mandatory.")
    if not meaning.dispatch:
        holds = "Its prices or limits apply as they stand."
        return Verdict(True, holds if meaning.asks else "It asks for no change in power.")
    for absence in stand_downs:
        if absence.start < entry.end and entry.start < absence.end:
            return Verdict(False, f"{absence.by} has stood the depot down for that time.")
    if not program.pays:
        return Verdict(True, "Taking part as far as the fleet can without making a vehicle late.")
    return None


def unproven(program: ProgramSettings, why: str) -> Verdict:
    """The answer until there is evidence: yes, unless failing would cost something."""
    if program.penalty_per_kwh:
        return Verdict(False, f"Declined for now, as a miss is penalised and {why}.")
    return Verdict(True, f"Accepted for now, as a miss costs nothing and {why}.")
