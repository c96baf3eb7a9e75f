-- Whether the vehicle had stopped taking power when it left. If not, and its state of charge was not
-- known, need_kwh is only the least that it needed. Null where an earlier release wrote the row.
ALTER TABLE stays ADD COLUMN ended_full INTEGER;

-- What the vehicle stated through its charger, to be set against what happened.
ALTER TABLE stays ADD COLUMN stated_departure REAL;
ALTER TABLE stays ADD COLUMN stated_kwh REAL;
