//! Every route in the OpenAPI document, under every kind of caller that must not use it.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ed25519_dalek::{Signer, SigningKey};
use keyfold_protocol::system_rng;
use keyfold_sdk::{Membership, NewCredential, Role};
use reqwest::Method;
use serde_json::Value;
use uuid::Uuid;

use self::Who::{Admin, Client, Operator, Viewer};
use crate::harness::{Deployment, Http, Reply, Running, eventually, flat, question, spec, study};

on_both! { each_route_refuses_all_but_its_own_roles_and_tells_them_nothing }

#[derive(Clone, Copy, Debug, PartialEq)]
enum Who {
    Operator,
    Admin,
    Viewer,
    Client,
}

const ANONYMOUS: [&str; 6] = [
    "/v1/enrolments",
    "/v1/key-rotations",
    "/v1/sign-on-completions",
    "/v1/sign-ons",
    "/v1/token-challenges",
    "/v1/tokens",
];

/// Who may use each route, under `/v1`. One that is missing here fails the test.
const ROUTES: &[(&[Who], &[&str])] = &[
    (
        &[Operator],
        &[
            "POST tenants",
            "GET tenants",
            "DELETE tenants/{tenant}",
            "PUT tenants/{tenant}/quotas",
            "POST token-keys",
            "GET model-encryption",
            "PUT model-encryption",
        ],
    ),
    (&[Operator, Admin, Viewer], &["GET tenants/{tenant}", "GET tenants/{tenant}/usage"]),
    (
        &[Operator, Admin],
        &[
            "POST tenants/{tenant}/credentials",
            "GET tenants/{tenant}/credentials",
            "DELETE tenants/{tenant}/credentials/{credential}",
            "POST tenants/{tenant}/credentials/{credential}/rotations",
            "PUT tenants/{tenant}/identity-provider",
            "GET tenants/{tenant}/identity-provider",
            "DELETE tenants/{tenant}/identity-provider",
        ],
    ),
    (
        &[Admin],
        &[
            "POST invitations",
            "GET invitations",
            "DELETE invitations/{invitation}",
            "DELETE clients/{client}",
            "POST campaigns",
            "DELETE campaigns/{campaign}",
            "PATCH campaigns/{campaign}",
            "PUT campaigns/{campaign}/identities/{identity}",
            "DELETE campaigns/{campaign}/identities/{identity}",
            "POST campaigns/{campaign}/start",
            "POST campaigns/{campaign}/pause",
            "POST campaigns/{campaign}/resume",
            "POST campaigns/{campaign}/stop",
            "PUT campaigns/{campaign}/members/{client}",
            "DELETE campaigns/{campaign}/members/{client}",
            "DELETE campaigns/{campaign}/suspensions/{client}",
            "PUT campaigns/{campaign}/initial-model",
            "PUT campaigns/{campaign}/initial-model/parts/{part}",
            "PUT campaigns/{campaign}/initial-model/assembly",
            "PUT campaigns/{campaign}/retention",
            "PUT campaigns/{campaign}/models/{version}",
            "GET campaigns/{campaign}/models/{version}/file",
            "POST campaigns/{campaign}/questions",
            "GET campaigns/{campaign}/questions/{question}",
            "DELETE campaigns/{campaign}/questions/{question}",
            "PUT campaigns/{campaign}/results",
        ],
    ),
    (
        &[Admin, Viewer],
        &[
            "GET audit",
            "POST sign-outs",
            "GET clients",
            "GET campaigns",
            "GET campaigns/{campaign}",
            "GET campaigns/{campaign}/activity",
            "GET campaigns/{campaign}/evaluations",
            "GET campaigns/{campaign}/results",
            "GET campaigns/{campaign}/members",
            "GET campaigns/{campaign}/suspensions",
            "GET campaigns/{campaign}/models",
            "GET campaigns/{campaign}/models/{version}",
            "GET campaigns/{campaign}/rounds",
            "GET campaigns/{campaign}/rounds/{round}",
        ],
    ),
    (
        &[Client],
        &[
            "GET campaigns/{campaign}/peers",
            "GET campaigns/{campaign}/terms",
            "GET campaigns/{campaign}/site-check",
            "GET campaigns/{campaign}/site-check/body",
            "PUT campaigns/{campaign}/site-check/body",
            "GET campaigns/{campaign}/final-model",
            "GET campaigns/{campaign}/final-model/file",
            "PUT campaigns/{campaign}/absence",
            "GET campaigns/{campaign}/parameters",
            "PUT campaigns/{campaign}/sessions/{session}",
            "DELETE campaigns/{campaign}/sessions/{session}",
            "GET campaigns/{campaign}/sessions/{session}/task",
            "GET campaigns/{campaign}/rounds/{round}/model",
            "PUT campaigns/{campaign}/rounds/{round}/messages/{phase}",
            "GET campaigns/{campaign}/rounds/{round}/upload-status",
            "PUT campaigns/{campaign}/rounds/{round}/withdrawal",
        ],
    ),
];

