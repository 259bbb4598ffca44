//! Models in the blob store are encrypted. `backup` has the operator's step in an older deployment.

use std::fs;

use keyfold_sdk::OptimiserName;
use reqwest::Method;

use crate::harness::{Deployment, Reply, Shift, eventually, flat, spec};

on_both! { no_blob_shows_a_model_or_its_optimisers_state }

async fn no_blob_shows_a_model_or_its_optimisers_state(deployment: &Deployment) {
    let is_hidden = |count| {
        let blobs = deployment.blobs().into_iter().map(|path| fs::read(path).unwrap());
        // Each would otherwise have a header, and thousands of equal values.
        let shows = |blob: &Vec<u8>| {
            blob.windows(5).any(|it| it == b"dtype") || blob[4096..4112] == blob[4112..4128]
        };
        assert_eq!(blobs.filter(|blob| !shows(blob)).count(), count);
    };
    let mut spec = spec(3, 2);
    spec.optimiser.name = OptimiserName::FedAvgM;
    let tenant = deployment.tenant("tenant").await;
    let (http, draft) =
        (tenant.http().await, tenant.admin.create_campaign(&spec).await.unwrap().id);
    let part = format!("/v1/campaigns/{draft}/initial-model/parts/0");
    http.put(&part, vec![0; 100_000]).await.ok();
    is_hidden(1);
    tenant.admin.delete_campaign(draft).await.unwrap();

    let campaign = tenant.campaign(spec, &flat(&[0.25; 50_000])).await;
    campaign.train([Shift::of(0); 3]).await;
    eventually(async || (deployment.blobs().len() == 5).then_some(())).await;
    is_hidden(5);

    let route = format!("/v1/campaigns/{}/models/2/file", campaign.id);
    let rest = Reply::to(http.request(Method::GET, &route).header("range", "bytes=70001-")).await;
    assert_eq!((rest.status, &rest.body[..]), (206, &http.get(&route).await.ok()[70_001..]));
}
