//! A campaign's initial model, sent whole or in parts.

use std::io::{self, Read, Write};

use axum::body::{Body, Bytes, HttpBody};
use axum::extract::State;
use axum::http::StatusCode;
use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use keyfold_api::{Assembly, Campaign, Code, MODEL_PART_BYTES, ModelVersion, Problem, check_range};
use keyfold_model::Tied;
use keyfold_model::file::{self, FileError};
use keyfold_protocol::Digest;
use keyfold_service::extract::{Json, Path, chunks};
use keyfold_service::openapi::Binary;
use keyfold_service::{Failure, Result};
use keyfold_store::blobs::{self, ModelBlobs};
use keyfold_store::catalog::AuditContext;
use tokio::time::timeout;
use tokio_util::io::{StreamReader, SyncIoBridge};

use super::{AdminAccess, InCampaign, InPart, detached};
use crate::{Coordinator, LONGEST_QUEUE};

const MAX_PARTS: u32 = (file::MAX_BYTES / MODEL_PART_BYTES) as u32;

/// Upload the initial model
///
/// The body is a safetensors file. Once accepted it is version 0, and cannot be replaced.
#[utoipa::path(
    put, path = "/v1/campaigns/{campaign}/initial-model", tag = "models", params(InCampaign),
    request_body(content = Binary, content_type = "application/octet-stream"),
    responses((status = OK, description = "Version 0", body = ModelVersion)),
)]
pub(super) async fn put_initial_model(
    AdminAccess(campaign, audit): AdminAccess,
    State(coordinator): State<Coordinator>,
    body: Body,
) -> Result<Json<ModelVersion>> {
    let _permit = upload_permit(&coordinator, &campaign)?;
    let room = room(&coordinator, &campaign).await?;
    let content = chunks(body, room.min(file::MAX_BYTES)).map_err(move |failure| {
        if failure.0.code != Code::TooLarge || room >= file::MAX_BYTES {
            return failure;
        }
        let detail = format!("the tenant's quota has room for only {room} more bytes");
        Failure::new(Code::QuotaExceeded, detail)
    });
    let digest = store(&coordinator, &campaign, audit, content, None).await?;
    confirm(&coordinator, &campaign, digest).await
}

/// Upload one part of the initial model
///
/// A file that is cut into parts of 8 MiB loses only one of them to a broken connection. They count
/// from 0, may come in any order, and are ignored once the campaign has a model.
#[utoipa::path(
    put, path = "/v1/campaigns/{campaign}/initial-model/parts/{part}", tag = "models",
    params(InCampaign, InPart),
    request_body(content = Binary, content_type = "application/octet-stream"),
    responses((status = NO_CONTENT, description = "The part has arrived")),
)]
pub(super) async fn put_initial_model_part(
    AdminAccess(campaign, _): AdminAccess,
    State(coordinator): State<Coordinator>,
    Path(InPart { part }): Path<InPart>,
    body: Body,
) -> Result<StatusCode> {
    check_range("part", part, 0..=MAX_PARTS - 1)?;
    let _permit = upload_permit(&coordinator, &campaign)?;
    let bytes = body.size_hint().upper().unwrap_or(u64::MAX).min(MODEL_PART_BYTES);
    let mut chunks = chunks(body, bytes);
    if campaign.model_version.is_some() {
        while chunks.try_next().await?.is_some() {}
        return Ok(StatusCode::NO_CONTENT);
    }
    coordinator.catalog.stage_model(&campaign, u64::from(part) * MODEL_PART_BYTES + bytes).await?;
    let models = coordinator.model_blobs(campaign.id).await?;
    let path = models.put_part(part_path(&campaign, part), chunks).await?;
    // The parts may have been swept while this one was arriving.
    if coordinator.catalog.model(campaign.id, 0).await?.is_some() {
        coordinator.blobs.discard(&path).await;
    }
    Ok(StatusCode::NO_CONTENT)
}

/// Make the initial model from its parts
///
/// The reply comes once the whole file has been checked and copied. That goes on if the caller
/// leaves, and a repeat waits for it, or gets `rate_limited`.
#[utoipa::path(
    put, path = "/v1/campaigns/{campaign}/initial-model/assembly", tag = "models",
    params(InCampaign),
    responses((status = OK, description = "Version 0", body = ModelVersion)),
)]
pub(super) async fn assemble_initial_model(
    AdminAccess(campaign, audit): AdminAccess,
    State(coordinator): State<Coordinator>,
    Json(Assembly { parts, digest }): Json<Assembly>,
) -> Result<Json<ModelVersion>> {
    check_range("parts", parts, 1..=MAX_PARTS)?;
    let permit = timeout(LONGEST_QUEUE, coordinator.limits.assemblies.acquire(campaign.id.0)).await;
    let busy = |_| Failure::new(Code::RateLimited, "the model is still being put together");
    let permits = (permit.map_err(busy)?, upload_permit(&coordinator, &campaign)?);
    // If a proxy times out, the assembly must go on, and keep its permits until it ends.
    detached(async move {
        let _permits = permits;
        let initial = || coordinator.catalog.model(campaign.id, 0);
        if initial().await?.is_none() {
            let content =
                read_parts(coordinator.model_blobs(campaign.id).await?, campaign.clone(), parts);
            let stored = store(&coordinator, &campaign, audit, content, Some(digest)).await;
            // Another replica may have finished first, and swept the parts away.
            if stored.is_err() && initial().await?.is_none() {
                stored?;
            }
        }
        confirm(&coordinator, &campaign, digest).await
    })
    .await
}

