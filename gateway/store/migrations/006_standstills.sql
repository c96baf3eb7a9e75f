-- The last value on which each meter stood still, so that a restart does not thaw a frozen one.
CREATE TABLE standstills (
    meter TEXT PRIMARY KEY,
    kw REAL NOT NULL,
    since REAL NOT NULL
);
