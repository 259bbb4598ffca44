//! The aggregator's last step in a `probe` round.

use keyfold_kernel::Kernel;

use super::{PartSum, SecretSum, UnmaskError};
use crate::CheckedProbe;
use crate::mask::Mask;

/// Unmasks the sum of a probe's uploads, and fails unless every value is zero.
pub fn check_probe(
    round: &CheckedProbe,
    secrets: SecretSum,
    sum: &PartSum,
) -> Result<(), UnmaskError> {
    let mask = Mask::new(Kernel::best(), round.id(), round.packing, &secrets.key);
    let mut values = vec![0; round.packing.block_values()];
    for block in sum.blocks() {
        mask.remove(0, block, &mut values);
    }
    values.iter().all(|&value| value == 0).then_some(()).ok_or(UnmaskError::ProbeNotZero)
}
