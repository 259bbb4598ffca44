//! The rows behind the [`Vault`](crate::Vault).

use keyfold_api::CampaignId;
use sqlx::{Row, query};

use super::{Catalog, Columns};
use crate::{Error, Purpose, Result};

impl Catalog {
    pub async fn public_key(&self, purpose: Purpose, owner: &str) -> Result<Option<[u8; 32]>> {
        let select = query("SELECT public_key FROM server_keys WHERE purpose = $1 AND owner = $2");
        let read = |row: &_| {
            hex::FromHex::from_hex(Columns::text(row, "public_key")?).map_err(Error::corrupt)
        };
        self.optional(select.bind(purpose.to_string()).bind(owner), read).await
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
        let select = query("SELECT secret FROM server_keys WHERE purpose = $1 AND owner = $2");
        self.optional(
            select.bind(purpose.to_string()).bind(owner),
            |row| Ok(row.try_get("secret")?),
        )
        .await
    }

    /// Records which master key guards `purpose`, unless either is already spoken for.
    pub(crate) async fn claim_master_key(&self, purpose: Purpose, id: &str) -> Result<()> {
        let insert =
            query("INSERT INTO master_keys (id, purpose) VALUES ($1, $2) ON CONFLICT DO NOTHING");
        insert.bind(id).bind(purpose.to_string()).execute(&self.pool).await?;
        let select = query("SELECT purpose FROM master_keys WHERE id = $1").bind(id);
        match self.optional(select, |row| row.text("purpose")).await? {
            Some(guarded) if guarded == purpose.to_string() => Ok(()),
            Some(_) => Err(Error::SharedMasterKey),
            None => Err(Error::MasterKey(purpose)),
        }
    }

    /// Does nothing if the owner already has such a key.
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
