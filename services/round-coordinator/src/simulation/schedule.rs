//! One seed's run: whose turn it is, which faults strike, and the recovery once they stop.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::task::{Context, Waker};

use keyfold_api::Time;
use keyfold_store::live::Change;

use super::bugs::Bug;
use super::world::{Task, Workload, World, ms};
use super::{CLIENTS, aggregator, client, coordinator};

const FAULTY_MS: u64 = 4000;
/// How long a campaign may take to recover, and how many void rounds.
const RECOVERY_MS: u64 = 60_000;
const RECOVERY_VOIDS: u64 = 20;

#[derive(Clone, Copy)]
enum Party {
    Client(usize),
    Driver,
    Aggregator,
    /// A message on its way.
    Request,
}

struct Running {
    party: Party,
    task: Task,
    wakes_at: Time,
}

/// The fields of the round and of the online set.
type RoundSnapshot = [Vec<(String, Vec<u8>)>; 2];

pub(super) struct Schedule {
    world: World,
    running: Vec<Running>,
    /// What the live store has held, at moments that it may go back to.
    snapshots: Vec<RoundSnapshot>,
    /// The latest round's number, and what the live store held after each of its seals.
    after_seals: (u64, Vec<RoundSnapshot>),
}

impl Schedule {
    /// Returns how often each thing happened, or else the first rule that was broken.
    pub(super) fn run(seed: u64, bug: Option<Bug>) -> Result<BTreeMap<String, u64>, String> {
        let mut schedule = Self {
            world: World::new(seed, bug),
            running: vec![],
            snapshots: vec![],
            after_seals: (0, vec![]),
        };
        let servers = [Party::Driver, Party::Driver, Party::Aggregator, Party::Aggregator];
        (0..CLIENTS).map(Party::Client).chain(servers).for_each(|party| schedule.start(party));

        let world = schedule.world.clone();
        // Some schedules are calm enough to publish, and others wild enough to void every round.
        let (faults, calm_at) = (0.02 * world.chance().powi(2), world.now.get() + ms(FAULTY_MS));
        while world.now.get() < calm_at {
            schedule.step()?;
            if world.chance() < faults {
                schedule.inject();
            }
            schedule.aim_at_the_cohort();
        }
        world.faulty.set(false);
        schedule.recover()?;
        Ok(world.counts.take())
    }

    /// Runs on without faults, until each kind of round has been published again, or until too few
    /// clients have attempts left.
    fn recover(&mut self) -> Result<(), String> {
        let world = self.world.clone();
        let tally = || {
            let catalog = world.catalog.borrow();
            (catalog.version, catalog.totals, catalog.voids)
        };
        let (until, (version, totals, voids)) = (world.now.get() + ms(RECOVERY_MS), tally());
        let goal = (version + 2, totals + u64::from(world.workload == Workload::Sums));
        loop {
            let now = tally();
            if now.0 >= goal.0 && now.1 >= goal.1 {
                return Ok(());
            }
            let left = (0..CLIENTS).filter(|&slot| world.has_attempts_left(slot)).count();
            let is_idle = world.catalog.borrow().rounds.last().is_some_and(|it| it.swept);
            if left < world.campaign.spec.quorum() as usize && is_idle {
                world.count("campaigns out of attempts");
                return Ok(());
            }
            if world.now.get() > until || now.2 > voids + RECOVERY_VOIDS {
                let catalog = world.catalog.borrow();
                let latest = catalog.rounds.last().map(|record| &record.round);
                return Err(format!("the campaign does not move on from {latest:?}"));
            }
            self.step()?;
        }
    }

    fn start(&mut self, party: Party) {
        let world = self.world.clone();
        let task: Task = match party {
            Party::Client(slot) => Box::pin(client::run(world, slot)),
            Party::Driver => Box::pin(coordinator::run(world)),
            Party::Aggregator => Box::pin(aggregator::run(world)),
            Party::Request => return,
        };
        let wakes_at = self.world.now.get() + ms(self.world.below(200));
        self.running.push(Running { party, task, wakes_at });
    }

