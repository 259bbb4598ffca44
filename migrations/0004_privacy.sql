-- How many rounds of a private campaign each client has been drawn for. The count that protects a
-- client is in its own ledger. This one only tells the coordinator whom to draw, and when to end.
CREATE TABLE attempts (
    campaign TEXT NOT NULL REFERENCES campaigns ON DELETE CASCADE,
    client   TEXT NOT NULL,
    used     BIGINT NOT NULL,
    PRIMARY KEY (campaign, client)
);
CREATE INDEX attempts_by_use ON attempts (campaign, used);

CREATE TABLE private_estimates (
    campaign  TEXT PRIMARY KEY REFERENCES campaigns ON DELETE CASCADE,
    estimates TEXT NOT NULL -- JSON
);

CREATE TABLE question_noise (
    question TEXT PRIMARY KEY REFERENCES questions ON DELETE CASCADE,
    noise    TEXT NOT NULL -- JSON: the standard deviation of the noise in each of its sums
);
