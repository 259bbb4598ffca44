//! `keyfold privacy`, `keyfold budget`, and what the other commands say of a private campaign.

use futures_util::future::try_join_all;
use keyfold_sdk::{Ledger, Unit};

use super::budget;
use crate::harness::{Deployment, Finished, Kind, Running, Shift, flat, keyfold, run};

#[test]
fn privacy_answers_both_questions_and_names_a_bad_flag() {
    let folder = tempfile::tempdir().unwrap();
    let ask = |flags: &str| {
        Finished::run(keyfold(folder.path()).args(["privacy", "--json"]).args(flags.split(' ')))
    };
    let figure = |flags: &str, name: &str| ask(flags).json()[name].as_f64().unwrap();
    // Balle and Wang's formula gives 3.7306 for ε = 1 and δ = 10⁻⁵, and 1% less of δ adds 0.06%.
    assert!(
        (figure("--epsilon 1 --delta 1e-5 --rounds 100", "noise_multiplier") - 37.33).abs() < 0.01
    );

    let terms = "--delta 1e-6 --rounds 600 --sample-rate 0.02";
    let cost = ask(&format!("--epsilon 2 {terms} --sites 9 --min-cohort 6 --colluders 2")).json();
    let noise = cost["noise_multiplier"].as_f64().unwrap();
    let epsilon = |noise: f64| figure(&format!("--noise-multiplier {noise} {terms}"), "epsilon");
    assert!((1.999..=2.0).contains(&epsilon(noise)));
    assert_eq!(
        (cost["excess"].as_f64(), cost["epsilon_alone"].as_f64()),
        (Some(1.5), Some(epsilon(noise / 2.0)))
    );

    ask("--epsilon -1 --delta 1e-5 --rounds 1").fails_with("--epsilon must be from");
    ask("--epsilon 1 --delta 1e-5 --rounds 0").fails_with("--rounds must be from");
    ask("--noise-multiplier 1 --delta 1e-5 --rounds 1 --sample-rate 2")
        .fails_with("--sample-rate must be from");
    ask("--epsilon 1 --delta 1e-5 --rounds 1 --sites 3 --colluders 2").fails_with("colluders + 2");
}

#[test]
fn a_budget_is_set_in_the_configuration_folder_and_a_lost_one_is_not_replaced() {
    let folder = tempfile::tempdir().unwrap();
    let budget = |flags: &str| {
        Finished::run(keyfold(folder.path()).args(["budget", "--json"]).args(flags.split(' ')))
    };
    let set = "set --unit record --epsilon 8 --delta 1e-5";
    budget("show").fails_with("no privacy budget");
    budget(set).json();
    let shown = budget("show").json();
    assert_eq!(
        (&shown["budget"]["unit"], &shown["left"]["epsilon"]),
        (&"record".into(), &8.0.into())
    );
    std::fs::remove_file(shown["ledger"].as_str().unwrap()).unwrap();
    budget("show").fails_with("is lost");
    budget(set).fails_with("is lost");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn creating_shows_the_cost_and_watching_shows_what_is_spent() {
    run(Kind::Embedded, async |deployment: &Deployment| {
        let tenant = deployment.tenant("tenant").await;
        let command = |arguments: &str| {
            tokio::task::block_in_place(|| deployment.run(tenant.credential.expose(), arguments))
        };
        flat(&[0.0]).save(deployment.folder().join("initial.safetensors")).unwrap();
        let create = |flags: &str| {
            command(&format!(
                "campaign create scans --json --model initial.safetensors --rounds 4 {flags}"
            ))
        };
        let terms = "--epsilon 1 --delta 1e-5 --unit client";
        create("--epsilon 1").fails_with("needs all of --epsilon, --delta and --unit");
        create(&format!("{terms} --metric loss")).fails_with("The flag is --metric-bounds");
        create(&format!("{terms} --evaluate auc")).fails_with("a campaign of its own");
        let flags = format!("{terms} --max-rounds 16 --metric loss --metric-bounds loss=-1,2.5");
        let created = create(&flags);
        assert!(
            created.stderr.contains("is 14.93")
                && created.stderr.contains("1.22 times a trusted curator's"),
            "{created:?}"
        );
        let id =
            create(&format!("{flags} --start")).json()["id"].as_str().unwrap().parse().unwrap();
        assert_eq!(created.json()["id"], serde_json::json!(id));

        let (campaign, ledger) =
            (Running { id, tenant: tenant.clone() }, budget(deployment, "site", Unit::Client, 3.0));
        let mut clients = Vec::from_iter((0..3).map(|site| campaign.participant(site)));
        let with_budget = clients.pop().unwrap().ledger(Ledger::open(&ledger).unwrap());
        try_join_all(clients.into_iter().chain([with_budget]).map(|it| it.run(Shift::of(0))))
            .await
            .unwrap();

        // A quarter of the attempts is the Gaussian mechanism with twice the noise, whose ε is 0.469.
        let watched = command("watch scans");
        assert!(
            watched.text().contains("Spent: ε = 0.469 of 1 for each client")
                && watched.text().contains(" ± "),
            "{watched:?}"
        );
        assert!(command("status scans").text().contains("after 4 of 16 attempts"));
        let shown = command(&format!("budget show --ledger {}", ledger.display()));
        let row = shown.text().lines().last().unwrap();
        assert!(
            ["scans", "ε = 1.000", "4 of 16", "ε = 0.469"].iter().all(|it| row.contains(it)),
            "{row}"
        );
    })
    .await;
}
