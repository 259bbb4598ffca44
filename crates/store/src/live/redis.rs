//! The live store's Redis backend: each table is a hash, and all signals share one pub/sub channel.
//!
//! A table is a single Redis key, so an eviction or a restart loses all of it or none of it.

use std::collections::BTreeMap;

use redis::{AsyncCommands, Script};

use super::redis_connection::{RedisConnection, key};
use super::{Change, Signals, Value};
use crate::Result;

/// The live store's tables, kept in Redis.
pub(super) struct RedisTables {
    connection: RedisConnection,
    /// The Lua script that makes a [`Change`] atomically.
    apply: Script,
}

impl RedisTables {
    pub(super) async fn connect(
        url: &str,
        authority: Option<Vec<u8>>,
        signals: Signals,
    ) -> Result<Self> {
        let connection = RedisConnection::open(url, authority, signals).await?;
        Ok(Self { connection, apply: Script::new(include_str!("apply.lua")) })
    }

    pub(super) async fn get(&self, table: &str, fields: &[String]) -> Result<Vec<Value>> {
        Ok(self.connection.commands().hmget(key(table), fields).await?)
    }

    pub(super) async fn get_all(&self, table: &str) -> Result<BTreeMap<String, Vec<u8>>> {
        Ok(self.connection.commands().hgetall(key(table)).await?)
    }

    pub(super) async fn sample(
        &self,
        table: &str,
        count: usize,
    ) -> Result<BTreeMap<String, Vec<u8>>> {
        let mut command = redis::cmd("HRANDFIELD");
        command.arg(key(table)).arg(count).arg("WITHVALUES");
        match command.query_async::<Vec<_>>(&mut self.connection.commands()).await {
            Ok(fields) => Ok(BTreeMap::from_iter(fields)),
            // Redis has the command from 6.2, and an ACL may have been written without it.
            Err(error) if error.code().is_some() => self.get_all(table).await,
            Err(error) => Err(error.into()),
        }
    }

    pub(super) async fn count(&self, table: &str) -> Result<usize> {
        Ok(self.connection.commands().hlen(key(table)).await?)
    }

    pub(super) async fn apply(&self, table: &str, change: Change) -> Result<bool> {
        let mut call = self.apply.key(key(table));
        call.arg(change.clear).arg(change.guards.len());
        for (field, value) in change.guards.iter().chain(&change.writes) {
            call.arg(field).arg(value.is_some()).arg(value.as_deref().unwrap_or_default());
        }
        Ok(call.invoke_async(&mut self.connection.commands()).await?)
    }

    pub(super) async fn publish(&self, topics: &[String]) -> Result<()> {
        Ok(self.connection.publish(topics).await?)
    }
}
