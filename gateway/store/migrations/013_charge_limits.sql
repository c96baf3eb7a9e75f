-- The state of charge at which the vehicle last stopped taking power, and the highest that it
-- reached. They show a charge limit of its own. Null where that was not seen.
ALTER TABLE stays ADD COLUMN stopped_soc REAL;
ALTER TABLE stays ADD COLUMN highest_soc REAL;
