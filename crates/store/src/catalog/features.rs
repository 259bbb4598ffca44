//! Stores which features the operator has turned on. A replica of an earlier release could not cope
//! with one, so an existing deployment starts without them.

use sqlx::query;

use super::Catalog;
use crate::Result;

impl Catalog {
    /// Whether new models are encrypted in the blob store. If not, none is.
    pub async fn encrypts_models(&self) -> Result<bool> {
        let select = query("SELECT name FROM features WHERE name = 'model_encryption'");
        Ok(self.optional(select, |_| Ok(())).await?.is_some())
    }

    /// Has every later model encrypted. This cannot be undone.
    pub async fn start_encrypting_models(&self) -> Result<()> {
        let insert =
            query("INSERT INTO features VALUES ('model_encryption') ON CONFLICT DO NOTHING");
        insert.execute(&self.pool).await?;
        Ok(())
    }
}
