//! The negacyclic number-theoretic transform (NTT), generic over the SIMD vector width.
//!
//! Entry i of the NTT domain is the element's value at ψ^(2·rev(i) + 1), where rev reverses 11
//! bits. Public elements are drawn in that order, so it is part of the wire format.

use std::iter::zip;
use std::sync::LazyLock;

use zeroize::{ZeroizeOnDrop, Zeroizing};

use super::{DEGREE, MODULUS, Poly, field};

/// ψ, the smallest primitive 4096th root of unity modulo q.
pub(super) const ROOT: u64 = 1_080_667_890_455;

/// The twiddle factors of the forward transform: the powers of ψ, in bit-reversed order.
static ROOTS: LazyLock<Poly> = LazyLock::new(|| reversed_powers(ROOT));
/// The twiddle factors of the inverse transform: the powers of 1/ψ, in bit-reversed order.
static INVERSE_ROOTS: LazyLock<Poly> =
    LazyLock::new(|| reversed_powers(field::power(ROOT, MODULUS - 2)));

/// An instruction set's loads, stores and shuffles on SIMD vectors of 64-bit lanes.
pub(super) trait Vector: Copy {
    /// The number of lanes in a vector.
    const WIDTH: usize;
    /// The type of one vector register.
    type Lanes: Copy;

    fn splat(self, word: u64) -> Self::Lanes;
    fn load(self, words: &[u64]) -> Self::Lanes;
    fn store(self, lanes: Self::Lanes, words: &mut [u64]);
    /// Splits the lanes of `a` followed by `b` into the even-numbered and the odd-numbered ones.
    fn unzip(self, a: Self::Lanes, b: Self::Lanes) -> [Self::Lanes; 2];
}

/// An instruction set's arithmetic modulo q on SIMD vectors.
///
/// Each keeps values in a *working form* that suits it, such as doubles, or integers that are not
/// fully reduced.
pub(super) trait ModArith: Vector {
    /// Precomputes `[value, value / q]` in working form, so that multiplying by `value` needs no
    /// division. `value` is below q, and may be a secret.
    fn prepare_factor(value: u64) -> [u64; 2];
    /// Converts residues below q to the working form.
    fn to_working(self, x: Self::Lanes) -> Self::Lanes;
    /// Converts the working form to residues below q.
    fn to_residue(self, x: Self::Lanes) -> Self::Lanes;
    /// Returns `x·factor mod q`, for a factor from [`Self::prepare_factor`].
    fn mul_mod(self, x: Self::Lanes, factor: [Self::Lanes; 2]) -> Self::Lanes;
    /// The Gentleman–Sande butterfly, `[x + y, (x − y)·factor]`.
    fn butterfly(self, xy: [Self::Lanes; 2], factor: [Self::Lanes; 2]) -> [Self::Lanes; 2];
    /// A butterfly that may skip reducing its sum. Its results may then be too large for anything
    /// but [`Self::butterfly`], so two lazy layers never follow each other.
    #[inline(always)]
    fn lazy_butterfly(self, xy: [Self::Lanes; 2], factor: [Self::Lanes; 2]) -> [Self::Lanes; 2] {
        self.butterfly(xy, factor)
    }
}

/// How many pairs of vectors go through the first layers together. Interleaving independent work
/// hides the latency of the instructions.
const PAIRS: usize = 2;

/// The precomputed tables for multiplying by one secret ring element: its NTT values and the
/// twiddle factors, in the order in which one kernel reads them.
#[derive(ZeroizeOnDrop)]
pub(super) struct ProductPlan {
    /// For each pair of vectors: the secret's values, then the twiddle factors of the layers whose
    /// butterflies pair lanes within a vector.
    inner: Vec<u64>,
    /// The number of unused words that `inner` starts with, so that no load straddles cache lines.
    padding: usize,
    /// The twiddle factors of the layers whose butterflies pair whole vectors.
    outer: Vec<[u64; 2]>,
}

impl ProductPlan {
    pub(super) fn new<M: ModArith>(coefficients: &[i16; DEGREE]) -> Self {
        let mut secret = Zeroizing::new(coefficients.map(|c| field::lift(c.into(), MODULUS)));
        forward(&mut secret);
        // The inverse transform must divide by the degree. Doing that to the secret, once, saves a
        // pass over every product.
        let scale = field::power(DEGREE as u64, MODULUS - 2);

        let layers = M::WIDTH.ilog2() as usize;
        let mut inner = Vec::<u64>::with_capacity(DEGREE * (2 + layers) + M::WIDTH);
        let padding = inner.as_ptr().addr().wrapping_neg() / size_of::<u64>() % M::WIDTH;
        inner.resize(padding, 0);
        let mut push = |value: &dyn Fn(usize) -> u64| {
            let start = inner.len();
            inner.resize(start + 2 * M::WIDTH, 0);
            for lane in 0..M::WIDTH {
                [inner[start + lane], inner[start + M::WIDTH + lane]] =
                    M::prepare_factor(value(lane));
            }
        };
        for start in (0..DEGREE).step_by(2 * M::WIDTH) {
            push(&|lane| field::multiply(secret[start + lane], scale));
            push(&|lane| field::multiply(secret[start + M::WIDTH + lane], scale));
            for span in (0..layers).map(|layer| 1 << layer) {
                push(&|lane| {
                    INVERSE_ROOTS[(DEGREE + start) / (2 * span) + lane % (M::WIDTH / span)]
                });
            }
        }
        let outer = INVERSE_ROOTS[..DEGREE / M::WIDTH]
            .iter()
            .map(|&root| M::prepare_factor(root))
            .collect();
        Self { inner, padding, outer }
    }

