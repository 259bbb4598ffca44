//! Bad, repeated and late messages. None costs another client its work.

use futures_util::stream;
use keyfold_protocol::{ClientKeys, ExchangeKey, RoundId, RoundKey};
use keyfold_sdk::{Phase, RoundStatus, VoidReason};
use reqwest::{Body, Method};

use crate::harness::{Deployment, Puppet, assert_near, eventually, flat, spec};

on_both! {
    a_broken_upload_is_refused_and_none_of_it_is_added,
    a_bad_round_key_seal_or_response_is_refused,
    the_same_message_counts_once_and_a_different_one_is_a_conflict,
    a_message_out_of_turn_late_or_replayed_is_refused,
    a_false_seal_or_upload_voids_its_round_and_leaves_the_model,
}

const THIRDS: [f64; 3] = [1.0 / 3.0; 3];
const HEADER_BYTES: usize = 36;

fn changed(message: &[u8], change: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut message = message.to_vec();
    change(&mut message);
    message
}

async fn a_broken_upload_is_refused_and_none_of_it_is_added(deployment: &Deployment) {
    deployment.keep_rounds_on_disk();
    let campaign = deployment.campaign(spec(3, 1), &flat(&[0.0; 3])).await;
    let mut puppets: [_; 3] = campaign.puppets().await;
    Puppet::play(&mut puppets[1..], 1).await;
    let (phase, upload) = puppets[0].prepare().await;
    let (sender, half) = (&puppets[0], upload.len() / 2);

    sender.send(phase, upload[..half].to_vec()).await.is_problem(
        422,
        "invalid_message",
        &format!("should have {}", upload.len()),
    );
    sender.send(phase, changed(&upload, |bytes| bytes[half] ^= 1)).await.is_problem(
        422,
        "invalid_message",
        "digest",
    );
    sender.send(phase, changed(&upload, |bytes| bytes[3] = 9)).await.is_problem(
        422,
        "invalid_message",
        "version 9",
    );
    sender.send(phase, changed(&upload, |bytes| bytes.push(0))).await.is_problem(
        413,
        "too_large",
        "limit",
    );
    sender.send(phase, vec![0; 20 << 20]).await.is_problem(413, "too_large", "limit");
    let breaks_off =
        stream::iter([Ok(upload[..half].to_vec()), Err(std::io::Error::other("the cable"))]);
    let request = sender
        .http
        .request(Method::PUT, &sender.path("messages/upload"))
        .body(Body::wrap_stream(breaks_off));
    assert!(request.send().await.is_err());

    let progress = campaign.admin().activity(campaign.id).await.unwrap().phase.unwrap();
    assert_eq!((progress.phase, progress.answered, progress.called), (Phase::Upload, 2, 3));
    assert_eq!(progress.awaited, [sender.id]);
    let inspect = format!("campaign inspect {}", campaign.id);
    let shown = deployment.run(campaign.tenant.credential.expose(), &inspect).stdout;
    assert!(shown.contains(&sender.id.to_string()), "{shown}");
    // The initial model, the round's model and two uploads.
    assert_eq!(deployment.blobs().len(), 4);
    sender.send(phase, upload).await.ok();
    Puppet::play(&mut puppets, 3).await;
    campaign.ended(1).await;
    assert_near(&campaign.values(1).await, &THIRDS);
}

async fn a_bad_round_key_seal_or_response_is_refused(deployment: &Deployment) {
    let campaign = deployment.campaign(spec(3, 1), &flat(&[0.0; 3])).await;
    let mut puppets: [_; 3] = campaign.puppets().await;
    Puppet::play(&mut puppets, 1).await;

    for _ in 0..3 {
        let (phase, message) = puppets[0].prepare().await;
        let round = RoundId {
            hash: message[4..HEADER_BYTES].try_into().unwrap(),
            version: keyfold_protocol::Version::One,
        };
        let signed = |keys: &ClientKeys, key| {
            RoundKey::sign(round, keys, ExchangeKey(key), None).to_bytes(round, None)
        };
        let mut cases = vec![
            (changed(&message, |bytes| bytes.push(0)), "should have"),
            (message[..message.len() - 1].to_vec(), "should have"),
            (changed(&message, |bytes| bytes[4] ^= 1), "another round"),
            (Vec::new(), "is not a"),
        ];
        match phase {
            Phase::RollCall => cases.extend([
                (signed(&puppets[0].keys, [0; 32]), "low order"),
                (signed(&puppets[1].keys, [9; 32]), "other than the sender's"),
                (changed(&message, |bytes| bytes[HEADER_BYTES + 32] ^= 1), "signature"),
            ]),
            _ => cases
                .push((changed(&message, |bytes| bytes[HEADER_BYTES..][..2].fill(255)), "modulus")),
        }
        for (bad, cause) in cases {
            puppets[0].send(phase, bad).await.is_problem(422, "invalid_message", cause);
        }
        puppets[0].send(phase, message).await.ok();
        Puppet::play(&mut puppets[1..], 1).await;
    }
    campaign.ended(1).await;
    assert_near(&campaign.values(1).await, &THIRDS);
}

