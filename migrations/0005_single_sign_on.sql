CREATE TABLE identity_providers (
    tenant        TEXT PRIMARY KEY REFERENCES tenants ON DELETE CASCADE,
    revision      TEXT NOT NULL, -- new at each change, which ends the sign-ons under way
    settings      TEXT NOT NULL, -- JSON
    client_secret TEXT           -- encrypted by the key registry
);

-- Whom each credential from single sign-on was issued to. A row outlives its credential, since the
-- audit log refers to it.
CREATE TABLE sign_ons (
    credential TEXT PRIMARY KEY,
    tenant     TEXT NOT NULL REFERENCES tenants ON DELETE CASCADE,
    person     TEXT NOT NULL -- JSON
);
CREATE INDEX sign_ons_by_tenant ON sign_ons (tenant);
