//! Large uploads and downloads, which a broken connection does not send back to their start.

use std::fs;
use std::time::Duration;

use axum::http::StatusCode;
use axum::response::IntoResponse;
use keyfold_protocol::Digest;
use keyfold_sdk::{Amounts, Code, Model, Phase};
use reqwest::Method;
use serde_json::json;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::sleep;

use crate::harness::{
    Deployment, Puppet, Ranges, Redis, Reply, Shift, Tasks, assert_near, eventually, flat, spec,
    succeed,
};

on_both! {
    an_upload_counts_once_all_its_parts_have_come_in_order,
    a_part_may_overtake_the_one_before_or_is_sent_again_to_an_older_server,
    a_sender_that_leaves_before_the_reply_strands_no_blob,
    downloads_carry_on_from_where_they_broke_off,
    a_large_initial_model_goes_in_parts_and_a_lost_reply_repeats_one,
    parts_of_an_initial_model_are_checked_and_count_against_the_quota,
    an_assembly_that_another_overtakes_still_succeeds,
}

const PART: usize = 8 << 20;

fn ramp(len: usize) -> Model {
    flat(&Vec::from_iter((0..len).map(|i| (i % 1000) as f32)))
}

fn file(model: &Model) -> Vec<u8> {
    let mut file = Vec::new();
    model.write(&mut file).unwrap();
    file
}

async fn an_upload_counts_once_all_its_parts_have_come_in_order(deployment: &Deployment) {
    // A first round has one value in a coefficient, so this takes three parts.
    let campaign = deployment.campaign(spec(3, 1), &flat(&vec![0.0; 2_200_000])).await;
    let mut puppets: [_; 3] = campaign.puppets().await;
    let mut uploads = Vec::new();
    for puppet in &mut puppets {
        uploads.push([vec![puppet.prepare().await.1], puppet.later_parts.clone()].concat());
    }
    let send = async |client: usize, part: usize, content: usize| {
        puppets[client].send_part(part as u32, uploads[client][content].clone()).await
    };
    let answered =
        async || campaign.admin().activity(campaign.id).await.unwrap().phase.unwrap().answered;

    send(0, 2, 2).await.is_problem(409, "not_called", "part 1 of the upload must come first");
    send(0, 3, 2).await.is_problem(400, "invalid_request", "part");
    send(0, 0, 2).await.is_problem(422, "invalid_message", "should have");
    for part in [0, 0, 1, 0] {
        send(0, part, part).await.ok();
    }
    send(0, 1, 0).await.is_problem(422, "invalid_message", "its number");
    let another = puppets[0].send_part(1, uploads[1][1].clone()).await;
    another.is_problem(409, "message_conflict", "already");
    assert_eq!(answered().await, 0);
    send(0, 2, 2).await.ok();
    assert_eq!(answered().await, 1);

    for (client, part) in [(1, 0), (2, 0), (2, 1), (2, 2), (1, 1), (1, 2), (0, 1)] {
        send(client, part, part).await.ok();
    }
    Puppet::play(&mut puppets, 3).await;
    campaign.ended(1).await;
    let values = campaign.values(1).await;
    assert_near(&values[..3], &[1.0 / 3.0; 3]);
    assert!(values[3..].iter().all(|&value| value == 0.0));
}

async fn a_part_may_overtake_the_one_before_or_is_sent_again_to_an_older_server(
    deployment: &Deployment,
) {
    for (name, is_older) in [("new", false), ("older", true)] {
        if is_older {
            deployment.gateway.spoil_tasks(Tasks::NotAskedFor);
        }
        let tenant = deployment.tenant(name).await;
        let campaign = tenant.campaign(spec(3, 1), &flat(&vec![0.0; 1_100_000])).await;
        // Each of these has a client send its first part again, a second later.
        for _ in 0..3 {
            let busy = (StatusCode::SERVICE_UNAVAILABLE, [("retry-after", "1")]);
            deployment.gateway.answer("part=0", busy.into_response());
        }
        let before = deployment.gateway.count("part=1");
        campaign.train((0..3).map(Shift::of)).await;
        assert_near(&campaign.values(1).await[..4], &[1.0 / 3.0, 1.0 / 3.0, 1.0 / 3.0, 0.0]);
        assert_eq!(deployment.gateway.count("part=1") - before > 3, is_older);
    }
}

