//! A client's steps through a round.
//!
//! Each step consumes the state before it and no state can be cloned, so a client cannot send two
//! different messages for one step, and a secret is wiped by the step that last needs it.
//!
//! | step | call | sends |
//! | --- | --- | --- |
//! | open | [`Client::open`], [`AcceptedRound::receive`] | |
//! | upload | [`AcceptedRound::mask`] | the [`Upload`] |
//! | roll call | [`Prepared::answer`] | a round key |
//! | seal | [`Answered::seal`] | a seal |
//! | response | [`Holder::respond`] | a response |
//!
//! A `sum` round starts with [`Client::open_sum`], [`OfferedSum::accept`] and
//! [`AcceptedSum::contribute`] in place of the first two steps, and a `probe` round with
//! [`Client::probe`].
//!
//! A client of a private campaign calls [`Client::require_privacy`] first. It then masks with
//! [`AcceptedRound::mask_bounded`], and contributes with [`AcceptedSum::contribute_bounded`].

mod open;
mod peers;
mod policy;
mod private;
mod probe;
mod refusal;
mod response;
mod seal;
mod secrets;
mod sum;
mod upload;
mod weights;

use std::collections::HashSet;
use std::sync::Arc;

use keyfold_privacy::Terms;
use uuid::Uuid;

pub use open::{AcceptedRound, ReceiveError, ReceivedModel};
pub use policy::{OfferedTerms, Policy};
pub use private::AgreedPrivacy;
pub use refusal::Refusal;
pub use response::Holder;
pub use seal::{Answered, Prepared};
pub use sum::{AcceptedSum, OfferedSum};
pub use upload::Upload;

use self::weights::DeclaredWeights;
use crate::envelope::ContentKey;
use crate::{CheckedDescriptor, ClientKeys, Descriptor, RoundId, SchemeId, SealTerms};

/// A client's protocol state in one campaign, which lasts from round to round.
#[derive(Debug)]
pub struct Client {
    keys: Arc<ClientKeys>,
    policy: Arc<Policy>,
    campaign: Uuid,
    /// The schemes whose rounds it accepts.
    schemes: Vec<SchemeId>,
    declared: DeclaredWeights,
    /// The rounds that it has accepted, so that a server cannot replay one.
    joined: HashSet<RoundId>,
    /// The terms of privacy that every round must have. Without them, no round may have any.
    privacy: Option<AgreedPrivacy>,
}

/// The client's keys, its policy and the round's terms, which each step passes to the next.
#[derive(Debug)]
struct RoundContext {
    keys: Arc<ClientKeys>,
    policy: Arc<Policy>,
    terms: SealTerms,
}

impl Client {
    /// Makes a client that accepts only rounds of `campaign` that use Keyfold's own scheme.
    pub fn new(keys: Arc<ClientKeys>, policy: Policy, campaign: Uuid) -> Self {
        let (declared, joined) = Default::default();
        let schemes = SchemeId::own().into();
        Self { keys, policy: Arc::new(policy), campaign, schemes, declared, joined, privacy: None }
    }

    /// Accepts rounds of these schemes too. For such a round, the caller gets the update from
    /// [`AcceptedRound::encode`], and runs the scheme's remaining steps itself.
    pub fn allow(&mut self, schemes: impl IntoIterator<Item = SchemeId>) {
        self.schemes.extend(schemes);
    }

    /// Accepts only rounds under these terms of privacy. The caller must have verified them, and
    /// must count each attempt.
    pub fn require_privacy(&mut self, privacy: AgreedPrivacy) {
        self.privacy = Some(privacy);
    }

    /// The conditions that this client checks each round against.
    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    /// Records a weight that is about to be declared to the coordinator. A round may give this
    /// client only a weight that it has declared, unless all clients weigh the same.
    pub fn declare(&mut self, weight: u32) {
        self.declared.declare(weight);
    }

    /// Takes the first step of a round: checks its terms and the `weight` that it gives this
    /// client, and unwraps the model's key.
    pub fn open(
        &mut self,
        descriptor: &[u8],
        weight: u32,
        wrapped_key: &[u8],
    ) -> Result<AcceptedRound, Refusal> {
        let round = CheckedDescriptor::parse_among(&self.schemes, descriptor)?;
        let descriptor = round.descriptor();
        self.check_campaign(descriptor.campaign)?;
        self.check_privacy(descriptor.privacy.as_ref().map(|it| it.terms))?;
        self.policy.check_terms(descriptor)?;

        let max_weight = descriptor.encoding.max_weight;
        if !descriptor.equal_weights {
            self.declared.check(weight)?;
        } else if (weight, max_weight) != (1, 1) {
            return Err(Refusal::UndeclaredWeight(weight));
        }
        if !(1..=max_weight).contains(&weight) {
            return Err(Refusal::WeightAboveMax { weight, max_weight });
        }

        let Descriptor { model, model_key, .. } = *descriptor;
        let content_key =
            ContentKey::unwrap(round.id(), model, model_key, &self.keys, wrapped_key)?;
        let context = self.join(round.seal_terms())?;
        self.declared.round_opened();
        Ok(AcceptedRound { context, round, weight, content_key })
    }

    fn check_campaign(&self, campaign: Uuid) -> Result<(), Refusal> {
        (campaign == self.campaign).then_some(()).ok_or(Refusal::Campaign(campaign))
    }

    fn check_privacy(&self, offered: Option<Terms>) -> Result<(), Refusal> {
        let agreed = self.privacy.map(|it| it.terms);
        (offered == agreed).then_some(()).ok_or(Refusal::OtherPrivacy)
    }

    /// Notes that the client is in a round, unless it has been in that round before.
    fn join(&mut self, terms: &SealTerms) -> Result<RoundContext, Refusal> {
        if !self.joined.insert(terms.round) {
            return Err(Refusal::Repeated);
        }
        Ok(RoundContext {
            keys: self.keys.clone(),
            policy: self.policy.clone(),
            terms: terms.clone(),
        })
    }
}
