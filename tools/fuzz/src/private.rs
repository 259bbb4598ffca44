//! The fuzz target for private descriptors: all that a client does under a server's terms.

use keyfold_model::encoding::Metrics;
use keyfold_model::encoding::private::{BoundedUpdate, PrivateSum, PrivateTraining};
use keyfold_model::numbers::{Values, Vector};
use keyfold_privacy::{Kind, Terms, Unit};
use keyfold_protocol::client::{AcceptedRound, AgreedPrivacy, Client, Policy, ReceivedModel};
use keyfold_protocol::server::ContentKey;
use keyfold_protocol::{CheckedDescriptor, CheckedSum, Descriptor, ServerKey, SumDescriptor};
use uuid::Uuid;

use crate::fixture::{FIXTURE_2, SECRET, SUM, rng};

/// The values of a client's units: small, large, and with no finite length.
const SIZES: [f64; 6] = [0.0, 1e-9, -1.0, 1e150, f64::MAX, f64::NAN];
/// No sample of the noise is larger.
const LARGEST_SAMPLE: f64 = 13.4;

pub(crate) fn terms(kind: Kind, unit: Unit) -> Terms {
    let rate = if (kind, unit) == (Kind::Train, Unit::Record) { 0.75 } else { 1.0 };
    Terms {
        kind,
        unit,
        epsilon: 9.0,
        delta: 1e-6,
        attempts: 3,
        rate,
        noise_multiplier: 1.25,
        min_cohort: 2,
        colluders: 0,
    }
}

pub(crate) fn train_descriptor(unit: Unit) -> Descriptor {
    let privacy = PrivateTraining {
        terms: terms(Kind::Train, unit),
        clip: 0.5,
        metric_bounds: vec![[0.0, 4.0]],
        statistics: vec!["*.running_*".into()],
    };
    let mut descriptor = FIXTURE_2.round.descriptor().clone();
    descriptor.encoding.ranges.clear();
    Descriptor { vectors: privacy.vectors(), privacy: Some(privacy), ..descriptor }
}

pub(crate) fn sum_descriptor(unit: Unit) -> SumDescriptor {
    SumDescriptor {
        privacy: Some(PrivateSum { terms: terms(Kind::Sum, unit), bound: 2.5 }),
        vectors: vec![Vector::real("rows", 1, 0), Vector::real("moments", 2, 0)],
        ..SUM.descriptor().clone()
    }
}

pub(crate) fn descriptors() -> Vec<Vec<u8>> {
    let both = |unit| [train_descriptor(unit).to_bytes(), sum_descriptor(unit).to_bytes()];
    [Unit::Record, Unit::Client].into_iter().flat_map(both).collect()
}

pub(crate) fn take_part(descriptor: &[u8]) -> bool {
    train(descriptor).or_else(|| answer(descriptor)).is_some()
}

/// The guarantee rests on this, whatever a server states. A NaN fails too.
pub(crate) fn assert_bounded(x: &[f64], units: usize) {
    let length = x.iter().map(|it| it * it).sum::<f64>().sqrt();
    assert!(length <= units as f64 * (1.0 + 1e-9), "{units} units have the length {length}");
}

/// A client that has joined under whichever terms the descriptor states.
fn joined(terms: Terms, campaign: Uuid) -> Client {
    let policy = Policy::default().min_cohort(2);
    let mut client = Client::new(FIXTURE_2.keys[0].clone(), policy, campaign);
    client.require_privacy(AgreedPrivacy { terms, has_budget: true });
    client
}

fn train(descriptor: &[u8]) -> Option<()> {
    let round = CheckedDescriptor::parse(descriptor).ok()?;
    let Descriptor { campaign, model, ref privacy, .. } = *round.descriptor();
    let terms = privacy.as_ref()?.terms;
    let (key, member) =
        (ContentKey::generate(round.id(), model, &mut rng(0)), FIXTURE_2.keys[0].register(""));
    let wrapped = key.wrap(&ServerKey::from_bytes(&SECRET), member.identity, member.exchange_key);
    let opened = joined(terms, campaign).open(descriptor, 1, &wrapped.unwrap()).ok()?;
    let mut encrypted = Vec::new();
    key.encrypt(&FIXTURE_2.file[..], &mut encrypted).ok()?;
    let receive = || opened.receive(&encrypted[..]).ok();

    let update = match terms.unit {
        Unit::Record => bound_sample(&opened, &receive()?),
        Unit::Client => {
            let mut updates = Vec::new();
            for size in SIZES {
                updates.push(bound_change(&opened, receive()?, size));
            }
            updates.swap_remove(descriptor.len() % SIZES.len())
        }
    };
    let bytes = round.parts(update.layout()).bytes(0);
    let (upload, _) = opened.mask_bounded(update, &mut rng(1)).unwrap();
    assert_eq!(upload.part(0).len() as u64, bytes);
    Some(())
}

fn metrics(opened: &AcceptedRound, value: f64) -> Metrics {
    opened.round().descriptor().encoding.metrics.iter().map(|it| (it.clone(), value)).collect()
}

fn bound_change(opened: &AcceptedRound, received: ReceivedModel, size: f64) -> BoundedUpdate {
    let mut trained = received.model().clone();
    trained.values_mut("weight").unwrap()[0] = (size as f32).clamp(-1e30, 1e30);
    let update = received.bound_change(trained, &metrics(opened, size)).unwrap();
    check_update(opened, &update, 1);
    update
}

fn bound_sample(opened: &AcceptedRound, received: &ReceivedModel) -> BoundedUpdate {
    let sample = opened.sample(SIZES.len(), &mut rng(2));
    let mut sum = received.gradient_sum(sample.len()).unwrap();
    for size in sample.iter().map(|&unit| SIZES[unit]) {
        sum.add([("weight", &[size; 4][..])], &metrics(opened, size)).unwrap();
    }
    let update = sum.into();
    check_update(opened, &update, sample.len());
    update
}

/// A value that left its lane would carry into its neighbour, which has other noise.
fn check_update(opened: &AcceptedRound, update: &BoundedUpdate, units: usize) {
    assert_bounded(update.sealed(), units);
    let largest = (1 << opened.round().descriptor().encoding.precision) - 2;
    let mut values = vec![0; update.layout().values()];
    for sample in [-LARGEST_SAMPLE, LARGEST_SAMPLE] {
        update.fill(0, &vec![sample; values.len()], &mut values);
        assert!(values.iter().all(|&value| value <= largest));
    }
}

fn answer(descriptor: &[u8]) -> Option<()> {
    let round = CheckedSum::parse(descriptor).ok()?;
    let SumDescriptor { campaign, privacy, ref vectors, .. } = *round.descriptor();
    let terms = privacy?.terms;
    let accept = || joined(terms, campaign).open_sum(descriptor, &[]).ok()?.accept_on_budget().ok();

    let accepted = accept()?;
    let mut sum = accepted.unit_sum().unwrap();
    for (units, size) in (1..).zip(SIZES) {
        sum.add(&vec![size; sum.x().len()]).unwrap();
        assert_bounded(sum.x(), units);
    }
    accepted.contribute_bounded(&sum, &mut rng(0)).unwrap();

    let ones = |it: &Vector| (it.name.clone(), Values::Real(vec![1.0; it.length as usize]));
    let (_, fault) = accept()?.contribute(Some(&vectors.iter().map(ones).collect()), &mut rng(0));
    assert!(fault.is_none(), "an answer with the round's own vectors is refused");
    Some(())
}
