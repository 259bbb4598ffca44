//! Taking in a client's message: reading it, checking it, storing it and recording it.

use std::future::ready;
use std::time::Duration;

use axum::body::Body;
use futures_util::TryStreamExt;
use keyfold_api::{Campaign, Code, Opaque, PartQuery, Phase, check_range};
use keyfold_protocol::{Digest, MessageError};
use keyfold_service::extract::{chunks, read_body};
use keyfold_service::{Failure, Result};
use keyfold_store::blobs::{Blob, Path};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, sleep};
use uuid::Uuid;

use super::detached;
use super::roster_member::RosterMember;
use crate::live_round::{MessageSlot, StoredMessage};
use crate::{LONGEST_QUEUE, Limits};

/// How soon a part that is ahead looks again for the one before it, at first and at most.
const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

/// A message that has been read and checked, or one that is too large to hold just now.
enum Received {
    Checked { bytes: Vec<u8>, digest: Digest },
    Unread(Body),
}

impl RosterMember {
    /// Takes in the message of one phase, or one part of an upload. Returns false for a repeat.
    pub(super) async fn take_in(self, phase: Phase, query: PartQuery, body: Body) -> Result<bool> {
        let part = query.part.unwrap_or(0);
        // A late message is refused before its body is read, unless it may be a repeat.
        let slot = self.slot(phase, part).await?;
        let (own, is_ahead) = (self.own_permit()?, query.ahead && part > 0);
        // A part takes the shared permits only once the one before is in, since that needs them too.
        let take_turn = async |patience| {
            self.await_previous(slot, patience).await?;
            self.shared_permits(phase).await
        };
        let mut shared = if is_ahead { None } else { take_turn(Duration::ZERO).await? };
        let buffers = &self.coordinator.limits.upload_buffers;
        let (received, room) = match phase {
            Phase::Upload => match buffers.reserve(self.view.header.rules.parts.bytes(part)) {
                Some(room) => (self.read_part(part, body).await?, Some(room)),
                None => (Received::Unread(body), None),
            },
            _ => (self.read_message(phase, body).await?, None),
        };
        if is_ahead {
            shared = take_turn(LONGEST_QUEUE).await?;
        }
        // If the sender disconnected and cancelled this, it could leave a blob that nothing refers to.
        detached(async move {
            let _held = (own, shared, room);
            self.record(slot, self.store(slot, received).await?).await
        })
        .await
    }

    /// The slot for a message. Fails unless the message is due, or may be a repeat of an earlier one.
    async fn slot(&self, phase: Phase, part: u32) -> Result<MessageSlot> {
        let rules = &self.view.header.rules;
        check_range("part", part, 0..=rules.parts_in(phase).saturating_sub(1))?;
        let (slot, called) = (MessageSlot::new(rules, phase, part), self.expect_called(phase));
        if called.is_err() && self.earlier(slot).await?.is_none() {
            called?;
        }
        Ok(slot)
    }

