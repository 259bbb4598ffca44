//! Routes with which a site tries out a round's kinds of traffic. They change nothing.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::{FromRequestParts, State};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use chrono::Utc;
use futures_util::{TryStreamExt, stream};
use keyfold_api::{
    Campaign, Code, MODEL_PART_BYTES, Problem, SiteCheckQuery, SiteNeeds, check_range,
};
use keyfold_protocol::{Packing, system_rng};
use keyfold_service::auth::AuthenticatedClient;
use keyfold_service::extract::{Json, Query, chunks};
use keyfold_service::openapi::Binary;
use keyfold_service::{Failure, Result};
use rand::Rng;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;
use uuid::Uuid;

use super::tasks::MAX_WAIT_MS;
use super::{InCampaign, campaign_id};
use crate::Coordinator;

/// Larger than the window of HTTP's usual compression, so that repeating it saves a proxy nothing.
const CHUNK_BYTES: usize = 256 << 10;
const LOOKUP_QUEUE: Duration = Duration::from_secs(5);

/// An extractor for the campaign in the path. Any client of its tenant passes, and so does an
/// invitation's secret with which one could still enrol.
pub(super) struct CheckAccess(Campaign, [OwnedSemaphorePermit; 2]);

impl FromRequestParts<Coordinator> for CheckAccess {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, coordinator: &Coordinator) -> Result<Self> {
        let bearer = parts.headers.get(header::AUTHORIZATION).and_then(|it| it.to_str().ok());
        let (tenant, caller) = match bearer.and_then(|it| it.strip_prefix("Bearer ")) {
            Some(secret) if secret.starts_with("kfi_") => {
                let queue = coordinator.limits.invitation_lookups.acquire(Uuid::nil());
                let _permit = timeout(LOOKUP_QUEUE, queue).await.map_err(|_| too_many())?;
                let (secret, catalog) = (secret.into(), &coordinator.catalog);
                let (tenant, invitation) = catalog.usable_invitation(&secret, Utc::now()).await?;
                let wanted = campaign_id(parts).await?;
                if invitation.campaign.is_some_and(|only| only != wanted) {
                    return Err(Problem::not_found("campaign").into());
                }
                (tenant, invitation.id.0)
            }
            _ => {
                let client = AuthenticatedClient::from_request_parts(parts, coordinator).await?;
                (client.tenant, client.client.0)
            }
        };
        let limits = &coordinator.limits;
        let permits = [
            limits.caller_site_checks.try_acquire(caller).ok_or_else(too_many)?,
            limits.tenant_site_checks.try_acquire(tenant.0).ok_or_else(too_many)?,
        ];
        let campaign = coordinator.catalog.campaign(tenant, campaign_id(parts).await?).await?;
        Ok(Self(campaign.ok_or_else(|| Problem::not_found("campaign"))?, permits))
    }
}

fn too_many() -> Failure {
    Failure::new(Code::RateLimited, "too many sites are being checked at once")
}

/// Get what the campaign needs of a site
///
/// This and the two routes below it take a client's token. In its place they also take an
/// invitation's secret, and do not use the invitation up.
#[utoipa::path(
    get, path = "/v1/campaigns/{campaign}/site-check", tag = "taking part",
    params(InCampaign, SiteCheckQuery),
    responses((status = OK, description = "The needs", body = SiteNeeds)),
)]
pub(super) async fn get_site_needs(
    CheckAccess(campaign, _permits): CheckAccess,
    State(coordinator): State<Coordinator>,
    Query(SiteCheckQuery { wait_ms }): Query<SiteCheckQuery>,
) -> Result<Json<SiteNeeds>> {
    let (Campaign { id, state, model_version, spec, .. }, catalog) =
        (campaign, &coordinator.catalog);
    check_range("wait_ms", wait_ms.unwrap_or(0), 0..=MAX_WAIT_MS)?;
    let wait = tokio::time::sleep(Duration::from_millis(wait_ms.unwrap_or(0)));
    if coordinator.shutdown.run_until_cancelled(wait).await.is_none() {
        return Err(Failure::new(Code::Unavailable, "the service is shutting down"));
    }
    let (mut model_bytes, mut upload_bytes) = (0, 0);
    if let Some(model) = catalog.model(id, model_version.unwrap_or(0)).await? {
        let values = catalog.schema(id).await?.elements();
        let packing = Packing::new(spec.precision, spec.quorum());
        model_bytes = model.version.bytes;
        upload_bytes = packing
            .map_or(0, |it| values.div_ceil(it.block_values() as u64) * it.block_bytes() as u64);
    }
    let upload_timeout_ms = spec.timeouts.upload_ms;
    Ok(Json(SiteNeeds { state, model_bytes, upload_bytes, upload_timeout_ms }))
}

/// Upload a test body
///
/// It is discarded. Its limit is 8 MiB, the size of the largest body that the SDK sends.
#[utoipa::path(
    put, path = "/v1/campaigns/{campaign}/site-check/body", tag = "taking part", params(InCampaign),
    request_body(content = Binary, content_type = "application/octet-stream"),
    responses((status = NO_CONTENT, description = "It has arrived")),
)]
pub(super) async fn put_test_body(_access: CheckAccess, body: Body) -> Result<StatusCode> {
    chunks(body, MODEL_PART_BYTES).try_for_each(async |_| Ok(())).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Download a test body of 8 MiB
#[utoipa::path(
    get, path = "/v1/campaigns/{campaign}/site-check/body", tag = "taking part", params(InCampaign),
    responses((status = OK, description = "Random bytes", body = Binary, content_type = "application/octet-stream")),
)]
pub(super) async fn get_test_body(access: CheckAccess) -> Response {
    let mut chunk = vec![0; CHUNK_BYTES];
    system_rng().fill_bytes(&mut chunk);
    let chunk = Bytes::from(chunk);
    let chunks = (0..MODEL_PART_BYTES / CHUNK_BYTES as u64).map(move |_| {
        let _held = &access;
        Ok::<_, Infallible>(chunk.clone())
    });
    let headers =
        [(header::CONTENT_TYPE, "application/octet-stream"), (header::CACHE_CONTROL, "no-store")];
    (headers, Body::from_stream(stream::iter(chunks))).into_response()
}
