//! Delivers wake-up signals to the tasks in this process that wait for them.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures_util::future::select_all;
use keyfold_api::{CampaignId, ClientId};
use tokio::sync::watch;

/// The address of a wake-up signal. A signal carries no data: it tells its listeners to read the
/// stores again.
#[derive(Clone, Copy, Debug)]
pub enum Topic {
    /// The long poll of one client in a campaign.
    Client(CampaignId, ClientId),
    /// The long polls of all of a campaign's clients.
    Clients(CampaignId),
    /// The requests that wait for the end of the upload phase in a campaign.
    UploadsClosed(CampaignId),
    /// The requests that wait for a study's questions to end.
    Questions(CampaignId),
    /// The coordinators' drivers of a campaign, which advance its rounds.
    Driver(CampaignId),
    /// The tasks that track which campaigns are running.
    Campaigns,
    /// The aggregators, when there may be a job to lease.
    Jobs,
}

impl fmt::Display for Topic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Client(campaign, client) => write!(f, "client:{campaign}:{client}"),
            Self::Clients(campaign) => write!(f, "clients:{campaign}"),
            Self::UploadsClosed(campaign) => write!(f, "uploads-closed:{campaign}"),
            Self::Questions(campaign) => write!(f, "questions:{campaign}"),
            Self::Driver(campaign) => write!(f, "driver:{campaign}"),
            Self::Campaigns => f.write_str("campaigns"),
            Self::Jobs => f.write_str("jobs"),
        }
    }
}

/// The registry of this process's listeners, with a channel for each topic that has any.
#[derive(Clone, Debug, Default)]
pub(super) struct Signals(Arc<Mutex<HashMap<String, watch::Sender<()>>>>);

impl Signals {
    pub(super) fn listen(&self, topics: &[Topic]) -> Listener {
        let mut senders = self.lock();
        let subscribe = |topic: &Topic| {
            let name = topic.to_string();
            let receiver = senders.entry(name.clone()).or_default().subscribe();
            (name, receiver)
        };
        Listener { signals: self.clone(), topics: topics.iter().map(subscribe).collect() }
    }

    pub(super) fn wake(&self, topic: &str) {
        if let Some(sender) = self.lock().get(topic) {
            sender.send_replace(());
        }
    }

    pub(super) fn wake_all(&self) {
        self.lock().values().for_each(|sender| sender.send_replace(()));
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<String, watch::Sender<()>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A subscription to some topics. A signal that comes between two waits is kept for the next one.
#[derive(Debug)]
pub struct Listener {
    signals: Signals,
    topics: Vec<(String, watch::Receiver<()>)>,
}

impl Listener {
    /// Waits for a signal on any of the topics, for at most `timeout`. Returns whether one came.
    pub async fn wait(&mut self, timeout: Duration) -> bool {
        let signals = self.topics.iter_mut().map(|(_, receiver)| Box::pin(receiver.changed()));
        tokio::time::timeout(timeout, select_all(signals)).await.is_ok()
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let mut senders = self.signals.lock();
        for (topic, receiver) in self.topics.drain(..) {
            drop(receiver);
            if senders.get(&topic).is_some_and(watch::Sender::is_closed) {
                senders.remove(&topic);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_signal_is_kept_until_it_is_awaited_and_a_topic_goes_with_its_last_listener() {
        let signals = Signals::default();
        let (mut first, mut second) =
            (signals.listen(&[Topic::Jobs]), signals.listen(&[Topic::Campaigns]));
        let is_woken =
            |listener: &mut Listener| listener.wait(Duration::MAX).now_or_never().is_some();
        signals.wake("jobs");
        assert!(is_woken(&mut first));
        assert!(!is_woken(&mut first));
        assert!(!is_woken(&mut second));

        drop((first, second));
        assert!(signals.lock().is_empty());
    }
}
