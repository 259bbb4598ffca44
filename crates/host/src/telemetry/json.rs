//! The JSON log format.

use std::fmt;

use serde_json::{Map, Value};
use tracing::{Event, Subscriber};
use tracing_subscriber::fmt::format::{JsonFields, Writer};
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields, FormattedFields};
use tracing_subscriber::registry::LookupSpan;

/// A log formatter that writes each event as one flat JSON object, with the fields of its spans
/// beside its own.
pub(super) struct FlatJson;

impl<S: Subscriber + for<'a> LookupSpan<'a>> FormatEvent<S, JsonFields> for FlatJson {
    fn format_event(
        &self,
        context: &FmtContext<'_, S, JsonFields>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let parse =
            |json: &str| serde_json::from_str::<Map<String, Value>>(json).unwrap_or_default();
        let mut line = Map::new();
        for span in context.event_scope().into_iter().flat_map(|scope| scope.from_root()) {
            if let Some(fields) = span.extensions().get::<FormattedFields<JsonFields>>() {
                line.extend(parse(fields));
            }
        }
        let (mut own, mut time) = (String::new(), String::new());
        context.format_fields(Writer::new(&mut own), event)?;
        line.extend(parse(&own));

        SystemTime.format_time(&mut Writer::new(&mut time))?;
        let (level, target) = (event.metadata().level().as_str(), event.metadata().target());
        let heading = [("time", &*time), ("level", level), ("target", target)];
        line.extend(heading.map(|(name, value)| (name.into(), value.into())));
        writeln!(writer, "{}", Value::Object(line))
    }
}
