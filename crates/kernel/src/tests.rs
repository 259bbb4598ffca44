use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

const Q: i128 = MODULUS as i128;

/// Reports a skipped kernel directly to stderr, because the harness hides what a passing test
/// prints.
pub(crate) fn skip(kernel: &str) {
    let notice = format!("skipped the {kernel} kernel: this processor cannot run it\n");
    std::io::Write::write_all(&mut std::io::stderr(), notice.as_bytes()).unwrap();
}

fn schoolbook(a: &Poly, s: &[i16; DEGREE]) -> Poly {
    let mut product = [0i128; DEGREE];
    for (i, &a) in a.iter().enumerate() {
        for (j, &s) in s.iter().enumerate() {
            let sign = if i + j < DEGREE { 1 } else { -1 };
            product[(i + j) % DEGREE] += sign * i128::from(a) * i128::from(s);
        }
    }
    product.map(|c| c.rem_euclid(Q) as u64)
}

fn product(kernel: Kernel, mut transformed: Poly, s: &[i16; DEGREE]) -> Poly {
    Multiplier::new(kernel, s).multiply(&mut transformed);
    transformed
}

fn random_poly(rng: &mut StdRng) -> Poly {
    std::array::from_fn(|_| rng.random_range(0..MODULUS))
}

#[test]
fn every_kernel_agrees_with_schoolbook_multiplication() {
    let mut rng = StdRng::seed_from_u64(1);
    let mut x_2047 = [0; DEGREE];
    x_2047[DEGREE - 1] = 1;
    let cases = [
        (random_poly(&mut rng), std::array::from_fn(|_| rng.random_range(-64..=64))),
        (random_poly(&mut rng), std::array::from_fn(|_| rng.random())),
        (random_poly(&mut rng), x_2047),
        (random_poly(&mut rng), [0; DEGREE]),
        ([MODULUS - 1; DEGREE], [i16::MIN; DEGREE]),
        ([MODULUS / 2; DEGREE], [i16::MAX; DEGREE]),
    ];
    for (a, s) in cases {
        let expected = schoolbook(&a, &s);
        let mut transformed = a;
        ntt::forward(&mut transformed);
        for kernel in Kernel::available() {
            assert!(product(kernel, transformed, &s) == expected, "{kernel:?}");
        }
    }
}

#[test]
fn vector_kernels_agree_with_the_portable_one_at_the_edges_of_their_lazy_ranges() {
    let kernels: Vec<_> = Kernel::available().collect();
    for name in ["avx2", "avx512", "avx512-ifma", "neon"] {
        if kernels.iter().all(|kernel| kernel.name() != name) {
            skip(name);
        }
    }

    let mut rng = StdRng::seed_from_u64(2);
    let edges = [0, 1, MODULUS / 2, MODULUS / 2 + 1, MODULUS - 1];
    let mut one = [0; DEGREE];
    // This cancels the transform's scaling, so that the edges reach the butterflies unchanged.
    one[0] = DEGREE as i16;
    for case in 0..300 {
        let a = match case % 3 {
            0 => random_poly(&mut rng),
            1 => [edges[case % 5]; DEGREE],
            _ => std::array::from_fn(|_| edges[rng.random_range(0..5)]),
        };
        let s = if case % 2 == 0 { one } else { std::array::from_fn(|_| rng.random()) };
        let expected = product(kernels[0], a, &s);
        for &kernel in &kernels[1..] {
            assert!(product(kernel, a, &s) == expected, "{kernel:?}, case {case}");
        }
    }
}

#[test]
fn the_ntt_domain_holds_values_at_odd_powers_of_the_root_in_bit_reversed_order() {
    let a = random_poly(&mut StdRng::seed_from_u64(3));
    let mut transformed = a;
    ntt::forward(&mut transformed);
    for i in [0u16, 1, 2, 777, 2047] {
        let exponent = 2 * (i.reverse_bits() >> 5) + 1;
        let point = (0..exponent).fold(1, |power, _| power * i128::from(ntt::ROOT) % Q);
        let value = a.iter().rfold(0, |sum, &c| (sum * point + i128::from(c)) % Q);
        assert_eq!(i128::from(transformed[usize::from(i)]), value);
    }
}

