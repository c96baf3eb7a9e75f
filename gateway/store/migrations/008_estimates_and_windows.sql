-- How much of metered_s holds an estimate for a charger that did not report.
ALTER TABLE slots ADD COLUMN estimated_s REAL NOT NULL DEFAULT 0;

-- The length of the window that set the peak. With it, a peak can be told from its energy after
-- the demand charge has changed. Null where an earlier release wrote the row.
ALTER TABLE peaks ADD COLUMN window_s INTEGER;

-- The system clock less the monotonic one. While that is the same, the host has not been booted
-- and its clock has not been set since the command was given.
ALTER TABLE commands ADD COLUMN clock_offset_s REAL;
