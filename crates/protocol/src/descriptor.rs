//! The descriptor, which states a round's terms so that every party works from the same ones.

use keyfold_model::Schema;
use keyfold_model::encoding::private::{PrivacyError, PrivateTraining};
use keyfold_model::encoding::{Encoding, EncodingError, Layout, PRECISIONS, Range};
use keyfold_model::numbers::{Vector, VectorError};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::{
    Digest, ExchangeKey, MAX_HOLDERS, MAX_PROBE_ROSTER, Packing, RoundId, SealShape, SealTerms,
    Version, residues,
};

/// The largest roster. Clients are numbered from 1, and the numbers must be distinct and non-zero
/// modulo 65521, the modulus of pads.
pub const MAX_ROSTER: u32 = residues::MODULUS - 1;

/// The longest descriptor of a `sum` or a `probe` round. An evaluation's can reach 2.5 MB.
const MAX_BYTES: usize = 4 << 20;

/// The secure-aggregation scheme that a round uses, and the version of its formats.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SchemeId {
    /// The scheme's name, such as `keyfold`.
    pub name: String,
    /// Raised by any change to the formats that a reader must understand.
    pub version: u32,
}

impl SchemeId {
    /// One version of the scheme that this crate implements.
    pub fn keyfold(version: Version) -> Self {
        Self { name: "keyfold".into(), version: version as u32 }
    }

    /// The first version of the scheme of this name.
    pub fn named(name: impl ToString) -> Self {
        Self { name: name.to_string(), version: 1 }
    }

    /// Every version of the scheme that this crate implements.
    pub(crate) fn own() -> [Self; 2] {
        [Version::One, Version::Two].map(Self::keyfold)
    }

    /// The version of its headers and labels. Other schemes share those of version 1.
    pub fn formats(&self) -> Version {
        if *self == Self::keyfold(Version::Two) { Version::Two } else { Version::One }
    }
}

/// What a round is for. A descriptor of version 2 states it, so that none can be read as both.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RoundKind {
    /// Clients train the model, and the round publishes the next version.
    Train,
    /// Sites answer a request with exact numbers, and the round publishes their sums.
    Sum,
    /// Clients send zeros, and the round shows whether those add up.
    Probe,
}

/// The terms of one `train` round. It is sent as JSON, and the hash of those exact bytes is the round's id.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Descriptor {
    /// The scheme, which decides how the other fields are read.
    pub scheme: SchemeId,
    /// The id of the campaign that the round belongs to.
    pub campaign: Uuid,
    /// The round's number in its campaign.
    pub round: u64,
    /// Fresh random bytes, so that no two rounds have the same id.
    #[serde(with = "hex")]
    pub nonce: [u8; 32],
    /// The coordinator's public key (the paper's β_0), with which clients unwrap the model's key.
    pub model_key: ExchangeKey,
    /// The aggregator's public key (the paper's β). The sum cannot be unmasked without its secret.
    pub opening_key: ExchangeKey,
    /// The model that clients train in this round.
    pub model: ModelRef,
    /// The campaign's settings, which are passed to each trainer.
    pub settings: serde_json::Map<String, serde_json::Value>,
    /// n, the number of clients on the roster.
    pub roster: u32,
    /// The fewest clients whose sum may be unmasked.
    pub min_cohort: u32,
    /// c, the number of colluding clients to withstand.
    pub colluders: u32,
    /// Whether every client has weight 1, rather than the one it declared.
    pub equal_weights: bool,
    /// How updates are turned into integers.
    pub encoding: Encoding,
    /// The digest of the campaign's public parameters, in a scheme that has any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub parameters: Option<Digest>,
    /// In version 2, `train`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kind: Option<RoundKind>,
    /// In version 2, the vectors that hold the metrics and integer scalars.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub vectors: Vec<Vector>,
    /// In a campaign with differential privacy, its terms and how units are bounded.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub privacy: Option<PrivateTraining>,
}

/// A reference to the model that a round starts from, by which a client checks what it downloads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ModelRef {
    /// The model's version in its campaign.
    pub version: u64,
    /// The length of its safetensors file.
    pub bytes: u64,
    /// The hash of that file.
    pub digest: Digest,
}

