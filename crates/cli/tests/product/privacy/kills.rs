//! A client that is killed at any step, and a second process on its ledger.

use std::fs::{self, File};
use std::io::Write;
use std::ops::ControlFlow;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use keyfold_sdk::{KeyFile, Ledger, Metrics, Participant, Server, Unit};

use super::{budget, private, terms};
use crate::harness::{Deployment, Kind, Shift, flat, run, scripted, while_running};

const TEST: &str = "privacy::kills::no_kill_and_no_second_process_gets_an_attempt_back";
/// Makes the test's binary act as the victim. It holds that client's arguments, a line each.
const VICTIM: &str = "KILLED_CLIENT";
/// What the victim logs just before it dies, in each of its lives.
const STEPS: [&str; 8] = [
    "gives each",
    "Online",
    ": training",
    "in the trainer",
    ": roll-call",
    ": seal",
    ": response",
    ": published",
];

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_kill_and_no_second_process_gets_an_attempt_back() {
    if let Ok(arguments) = std::env::var(VICTIM) {
        return be_the_victim(&Vec::from_iter(arguments.lines())).await;
    }
    run(Kind::Embedded, async |deployment: &Deployment| {
        let mut spec = private(3, 100, Unit::Client, 1.0);
        terms(&mut spec).max_rounds = Some(20);
        let campaign = deployment.campaign(spec, &flat(&[0.0])).await;
        let ledger = budget(deployment, "victim", Unit::Client, 1.0);
        let live = async |last_step: &str| -> Output {
            let (url, invitation) = (&deployment.gateway.url, campaign.tenant.invitation.expose());
            let arguments =
                format!("{url}\n{}\n{invitation}\n{}\n{last_step}", campaign.id, ledger.display());
            let mut command = Command::new(std::env::current_exe().unwrap());
            command.args(["--exact", TEST]).env(VICTIM, arguments);
            tokio::task::spawn_blocking(move || command.output().unwrap()).await.unwrap()
        };
        let counts = || {
            let seen = fs::read(models_seen(&ledger)).unwrap_or_default().len() as u32;
            (seen, Ledger::read(&ledger).unwrap().reservations[0].attempts_used)
        };

        let peers = || [1, 2].map(|site| campaign.participant(site).run(Shift::of(0)));
        let lives = async {
            for step in STEPS {
                assert_eq!(live(step).await.status.signal(), Some(9), "{step}");
                let (seen, used) = counts();
                assert!(
                    seen <= used,
                    "after {step:?}, the trainer has seen {seen} models in {used} attempts"
                );
            }
            let (held, before) = (Ledger::open(&ledger).unwrap(), counts());
            let second = live("never").await;
            assert!(
                String::from_utf8_lossy(&second.stdout).contains("another client is using"),
                "{second:?}"
            );
            assert_eq!(counts(), before);
            drop(held);
        };
        while_running(peers(), lives).await;
        let [first, second] = peers();
        let (last, ..) = tokio::join!(live("never"), first, second);
        let (seen, used) = counts();
        assert!(
            last.status.success() && 5 < seen && seen < used && used <= 20,
            "{seen} {used} {last:?}"
        );
        assert_eq!(Ledger::read(&ledger).unwrap().reserved().0, 1.0);
    })
    .await;
}

/// A file that gains a byte whenever the trainer sees a model.
fn models_seen(ledger: &Path) -> PathBuf {
    ledger.with_extension("seen")
}

async fn be_the_victim(arguments: &[&str]) {
    let &[url, campaign, invitation, ledger, last_step] = arguments else {
        panic!("{arguments:?}")
    };
    let (ledger, last_step) = (PathBuf::from(ledger), last_step.to_owned());
    let reach = move |step: &str| {
        if step.contains(&last_step) {
            Command::new("kill").args(["-9", &std::process::id().to_string()]).status().unwrap();
        }
    };
    let (mut seen, reach_in_trainer) = (
        File::options().create(true).append(true).open(models_seen(&ledger)).unwrap(),
        reach.clone(),
    );
    let trainer = scripted(1, move |_, _| {
        seen.write_all(b".").unwrap();
        reach_in_trainer("in the trainer");
        Metrics::new()
    });
    let keys = KeyFile::open(ledger.with_extension("key")).unwrap();
    let participant = Participant::new(Server::new(url).unwrap(), campaign.parse().unwrap(), keys);
    let participant = participant.invitation(invitation.to_owned()).on_event(move |event| {
        reach(&event.to_string());
        ControlFlow::Continue(())
    });
    participant.ledger(Ledger::open(&ledger).unwrap()).run(trainer).await.unwrap();
}
