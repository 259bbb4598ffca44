//! The input of aggregation jobs, and how a large round is split into shards.

use std::collections::BTreeMap;

use keyfold_api::Opaque;
use keyfold_protocol::Identity;
use serde::{Deserialize, Serialize};

use crate::blobs::Blob;
use crate::{Error, Result};

/// The smallest cohort that is split into shards. A shard's sum costs an extra write and read,
/// which is not worth it for fewer uploads.
const MIN_UPLOADS_TO_SHARD: usize = 8;
/// About how many clients' uploads one shard adds up.
const GROUP_SIZE: usize = 64;
/// About the most shards that a round is split into. Beyond that, each one takes more clients.
const TARGET_SHARDS: usize = 64;

/// The input of a round's final job. It is self-contained, so the round can be finished even if the
/// live store is lost.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Work {
    /// The round's descriptor, which has its terms and the size of its roster.
    pub descriptor: Opaque,
    /// The encoded committee, which names the round's key holders.
    pub committee: Opaque,
    /// What each client in the cohort sent, apart from its upload.
    pub cohort: Vec<Contribution>,
    /// The key holders' encoded responses to the challenge, by their identities.
    pub responses: BTreeMap<Identity, Opaque>,
    /// The blobs of those that are too long to hold here, as only version 2's can be.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub stored_responses: BTreeMap<Identity, Blob>,
    /// For each part of the update, the blobs whose sum is the cohort's: uploads, or shards'
    /// partial sums. A blob's digest here is the one that is stored at the end of that blob.
    pub parts: Vec<Vec<Blob>>,
    /// The key of the campaign's stored models, wrapped for the aggregator, if they are encrypted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub storage_key: Option<Opaque>,
    /// Whether only one aggregator can read the uploads, so that shards would be of no use.
    #[serde(skip)]
    pub is_local: bool,
}

/// What one client in the cohort sent, apart from its upload.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Contribution {
    /// The client's weight in the mean.
    pub weight: u32,
    /// The encoded key that the client sent for this round.
    pub round_key: Opaque,
    /// The blob with the client's message from the seal phase.
    pub seal: Blob,
}

/// A job that adds up one part of some clients' uploads, without unmasking them.
///
/// Seals are never sharded. A stored sum of seals, with the aggregator's pads removed, would let
/// anyone who can read the stores unmask the round's sum.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Shard {
    /// The index of the part of the update.
    pub part: u32,
    /// That part of each upload that is to be added.
    #[serde(rename = "terms")]
    pub uploads: Vec<Blob>,
}

/// The result of a [`Shard`]: the sum of its uploads, still masked.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PartialSum {
    /// The index of the part of the update.
    pub part: u32,
    /// Where the sum is stored.
    pub blob: Blob,
}

impl Work {
    /// Moves the uploads out of `parts` into shards. Returns none if the round is too small to
    /// split.
    pub(super) fn split(&mut self) -> Vec<Shard> {
        let (members, parts) = (self.parts.first().map_or(0, Vec::len), self.parts.len());
        let groups = members.div_ceil(GROUP_SIZE).min(TARGET_SHARDS.div_ceil(parts.max(1)));
        if self.is_local || members < MIN_UPLOADS_TO_SHARD || groups * parts == 1 {
            return Vec::new();
        }
        let mut shards = Vec::new();
        for (part, uploads) in (0..).zip(&mut self.parts) {
            for uploads in std::mem::take(uploads).chunks(members.div_ceil(groups)) {
                shards.push(Shard { part, uploads: uploads.into() });
            }
        }
        shards
    }

    /// Whether the uploads have been moved into shards.
    pub(super) fn is_split(&self) -> bool {
        self.parts.iter().any(Vec::is_empty)
    }

    /// Puts the shards' partial sums into `parts`, in place of the uploads that were split off.
    pub(super) fn join(&mut self, sums: Vec<PartialSum>) -> Result<()> {
        for PartialSum { part, blob } in sums {
            let uploads = self.parts.get_mut(part as usize);
            uploads.ok_or_else(|| Error::corrupt("a shard is of no part"))?.push(blob);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use keyfold_protocol::Digest;

    use super::*;
    use crate::blobs::Path;

    #[test]
    fn each_part_of_each_upload_is_added_once_and_shards_stay_few() {
        let cases = [
            (7, 9, 0),
            (64, 1, 0),
            (65, 1, 2),
            (8, 3, 3),
            (700, 1, 11),
            (6400, 2, 64),
            (200, 90, 90),
        ];
        for (members, parts, expected) in cases {
            let blob = |part, member| Blob {
                path: Path(format!("{part}/{member}")),
                bytes: 1,
                digest: Digest([0; 32]),
            };
            let all =
                (0..parts).map(|part| (0..members).map(|member| blob(part, member)).collect());
            let all: Vec<Vec<_>> = all.collect();
            let mut work = Work { parts: all.clone(), ..Work::default() };
            let shards = work.split();
            assert_eq!(shards.len(), expected, "{members} members, {parts} parts");
            for Shard { part, uploads } in shards {
                work.join(uploads.into_iter().map(|blob| PartialSum { part, blob }).collect())
                    .unwrap();
            }
            assert!(work.parts == all);
        }
    }
}
