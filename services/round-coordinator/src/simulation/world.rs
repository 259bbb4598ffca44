//! All that the simulated parties share.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use keyfold_api::{
    Campaign, CampaignId, CampaignSpec, CampaignState, Client, ClientId, Opaque, Privacy, TenantId,
    Time, Weighting,
};
use keyfold_privacy::Unit;
use keyfold_protocol::{ClientKeys, Digest, Identity};
use keyfold_schemes::Scheme;
use keyfold_store::Live;
use keyfold_store::blobs::Path;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use uuid::Uuid;

use super::CLIENTS;
use super::bugs::Bug;
use super::catalog::Catalog;
use super::data::{CLIP, METRICS};

/// How long a server may hold a job, or take to open a round.
pub(super) const LEASE_MS: u64 = 500;
/// How often an idle server looks for work.
pub(super) const TICK_MS: u64 = 60;

pub(super) type Task = Pin<Box<dyn Future<Output = ()>>>;

/// The rounds that a campaign has.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Workload {
    Version1,
    Version2,
    /// Version 2, with `sum` rounds between those that train.
    Sums,
    /// Training with differential privacy. The coordinator draws clients whatever their budgets.
    Private,
}

impl Workload {
    pub(super) fn of(seed: u64) -> Self {
        [Self::Version1, Self::Version2, Self::Sums, Self::Private][(seed % 4) as usize]
    }
}

#[derive(Clone)]
pub(super) struct World(Rc<State>);

pub(super) struct State {
    pub campaign: Campaign,
    pub clients: Vec<(Client, Arc<ClientKeys>)>,
    pub workload: Workload,
    /// The list of `sum` rounds is the first so many of the clients.
    pub sites: usize,
    pub scheme: &'static dyn Scheme,
    /// How many requests carry an upload. A real part has millions of values, so the model's one
    /// part is cut into pieces that stand in for several.
    pub parts: u64,
    pub live: Live,
    pub catalog: RefCell<Catalog>,
    /// The attempts that each client has used, as its ledger on disk has them.
    pub ledgers: RefCell<[u32; CLIENTS]>,
    /// The distinct uploads that each client has begun to send, in any round.
    pub exposed: RefCell<[BTreeSet<Digest>; CLIENTS]>,
    pub blobs: RefCell<HashMap<Path, Vec<u8>>>,
    pub now: Cell<Time>,
    /// Whether the network still loses, delays and repeats things.
    pub faulty: Cell<bool>,
    /// How long the task that has just run wants to sleep.
    pub pause: Cell<Option<u64>>,
    /// Requests that the task has just sent.
    pub sent: RefCell<Vec<Task>>,
    /// The first challenge that any client was shown in each round.
    pub challenges: RefCell<BTreeMap<u64, Opaque>>,
    pub broken: Cell<Option<String>>,
    pub counts: RefCell<BTreeMap<String, u64>>,
    bug: Option<Bug>,
    rng: RefCell<StdRng>,
}

pub(super) fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

impl World {
    pub(super) fn new(seed: u64, bug: Option<Bug>) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut spec = CampaignSpec::new("simulation");
        (spec.min_roster, spec.max_key_holders) =
            (Some(rng.random_range(3..=5)), rng.random_range(2..=5));
        spec.upload_quorum = rng.random::<bool>().then(|| rng.random_range(3..=4));
        let workload = Workload::of(seed);
        if workload != Workload::Version1 {
            (spec.protocol, spec.metrics) = (2, METRICS.map(String::from).into());
        }
        if workload == Workload::Private {
            let mut privacy = Privacy::new(Unit::Client, 1.0, 1e-5);
            (privacy.max_rounds, privacy.clip) = (Some(rng.random_range(2..=12)), CLIP);
            // So little noise leaves the mean to be checked. Only the SDK works out ε from it.
            privacy.noise_multiplier = Some(1e-4);
            (spec.privacy, spec.weighting, spec.precision) = (Some(privacy), Weighting::Equal, 24);
            spec.metrics.clear();
        }
        let timeouts = &mut spec.timeouts;
        timeouts.grace_ms = rng.random_range(0..300);
        (timeouts.upload_ms, timeouts.presence_ms) = (2000, 1500);
        (timeouts.roll_call_ms, timeouts.seal_ms, timeouts.response_ms) = (1000, 1000, 1000);

