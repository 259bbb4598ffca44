//! Tenants cannot see one another.

use keyfold_sdk::{Code, Participant};
use reqwest::Method;
use uuid::Uuid;

use crate::harness::{Deployment, Reply, Shift, assert_near, flat, spec};

on_both! {
    two_tenants_train_at_once_and_see_only_their_own,
    every_route_needs_a_token_and_treats_another_tenants_ids_as_unknown,
}

async fn two_tenants_train_at_once_and_see_only_their_own(deployment: &Deployment) {
    let ours = deployment.tenant("ours").await.campaign(spec(3, 3), &flat(&[0.0; 3])).await;
    let theirs = deployment.tenant("theirs").await.campaign(spec(4, 3), &flat(&[5.0; 4])).await;
    tokio::join!(
        ours.train((0..3).map(Shift::of)),
        theirs.train((0..4).map(|slot| Shift { by: -2.0, ..Shift::of(slot) }))
    );

    assert_near(&ours.values(3).await, &[1.0; 3]);
    assert_near(&theirs.values(3).await, &[3.5; 4]);
    for (campaign, clients) in [(&ours, 3), (&theirs, 4)] {
        let admin = campaign.admin();
        assert_eq!(
            Vec::from_iter(admin.campaigns().await.unwrap().iter().map(|it| it.id)),
            [campaign.id]
        );
        assert_eq!(admin.campaign_named("campaign").await.unwrap().unwrap().id, campaign.id);
        assert_eq!(
            Vec::from_iter(admin.clients().await.unwrap().iter().map(|it| it.tenant)),
            vec![campaign.tenant.id; clients]
        );
        assert_eq!(
            Vec::from_iter(admin.invitations().await.unwrap().iter().map(|it| it.used as usize)),
            [clients]
        );
    }

    assert_eq!(
        ours.admin().download_model(theirs.id, 3).await.unwrap_err().code(),
        Some(Code::NotFound)
    );
    let intruder = || Participant::new(deployment.server(), theirs.id, ours.tenant.keys(0));
    assert_eq!(intruder().run(Shift::of(0)).await.unwrap_err().code(), Some(Code::NotFound));
    let invited = intruder().invitation(theirs.tenant.invitation.clone());
    assert_eq!(invited.run(Shift::of(0)).await.unwrap_err().code(), Some(Code::IdentityTaken));
}

async fn every_route_needs_a_token_and_treats_another_tenants_ids_as_unknown(
    deployment: &Deployment,
) {
    let ours = deployment.tenant("ours").await.campaign(spec(3, 1), &flat(&[0.0])).await;
    let theirs = deployment.tenant("theirs").await.campaign(spec(3, 1), &flat(&[0.0])).await;
    let (_puppets, victim) = (theirs.puppets::<3>().await, theirs.admin());
    theirs.await_phase(1).await;
    let real = [
        ("{campaign}", theirs.id.0),
        ("{tenant}", theirs.tenant.id.0),
        ("{credential}", victim.credentials(theirs.tenant.id).await.unwrap()[0].id.0),
        ("{invitation}", victim.invitations().await.unwrap()[0].id.0),
    ];
    let (admin, client) = (ours.tenant.http().await, ours.puppet(0, 1).await.http);

    let document = deployment.http().get("/openapi.json").await.json();
    let mut open = Vec::new();
    for (pattern, operations) in document["paths"].as_object().unwrap() {
        let path = |ids: [(&str, Uuid); 4]| {
            let path = ids
                .iter()
                .fold(pattern.clone(), |path, (name, id)| path.replace(name, &id.to_string()));
            let path =
                path.replace("{round}", "1").replace("{version}", "0").replace("{phase}", "upload");
            format!("{path}?session={{session}}").replace("{session}", &Uuid::nil().to_string())
        };
        for (method, operation) in operations.as_object().unwrap() {
            if operation.get("security").is_some() {
                open.push(pattern.as_str());
                continue;
            }
            let method: Method = method.to_uppercase().parse().unwrap();
            let call = |http: &crate::harness::Http, ids| {
                Reply::to(http.request(method.clone(), &path(ids)).body(r#"{"name": "x"}"#))
            };
            call(&deployment.http(), real).await.is_problem(401, "unauthenticated", "Bearer");
            for caller in [&admin, &client].into_iter().filter(|_| pattern.contains('{')) {
                let reply = call(caller, real).await;
                assert!(
                    [403, 404].contains(&reply.status),
                    "{method} {pattern} gives {}",
                    reply.status
                );
                assert_eq!(
                    reply,
                    call(caller, real.map(|(name, _)| (name, Uuid::new_v4()))).await,
                    "{method} {pattern}"
                );
            }
        }
    }
    assert_eq!(open, ["/v1/enrolments", "/v1/token-challenges", "/v1/tokens"]);

    // Their credential's id under our own tenant's path finds nothing either.
    let crossed =
        ours.admin().revoke_credential(ours.tenant.id, keyfold_sdk::CredentialId(real[2].1)).await;
    assert_eq!(crossed.unwrap_err().code(), Some(Code::NotFound));
    assert!(victim.invitations().await.unwrap()[0].revoked_at.is_none());
    assert_eq!(victim.activity(theirs.id).await.unwrap().phase.unwrap().round, 1);
}
