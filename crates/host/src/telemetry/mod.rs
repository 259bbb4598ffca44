//! Sets up `tracing`: a log on standard error, as text or JSON, and traces for an OTLP collector.

mod json;
mod round_traces;
mod traces;

use std::io::{IsTerminal, stderr};

use anyhow::Result;
use tracing_subscriber::filter::{FilterExt, dynamic_filter_fn, filter_fn};
use tracing_subscriber::fmt::format::JsonFields;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{EnvFilter, Layer};

use self::json::FlatJson;
pub use self::traces::TraceExporter;

/// How a service logs.
#[derive(Clone, Copy, Debug)]
pub struct ServiceLog {
    /// The service's name in traces.
    pub component: &'static str,
    /// Whether each line is a JSON object, and not text for people.
    pub is_json: bool,
}

/// Installs the process's subscriber. A command that is not a service exports no traces, and logs
/// only errors, outages and trouble with the kernel.
pub fn start(service: Option<ServiceLog>) -> Result<Option<TraceExporter>> {
    let level = match service {
        Some(_) => "warn,keyfold=info",
        None => "keyfold=error,keyfold_sdk::outage=warn,keyfold_kernel=warn",
    };
    let wanted = EnvFilter::try_from_env("KEYFOLD_LOG").unwrap_or_else(|_| level.into());
    // sqlx logs the unknown parameters of a database URL with their values, which may be secret.
    let wanted = wanted.add_directive("sqlx_postgres::options=off".parse()?);
    // Spans stay on at every level, because they carry the ids that give an error its context.
    let spans = filter_fn(|it| it.is_span() && it.target().starts_with("keyfold"))
        .with_max_level_hint(tracing::Level::INFO);
    // When sqlx asks whether a level is enabled, a layer's "no" is remembered and drops the
    // thread's next event. A dynamic filter makes every event ask again, which prevents that.
    let filter = wanted.or(spans).and(dynamic_filter_fn(|_, _| true));
    let log = tracing_subscriber::fmt::layer().with_writer(stderr);
    let log = match service {
        Some(ServiceLog { is_json: true, .. }) => {
            log.fmt_fields(JsonFields::new()).event_format(FlatJson).boxed()
        }
        _ => log.with_ansi(stderr().is_terminal()).boxed(),
    };

    let traces = service.map_or(Ok(None), |it| TraceExporter::from_env(it.component));
    let exporting = traces.as_ref().ok().and_then(Option::as_ref).map(TraceExporter::layer);
    tracing_subscriber::registry().with(log.with_filter(filter)).with(exporting).try_init()?;
    traces
}