    /// Runs one of the tasks that are awake until it next waits.
    fn step(&mut self) -> Result<(), String> {
        let world = &self.world;
        let earliest = self.running.iter().map(|it| it.wakes_at).min().unwrap();
        let now = earliest.max(world.now.get());
        world.now.set(now);
        let awake =
            Vec::from_iter((0..self.running.len()).filter(|&i| self.running[i].wakes_at <= now));
        let index = awake[world.below(awake.len() as u64) as usize];

        let running = &mut self.running[index];
        let is_done =
            running.task.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready();
        running.wakes_at = now + ms(world.pause.take().unwrap_or_else(|| world.below(3)));
        if is_done {
            let party = self.running.swap_remove(index).party;
            self.start(party);
        }
        let sent = self.world.sent.take().into_iter();
        self.running.extend(sent.map(|task| Running {
            party: Party::Request,
            task,
            wakes_at: now,
        }));
        self.world.broken.take().map_or(Ok(()), Err)
    }

    fn inject(&mut self) {
        let world = self.world.clone();
        let victim = world.below(self.running.len() as u64) as usize;
        match world.below(12) {
            0 | 1 => {
                world.count("crashes");
                let party = self.running.swap_remove(victim).party;
                self.start(party);
            }
            2..=4 => {
                world.count("freezes");
                self.running[victim].wakes_at += ms(world.below(3000));
            }
            5 => {
                world.count("empty live stores");
                self.restore(Default::default());
            }
            6 | 7 if !self.snapshots.is_empty() => {
                world.count("old snapshots");
                let back = world.below(self.snapshots.len().min(3) as u64) as usize;
                self.restore(self.snapshots[self.snapshots.len() - 1 - back].clone());
            }
            _ => self.snapshots.push(self.snapshot()),
        }
    }

    /// Sometimes takes a round's last seal back, once its challenge is out. That invites a second
    /// cohort, and faults at random moments seldom do.
    fn aim_at_the_cohort(&mut self) {
        let world = self.world.clone();
        let latest =
            world.catalog.borrow().rounds.last().map(|it| (it.round.number, it.sealed.len()));
        let Some((round, seals)) = latest.filter(|latest| latest.0 >= self.after_seals.0) else {
            return;
        };
        if round > self.after_seals.0 {
            self.after_seals = (round, vec![]);
        }
        if world.challenges.borrow().contains_key(&round) {
            let (_, snapshots) = std::mem::replace(&mut self.after_seals, (round + 1, vec![]));
            if let Some(snapshot) = snapshots.into_iter().nth_back(1)
                && world.strikes("seals taken back", 0.15)
            {
                self.restore(snapshot);
            }
        } else if seals > self.after_seals.1.len() {
            let snapshot = self.snapshot();
            self.after_seals.1.push(snapshot);
        }
    }

    fn tables(&self) -> [String; 2] {
        ["round", "online"].map(|table| format!("{}:{table}", self.world.campaign.id))
    }

    fn snapshot(&self) -> RoundSnapshot {
        self.tables().map(|table| Vec::from_iter(finish(self.world.live.get_all(&table))))
    }

    fn restore(&self, snapshot: RoundSnapshot) {
        self.world.catalog.borrow_mut().note_lost_state();
        for (table, fields) in self.tables().iter().zip(snapshot) {
            let set = |change: Change, (field, value)| change.set(field, value);
            let change = fields.into_iter().fold(Change::default().clear(), set);
            finish(self.world.live.apply(table, change));
        }
    }
}

/// Runs a call to the live store without letting any task in.
fn finish<T>(call: impl Future<Output = keyfold_store::Result<T>>) -> T {
    let mut call: Pin<&mut _> = std::pin::pin!(call);
    loop {
        if let std::task::Poll::Ready(result) =
            call.as_mut().poll(&mut Context::from_waker(Waker::noop()))
        {
            return result.unwrap();
        }
    }
}
