//! Backups, and what earlier releases have stored.

use std::fs;
use std::path::Path;

use keyfold_sdk::{
    Admin, CampaignId, CampaignState, KeyFile, Model, OptimiserName, Participant, Phase, Tensor,
    f16,
};

use crate::harness::{Deployment, Kind, Running, Shift, assert_near, flat, spec, succeed};

on_both! {
    a_backup_from_mid_round_is_restored_into_an_empty_deployment_and_carries_on,
    what_format_1_stored_opens_and_carries_on,
}

/// As `docs/operations/runbooks.md` says.
fn back_up(deployment: &Deployment, to: &Path) {
    let run = |line: String| succeed(deployment.folder(), &line);
    fs::create_dir_all(to).unwrap();
    let copy = format!("cp -R keyfold-data {}", to.display());
    if deployment.kind == Kind::Embedded {
        deployment.stop();
    } else {
        run(copy.clone());
        let (url, to) = (deployment.database_url(), to.display());
        run(format!("pg_dump --no-owner --no-privileges --file {to}/catalog.sql {url}"));
    }
    run(copy);
}

fn restore(deployment: &Deployment, from: &Path) {
    let run = |line: String| succeed(deployment.folder(), &line);
    deployment.stop();
    run("rm -rf keyfold-data".into());
    run(format!("cp -R {}/keyfold-data .", from.display()));
    if deployment.kind == Kind::Separate {
        let (url, from) = (deployment.database_url(), from.display());
        run(format!(
            "psql -v ON_ERROR_STOP=1 --single-transaction --file {from}/catalog.sql {url}"
        ));
    }
    deployment.set_up_roles();
    deployment.restart(&[]);
}

async fn a_backup_from_mid_round_is_restored_into_an_empty_deployment_and_carries_on(
    deployment: &Deployment,
) {
    let mut spec = spec(3, 2);
    (spec.optimiser.name, spec.optimiser.beta1) = (OptimiserName::FedAvgM, 0.5);
    let campaign = deployment.campaign(spec, &flat(&[0.0])).await;
    campaign.train([Shift::of(0); 3]).await;
    let (published, log) = (campaign.model(2).await, campaign.admin().audit(0).await.unwrap());
    campaign.admin().resume(campaign.id, Some(1)).await.unwrap();
    tokio::select! {
        biased;
        () = deployment.gateway.hold(Phase::Seal) => {}
        () = campaign.train([Shift::of(0); 3]) => unreachable!("the round is held"),
    }
    let backup = tempfile::tempdir().unwrap();
    back_up(deployment, backup.path());
    deployment.stop();

    let redis = match deployment.kind {
        Kind::Embedded => None,
        Kind::Separate => Some(crate::harness::Redis::start("").await),
    };
    let restored = match &redis {
        Some(redis) => Deployment::on(Some((Deployment::new_database().await, redis.url()))).await,
        None => Deployment::on(None).await,
    };
    restore(&restored, backup.path());
    let campaign = Running { id: campaign.id, tenant: campaign.tenant.moved_to(&restored) };
    assert_eq!(campaign.admin().audit(0).await.unwrap().len(), log.len() + 1);
    assert_eq!(campaign.model(2).await, published);
    let client = |index| campaign.uninvited(index).run(Shift::of(0));
    futures_util::future::try_join_all((0..3).map(client)).await.unwrap();
    // The momentum is 1, 1.5 and 1.75.
    assert_near(&campaign.values(3).await, &[4.25]);
}

/// Each release that changes a stored format adds a folder beside this one, which stays as it is.
const FORMAT_1: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/1");

