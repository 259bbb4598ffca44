//! The rules that no schedule may break.

use keyfold_api::{Opaque, Participation, Phase, RoundStatus};
use keyfold_model::Model;
use keyfold_model::encoding::RoundResult;
use keyfold_model::numbers::NamedValues;
use keyfold_protocol::client::Refusal;
use keyfold_protocol::{Challenge, CheckedSum, Committee, Digest, RoundId, RoundKey};
use keyfold_schemes::SumError;
use keyfold_store::catalog::Work;

use super::CLIENTS;
use super::catalog::Record;
use super::data::{CLIP, FIRST_RARE_REPORTER, METRICS, metric, weight};
use super::world::{Workload, World};

impl World {
    /// Checks what a client is about to be shown. Its own refusal would hide a server's mistake.
    pub(super) fn check_notice(&self, record: &Record, id: RoundId, phase: Phase, notice: &Opaque) {
        let round = record.round.number;
        if phase == Phase::Seal && record.is_sum() {
            self.check_committee(round, id, notice);
        }
        if phase == Phase::Response {
            // Version 2's challenges differ by holder, in all but their members.
            let members = |notice: &Opaque| Challenge::parse(id, &notice.0).unwrap().members;
            let cohort = members(notice);
            // The noise of a private round is calibrated to this number.
            let is_enough = cohort.len() >= self.campaign.spec.min_cohort as usize;
            self.require(is_enough || record.is_sum(), || {
                format!("round {round}'s cohort is too small")
            });
            if record.is_sum() {
                self.check_list(round, "challenge", &cohort);
            }
            let first =
                members(self.challenges.borrow_mut().entry(round).or_insert(notice.clone()));
            self.require(cohort == first, || {
                format!("round {round} is challenged under two cohorts")
            });
        }
    }

    /// An honest server earns a refusal only if its live store has gone back in time.
    pub(super) fn check_refusal(&self, record: &Record, phase: Phase, refusal: &Refusal) {
        let round = record.round.number;
        self.require(record.lost_state, || {
            format!("a client refuses its {phase} step in round {round}: {refusal}")
        });
    }

    /// A site that left over a bad value would tell the server something about that very site.
    pub(super) fn check_withdrawal(&self, record: &Record) {
        let may_leave = !record.is_sum() || record.lost_state;
        self.require(may_leave, || format!("a site leaves round {}", record.round.number));
    }

    pub(super) fn check_job(&self, record: &Record, counts: Participation, work: &Work) {
        let round = record.round.number;
        let all_count = record.lost_state || counts.uploaded as usize == record.uploaded.len();
        self.require(all_count, || format!("round {round} leaves out an upload that it accepted"));
        if record.is_sum() {
            let id = CheckedSum::parse(&work.descriptor.0).unwrap().id();
            let keys = work.cohort.iter().map(|it| RoundKey::parse(id, &it.round_key.0).unwrap());
            self.check_list(round, "job", &Vec::from_iter(keys));
            self.check_committee(round, id, &work.committee);
            self.require(work.parts.is_empty(), || format!("round {round} has uploads"));
        }
    }

    /// The job that publishes must have each shard's sum, once.
    pub(super) fn check_shards(&self, record: &Record) {
        let has_all = record.shards.sums.len() == record.shards.count();
        self.require(has_all, || format!("round {} lacks a shard's sum", record.round.number));
    }

    /// Every upload that leaves a client costs it privacy, whatever becomes of its round.
    pub(super) fn check_budget(&self, slot: usize, upload: &[u8]) {
        let Some(attempts) = self.attempts() else { return };
        let exposed = &mut self.exposed.borrow_mut()[slot];
        exposed.insert(Digest::of(upload));
        self.require(exposed.len() <= attempts as usize, || format!("client {slot} overspends"));
    }

    /// Honest seals fail only over a bad value, or if a live store that went back has mixed two
    /// committees.
    pub(super) fn check_failure(&self, record: &Record, error: &SumError) {
        let is_over_a_value = record.has_bad_value && matches!(error, SumError::InvalidSum(_));
        if is_over_a_value {
            self.count("rounds that a bad value voided");
        }
        self.require(is_over_a_value || record.lost_state, || {
            format!("round {} does not open: {error:?}", record.round.number)
        });
    }

