//! Lets many callers share one query, without any of them getting a result that is out of date.
//!
//! A caller takes a result only if that is as good as a query of its own. On Postgres, which other
//! processes write to, that means that the query began after the caller asked. On SQLite, which only
//! this process writes to, it is enough that nothing has been written since the query began.

use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use keyfold_api::{Code, Problem};
use quick_cache::sync::Cache;
use tokio::sync::Mutex;
use tokio::time::timeout;

use crate::Result;

/// How many keys a [`SharedRead`] keeps a result for. Any other key only costs a query.
const CAPACITY: usize = 1024;
/// How long a caller may wait for the queries of others before it is refused.
const QUEUE_TIMEOUT: Duration = Duration::from_secs(5);

/// A logical clock that moves on whenever the database may have changed.
#[derive(Debug, Default)]
pub(super) struct ChangeClock {
    time: AtomicU64,
    /// How many writes may be under way.
    writers: AtomicUsize,
}

/// A guard that marks a write as under way.
pub(super) struct Writing(Arc<ChangeClock>);

impl ChangeClock {
    /// The clock of a database that other processes may be writing to at any moment.
    pub(super) fn with_other_writers() -> Self {
        Self { writers: 1.into(), ..Self::default() }
    }

    /// Hold the guard from before the write is sent until after it has been committed.
    pub(super) fn begin_write(self: &Arc<Self>) -> Writing {
        self.writers.fetch_add(1, SeqCst);
        Writing(self.clone())
    }

    fn now(&self) -> u64 {
        match self.writers.load(SeqCst) {
            0 => self.time.load(SeqCst),
            _ => self.time.fetch_add(1, SeqCst) + 1,
        }
    }
}

impl Drop for Writing {
    fn drop(&mut self) {
        self.0.time.fetch_add(1, SeqCst);
        self.0.writers.fetch_sub(1, SeqCst);
    }
}

/// The latest result of a query, with the time at which that query began. The lock is held while
/// the query runs.
type Slot<V> = Arc<Mutex<Option<(u64, V)>>>;

/// One kind of query, with its latest result for each key.
pub(super) struct SharedRead<K, V> {
    clock: Arc<ChangeClock>,
    slots: Cache<K, Slot<V>>,
}

impl<K: Eq + Hash + Clone, V: Clone> SharedRead<K, V> {
    pub(super) fn new(clock: &Arc<ChangeClock>) -> Self {
        Self { clock: clock.clone(), slots: Cache::new(CAPACITY) }
    }

    /// The current value for `key`, from another caller's query or else from `query`.
    pub(super) async fn get<F>(&self, key: K, query: impl FnOnce() -> F) -> Result<V>
    where
        F: Future<Output = Result<V>>,
    {
        let asked_at = self.clock.now();
        let slot = self.slots.get_or_insert_with(&key, || Result::<_>::Ok(Slot::default()))?;
        let Ok(mut latest) = timeout(QUEUE_TIMEOUT, slot.lock()).await else {
            // The query may hang on a connection that has died. Later callers start afresh.
            self.slots.remove_if(&key, |current| Arc::ptr_eq(current, &slot));
            let detail = "too many requests are waiting for the database";
            return Err(Problem::new(Code::RateLimited, detail).into());
        };
        if let Some((_, value)) = latest.as_ref().filter(|(began_at, _)| *began_at >= asked_at) {
            return Ok(value.clone());
        }
        let began_at = self.clock.now();
        // A query's future is large, and most callers never need it.
        let value = Box::pin(query()).await?;
        *latest = Some((began_at, value.clone()));
        Ok(value)
    }

    /// The last value that was read for `key`, **which may be out of date**.
    pub(super) fn last(&self, key: &K) -> Option<V> {
        Some(self.slots.get(key)?.try_lock().ok()?.as_ref()?.1.clone())
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use futures_util::future::join_all;
    use tokio::task::yield_now;

    use super::*;

    /// A database of one number, whose queries take a while after they have read it.
    struct Database {
        read: SharedRead<(), u32>,
        number: Cell<u32>,
        queries: Cell<u32>,
    }

    impl Database {
        fn new(clock: &Arc<ChangeClock>) -> Self {
            Self { read: SharedRead::new(clock), number: 0.into(), queries: 0.into() }
        }

        async fn get(&self) -> u32 {
            let query = async || {
                self.queries.update(|count| count + 1);
                let number = self.number.get();
                yield_now().await;
                Ok(number)
            };
            self.read.get((), query).await.unwrap()
        }
    }

    #[tokio::test]
    async fn callers_share_a_query_only_if_it_began_after_they_asked() {
        let database = Database::new(&Arc::new(ChangeClock::with_other_writers()));
        let after_a_write = async {
            database.number.set(1);
            join_all([(); 20].map(|()| database.get())).await
        };
        let (first, later) = tokio::join!(biased; database.get(), after_a_write);
        assert_eq!((first, later, database.queries.get()), (0, vec![1; 20], 2));

        database.number.set(2);
        assert_eq!(database.get().await, 2);
    }

    #[tokio::test]
    async fn a_query_that_hangs_holds_up_only_the_callers_that_came_meanwhile() {
        let database = Database::new(&Arc::new(ChangeClock::with_other_writers()));
        let others = async {
            database.read.get((), async || Ok(1)).await.unwrap_err();
            database.get().await
        };
        tokio::select! {
            biased;
            _ = database.read.get((), std::future::pending) => panic!("it was to hang"),
            number = others => assert_eq!(number, 0),
        }
    }

    #[tokio::test]
    async fn the_only_writer_keeps_a_result_until_it_begins_to_write() {
        let clock = Arc::default();
        let database = Database::new(&clock);
        assert_eq!([database.get().await, database.get().await], [0, 0]);
        assert_eq!(database.queries.get(), 1);

        let writing = clock.begin_write();
        assert_eq!(database.get().await, 0);
        // Others can see a commit before its writer has heard of it.
        database.number.set(1);
        assert_eq!(database.get().await, 1);
        database.number.set(2);
        drop(writing);
        assert_eq!([database.get().await, database.get().await], [2, 2]);
        assert_eq!(database.queries.get(), 4);
    }
}
