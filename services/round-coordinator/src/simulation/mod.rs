//! Campaigns on a virtual clock, under seeded schedules of faults.
//!
//! The round logic, the live_round, the online set and the cryptography are the real ones. The catalog,
//! the network and each party's outer loop are modelled here. Tasks take turns at random, and one
//! may be interrupted at each use of a store. `SCHEDULES=10000` sets how many seeds are run, and
//! `FIRST_SEED` where they start.

mod catalog;
mod client;
mod other_scheme;
mod server;
mod world;

use std::collections::BTreeMap;
use std::pin::Pin;
use std::task::{Context, Waker};

use keyfold_api::Time;
use keyfold_store::live::Change;

use self::world::{Bug, Task, World, ms};

const CLIENTS: usize = 5;
const FAULTY_MS: u64 = 4000;
/// The rounds that must be published once the faults have stopped, and by when.
const RECOVERY: (u64, u64) = (2, 60_000);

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

struct Schedule {
    world: World,
    running: Vec<Running>,
    /// What the live store has held, at moments that it may go back to.
    snapshots: Vec<RoundSnapshot>,
}

impl Schedule {
    /// Returns how often each thing happened, or else the first rule that was broken.
    fn run(seed: u64, bug: Option<Bug>) -> Result<BTreeMap<String, u64>, String> {
        let mut schedule =
            Self { world: World::new(seed, bug), running: vec![], snapshots: vec![] };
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
        }
        world.faulty.set(false);
        let goal = world.catalog.borrow().version + RECOVERY.0;
        while world.catalog.borrow().version < goal {
            if world.now.get() > calm_at + ms(RECOVERY.1) {
                let catalog = world.catalog.borrow();
                let latest = catalog.rounds.last().map(|record| &record.round);
                return Err(format!("the campaign does not move on from {latest:?}"));
            }
            schedule.step()?;
        }
        Ok(world.counts.take())
    }

    fn start(&mut self, party: Party) {
        let world = self.world.clone();
        let task: Task = match party {
            Party::Client(slot) => Box::pin(client::run(world, slot)),
            Party::Driver => Box::pin(server::drive(world)),
            Party::Aggregator => Box::pin(server::aggregate(world)),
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
        let tables = ["round", "online"].map(|table| format!("{}:{table}", world.campaign.id));
        let restore = |snapshot: RoundSnapshot| {
            world.catalog.borrow_mut().note_lost_state();
            for (table, fields) in tables.iter().zip(snapshot) {
                let set = |change: Change, (field, value)| change.set(field, value);
                finish(
                    world
                        .live
                        .apply(table, fields.into_iter().fold(Change::default().clear(), set)),
                );
            }
        };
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
                restore(Default::default());
            }
            6 | 7 if !self.snapshots.is_empty() => {
                world.count("old snapshots");
                let back = world.below(self.snapshots.len().min(3) as u64) as usize;
                restore(self.snapshots[self.snapshots.len() - 1 - back].clone());
            }
            _ => {
                let read = |table: &String| Vec::from_iter(finish(world.live.get_all(table)));
                self.snapshots.push(tables.each_ref().map(read));
            }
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

#[test]
fn no_schedule_breaks_a_rule() {
    let schedules: u64 = std::env::var("SCHEDULES").map_or(100, |count| count.parse().unwrap());
    let skipped: u64 = std::env::var("FIRST_SEED").map_or(0, |seed| seed.parse().unwrap());
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let share = |first: usize| {
        let run =
            |seed| Schedule::run(seed, None).unwrap_or_else(|rule| panic!("seed {seed}: {rule}"));
        Vec::from_iter((skipped + first as u64..skipped + schedules).step_by(threads).flat_map(run))
    };
    let mut totals = BTreeMap::<_, u64>::new();
    std::thread::scope(|scope| {
        let shares = Vec::from_iter((0..threads).map(|first| scope.spawn(move || share(first))));
        for (name, count) in shares.into_iter().flat_map(|share| share.join().unwrap()) {
            *totals.entry(name).or_default() += count;
        }
    });
    println!("{schedules} schedules: {totals:#?}");
    for needed in [
        "published",
        "published without some",
        "void: interrupted",
        "lost leases",
        "steps in a grace period",
        "tasks in replies",
        "waits of a part that is ahead",
    ] {
        assert!(totals.contains_key(needed), "no schedule has had {needed:?}");
    }
}

#[test]
fn a_seed_gives_the_same_run_again() {
    for seed in 0..3 {
        assert_eq!(Schedule::run(seed, None), Schedule::run(seed, None));
    }
}

#[test]
fn planted_bugs_are_caught() {
    for (bug, rule) in [
        (Bug::ForgetsTheCohort, "challenged under two cohorts"),
        (Bug::IgnoresTheLease, "published twice"),
        (Bug::MixesUpWeights, "not the mean"),
    ] {
        let broken = (0..1000).find_map(|seed| Schedule::run(seed, Some(bug)).err());
        assert!(broken.as_ref().is_some_and(|broken| broken.contains(rule)), "{bug:?}: {broken:?}");
    }
}