    /// Runs the pointwise product, then the inverse transform. Odd layers use lazy butterflies.
    #[inline(always)]
    pub(super) fn multiply<M: ModArith>(&self, m: M, element: &mut Poly) {
        self.first_layers(m, element);
        let last = DEGREE.ilog2() - 2;
        for layer in (M::WIDTH.ilog2() | 1..last).step_by(2) {
            self.two_layers::<M, false>(m, element, 1 << layer);
        }
        self.two_layers::<M, true>(m, element, 1 << last);
    }

    /// Runs the pointwise product and the layers within a vector. If the next layer is even it runs
    /// that too, so that the rest form pairs of an odd layer and an even one.
    #[inline(always)]
    fn first_layers<M: ModArith>(&self, m: M, element: &mut Poly) {
        let layers = M::WIDTH.ilog2() as usize;
        let stride = 2 * M::WIDTH * (2 + layers);
        let roots = self.outer[DEGREE / (2 * M::WIDTH)..].chunks_exact(PAIRS);
        let groups = element.chunks_exact_mut(PAIRS * 2 * M::WIDTH);
        for ((words, factors), roots) in
            groups.zip(self.inner[self.padding..].chunks_exact(PAIRS * stride)).zip(roots)
        {
            let mut pairs = [[m.splat(0); 2]; PAIRS];
            for (p, pair) in pairs.iter_mut().enumerate() {
                for (side, lanes) in pair.iter_mut().enumerate() {
                    let values = m.to_working(m.load(&words[(2 * p + side) * M::WIDTH..]));
                    *lanes = m.mul_mod(values, load_factor(m, &factors[p * stride..], side));
                }
            }
            // Each unzip puts the two inputs of every butterfly in the same lane of two vectors.
            // One more unzip, after the loop, restores the original order.
            for layer in 0..layers {
                for (p, pair) in pairs.iter_mut().enumerate() {
                    let root = load_factor(m, &factors[p * stride..], 2 + layer);
                    let xy = m.unzip(pair[0], pair[1]);
                    *pair = if layer % 2 == 1 {
                        m.lazy_butterfly(xy, root)
                    } else {
                        m.butterfly(xy, root)
                    };
                }
            }
            for (p, [x, y]) in pairs.into_iter().enumerate() {
                let mut pair = m.unzip(x, y);
                if layers.is_multiple_of(2) {
                    pair = m.butterfly(pair, splat_factor(m, roots[p]));
                }
                m.store(pair[0], &mut words[2 * p * M::WIDTH..]);
                m.store(pair[1], &mut words[(2 * p + 1) * M::WIDTH..]);
            }
        }
    }

    /// Runs two layers in one pass over the element: those whose butterflies pair words `span` and
    /// `2·span` apart. The `LAST` pass also converts its results to residues.
    #[inline(always)]
    fn two_layers<M: ModArith, const LAST: bool>(&self, m: M, element: &mut Poly, span: usize) {
        let (near, _) = self.outer[DEGREE / (2 * span)..].as_chunks();
        let roots = zip(near, &self.outer[DEGREE / (4 * span)..]);
        for (group, (&[left, right], &far)) in element.chunks_exact_mut(4 * span).zip(roots) {
            let (left, right, far) =
                (splat_factor(m, left), splat_factor(m, right), splat_factor(m, far));
            let (low, high) = group.split_at_mut(2 * span);
            let [(a, b), (c, d)] = [low.split_at_mut(span), high.split_at_mut(span)];
            let low = zip(a.chunks_exact_mut(M::WIDTH), b.chunks_exact_mut(M::WIDTH));
            let high = zip(c.chunks_exact_mut(M::WIDTH), d.chunks_exact_mut(M::WIDTH));
            for ((a, b), (c, d)) in zip(low, high) {
                let [w, x] = m.lazy_butterfly([m.load(a), m.load(b)], left);
                let [y, z] = m.lazy_butterfly([m.load(c), m.load(d)], right);
                let ([w, y], [x, z]) = (m.butterfly([w, y], far), m.butterfly([x, z], far));
                for (lanes, words) in [(w, a), (x, b), (y, c), (z, d)] {
                    m.store(if LAST { m.to_residue(lanes) } else { lanes }, words);
                }
            }
        }
    }
}

#[inline(always)]
fn splat_factor<M: ModArith>(m: M, [value, ratio]: [u64; 2]) -> [M::Lanes; 2] {
    [m.splat(value), m.splat(ratio)]
}

#[inline(always)]
fn load_factor<M: ModArith>(m: M, factors: &[u64], index: usize) -> [M::Lanes; 2] {
    let words = &factors[2 * M::WIDTH * index..];
    [m.load(words), m.load(&words[M::WIDTH..])]
}

/// Runs the forward (Cooley–Tukey) transform. It is needed once a round, so it is not vectorised.
pub(super) fn forward(element: &mut Poly) {
    for span in (0..DEGREE.ilog2()).rev().map(|layer| 1 << layer) {
        let roots = &ROOTS[DEGREE / (2 * span)..];
        for (group, &root) in element.chunks_exact_mut(2 * span).zip(roots) {
            let (left, right) = group.split_at_mut(span);
            for (x, y) in left.iter_mut().zip(right) {
                let product = field::multiply(*y, root);
                *y = field::fold(*x + MODULUS - product, MODULUS);
                *x = field::fold(*x + product, MODULUS);
            }
        }
    }
}

/// Returns the first 2048 powers of `root`, in bit-reversed order.
fn reversed_powers(root: u64) -> Poly {
    let mut powers = [0; DEGREE];
    let mut power = 1;
    for exponent in 0..DEGREE {
        powers[exponent.reverse_bits() >> (usize::BITS - DEGREE.ilog2())] = power;
        power = field::multiply(power, root);
    }
    powers
}
