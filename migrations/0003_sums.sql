-- These are all new tables, because a new column would break the prepared statements of a replica
-- of the release before.

-- The clients that every sum of a campaign without listed members covers. It never changes.
CREATE TABLE lists (
    campaign TEXT PRIMARY KEY REFERENCES campaigns ON DELETE CASCADE,
    clients  TEXT NOT NULL -- JSON
);

CREATE TABLE questions (
    id          TEXT PRIMARY KEY,
    campaign    TEXT NOT NULL REFERENCES campaigns ON DELETE CASCADE,
    question    TEXT NOT NULL,             -- JSON: the request and its vectors
    status      TEXT NOT NULL,
    round       BIGINT,                    -- the latest that has put it to the sites
    attempts    BIGINT NOT NULL DEFAULT 0, -- how many rounds have
    sums        TEXT,                      -- JSON
    failure     TEXT,                      -- JSON
    fingerprint TEXT NOT NULL,
    created_at  BIGINT NOT NULL
);
CREATE INDEX questions_in_order ON questions (campaign, created_at, id);

CREATE TABLE results (
    id         TEXT PRIMARY KEY,
    campaign   TEXT NOT NULL REFERENCES campaigns ON DELETE CASCADE,
    title      TEXT NOT NULL,
    result     TEXT NOT NULL, -- JSON
    created_at BIGINT NOT NULL,
    UNIQUE (campaign, title)
);

CREATE TABLE evaluation_schedules (
    campaign TEXT PRIMARY KEY REFERENCES campaigns ON DELETE CASCADE,
    schedule TEXT NOT NULL -- JSON
);

CREATE TABLE evaluations (
    campaign      TEXT NOT NULL REFERENCES campaigns ON DELETE CASCADE,
    model_version BIGINT NOT NULL,
    evaluation    TEXT NOT NULL, -- JSON
    PRIMARY KEY (campaign, model_version)
);
