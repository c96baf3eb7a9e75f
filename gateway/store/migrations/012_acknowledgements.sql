-- When somebody acknowledged an alarm, and the name of their token.
ALTER TABLE alarms ADD COLUMN acknowledged REAL;
ALTER TABLE alarms ADD COLUMN acknowledged_by TEXT;
-- A start reads the alarms that were on.
CREATE INDEX alarms_on ON alarms (since) WHERE cleared IS NULL;
