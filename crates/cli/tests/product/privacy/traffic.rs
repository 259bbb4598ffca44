//! Compares all that a client sends under two data sets, through a proxy of its own.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::extract::Request;
use axum::http::{Method, Response};
use keyfold_sdk::{
    BoxError, CampaignSpec, KeyFile, Metrics, Model, Participant, Predictions, Result, RoundInfo,
    Server, SitOut, Tensor, Trainer, Unit,
};
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use super::sums::{Vectors, evaluation, pair, study};
use super::{Records, private, terms};
use crate::harness::{Deployment, Kind, Running, Shift, flat, run, spec};

/// What a client has sent, without its random ids, keys and masked bytes.
#[derive(Debug, Default, PartialEq)]
struct Traffic {
    /// In order.
    requests: Vec<String>,
    /// Polls and heartbeats, whose number depends on the other clients' timing.
    repeated: BTreeSet<String>,
}

/// Replaces each long run of the characters of hexadecimal or Base64 by its length.
fn without_randomness(text: &str) -> String {
    let is_separator = |c: char| !c.is_ascii_alphanumeric() && !"-_.".contains(c);
    let shorten = |word: &str| match word.trim_end_matches(is_separator) {
        long if long.len() >= 32 => format!("<{}>{}", long.len(), &word[long.len()..]),
        _ => word.into(),
    };
    text.split_inclusive(is_separator).map(shorten).collect()
}

/// Runs a campaign in which client 0 has the data that `is_awkward` chooses, and returns its traffic.
async fn record<F: Future<Output = Result<()>>>(
    deployment: &Deployment,
    campaign: &Running,
    is_awkward: bool,
    take_part: impl Fn(Participant, bool) -> F,
) -> Traffic {
    let (traffic, target) = (Arc::<Mutex<Traffic>>::default(), deployment.gateway.url.clone());
    let (log, client) = (traffic.clone(), reqwest::Client::builder().no_proxy().build().unwrap());
    let forward = async move |request: Request| {
        let (parts, body) = request.into_parts();
        let body = to_bytes(body, usize::MAX).await.unwrap();
        let (method, path) = (&parts.method, parts.uri.path());
        let shown = if path.contains("/messages/") {
            format!("{} masked bytes", body.len())
        } else {
            format!("{body:?}")
        };
        // These two have the proxy's port.
        let is_address = |name: &str| ["host", "keyfold-url"].contains(&name);
        let headers = Vec::from_iter(parts.headers.iter().filter(|it| !is_address(it.0.as_str())));
        let line = without_randomness(&format!("{method} {} {headers:?} {shown}", parts.uri));
        match (method, path.contains("/sessions/")) {
            (&Method::GET | &Method::PUT, true) => drop(log.lock().unwrap().repeated.insert(line)),
            _ => log.lock().unwrap().requests.push(line),
        }
        // With this, no task or model comes in the reply to a message, where timing decides.
        let uri = parts.uri.to_string().replace("&tasks=1", "");
        let reply = client
            .request(parts.method, format!("{target}{uri}"))
            .headers(parts.headers)
            .body(body)
            .send()
            .await;
        Response::from(reply.unwrap()).map(Body::new)
    };
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let server = Server::new(&format!("http://{}", listener.local_addr().unwrap())).unwrap();
    let _proxy = AbortOnDropHandle::new(tokio::spawn(
        axum::serve(listener, Router::new().fallback(forward)).into_future(),
    ));

    let watched = Participant::new(server, campaign.id, KeyFile::temporary())
        .invitation(campaign.tenant.invitation.clone());
    let last = async {
        campaign.await_online(2).await;
        take_part(watched, is_awkward).await
    };
    let [first, second] = [1, 2].map(|site| take_part(campaign.participant(site), false));
    tokio::try_join!(last, first, second).unwrap();
    std::mem::take(&mut *traffic.lock().unwrap())
}