fn read_parts(
    blobs: ModelBlobs,
    campaign: Campaign,
    parts: u32,
) -> BoxStream<'static, Result<Bytes>> {
    let read = move |part| {
        let (blobs, path) = (blobs.clone(), part_path(&campaign, part));
        let absent = move || Failure::new(Code::WrongState, format!("part {part} is missing"));
        async move { blobs.find_part(&path).await?.ok_or_else(absent) }
    };
    stream::iter(0..parts).then(read).boxed()
}

fn part_path(campaign: &Campaign, part: u32) -> blobs::Path {
    blobs::Path::model(campaign, 0).child(&format!("part-{part}"))
}

/// Admits one request that brings an initial model, or a part of one.
fn upload_permit(coordinator: &Coordinator, campaign: &Campaign) -> Result<impl Sized + use<>> {
    if campaign.spec.study.is_some() {
        return Err(Failure::new(Code::WrongState, "the campaign is a study, which has no model"));
    }
    coordinator.limits.model_uploads.try_acquire(campaign.tenant.0).ok_or_else(|| {
        Failure::new(Code::RateLimited, "too many of the tenant's models are being uploaded")
    })
}

/// How many bytes the tenant's quota leaves for an initial model. The campaign's own parts and any
/// earlier copy of the model are not counted against it.
async fn room(coordinator: &Coordinator, campaign: &Campaign) -> Result<u64> {
    let catalog = &coordinator.catalog;
    let tenant = catalog.tenant(campaign.tenant).await?;
    let quota = tenant.ok_or_else(|| Problem::not_found("tenant"))?.quotas.stored_bytes;
    let own = catalog.model(campaign.id, 0).await?.map_or(0, |model| model.version.bytes);
    let used = catalog.usage(campaign.tenant).await?.stored_bytes;
    let by_others = used.saturating_sub(catalog.staged_bytes(campaign.id).await?);
    Ok(quota.saturating_sub(by_others).max(own))
}

/// Checks a file while it is stored, and makes it version 0 unless there is one.
async fn store(
    coordinator: &Coordinator,
    campaign: &Campaign,
    audit: AuditContext,
    content: impl Stream<Item = Result<Bytes>> + Send + Unpin + 'static,
    expected: Option<Digest>,
) -> Result<Digest> {
    let content = content.map_err(|Failure(problem)| io::Error::other(problem));
    let input = SyncIoBridge::new(StreamReader::new(content));
    let (tied, scheme) = (Tied(campaign.spec.tied.clone()), campaign.spec.scheme);
    let inspect = move |copy: &mut dyn Write| {
        let schema = file::inspect(Tee { input, copy }, &tied).map_err(unusable)?;
        scheme.check_size(&schema)?;
        Ok::<_, Failure>(schema)
    };
    let path = blobs::Path::model(campaign, 0).unique("model");
    let (blob, schema) = coordinator.model_blobs(campaign.id).await?.write(path, inspect).await?;

    let stored = if expected.is_none_or(|digest| digest == blob.digest) {
        coordinator.catalog.set_initial_model(audit, campaign.id, &schema, blob.clone()).await
    } else {
        Err(Problem::new(Code::InvalidModel, "the parts do not match the digest").into())
    };
    // After any other error the transaction may still have committed, so the blob is kept.
    if let Ok(false) | Err(keyfold_store::Error::Refused(_)) = stored {
        coordinator.blobs.discard(&blob.path).await;
    }
    stored?;
    Ok(blob.digest)
}

/// Returns version 0 if it is the file that was sent, and removes what its upload left behind.
async fn confirm(
    coordinator: &Coordinator,
    campaign: &Campaign,
    sent: Digest,
) -> Result<Json<ModelVersion>> {
    let wrong_state = |detail| Failure::new(Code::WrongState, detail);
    let initial = coordinator.catalog.model(campaign.id, 0).await?;
    let initial = initial.ok_or_else(|| wrong_state("the campaign is no longer a draft"))?;
    // Version 0 can no longer change, so any other blob in its folder is a part or a leftover.
    coordinator.blobs.sweep(&blobs::Path::model(campaign, 0), &initial.files.paths()).await?;
    if initial.version.digest != sent {
        return Err(wrong_state("the campaign already has a different initial model"));
    }
    Ok(Json(initial.version))
}

fn unusable(error: FileError) -> Failure {
    match error {
        FileError::Io(error) => {
            error.downcast().map_or_else(|error| keyfold_store::Error::Io(error).into(), Failure)
        }
        FileError::TooLarge { .. } => Failure::new(Code::TooLarge, error),
        _ => Failure::new(Code::InvalidModel, error),
    }
}

/// A reader that copies all that it reads to a writer, so that a model is checked and stored in one pass.
struct Tee<R, W> {
    input: R,
    copy: W,
}

impl<R: Read, W: Write> Read for Tee<R, W> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.input.read(buffer)?;
        self.copy.write_all(&buffer[..len])?;
        Ok(len)
    }
}
