//! Runs a client's secret paths for Valgrind, which reports each branch and each memory address that
//! depends on a secret. `scripts/test-constant-time` runs it, and `public.supp` has the exceptions.

mod rounds;
mod secrets;
mod terms;

use std::hint::black_box;

use anyhow::{Result, bail};
use keyfold_kernel::Kernel;
use keyfold_privacy::Unit;
use keyfold_protocol::{ClientKeys, Version};

use crate::secrets::SecretRng;

fn main() -> Result<()> {
    let rng = &mut SecretRng::new();
    match std::env::args().nth(1).as_deref() {
        None => every_path(rng)?,
        Some("planted-branch") if derived_secret(rng) & 1 == 1 => println!("odd"),
        Some("planted-branch") => {}
        Some("planted-index") => {
            _ = black_box(black_box([0u8; 256])[usize::from(derived_secret(rng))])
        }
        Some(_) => bail!("the only arguments are planted-branch and planted-index"),
    }
    Ok(())
}

fn every_path(rng: &mut SecretRng) -> Result<()> {
    rounds::sign(rng)?;
    // These precisions pack four values, two and one in a coefficient.
    for precision in [8, 16, 24] {
        rounds::train(Version::One, precision, None, rng)?;
    }
    for unit in [None, Some(Unit::Client), Some(Unit::Record)] {
        rounds::train(Version::Two, 16, unit, rng)?;
        rounds::sum(unit, rng)?;
    }
    println!("ran every path on the {} kernel", Kernel::best().name());
    Ok(())
}

/// A byte that has come from a secret through the library's own code.
fn derived_secret(rng: &mut SecretRng) -> u8 {
    ClientKeys::generate(rng).sign_in("challenge").0[40]
}
