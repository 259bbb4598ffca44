//! Finds Redis's primary: at the address in a URL, or by asking the sentinels that the URL lists.

use std::io;
use std::time::Duration;

use redis::io::tcp::TcpSettings;
use redis::io::tcp::socket2::TcpKeepalive;
use redis::sentinel::{SentinelClient, SentinelClientBuilder, SentinelServerType};
use redis::{
    Client, ErrorKind, IntoConnectionInfo, RedisError, RedisResult, TlsCertificates, TlsMode,
};
use tokio::time::timeout;
use url::Url;

pub(super) const TIMEOUT: Duration = Duration::from_secs(5);
const SENTINEL_PORT: u16 = 26379;

/// Where to find the primary.
pub(super) enum RedisAddress {
    Fixed(Box<Client>),
    Sentinels(Box<SentinelClient>),
}

impl RedisAddress {
    /// Reads a URL of Redis's own, or `redis+sentinel://user:password@host:port,host:port/name/db`.
    pub(super) fn parse(url: &str, authority: Option<Vec<u8>>) -> RedisResult<Self> {
        let trust = authority.map(|pem| TlsCertificates { client_tls: None, root_cert: Some(pem) });
        if let Some((scheme @ ("redis" | "rediss"), rest)) = url.split_once("+sentinel://") {
            return Ok(Self::Sentinels(sentinels(scheme, rest, trust)?.into()));
        }
        let url = url.into_connection_info()?.set_tcp_settings(tcp_settings());
        Ok(Self::Fixed(Box::new(match trust {
            None => Client::open(url)?,
            Some(trust) => Client::build_with_tls(url, trust)?,
        })))
    }

    /// A client for the server that is the primary now.
    pub(super) async fn primary(&mut self) -> RedisResult<Client> {
        match self {
            Self::Fixed(client) => Ok((**client).clone()),
            Self::Sentinels(sentinels) => {
                timeout(TIMEOUT, sentinels.async_get_client()).await.map_err(io::Error::from)?
            }
        }
    }
}

/// `rest` follows the scheme. No error quotes it, since it holds passwords.
fn sentinels(
    scheme: &str,
    rest: &str,
    trust: Option<TlsCertificates>,
) -> RedisResult<SentinelClient> {
    let (authority, tail) = rest.split_once('/').ok_or_else(malformed)?;
    let (login, hosts) = authority.rsplit_once('@').unwrap_or(("", authority));
    // `Url` takes only one host.
    let url = Url::parse(&format!("{scheme}://host/{tail}")).map_err(|_| malformed())?;
    let path = url.path().trim_matches('/');
    let (name, db) = path.split_once('/').unwrap_or((path, "0"));
    if name.is_empty() {
        return Err(malformed());
    }
    let address = |host: &str| {
        let mut url = Url::parse(&format!("{scheme}://{host}")).map_err(|_| malformed())?;
        url.set_port(url.port().or(Some(SENTINEL_PORT))).map_err(|()| malformed())?;
        Ok(url.into_connection_info()?.addr().clone())
    };
    let addresses = hosts.split(',').map(address).collect::<RedisResult<Vec<_>>>()?;
    let primary = format!("{scheme}://{login}@host/{db}").into_connection_info()?;
    let primary = primary.redis_settings();

    let mut builder = SentinelClientBuilder::new(addresses, name, SentinelServerType::Master)?
        .set_client_to_redis_db(primary.db())
        .set_client_to_redis_tcp_settings(tcp_settings())
        .set_client_to_sentinel_tcp_settings(tcp_settings());
    if let Some(user) = primary.username() {
        builder = builder.set_client_to_redis_username(user);
    }
    if let Some(password) = primary.password() {
        builder = builder.set_client_to_redis_password(password);
    }
    for (key, value) in url.query_pairs() {
        builder = match &*key {
            "sentinel_username" => builder.set_client_to_sentinel_username(value),
            "sentinel_password" => builder.set_client_to_sentinel_password(value),
            _ => return Err(malformed()),
        };
    }
    if scheme == "rediss" {
        builder = builder.set_client_to_redis_tls_mode(TlsMode::Secure);
    }
    if let Some(trust) = trust {
        builder = builder.set_client_to_redis_certificates(trust.clone());
        builder = builder.set_client_to_sentinel_certificates(trust);
    }
    builder.build()
}

fn malformed() -> RedisError {
    let form = "a URL for Sentinel is redis+sentinel://[USER:PASSWORD@]HOST[:PORT],…/NAME[/DB], \
                and its query may have sentinel_username and sentinel_password";
    (ErrorKind::InvalidClientConfig, form).into()
}

/// TCP settings that detect a vanished server. A Redis that moves to another address closes
/// nothing, and by default its old connections would hang for a quarter of an hour.
fn tcp_settings() -> TcpSettings {
    let keepalive = TcpKeepalive::new().with_time(TIMEOUT).with_interval(Duration::from_secs(1));
    let settings = TcpSettings::default().set_nodelay(true).set_keepalive(keepalive);
    #[cfg(target_os = "linux")]
    let settings = settings.set_user_timeout(2 * TIMEOUT);
    settings
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_url_for_sentinels_is_refused_without_being_repeated() {
        let parse = |rest| RedisAddress::parse(&format!("redis+sentinel://:hunter2@{rest}"), None);
        for rest in ["a,b:1,[::1]:2/main", "a/main/3?sentinel_password=hunter2"] {
            assert!(parse(rest).is_ok(), "{rest}");
        }
        for rest in ["a", "a/", "a,/main", "a:b/main", "a/main/x", "a/main?password=hunter2"] {
            assert!(!parse(rest).err().expect(rest).to_string().contains("hunter2"), "{rest}");
        }
    }
}
