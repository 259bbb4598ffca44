//! Checks the way from a site to its deployment, from the name's lookup to a round's kinds of traffic.

use std::io;
use std::time::{Duration, Instant};

use indicatif::DecimalBytes;
use keyfold_api::{MODEL_PART_BYTES, SiteNeeds};
use keyfold_sdk::site_check::{Address, SiteCheck};
use keyfold_sdk::{Code, Error, KeyFile};
use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;

use super::report::{Check, Report};
use crate::output::note;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const SERVERS_OWN: &str =
    "That is the server's own answer. Try again, and then show it to the operator.";
const ON_THE_WAY: &str = "Ask IT, and the deployment's operator, to let every proxy on the way";

/// Runs the checks until one fails that the others depend on. Returns the campaign's needs if it has
/// got as far as those. `authorities` says, in words, whom TLS trusts.
pub(super) async fn check(
    report: &mut Report,
    mut site: SiteCheck,
    authorities: Option<&str>,
    keys: Option<KeyFile>,
    long_poll: Duration,
) -> Option<SiteNeeds> {
    check_name(report, &site).await?;
    check_route(report, &site, authorities).await?;
    let needs = check_invitation(report, &mut site, keys).await?;
    check_transfers(report, &site, needs).await;
    check_long_poll(report, &site, long_poll).await;
    Some(needs)
}

/// Behind a proxy, this machine looks up only the proxy's name.
async fn check_name(report: &mut Report, site: &SiteCheck) -> Option<()> {
    let (host, port) = site.proxy().unwrap_or_else(|| site.address());
    let found = within_time(lookup_host((host.as_str(), port))).await;
    match found.and_then(|mut it| it.next().ok_or(io::ErrorKind::NotFound.into())) {
        Ok(address) => report.pass(Check::Name, format_args!("{host} is {}", address.ip())),
        Err(error) => {
            let remedy = match site.proxy() {
                Some(_) => "Ask IT for the proxy's address, and correct HTTPS_PROXY.".into(),
                None => format!(
                    "Ask IT to let this machine look up {host}, or for a proxy to put in HTTPS_PROXY."
                ),
            };
            report.fail(Check::Name, format_args!("{host} is not found: {error}"), remedy);
            return None;
        }
    }
    Some(())
}

/// One request passes the proxy, the firewall and TLS in turn, so its error shows how far it got.
async fn check_route(
    report: &mut Report,
    site: &SiteCheck,
    authorities: Option<&str>,
) -> Option<()> {
    let (server, outcome) = (show(&site.address()), site.reach_registry().await);
    let failure = outcome.as_ref().err();
    let says = |words: &str| failure.filter(|error| error.to_string().contains(words));

    match site.proxy() {
        None => report.pass(Check::Proxy, "none is set for this server"),
        Some(proxy) => {
            let closed = within_time(TcpStream::connect(&proxy)).await.err();
            let fault = if let Some(error) = closed {
                Some((error.to_string(), "the proxy's address, and correct HTTPS_PROXY".into()))
            } else if let Some(error) = says("USER:PASSWORD") {
                let wanted = "a proxy account with Basic authentication. In its password, write \
                              each special character as %XX. NTLM and Kerberos need a local relay";
                Some((error.to_string(), wanted.into()))
            } else {
                let wanted = format!("a rule that lets the proxy CONNECT to {server}");
                says("the proxy did not connect").map(|error| (error.to_string(), wanted))
            };
            if let Some((cause, wanted)) = fault {
                let detail = format!("{}: {cause}", show(&proxy));
                report.fail(Check::Proxy, detail, format_args!("Ask IT for {wanted}."));
                return None;
            }
            report.pass(Check::Proxy, format_args!("requests go through {}", show(&proxy)));
        }
    }

    if let Some(error) = failure.filter(|_| says("TLS failed").is_none()) {
        let remedy = match error {
            Error::Unreachable(cause) if !cause.contains("a proxy answered") => format!(
                "Ask IT to let this machine open connections to {server}, or for a proxy to put in \
                 HTTPS_PROXY. No incoming port is needed."
            ),
            _ => format!(
                "Ask IT whether a web filter blocks {server}. If none does, ask the deployment's \
                 operator whether it is up."
            ),
        };
        report.fail(Check::Connection, error, remedy);
        return None;
    }
    report.pass(Check::Connection, format_args!("{server} answers"));

    match (failure, authorities) {
        (Some(error), _) => {
            let remedy = format!(
                "If IT inspects TLS, ask them to exempt {server}, or for their authority's \
                 certificate to pass as --ca-file. Otherwise show this to the deployment's operator."
            );
            report.fail(Check::Certificate, error, remedy);
            return None;
        }
        (None, Some(trusted)) => {
            report.pass(Check::Certificate, format_args!("it is valid under {trusted}"));
        }
        (None, None) => report.warn(
            Check::Certificate,
            "there is none, since the URL is plain HTTP",
            "Unless the server is on this machine, ask its operator for an https:// invitation.",
        ),
    }
    Some(())
}

