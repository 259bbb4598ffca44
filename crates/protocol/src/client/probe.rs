//! A client's first step in a `probe` round. It takes no input from the client's data.

use std::sync::Arc;

use keyfold_kernel::Kernel;
use rand::CryptoRng;

use super::open::draw_mask_key;
use super::{Client, Prepared, Refusal, RoundContext};
use crate::mask::Mask;
use crate::noise::Noise;
use crate::prg::SecretKey;
use crate::residues::Residues;
use crate::seal_vector::SealVector;
use crate::{CheckedProbe, parts};

impl Client {
    /// Checks a probe's terms, and masks a block of zeros. Returns the upload's only part, and the
    /// client's next state.
    pub fn probe(
        &mut self,
        descriptor: &[u8],
        rng: &mut impl CryptoRng,
    ) -> Result<(Vec<u8>, Prepared), Refusal> {
        let round = CheckedProbe::parse(descriptor)?;
        let (id, packing, terms) = (round.id(), round.packing, round.seal_terms());
        self.check_campaign(round.campaign)?;
        let policy = Arc::new(self.policy.for_probe(id.version)?);
        let context = RoundContext { policy, ..self.join(terms)? };

        let key = draw_mask_key(rng);
        let error = Noise::draw(Kernel::best(), &mut SecretKey::random(rng).stream(0));
        let (mask, zeros) =
            (Mask::new(Kernel::best(), id, packing, &key), vec![0; packing.block_values()]);
        let bytes = round.parts().total_bytes() as usize;
        let upload = parts::frame(id, 0, bytes, |block| mask.apply(0, &zeros, &error, block));
        let numbers = vec![0; terms.shape.numbers];
        let secrets = SealVector { key: Some(Residues::from_noise(&key)), numbers };
        Ok((upload, Prepared { context, secrets }))
    }
}
