//! `keyfold bench` and `keyfold loadtest`. Nothing here asserts a time.

use keyfold_sdk::{Model, Tensor, bf16};
use serde_json::{Value, json};

use crate::harness::{Deployment, Finished, keyfold};

on_both! { a_load_test_of_a_deployment_leaves_nothing_behind }

fn run(arguments: &str) -> Finished {
    let folder = tempfile::tempdir().unwrap();
    Finished::run(keyfold(folder.path()).args(arguments.split(' ')))
}

fn counts(report: &Value) -> Value {
    json!([report["rounds_published"], report["rounds_void"], report["wrong_sums"]])
}

#[test]
fn a_bench_counts_all_that_a_key_holder_sends_and_its_stages_add_up() {
    let report = run("bench --params 40000 --clients 10 --kernel Portable --json").json();
    // Ten blocks of 4,096 values at 22.5 bits, a round key, a seal with one spare and a response.
    let bytes = (10 * 11_520 + 32) + 128 + 2 * 4096 + 4096 + 4 * 36;
    assert_eq!((&report["upload_bytes"], &report["kernel"]), (&json!(bytes), &json!("portable")));
    for party in ["client", "server"] {
        let stages = report[format!("{party}_stages_ms")].as_object().unwrap();
        let total: f64 = stages.values().map(|ms| ms.as_f64().unwrap()).sum();
        assert!(
            total > 0.0
                && (total - report[format!("{party}_cpu_ms")].as_f64().unwrap()).abs() < 1e-6
        );
    }
    assert!(run("bench --params 1 --clients 70").text().contains("the sum was right"));
}

#[test]
fn a_bench_of_version_2_counts_its_keys_and_capsules_and_times_the_challenges() {
    assert_eq!(run("bench --params 1 --clients 2 --json").json()["protocol"], 1);
    let report = run("bench --params 40000 --clients 10 --protocol 2 --json").json();
    // The seal's two vectors and the response each gain the closing zero.
    let bytes = (10 * 11_520 + 32) + (128 + 1184) + 3 * (4096 + 16) + 10 * 1120 + 4 * 36;
    assert_eq!((&report["upload_bytes"], &report["protocol"]), (&json!(bytes), &json!(2)));
    assert!(report["server_stages_ms"]["challenges"].is_number());
    assert!(run("bench --params 1 --clients 70 --protocol 2").text().contains("the sum was right"));
}

#[test]
fn a_private_bench_is_of_version_2_and_checks_its_noisy_sum() {
    assert_eq!(run("bench --params 40000 --clients 10 --private --json").json()["protocol"], 2);
    assert!(run("bench --params 1 --clients 3 --private").text().contains("the sum was right"));
}

#[test]
fn sizes_and_shares_that_cannot_work_are_refused() {
    for (arguments, cause) in [
        ("bench --params 0 --clients 2", "--params"),
        ("bench --params 1 --clients 1", "--clients"),
        ("bench --params 1 --clients 2 --protocol 3", "--protocol"),
        ("bench --params 4000000000 --clients 2", "in memory"),
        ("bench --params 1 --clients 2 --kernel neon", "portable"),
        ("loadtest --clients 2 --rounds 1", "--params"),
        ("loadtest --clients 2 --rounds 1 --model absent", "absent"),
        ("loadtest --clients 9 --rounds 1 --params 1 --dropout 30", "such as 0.3"),
        ("loadtest --clients 9 --rounds 1 --params 1 --dropout 0.9", "at least 2"),
        ("loadtest --clients 9 --rounds 1 --params 1 --roster 10", "--roster"),
        (
            "loadtest --clients 2 --rounds 1 --params 1 --url http://127.0.0.1:1",
            "KEYFOLD_CREDENTIAL",
        ),
    ] {
        run(arguments).fails_with(cause);
    }
}

#[test]
fn a_load_test_with_dropouts_shards_its_rounds_and_counts_their_bytes() {
    let flags = "--clients 100 --params 1000 --rounds 2 --dropout 0.3 --late-dropout 0.05";
    let report = run(&format!("loadtest {flags} --json")).json();
    assert_eq!((counts(&report), &report["updates_lost"]), (json!([2, 0, 0]), &json!(0)));
    // All hundred upload one block: of 37 bits a coefficient in a first round, and then of 29.
    assert_eq!(report["upload_bytes"], 100 * (256 * (37 + 29) + 2 * 68));
    let updates =
        report["updates_per_second"].as_f64().unwrap() * report["seconds"].as_f64().unwrap();
    assert_eq!(updates.round(), 2.0 * 65.0);
    assert!(
        report["round_seconds_p50"].is_f64() && report["phase_seconds"]["seal"]["p99"].is_f64()
    );
}

#[test]
fn a_load_test_whose_rounds_are_all_void_says_why_and_fails() {
    let finished = run("loadtest --clients 6 --params 9 --rounds 1 --late-dropout 0.5 --json");
    assert!(!finished.success && finished.stderr.contains("key holders"), "{finished:?}");
    assert_eq!(counts(&serde_json::from_str(&finished.stdout).unwrap()), json!([0, 6, 0]));
}

async fn a_load_test_of_a_deployment_leaves_nothing_behind(deployment: &Deployment) {
    let model = Model::from_iter([
        ("mask", Tensor::new(&[2], &[f32::NEG_INFINITY, -1e4]).unwrap()),
        ("narrow", Tensor::new(&[1], &[bf16::ONE]).unwrap()),
        ("weight", Tensor::new(&[3000], &[0.25f32; 3000]).unwrap()),
    ]);
    model.save(deployment.folder().join("model")).unwrap();
    let tenant = deployment.tenant("tenant").await;
    let url = &deployment.gateway.url;
    let line =
        format!("loadtest --clients 6 --roster 3 --rounds 3 --model model --json --url {url}");
    for credential in [&deployment.operator_credential(), tenant.credential.expose()] {
        assert_eq!(counts(&deployment.run(credential, &line).json()), json!([3, 0, 0]));
    }
    let mut quotas = tenant.admin.tenant(tenant.id).await.unwrap().quotas;
    quotas.stored_bytes = 20_000;
    deployment.operator().set_quotas(tenant.id, quotas).await.unwrap();
    deployment.run(tenant.credential.expose(), &line).fails_with("quota");

    assert_eq!(deployment.operator().tenants().await.unwrap().len(), 1);
    let usage = tenant.admin.usage(tenant.id).await.unwrap();
    assert_eq!((usage.campaigns, usage.clients, usage.stored_bytes), (0, 0, 0));
}
