//! Callers that send too much, too often or too slowly.

use std::time::Duration;

use futures_util::future::join_all;
use keyfold_sdk::{CampaignSpec, Phase};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::harness::{Deployment, Http, Shift, assert_near, eventually, flat, spec};

on_both! {
    a_rate_limit_goes_by_identity_although_all_share_one_address,
    a_tenant_that_floods_does_not_stop_anothers_rounds,
    a_client_has_at_most_three_messages_under_way,
    a_connection_that_stalls_or_trickles_is_closed,
    input_past_a_limit_is_refused_before_it_has_arrived_and_is_not_kept,
}

/// A connection straight to the coordinator, on which `start` has been sent.
async fn connect(deployment: &Deployment, start: &str) -> TcpStream {
    let url = deployment.with_process("round-coordinator", |process| process.url.clone());
    let mut stream = TcpStream::connect(&url["http://".len()..]).await.unwrap();
    stream.write_all(start.as_bytes()).await.unwrap();
    stream
}

fn head(http: &Http, request: &str, framing: &str) -> String {
    let token = http.token.as_ref().unwrap();
    format!("{request} HTTP/1.1\r\nhost: a\r\nauthorization: Bearer {token}\r\n{framing}\r\n\r\n")
}

/// The status of the reply, or nothing if the connection closes without one.
async fn status(mut stream: impl AsyncReadExt + Unpin) -> Option<u16> {
    let mut line = [0; 12];
    stream.read_exact(&mut line).await.ok()?;
    str::from_utf8(&line[9..]).unwrap().parse().ok()
}

async fn a_rate_limit_goes_by_identity_although_all_share_one_address(deployment: &Deployment) {
    deployment.restart(&[("KEYFOLD_RATE_LIMIT", "4")]);
    let campaign = deployment.campaign(spec(3, 3), &flat(&[0.0; 3])).await;
    let greedy = campaign.admin().create_credential(campaign.tenant.id, "greedy").await.unwrap();
    let greedy = deployment.http().with_credential(greedy.secret.expose()).await;

    let replies = join_all((0..30).map(|_| greedy.get("/v1/campaigns"))).await;
    let refusal = replies.iter().find(|reply| reply.status != 200).unwrap();
    refusal.is_problem(429, "rate_limited", "rate");
    assert_eq!(refusal.retry_after.as_deref(), Some("1"));
    campaign.tenant.http().await.get("/v1/campaigns").await.ok();
    tokio::time::sleep(Duration::from_secs(1)).await;
    greedy.get("/v1/campaigns").await.ok();

    // Three rounds take more than a burst, so the clients have to wait when they are told to.
    campaign.train((0..3).map(Shift::of)).await;
    assert_near(&campaign.values(3).await, &[1.0; 3]);
}

async fn a_tenant_that_floods_does_not_stop_anothers_rounds(deployment: &Deployment) {
    deployment.restart(&[("KEYFOLD_STALL_TIMEOUT", "5min")]);
    let quiet = deployment.campaign(spec(3, 5), &flat(&[0.0; 3])).await;
    let busy = deployment.tenant("busy").await;
    let mut callers = Vec::new();
    for _ in 0..8 {
        let secret = busy.admin.create_credential(busy.id, "flood").await.unwrap().secret;
        callers.push(deployment.http().with_credential(secret.expose()).await);
    }

    // Uploads that never end hold a few threads, and requests that never end a few places.
    let draft = busy.admin.create_campaign(&CampaignSpec::new("draft")).await.unwrap().id;
    let upload = format!("PUT /v1/campaigns/{draft}/initial-model");
    let mut hanging = Vec::new();
    for (caller, request, most) in [(0, &*upload, 4), (1, "POST /v1/campaigns", 32)] {
        let start = head(&callers[caller], request, "content-length: 9");
        let mut streams = join_all((0..=most).map(|_| connect(deployment, &start))).await;
        let replies = streams.iter_mut().map(|stream| Box::pin(status(stream)));
        assert_eq!(futures_util::future::select_all(replies).await.0, Some(429));
        hanging.push(streams);
    }

    let flood =
        callers.iter().flat_map(|caller| std::iter::repeat_n(caller, 8)).map(async |caller| {
            for _ in 0..2000 {
                assert!([200, 429].contains(&caller.get("/v1/campaigns").await.status));
            }
        });
    tokio::select! {
        _ = join_all(flood) => panic!("the rounds have waited for the flood to end"),
        () = quiet.train((0..3).map(Shift::of)) => {}
    }
    assert_eq!(quiet.admin().rounds(quiet.id).await.unwrap().len(), 5);
}

