//! A client that takes one step at a time, and can send anything or nothing.

use std::sync::Arc;

use keyfold_api::{Phase, Task};
use keyfold_protocol::client::{Answered, Client, Holder, Policy, Prepared};
use keyfold_protocol::{ClientKeys, system_rng};
use keyfold_sdk::{ClientId, Metrics};
use serde_json::json;
use uuid::Uuid;

use super::{Http, Reply, Running};

/// It adds 1 to its own slot of a flat model, and sends no heartbeat after its first.
pub(crate) struct Puppet {
    pub id: ClientId,
    pub keys: Arc<ClientKeys>,
    pub http: Http,
    pub round: u64,
    /// Those of its upload after the first, which only a test of parts sends.
    pub later_parts: Vec<Vec<u8>>,
    campaign: String,
    pub session: Uuid,
    slot: usize,
    client: Client,
    state: State,
}

enum State {
    Idle,
    Prepared(Prepared),
    Answered(Answered),
    Holder(Holder),
}

impl Running {
    pub(crate) async fn puppets<const N: usize>(&self) -> [Puppet; N] {
        let mut puppets = Vec::new();
        for slot in 0..N {
            puppets.push(self.puppet(slot, 1).await);
        }
        puppets.try_into().ok().unwrap()
    }

    pub(crate) async fn puppet(&self, slot: usize, weight: u32) -> Puppet {
        let puppet = self.enrolled_puppet(slot, weight).await;
        puppet.heartbeat(weight.into()).await.ok();
        puppet
    }

    /// One that is not online yet.
    pub(crate) async fn enrolled_puppet(&self, slot: usize, weight: u32) -> Puppet {
        let keys = Arc::new(ClientKeys::generate(&mut system_rng()));
        let enrolled =
            self.tenant.anonymous().enrol(&keys, self.tenant.invitation.expose()).await.json();
        let mut client = Client::new(keys.clone(), Policy::default().min_cohort(2), self.id.0);
        client.declare(weight);
        Puppet {
            id: enrolled["id"].as_str().unwrap().parse().unwrap(),
            http: self.tenant.anonymous().with_keys(&keys).await,
            round: 0,
            later_parts: Vec::new(),
            campaign: format!("/v1/campaigns/{}", self.id),
            session: Uuid::new_v4(),
            state: State::Idle,
            keys,
            slot,
            client,
        }
    }
}

impl Puppet {
    /// Has each puppet send its honest message in each of the next `phases` phases.
    pub(crate) async fn play(puppets: &mut [Self], phases: usize) {
        for _ in 0..phases {
            let mut messages = Vec::new();
            for puppet in puppets.iter_mut() {
                messages.push(puppet.prepare().await);
            }
            for (puppet, (phase, message)) in puppets.iter().zip(messages) {
                let reply = puppet.send(phase, message).await;
                // Enough other holders may have responded.
                if phase != Phase::Response || reply.status != 409 {
                    reply.ok();
                }
            }
        }
    }

    /// Waits to be called, and makes the honest message without sending it.
    pub(crate) async fn prepare(&mut self) -> (Phase, Vec<u8>) {
        let rng = &mut system_rng();
        let (phase, message);
        (phase, message, self.state) =
            match (self.task().await, std::mem::replace(&mut self.state, State::Idle)) {
                (Task::Train { round, descriptor, weight, wrapped_key, .. }, _) => {
                    self.round = round;
                    let opened = self.client.open(&descriptor.0, weight, &wrapped_key.0).unwrap();
                    let received =
                        opened.receive(self.http.get(&self.path("model")).await.ok()).unwrap();
                    let mut trained = received.model().clone();
                    trained.values_mut::<f32>("w").unwrap()[self.slot] += 1.0;
                    let (upload, uploaded) =
                        opened.mask(received, trained, &Metrics::new(), rng).unwrap();
                    self.later_parts = (1..upload.parts()).map(|part| upload.part(part)).collect();
                    (Phase::Upload, upload.part(0), State::Prepared(uploaded))
                }
                (Task::Send { phase, .. }, State::Prepared(uploaded)) => {
                    let (message, answered) = uploaded.answer(rng);
                    (phase, message, State::Answered(answered))
                }
                (Task::Send { phase, notice, .. }, State::Answered(answered)) => {
                    let (message, holder) = answered.seal(&notice.0).unwrap();
                    (phase, message, holder.map_or(State::Idle, State::Holder))
                }
                (Task::Send { phase, notice, .. }, State::Holder(holder)) => {
                    (phase, holder.respond(&notice.0).unwrap(), State::Idle)
                }
                (task, _) => panic!("{task:?} is out of turn"),
            };
        (phase, message)
    }

    pub(crate) async fn task(&self) -> Task {
        loop {
            match serde_json::from_slice(self.poll(25_000).await.ok()).unwrap() {
                Task::Wait { .. } => {}
                task => return task,
            }
        }
    }

    pub(crate) async fn poll(&self, wait_ms: u64) -> Reply {
        let path = format!("{}/sessions/{}/task?wait_ms={wait_ms}", self.campaign, self.session);
        self.http.get(&path).await
    }

    pub(crate) async fn heartbeat(&self, weight: u64) -> Reply {
        self.http
            .put(
                &format!("{}/sessions/{}", self.campaign, self.session),
                json!({ "weight": weight }).to_string(),
            )
            .await
    }

    pub(crate) async fn send(&self, phase: Phase, message: impl Into<reqwest::Body>) -> Reply {
        self.http.put(&self.path(&format!("messages/{phase}")), message).await
    }

    pub(crate) async fn send_part(&self, part: u32, message: Vec<u8>) -> Reply {
        self.http.put(&format!("{}&part={part}", self.path("messages/upload")), message).await
    }

    pub(crate) async fn withdraw(&self) {
        self.http.put(&self.path("withdrawal"), "").await.ok();
    }

    /// The path of something in this puppet's round.
    pub(crate) fn path(&self, rest: &str) -> String {
        format!("{}/rounds/{}/{rest}?session={}", self.campaign, self.round, self.session)
    }
}
