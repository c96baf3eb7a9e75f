-- Times are Unix seconds. Import is positive.

-- Energy in each five minutes. metered_s says how much of that time the site meter covered.
CREATE TABLE slots (
    start INTEGER PRIMARY KEY,
    site_kwh REAL NOT NULL,
    load_kwh REAL NOT NULL,
    metered_s REAL NOT NULL,
    charged_kwh REAL NOT NULL,
    discharged_kwh REAL NOT NULL,
    solar_kwh REAL NOT NULL,
    solar_s REAL NOT NULL
);

-- Mean power by quarter hour from `depot-gateway import`. What the gateway metered outranks it.
CREATE TABLE imported_power (
    series TEXT NOT NULL CHECK (series IN ('load', 'solar')),
    start INTEGER NOT NULL,
    kw REAL NOT NULL,
    PRIMARY KEY (series, start)
) WITHOUT ROWID;

CREATE TABLE peaks (
    period TEXT NOT NULL,
    charge TEXT NOT NULL,
    kw REAL NOT NULL,
    start REAL NOT NULL,
    PRIMARY KEY (period, charge)
);

-- Finished stays, seen or imported, for the forecast of arrivals.
CREATE TABLE stays (
    outlet_id TEXT NOT NULL,
    vehicle_id TEXT,
    arrival REAL NOT NULL,
    departure REAL NOT NULL,
    need_kwh REAL NOT NULL,
    arrival_soc REAL,
    PRIMARY KEY (outlet_id, arrival)
);
CREATE INDEX stays_by_departure ON stays (departure);

-- Every override, with who gave it. The last row of a kind and target is the one in force.
CREATE TABLE commands (
    id INTEGER PRIMARY KEY,
    kind TEXT NOT NULL,
    target TEXT NOT NULL,
    value REAL NOT NULL,
    given_by TEXT NOT NULL,
    issued REAL NOT NULL,
    expires REAL NOT NULL
);
CREATE INDEX commands_by_kind ON commands (kind, target, id);

CREATE TABLE alarms (
    kind TEXT NOT NULL,
    subject TEXT NOT NULL,
    message TEXT NOT NULL,
    since REAL NOT NULL,
    cleared REAL,
    PRIMARY KEY (since, kind, subject)
);
