//! What a client fetches and sends within one round.

use std::future::ready;

use axum::body::Body;
use axum::extract::State;
use axum::http::StatusCode;
use futures_util::TryStreamExt;
use keyfold_api::{
    AbsenceReason, Campaign, CampaignId, ClientId, Code, Opaque, PartQuery, Phase, Problem, Sender,
    check_range,
};
use keyfold_protocol::{Digest, MessageError};
use keyfold_service::extract::{Path, Query, chunks, read_body};
use keyfold_service::openapi::Binary;
use keyfold_service::{Failure, Result};
use keyfold_store::Live;
use keyfold_store::blobs::{self, Blob};
use uuid::Uuid;

use super::download::{Download, RangeHeader};
use super::{InCampaign, InPhase, InRound, MemberAccess, detached};
use crate::absences::AbsenceTable;
use crate::live_round::{ClientView, LiveRound, MessageSlot, StoredMessage};
use crate::model_delivery::ModelDelivery;
use crate::round::RosterEntry;
use crate::{Coordinator, LONGEST_QUEUE, Limits};

/// Fetch the scheme's public parameters
///
/// They never change. Only a scheme whose descriptors give their digest has any.
#[utoipa::path(
    get,
    path = "/v1/campaigns/{campaign}/parameters",
    tag = "taking part",
    params(InCampaign, RangeHeader),
    responses(Download)
)]
pub(super) async fn get_parameters(
    MemberAccess(campaign, _): MemberAccess,
    State(coordinator): State<Coordinator>,
    range: RangeHeader,
) -> Result<Download> {
    let path = coordinator.parameters_path(&campaign).await?;
    range
        .open(&coordinator.blobs, &path.ok_or_else(|| Problem::not_found("set of parameters"))?)
        .await
}

/// Fetch the round's encrypted model
#[utoipa::path(
    get,
    path = "/v1/campaigns/{campaign}/rounds/{round}/model",
    tag = "taking part",
    params(InCampaign, InRound, Sender, RangeHeader),
    responses(Download)
)]
pub(super) async fn get_round_model(
    MemberAccess(campaign, client): MemberAccess,
    State(coordinator): State<Coordinator>,
    Path(InRound { round }): Path<InRound>,
    Query(sender): Query<Sender>,
    range: RangeHeader,
) -> Result<Download> {
    RosterMember::find(&coordinator, &campaign, client, round, &sender)
        .await?
        .expect_called(Phase::Upload)?;
    range.open(&coordinator.blobs, &ModelDelivery::path(&campaign, round)).await
}

/// Send the message of one phase, or one part of an upload
///
/// A message is recorded once it has arrived whole and passed its checks. An upload goes into the
/// sum only if its client also seals. While the round lasts, the same bytes are accepted again and
/// change nothing.
#[utoipa::path(
    put, path = "/v1/campaigns/{campaign}/rounds/{round}/messages/{phase}", tag = "taking part",
    params(InCampaign, InRound, InPhase, Sender, PartQuery),
    request_body(content = Binary, content_type = "application/octet-stream"),
    responses((status = NO_CONTENT, description = "The message or part is recorded")),
)]
pub(super) async fn put_message(
    MemberAccess(campaign, client): MemberAccess,
    State(coordinator): State<Coordinator>,
    Path(InRound { round }): Path<InRound>,
    Path(InPhase { phase }): Path<InPhase>,
    Query(sender): Query<Sender>,
    Query(PartQuery { part }): Query<PartQuery>,
    body: Body,
) -> Result<StatusCode> {
    // If the sender disconnected and cancelled this, it could leave a blob that nothing refers to.
    let (live, id) = (coordinator.live.clone(), campaign.id);
    let sent = detached(async move {
        let member = RosterMember::find(&coordinator, &campaign, client, round, &sender).await?;
        // A late message is refused before its body is read, unless it may be a repeat.
        let slot = member.slot(phase, part.unwrap_or(0)).await?;
        let _permits = member.acquire_permits(phase).await?;
        let message = member.receive(slot, body).await?;
        member.record(slot, message).await
    });
    match sent.await {
        Ok(()) => Ok(StatusCode::NO_CONTENT),
        Err(failure) => Err(explain_lateness(&live, id, client, failure).await),
    }
}

