-- Keeps each service's role to its own keys. None of this restricts the owner of the tables.
-- No role is named here, so that a dump can be restored to a server that lacks them.

CREATE OR REPLACE VIEW own_keys WITH (security_barrier) AS
SELECT purpose, owner, secret FROM server_keys
WHERE purpose IN (SELECT purpose FROM service_roles WHERE name = current_user)
   OR has_column_privilege('server_keys'::regclass, 'secret', 'SELECT');

DO $$
DECLARE
    own CONSTANT TEXT := 'purpose IN (SELECT purpose FROM service_roles WHERE name = current_user)';
    keys TEXT;
BEGIN
    -- Changing a table would wait for every reader, so it is done only once.
    IF (SELECT relrowsecurity FROM pg_class WHERE oid = 'server_keys'::regclass) THEN
        RETURN;
    END IF;
    FOREACH keys IN ARRAY ARRAY['master_keys', 'server_keys'] LOOP
        EXECUTE format('ALTER TABLE %I ENABLE ROW LEVEL SECURITY', keys);
        EXECUTE format('CREATE POLICY read_any ON %I FOR SELECT USING (true)', keys);
        EXECUTE format('CREATE POLICY add_own ON %I FOR INSERT WITH CHECK (%s)', keys, own);
    END LOOP;
    EXECUTE format('CREATE POLICY change_own ON server_keys FOR UPDATE USING (%s)', own);
    CREATE POLICY delete_with_campaign ON server_keys FOR DELETE USING (
        purpose <> 'token' AND NOT EXISTS (SELECT 1 FROM campaigns WHERE id = owner)
    );
END $$
