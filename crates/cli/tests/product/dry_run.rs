//! `keyfold dry-run`.

use std::fs;

use keyfold_sdk::{Model, Tensor};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::json;
use tempfile::TempDir;

use crate::harness::{Finished, flat, keyfold};

const WEIGHTS: [f64; 10] = [600.0, 20.0, 3000.0, 41.0, 5.0, 60_000.0, 777.0, 8000.0, 90.0, 1000.0];

/// A base model and ten clients' models in a folder.
struct Checkpoints {
    folder: TempDir,
    trained: Vec<Vec<f32>>,
}

impl Checkpoints {
    fn new() -> Self {
        let (folder, mut rng) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(1));
        let mut save = |name: &str| {
            let values: Vec<f32> = (0..3000).map(|_| rng.random_range(-3.0..3.0)).collect();
            flat(&values).save(folder.path().join(name)).unwrap();
            values
        };
        save("base");
        Self { trained: (0..10).map(|client| save(&client.to_string())).collect(), folder }
    }

    fn run(&self, arguments: &str) -> Finished {
        Finished::run(
            keyfold(self.folder.path())
                .args(["dry-run", "--json", "--out", "out"])
                .args(arguments.split_whitespace()),
        )
    }

    fn run_all(&self, flags: &str) -> Finished {
        let weights = WEIGHTS.map(|weight| weight.to_string()).join(",");
        self.run(&format!("--model base --weights {weights} {flags} 0 1 2 3 4 5 6 7 8 9"))
    }

    #[track_caller]
    fn check_mean(&self, finished: &Finished, included: &[usize]) {
        let report = finished.json();
        assert_eq!(
            (&report["status"], &report["included"], &report["clipped"]),
            (&json!("published"), &json!(included), &json!([]))
        );
        let total: f64 = included.iter().map(|&client| WEIGHTS[client]).sum();
        let out = self.out().unwrap();
        for (i, &value) in out.values::<f32>("w").unwrap().iter().enumerate() {
            let sum: f64 = included
                .iter()
                .map(|&client| WEIGHTS[client] * f64::from(self.trained[client][i]))
                .sum();
            assert!((f64::from(value) - sum / total).abs() < 1e-4, "element {i}");
        }
    }

    fn out(&self) -> Option<Model> {
        Model::load(self.folder.path().join("out")).ok()
    }
}

#[test]
fn the_result_is_the_weighted_mean_of_exactly_those_included() {
    let everyone = Vec::from_iter(0..10);
    for (flags, included) in [
        ("", &everyone[..]),
        ("--drop upload=0,1,3,4,5,6,8,9", &[2, 7]),
        ("--drop roll-call=0,1,2,3,4,6,7,8", &[5, 9]),
        ("--drop seal=9", &everyone[..9]),
        ("--drop response=5", &everyone),
        ("--drop upload=0 --drop roll-call=1 --drop seal=2", &everyone[3..]),
    ] {
        let checkpoints = Checkpoints::new();
        checkpoints.check_mean(&checkpoints.run_all(flags), included);
    }
}

#[test]
fn a_void_round_writes_nothing() {
    for (flags, reason) in [
        ("--drop response=3,4", "too_few_key_holders"),
        ("--drop seal=3 --drop response=4", "too_few_key_holders"),
        ("--drop upload=0,1,2,3,4,5,6,7,8", "too_few_clients"),
        ("--drop upload=0,1,2,3,4,5,6,7,8,9", "too_few_clients"),
    ] {
        let checkpoints = Checkpoints::new();
        let report = checkpoints.run_all(flags).json();
        assert_eq!(
            (&report["status"], &report["included"], &report["void"]["reason"]),
            (&json!("void"), &json!([]), &json!(reason))
        );
        assert!(checkpoints.out().is_none());
    }
}

#[test]
fn a_client_that_refuses_its_file_drops_out_and_says_why() {
    let checkpoints = Checkpoints::new();
    let file = |client: usize| checkpoints.folder.path().join(client.to_string());
    flat(&[f32::INFINITY; 3000]).save(file(0)).unwrap();
    flat(&[0.0; 7]).save(file(1)).unwrap();
    Model::from_iter([("module.w", Tensor::new(&[3000], &[0.0f32; 3000]).unwrap())])
        .save(file(2))
        .unwrap();
    fs::write(file(3), b"\x80\x04\x95 a pickle").unwrap();
    fs::write(file(4), &fs::read(file(4)).unwrap()[..500]).unwrap();

    let finished = checkpoints.run_all("");
    checkpoints.check_mean(&finished, &[5, 6, 7, 8, 9]);
    for (client, cause) in
        ["\"w\" holds NaN or infinity", "\"w\" is F32 [7]", "\"module.\"", "pickle", "truncated"]
            .iter()
            .enumerate()
    {
        let line =
            finished.stderr.lines().find(|line| line.starts_with(&format!("client {client} ")));
        assert!(line.is_some_and(|line| line.contains(cause)), "{}", finished.stderr);
    }
}

#[test]
fn a_clipped_tensor_is_named() {
    let checkpoints = Checkpoints::new();
    flat(&[100.0; 3000]).save(checkpoints.folder.path().join("0")).unwrap();
    assert_eq!(checkpoints.run("--model base 0 1").json()["clipped"], json!(["w"]));
}

#[test]
fn bad_arguments_are_named() {
    let checkpoints = Checkpoints::new();
    fs::write(
        checkpoints.folder.path().join("pointer"),
        "version https://git-lfs.github.com/spec/v1\n",
    )
    .unwrap();
    for (arguments, cause) in [
        ("--model pointer 0 1", "pointer: this is a Git LFS pointer"),
        ("--model absent 0 1", "absent: No such file"),
        ("--model base 0 absent", "absent: No such file"),
        ("--model base 0", "from 2 to 100 FILEs"),
        ("--model base --weights 0,0 0 1", "--weights"),
        ("--model base --weights 1,2,3 0 1", "3 numbers"),
        ("--model base --drop seal=2 0 1", "client 2"),
        ("--model base --drop lunch=0 0 1", "roll-call"),
    ] {
        checkpoints.run(arguments).fails_with(cause);
    }
    assert!(checkpoints.out().is_none());
}

#[test]
fn only_a_regular_file_is_replaced() {
    let checkpoints = Checkpoints::new();
    fs::create_dir(checkpoints.folder.path().join("out")).unwrap();
    checkpoints.run("--model base 0 1").fails_with("not a regular file");
}
