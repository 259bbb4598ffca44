//! Labelled images of digits, and their division among clients.

use std::fmt;
use std::path::Path;

use keyfold_images::{Images, Split};
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;

use crate::error::Error;

pub(crate) const SIDE: usize = 28;
pub(crate) const PIXELS: usize = SIDE * SIDE;
pub(crate) const CLASSES: usize = 10;

/// The demo's digits, divided into a training set and a test set.
#[derive(Clone, Debug)]
pub struct DataSet {
    /// The digits that the clients share and learn from.
    pub train: Digits,
    /// The digits held out to measure accuracy.
    pub test: Digits,
}

impl DataSet {
    /// Reads the four MNIST files, gzipped or not, from `dir` or torchvision's `dir/MNIST/raw`.
    pub fn from_dir(dir: &Path) -> Result<Self, Error> {
        let digits = |images: Images| {
            let labelled = images.pixels().as_chunks().0.iter().zip(images.labels());
            Digits(labelled.filter_map(|(pixels, &label)| Digit::new(pixels, label)).collect())
        };
        let Split { train, test } = keyfold_images::DataSet::Mnist.read(dir)?;
        Ok(Self { train: digits(train), test: digits(test) })
    }

    /// Holds out every fifth digit of each class, so that both halves keep the classes' balance.
    pub(crate) fn split(digits: impl IntoIterator<Item = Digit>) -> Self {
        let mut seen = [0_usize; CLASSES];
        let (test, train) = digits.into_iter().partition(|digit| {
            seen[digit.label()] += 1;
            seen[digit.label()].is_multiple_of(5)
        });
        Self { train: Digits(train), test: Digits(test) }
    }
}

/// Labelled 28x28 greyscale images.
#[derive(Clone)]
pub struct Digits(pub(crate) Vec<Digit>);

impl Digits {
    /// The number of images.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether there are no images, as in a shard that does not exist.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Shard number `index`, counted from zero, when the digits are divided into `of` shards.
    ///
    /// The shards are disjoint, hold every digit between them and differ in size by at most one. A
    /// shard that does not exist (`index >= of`) is empty.
    pub fn shard(&self, index: usize, of: usize) -> Digits {
        if index >= of {
            return Digits(Vec::new());
        }
        // Shuffled first, the same way for every shard, because files may be ordered by class.
        let mut shuffled: Vec<&Digit> = self.0.iter().collect();
        shuffled.shuffle(&mut seeded(0));
        Digits(shuffled.into_iter().skip(index).step_by(of).cloned().collect())
    }

    /// The fraction of them whose largest logit is their label's, or zero if there are none.
    pub(crate) fn accuracy(&self, logits: impl Fn(&Digit) -> [f32; CLASSES]) -> f64 {
        let is_right = |digit: &&Digit| {
            let logits = logits(digit);
            (0..CLASSES).max_by(|&a, &b| logits[a].total_cmp(&logits[b])) == Some(digit.label())
        };
        self.0.iter().filter(is_right).count() as f64 / self.len().max(1) as f64
    }
}

impl fmt::Debug for Digits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Digits").field("len", &self.len()).finish()
    }
}

/// One image of a digit, stored sparsely, and its class.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Digit {
    /// Position and shade of the pixels that are not blank: a fifth of them, in MNIST.
    ink: Box<[(u16, u8)]>,
    label: u8,
}

impl Digit {
    /// A digit from its pixels, or `None` if `label` is not one of the classes.
    pub(crate) fn new(pixels: &[u8; PIXELS], label: u8) -> Option<Self> {
        let ink = (0..).zip(*pixels).filter(|&(_, shade)| shade != 0).collect();
        (usize::from(label) < CLASSES).then_some(Self { ink, label })
    }

    /// The position of each pixel that is not blank, and its shade in (0, 1].
    pub(crate) fn ink(&self) -> impl Iterator<Item = (usize, f32)> {
        self.ink.iter().map(|&(pixel, shade)| (pixel.into(), f32::from(shade) / 255.0))
    }

    pub(crate) fn label(&self) -> usize {
        self.label.into()
    }
}

/// A repeatable random generator. It is not `StdRng`, whose output may differ between platforms.
pub(crate) fn seeded(seed: u64) -> Xoshiro256PlusPlus {
    Xoshiro256PlusPlus::seed_from_u64(seed)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Distinct digits whose classes take turns, which would defeat dealing without a shuffle.
    fn digits(count: usize) -> Digits {
        let digit = |n: usize| {
            let mut pixels = [0; PIXELS];
            pixels[n] = 255;
            Digit::new(&pixels, (n % CLASSES) as u8).unwrap()
        };
        Digits((0..count).map(digit).collect())
    }

    fn class_sizes(digits: &Digits) -> [usize; CLASSES] {
        std::array::from_fn(|class| digits.0.iter().filter(|digit| digit.label() == class).count())
    }

    #[test]
    fn shards_partition_the_digits_evenly() {
        let all = digits(103);
        for of in [1, 7, 10, 200] {
            let shards: Vec<_> = (0..of).map(|index| all.shard(index, of)).collect();
            assert!(shards.iter().all(|shard| (103 / of..=103 / of + 1).contains(&shard.len())));
            let mut dealt: Vec<_> = shards.into_iter().flat_map(|shard| shard.0).collect();
            dealt.sort();
            assert_eq!(dealt, all.0);
        }
    }

    #[test]
    fn shards_mix_the_classes() {
        assert!(!class_sizes(&digits(780).shard(3, 10)).contains(&0));
    }

    #[test]
    fn a_shard_that_does_not_exist_is_empty() {
        assert!(digits(10).shard(0, 0).is_empty());
        assert!(digits(10).shard(3, 3).is_empty());
    }

    #[test]
    fn the_split_is_balanced_and_disjoint() {
        let DataSet { train, test } = DataSet::split(digits(100).0);
        assert_eq!(class_sizes(&train), [8; CLASSES]);
        assert_eq!(class_sizes(&test), [2; CLASSES]);
        assert!(test.0.iter().all(|digit| !train.0.contains(digit)));
    }

    #[test]
    fn debug_output_leaves_out_the_pixels() {
        assert_eq!(format!("{:?}", digits(3)), "Digits { len: 3 }");
    }
}