async fn the_same_message_counts_once_and_a_different_one_is_a_conflict(deployment: &Deployment) {
    deployment.keep_rounds_on_disk();
    let campaign = deployment.campaign(spec(3, 1), &flat(&[0.0; 3])).await;
    let mut puppets: [_; 3] = campaign.puppets().await;
    let (phase, upload) = puppets[0].prepare().await;
    let (_, other) = puppets[1].prepare().await;

    // Two at once is a client's limit. The first pair races, and the second repeats.
    for _ in 0..2 {
        let copy = || puppets[0].send(phase, upload.clone());
        let (one, another) = tokio::join!(copy(), copy());
        assert!(one.status == 204 && another.status == 204);
    }
    puppets[0].send(phase, other.clone()).await.is_problem(409, "message_conflict", "already");
    assert_eq!(deployment.blobs().len(), 3);

    puppets[1].send(phase, other).await.ok();
    Puppet::play(&mut puppets[2..], 1).await;
    Puppet::play(&mut puppets, 1).await;
    puppets[0].send(phase, upload).await.ok();
    Puppet::play(&mut puppets, 2).await;
    campaign.ended(1).await;
    assert_near(&campaign.values(1).await, &THIRDS);
}

async fn a_message_out_of_turn_late_or_replayed_is_refused(deployment: &Deployment) {
    let campaign = deployment.campaign(spec(4, 2), &flat(&[0.0; 4])).await;
    let mut puppets: [_; 4] = campaign.puppets().await;
    let (phase, upload) = puppets[3].prepare().await;
    let mut outsider = campaign.puppet(0, 1).await;
    outsider.round = 1;
    outsider.send(phase, upload.clone()).await.is_problem(409, "not_called", "roster");
    outsider.http.get(&outsider.path("model")).await.is_problem(409, "not_called", "roster");
    // A seat belongs to a token's client, and not to whoever knows its session.
    outsider.http.put(&puppets[3].path("messages/upload"), upload.clone()).await.is_problem(
        409,
        "not_called",
        "roster",
    );
    puppets[3].send(Phase::Seal, upload.clone()).await.is_problem(409, "not_called", "seal");

    puppets[3].withdraw().await;
    Puppet::play(&mut puppets[..3], 2).await;
    puppets[3].send(phase, upload.clone()).await.is_problem(
        409,
        "phase_closed",
        "upload phase of round 1",
    );
    Puppet::play(&mut puppets[..3], 2).await;
    campaign.ended(1).await;
    assert_near(&campaign.values(1).await, &[1.0 / 3.0, 1.0 / 3.0, 1.0 / 3.0, 0.0]);

    puppets[3].send(phase, upload.clone()).await.is_problem(409, "phase_closed", "round 1");
    puppets[3].prepare().await;
    puppets[3].send(phase, upload).await.is_problem(422, "invalid_message", "another round");
}

async fn a_false_seal_or_upload_voids_its_round_and_leaves_the_model(deployment: &Deployment) {
    let campaign = deployment.campaign(spec(3, 1), &flat(&[0.0; 3])).await;
    let mut puppets: [_; 3] = campaign.puppets().await;

    // Well-formed, so only the sum can show that they are false.
    Puppet::play(&mut puppets, 2).await;
    let (phase, seal) = puppets[0].prepare().await;
    puppets[0].send(phase, changed(&seal, |bytes| bytes[HEADER_BYTES..].fill(0))).await.ok();
    Puppet::play(&mut puppets[1..], 1).await;
    Puppet::play(&mut puppets, 1).await;
    assert!(
        campaign.ended(1).await.round.void.is_some_and(|void| void.reason
            == VoidReason::InvalidSum
            && void.detail.contains("keys"))
    );

    let (phase, upload) = puppets[0].prepare().await;
    let blocks = vec![0x55; upload.len() - HEADER_BYTES - 32];
    puppets[0]
        .send(
            phase,
            [&upload[..HEADER_BYTES], &blocks, &keyfold_protocol::part_digest(&blocks, 0).0]
                .concat(),
        )
        .await
        .ok();
    Puppet::play(&mut puppets[1..], 1).await;
    Puppet::play(&mut puppets, 3).await;
    assert_eq!(campaign.ended(2).await.round.void.unwrap().reason, VoidReason::InvalidSum);
    assert_eq!(campaign.admin().models(campaign.id).await.unwrap().len(), 1);

    Puppet::play(&mut puppets, 4).await;
    assert_eq!(campaign.ended(3).await.round.status, RoundStatus::Published);
    assert_near(&campaign.values(1).await, &THIRDS);
    eventually(async || (deployment.blobs().len() == 2).then_some(())).await;
}
