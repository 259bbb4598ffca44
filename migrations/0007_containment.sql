-- The Postgres role of each service that has one, and the purpose of the keys that it may use.
CREATE TABLE service_roles (
    name    TEXT PRIMARY KEY,
    purpose TEXT NOT NULL
);

-- Services read secrets here. For one with a role, `keyfold migrate` narrows this to its own.
CREATE VIEW own_keys AS SELECT purpose, owner, secret FROM server_keys;

-- What a replica of an earlier release could not cope with, and so waits for the operator.
CREATE TABLE features (
    name TEXT PRIMARY KEY
);
-- No service has ever run on a database that has no master key.
INSERT INTO features SELECT 'model_encryption' WHERE NOT EXISTS (SELECT 1 FROM master_keys);

-- The URL at which a client enrolled, if its sign-in is bound to the deployment.
CREATE TABLE bound_clients (
    client TEXT PRIMARY KEY REFERENCES clients ON DELETE CASCADE,
    url    TEXT NOT NULL
);

-- The URLs at which a tenant's administrators have signed in, or that they have put in invitations.
CREATE TABLE tenant_urls (
    tenant  TEXT NOT NULL REFERENCES tenants ON DELETE CASCADE,
    url     TEXT NOT NULL,
    used_at BIGINT NOT NULL,
    PRIMARY KEY (tenant, url)
);

-- The invitations that are for one campaign alone. A row outlives its campaign, or deleting that
-- would open all the others.
CREATE TABLE invitation_scopes (
    invitation TEXT PRIMARY KEY REFERENCES invitations ON DELETE CASCADE,
    campaign   TEXT NOT NULL
);

CREATE VIEW invitations_with_scopes AS
SELECT invitations.*, campaign FROM invitations LEFT JOIN invitation_scopes ON invitation = id;

-- The invitations that a client has used since it enrolled with one of those.
CREATE TABLE later_invitations (
    client     TEXT NOT NULL REFERENCES clients ON DELETE CASCADE,
    invitation TEXT NOT NULL,
    campaign   TEXT, -- null if it was for the whole tenant
    PRIMARY KEY (client, invitation)
);

-- It has the same columns as before, so replicas of the release before keep to the scopes too.
DROP VIEW eligible;
CREATE VIEW eligible AS
SELECT campaigns.id AS campaign, clients.*
FROM campaigns JOIN clients ON clients.tenant = campaigns.tenant
WHERE clients.revoked_at IS NULL AND CASE campaigns.membership
    WHEN 'open' THEN NOT EXISTS (
        SELECT 1 FROM invitation_scopes AS scopes
        WHERE scopes.invitation = clients.invitation AND scopes.campaign <> campaigns.id
    ) OR EXISTS (
        SELECT 1 FROM later_invitations AS later
        WHERE later.client = clients.id AND COALESCE(later.campaign, campaigns.id) = campaigns.id
    )
    ELSE EXISTS (
        SELECT 1 FROM members WHERE members.campaign = campaigns.id AND members.client = clients.id
    )
END;
