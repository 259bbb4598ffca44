//! Turns a client's values into the second part of its seal.

use std::hint::black_box;
use std::iter::zip;

use keyfold_model::encoding::private::PrivateSum;
use keyfold_model::numbers::{self, EncodedValues, NamedValues, ValueError};
use rand::CryptoRng;

use crate::gaussian::Gaussian;
use crate::prg::{SecretKey, wipe};
use crate::seal_vector::SealVector;
use crate::{SealShape, SealTerms, mersenne};

/// Returns the numbers to seal, which end in a zero, and what was wrong with `values`, if anything.
///
/// A client that has no values that can travel seals uniform numbers, which void the round. If it
/// sat out instead, the server would learn one bit about that very client.
pub(super) fn encode(
    terms: &SealTerms,
    values: Option<&NamedValues>,
    rng: &mut impl CryptoRng,
) -> (Vec<u128>, Option<ValueError>) {
    let seed = SecretKey::random(rng);
    let mut uniform = SealVector::uniform(SealShape { has_key: false, ..terms.shape }, &seed);
    let mut sealed = std::mem::take(&mut uniform.numbers);
    let mut gaussian = Gaussian::new(seed.stream(0));
    let encode =
        |values| numbers::encode(&terms.vectors, values, terms.real_limit(), || gaussian.sample());
    let EncodedValues { mut numbers, fits } = match values.map(encode).transpose() {
        Ok(Some(encoded)) => encoded,
        failed => return (sealed, failed.err()),
    };

    let all_fit = fits.iter().fold(1, |all, fits| all & fits);
    let keep = black_box(u128::from(all_fit).wrapping_neg());
    for (sealed, &number) in zip(&mut sealed, numbers.iter().chain(&[0])) {
        *sealed = mersenne::from_signed(number) & keep | *sealed & !keep;
    }
    wipe(&mut numbers);
    let misfit = zip(&terms.vectors, fits).find(|(_, fits)| *fits == 0);
    (sealed, misfit.map(|(vector, _)| ValueError::Size(vector.name.clone())))
}

/// Returns the numbers to seal in a private round: each element of x with its noise, and a zero.
///
/// They are never uniform, because a void round would tell the server something about the data.
pub(super) fn encode_private(
    privacy: &PrivateSum,
    x: &[f64],
    rng: &mut impl CryptoRng,
) -> Vec<u128> {
    let mut gaussian = Gaussian::new(SecretKey::random(rng).stream(0));
    let mut numbers = privacy.encode(x, || gaussian.sample());
    let sealed = numbers.iter().chain(&[0]).map(|&number| mersenne::from_signed(number)).collect();
    wipe(&mut numbers);
    sealed
}