/// Adds to a refusal for lateness which timeout the client missed.
async fn explain_lateness(
    live: &Live,
    campaign: CampaignId,
    client: ClientId,
    mut failure: Failure,
) -> Failure {
    if failure.0.code == Code::PhaseClosed
        && let Ok(Some(record)) = AbsenceTable::of(live, campaign).get(client).await
        && record.reason == AbsenceReason::Late
    {
        let cause = record.detail;
        failure.0.detail =
            format!("this client is late: {cause}. The tenant can raise that timeout");
    }
    failure
}

/// Leave a round
///
/// The round stops waiting for this client, which stays online for the next. What it has sealed
/// stays in the sum.
#[utoipa::path(
    put, path = "/v1/campaigns/{campaign}/rounds/{round}/withdrawal", tag = "taking part",
    params(InCampaign, InRound, Sender),
    responses((status = NO_CONTENT, description = "The round does not wait for this client")),
)]
pub(super) async fn withdraw(
    MemberAccess(campaign, client): MemberAccess,
    State(coordinator): State<Coordinator>,
    Path(InRound { round }): Path<InRound>,
    Query(sender): Query<Sender>,
) -> Result<StatusCode> {
    loop {
        match RosterMember::find(&coordinator, &campaign, client, round, &sender).await {
            // The round has moved on since it was read, so it is read again.
            Ok(member) if !member.live_round.withdraw(&member.view, client).await? => {}
            Err(failure) if !matches!(failure.0.code, Code::PhaseClosed | Code::NotCalled) => {
                return Err(failure);
            }
            _ => return Ok(StatusCode::NO_CONTENT),
        }
    }
}

/// The caller of a request within a round, once it has been found on the roster of that round.
struct RosterMember<'a> {
    coordinator: &'a Coordinator,
    campaign: &'a Campaign,
    client: ClientId,
    entry: RosterEntry,
    live_round: LiveRound<'a>,
    view: ClientView,
}

impl<'a> RosterMember<'a> {
    /// Fails unless `round` is in progress, and has drawn this session of the client.
    async fn find(
        coordinator: &'a Coordinator,
        campaign: &'a Campaign,
        client: ClientId,
        round: u64,
        sender: &Sender,
    ) -> Result<Self> {
        tracing::Span::current().record("round", round);
        let live_round = LiveRound::of(&coordinator.live, campaign.id);
        let view = live_round
            .view(client)
            .await?
            .filter(|view| view.header.number == round && !campaign.state.has_ended());
        let view = view
            .ok_or_else(|| Failure::new(Code::PhaseClosed, format!("round {round} is not open")))?;
        let entry = view
            .assignment
            .as_ref()
            .map(|assignment| assignment.entry)
            .filter(|entry| entry.session == sender.session);
        let entry = entry.ok_or_else(|| {
            Failure::new(
                Code::NotCalled,
                format!("this session is not on the roster of round {round}"),
            )
        })?;
        Ok(Self { coordinator, campaign, client, entry, live_round, view })
    }

    /// Fails unless the round is waiting for this client's message in `phase`.
    fn expect_called(&self, phase: Phase) -> Result<()> {
        let round = self.view.header.number;
        match self.view.header.phase {
            _ if self.view.awaited_in == Some(phase) => Ok(()),
            Some(open) if open <= phase => Err(Failure::new(
                Code::NotCalled,
                format!("round {round} is not asking this client for a {phase} message"),
            )),
            _ => Err(closed(round, phase)),
        }
    }

    /// The slot for a message. Fails unless the message is due, or may be a repeat of an earlier one.
    async fn slot(&self, phase: Phase, part: u32) -> Result<MessageSlot> {
        let rules = &self.view.header.rules;
        check_range("part", part, 0..=rules.parts_in(phase).saturating_sub(1))?;
        let (slot, called) = (MessageSlot::new(rules, phase, part), self.expect_called(phase));
        if called.is_err() && self.earlier(slot).await?.is_none() {
            called?;
        }
        if let Some(previous) = slot.previous()
            && self.earlier(previous).await?.is_none()
        {
            let detail = format!("part {} of the upload must come first", previous.part);
            return Err(Failure::new(Code::NotCalled, detail));
        }
        Ok(slot)
    }

