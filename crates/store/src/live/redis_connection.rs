//! Keeps the connections to Redis alive across failovers: one for commands and one for signals.
//!
//! The library reconnects only when a socket breaks. It stays connected to a primary that has
//! become a replica or has frozen, and after a refused password it never tries again. So a
//! heartbeat tests both connections, and replaces them when it fails.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use redis::aio::{ConnectionManager, ConnectionManagerConfig};
use redis::{AsyncCommands, Client, RedisError, RedisResult};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;
use uuid::Uuid;

use super::Signals;
use super::redis_address::{RedisAddress, TIMEOUT};

const CHANNEL: &str = "keyfold:1:signals";
const RECONNECT_DELAY: Duration = Duration::from_millis(500);
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);

/// A connection to Redis, with a background task that replaces it when it stops working.
pub(super) struct RedisConnection {
    shared: Arc<SharedState>,
    _supervisor: AbortOnDropHandle<Infallible>,
}

/// The state that a [`RedisConnection`] shares with its background task.
struct SharedState {
    commands: watch::Sender<ConnectionManager>,
    /// A random id that tags this process's signals. They are delivered locally when they are sent,
    /// so they are ignored when they come back from Redis.
    origin: String,
    signals: Signals,
}

impl RedisConnection {
    pub(super) async fn open(
        url: &str,
        authority: Option<Vec<u8>>,
        signals: Signals,
    ) -> RedisResult<Self> {
        let mut address = RedisAddress::parse(url, authority)?;
        let client = address.primary().await?;
        let commands = ConnectionManager::new_with_config(client.clone(), config()).await?;
        let (commands, origin) = (watch::Sender::new(commands), Uuid::new_v4().to_string());
        let shared = Arc::new(SharedState { commands, origin, signals });
        let supervisor =
            AbortOnDropHandle::new(tokio::spawn(shared.clone().supervise(address, client)));
        Ok(Self { shared, _supervisor: supervisor })
    }

    /// The current connection for commands. Ask again for each command, since it may be replaced.
    pub(super) fn commands(&self) -> ConnectionManager {
        self.shared.commands()
    }

    pub(super) async fn publish(&self, topics: &[String]) -> RedisResult<()> {
        self.shared.publish(topics).await
    }
}

impl SharedState {
    fn commands(&self) -> ConnectionManager {
        self.commands.borrow().clone()
    }

    async fn publish(&self, topics: &[String]) -> RedisResult<()> {
        self.commands().publish(CHANNEL, format!("{} {}", self.origin, topics.join(" "))).await
    }

    /// Runs the heartbeat and the subscription, and restarts both whenever the heartbeat fails or
    /// the primary moves.
    async fn supervise(
        self: Arc<Self>,
        mut address: RedisAddress,
        mut client: Client,
    ) -> Infallible {
        loop {
            tokio::select! {
                error = self.heartbeat() => {
                    tracing::warn!(%error, "Redis takes no writes: reconnecting to find its primary");
                }
                () = moved(&mut address, &client) => tracing::warn!("Redis has a new primary"),
                never = self.stay_subscribed(&client) => match never {},
            }
            loop {
                // If no sentinel answers, the last primary is still the best guess.
                client = address.primary().await.unwrap_or(client);
                if self.reconnect(&client).await.is_ok() {
                    break;
                }
                sleep(RECONNECT_DELAY).await;
            }
            tracing::info!("Redis takes writes again");
        }
    }

    /// Checks every second that Redis accepts writes, and returns the first error.
    async fn heartbeat(&self) -> RedisError {
        loop {
            sleep(HEARTBEAT_INTERVAL).await;
            if let Err(error) = self.check_primary().await {
                return error;
            }
            // An empty signal tests the subscription, which reconnects if it hears nothing.
            _ = self.publish(&[]).await;
        }
    }

    /// Checks that the server is a primary, by deleting a field. A replica refuses that. A primary
    /// that is out of memory allows it, which is right, since reconnecting would not help.
    async fn check_primary(&self) -> RedisResult<()> {
        self.commands().hdel(key("ping"), "ping").await
    }

    /// Replaces the connection for commands, and checks the new one. Callers get it before the
    /// check, so that their errors describe the current problem and not the old one.
    async fn reconnect(&self, client: &Client) -> RedisResult<()> {
        let commands = ConnectionManager::new_lazy_with_config(client.clone(), config())?;
        self.commands.send_replace(commands);
        self.check_primary().await
    }

    async fn stay_subscribed(&self, client: &Client) -> Infallible {
        loop {
            if let Err(error) = self.subscribe(client).await {
                tracing::warn!(%error, "could not subscribe to signals");
            }
            sleep(RECONNECT_DELAY).await;
        }
    }

    /// Passes on other processes' signals until the connection breaks or falls silent.
    async fn subscribe(&self, client: &Client) -> RedisResult<()> {
        let connect = async {
            let mut subscription = client.get_async_pubsub().await?;
            subscription.subscribe(CHANNEL).await?;
            RedisResult::Ok(subscription.into_on_message())
        };
        let mut messages = timeout(TIMEOUT, connect).await.map_err(io::Error::from)??;
        // Signals sent while this process was not subscribed are lost, so wake every listener.
        self.signals.wake_all();
        // If not even our own heartbeats arrive, the subscription is dead or on the wrong server.
        while let Some(message) =
            timeout(TIMEOUT, messages.next()).await.map_err(io::Error::from)?
        {
            let message: String = message.get_payload()?;
            let mut words = message.split_whitespace();
            if words.next() != Some(&self.origin) {
                words.for_each(|topic| self.signals.wake(topic));
            }
        }
        Ok(())
    }
}

/// Returns once the primary is another server than `current`'s. One that the sentinels have
/// replaced takes writes until they reach it, so the heartbeat would not notice.
async fn moved(address: &mut RedisAddress, current: &Client) {
    let server = |client: &Client| client.get_connection_info().addr().to_string();
    while !address.primary().await.is_ok_and(|primary| server(&primary) != server(current)) {
        sleep(HEARTBEAT_INTERVAL).await;
    }
}

/// The Redis key of a table's hash.
pub(super) fn key(table: &str) -> String {
    format!("keyfold:1:{table}")
}

fn config() -> ConnectionManagerConfig {
    ConnectionManagerConfig::new()
        .set_connection_timeout(Some(TIMEOUT))
        .set_response_timeout(Some(TIMEOUT))
        .set_max_delay(RECONNECT_DELAY)
        .set_number_of_retries(2)
}
