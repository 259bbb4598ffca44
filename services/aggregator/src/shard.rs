//! Adding up one shard of a large round: one part of some members' uploads, still masked.

use std::io;

use keyfold_api::Campaign;
use keyfold_protocol::CheckedDescriptor;
use keyfold_schemes::Scheme;
use keyfold_store::Result;
use keyfold_store::blobs::{Blob, Path};
use keyfold_store::catalog::{Lease, PartialSum, Shard};

use crate::Aggregator;
use crate::sum::{store_error, stored_parts};

impl Aggregator {
    /// Stores a shard's sum, which the job that publishes the round uses in place of its uploads.
    pub(crate) async fn add_up_shard(
        &self,
        campaign: &Campaign,
        scheme: &'static dyn Scheme,
        lease: Lease,
        Shard { part, uploads }: Shard,
    ) -> Result<()> {
        let Some(descriptor) = self.stores.catalog.descriptor(lease).await? else { return Ok(()) };
        let blobs = self.stores.blobs.clone();
        let add = move || {
            let round = CheckedDescriptor::parse_among(&[scheme.id()], &descriptor.0)?;
            let mut contents = blobs.read_each(uploads.iter()).map(|part| Ok(part?));
            scheme.add_parts(&round, part, &stored_parts(&blobs, &uploads), &mut contents)
        };
        let added = tokio::task::spawn_blocking(add).await.map_err(io::Error::from)?;
        let (sum, digest) = added.map_err(store_error)?;

        let path = Path::round(campaign, lease.round).unique("sum");
        let blob = Blob { path: path.clone(), bytes: sum.len() as u64, digest };
        self.stores.blobs.put(&path, sum).await?;
        if self.stores.catalog.finish_shard(lease, &PartialSum { part, blob }).await? {
            tracing::debug!("added up a shard");
        } else {
            tracing::warn!("the lease was lost, so the shard's sum is not used");
            self.stores.blobs.discard(&path).await;
        }
        Ok(())
    }
}