/// The traffic under ordinary data and under awkward data, each in a new tenant.
async fn under_both<F: Future<Output = Result<()>>>(
    deployment: &Deployment,
    name: &str,
    spec: CampaignSpec,
    take_part: impl Fn(Participant, bool) -> F + Copy,
) -> [Traffic; 2] {
    let mut both = Vec::new();
    for is_awkward in [false, true] {
        let tenant = deployment.tenant(&format!("{name} {is_awkward}")).await;
        let campaign = match spec.study {
            None => tenant.campaign(spec.clone(), &flat(&[0.0; 2])).await,
            Some(_) => tenant.study(spec.clone()).await,
        };
        if spec.study.is_some() {
            campaign.ask(&pair()).await;
        }
        both.push(record(deployment, &campaign, is_awkward, take_part).await);
    }
    both.try_into().unwrap()
}

/// If it is awkward, it has much data, and meets another trouble in each round.
struct Troubled(bool);

impl Trainer for Troubled {
    fn weight(&self) -> u64 {
        if self.0 { 123_456 } else { 7 }
    }

    fn train(&mut self, model: &mut Model, round: &RoundInfo) -> Result<Metrics, BoxError> {
        let mut metrics = Metrics::from([("loss".into(), 0.5)]);
        match if self.0 { round.number } else { 0 } {
            1 => model.values_mut::<f32>("w")?[0] = f32::NAN,
            2 => return Err(SitOut("patient 12 has no label".into()).shared()),
            3 => model.values_mut::<f32>("w")?[0] = f32::MAX,
            4 => metrics.clear(),
            5 => drop(model.insert("class_7", Tensor::new(&[1], &[0f32])?)),
            _ => model.values_mut::<f32>("w")?[0] += 0.1,
        }
        Ok(metrics)
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn nothing_outside_the_masked_sum_depends_on_the_data() {
    run(Kind::Embedded, async |deployment: &Deployment| {
        let with_loss = |mut spec: CampaignSpec| {
            spec.metrics = vec!["loss".into()];
            terms(&mut spec).metric_bounds.insert("loss".into(), [0.0, 1.0]);
            spec
        };
        let by_client = |client: Participant, is_awkward| client.run(Troubled(is_awkward));
        let by_record = |client: Participant, is_awkward| {
            client.run_records(Records(if is_awkward {
                vec![vec![f32::NAN, 1e30]; 500]
            } else {
                Vec::new()
            }))
        };
        let answer = |site: Participant, is_awkward| {
            site.answer(Vectors(if is_awkward { Vec::new() } else { vec![[0.1; 2]; 9] }))
        };
        let evaluate = |site: Participant, is_awkward| {
            let predictions = Predictions::new(vec![1.0], vec![0.9]);
            let site = site.evaluate(move |_| {
                if is_awkward { Err("no rows".into()) } else { Ok(predictions.clone()) }
            });
            site.run(Shift::of(0))
        };
        for [ordinary, awkward] in [
            under_both(
                deployment,
                "client",
                with_loss(private(3, 5, Unit::Client, 1.0)),
                by_client,
            )
            .await,
            under_both(
                deployment,
                "record",
                with_loss(private(3, 2, Unit::Record, 1.0)),
                by_record,
            )
            .await,
            under_both(deployment, "study", study(1, 1.0), answer).await,
            under_both(deployment, "evaluation", evaluation(1.0), evaluate).await,
        ] {
            assert!(
                ordinary.requests.iter().any(|it| it.contains("messages/seal")),
                "{ordinary:#?}"
            );
            assert_eq!(ordinary, awkward);
        }

        // Without privacy, the same comparison shows both the weight and the trouble.
        let [ordinary, awkward] = under_both(deployment, "plain", spec(3, 1), by_client).await;
        assert!(ordinary.requests != awkward.requests && ordinary.repeated != awkward.repeated);
    })
    .await;
}
