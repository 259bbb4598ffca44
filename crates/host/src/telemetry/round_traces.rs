//! Puts all of a round's spans in one trace, whichever service made them.
//!
//! Services do not call one another, so there is no request to carry a trace's id. Each derives it
//! from the campaign and the round's number instead.

use std::time::{Duration, SystemTime};

use keyfold_protocol::Digest;
use opentelemetry::trace::SpanContext;
use opentelemetry::{SpanId, TraceId};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::trace::{SpanData, SpanExporter};

/// The name of a trace's root. The coordinator that cleans up after the round reports it.
const ROOT: &str = "round";

/// An exporter that moves each span with a `campaign` and a `round` to that round's trace.
#[derive(Debug)]
pub(super) struct RoundTraces<E>(pub E);

impl<E: SpanExporter> SpanExporter for RoundTraces<E> {
    fn export(&self, mut batch: Vec<SpanData>) -> impl Future<Output = OTelSdkResult> + Send {
        batch.iter_mut().for_each(join_round);
        self.0.export(batch)
    }

    fn shutdown_with_timeout(&self, timeout: Duration) -> OTelSdkResult {
        self.0.shutdown_with_timeout(timeout)
    }

    fn force_flush(&self) -> OTelSdkResult {
        self.0.force_flush()
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.0.set_resource(resource);
    }
}

fn join_round(span: &mut SpanData) {
    let field = |name: &str| {
        let found = span.attributes.iter().find(|it| it.key.as_str() == name);
        found.map(|it| it.value.to_string())
    };
    let Some((campaign, round)) = field("campaign").zip(field("round")) else { return };
    let Digest(hash) = Digest::of(format!("{campaign}/{round}").as_bytes());
    let trace = TraceId::from_bytes(std::array::from_fn(|at| hash[at]));
    let root = SpanId::from_bytes(std::array::from_fn(|at| hash[16 + at]));

    let (mut id, mut parent) = (span.span_context.span_id(), root);
    if span.name == ROOT {
        (id, parent) = (root, SpanId::INVALID);
        if let Some(since_1970) = field("opened_at_ms").and_then(|it| it.parse().ok()) {
            span.start_time = SystemTime::UNIX_EPOCH + Duration::from_millis(since_1970);
        }
    }
    let (flags, state) = (span.span_context.trace_flags(), span.span_context.trace_state().clone());
    span.span_context = SpanContext::new(trace, id, flags, false, state);
    span.parent_span_id = parent;
}
