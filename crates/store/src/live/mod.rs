//! The live store: fast state that may be lost, such as who is online and the round in progress.
//!
//! It offers named tables of fields, which change by compare-and-set, and signals that wake waiting
//! tasks. The backends know nothing about rounds, so the logic of a round is written only once.

mod memory;
mod redis;
mod redis_address;
mod redis_connection;
mod signals;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use signals::{Listener, Topic};

use self::memory::MemoryTables;
use self::redis::RedisTables;
use self::signals::Signals;
use crate::Result;

/// A field's value, or `None` if the field is not set.
pub type Value = Option<Vec<u8>>;

/// An atomic compare-and-set on one table: conditions on fields, and the writes to make if all
/// hold.
#[derive(Debug, Default)]
pub struct Change {
    guards: Vec<(String, Value)>,
    clear: bool,
    writes: Vec<(String, Value)>,
}

impl Change {
    /// Adds the condition that `field` has this value, or with `None` that it is not set.
    #[must_use]
    pub fn only_if(mut self, field: impl Into<String>, value: Value) -> Self {
        self.guards.push((field.into(), value));
        self
    }

    /// Empties the table before any field is set.
    #[must_use]
    pub fn clear(self) -> Self {
        Self { clear: true, ..self }
    }

    /// Sets `field` to `value`.
    #[must_use]
    pub fn set(mut self, field: impl Into<String>, value: Vec<u8>) -> Self {
        self.writes.push((field.into(), Some(value)));
        self
    }

    /// Removes `field`, if it is set.
    #[must_use]
    pub fn remove(mut self, field: impl Into<String>) -> Self {
        self.writes.push((field.into(), None));
        self
    }
}

/// A handle to the live store. Clones share their connections and their listeners.
#[derive(Clone)]
pub struct Live {
    backend: Arc<Backend>,
    signals: Signals,
}

/// Where the live store keeps its tables: in this process, or in Redis.
enum Backend {
    Memory(MemoryTables),
    Redis(RedisTables),
}

impl Live {
    /// An empty store that only this process can see.
    pub fn in_memory() -> Self {
        let backend = Arc::new(Backend::Memory(MemoryTables::default()));
        Self { backend, signals: Signals::default() }
    }

    /// As [`Self::in_memory`], but each call lets other tasks run first. A simulation can then
    /// produce every race that Redis could.
    pub fn simulated() -> Self {
        Self { backend: Arc::new(Backend::Memory(MemoryTables::yielding())), ..Self::in_memory() }
    }

    /// Connects to Redis. If `authority` has certificates in PEM, they are trusted in place of the
    /// system's.
    pub async fn connect(redis_url: &str, authority: Option<Vec<u8>>) -> Result<Self> {
        let signals = Signals::default();
        let redis = RedisTables::connect(redis_url, authority, signals.clone()).await?;
        Ok(Self { backend: Arc::new(Backend::Redis(redis)), signals })
    }

    /// Checks the form of a URL as [`Self::connect`] does, without connecting. It is for fuzzing.
    #[doc(hidden)]
    pub fn check_url(redis_url: &str) -> Result<()> {
        Ok(redis_address::RedisAddress::parse(redis_url, None).map(drop)?)
    }

    /// Reads several fields atomically, and returns their values in the same order.
    pub async fn get(&self, table: &str, fields: &[String]) -> Result<Vec<Value>> {
        match &*self.backend {
            _ if fields.is_empty() => Ok(Vec::new()),
            Backend::Memory(memory) => Ok(memory.after_yield().await.get(table, fields)),
            Backend::Redis(redis) => redis.get(table, fields).await,
        }
    }

    /// As [`Self::get`], for a fixed number of fields.
    pub async fn get_array<const N: usize>(
        &self,
        table: &str,
        fields: [String; N],
    ) -> Result<[Value; N]> {
        let mut values = self.get(table, &fields).await?.into_iter();
        Ok(std::array::from_fn(|_| values.next().flatten()))
    }

    /// Reads every field of a table. A table that does not exist is empty.
    pub async fn get_all(&self, table: &str) -> Result<BTreeMap<String, Vec<u8>>> {
        match &*self.backend {
            Backend::Memory(memory) => Ok(memory.after_yield().await.get_all(table)),
            Backend::Redis(redis) => redis.get_all(table).await,
        }
    }

    /// Reads `count` distinct fields of a table at random, or all if it has no more.
    pub async fn sample(&self, table: &str, count: usize) -> Result<BTreeMap<String, Vec<u8>>> {
        match &*self.backend {
            Backend::Memory(memory) => Ok(memory.after_yield().await.sample(table, count)),
            Backend::Redis(redis) => redis.sample(table, count).await,
        }
    }

    /// The number of fields in a table.
    pub async fn count(&self, table: &str) -> Result<usize> {
        match &*self.backend {
            Backend::Memory(memory) => Ok(memory.after_yield().await.count(table)),
            Backend::Redis(redis) => redis.count(table).await,
        }
    }

    /// Makes the change atomically. Returns false, and changes nothing, if a condition does not
    /// hold.
    pub async fn apply(&self, table: &str, change: Change) -> Result<bool> {
        match &*self.backend {
            Backend::Memory(memory) => Ok(memory.after_yield().await.apply(table, change)),
            Backend::Redis(redis) => redis.apply(table, change).await,
        }
    }

    /// Subscribes to `topics`. Call it before reading the state, so that a change made in between
    /// is not missed.
    pub fn listen(&self, topics: &[Topic]) -> Listener {
        self.signals.listen(topics)
    }

    /// Wakes the listeners of `topics` in every process. A signal can be lost, so listeners must
    /// also check the state on a timer.
    pub async fn notify(&self, topics: impl IntoIterator<Item = Topic>) {
        let names: Vec<_> = topics.into_iter().map(|topic| topic.to_string()).collect();
        names.iter().for_each(|name| self.signals.wake(name));
        if let Backend::Redis(redis) = &*self.backend
            && let Err(error) = redis.publish(&names).await
        {
            tracing::warn!(%error, "could not signal other processes");
        }
    }

    /// Wakes the listeners of `topic` in this process only.
    pub fn notify_here(&self, topic: Topic) {
        self.signals.wake(&topic.to_string());
    }

    /// Checks that the store accepts writes, with one that leaves nothing behind. A read would not
    /// do: a Redis replica, or a Redis that is out of memory, still answers reads.
    pub async fn ping(&self) -> Result<()> {
        let change = Change::default().set("ping", Vec::new()).remove("ping");
        self.apply("ping", change).await.map(drop)
    }
}

/// Shows no fields, because the connection's `Debug` output may hold a password.
impl std::fmt::Debug for Live {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Live")
    }
}
