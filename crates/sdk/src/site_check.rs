//! The requests behind `keyfold doctor`. Each is sent once, by the same HTTP client as a round's.

use std::time::{Duration, Instant};

use hyper_util::client::proxy::matcher::Matcher;
use keyfold_api::{
    CampaignId, ChallengeRequest, Code, MODEL_PART_BYTES, Secret, SiteCheckQuery, SiteNeeds,
    TokenChallenge,
};
use keyfold_protocol::system_rng;
use rand::Rng;
use reqwest::{Method, RequestBuilder, header};
use url::Url;

use crate::connection::{Attempt, AttemptError, Connection, Login, read};
use crate::reply::is_unknown_route;
use crate::{Error, Invite, KeyFile, Result, Server};

/// How long a reply may take, beyond any wait that was asked for.
const REPLY_TIMEOUT: Duration = Duration::from_secs(20);
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(300);

/// A host and a port.
pub type Address = (String, u16);

/// One site's tests of its way to a campaign.
#[derive(Debug)]
pub struct SiteCheck {
    server: Server,
    campaign: CampaignId,
    /// The invitation's secret, or the client's token once it has signed in.
    bearer: Secret,
}

impl SiteCheck {
    /// It sends nothing yet.
    pub fn new(server: Server, invite: &Invite) -> Self {
        Self { server, campaign: invite.campaign, bearer: invite.secret.clone() }
    }

    /// The deployment's host and port.
    pub fn address(&self) -> Address {
        address(self.server.parsed_url())
    }

    /// The proxy that the environment or the system names for the deployment, without its login.
    pub fn proxy(&self) -> Option<Address> {
        let uri = self.server.url().parse().ok().filter(|_| !self.server.bypasses_proxy())?;
        let proxy = Matcher::from_system().intercept(&uri)?;
        Some(address(&Url::parse(&proxy.uri().to_string()).ok()?))
    }

    /// Makes a request that the key registry answers for anyone.
    pub async fn reach_registry(&self) -> Result<()> {
        let body = ChallengeRequest { identity: KeyFile::temporary().identity() };
        let request = self.server.request(Method::POST, "token-challenges").json(&body);
        let reply = self.server.send(request.timeout(REPLY_TIMEOUT)).await?;
        read::<TokenChallenge>(reply).await?;
        Ok(())
    }

    /// Uses these keys in place of the invitation if they are enrolled, and says whether they are.
    pub async fn sign_in(&mut self, keys: &KeyFile) -> Result<bool> {
        let connection = Connection::new(self.server.clone(), Login::Keys(keys.keys.clone()));
        match connection.token().await.map_err(Error::from) {
            Ok(token) => self.bearer = token.token,
            Err(error) if error.code() == Some(Code::UnknownIdentity) => return Ok(false),
            Err(error) => return Err(error),
        }
        Ok(true)
    }

    /// Asks the coordinator, which answers after `wait`. A release without this route gives `None`.
    pub async fn needs(&self, wait: Duration) -> Result<Option<SiteNeeds>> {
        let query = SiteCheckQuery { wait_ms: Some(wait.as_millis() as u64) };
        let request = self.request(Method::GET, "").query(&query).timeout(wait + REPLY_TIMEOUT);
        match self.server.send(request).await.map_err(Error::from) {
            Err(Error::Problem(problem)) if is_unknown_route(&problem) => Ok(None),
            reply => Ok(Some(read(reply?).await?)),
        }
    }

    /// Sends the largest body that a client may need to, and returns the speed in bytes a second.
    pub async fn upload(&self) -> Result<f64> {
        let mut body = vec![0; MODEL_PART_BYTES as usize];
        system_rng().fill_bytes(&mut body);
        let request = self.request(Method::PUT, "/body").timeout(TRANSFER_TIMEOUT).body(body);
        let request = request.header(header::CONTENT_TYPE, "application/octet-stream");
        speed(async { self.server.send(request).await.map(drop) }).await
    }

    /// Fetches as much, and returns the speed in bytes a second.
    pub async fn download(&self) -> Result<f64> {
        let request = self.request(Method::GET, "/body").timeout(TRANSFER_TIMEOUT);
        speed(async {
            let (mut reply, mut bytes) = (self.server.send(request).await?, 0);
            while bytes <= MODEL_PART_BYTES
                && let Some(chunk) = reply.chunk().await.map_err(AttemptError::network)?
            {
                bytes += chunk.len() as u64;
            }
            let cause = || format!("a download had {bytes} bytes in place of {MODEL_PART_BYTES}");
            (bytes == MODEL_PART_BYTES).then_some(()).ok_or_else(|| Error::Reply(cause()).into())
        })
        .await
    }

    fn request(&self, method: Method, rest: &str) -> RequestBuilder {
        let path = format!("campaigns/{}/site-check{rest}", self.campaign);
        self.server.request(method, &path).bearer_auth(self.bearer.expose())
    }
}

async fn speed(transfer: impl Future<Output = Attempt<()>>) -> Result<f64> {
    let began = Instant::now();
    transfer.await?;
    Ok(MODEL_PART_BYTES as f64 / began.elapsed().as_secs_f64())
}

fn address(url: &Url) -> Address {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    (host.into(), url.port_or_known_default().unwrap_or(80))
}
