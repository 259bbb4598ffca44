-- What the coordinator has learnt about a campaign's invalid sums.
CREATE TABLE investigations (
    campaign TEXT PRIMARY KEY REFERENCES campaigns ON DELETE CASCADE,
    round    BIGINT NOT NULL, -- the latest round whose result it includes
    state    TEXT NOT NULL    -- JSON
);

CREATE TABLE suspensions (
    campaign   TEXT NOT NULL REFERENCES campaigns ON DELETE CASCADE,
    id         TEXT NOT NULL REFERENCES clients ON DELETE CASCADE,
    detail     TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    PRIMARY KEY (campaign, id)
);
CREATE INDEX suspensions_by_client ON suspensions (id);
