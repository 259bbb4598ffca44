//! What a client does differently in a private round: it samples, bounds its units, and adds noise.

use keyfold_model::Model;
use keyfold_model::encoding::private::{BoundedUpdate, GradientSum, UnitSum};
use keyfold_model::encoding::{Metrics, UpdateError};
use keyfold_privacy::Terms;
use rand::CryptoRng;

use super::open::draw_mask_key;
use super::upload::Plaintext;
use super::{AcceptedRound, AcceptedSum, Prepared, ReceivedModel, Refusal, Upload, secrets};
use crate::prg::{SecretKey, wipe};
use crate::seal_vector::SealVector;

const OTHER_PRIVACY: Refusal = Refusal::Update(UpdateError::Privacy);

/// The terms of privacy under which a client has joined a campaign.
#[derive(Clone, Copy, Debug)]
pub struct AgreedPrivacy {
    /// What every round's descriptor must state.
    pub terms: Terms,
    /// Whether their ε and δ have been taken out of a budget. Only then can the site do without a list.
    pub has_budget: bool,
}

impl ReceivedModel {
    /// Bounds the change to `trained` as one unit, for the unit `client`.
    pub fn bound_change(self, trained: Model, metrics: &Metrics) -> Result<BoundedUpdate, Refusal> {
        let update = BoundedUpdate::of_change(self.layout, self.model, trained, metrics);
        update.map_err(UpdateError::from)?.ok_or(OTHER_PRIVACY)
    }

    /// An empty sum, to which the gradients of up to this many `units` can be added.
    pub fn gradient_sum(&self, units: usize) -> Result<GradientSum, Refusal> {
        GradientSum::new(self.layout.clone(), units).ok_or(OTHER_PRIVACY)
    }
}

impl AcceptedRound {
    /// Takes each of a client's `units` at the round's rate, and returns their numbers in order.
    ///
    /// The sample must stay secret, and must not be used in another attempt.
    pub fn sample(&self, units: usize, rng: &mut impl CryptoRng) -> Vec<usize> {
        let rate = self.round.descriptor().privacy.as_ref().map_or(1.0, |it| it.terms.rate);
        let (mut prg, mut words, mut sample) =
            (SecretKey::random(rng).stream(0), [0u64; 512], Vec::new());
        for first in (0..units).step_by(words.len()) {
            prg.fill(&mut words);
            let drawn = (first..units).zip(&words).filter(|&(_, &word)| is_drawn(word, rate));
            sample.extend(drawn.map(|(unit, _)| unit));
        }
        wipe(&mut words);
        sample
    }

    /// As [`Self::mask`], for a private round: adds this client's share of the noise to `update` first.
    pub fn mask_bounded(
        self,
        update: BoundedUpdate,
        rng: &mut impl CryptoRng,
    ) -> Result<(Upload, Prepared), Refusal> {
        if self.round.descriptor().privacy.as_ref() != Some(update.privacy()) {
            return Err(OTHER_PRIVACY);
        }
        let (key, seed) = (draw_mask_key(rng), SecretKey::random(rng));
        let numbers = secrets::encode_private(&update.privacy().seal(), update.sealed(), rng);
        Ok(self.prepare(Plaintext::Noisy(update, SecretKey::random(rng)), &key, seed, numbers))
    }
}

impl AcceptedSum {
    /// An empty sum for the site's units, if the round is private.
    pub fn unit_sum(&self) -> Option<UnitSum> {
        let terms = &self.context.terms;
        terms.privacy.map(|privacy| UnitSum::new(&privacy, &terms.vectors))
    }

    /// Adds this site's share of the noise to the `sum` of its units, and returns its next state.
    pub fn contribute_bounded(
        self,
        sum: &UnitSum,
        rng: &mut impl CryptoRng,
    ) -> Result<Prepared, Refusal> {
        let terms = &self.context.terms;
        let privacy = terms.privacy.filter(|_| sum.x().len() + 1 == terms.shape.numbers);
        let numbers = secrets::encode_private(&privacy.ok_or(OTHER_PRIVACY)?, sum.x(), rng);
        Ok(Prepared { context: self.context, secrets: SealVector { key: None, numbers } })
    }
}

/// Whether a uniform word takes its unit. The cast rounds down, so the chance is never above the rate.
fn is_drawn(word: u64, rate: f64) -> bool {
    word >> 1 < (rate * (1u64 << 63) as f64) as u64
}

#[cfg(test)]
mod tests {
    use super::is_drawn;

    #[test]
    fn exactly_the_rates_share_of_all_words_is_drawn() {
        assert!(is_drawn((1 << 62) - 1, 0.25) && !is_drawn(1 << 62, 0.25));
        assert!(is_drawn(u64::MAX, 1.0));
    }
}