/// Why a round's descriptor is rejected.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DescriptorError {
    /// It is not JSON with the expected fields. This holds the parser's message.
    #[error("the descriptor is malformed: {0}")]
    Malformed(String),
    /// It is a `sum` or a `probe` round's, and too long.
    #[error("the descriptor has {0} bytes, and the limit is {MAX_BYTES}")]
    TooLong(usize),
    /// It names a scheme or a version that the reader does not accept.
    #[error(
        "the round uses version {} of scheme {:?}, which is unknown here or has not been allowed",
        .0.version, .0.name
    )]
    Scheme(SchemeId),
    /// Its numbers of clients contradict each other, or exceed the largest roster.
    #[error(
        "the round breaks colluders + 2 ≤ minimum cohort ≤ roster ≤ {MAX_ROSTER}, with \
         {colluders}, {min_cohort} and {roster}"
    )]
    Sizes {
        /// The number of colluding clients that the round claims to withstand.
        colluders: u32,
        /// The fewest clients whose sum it may unmask.
        min_cohort: u32,
        /// The number of clients on its roster.
        roster: u32,
    },
    /// Its precision is not supported, or is too high for sums over its roster to be exact.
    #[error("{roster} clients cannot add up values of {precision} bits")]
    Precision {
        /// The number of bits in each value.
        precision: u32,
        /// The number of clients on the roster.
        roster: u32,
    },
    /// It is not of the kind of round for which the client was called.
    #[error("the descriptor is that of another kind of round")]
    Kind,
    /// Its vectors of exact numbers are not valid.
    #[error(transparent)]
    Vectors(#[from] VectorError),
    /// The list of a `sum` round is too long, or its identities are not sorted and distinct.
    #[error("the round's list must be up to {MAX_HOLDERS} distinct identities, in order")]
    List,
    /// A probe's roster is empty or too large.
    #[error("a probe has from 1 to {MAX_PROBE_ROSTER} clients, and not {0}")]
    ProbeRoster(u32),
    /// Its terms of privacy are not valid, or do not fit the rest of it.
    #[error(transparent)]
    Privacy(#[from] PrivacyError),
}

/// A descriptor that has been parsed and checked, with the id and the packing that follow from it.
#[derive(Clone, Debug)]
pub struct CheckedDescriptor {
    descriptor: Descriptor,
    packing: Packing,
    seal_terms: SealTerms,
}

impl Descriptor {
    /// Encodes the descriptor as JSON. Keep these bytes, since the round's id is their hash.
    pub fn to_bytes(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("a descriptor's maps have strings for keys")
    }

    /// The smallest size at which any element of a client's change is cut off.
    pub(crate) fn least_range(&self) -> Range {
        match &self.privacy {
            Some(PrivateTraining { terms, clip, .. }) => Range::within(
                clip * PrivateTraining::range_in_clips(terms, self.encoding.precision),
            ),
            None => self.encoding.ranges.values().copied().min().unwrap_or(Range::MAX),
        }
    }

    /// Checks that the rest of a private round is as its terms of privacy say.
    fn check_privacy(&self, privacy: &PrivateTraining) -> Result<(), PrivacyError> {
        privacy.check(&self.encoding)?;
        PrivacyError::unless_all([
            ("version", self.scheme.formats() == Version::Two),
            ("minimum cohort", self.min_cohort == privacy.terms.min_cohort),
            ("colluders", self.colluders == privacy.terms.colluders),
            ("weights", self.equal_weights),
            ("vectors", self.vectors == privacy.vectors()),
        ])
    }
}

impl CheckedDescriptor {
    /// Parses and checks the descriptor of a round of Keyfold's own scheme.
    pub fn parse(bytes: &[u8]) -> Result<Self, DescriptorError> {
        Self::parse_among(&SchemeId::own(), bytes)
    }

    /// Like [`Self::parse`], but accepts any of `schemes`. They must share Keyfold's descriptor and
    /// encoding.
    pub fn parse_among(schemes: &[SchemeId], bytes: &[u8]) -> Result<Self, DescriptorError> {
        let (id, descriptor): (_, Descriptor) = parse_as(RoundKind::Train, schemes, bytes)?;
        let Descriptor { colluders, min_cohort, roster, opening_key, .. } = descriptor;
        check_sizes(colluders, min_cohort, roster)?;
        let precision = descriptor.encoding.precision;
        let packing = Packing::new(precision, roster)
            .filter(|_| PRECISIONS.contains(&precision))
            .ok_or(DescriptorError::Precision { precision, roster })?;
        descriptor.privacy.iter().try_for_each(|privacy| descriptor.check_privacy(privacy))?;

        let (shape, vectors) = match id.version {
            Version::One => (SealShape::KEY, Vec::new()),
            Version::Two => (SealShape::of(true, &descriptor.vectors)?, descriptor.vectors.clone()),
        };
        let seal_terms = SealTerms {
            round: id,
            opening_key,
            roster,
            min_cohort,
            colluders,
            shape,
            vectors,
            list: None,
            privacy: descriptor.privacy.as_ref().map(PrivateTraining::seal),
        };
        Ok(Self { descriptor, packing, seal_terms })
    }

    /// The hash of the bytes that were parsed.
    pub fn id(&self) -> RoundId {
        self.seal_terms.round
    }

    /// The round's terms.
    pub fn descriptor(&self) -> &Descriptor {
        &self.descriptor
    }

    /// The packing for the round's precision and roster.
    pub fn packing(&self) -> Packing {
        self.packing
    }

    /// The terms of the steps from the roll call on.
    pub fn seal_terms(&self) -> &SealTerms {
        &self.seal_terms
    }

    /// Lays out the upload for a model with these tensors, if the round's encoding fits it.
    pub fn layout(&self, schema: Schema) -> Result<Layout, EncodingError> {
        let encoding = self.descriptor.encoding.clone();
        if let Some(privacy) = &self.descriptor.privacy {
            return Layout::private(schema, encoding, privacy.clone());
        }
        let layout = Layout::new(schema, encoding)?;
        match self.id().version {
            Version::One => Ok(layout),
            Version::Two if layout.sealed_vectors() == self.descriptor.vectors => {
                Ok(layout.without_limbs())
            }
            Version::Two => Err(EncodingError::Vectors),
        }
    }
}

/// Parses a descriptor of one of `schemes`, which in version 2 must be of this kind.
pub(crate) fn parse_as<T: DeserializeOwned>(
    kind: RoundKind,
    schemes: &[SchemeId],
    bytes: &[u8],
) -> Result<(RoundId, T), DescriptorError> {
    /// The fields that decide what the other fields are.
    #[derive(Deserialize)]
    struct Preamble {
        scheme: SchemeId,
        kind: Option<serde_json::Value>,
    }
    let malformed = |error: serde_json::Error| DescriptorError::Malformed(error.to_string());
    let Preamble { scheme, kind: stated } = serde_json::from_slice(bytes).map_err(malformed)?;
    if !schemes.contains(&scheme) {
        return Err(DescriptorError::Scheme(scheme));
    }
    let stated = match scheme.formats() {
        Version::One => Some(RoundKind::Train),
        Version::Two => stated.and_then(|stated| serde_json::from_value(stated).ok()),
    };
    if stated != Some(kind) {
        return Err(DescriptorError::Kind);
    }
    Ok((RoundId::of(scheme.formats(), bytes), serde_json::from_slice(bytes).map_err(malformed)?))
}

/// Parsed JSON takes many times the memory of its text, so this comes first.
pub(crate) fn check_length(bytes: &[u8]) -> Result<(), DescriptorError> {
    (bytes.len() <= MAX_BYTES).then_some(()).ok_or(DescriptorError::TooLong(bytes.len()))
}

pub(crate) fn check_sizes(
    colluders: u32,
    min_cohort: u32,
    roster: u32,
) -> Result<(), DescriptorError> {
    let fits = [colluders.saturating_add(2), min_cohort, roster, MAX_ROSTER].is_sorted();
    fits.then_some(()).ok_or(DescriptorError::Sizes { colluders, min_cohort, roster })
}
