//! Why a client leaves a round.

use keyfold_model::encoding::{EncodingError, Range, UpdateError};
use keyfold_privacy::TermsError;
use uuid::Uuid;

use crate::{DescriptorError, Identity, KeyError, MessageError};

/// Why a client refuses to go on with a round. It sends nothing more in that round.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// The round's descriptor is not valid, or names a scheme that is not allowed.
    #[error(transparent)]
    Descriptor(#[from] DescriptorError),
    /// The round belongs to this campaign, and not to the one that the client joined.
    #[error("the round belongs to another campaign, {0}")]
    Campaign(Uuid),
    /// One of the round's terms is weaker than the client's policy allows.
    #[error(
        "the round's {term} is {offered}, and this client's policy asks for at least {required}"
    )]
    Policy {
        /// The name of the term, such as `minimum cohort`.
        term: &'static str,
        /// Its value in the round.
        offered: u32,
        /// The least value that the policy accepts.
        required: u32,
    },
    /// The round gives the client a weight that it never declared, or its weights are not all 1
    /// although it says that they are equal.
    #[error("the round gives this client weight {0}, which it did not declare")]
    UndeclaredWeight(u32),
    /// The client's weight is 0, or above the largest that the round can encode.
    #[error("this client's weight, {weight}, is not from 1 to the round's largest, {max_weight}")]
    WeightAboveMax {
        /// The weight that the round gives the client.
        weight: u32,
        /// The largest weight, according to the descriptor.
        max_weight: u32,
    },
    /// The server offered a round that the client had already accepted once.
    #[error("this client has already taken part in the round")]
    Repeated,
    /// The model that arrived is not the one that the descriptor names.
    #[error("the model does not match the digest in the descriptor")]
    ModelDigest,
    /// The model matches its digest, but cannot be read. This holds the reason.
    #[error("the round's model is unusable: {0}")]
    Model(String),
    /// The round's ranges or tied tensors do not fit its model.
    #[error("the round's encoding does not fit its model: {0}")]
    Encoding(#[from] EncodingError),
    /// The client's own update cannot be encoded.
    #[error(transparent)]
    Update(#[from] UpdateError),
    /// The committee has too few or too many key holders.
    #[error("there are {holders} key holders, and there must be from 2 to {most}")]
    Holders {
        /// The size of the committee.
        holders: usize,
        /// The largest size allowed: that of the roster, and at most 1,024.
        most: u32,
    },
    /// The committee is too small to be safe: it needs `holders − colluders > 3·spares`.
    #[error("{holders} key holders are too few for {spares} spares and {colluders} colluders")]
    Spares {
        /// The size of the committee.
        holders: usize,
        /// The number of key holders that may drop out.
        spares: u16,
        /// The number of colluding clients that the round must withstand.
        colluders: u32,
    },
    /// The challenge lists too few or too many clients.
    #[error("the cohort has {members} members, and must have from {least} to {most}")]
    Cohort {
        /// The number of clients that it lists.
        members: usize,
        /// The round's minimum cohort.
        least: u32,
        /// The size of the roster.
        most: u32,
    },
    /// The committee or the cohort repeats this identity, or is not sorted at it.
    #[error("identity {0} is listed twice or out of order")]
    NotDistinct(Identity),
    /// The committee or the cohort includes this identity, which the client has not pinned.
    #[error("identity {0} is not among this client's pinned peers")]
    NotPinned(Identity),
    /// The client pins its peers, but the round's scheme does not identify them.
    #[error("this client pins its peers, and the round's scheme cannot show who they are")]
    CannotPin,
    /// A check of a scheme other than Keyfold's own failed. This holds the reason.
    #[error("{0}")]
    Scheme(String),
    /// The committee or the cohort lists the client with a round key other than its own.
    #[error("this client is listed with a round key that is not its own")]
    ForeignKey,
    /// The client is a key holder, and was challenged with a cohort that it is not in.
    #[error("this key holder is not in the cohort")]
    LeftOut,
    /// A message from the server is not valid.
    #[error(transparent)]
    Message(#[from] MessageError),
    /// The round gives the client a weight that it once declared, but has since replaced.
    #[error("the round gives this client weight {0}, which a newer one has replaced")]
    LapsedWeight(u32),
    /// The policy asks for equal weights, and the round uses declared ones.
    #[error(
        "the round weighs its clients differently, and this client's policy asks for equal weights"
    )]
    UnequalWeights,
    /// A tensor's range can be smaller than the policy allows.
    #[error(
        "the round's range can be as small as {offered}, and this client's policy asks for at \
         least {required}"
    )]
    SmallRange {
        /// The smallest range that a tensor can have.
        offered: Range,
        /// The smallest range that the policy accepts.
        required: Range,
    },
    /// The round has fewer key holders than the policy asks for.
    #[error(
        "the round has at most {offered} key holders, and this client's policy asks for at least \
         {required}"
    )]
    FewHolders {
        /// The largest number of key holders that the round can have.
        offered: u32,
        /// The smallest number that the policy accepts.
        required: u32,
    },
    /// The part of the client's model that is not trained differs from the campaign's.
    #[error(
        "the frozen part of this client's model is not the campaign's: start from the same base \
         model as the campaign's creator"
    )]
    FrozenPart,
    /// The committee has more spares than a `sum` round may, or than the seal's numbers leave room for.
    #[error("the committee has {spares} spares, and this round may have {most} at most")]
    ManySpares {
        /// The number of key holders that may drop out.
        spares: u16,
        /// The largest number allowed.
        most: u16,
    },
    /// A `sum` round is over other sites than this one's list, or than its pins.
    #[error(
        "the round's sites are not this site's list, and totals over two lists would expose the \
         sites in which they differ"
    )]
    OtherList,
    /// The key holders or the cohort of a `sum` round are not exactly the list in its descriptor.
    #[error("the key holders and the cohort of a sum must be all of its list, and nobody else")]
    NotTheList,
    /// The round's terms of privacy are not those with which the client joined the campaign.
    #[error(
        "the round's terms of privacy are not those that the campaign stated when this client joined"
    )]
    OtherPrivacy,
    /// The campaign's terms of privacy fail this client's own accountant.
    #[error("the campaign's terms of privacy do not hold: {0}")]
    Privacy(TermsError),
}

impl From<KeyError> for Refusal {
    fn from(error: KeyError) -> Self {
        Self::Message(error.into())
    }
}
