//! The steps of the measured round from the committee to the responses.

use std::collections::BTreeMap;
use std::hint::black_box;
use std::iter::zip;

use anyhow::{Context, Result};
use keyfold_protocol::server::{SealSum, SecretSum};
use keyfold_protocol::{
    Capsule, Challenge, Committee, Digest, Identity, Response, RoundKey, Seal, Version, spares,
};

use super::client::Answer;
use super::{BenchClient, BenchServer};

impl BenchServer {
    /// Runs the seal and response phases, and returns the sum of the clients' secrets. The first
    /// `holders` of the members hold the keys.
    pub(super) fn collect_secrets(
        &mut self,
        members: &mut [BenchClient],
        answers: Vec<Answer>,
        holders: usize,
    ) -> Result<SecretSum> {
        let (terms, meter) = (self.round.seal_terms(), &mut self.meter);
        let (id, shape, spares) = (terms.round(), terms.shape(), spares(holders as u32, 0, None));
        let notice = meter.time("roll_call", || {
            let answers = Vec::from_iter(answers[..holders].iter().map(|answer| &answer.message));
            Committee::of_answers(id, &answers, spares).map(|committee| committee.to_bytes(id))
        })?;
        // The aggregator reads the committee for itself, and so checks its keys again.
        let committee = meter.time("seals", || Committee::parse(id, &notice))?;
        let mut seals = meter.time("seals", || SealSum::new(terms, &committee, &self.opening_key));

        // The coordinator keeps the answers as bytes, and parses them again for the challenges.
        let parse = answers.iter().map(|answer| RoundKey::parse(id, &answer.message));
        let round_keys: Vec<_> = meter.time("roll_call", || parse.collect::<Result<_, _>>())?;
        let mut entries: BTreeMap<Identity, Vec<(RoundKey, Capsule)>> =
            committee.holders.iter().map(|holder| (holder.identity, Vec::new())).collect();
        let mut waiting = Vec::new();
        for (member, Answer { round_key, state, .. }) in zip(members, answers) {
            let (seal, holder) = member.meter.time("seal", || state.seal(&notice))?;
            member.sent += seal.len();
            meter.time("seals", || {
                Seal::check(id, shape, holders, spares, &seal)?;
                black_box(Digest::of(&seal));
                seals.add(&round_key, &seal)
            })?;
            self.storage_checks.time("seals", || black_box(Digest::of(&seal)));
            if id.version == Version::Two {
                meter.time("challenges", || {
                    for (entries, capsule) in
                        zip(entries.values_mut(), Seal::capsules(holders, &seal))
                    {
                        entries.push((round_key, Capsule::from_bytes(capsule)));
                    }
                });
            }
            waiting.extend(holder.map(|holder| (member, round_key.identity, holder)));
        }

        // In version 1, all holders get the same challenge.
        let common = (id.version == Version::One)
            .then(|| meter.time("roll_call", || Challenge::new(round_keys).to_bytes(id)));
        let mut responses = BTreeMap::new();
        for (member, identity, holder) in waiting {
            let entries = entries.remove(&identity).context("a holder is not in the committee")?;
            let challenge = common.clone().unwrap_or_else(|| {
                meter.time("challenges", || Challenge::with_capsules(entries).to_bytes(id))
            });
            let response = member.meter.time("respond", || holder.respond(&challenge))?;
            member.sent += response.len();
            responses
                .insert(identity, meter.time("seals", || Response::parse(id, shape, &response))?);
        }
        Ok(meter.time("seals", || seals.finish(&responses))?)
    }
}