/// Runs a campaign of one round, and stores it with its clients' keys and its tenant's credential.
async fn write_fixture(deployment: &Deployment, folder: &Path) {
    let mut spec = spec(3, 1);
    (spec.optimiser.name, spec.optimiser.beta1) = (OptimiserName::FedAvgM, 0.5);
    let mut model = flat(&[0.0]);
    model.insert("half", Tensor::new(&[2], &[f16::ONE, f16::MAX]).unwrap());
    model.insert("count", Tensor::new(&[], &[7i64]).unwrap());
    let campaign = deployment.campaign(spec, &model).await;
    campaign.train([Shift::of(0); 3]).await;
    // The two models, the wide copy of the second and its optimiser's state.
    crate::harness::eventually(async || (deployment.blobs().len() == 4).then_some(())).await;

    fs::create_dir_all(folder).unwrap();
    campaign.model(1).await.save(folder.join("model.safetensors")).unwrap();
    fs::write(folder.join("credential"), campaign.tenant.credential.expose()).unwrap();
    for index in 0..3 {
        fs::copy(campaign.tenant.key_path(index), folder.join(format!("client-{index}.json")))
            .unwrap();
    }
    deployment.with_process("aggregator", |process| {
        process.signal("TERM");
        process.child.wait().unwrap();
    });
    back_up(deployment, folder);
}

async fn what_format_1_stored_opens_and_carries_on(deployment: &Deployment) {
    let name = if deployment.kind == Kind::Embedded { "embedded" } else { "separate" };
    let fixture = Path::new(FORMAT_1).join(name);
    if std::env::var_os("WRITE_FIXTURES").is_some() && !fixture.exists() {
        write_fixture(deployment, &fixture).await;
    } else {
        deployment.tenant("unused").await;
    }
    let restored = Deployment::empty(deployment.kind).await;
    restore(&restored, &fixture);

    let admin =
        Admin::new(restored.server(), fs::read_to_string(fixture.join("credential")).unwrap());
    let campaign = admin.campaigns().await.unwrap().remove(0);
    let id: CampaignId = campaign.id;
    assert_eq!((campaign.state, campaign.model_version), (CampaignState::Completed, Some(1)));
    assert_eq!(admin.round(id, 1).await.unwrap().cohort.len(), 3);
    assert_eq!(admin.audit(0).await.unwrap()[0].action, "tenant.create");
    let stored = Model::load(fixture.join("model.safetensors")).unwrap();
    assert_eq!(admin.download_model(id, 1).await.unwrap(), stored);

    admin.resume(id, Some(1)).await.unwrap();
    let client = |index| {
        // Git does not keep a file's mode.
        let private = tempfile::NamedTempFile::new().unwrap();
        fs::write(&private, fs::read(fixture.join(format!("client-{index}.json"))).unwrap())
            .unwrap();
        Participant::new(restored.server(), id, KeyFile::open(&private).unwrap()).run(Shift::of(0))
    };
    futures_util::future::try_join_all((0..3).map(client)).await.unwrap();
    let next = admin.download_model(id, 2).await.unwrap();
    assert_near(next.values("w").unwrap(), &[2.5]);
    assert_eq!(next.values::<f16>("half").unwrap(), [f16::ONE, f16::MAX]);
    assert_eq!(next.values::<i64>("count").unwrap(), [7]);

    // Only its digest protects a model that is not encrypted.
    let initial =
        restored.blobs().into_iter().find(|it| it.parent().unwrap().ends_with("models/0"));
    let mut damaged = fs::read(initial.as_ref().unwrap()).unwrap();
    *damaged.last_mut().unwrap() ^= 1;
    fs::write(initial.unwrap(), damaged).unwrap();
    let out = restored.folder().join("out.safetensors");
    let download = admin.download_model_file(id, 0, &out, drop).await;
    assert!(download.unwrap_err().to_string().contains("digest") && !out.exists());

    // A replica of that release could still read all of this, until the operator's step.
    let encrypted = || restored.blobs().iter().filter(|it| it.extension().is_some()).count();
    let operator = |line| restored.run(&restored.operator_credential(), line).json();
    assert_eq!(
        (encrypted(), &operator("model-encryption status --json")["enabled"]),
        (0, &false.into())
    );
    assert_eq!(operator("model-encryption start --json")["enabled"], true);
    admin.resume(id, Some(2)).await.unwrap();
    futures_util::future::try_join_all((0..3).map(client)).await.unwrap();
    assert_near(admin.download_model(id, 4).await.unwrap().values("w").unwrap(), &[6.125]);
    assert_eq!((encrypted(), admin.download_model(id, 1).await.unwrap()), (6, stored));
}