    /// The message that the client has already sent in this slot, if any.
    async fn earlier(&self, slot: MessageSlot) -> Result<Option<StoredMessage>> {
        Ok(self.live_round.message(&self.view, self.client, slot).await?)
    }

    /// Limits concurrent messages: even a duplicate uses memory and blob storage until it is recognised.
    async fn acquire_permits(&self, phase: Phase) -> Result<impl Sized + use<>> {
        let Limits { messages, campaign_uploads, tenant_uploads, .. } = &self.coordinator.limits;
        let busy = |who| {
            Failure::new(Code::RateLimited, format!("this {who} is sending too much at once"))
        };
        let entry = Uuid::from_u128(self.client.0.as_u128() ^ self.campaign.id.0.as_u128());
        let own = messages.try_acquire(entry).ok_or_else(|| busy("client"))?;
        if phase != Phase::Upload {
            return Ok((own, None));
        }
        let Campaign { id, tenant, .. } = self.campaign;
        let shared = async {
            [campaign_uploads.acquire(id.0).await, tenant_uploads.acquire(tenant.0).await]
        };
        let shared = tokio::time::timeout(LONGEST_QUEUE, shared);
        Ok((own, Some(shared.await.map_err(|_| busy("tenant"))?)))
    }

    /// Reads and checks a message, and puts a large one in the blob store.
    async fn receive(&self, slot: MessageSlot, body: Body) -> Result<StoredMessage> {
        let (phase, rules, blobs) = (slot.phase, self.view.header.rules, &self.coordinator.blobs);
        let path = blobs::Path::round(self.campaign, self.view.header.number)
            .unique(format!("{slot}-{}", self.client));
        if phase == Phase::Upload {
            let (mut check, bytes) = (rules.upload_check(slot.part), rules.parts.bytes(slot.part));
            let checked = chunks(body, bytes)
                .and_then(|chunk| ready(check.update(&chunk).map(|()| chunk).map_err(invalid)));
            blobs.put_stream(&path, checked).await?;
            let digest = check.finish();
            if digest.is_err() {
                blobs.discard(&path).await;
            }
            return Ok(StoredMessage::Stored(Blob {
                path,
                bytes,
                digest: digest.map_err(invalid)?,
            }));
        }

        // Whether the operator allows the scheme is for the driver to decide, which voids the round.
        let scheme = keyfold_schemes::of_campaign(&self.campaign.spec);
        let scheme = scheme.ok_or_else(|| closed(self.view.header.number, phase))?;
        let bytes = read_body(body, scheme.max_message_bytes()).await?;
        scheme.check_message(rules.context(phase), self.entry.identity, &bytes).map_err(invalid)?;
        if phase != Phase::Seal {
            return Ok(StoredMessage::Inline(Opaque(bytes)));
        }
        let blob = Blob { path, bytes: bytes.len() as u64, digest: Digest::of(&bytes) };
        blobs.put(&blob.path, bytes).await?;
        Ok(StoredMessage::Stored(blob))
    }

    /// Records a message in the live round, or else removes its blob. An identical repeat succeeds.
    async fn record(&self, slot: MessageSlot, message: StoredMessage) -> Result<()> {
        let submitted = if self.view.awaited_in == Some(slot.phase) {
            self.live_round.submit(&self.view, self.client, slot, &message).await
        } else {
            Ok(false)
        };
        if let Ok(true) = submitted {
            return Ok(());
        }
        // A write that returned an error may still have been applied, so check before discarding.
        let recorded = self.earlier(slot).await?;
        if let StoredMessage::Stored(blob) = &message
            && !matches!(&recorded, Some(StoredMessage::Stored(kept)) if kept == blob)
        {
            self.coordinator.blobs.discard(&blob.path).await;
        }
        submitted?;
        match recorded {
            Some(recorded) if recorded.digest() == message.digest() => Ok(()),
            Some(_) => Err(Failure::new(
                Code::MessageConflict,
                format!("this client has already sent another {} message", slot.phase),
            )),
            None => Err(closed(self.view.header.number, slot.phase)),
        }
    }
}

fn closed(round: u64, phase: Phase) -> Failure {
    Failure::new(Code::PhaseClosed, format!("the {phase} phase of round {round} has closed"))
}

fn invalid(error: MessageError) -> Failure {
    Failure::new(Code::InvalidMessage, error)
}
