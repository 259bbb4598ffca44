//! The terms and sites of a `sum` round, which a test may alter before anyone acts.

use keyfold_model::numbers::{NamedValues, Values, Vector};
use keyfold_protocol::client::{AcceptedSum, Answered, OfferedSum, Refusal};
use keyfold_protocol::server::UnmaskError;
use keyfold_protocol::{CheckedSum, RoundId, RoundKind, SchemeId, SumDescriptor, Version};
use rand::rngs::StdRng;

use crate::play::{Present, Script, Transcript};
use crate::stage::Stage;

pub(super) struct Study {
    pub descriptor: SumDescriptor,
    /// Has the sites' keys and policy.
    pub stage: Stage,
}

/// An answer whose only vector, `x`, is whole.
pub(super) fn whole(values: &[i128]) -> NamedValues {
    [("x".into(), Values::Whole(values.into()))].into()
}

/// An answer whose only vector, `x`, is real.
pub(super) fn real(values: &[f64]) -> NamedValues {
    [("x".into(), Values::Real(values.into()))].into()
}

impl Study {
    /// Asks each site for one whole number.
    pub(super) fn small(sites: usize) -> Self {
        Self::new(sites, [Vector::whole("x", 1)])
    }

    pub(super) fn new(sites: usize, vectors: impl Into<Vec<Vector>>) -> Self {
        let stage = Stage::small(sites);
        let descriptor = SumDescriptor {
            scheme: SchemeId::keyfold(Version::Two),
            kind: RoundKind::Sum,
            campaign: stage.descriptor.campaign,
            round: 1,
            nonce: [0; 32],
            model_key: stage.descriptor.model_key,
            opening_key: stage.descriptor.opening_key,
            model: None,
            request: [("count".into(), "age".into())].into_iter().collect(),
            vectors: vectors.into(),
            list: stage.keys.iter().map(|keys| keys.identity()).collect(),
            colluders: 0,
            privacy: None,
        };
        Self { descriptor, stage }
    }

    pub(super) fn round(&self) -> CheckedSum {
        CheckedSum::parse(&self.descriptor.to_bytes()).unwrap()
    }

    pub(super) fn id(&self) -> RoundId {
        self.round().id()
    }

    pub(super) fn rng(&self, purpose: &str, site: usize) -> StdRng {
        self.stage.rng(&format!("{purpose} in {}", self.id()), site)
    }

    pub(super) fn offer(&self, site: usize) -> Result<OfferedSum, Refusal> {
        self.stage.client(site).open_sum(&self.descriptor.to_bytes(), &[])
    }

    /// Leads a site whose own list is the descriptor's to where it may read its data.
    pub(super) fn accept(&self, site: usize) -> AcceptedSum {
        self.offer(site).unwrap().accept(&self.descriptor.list.iter().copied().collect()).unwrap()
    }

    pub(super) fn roll_call(
        &self,
        site: usize,
        values: Option<&NamedValues>,
    ) -> (Vec<u8>, Answered) {
        let (prepared, _) = self.accept(site).contribute(values, &mut self.rng("numbers", site));
        prepared.answer(&mut self.rng("roll call", site))
    }

    pub(super) fn play(&self, values: impl Fn(usize) -> Option<NamedValues>) -> Transcript {
        let sites = self.descriptor.list.len();
        let present = (0..sites).map(|site| {
            let (answer, state) = self.roll_call(site, values(site).as_ref());
            (site, Present { weight: 1, upload: Vec::new(), answer, state })
        });
        Transcript::play(self.id(), &Script::full(sites, sites, 0), present.collect())
    }

    pub(super) fn open(&self, transcript: &Transcript) -> Result<NamedValues, UnmaskError> {
        Ok(transcript.secret_sum(self.round().seal_terms())?.values)
    }

    /// Plays a whole round with these answers.
    pub(super) fn sums(
        &self,
        values: impl Fn(usize) -> NamedValues,
    ) -> Result<NamedValues, UnmaskError> {
        self.open(&self.play(|site| Some(values(site))))
    }
}
