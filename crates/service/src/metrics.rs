//! Defines and updates every Prometheus metric.
//!
//! Label values come from the code and never from a caller, who could otherwise create any number
//! of series.

use std::sync::LazyLock;
use std::time::Duration;

use axum::http::Method;
use keyfold_api::{Code, Round, VoidReason};
use keyfold_store::catalog::Backlog;
use prometheus::{
    Histogram, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, TextEncoder,
    register_histogram, register_histogram_vec, register_int_counter, register_int_counter_vec,
    register_int_gauge, register_int_gauge_vec,
};

/// Histogram buckets for HTTP requests.
const REQUEST_SECONDS: [f64; 8] = [0.005, 0.025, 0.1, 0.25, 1.0, 5.0, 20.0, 60.0];
/// Histogram buckets for rounds and for aggregation jobs.
const WORK_SECONDS: [f64; 11] =
    [0.1, 0.25, 1.0, 2.5, 10.0, 30.0, 60.0, 300.0, 900.0, 3600.0, 21_600.0];
/// The `outcome` label of a round that was not void.
const PUBLISHED: &str = "published";

/// Declares the struct of metrics, and registers each one on first use.
macro_rules! metrics {
    ($($field:ident: $type:ty = $register:ident!($($argument:expr),*);)*) => {
        /// The handles of all of this process's Prometheus metrics.
        struct Metrics { $($field: $type),* }

        static METRICS: LazyLock<Metrics> = LazyLock::new(|| Metrics {
            $($field: $register!($($argument),*).expect("each name is valid, and used once")),*
        });
    };
}

metrics! {
    build: IntGaugeVec = register_int_gauge_vec!(
        "keyfold_build_info", "Always 1", &["component", "version"]);
    store_up: IntGaugeVec = register_int_gauge_vec!(
        "keyfold_store_up", "Whether this process can reach a store", &["store"]);
    connections: IntGauge = register_int_gauge!(
        "keyfold_connections", "Open connections, most of which are waiting clients");
    requests: IntCounterVec = register_int_counter_vec!(
        "keyfold_http_requests_total", "Requests answered", &["method", "route", "status"]);
    request_seconds: HistogramVec = register_histogram_vec!(
        "keyfold_http_request_seconds", "The time until a reply begins", &["method", "route"],
        REQUEST_SECONDS.into());
    problems: IntCounterVec = register_int_counter_vec!(
        "keyfold_problems_total", "Requests refused or failed", &["code"]);
    rounds: IntCounterVec = register_int_counter_vec!(
        "keyfold_rounds_total", "Rounds published, or void for a reason", &["outcome"]);
    round_seconds: Histogram = register_histogram!(
        "keyfold_round_seconds", "The length of published rounds", WORK_SECONDS.into());
    updates: IntCounter = register_int_counter!(
        "keyfold_updates_total", "Clients' updates in published models");
    upload_bytes: IntCounter = register_int_counter!(
        "keyfold_upload_bytes_total", "Whole uploads to rounds that have ended");
    job_seconds: HistogramVec = register_histogram_vec!(
        "keyfold_job_seconds", "An aggregator's attempts at shards and sums", &["kind", "result"],
        WORK_SECONDS.into());
    campaigns: IntGauge = register_int_gauge!(
        "keyfold_campaigns_running", "Running campaigns in the whole deployment");
    jobs: IntGauge = register_int_gauge!(
        "keyfold_jobs_unfinished", "Unfinished shards and sums in the whole deployment");
    oldest_job: IntGauge = register_int_gauge!(
        "keyfold_oldest_job_seconds", "The age of the oldest of those, or 0");
}

/// Records the build, and creates at 0 the series that alerts watch.
///
/// Prometheus sees no increase in a series that first appears with the value 1.
pub fn start(component: &'static str) {
    use VoidReason::*;
    METRICS.build.with_label_values(&[component, env!("CARGO_PKG_VERSION")]).set(1);
    for code in Code::ALL {
        METRICS.problems.with_label_values(&[code.to_string()]);
    }
    let reasons =
        [TooFewClients, TooFewKeyHolders, TooLittleWeight, InvalidSum, Interrupted, Stopped];
    for outcome in reasons.map(|reason| reason.to_string()).into_iter().chain([PUBLISHED.into()]) {
        METRICS.rounds.with_label_values(&[outcome]);
    }
}

/// Counts a round that has been published or voided, with its uploads and its duration.
pub fn round_ended(round: &Round) {
    let outcome = round.void.as_ref().map_or(PUBLISHED.into(), |void| void.reason.to_string());
    METRICS.rounds.with_label_values(&[outcome]).inc();
    METRICS.upload_bytes.inc_by(round.upload_bytes * u64::from(round.participation.uploaded));
    if let (None, Some(end)) = (&round.void, round.ended_at)
        && round.kind != keyfold_api::RoundKind::Probe
    {
        METRICS.round_seconds.observe((end - round.opened_at).as_seconds_f64());
        METRICS.updates.inc_by(round.participation.sealed.into());
    }
}

/// Records how long an aggregator's attempt at a job took, and whether it succeeded.
pub fn job_attempted(is_shard: bool, succeeded: bool, time: Duration) {
    let labels =
        [if is_shard { "shard" } else { "sum" }, if succeeded { "done" } else { "failed" }];
    METRICS.job_seconds.with_label_values(&labels).observe(time.as_secs_f64());
}

pub(crate) fn method_label(method: &Method) -> &'static str {
    let known = ["GET", "HEAD", "POST", "PUT", "DELETE"];
    known.into_iter().find(|known| method == known).unwrap_or("other")
}

pub(crate) fn request_answered(method: &'static str, route: &str, status: &str, time: Duration) {
    METRICS.requests.with_label_values(&[method, route, status]).inc();
    METRICS.request_seconds.with_label_values(&[method, route]).observe(time.as_secs_f64());
}

pub(crate) fn problem_sent(code: Code) {
    METRICS.problems.with_label_values(&[code.to_string()]).inc();
}

pub(crate) fn connections() -> &'static IntGauge {
    &METRICS.connections
}

pub(crate) fn store_checked(store: &'static str, is_up: bool) {
    METRICS.store_up.with_label_values(&[store]).set(is_up.into());
}

pub(crate) fn backlog_read(backlog: Backlog) {
    METRICS.campaigns.set(backlog.running_campaigns);
    METRICS.jobs.set(backlog.jobs);
    METRICS.oldest_job.set(backlog.oldest_job_seconds);
}

pub(crate) fn render() -> String {
    TextEncoder::new().encode_to_string(&prometheus::gather()).unwrap_or_default()
}