        let (tenant, created_at) = (TenantId(Uuid::nil()), Time::UNIX_EPOCH);
        let client = |_| {
            let keys = ClientKeys::generate(&mut rng);
            let (id, public) = (ClientId(Uuid::from_u128(rng.random())), keys.register(""));
            let (identity, exchange_key) = (public.identity, public.exchange_key);
            let (name, revoked_at) = (None, None);
            (
                Client { id, tenant, name, identity, exchange_key, created_at, revoked_at },
                Arc::new(keys),
            )
        };
        let clients = (0..CLIENTS).map(client).collect();
        let campaign = Campaign {
            id: CampaignId(Uuid::nil()),
            tenant,
            state: CampaignState::Running,
            model_version: Some(0),
            progress: Default::default(),
            retention: Default::default(),
            created_at,
            spec,
        };
        Self(Rc::new(State {
            scheme: keyfold_schemes::of_campaign(&campaign.spec).unwrap(),
            workload,
            sites: rng.random_range(3..=CLIENTS),
            campaign,
            parts: rng.random_range(1..=3),
            clients,
            live: Live::simulated(),
            catalog: RefCell::new(Catalog::new()),
            ledgers: RefCell::default(),
            exposed: RefCell::default(),
            blobs: RefCell::default(),
            now: Cell::new(created_at),
            bug,
            faulty: Cell::new(true),
            pause: Cell::default(),
            sent: RefCell::default(),
            challenges: RefCell::default(),
            broken: Cell::default(),
            counts: RefCell::default(),
            rng: RefCell::new(rng),
        }))
    }
}

impl State {
    pub(super) fn list(&self) -> BTreeSet<Identity> {
        self.clients[..self.sites].iter().map(|(client, _)| client.identity).collect()
    }

    /// How many attempts each client has, if the campaign is private.
    pub(super) fn attempts(&self) -> Option<u32> {
        self.campaign.spec.privacy_terms().map(|terms| terms.attempts)
    }

    pub(super) fn has_attempts_left(&self, slot: usize) -> bool {
        self.attempts().is_none_or(|attempts| self.ledgers.borrow()[slot] < attempts)
    }

    pub(super) fn has(&self, bug: Bug) -> bool {
        self.bug == Some(bug)
    }

    pub(super) fn chance(&self) -> f64 {
        self.rng.borrow_mut().random()
    }

    pub(super) fn below(&self, limit: u64) -> u64 {
        self.rng.borrow_mut().random_range(0..limit)
    }

    pub(super) fn fork_rng(&self) -> StdRng {
        StdRng::from_rng(&mut *self.rng.borrow_mut())
    }

    /// Whether a fault of this probability strikes now. It is counted under `name`.
    pub(super) fn strikes(&self, name: &str, probability: f64) -> bool {
        let strikes = self.faulty.get() && self.chance() < probability;
        if strikes {
            self.count(name);
        }
        strikes
    }

    pub(super) fn count(&self, name: &str) {
        *self.counts.borrow_mut().entry(name.into()).or_default() += 1;
    }

    pub(super) fn require(&self, rule_holds: bool, otherwise: impl FnOnce() -> String) {
        if !rule_holds {
            self.broken.set(self.broken.take().or_else(|| Some(otherwise())));
        }
    }

    pub(super) async fn sleep(&self, milliseconds: u64) {
        self.pause.set(Some(milliseconds));
        tokio::task::yield_now().await;
    }
}

impl std::ops::Deref for World {
    type Target = State;

    fn deref(&self) -> &State {
        &self.0
    }
}
