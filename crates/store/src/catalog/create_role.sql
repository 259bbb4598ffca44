-- Creates the role in the setting keyfold.role unless it exists, and checks that it can be limited.
DO $$
DECLARE
    wanted TEXT := current_setting('keyfold.role');
BEGIN
    IF NOT EXISTS (SELECT 1 FROM pg_roles WHERE rolname = wanted) THEN
        BEGIN
            EXECUTE format('CREATE ROLE %I LOGIN PASSWORD %L', wanted, NULLIF(current_setting('keyfold.password'), ''));
        EXCEPTION
            -- Roles belong to the whole server, so another database's migration may have been first.
            WHEN duplicate_object OR unique_violation THEN NULL;
            -- The original error would put the password in the server's log.
            WHEN OTHERS THEN RAISE 'the role % is missing, and could not be created (%): create it', wanted, SQLERRM;
        END;
    END IF;
    IF pg_has_role(wanted, (SELECT relowner FROM pg_class WHERE oid = 'server_keys'::regclass), 'MEMBER') THEN
        RAISE 'the role % has the rights of the tables'' owner: give the service a role of its own', wanted;
    END IF;
END $$