async fn check_invitation(
    report: &mut Report,
    site: &mut SiteCheck,
    keys: Option<KeyFile>,
) -> Option<SiteNeeds> {
    let asked = async {
        let is_enrolled = match &keys {
            Some(keys) => site.sign_in(keys).await?,
            None => false,
        };
        Ok::<_, Error>((is_enrolled, site.needs(Duration::ZERO).await?))
    };
    match asked.await {
        Ok((is_enrolled, Some(needs))) => {
            let standing = if is_enrolled { "these keys are enrolled" } else { "it is valid" };
            let detail = format!("{standing}, and the campaign is {}", needs.state);
            match needs.state.has_ended() {
                true => report.warn(Check::Invitation, detail, "Ask the tenant if it will resume."),
                false => report.pass(Check::Invitation, detail),
            }
            return Some(needs);
        }
        Ok((_, None)) => report.warn(
            Check::Invitation,
            "the server has no route for the remaining checks",
            "Ask its operator to upgrade it, and to send /v1/campaigns to the coordinators.",
        ),
        Err(error) => {
            let remedy = match error.code() {
                Some(Code::InvalidInvitation | Code::NotFound) => {
                    "Ask the tenant for a new invitation. If this site has enrolled, pass --key-file."
                }
                Some(Code::Unauthenticated) if !error.to_string().contains("revoked") => {
                    "Ask IT to let the proxy pass on the Authorization header."
                }
                _ => "Show this to the tenant, or to the deployment's operator.",
            };
            report.fail(Check::Invitation, error, remedy);
        }
    }
    None
}

async fn check_transfers(report: &mut Report, site: &SiteCheck, needs: SiteNeeds) {
    let limit = format!("{} MiB", MODEL_PART_BYTES >> 20);
    match async { Ok::<_, Error>((site.upload().await?, site.download().await?)) }.await {
        Ok((up, down)) => {
            report.pass(Check::BodyLimit, format_args!("{limit} pass in each direction"));
            judge_speed(report, needs, up, down);
        }
        Err(error @ Error::Problem(_)) => report.fail(Check::BodyLimit, error, SERVERS_OWN),
        Err(error) if error.to_string().contains("timed out") => report.fail(
            Check::Speed,
            format_args!("{limit} did not get through in time: {error}"),
            "Ask IT for a faster link, and whether a scanner holds large bodies back.",
        ),
        Err(error) => report.fail(
            Check::BodyLimit,
            error,
            format_args!("{ON_THE_WAY} pass binary uploads of {limit}, and downloads of any size."),
        ),
    }
}

/// `up` and `down` are in bytes a second.
fn judge_speed(report: &mut Report, needs: SiteNeeds, up: f64, down: f64) {
    let seconds = needs.upload_bytes as f64 / up + needs.model_bytes as f64 / down;
    let allowed = needs.upload_timeout_ms as f64 / 1000.0;
    let [up, down] = [up, down].map(|speed| DecimalBytes(speed as u64));
    let detail = format!(
        "{up}/s up and {down}/s down, so a round's transfers take about {seconds:.1} s of its \
         {allowed} s"
    );
    let remedy = "Ask IT for a faster link, or the tenant for a longer upload timeout.";
    if seconds >= allowed {
        report.fail(Check::Speed, detail, remedy);
    } else if seconds >= allowed / 2.0 {
        report.warn(Check::Speed, detail, remedy);
    } else {
        report.pass(Check::Speed, detail);
    }
}

async fn check_long_poll(report: &mut Report, site: &SiteCheck, wait: Duration) {
    let (began, shown) = (Instant::now(), humantime::format_duration(wait));
    note(format_args!("Waiting {shown} for a long poll."));
    match site.needs(wait).await {
        Ok(_) => report.pass(Check::LongPoll, format_args!("a request can wait {shown}")),
        Err(error @ Error::Problem(_)) => report.fail(Check::LongPoll, error, SERVERS_OWN),
        Err(error) => report.fail(
            Check::LongPoll,
            format_args!("it was cut off after {} s: {error}", began.elapsed().as_secs()),
            format_args!("{ON_THE_WAY} wait a minute for a reply."),
        ),
    }
}

async fn within_time<T>(work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    timeout(CONNECT_TIMEOUT, work).await?
}

fn show((host, port): &Address) -> String {
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}