type Ids = BTreeMap<&'static str, Uuid>;

/// A tenant with one of everything, and a caller in each role.
struct Party {
    campaign: Running,
    ids: Ids,
    callers: [(Who, Http); 3],
}

impl Party {
    async fn new(deployment: &Deployment, name: &str) -> Self {
        let mut spec = spec(3, 1);
        spec.membership = Membership::Listed;
        let campaign = deployment.tenant(name).await.campaign(spec, &flat(&[0.0])).await;
        let (tenant, admin) = (&campaign.tenant, campaign.admin());
        let mut viewer = NewCredential::from("viewer");
        viewer.role = Role::Viewer;
        let viewer = admin.create_credential(tenant.id, viewer).await.unwrap();
        let keys = keyfold_protocol::ClientKeys::generate(&mut system_rng());
        deployment.http().enrol(&keys, tenant.invitation.expose()).await.ok();
        let client = admin.clients().await.unwrap()[0].id;
        admin.admit(campaign.id, client).await.unwrap();
        let asked = tenant.study(study("study")).await.ask(&question("q", [])).await;

        let ids = Ids::from([
            ("{tenant}", tenant.id.0),
            ("{credential}", viewer.credential.id.0),
            ("{invitation}", admin.invitations().await.unwrap()[0].id.0),
            ("{client}", client.0),
            ("{campaign}", campaign.id.0),
            ("{question}", asked.0),
        ]);
        let callers = [
            (Admin, tenant.http().await),
            (Viewer, deployment.http().with_credential(viewer.secret.expose()).await),
            (Client, deployment.http().with_keys(&keys).await),
        ];
        Self { campaign, ids, callers }
    }
}

async fn call(http: &Http, route: &str, ids: &Ids) -> Reply {
    let (method, pattern) = route.split_once(' ').unwrap();
    let path = format!("/v1/{pattern}?session={{session}}&wait_ms=0");
    let fixed = [("{round}", "1"), ("{version}", "0"), ("{part}", "0"), ("{phase}", "upload")];
    let path = fixed.iter().fold(path, |path, (name, value)| path.replace(name, value));
    let path = ids.iter().fold(path, |path, (name, id)| path.replace(name, &id.to_string()));
    let path = path.replace("{session}", &Uuid::nil().to_string());
    let path = path.replace("{identity}", &"0".repeat(64));
    // The one route that reads its body before it looks up the last id in its path.
    let body = if route.ends_with("rotations") { r#"{"overlap_ms": 0}"# } else { "{}" };
    Reply::to(http.request(method.parse::<Method>().unwrap(), &path).body(body)).await
}

/// The same claims under the same key's name, signed by another.
fn forge(http: &Http) -> Http {
    let (signed, _) = http.token.as_ref().unwrap().rsplit_once('.').unwrap();
    let signature = SigningKey::from_bytes(&[1; 32]).sign(signed.as_bytes()).to_bytes();
    let mut forged = http.clone();
    forged.token = Some(format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature)));
    forged
}