#[test]
fn division_without_a_divider_is_exact() {
    let mut rng = StdRng::seed_from_u64(4);
    let q = u128::from(MODULUS);
    let edges = [0, q - 1, q, q * q - 1, q * q, (q - 1) << 52, (1 << 103) - 1];
    for x in edges.into_iter().chain((0..10_000).map(|_| rng.random::<u128>() >> 25)) {
        assert_eq!(field::divide(x), ((x / q) as u64, (x % q) as u64));
    }
}

/// A software SIMD vector of any width, for testing the transform without the hardware. The top bit
/// of a lane marks the unreduced sum of a lazy butterfly.
#[derive(Clone, Copy)]
struct EmulatedVector<const WIDTH: usize>;

const LAZY: u64 = 1 << 63;

impl<const WIDTH: usize> ntt::Vector for EmulatedVector<WIDTH> {
    const WIDTH: usize = WIDTH;
    type Lanes = [u64; WIDTH];

    fn splat(self, word: u64) -> Self::Lanes {
        [word; WIDTH]
    }
    fn load(self, words: &[u64]) -> Self::Lanes {
        *words.first_chunk().unwrap()
    }
    fn store(self, lanes: Self::Lanes, words: &mut [u64]) {
        words[..WIDTH].copy_from_slice(&lanes);
    }
    fn unzip(self, a: Self::Lanes, b: Self::Lanes) -> [Self::Lanes; 2] {
        [0, 1].map(|odd| std::array::from_fn(|i| [a, b].as_flattened()[2 * i + odd]))
    }
}

impl<const WIDTH: usize> ntt::ModArith for EmulatedVector<WIDTH> {
    fn prepare_factor(value: u64) -> [u64; 2] {
        [value, 0]
    }
    fn to_working(self, x: Self::Lanes) -> Self::Lanes {
        x
    }
    fn to_residue(self, x: Self::Lanes) -> Self::Lanes {
        x
    }
    fn mul_mod(self, x: Self::Lanes, [factor, _]: [Self::Lanes; 2]) -> Self::Lanes {
        std::array::from_fn(|i| field::multiply(x[i], factor[i]))
    }
    fn butterfly(self, xy: [Self::Lanes; 2], factor: [Self::Lanes; 2]) -> [Self::Lanes; 2] {
        let [x, y] = xy.map(|lanes| lanes.map(|word| word & !LAZY));
        let difference = std::array::from_fn(|i| (x[i] + MODULUS - y[i]) % MODULUS);
        [std::array::from_fn(|i| (x[i] + y[i]) % MODULUS), self.mul_mod(difference, factor)]
    }
    fn lazy_butterfly(self, xy: [Self::Lanes; 2], factor: [Self::Lanes; 2]) -> [Self::Lanes; 2] {
        assert!(xy.as_flattened().iter().all(|word| word & LAZY == 0), "two lazy layers in a row");
        let [sum, product] = self.butterfly(xy, factor);
        [sum.map(|word| word | LAZY), product]
    }
}

#[test]
fn the_passes_are_right_at_every_width_whatever_this_processor_has() {
    fn product<const WIDTH: usize>(mut a: Poly, s: &[i16; DEGREE]) -> Poly {
        ntt::forward(&mut a);
        ntt::ProductPlan::new::<EmulatedVector<WIDTH>>(s).multiply(EmulatedVector::<WIDTH>, &mut a);
        a
    }
    let mut rng = StdRng::seed_from_u64(5);
    let (a, s) = (random_poly(&mut rng), std::array::from_fn(|_| rng.random()));
    let products =
        [product::<1>(a, &s), product::<2>(a, &s), product::<4>(a, &s), product::<8>(a, &s)];
    assert!(products == [schoolbook(&a, &s); 4]);
}
