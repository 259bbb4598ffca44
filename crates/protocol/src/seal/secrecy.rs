//! Tests of what a server can learn from seals and responses, by linear algebra.
//!
//! Seals are linear, and treat each position of a part alike. So if each unknown is a vector
//! with a 1 in a position of its own, each vector of a real seal is one row of a linear system. The
//! server knows every k_i0 and every pad of a colluder, which leaves the honest members' keys and
//! their pads with honest holders. Pads are uniform, so a combination that keeps one says nothing.
//!
//! Each test runs on both parts of a seal. In the second, a member's numbers stand for its key.

use super::Seal;
use crate::residues::MODULUS;
use crate::seal_vector::SealVector;
use crate::{SealShape, mersenne};

/// One value that the server knows, as its coefficients on the unknown pads and keys.
type Row = Vec<u128>;

/// A part of a seal, with the arithmetic modulo its prime.
#[derive(Clone, Copy)]
enum Part {
    Key,
    Numbers,
}

const PARTS: [Part; 2] = [Part::Key, Part::Numbers];

impl Part {
    fn prime(self) -> u128 {
        match self {
            Self::Key => MODULUS.into(),
            Self::Numbers => mersenne::P,
        }
    }

    /// Returns `a·b + c`.
    fn multiply_add(self, a: u128, b: u128, c: u128) -> u128 {
        match self {
            Self::Key => ((a * b + c) as u32 % MODULUS).into(),
            Self::Numbers => mersenne::add(mersenne::multiply(a, b), c),
        }
    }

    /// From p = x·⌊p / x⌋ + (p mod x).
    fn inverse(self, x: u128) -> u128 {
        let p = self.prime();
        if x == 1 { 1 } else { self.multiply_add(p - p / x, self.inverse(p % x), 0) }
    }
}

/// The honest members and key holders of a simulated round, with the members' seals as linear
/// equations. Sets of members are bit masks.
struct HonestParties {
    part: Part,
    members: usize,
    /// The numbers of the honest holders in the committee.
    holders: Vec<u32>,
    seals: Vec<Row>,
}

impl HonestParties {
    fn new(part: Part, members: usize, holders: Vec<u32>, spares: u16) -> Self {
        let mut honest = Self { part, members, holders, seals: Vec::new() };
        for member in 0..members {
            let mut seal = Seal::new(honest.unknown(honest.pads() + member), spares);
            for (holder, &number) in honest.holders.iter().enumerate() {
                seal.add_holder_pad(number, &honest.unknown(honest.pad(member, holder)));
            }
            for vector in [&seal.padded].into_iter().chain(&seal.parities) {
                honest.seals.push(honest.row(vector));
            }
        }
        honest
    }

    /// The pads take the first positions, so elimination removes them before it comes to the keys.
    fn pads(&self) -> usize {
        self.members * self.holders.len()
    }

    fn pad(&self, member: usize, holder: usize) -> usize {
        member * self.holders.len() + holder
    }

    fn unknown(&self, position: usize) -> SealVector {
        let shape = SealShape { has_key: true, numbers: self.pads() + self.members };
        let mut vector = SealVector::zero(shape);
        vector.key.as_mut().unwrap().0[position] = 1;
        vector.numbers[position] = 1;
        vector
    }

    fn row(&self, vector: &SealVector) -> Row {
        let key = &vector.key.as_ref().unwrap().0[..vector.numbers.len()];
        match self.part {
            Part::Key => key.iter().map(|&x| x.into()).collect(),
            Part::Numbers => vector.numbers.clone(),
        }
    }

    /// The combinations of keys that the server can compute after sending each holder a challenge.
    fn revealed(&self, challenges: &[u32]) -> Vec<Row> {
        let mut rows = self.seals.clone();
        for (holder, challenge) in challenges.iter().enumerate() {
            let mut response = vec![0; self.pads() + self.members];
            for member in (0..self.members).filter(|member| challenge >> member & 1 == 1) {
                response[self.pad(member, holder)] = 1;
            }
            rows.push(response);
        }
        let free_of_pads = |row: &Row| row[..self.pads()].iter().all(|&x| x == 0);
        let basis = eliminate(self.part, rows).into_iter().filter(free_of_pads);
        basis.map(|row| row[self.pads()..].to_vec()).collect()
    }

