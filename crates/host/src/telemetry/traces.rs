//! Exports spans to an OpenTelemetry collector, if the standard variables name one.

use anyhow::{Context, Result};
use opentelemetry::trace::TracerProvider;
use opentelemetry_otlp::SpanExporter;
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::trace::SdkTracerProvider;
use tracing::{Level, Metadata, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::registry::LookupSpan;

use super::round_traces::RoundTraces;

const ENDPOINTS: [&str; 2] = ["OTEL_EXPORTER_OTLP_ENDPOINT", "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT"];

/// An exporter of spans over OTLP, which sends the last of them when it is dropped.
#[derive(Debug)]
pub struct TraceExporter(SdkTracerProvider);

impl TraceExporter {
    pub(super) fn from_env(component: &str) -> Result<Option<Self>> {
        let set = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
        if ENDPOINTS.into_iter().find_map(set).is_none() {
            return Ok(None);
        }
        let exporter = SpanExporter::builder().with_http().build().context(ENDPOINTS[0])?;
        let name = set("OTEL_SERVICE_NAME").unwrap_or_else(|| format!("keyfold-{component}"));
        let resource = Resource::builder().with_service_name(name).build();
        let provider = SdkTracerProvider::builder().with_batch_exporter(RoundTraces(exporter));
        Ok(Some(Self(provider.with_resource(resource).build())))
    }

    pub(super) fn layer<S>(&self) -> impl Layer<S> + use<S>
    where
        S: Subscriber + for<'a> LookupSpan<'a>,
    {
        // A round driver's span lasts as long as its campaign, so it would grow without limit.
        let is_exported = |it: &Metadata<'_>| {
            it.target().starts_with("keyfold")
                && *it.level() <= Level::INFO
                && it.name() != "driver"
        };
        let layer = tracing_opentelemetry::layer().with_tracer(self.0.tracer("keyfold"));
        let layer = layer.with_location(false).with_threads(false);
        layer.with_filter(filter_fn(is_exported).with_max_level_hint(Level::INFO))
    }
}

impl Drop for TraceExporter {
    fn drop(&mut self) {
        if let Err(error) = self.0.shutdown() {
            tracing::warn!(%error, "could not send the last traces");
        }
    }
}
