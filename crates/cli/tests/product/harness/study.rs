//! Studies, their questions, and sites that answer them.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::future::try_join_all;
use keyfold_sdk::{
    Answerer, BoxError, CampaignSpec, NamedValues, NewQuestion, Question, QuestionId, QuestionInfo,
    QuestionStatus, Values, Vector, Void,
};
use serde_json::Map;

use super::tenant::Tenant;
use super::{Running, eventually};

/// The terms of a study of this name.
pub(crate) fn study(name: &str) -> CampaignSpec {
    let mut spec = CampaignSpec::new(name);
    spec.study = Some(Map::new());
    spec
}

/// A question whose request is `{"kind": kind}`.
pub(crate) fn question(kind: &str, vectors: impl Into<Vec<Vector>>) -> NewQuestion {
    NewQuestion::new(Map::from_iter([("kind".into(), kind.into())]), vectors.into())
}

/// Runs `analyst` while the `sites` take part. They must neither fail nor end before it does.
pub(crate) async fn while_running<T>(
    sites: impl IntoIterator<Item = impl Future<Output = keyfold_sdk::Result<()>>>,
    analyst: impl Future<Output = T>,
) -> T {
    tokio::select! {
        ended = try_join_all(sites) => panic!("the sites have ended: {ended:?}"),
        result = analyst => result,
    }
}

impl Tenant {
    /// Starts a study.
    pub(crate) async fn study(&self, spec: CampaignSpec) -> Running {
        let id = self.admin.create_campaign(&spec).await.unwrap().id;
        self.admin.start(id).await.unwrap();
        Running { id, tenant: self.clone() }
    }
}

impl Running {
    pub(crate) async fn ask(&self, question: &NewQuestion) -> QuestionId {
        self.admin().ask(self.id, question).await.unwrap().id
    }

    /// Waits until a question is answered or has failed.
    pub(crate) async fn settled(&self, id: QuestionId) -> Question {
        eventually(async || {
            let found = self.admin().question(self.id, id, Duration::from_secs(20)).await.unwrap();
            (found.status != QuestionStatus::Waiting).then_some(found)
        })
        .await
    }

    pub(crate) async fn sums(&self, question: &NewQuestion) -> Result<NamedValues, Void> {
        let Question { sums, failure, .. } = self.settled(self.ask(question).await).await;
        sums.ok_or_else(|| failure.unwrap())
    }

    /// The total of the sites' answers to [`Count::question`].
    pub(crate) async fn count(&self) -> Result<i128, Void> {
        Ok(self.sums(&Count::question()).await?["n"].whole().unwrap()[0])
    }

    /// Waits until the tenant is given a warning that holds `text`.
    pub(crate) async fn await_warning(&self, text: &str) {
        eventually(async || {
            let warnings = self.admin().activity(self.id).await.unwrap().warnings;
            warnings.iter().any(|it| it.contains(text)).then_some(())
        })
        .await;
    }
}

/// Answers with a power of ten for each site, so that a total shows which sites it covers.
#[derive(Clone, Default)]
pub(crate) struct Count {
    site: usize,
    calls: Arc<AtomicUsize>,
}

impl Count {
    pub(crate) fn question() -> NewQuestion {
        question("count", [Vector::whole("n", 1)])
    }

    /// The answerer of another site, whose calls are counted with this one's.
    pub(crate) fn of(&self, site: usize) -> Self {
        Self { site, ..self.clone() }
    }

    /// How many reviews and answers there have been.
    pub(crate) fn calls(&self) -> usize {
        self.calls.load(Ordering::Relaxed)
    }
}

impl Answerer for Count {
    fn review(&mut self, _: &QuestionInfo) -> Result<(), String> {
        self.calls.fetch_add(1, Ordering::Relaxed);
        Ok(())
    }

    fn answer(&mut self, _: &QuestionInfo) -> Result<NamedValues, BoxError> {
        self.calls.fetch_add(1, Ordering::Relaxed);
        Ok([("n".into(), Values::Whole(vec![10i128.pow(self.site as u32)]))].into())
    }
}

/// An answerer from a closure, which is given the question's kind. It refuses one of this kind.
struct Answering<F>(&'static str, F);

impl<F: FnMut(&str) -> Result<NamedValues, BoxError> + Send + 'static> Answerer for Answering<F> {
    fn review(&mut self, question: &QuestionInfo) -> Result<(), String> {
        let is_allowed = question.request["kind"] != self.0;
        is_allowed.then_some(()).ok_or_else(|| format!("its policy forbids {}", self.0))
    }

    fn answer(&mut self, question: &QuestionInfo) -> Result<NamedValues, BoxError> {
        self.1(question.request["kind"].as_str().unwrap())
    }
}

pub(crate) fn answering(
    forbidden: &'static str,
    answer: impl FnMut(&str) -> Result<NamedValues, BoxError> + Send + 'static,
) -> impl Answerer {
    Answering(forbidden, answer)
}
