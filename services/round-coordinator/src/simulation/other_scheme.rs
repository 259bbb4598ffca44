//! The real driver, under a scheme that differs from Keyfold's wherever the traits let it.

use keyfold_api::{Opaque, Phase, RoundStatus, SessionId, VoidReason};
use keyfold_model::encoding::RoundResult;
use keyfold_protocol::client::{AcceptedRound, Refusal};
use keyfold_protocol::{CheckedDescriptor, Digest, Identity, MessageError, Parts, SchemeId};
use keyfold_schemes::*;
use keyfold_store::blobs::{Blob, Path};

use super::world::{World, ms};
use super::{CLIENTS, finish, server};
use crate::live_round::{LiveRound, MessageSlot, StoredMessage};
use crate::online::{OnlineSet, Presence};

/// Its rounds have no upload, and need their whole roster, which are all key holders. Each of those
/// gets a challenge of its own: its identity, the answers to the roll call and the seals.
struct Census;

impl Scheme for Census {
    fn id(&self) -> SchemeId {
        SchemeId { name: "census".into(), version: 7 }
    }

    fn hides_updates(&self) -> bool {
        false
    }
}

impl CoordinatorRole for Census {
    fn plan(&self, inputs: RoundInputs<'_>) -> Result<RoundPlan, BoxError> {
        let all = inputs.weights.len() as u32;
        let cohort_rules = CohortRules {
            min_cohort: all,
            max_key_holders: all,
            spares: Some(0),
            most_spares: None,
        };
        Ok(RoundPlan {
            cohort_rules,
            kind: keyfold_api::RoundKind::Sum,
            ..inputs.plan_training(self.id(), |_, _| Ok(Parts::NONE))?
        })
    }

    fn check_message(&self, _: PhaseContext, _: Identity, _: &[u8]) -> Result<(), MessageError> {
        Ok(())
    }

    fn notice_sources(&self, phase: Phase) -> &'static [Phase] {
        if phase == Phase::Seal { &[] } else { &[Phase::RollCall, Phase::Seal] }
    }

    fn notice(&self, context: PhaseContext, inputs: NoticeInputs<'_>) -> Result<Notice, BoxError> {
        let sent = inputs.messages.concat().concat();
        let holders = inputs.called.into_iter().filter(|_| context.phase == Phase::Response);
        let personal = holders.map(|it| (it, [&it.0, &sent[..]].concat())).collect();
        Ok(Notice { common: b"committee".into(), personal })
    }
}

impl ClientRole for Census {
    fn hide(
        &self,
        _: AcceptedRound,
        _: TrainingResult,
        _: Option<&[u8]>,
    ) -> Result<(Box<dyn Upload>, ClientStep), Refusal> {
        unreachable!("the test plays the clients")
    }
}

impl AggregatorRole for Census {
    fn unmask(&self, _: SumInputs<'_>) -> Result<RoundResult, SumError> {
        unreachable!("the test ends with the job")
    }
}

/// A world whose clients have all been drawn for a round of [`Census`].
fn opened() -> World {
    let world = World::new(1, None);
    world.scheme.set(&Census);
    let (online, now) = (OnlineSet::of(&world.live, world.campaign.id), world.now.get());
    for (client, _) in &world.clients {
        let (session, expires_at) = (SessionId(client.id.0), now + ms(60_000));
        let presence = Presence { session, weight: 1, expires_at, heard_at: None };
        finish(online.beat(client.id, presence, true, now));
    }
    drive(&world);
    world
}

fn drive(world: &World) {
    for _ in 0..2 {
        finish(server::step(world));
    }
}

/// Has the first `count` clients send `byte` in `phase`, and returns the notice that each got.
fn answer(world: &World, phase: Phase, count: usize, byte: u8) -> Vec<Vec<u8>> {
    let round = LiveRound::of(&world.live, world.campaign.id);
    let path = Path::round(&world.campaign, 1).child("seal");
    world.blobs.borrow_mut().insert(path.clone(), vec![byte]);
    let message = match phase {
        Phase::Seal => StoredMessage::Stored(Blob { path, bytes: 1, digest: Digest::of(&[byte]) }),
        _ => StoredMessage::Inline(Opaque(vec![byte])),
    };
    let send = |client| {
        let view = finish(round.view(client)).unwrap();
        assert_eq!(view.awaited_in, Some(phase));
        let notice = finish(round.notice(&view, client)).unwrap();
        let slot = MessageSlot::new(&view.header.rules, phase, 0);
        assert!(finish(round.submit(&view, client, slot, &message)));
        finish(crate::driver::RoundEnvironment::content(world, notice))
    };
    let notices = world.clients[..count].iter().map(|(client, _)| client.id).map(send).collect();
    drive(world);
    notices
}

#[test]
fn a_round_may_have_no_upload_and_a_challenge_for_each_holder() {
    let world = opened();
    let descriptor = answer(&world, Phase::RollCall, CLIENTS, b'k').remove(0);
    CheckedDescriptor::parse_among(&[Census.id()], &descriptor).unwrap();
    assert_eq!(answer(&world, Phase::Seal, CLIENTS, b's'), [b"committee"; CLIENTS]);
    let expected = world.clients.iter().map(|(it, _)| [&it.identity.0[..], b"kkkkksssss"].concat());
    assert_eq!(answer(&world, Phase::Response, CLIENTS, b'r'), Vec::from_iter(expected));

    let job = world.catalog.borrow().rounds[0].job.clone().unwrap();
    assert_eq!((job.parts.len(), job.cohort.len(), job.responses.len()), (0, CLIENTS, CLIENTS));
}

#[test]
fn a_round_may_need_more_clients_than_its_campaign_does() {
    let world = opened();
    assert!(world.campaign.spec.min_cohort < CLIENTS as u32 - 1);
    answer(&world, Phase::RollCall, CLIENTS - 1, b'k');
    world.now.set(world.now.get() + ms(world.campaign.spec.timeouts.roll_call_ms));
    drive(&world);

    let round = world.catalog.borrow().rounds[0].round.clone();
    assert_eq!(round.status, RoundStatus::Void);
    assert_eq!(round.void.unwrap().reason, VoidReason::TooFewClients);
}