    /// What holds for a round of any kind that is about to be published.
    pub(super) fn check_publication(&self, record: &Record) {
        let (round, cohort) = (record.round.number, record.cohort.as_deref().unwrap_or_default());
        let is_first = record.round.status == RoundStatus::Aggregating;
        self.require(is_first, || format!("round {round} is published twice"));
        let all_count = record.lost_state || record.sealed.iter().all(|it| cohort.contains(it));
        self.require(all_count, || format!("round {round} leaves out a seal that it accepted"));
        self.require(!record.has_bad_value, || {
            format!("round {round} is published despite a bad value")
        });
    }

    pub(super) fn check_model(&self, record: &Record, base: &Model, result: &RoundResult) {
        let (round, cohort) = (record.round.number, self.cohort_slots(record));
        let [before, after] =
            [base, result.server_model.model()].map(|it| it.values::<f64>("w").unwrap());
        for slot in 0..CLIENTS {
            let mean = match self.workload {
                Workload::Private => CLIP * f64::from(cohort.contains(&slot)) / cohort.len() as f64,
                _ => weighted_mean(&cohort, |member| f64::from(member == slot)),
            };
            let is_mean = (after[slot] - before[slot] - mean).abs() < 1e-3;
            self.require(is_mean, || format!("round {round} is not the mean over its cohort"));
        }

        let spec = &self.campaign.spec;
        for name in &spec.metrics {
            let mut reporters = cohort.clone();
            reporters.retain(|&slot| name == METRICS[0] || slot >= FIRST_RARE_REPORTER);
            let is_due = reporters.len() >= spec.min_cohort as usize;
            let mean = weighted_mean(&reporters, |slot| metric(slot, round));
            let published = result.metrics.get(name);
            self.require(
                published.map_or(!is_due, |it| is_due && (it - mean).abs() < 1e-9),
                || format!("round {round} has {name} {published:?}, and not its cohort's metrics"),
            );
        }
    }

    /// Compares totals with closed forms, which share no code with the sites' answers.
    pub(super) fn check_totals(&self, record: &Record, model: Option<&Model>, sums: &NamedValues) {
        let (round, sites) = (record.round.number, self.sites as i128);
        let is_list = self.cohort_slots(record).into_iter().eq(0..self.sites);
        self.require(is_list, || format!("round {round}'s cohort is not its list"));

        let first = i128::from(round) * sites * (sites + 1) / 2;
        let (whole, real) = (sums["whole"].whole().unwrap(), sums["real"].real().unwrap());
        let elements = model.map_or(&[][..], |it| &it.values::<f64>("w").unwrap()[..self.sites]);
        let bits: i128 = elements.iter().map(|it| i128::from(it.to_bits())).sum();
        // The real sum has noise of about 5e-10.
        let are_right = whole[0] == first
            && whole.windows(2).all(|pair| pair[0] - pair[1] == sites * 2i128.pow(90))
            && (real[0] + first as f64 / 7.0).abs() < 1e-8
            && sums["model"].whole().unwrap() == [bits];
        self.require(are_right, || format!("round {round} has not its list's totals"));
    }

    fn check_committee(&self, round: u64, id: RoundId, committee: &Opaque) {
        let committee = Committee::parse(id, &committee.0).unwrap();
        self.check_list(round, "committee", &committee.holders);
        self.require(committee.spares == 0, || format!("round {round} is a sum, and has spares"));
    }

    fn check_list(&self, round: u64, what: &str, keys: &[RoundKey]) {
        let mut identities = Vec::from_iter(keys.iter().map(|key| key.identity));
        identities.sort_unstable();
        let is_list = identities.into_iter().eq(self.list());
        self.require(is_list, || format!("round {round}'s {what} is not its list"));
    }

    fn cohort_slots(&self, record: &Record) -> Vec<usize> {
        let cohort = record.cohort.as_deref().unwrap_or_default();
        (0..CLIENTS).filter(|&slot| cohort.contains(&self.clients[slot].0.id)).collect()
    }
}

fn weighted_mean(slots: &[usize], value: impl Fn(usize) -> f64) -> f64 {
    let weights = slots.iter().map(|&slot| f64::from(weight(slot)));
    weights.clone().zip(slots).map(|(weight, &slot)| weight * value(slot)).sum::<f64>()
        / weights.sum::<f64>()
}
