//! A fuzz target for each of Keyfold's decoders. `scripts/fuzz` runs them under libFuzzer.

#![expect(clippy::unwrap_used, reason = "a target reports a bug by panicking")]

mod evaluation;
mod files;
mod fixture;
mod ledger;
mod noisy;
mod numbers;
mod paper;
mod private;
mod round;
mod sealing;
mod stored;
mod tasks;
mod terms;
mod text;
mod urls;

/// A fuzz target: a function that decodes any bytes, and valid inputs for it.
#[derive(Clone, Copy, Debug)]
pub struct Target {
    /// The name by which `scripts/fuzz` selects it.
    pub name: &'static str,
    /// Builds the valid inputs that the fuzzer starts from.
    pub seeds: fn() -> Vec<Vec<u8>>,
    /// Decodes one input, and returns whether it was accepted. It panics only on a bug.
    pub run: fn(&[u8]) -> bool,
}

/// Every fuzz target, in the order in which `scripts/fuzz` runs them.
pub const TARGETS: [Target; 19] = [
    Target { name: "model", seeds: files::model_files, run: files::model },
    Target { name: "keys", seeds: files::key_files, run: files::keys },
    Target { name: "images", seeds: files::image_files, run: files::images },
    Target { name: "campaign", seeds: files::campaigns, run: files::campaign },
    Target { name: "descriptor", seeds: round::descriptors, run: round::descriptor },
    Target { name: "messages", seeds: round::messages, run: round::receive },
    Target { name: "sums", seeds: round::sums, run: round::average },
    Target { name: "numbers", seeds: numbers::seeds, run: numbers::run },
    Target { name: "evaluation", seeds: evaluation::seeds, run: evaluation::run },
    Target { name: "private", seeds: private::descriptors, run: private::take_part },
    Target { name: "noisy", seeds: noisy::seeds, run: noisy::run },
    Target { name: "terms", seeds: terms::seeds, run: terms::run },
    Target { name: "ledger", seeds: ledger::seeds, run: ledger::run },
    Target { name: "stored", seeds: stored::seeds, run: stored::run },
    Target { name: "published", seeds: paper::seeds, run: paper::receive },
    Target { name: "json", seeds: text::bodies, run: text::body },
    Target { name: "tasks", seeds: tasks::seeds, run: tasks::run },
    Target { name: "urls", seeds: urls::seeds, run: urls::run },
    Target { name: "demo", seeds: text::rows, run: text::row },
];

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    /// A target whose seeds were refused would never get past its decoder's first check.
    #[test]
    fn each_target_accepts_its_seeds_and_refuses_some_damaged_copies() {
        let mut rng = StdRng::seed_from_u64(0);
        for Target { name, seeds, run } in TARGETS {
            let mut refused = 0;
            for (number, seed) in seeds().into_iter().enumerate() {
                assert!(run(&seed), "{name} refuses seed {number}");
                for _ in 0..25 {
                    let (mut changed, at) = (seed.clone(), rng.random_range(0..seed.len()));
                    changed[at] = rng.random();
                    refused += usize::from(!run(&changed)) + usize::from(!run(&seed[..at]));
                }
            }
            assert!(refused > 0, "{name} accepts everything");
        }
    }
}