    /// As [`Self::revealed`], when all holders get the same challenge.
    fn revealed_by(&self, cohort: u32) -> Vec<Row> {
        self.revealed(&vec![cohort; self.holders.len()])
    }

    /// The plain sum of the keys in a set.
    fn sum(&self, set: u32) -> Row {
        (0..self.members).map(|member| u128::from(set >> member & 1)).collect()
    }

    /// Every way to give each holder a challenge. An empty one stands for no response.
    fn all_challenges(&self) -> impl Iterator<Item = Vec<u32>> {
        (0..1 << self.pads()).map(|choice: u32| {
            let challenge = |holder| (choice >> (holder * self.members)) % (1 << self.members);
            (0..self.holders.len()).map(challenge).collect()
        })
    }
}

/// The reduced row echelon basis of the rows' span, which is the same for equal spans.
fn eliminate(part: Part, mut rows: Vec<Row>) -> Vec<Row> {
    let mut basis: Vec<Row> = Vec::new();
    for column in 0..rows[0].len() {
        let Some(found) = rows.iter().position(|row| row[column] != 0) else { continue };
        let mut pivot = rows.swap_remove(found);
        let scale = part.inverse(pivot[column]);
        pivot.iter_mut().for_each(|x| *x = part.multiply_add(*x, scale, 0));
        for row in rows.iter_mut().chain(&mut basis).filter(|row| row[column] != 0) {
            let factor = part.prime() - row[column];
            row.iter_mut().zip(&pivot).for_each(|(x, y)| *x = part.multiply_add(factor, *y, *x));
        }
        basis.push(pivot);
    }
    basis
}

/// Every choice of `honest` holders from a committee.
fn choices(committee: u32, honest: u32) -> impl Iterator<Item = Vec<u32>> {
    let sets = (0..1u32 << committee).filter(move |set| set.count_ones() == honest);
    sets.map(move |set| (1..=committee).filter(|number| set >> (number - 1) & 1 == 1).collect())
}

/// Committees, as |D| and f.
const COMMITTEES: [(u32, u16); 6] = [(2, 0), (3, 0), (4, 1), (6, 1), (7, 2), (10, 3)];

#[test]
fn with_one_more_honest_holder_than_spares_only_the_honest_sum_is_revealed() {
    for part in PARTS {
        for (committee, spares) in COMMITTEES {
            for holders in choices(committee, u32::from(spares) + 1) {
                // The honest holders are members, with or without others who hold no key.
                for members in [holders.len().max(2), holders.len() + 2] {
                    let honest = HonestParties::new(part, members, holders.clone(), spares);
                    assert_eq!(honest.revealed_by(u32::MAX), [vec![1; members]], "{holders:?}");
                }
            }
        }
    }
}

#[test]
fn with_one_colluder_more_every_key_is_revealed_before_any_response() {
    for part in PARTS {
        for (committee, spares) in COMMITTEES {
            for holders in choices(committee, spares.into()) {
                let honest = HonestParties::new(part, holders.len() + 2, holders, spares);
                let each: Vec<_> =
                    (0..honest.members).map(|member| honest.sum(1 << member)).collect();
                assert_eq!(honest.revealed(&[]), each, "{:?}", honest.holders);
            }
        }
    }
}

#[test]
fn the_bound_is_the_same_in_the_default_committee_of_64() {
    for part in PARTS {
        let holders = |count| (1..=64).rev().step_by(3).take(count).collect();
        assert_eq!(
            HonestParties::new(part, 18, holders(17), 16).revealed_by(u32::MAX),
            [vec![1; 18]]
        );
        assert_eq!(HonestParties::new(part, 18, holders(16), 16).revealed_by(u32::MAX).len(), 18);
    }
}

#[test]
fn a_seal_that_came_too_late_for_the_cohort_stays_hidden() {
    for part in PARTS {
        for (committee, spares) in COMMITTEES {
            let holders = (1..=committee).rev().take(usize::from(spares) + 1).collect();
            let honest = HonestParties::new(part, 7, holders, spares);
            assert_eq!(honest.revealed_by(0b001_1111), [honest.sum(0b001_1111)]);
        }
    }
}