async fn a_client_has_at_most_three_messages_under_way(deployment: &Deployment) {
    deployment.restart(&[("KEYFOLD_STALL_TIMEOUT", "5min")]);
    let campaign = deployment.campaign(spec(3, 1), &flat(&[0.0; 3])).await;
    let [mut greedy, mut other, _] = campaign.puppets().await;
    let (phase, upload) = greedy.prepare().await;
    let request = format!("PUT {}", greedy.path(&format!("messages/{phase}")));
    let start = head(&greedy.http, &request, &format!("content-length: {}", upload.len()));
    let mut streams = join_all((0..4).map(|_| connect(deployment, &start))).await;
    let replies = streams.iter_mut().map(|stream| Box::pin(status(stream)));
    assert_eq!(futures_util::future::select_all(replies).await.0, Some(429));

    let (phase, others) = other.prepare().await;
    other.send(phase, others).await.ok();
    drop(streams);
    eventually(async || (greedy.send(phase, upload.clone()).await.status == 204).then_some(()))
        .await;
}

async fn a_connection_that_stalls_or_trickles_is_closed(deployment: &Deployment) {
    deployment.restart(&[("KEYFOLD_STALL_TIMEOUT", "2s")]);
    let http = deployment.tenant("tenant").await.http().await;
    let create = head(&http, "POST /v1/campaigns", "content-length: 40000");
    let send = async |start: &str, piece: &str| {
        let (reader, mut writer) = connect(deployment, start).await.into_split();
        let trickle = async {
            while writer.write_all(piece.as_bytes()).await.is_ok() {
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
            std::future::pending().await
        };
        tokio::select! { status = status(reader) => status, never = trickle => never }
    };
    let (steady, spaces) = (format!("{create}{:1000}", r#"{"name": "steady"}"#), " ".repeat(1000));
    let statuses = tokio::join!(
        send("", ""),
        send("GET /v1/campaigns HTTP/1.1\r\nx: ", "x"),
        send(&create, ""),
        send(&create, " "),
        // It takes longer than the timeout, but keeps up its pace.
        send(&steady, &spaces),
    );
    assert_eq!(statuses, (None, None, Some(408), Some(408), Some(201)));
}

async fn input_past_a_limit_is_refused_before_it_has_arrived_and_is_not_kept(
    deployment: &Deployment,
) {
    deployment.restart(&[("KEYFOLD_STALL_TIMEOUT", "1h"), ("KEYFOLD_ROUND_MEMORY", "0")]);
    let campaign = deployment.campaign(spec(3, 1), &flat(&[0.0; 3])).await;
    let (http, puppets) = (campaign.tenant.http().await, campaign.puppets::<3>().await);
    let [mut puppet, ..] = puppets;
    puppet.prepare().await;
    let draft = campaign.admin().create_campaign(&CampaignSpec::new("draft")).await.unwrap().id;
    let model = format!("PUT /v1/campaigns/{draft}/initial-model");
    let upload = format!("PUT {}", puppet.path(&format!("messages/{}", Phase::Upload)));
    let peak = || deployment.with_process("round-coordinator", |process| process.memory("VmHWM"));
    let before = peak();

    // None of these ever ends, so only a refusal that does not wait for the end can come.
    let (huge, chunked) = ("content-length: 1000000000000", "transfer-encoding: chunked");
    let chunk = format!("10000\r\n{}\r\n", "[".repeat(1 << 16));
    for (start, piece, expected) in [
        (head(&http, "POST /v1/campaigns", huge) + "{", "", 413),
        (head(&http, "POST /v1/campaigns", chunked), &*chunk, 413),
        (head(&http, &model, huge) + "{", "", 413),
        (head(&http, &model, chunked), &chunk, 422),
        (head(&puppet.http, &upload, huge) + "K", "", 413),
        (head(&puppet.http, &upload, chunked), &chunk, 413),
        ("GET /v1/campaigns HTTP/1.1\r\nx: ".into(), &"x".repeat(1000), 431),
    ] {
        let (reader, mut writer) = connect(deployment, &start).await.into_split();
        let pour = async {
            for _ in 0..if piece.is_empty() { 0 } else { 4000 } {
                drop(writer.write_all(piece.as_bytes()).await);
                tokio::task::yield_now().await;
            }
            std::future::pending().await
        };
        let status = tokio::select! { status = status(reader) => status, never = pour => never };
        assert_eq!(status, Some(expected), "{}", start.lines().next().unwrap());
    }
    let deep = format!(r#"{{"name": "deep", "settings": {{"a": {}"#, "[".repeat(500_000));
    let request = http.request(reqwest::Method::POST, "/v1/campaigns").body(deep);
    crate::harness::Reply::to(request).await.is_problem(400, "invalid_request", "recursion limit");

    for (characters, status) in [(500, 204), (501, 400)] {
        let report = serde_json::json!({"reason": "sat_out", "detail": "é".repeat(characters)});
        let request = puppet
            .http
            .request(reqwest::Method::PUT, &format!("/v1/campaigns/{}/absence", campaign.id));
        assert_eq!(crate::harness::Reply::to(request.json(&report)).await.status, status);
    }

    assert!(peak() < before + (32 << 20));
    // The initial model, and the round's copy of it.
    eventually(async || (deployment.blobs().len() == 2).then_some(())).await;
}
