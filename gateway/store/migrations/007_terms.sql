-- The most that each outlet may hold from the gateway: its longest lease, the powers that a lease
-- may name, and its stored fallback. They outlive a change of the site file.
CREATE TABLE terms (
    outlet_id TEXT PRIMARY KEY,
    lease_s REAL NOT NULL,
    max_kw REAL NOT NULL,
    max_discharge_kw REAL NOT NULL,
    fallback_kw REAL NOT NULL
);
