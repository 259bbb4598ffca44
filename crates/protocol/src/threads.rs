//! Decides whether work is shared among threads.
//!
//! Rayon's threads take time to wake, and spin before they sleep again, which takes the processor
//! from other clients on the machine. So work of less than a few milliseconds stays on the calling
//! thread, and a process that has only such work never starts the pool.

use rayon::prelude::*;

/// The fewest blocks that are worth sharing: three quarters of a whole part.
const MANY_BLOCKS: usize = 384;
/// The fewest peers that are worth sharing. A committee of the default size has half as many.
const MANY_PEERS: usize = 128;
/// The fewest bytes that are worth hashing on several threads.
const MANY_BYTES: usize = 4 << 20;

/// The threads that a piece of work runs on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Threads {
    /// The calling thread alone.
    Caller,
    /// Rayon's pool.
    Pool,
}

impl Threads {
    /// For masking, adding or unmasking this many blocks.
    pub(crate) fn for_blocks(blocks: usize) -> Self {
        Self::pool_if(blocks >= MANY_BLOCKS)
    }

    /// For checking a signature of, or agreeing on a secret with, each of this many peers.
    pub(crate) fn for_peers(peers: usize) -> Self {
        Self::pool_if(peers >= MANY_PEERS)
    }

    /// For hashing this many bytes.
    pub(crate) fn for_hashing(bytes: usize) -> Self {
        Self::pool_if(bytes >= MANY_BYTES)
    }

    fn pool_if(is_large: bool) -> Self {
        // Asking for the number of threads starts the pool, so it comes second.
        if is_large && rayon::current_num_threads() > 1 { Self::Pool } else { Self::Caller }
    }

    /// Does `work` on every task.
    pub(crate) fn for_each<T: Send>(
        self,
        tasks: impl Iterator<Item = T>,
        work: impl Fn(T) + Send + Sync,
    ) {
        match self {
            Self::Caller => tasks.for_each(work),
            Self::Pool => Vec::from_iter(tasks).into_par_iter().for_each(work),
        }
    }

    /// Returns the result of `work` on each task, or else the error of the first task that fails.
    pub(crate) fn try_map<T: Send, R: Send, E: Send>(
        self,
        tasks: impl Iterator<Item = T>,
        work: impl Fn(T) -> Result<R, E> + Send + Sync,
    ) -> Result<Vec<R>, E> {
        match self {
            Self::Caller => tasks.map(work).collect(),
            Self::Pool => {
                let results: Vec<_> = Vec::from_iter(tasks).into_par_iter().map(work).collect();
                results.into_iter().collect()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn results_keep_their_order_and_the_first_error_wins() {
        for threads in [Threads::Caller, Threads::Pool] {
            let below =
                |limit| threads.try_map(0..999, |it| if it < limit { Ok(it) } else { Err(it) });
            assert_eq!(below(999), Ok(Vec::from_iter(0..999)));
            assert_eq!(below(498), Err(498));
        }
    }
}