#[test]
fn nothing_is_revealed_while_more_holders_are_silent_than_there_are_spares() {
    for part in PARTS {
        for (committee, spares) in COMMITTEES {
            let honest = HonestParties::new(part, 3, (1..=committee).collect(), spares);
            let enough = vec![u32::MAX; committee as usize - usize::from(spares)];
            assert_eq!(honest.revealed(&enough), [vec![1; 3]]);
            assert!(honest.revealed(&enough[1..]).is_empty());
        }
    }
}

/// Holders would refuse many of these challenges, so this server is stronger than a real one.
#[test]
fn different_challenges_reveal_at_most_the_sum_over_one_of_them() {
    for part in PARTS {
        // Each has |D| − c = 3f + 1, the fewest honest holders that clients accept, or more.
        for (committee, colluders, spares, members) in
            [(2, 1, 0, 4), (3, 0, 0, 3), (4, 0, 1, 4), (5, 1, 1, 3), (6, 2, 1, 2), (7, 0, 2, 2)]
        {
            for holders in choices(committee, committee - colluders) {
                let honest = HonestParties::new(part, members, holders, spares);
                for challenges in honest.all_challenges() {
                    let revealed = honest.revealed(&challenges);
                    let plain = challenges.iter().any(|&set| revealed == [honest.sum(set)]);
                    assert!(revealed.is_empty() || plain, "{challenges:?} reveal {revealed:?}");
                }
            }
        }
    }
}

#[test]
fn committees_that_split_the_clients_reveal_sums_over_disjoint_sets() {
    for part in PARTS {
        // Holders 0 and 1 make one committee with members 0 and 1; the rest make the other.
        let mut honest = HonestParties::new(part, 4, vec![1, 2, 1, 2], 0);
        honest.seals = (0..4)
            .map(|member| {
                let mut seal = Seal::new(honest.unknown(honest.pads() + member), 0);
                for holder in (0..4).filter(|holder| holder / 2 == member / 2) {
                    seal.add_holder_pad(
                        honest.holders[holder],
                        &honest.unknown(honest.pad(member, holder)),
                    );
                }
                honest.row(&seal.padded)
            })
            .collect();

        assert_eq!(
            honest.revealed(&[0b0011, 0b0011, 0b1100, 0b1100]),
            [[1, 1, 0, 0], [0, 0, 1, 1]]
        );
        for challenges in honest.all_challenges() {
            let revealed = honest.revealed(&challenges);
            let plain = |row: &Row| challenges.iter().any(|&set| *row == honest.sum(set));
            let disjoint =
                (0..4).all(|member| revealed.iter().map(|row| row[member]).sum::<u128>() <= 1);
            assert!(revealed.iter().all(plain) && disjoint, "{challenges:?} reveal {revealed:?}");
        }
    }
}

#[test]
fn with_one_honest_holder_fewer_different_challenges_reveal_a_weighted_sum() {
    for part in PARTS {
        let quarter = part.inverse(4);
        // Of 3f holders, f are shown one half of the cohort, f the other half, and f all of it. The
        // polynomials x − 1 and 2·(x − 2) agree at holder 3, and are −1 and −4 at 0. Keys are
        // small, so a sum with unequal weights says more about each half than the plain sum does.
        let honest = HonestParties::new(part, 4, vec![1, 2, 3], 1);
        assert_eq!(honest.revealed(&[0b1001, 0b0110, 0b1111]), [[1, quarter, quarter, 1]]);

        // −2·(x − 3)(x − 4) and (x − 1)(x − 6) agree at holders 2 and 5, and are −24 and 6 at 0.
        let honest = HonestParties::new(part, 6, (1..=6).collect(), 2);
        let (a, b, weight) = (0b11_0011, 0b00_1100, part.prime() - quarter);
        assert_eq!(honest.revealed(&[a, a | b, b, b, a | b, a]), [[1, 1, weight, weight, 1, 1]]);
    }
}
