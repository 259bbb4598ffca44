//! Schemathesis makes up requests from the OpenAPI document, and checks each reply against it.
//!
//! `EXAMPLES=100` sets how many random requests each route gets, after those at its boundaries.

use std::fs;
use std::process::Command;

use crate::harness::{Deployment, Http, Kind, flat, spec};

const CHECKS: &str = "not_a_server_error,status_code_conformance,content_type_conformance,\
                      response_headers_conformance,response_schema_conformance";

/// Tries the routes whose `METHOD /path` matches, as one caller. `fixed` names things that exist.
fn try_routes(deployment: &Deployment, caller: &Http, fixed: &[(&str, String)], routes: &str) {
    let fixed = fixed.iter().map(|(name, value)| format!("{name} = \"{value}\"\n"));
    let settings = format!("[parameters]\n{}", String::from_iter(fixed));
    fs::write(deployment.folder().join("schemathesis.toml"), settings).unwrap();
    let examples = std::env::var("EXAMPLES").unwrap_or("5".into());
    let output = Command::new("schemathesis")
        .current_dir(deployment.folder())
        .args(["run", &format!("{}/openapi.json", deployment.gateway.url)])
        .args(["--header", &format!("Authorization: Bearer {}", caller.token.as_ref().unwrap())])
        .args(["--checks", CHECKS, "--max-examples", &examples, "--seed", "1"])
        .args(["--phases", "coverage,fuzzing", "--suppress-health-check", "all"])
        .args(["--request-timeout", "120"])
        .args(["--include-name-regex", routes])
        .output()
        .unwrap();
    let report = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{report}");
    println!("{report}");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Postgres, Redis and schemathesis, which scripts/test --all installs"]
async fn no_request_gets_a_server_error_or_a_reply_outside_the_schema() {
    let deployment = Deployment::start(Kind::Separate).await;
    deployment.restart(&[("KEYFOLD_TOKEN_LIFETIME", "1day"), ("KEYFOLD_RATE_LIMIT", "100000")]);
    let campaign = deployment.campaign(spec(3, 1), &flat(&[0.0; 3])).await;
    let [mut client, ..] = campaign.puppets::<3>().await;
    client.prepare().await;
    let admin = campaign.tenant.http().await;
    let operator = deployment.http().with_credential(&deployment.operator_credential()).await;

    let ids = [("campaign", campaign.id.to_string()), ("tenant", campaign.tenant.id.to_string())];
    let seat = [("session", client.session.to_string()), ("round", "1".into())];
    let seated = [&ids[..], &seat, &[("wait_ms", "0".into())]].concat();
    // What deletes the campaign or the tenant, or ends a token, comes after all that needs it.
    for (caller, fixed, routes) in [
        (
            &client.http,
            &seated[..],
            "/(sessions|peers|parameters|terms|site-check|absence|rounds/[^/]+/)",
        ),
        (&admin, &ids, "/v1/(enrolments|key-rotations|sign-[a-z-]+|token-challenges|tokens)$"),
        (
            &admin,
            &ids,
            "^(?!DELETE /v1/campaigns/[^/]+$).* /v1/(audit|campaigns|clients|invitations)",
        ),
        (&admin, &ids, "DELETE /v1/campaigns/[^/]+$"),
        (&operator, &ids, "^(?!DELETE /v1/tenants/[^/]+$).* /v1/tenants"),
        (&operator, &ids, "DELETE /v1/tenants/[^/]+$"),
        (&operator, &[], "/v1/model-encryption"),
    ] {
        tokio::task::block_in_place(|| try_routes(&deployment, caller, fixed, routes));
        assert_ne!(caller.get("/v1/clients").await.status, 401, "locked out during {routes}");
    }
    tokio::task::block_in_place(|| try_routes(&deployment, &operator, &[], "/v1/token-keys"));
    deployment.check_logs();
}
