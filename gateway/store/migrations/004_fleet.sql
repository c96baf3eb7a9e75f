-- What the feeds have said of flights, duties, holds and weather, and which duties have begun.
CREATE TABLE agenda (
    kind TEXT NOT NULL,
    key TEXT NOT NULL,
    body TEXT NOT NULL,
    expires REAL NOT NULL,
    PRIMARY KEY (kind, key)
) WITHOUT ROWID;
