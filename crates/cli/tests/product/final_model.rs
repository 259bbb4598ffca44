//! Which sites may take a campaign's last model home, and when.

use keyfold_sdk::{Code, EvaluationTerms, Membership, Model};
use serde_json::json;

use crate::harness::{
    Deployment, Finished, Running, Shift, assert_near, flat, keyfold, spec, study,
};

on_both! {
    version_1_shares_it_only_if_it_opts_in_and_version_2_unless_it_opts_out,
    a_member_that_was_offline_gets_it_after_the_end_and_nobody_else_does,
    a_site_saves_it_with_only_its_key,
}

async fn version_1_shares_it_only_if_it_opts_in_and_version_2_unless_it_opts_out(
    deployment: &Deployment,
) {
    let tenant = deployment.tenant("tenant").await;
    flat(&[7.0]).save(deployment.folder().join("model")).unwrap();
    for (name, flags, is_shared) in [
        ("a", "", false),
        ("b", " --share-final-model", true),
        ("c", " --protocol 2", true),
        ("d", " --protocol 2 --share-final-model=false", false),
        ("e", " --evaluate accuracy", true),
    ] {
        let create = format!("campaign create {name} --model model --start --json{flags}");
        let created = deployment.run(tenant.credential.expose(), &create).json();
        let id = created["id"].as_str().unwrap().parse().unwrap();
        tenant.admin.stop(id).await.unwrap();
        match (Running { id, tenant: tenant.clone() }).participant(0).final_model().await {
            Ok(model) => assert!(is_shared && model == flat(&[7.0]), "{flags}"),
            Err(error) => assert!(!is_shared && error.to_string().contains("keeps"), "{error}"),
        }
    }

    let mut evaluating = json!({"name": "f", "share_final_model": false});
    evaluating["evaluation"] = json!(EvaluationTerms::default());
    let refused = tenant.http().await.post("/v1/campaigns", evaluating).await;
    refused.is_problem(400, "invalid_request", "a campaign that evaluates");
    let refused = tenant.study(study("study")).await.participant(0).final_model().await;
    assert!(refused.unwrap_err().to_string().contains("is a study"));
}

async fn a_member_that_was_offline_gets_it_after_the_end_and_nobody_else_does(
    deployment: &Deployment,
) {
    let mut spec = spec(3, 2);
    (spec.membership, spec.share_final_model) = (Membership::Listed, Some(true));
    let campaign = deployment.campaign(spec, &flat(&[0.0; 3])).await;
    let (admin, id) = (campaign.admin(), campaign.id);
    let identity = |site| campaign.tenant.keys(site).identity();
    for site in 0..4 {
        admin.admit_identity(id, identity(site), None).await.unwrap();
    }
    let refusal = async |site| campaign.participant(site).final_model().await.unwrap_err();
    assert!(refusal(3).await.to_string().contains("is running, and has a final model only once"));
    campaign.train((0..3).map(Shift::of)).await;

    let model = campaign.uninvited(3).final_model().await.unwrap();
    assert_near(model.values("w").unwrap(), &[2.0 / 3.0; 3]);
    admin.expel_identity(id, identity(2)).await.unwrap();
    for outsider in [2, 4] {
        let code = refusal(outsider).await.code();
        assert!(matches!(code, Some(Code::NotFound | Code::NotAdmitted)), "{code:?}");
    }

    admin.resume(id, Some(1)).await.unwrap();
    admin.pause(id).await.unwrap();
    assert!(refusal(3).await.to_string().contains("is paused"));
}

async fn a_site_saves_it_with_only_its_key(deployment: &Deployment) {
    let mut spec = spec(3, 1);
    spec.protocol = 2;
    let campaign = deployment.campaign(spec, &flat(&[0.0; 3])).await;
    let (out, id) = (deployment.folder().join("final.safetensors"), campaign.id.to_string());
    let fetch = || {
        let mut command = keyfold(deployment.folder());
        command.args(["final-model", "--url", &deployment.gateway.url, "--campaign", &id]);
        command.arg("--key-file").arg(campaign.tenant.key_path(0)).arg("--out").arg(&out);
        Finished::run(&mut command)
    };
    campaign.participant(0).peers().await.unwrap();
    fetch().fails_with("only once it has ended");
    assert!(!out.exists());

    campaign.train((0..3).map(Shift::of)).await;
    assert!(fetch().text().starts_with("Saved the final model as"));
    assert_near(Model::load(&out).unwrap().values("w").unwrap(), &[1.0 / 3.0; 3]);
    let audit = campaign.admin().audit(0).await.unwrap();
    let last = audit.last().unwrap();
    assert!(
        last.actor == keyfold_sdk::Actor::Client && last.action.contains("download"),
        "{last:?}"
    );
}