fn documented(document: &Value) -> Vec<String> {
    let (mut routes, mut anonymous) = (Vec::new(), Vec::new());
    for (path, operations) in document["paths"].as_object().unwrap() {
        for (method, operation) in operations.as_object().unwrap() {
            match operation.get("security") {
                Some(_) => anonymous.push(path),
                None => routes.push(format!("{} {}", method.to_uppercase(), &path["/v1/".len()..])),
            }
        }
    }
    assert_eq!(anonymous, ANONYMOUS);
    routes.sort();
    routes
}

async fn each_route_refuses_all_but_its_own_roles_and_tells_them_nothing(deployment: &Deployment) {
    let mut routes = Vec::from_iter(
        ROUTES.iter().flat_map(|(roles, routes)| routes.iter().map(|route| (*route, *roles))),
    );
    routes.sort_by_key(|(route, _)| *route);
    let document = deployment.http().get("/openapi.json").await.json();
    assert_eq!(documented(&document), Vec::from_iter(routes.iter().map(|(route, _)| *route)));

    let operator =
        async || deployment.http().with_credential(&deployment.operator_credential()).await;
    deployment.restart(&[("KEYFOLD_TOKEN_LIFETIME", "2s")]);
    let expired = operator().await;
    deployment.restart(&[]);
    let (ours, theirs) =
        (Party::new(deployment, "ours").await, Party::new(deployment, "theirs").await);
    let callers =
        Vec::from_iter(ours.callers.iter().cloned().chain([(Operator, operator().await)]));
    eventually(async || (expired.get("/v1/tenants").await.status == 401).then_some(())).await;
    let log = async |party: &Party| party.campaign.admin().audit(0).await.unwrap().len();
    let before = [log(&ours).await, log(&theirs).await];

    // Each refusal is the same as for ids that nobody has.
    let refused = async |http: &Http, route: &str, ids: &Ids, (status, code): (u16, &str)| {
        let reply = call(http, route, ids).await;
        assert_eq!(reply.status, status, "{route}");
        reply.is_problem(status, code, "");
        let is_foreign = |id: &Uuid| status != 404 || theirs.ids.values().any(|it| it == id);
        let unknown =
            ids.iter().map(|(&name, id)| (name, if is_foreign(id) { Uuid::new_v4() } else { *id }));
        assert_eq!(reply, call(http, route, &unknown.collect()).await, "{route}");
    };
    for &(route, roles) in &routes {
        refused(&deployment.http(), route, &ours.ids, (401, "unauthenticated")).await;
        refused(&expired, route, &ours.ids, (401, "token_expired")).await;
        for (who, http) in &callers {
            refused(&forge(http), route, &ours.ids, (401, "unauthenticated")).await;
            if !roles.contains(who) {
                refused(http, route, &ours.ids, (403, "forbidden")).await;
                refused(http, route, &theirs.ids, (403, "forbidden")).await;
            } else if *who != Operator {
                // Each id in turn is the other tenant's, and then all of them.
                for name in ours.ids.keys().filter(|name| route.contains(**name)) {
                    let mut crossed = ours.ids.clone();
                    crossed.insert(name, theirs.ids[name]);
                    refused(http, route, &crossed, (404, "not_found")).await;
                    refused(http, route, &theirs.ids, (404, "not_found")).await;
                }
            }
        }
    }
    assert_eq!([log(&ours).await, log(&theirs).await], before);

    // The table is not too strict either. Last, and on unknown ids, since these take effect.
    let unknown = Ids::from_iter(ours.ids.keys().map(|&name| (name, Uuid::new_v4())));
    for &(route, roles) in &routes {
        for (_, http) in callers.iter().filter(|(who, _)| roles.contains(who)) {
            let ids = if route.starts_with("GET") { &ours.ids } else { &unknown };
            assert!(![401, 403].contains(&call(http, route, ids).await.status), "{route}");
        }
    }
}
