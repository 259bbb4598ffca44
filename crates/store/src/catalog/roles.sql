-- Keeps each service's role to its own keys, and the audit log in order.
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

    -- An entry ahead of its tenant's count, or a count that went back, would make every later entry
    -- collide. Nothing could then be revoked.
    ALTER TABLE audit ENABLE ROW LEVEL SECURITY;
    CREATE POLICY read_any ON audit FOR SELECT USING (true);
    CREATE POLICY add_counted ON audit FOR INSERT
        WITH CHECK (number <= (SELECT audited FROM tenants WHERE id = tenant));
    CREATE FUNCTION refuse_audit_count() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN RAISE ''permission denied: the count of audit entries only goes up by one''; END';
    CREATE TRIGGER count_by_one BEFORE UPDATE OF audited ON tenants FOR EACH ROW
        WHEN (NEW.audited - OLD.audited NOT IN (0, 1)) EXECUTE FUNCTION refuse_audit_count();
END $$
