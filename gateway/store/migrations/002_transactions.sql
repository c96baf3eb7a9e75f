-- One row for each charging transaction. `id` is also what a 1.6 charger is told to call it.
CREATE TABLE transactions (
    id INTEGER PRIMARY KEY,
    charger_id TEXT NOT NULL,
    connector INTEGER,
    transaction_id TEXT,
    id_tag TEXT,
    started REAL NOT NULL,
    ended REAL,
    reason TEXT,
    charged_kwh REAL NOT NULL,
    discharged_kwh REAL NOT NULL,
    -- Words, separated by spaces, for whatever makes the energy doubtful.
    flags TEXT NOT NULL,
    -- JSON: what it takes to go on with the transaction after a restart.
    state TEXT NOT NULL
);
CREATE INDEX transactions_by_charger ON transactions (charger_id, id);
CREATE INDEX transactions_by_start ON transactions (started);
CREATE INDEX transactions_running ON transactions (id) WHERE ended IS NULL;

-- Chargers that have taken this gateway's fallback, and were cleared of other profiles first.
CREATE TABLE commissioned (charger_id TEXT PRIMARY KEY) WITHOUT ROWID;
