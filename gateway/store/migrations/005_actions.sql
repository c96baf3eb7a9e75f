-- What was done through the API, and by whom. `text` says it in a sentence.
CREATE TABLE actions (
    time REAL NOT NULL,
    given_by TEXT NOT NULL,
    action TEXT NOT NULL,
    target TEXT,
    expires REAL,
    text TEXT NOT NULL
);
CREATE INDEX actions_by_time ON actions (time);
-- Other systems post all day, and must not crowd people out of the dashboard's log.
CREATE INDEX actions_of_people ON actions (time) WHERE action NOT IN ('feed', 'forecast');