    /// Fails unless the part before `slot`, which another replica may be taking, is in by `patience`.
    async fn await_previous(&self, slot: MessageSlot, patience: Duration) -> Result<()> {
        let Some(previous) = slot.previous() else { return Ok(()) };
        let (until, mut pause) = (Instant::now() + patience, FIRST_PAUSE);
        while self.earlier(previous).await?.is_none() {
            if !self.live_round().is_unchanged(&self.view.header).await? {
                // The phase may have closed just after the part before came in, and this be a repeat.
                return self.earlier(slot).await?.map(drop).ok_or_else(|| self.closed(slot.phase));
            }
            if Instant::now() >= until {
                let detail = format!("part {} of the upload must come first", previous.part);
                return Err(Failure::new(Code::NotCalled, detail));
            }
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
        Ok(())
    }

    /// The message that the client has already sent in this slot, if any.
    async fn earlier(&self, slot: MessageSlot) -> Result<Option<StoredMessage>> {
        Ok(self.live_round().message(&self.view, self.client, slot).await?)
    }

    /// Limits concurrent messages: even a duplicate uses memory and blob storage until it is recognised.
    fn own_permit(&self) -> Result<OwnedSemaphorePermit> {
        let key = Uuid::from_u128(self.client.0.as_u128() ^ self.campaign.id.0.as_u128());
        self.coordinator.limits.messages.try_acquire(key).ok_or_else(|| busy("client"))
    }

    /// Limits the parts of uploads that are arriving in the campaign, and in its tenant.
    async fn shared_permits(&self, phase: Phase) -> Result<Option<[OwnedSemaphorePermit; 2]>> {
        if phase != Phase::Upload {
            return Ok(None);
        }
        let Limits { campaign_uploads, tenant_uploads, .. } = &*self.coordinator.limits;
        let Campaign { id, tenant, .. } = &*self.campaign;
        let shared = async {
            [campaign_uploads.acquire(id.0).await, tenant_uploads.acquire(tenant.0).await]
        };
        Ok(Some(tokio::time::timeout(LONGEST_QUEUE, shared).await.map_err(|_| busy("tenant"))?))
    }

    async fn read_part(&self, part: u32, body: Body) -> Result<Received> {
        let rules = &self.view.header.rules;
        let bytes = read_body(body, rules.parts.bytes(part)).await?;
        let mut check = rules.upload_check(part);
        let digest = check.update(&bytes).and_then(|()| check.finish()).map_err(invalid)?;
        Ok(Received::Checked { bytes, digest })
    }

    async fn read_message(&self, phase: Phase, body: Body) -> Result<Received> {
        // Whether the operator allows the scheme is for the driver to decide, which voids the round.
        let scheme = keyfold_schemes::of_campaign(&self.campaign.spec);
        let scheme = scheme.ok_or_else(|| self.closed(phase))?;
        let bytes = read_body(body, scheme.max_message_bytes()).await?;
        let context = self.view.header.rules.context(phase);
        scheme.check_message(context, self.entry.identity, &bytes).map_err(invalid)?;
        Ok(Received::Checked { digest: Digest::of(&bytes), bytes })
    }

    /// Puts an upload, a seal or a long response in the blob store, and the rest in the live store.
    async fn store(&self, slot: MessageSlot, received: Received) -> Result<StoredMessage> {
        let path = || {
            let folder = Path::round(&self.campaign, self.view.header.number);
            folder.unique(format_args!("{slot}-{}", self.client))
        };
        let blob = match received {
            Received::Unread(body) => self.stream_part(slot.part, path(), body).await?,
            Received::Checked { bytes, digest }
                if matches!(slot.phase, Phase::Upload | Phase::Seal)
                    || bytes.len() > StoredMessage::MAX_INLINE_BYTES =>
            {
                let blob = Blob { path: path(), bytes: bytes.len() as u64, digest };
                self.coordinator.blobs.put(&blob.path, bytes).await?;
                blob
            }
            Received::Checked { bytes, .. } => return Ok(StoredMessage::Inline(Opaque(bytes))),
        };
        Ok(StoredMessage::Stored(blob))
    }

    /// Checks a part of an upload while it streams to the blob store.
    async fn stream_part(&self, part: u32, path: Path, body: Body) -> Result<Blob> {
        let (rules, blobs) = (&self.view.header.rules, &self.coordinator.blobs);
        let (mut check, bytes) = (rules.upload_check(part), rules.parts.bytes(part));
        let checked = chunks(body, bytes)
            .and_then(|chunk| ready(check.update(&chunk).map(|()| chunk).map_err(invalid)));
        blobs.put_stream(&path, checked).await?;
        let digest = check.finish();
        if digest.is_err() {
            blobs.discard(&path).await;
        }
        Ok(Blob { path, bytes, digest: digest.map_err(invalid)? })
    }

    /// Records a message in the live round, or else removes its blob. An identical repeat
    /// succeeds, and returns false.
    async fn record(&self, slot: MessageSlot, message: StoredMessage) -> Result<bool> {
        let submitted = if self.view.awaited_in == Some(slot.phase) {
            self.live_round().submit(&self.view, self.client, slot, &message).await
        } else {
            Ok(false)
        };
        if let Ok(true) = submitted {
            return Ok(true);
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
            Some(recorded) if recorded.digest() == message.digest() => Ok(false),
            Some(_) => Err(Failure::new(
                Code::MessageConflict,
                format!("this client has already sent another {} message", slot.phase),
            )),
            None => Err(self.closed(slot.phase)),
        }
    }
}

fn invalid(error: MessageError) -> Failure {
    Failure::new(Code::InvalidMessage, error)
}

fn busy(who: &str) -> Failure {
    Failure::new(Code::RateLimited, format!("this {who} is sending too much at once"))
}