fn stored_uploads(deployment: &Deployment) -> usize {
    deployment.blobs().iter().filter(|path| path.to_string_lossy().contains("/upload")).count()
}

async fn a_sender_that_leaves_before_the_reply_strands_no_blob(deployment: &Deployment) {
    deployment.keep_rounds_on_disk();
    let campaign = deployment.campaign(spec(3, 1), &flat(&[0.0; 3])).await;
    let [mut puppet, _, _] = campaign.puppets().await;
    let (phase, upload) = puppet.prepare().await;
    puppet.send(phase, upload.clone()).await.ok();

    let urls = deployment.service_urls();
    let coordinator = urls.get(1).unwrap_or(&urls[0]).trim_start_matches("http://");
    let (path, token) = (puppet.path("messages/upload"), puppet.http.token.as_ref().unwrap());
    let head = format!(
        "PUT {path} HTTP/1.1\r\nhost: a\r\nauthorization: Bearer {token}\r\ncontent-length: {}\r\n\r\n",
        upload.len()
    );
    // It leaves at a different moment each time.
    for linger in 0..20 {
        let mut socket = TcpStream::connect(coordinator).await.unwrap();
        socket.write_all(head.as_bytes()).await.unwrap();
        sleep(Duration::from_millis(30)).await;
        socket.write_all(&upload).await.unwrap();
        std::thread::sleep(Duration::from_micros(200 * linger));
    }
    eventually(async || (stored_uploads(deployment) == 1).then_some(())).await;
    assert_eq!(campaign.admin().activity(campaign.id).await.unwrap().phase.unwrap().answered, 1);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Postgres and Redis, which scripts/test starts"]
async fn an_upload_that_a_full_redis_cannot_record_is_not_kept() {
    let redis = Redis::start("").await;
    let deployment = Deployment::on(Some((Deployment::new_database().await, redis.url()))).await;
    deployment.restart(&[]);
    let campaign = deployment.campaign(spec(3, 1), &flat(&[0.0; 3])).await;
    let [mut puppet, _, _] = campaign.puppets().await;
    let (phase, upload) = puppet.prepare().await;

    for (is_full, status, kept) in [(true, 503, 0), (true, 503, 0), (false, 204, 1)] {
        redis.set_full(is_full);
        let reply = puppet.send(phase, upload.clone()).await;
        assert_eq!((reply.status, stored_uploads(&deployment)), (status, kept));
    }
}

async fn downloads_carry_on_from_where_they_broke_off(deployment: &Deployment) {
    let model = ramp(900_000);
    let (campaign, file) = (deployment.campaign(spec(3, 1), &model).await, file(&model));
    let (http, path) =
        (campaign.tenant.http().await, format!("/v1/campaigns/{}/models/0/file", campaign.id));
    let past = format!("bytes={}-", file.len());
    for (range, status, start) in
        [("bytes=7-", 206, 7), (&past, 200, 0), ("bytes=-5", 200, 0), ("bytes=x-", 200, 0)]
    {
        let reply = Reply::to(http.request(Method::GET, &path).header("range", range)).await;
        assert!(reply.status == status && reply.body == file[start..], "{range}");
    }

    deployment.gateway.break_downloads(Ranges::Kept);
    assert!(campaign.model(0).await == model);
    assert_eq!(deployment.gateway.downloaded(), file.len());
    campaign.train((0..3).map(Shift::of)).await;
    // Three clients have each fetched it once more, and encryption adds a little.
    assert_eq!(deployment.gateway.downloaded() * 10 / file.len(), 40);

    deployment.gateway.break_downloads(Ranges::Dropped);
    assert_near(&campaign.values(1).await[..4], &[1.0 / 3.0, 4.0 / 3.0, 7.0 / 3.0, 3.0]);
    assert_eq!(deployment.gateway.count(&format!("messages/{}", Phase::Upload)), 3);
}

async fn a_large_initial_model_goes_in_parts_and_a_lost_reply_repeats_one(deployment: &Deployment) {
    let (tenant, model) = (deployment.tenant("tenant").await, ramp(PART / 2));
    let id = tenant.admin.create_campaign(&spec(3, 1)).await.unwrap().id;
    deployment.gateway.lose_first_replies();
    let version = tenant.admin.upload_model(id, &model).await.unwrap();
    assert_eq!(version.digest, Digest::of(&file(&model)));
    assert_eq!(["parts/0", "parts/1", "parts/2"].map(|it| deployment.gateway.count(it)), [2; 3]);
    assert_eq!(deployment.blobs().len(), 1);
    assert_eq!(tenant.admin.usage(tenant.id).await.unwrap().stored_bytes, version.bytes);

    assert_eq!(tenant.admin.upload_model(id, &model).await.unwrap().digest, version.digest);
    let other = tenant.admin.upload_model(id, &ramp(PART / 4)).await;
    assert_eq!(other.unwrap_err().code(), Some(Code::WrongState));

    // A large file that is no model is refused before any of it is sent.
    let (pickle, sent) = (deployment.folder().join("pickle"), deployment.gateway.count("parts"));
    fs::write(&pickle, b"PK\x03\x04".repeat(PART)).unwrap();
    let refusal = tenant.admin.upload_model_file(id, pickle, |_| ()).await.unwrap_err();
    assert!(refusal.to_string().contains("pickle") && deployment.gateway.count("parts") == sent);
}

async fn parts_of_an_initial_model_are_checked_and_count_against_the_quota(
    deployment: &Deployment,
) {
    let (tenant, file) = (deployment.tenant("tenant").await, file(&ramp(PART / 4)));
    let mut quotas: Amounts = tenant.admin.tenant(tenant.id).await.unwrap().quotas;
    quotas.stored_bytes = 2 * PART as u64;
    deployment.operator().set_quotas(tenant.id, quotas).await.unwrap();
    let (http, id) =
        (tenant.http().await, tenant.admin.create_campaign(&spec(3, 1)).await.unwrap().id);
    let base = format!("/v1/campaigns/{id}/initial-model");
    let put = async |part: u32, bytes: &[u8]| {
        http.put(&format!("{base}/parts/{part}"), bytes.to_vec()).await
    };
    let assemble = async |parts: u32, of: &[u8]| {
        let body = json!({"parts": parts, "digest": Digest::of(of)}).to_string();
        http.put(&format!("{base}/assembly"), body).await
    };

    put(2, &[0]).await.is_problem(403, "quota_exceeded", "quota");
    put(8192, &[0]).await.is_problem(400, "invalid_request", "part");
    put(0, &file).await.is_problem(413, "too_large", "limit");
    put(1, &file[PART..]).await.ok();
    assert_eq!(tenant.admin.usage(tenant.id).await.unwrap().stored_bytes, file.len() as u64);
    assemble(2, &file).await.is_problem(409, "wrong_state", "part 0 is missing");
    put(0, &file[..PART]).await.ok();
    assemble(1, &file).await.is_problem(422, "invalid_model", "truncated");
    assemble(2, b"another").await.is_problem(422, "invalid_model", "digest");
    let (one, another) = tokio::join!(assemble(2, &file), assemble(2, &file));
    assert_eq!((&one.json()["bytes"], one.json()), (&json!(file.len()), another.json()));
    assert_eq!(deployment.blobs().len(), 1);
}

async fn an_assembly_that_another_overtakes_still_succeeds(deployment: &Deployment) {
    let (tenant, file) = (deployment.tenant("tenant").await, file(&ramp(10)));
    let (http, id) =
        (tenant.http().await, tenant.admin.create_campaign(&spec(3, 1)).await.unwrap().id);
    let base = format!("/v1/campaigns/{id}/initial-model");
    http.put(&format!("{base}/parts/0"), file.clone()).await.ok();
    // Opening a pipe waits for its other end, so the assembly hangs at this part.
    let (part, pipe) = (&deployment.blobs()[0], deployment.folder().join("pipe"));
    succeed(deployment.folder(), "mkfifo pipe");
    fs::remove_file(part).and_then(|()| fs::hard_link(&pipe, part)).unwrap();

    let overtake = async {
        sleep(Duration::from_millis(500)).await;
        let whole = http.put(&base, file.clone()).await;
        fs::File::options().read(true).write(true).open(&pipe).unwrap();
        whole
    };
    let (path, body) =
        (format!("{base}/assembly"), json!({"parts": 1, "digest": Digest::of(&file)}));
    let (assembled, whole) = tokio::join!(http.put(&path, body.to_string()), overtake);
    assert_eq!(assembled.json(), whole.json());
}
