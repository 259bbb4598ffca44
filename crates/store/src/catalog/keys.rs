//! Stores the services' keys: the public halves, and the secrets that the [`Vault`](crate::Vault)
//! has encrypted.

use keyfold_api::{CampaignId, Time};
use sqlx::any::AnyRow;
use sqlx::{Executor, Row, query};

use super::{Catalog, Columns};
use crate::{Error, Purpose, Result};

/// The public half of a key that signs tokens.
#[derive(Clone, Copy, Debug)]
pub struct TokenKey {
    /// The key's number, which a token names in its `kid` header. A newer key has a higher one.
    pub id: u64,
    /// The Ed25519 public key.
    pub public: [u8; 32],
    /// When its tokens stop being accepted. It is set once a newer key has replaced this one.
    pub expires_at: Option<Time>,
}

impl Catalog {
    /// The public half of `owner`'s key for `purpose`, if it has one yet.
    pub async fn public_key(&self, purpose: Purpose, owner: &str) -> Result<Option<[u8; 32]>> {
        let select = query("SELECT public_key FROM server_keys WHERE purpose = $1 AND owner = $2");
        self.optional(select.bind(purpose.to_string()).bind(owner), public).await
    }

    /// The running campaigns that have no key for `purpose` yet.
    pub async fn campaigns_without_key(&self, purpose: Purpose) -> Result<Vec<CampaignId>> {
        let select = query(
            "SELECT id FROM campaigns WHERE state = 'running'
             AND NOT EXISTS (SELECT 1 FROM server_keys WHERE purpose = $1 AND owner = campaigns.id)",
        );
        self.all(select.bind(purpose.to_string()), |row| row.parse("id")).await
    }

    pub(crate) async fn encrypted_key(
        &self,
        purpose: Purpose,
        owner: &str,
    ) -> Result<Option<Vec<u8>>> {
        let select = query("SELECT secret FROM own_keys WHERE purpose = $1 AND owner = $2");
        let select = select.bind(purpose.to_string()).bind(owner);
        self.optional(select, |row| Ok(row.try_get("secret")?)).await
    }

    /// Every key for `purpose`, as its owner and its encrypted secret.
    pub(crate) async fn encrypted_keys(&self, purpose: Purpose) -> Result<Vec<(String, Vec<u8>)>> {
        let select = query("SELECT owner, secret FROM own_keys WHERE purpose = $1");
        let read = |row: &AnyRow| Ok((row.text("owner")?, row.try_get("secret")?));
        self.all(select.bind(purpose.to_string()), read).await
    }

    /// Replaces a stored secret with the same secret encrypted under another master key.
    pub(crate) async fn rewrap_key(
        &self,
        purpose: Purpose,
        owner: &str,
        encrypted: Vec<u8>,
    ) -> Result<()> {
        let update = query("UPDATE server_keys SET secret = $3 WHERE purpose = $1 AND owner = $2");
        update.bind(purpose.to_string()).bind(owner).bind(encrypted).execute(&self.pool).await?;
        Ok(())
    }

    /// Records that the master keys with these ids are used for `purpose`.
    ///
    /// It fails if one of them is used for another purpose. It also fails if the purpose already
    /// has master keys and none of these is among them, since the service is then misconfigured.
    pub(crate) async fn claim_master_keys(&self, purpose: Purpose, ids: &[String]) -> Result<()> {
        let mut transaction = self.pool.begin().await?;
        // Lock the whole table: services start together, and there may be no row to lock yet.
        if self.is_postgres {
            transaction.execute("LOCK TABLE master_keys IN EXCLUSIVE MODE").await?;
        }
        let (mut has_any, mut has_ours) = (false, false);
        for row in query("SELECT * FROM master_keys").fetch_all(&mut *transaction).await? {
            let is_ours = ids.contains(&row.text("id")?);
            if row.text("purpose")? == purpose.to_string() {
                (has_any, has_ours) = (true, has_ours || is_ours);
            } else if is_ours {
                return Err(Error::SharedMasterKey);
            }
        }
        if has_any && !has_ours {
            return Err(Error::MasterKey(purpose));
        }
        for id in ids {
            let insert = query("INSERT INTO master_keys VALUES ($1, $2) ON CONFLICT DO NOTHING");
            insert.bind(id).bind(purpose.to_string()).execute(&mut *transaction).await?;
        }
        Ok(transaction.commit().await?)
    }

    /// The keys whose tokens are accepted, oldest first.
    pub async fn token_keys(&self, now: Time) -> Result<Vec<TokenKey>> {
        let select = query(
            "SELECT owner, public_key, expires_at FROM server_keys
             WHERE purpose = 'token' AND (expires_at IS NULL OR expires_at > $1)",
        );
        let read = |row: &AnyRow| {
            let (public, expires_at) = (public(row)?, row.nullable("expires_at", Columns::time)?);
            // This skips the issuer's root key, which has the same purpose but no number.
            Ok(row.parse("owner").ok().map(|id| TokenKey { id, public, expires_at }))
        };
        let keys = self.all(select.bind(now.timestamp_millis()), read).await?;
        let mut keys = Vec::from_iter(keys.into_iter().flatten());
        keys.sort_by_key(|key| key.id);
        Ok(keys)
    }

    /// Makes a signing key expire at `until`, unless it already expires sooner.
    pub async fn retire_token_key(&self, id: u64, until: Time) -> Result<()> {
        let update = query(
            "UPDATE server_keys SET expires_at = $2
             WHERE purpose = 'token' AND owner = $1 AND (expires_at IS NULL OR expires_at > $2)",
        );
        update.bind(id.to_string()).bind(until.timestamp_millis()).execute(&self.pool).await?;
        Ok(())
    }

    /// Stores a key, unless `owner` already has one for `purpose`.
    pub(crate) async fn add_key(
        &self,
        purpose: Purpose,
        owner: &str,
        public: [u8; 32],
        encrypted: Vec<u8>,
    ) -> Result<()> {
        query(
            "INSERT INTO server_keys (purpose, owner, public_key, secret, created_at)
             VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING",
        )
        .bind(purpose.to_string())
        .bind(owner)
        .bind(hex::encode(public))
        .bind(encrypted)
        .bind(chrono::Utc::now().timestamp_millis())
        .execute(&self.pool)
        .await?;
        Ok(())
    }
}

fn public(row: &AnyRow) -> Result<[u8; 32]> {
    hex::FromHex::from_hex(row.text("public_key")?).map_err(Error::corrupt)
}
