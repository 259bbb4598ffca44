//! A client's sign-in is bound to its deployment, so that another cannot get a token in its name.

use std::time::Duration;

use keyfold_protocol::{ClientKeys, system_rng};
use keyfold_sdk::{Admin, Code, InviteOptions, Participant, Server};
use reqwest::Method;
use serde_json::{Value, json};

use crate::harness::{Deployment, Gateway, Http, Reply, flat, spec};

on_both! {
    a_challenge_that_another_deployment_passes_on_gives_it_no_token,
    a_bound_client_needs_its_own_signature_on_the_url_and_the_challenge,
}

/// Another address that passes everything on to `deployment`, as a dishonest one could.
async fn relay_to(deployment: &Deployment) -> Gateway {
    let (relay, target) = (Gateway::start().await, vec![deployment.gateway.url.clone()]);
    relay.route(target.clone(), target);
    relay
}

async fn a_challenge_that_another_deployment_passes_on_gives_it_no_token(deployment: &Deployment) {
    let campaign = deployment.campaign(spec(3, 1), &flat(&[0.0])).await;
    campaign.participant(0).peers().await.unwrap();
    let sign_in_at = |relay: &Gateway| {
        let client = Participant::new(
            Server::new(&relay.url).unwrap(),
            campaign.id,
            campaign.tenant.keys(0),
        );
        // Even a relay that has the tenant's invitation cannot move the binding with it.
        client.invitation(campaign.tenant.invitation.clone()).peers()
    };
    let (first, second) = (relay_to(deployment).await, relay_to(deployment).await);
    for relay in [&first, &second] {
        let error = sign_in_at(relay).await.unwrap_err();
        assert_eq!(error.code(), Some(Code::Unauthenticated));
        assert!(error.to_string().contains("enrolled at another URL"), "{error}");
    }

    // Only the client's own tenant can say that the deployment has moved.
    let mut options = InviteOptions::new(1, Duration::from_secs(60));
    options.public_url = Some(first.url.clone());
    let other = deployment.tenant("other").await.campaign(spec(3, 1), &flat(&[0.0])).await;
    for (campaign, is_own) in [(&other, false), (&campaign, true)] {
        let record = campaign.admin().campaign(campaign.id).await.unwrap();
        campaign.admin().invite(&record, &options).await.unwrap();
        assert_eq!(sign_in_at(&first).await.is_ok(), is_own);
    }
    let moved = Admin::new(Server::new(&second.url).unwrap(), campaign.tenant.credential.clone());
    moved.campaigns().await.unwrap();
    sign_in_at(&second).await.unwrap();
}

async fn post(http: &Http, path: &str, body: &Value, headers: &[(&str, &str)]) -> Reply {
    let request = http.request(Method::POST, path).json(body);
    Reply::to(headers.iter().fold(request, |it, &(name, value)| it.header(name, value))).await
}

async fn a_bound_client_needs_its_own_signature_on_the_url_and_the_challenge(
    deployment: &Deployment,
) {
    const URL: &str = "https://keyfold.example";
    let (tenant, http) = (deployment.tenant("tenant").await, deployment.http());
    let [keys, next] = [(); 2].map(|()| ClientKeys::generate(&mut system_rng()));
    let mut enrolment = json!(keys.register(tenant.invitation.expose()));
    enrolment["invitation"] = tenant.invitation.expose().into();
    let long =
        post(&http, "/v1/enrolments", &enrolment, &[("keyfold-url", &"u".repeat(2001))]).await;
    long.is_problem(400, "invalid_request", "2000");
    post(&http, "/v1/enrolments", &enrolment, &[("keyfold-url", URL)]).await.ok();
    // Neither enrolling again as an old release would, nor new keys, undo the binding.
    http.post("/v1/enrolments", enrolment).await.ok();
    let handover = keys.hand_over(&next);
    let rotation = json!({
        "previous_identity": handover.previous, "previous_signature": handover.signatures[0],
        "identity": handover.identity, "exchange_key": handover.exchange_key,
        "signature": handover.signatures[1],
    });
    http.post("/v1/key-rotations", rotation).await.ok();

    let grant = http.signed_challenge(&next).await;
    let challenge = grant["signed_challenge"]["challenge"].as_str().unwrap();
    let sign_in = async |signature: String| {
        let headers = [("keyfold-url", URL), ("keyfold-bound-signature", &signature)];
        post(&http, "/v1/tokens", &grant, &headers).await
    };
    for headers in [&[][..], &[("keyfold-url", URL)]] {
        let unbound = post(&http, "/v1/tokens", &grant, headers).await;
        unbound.is_problem(401, "unauthenticated", "bound to the deployment");
    }
    for wrong in [
        next.sign_in(challenge),
        next.sign_in_at("https://dishonest.example", challenge),
        next.sign_in_at(URL, "another challenge"),
        keys.sign_in_at(URL, challenge),
    ] {
        sign_in(wrong.to_string()).await.is_problem(401, "unauthenticated", "bound signature");
    }
    sign_in("00".into()).await.is_problem(400, "invalid_request", "128");
    sign_in(next.sign_in_at(URL, challenge).to_string()).await.ok();
}
