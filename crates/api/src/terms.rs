//! What a client can check about a campaign before it goes online.

use keyfold_model::Schema;
use keyfold_privacy::Terms;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use crate::{CampaignState, EvaluationTerms, Weighting};

/// The weakest terms that any of a campaign's rounds can have, as the server reports them.
///
/// They let a client find a mismatch with its policy early. The server is not trusted, so the
/// client must still check each round's descriptor.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct CampaignTerms {
    /// Whether the campaign has started, is paused or has ended.
    pub state: CampaignState,
    /// The fewest clients whose sum may be unmasked.
    pub min_cohort: u32,
    /// The number of clients that may collude with the server without exposing another's update.
    pub colluders: u32,
    /// How much each client counts in the mean.
    pub weighting: Weighting,
    /// The smallest number of bits for each value of an update.
    pub precision: u32,
    /// The smallest range that a tensor can have. Changes are clipped to their tensor's range.
    pub min_range: f64,
    /// The largest number of key holders in a round.
    pub max_key_holders: u32,
    /// The digest of the part of the model that is not trained, if the campaign states one.
    pub frozen_digest: Option<String>,
    /// The `dtype` and `shape` of each tensor, by name. Null until the campaign has a model.
    #[schema(value_type = Option<Object>)]
    pub tensors: Option<Schema>,
    /// The version of the protocol. A server that does not say has version 1 alone.
    pub protocol: Option<u32>,
    /// How the campaign evaluates its model, if it does.
    pub evaluation: Option<EvaluationTerms>,
    /// What a study tells its sites, such as its columns. Null unless the campaign is a study.
    #[schema(value_type = Option<Object>)]
    pub study: Option<Map<String, Value>>,
    /// The terms of differential privacy that every round's descriptor repeats, if there are any.
    #[schema(value_type = Option<Object>)]
    pub privacy: Option<Terms>,
    /// A private campaign's name, for the client's ledger.
    pub name: Option<String>,
}
