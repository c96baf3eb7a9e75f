"""Breaks a finished fleet study down by vehicle and by kind."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate

from gateway.studies.fleet_outcome import FleetOutcome, KindFigures, LateDuty, VehicleFigures
from optimizer.arrays import Floats
from simulators.fleet.model import FinishedDuty, SimulatedVehicle
from simulators.fleet.ramp import Ramp


def breakdown(ramp: Ramp, soc: Floats, late: Sequence[LateDuty]) -> FleetOutcome:
    """`soc` is by vehicle, at the start of each step and after the last duty."""
    work: dict[str, list[FinishedDuty]] = defaultdict(list)
    for done in ramp.tally.done:
        work[done.vehicle].append(done)
    vehicles = [
        _of_vehicle(tug, path, work[tug.id], late)
        for tug, path in zip(ramp.tugs.values(), soc, strict=True)
    ]
    kinds = dict.fromkeys(vehicle.kind for vehicle in vehicles)
    return FleetOutcome([_of_kind(kind, ramp, vehicles, late) for kind in kinds], vehicles, late)


def _of_vehicle(
    tug: SimulatedVehicle, soc: Floats, work: Sequence[FinishedDuty], late: Sequence[LateDuty]
) -> VehicleFigures:
    return VehicleFigures(
        tug.id,
        tug.kind,
        duties=len(work),
        late_duties=sum(duty.vehicle == tug.id for duty in late),
        working_hours=round(sum(done.end - done.start for done in work) / 3600, 2),
        used_kwh=round(sum((done.energy_kwh for done in work), 0.0), 1),
        plug_ins=tug.plug_ins,
        reserve_breaches=tug.reserve_breaches,
        start_soc=round(float(soc[0]), 3),
        lowest_soc=round(min(float(soc.min()), tug.lowest_soc), 3),
        end_soc=round(float(soc[-1]), 3),
        drawn_down_kwh=round(float(soc[0] - soc[-1]) * tug.battery.capacity_kwh, 1) + 0.0,
    )


def _of_kind(
    kind: str, ramp: Ramp, fleet: Sequence[VehicleFigures], late: Sequence[LateDuty]
) -> KindFigures:
    vehicles = [vehicle for vehicle in fleet if vehicle.kind == kind]
    own_late = [duty for duty in late if duty.kind == kind]
    undone = sum(task.kind == kind for task in (*ramp.tally.lapsed, *ramp.undone))
    work = [done for done in ramp.tally.done if done.task.kind == kind]
    changes = sorted(change for done in work for change in ((done.start, 1), (done.end, -1)))
    return KindFigures(
        kind,
        len(vehicles),
        most_at_once=max(accumulate(change for _, change in changes), default=0),
        duties=len(work) + undone,
        late_duties=len(own_late),
        late_minutes=round(sum((duty.late_minutes or 0.0 for duty in own_late), 0.0), 1),
        undone_duties=undone,
        working_hours=round(sum(vehicle.working_hours for vehicle in vehicles), 2),
        used_kwh=round(sum(vehicle.used_kwh for vehicle in vehicles), 1),
        plug_ins=sum(vehicle.plug_ins for vehicle in vehicles),
        reserve_breaches=sum(vehicle.reserve_breaches for vehicle in vehicles),
        lowest_soc=min(vehicle.lowest_soc for vehicle in vehicles),
        drawn_down_kwh=round(sum(vehicle.drawn_down_kwh for vehicle in vehicles), 1) + 0.0,
    )
