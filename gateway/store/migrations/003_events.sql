-- Utility events with their decisions and settlements, and operators' stand-downs, as JSON.
-- `ends` is null while an event has no end.
CREATE TABLE utility_events (
    source TEXT NOT NULL,
    id TEXT NOT NULL,
    received REAL NOT NULL,
    ends REAL,
    record TEXT NOT NULL,
    PRIMARY KEY (source, id, received)
);

CREATE TABLE stand_downs (
    id TEXT PRIMARY KEY,
    ends REAL NOT NULL,
    record TEXT NOT NULL
);
