//! The live store's in-memory backend, for services that all run in one process.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Mutex, MutexGuard, PoisonError};

use indexmap::IndexMap;

use super::{Change, Value};

/// One table of the live store: a value for each field name. Its indices let it be sampled.
type Table = IndexMap<String, Vec<u8>>;

/// The live store's tables, kept in this process's memory.
#[derive(Default)]
pub(super) struct MemoryTables {
    tables: Mutex<HashMap<String, Table>>,
    /// Whether each call lets other tasks run first, as a round trip to Redis would.
    yields: bool,
}

impl MemoryTables {
    pub(super) fn yielding() -> Self {
        Self { yields: true, ..Self::default() }
    }

    pub(super) async fn after_yield(&self) -> &Self {
        if self.yields {
            tokio::task::yield_now().await;
        }
        self
    }

    pub(super) fn get(&self, table: &str, fields: &[String]) -> Vec<Value> {
        let tables = self.lock();
        let table = tables.get(table);
        fields.iter().map(|field| table?.get(field).cloned()).collect()
    }

    pub(super) fn get_all(&self, table: &str) -> BTreeMap<String, Vec<u8>> {
        self.lock().get(table).cloned().into_iter().flatten().collect()
    }

    pub(super) fn sample(&self, table: &str, count: usize) -> BTreeMap<String, Vec<u8>> {
        let tables = self.lock();
        let Some(table) = tables.get(table) else { return BTreeMap::new() };
        let rng = &mut keyfold_protocol::system_rng();
        let indices = rand::seq::index::sample(rng, table.len(), count.min(table.len()));
        let fields = indices.into_iter().filter_map(|index| table.get_index(index));
        fields.map(|(field, value)| (field.clone(), value.clone())).collect()
    }

    pub(super) fn count(&self, table: &str) -> usize {
        self.lock().get(table).map_or(0, Table::len)
    }

    pub(super) fn apply(&self, name: &str, change: Change) -> bool {
        let mut tables = self.lock();
        let current = |field| tables.get(name).and_then(|table| table.get(field));
        if change.guards.iter().any(|(field, value)| current(field) != value.as_ref()) {
            return false;
        }
        let mut table = tables.remove(name).filter(|_| !change.clear).unwrap_or_default();
        for (field, value) in change.writes {
            match value {
                Some(value) => table.insert(field, value),
                None => table.swap_remove(&field),
            };
        }
        if !table.is_empty() {
            tables.insert(name.into(), table);
        }
        true
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<String, Table>> {
        self.tables.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
