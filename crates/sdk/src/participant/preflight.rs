//! Checks that spare a client useless work: when it joins, and before it trains.
//!
//! They rest on the server's word, so they protect little. The protocol makes its own checks, and holds
//! every round to the terms of privacy that are found here.

use std::collections::BTreeSet;
use std::time::Duration;

use keyfold_api::{AbsenceReason, CampaignState, CampaignTerms, Code, Peer, Problem, Weighting};
use keyfold_model::encoding::Range;
use keyfold_model::{RunningStatistics, Schema};
use keyfold_privacy::{Kind, Terms, Unit};
use keyfold_protocol::Identity;
use keyfold_protocol::client::{OfferedTerms, Policy, Refusal};
use tokio::time::Instant;

use super::attempts::PrivacyOptions;
use super::event::{Event, Observer};
use super::exit::{Exit, OTHER_TENSORS};
use super::program::{Learner, Program};
use super::session::Session;
use crate::{BoxError, Error, KeyFile};

const ADMISSION_PATIENCE: Duration = Duration::from_secs(600);
const ADMISSION_INTERVAL: Duration = Duration::from_secs(1);

pub(super) const CANNOT_TRAIN: &str =
    "the campaign trains a model, and this site only answers a study";
pub(super) const CANNOT_EVALUATE: &str =
    "the campaign evaluates its model, and this site was given no `evaluate` function";
const NO_STUDIES: &str = "the server is from before studies: ask its operator to upgrade it";
const CANNOT_ANSWER: &str = "the campaign is a study, and this client only trains";
const NOT_BY_RECORD: &str =
    "this client trains record by record, which needs a private campaign with the unit `record`";
const ONLY_BY_RECORD: &str = "the campaign protects each record, so it needs their gradients one by one: use \
                              `keyfold.private` in Python, or a `RecordTrainer` in Rust";

/// Waits to be admitted, and checks the campaign against the policy and the program.
///
/// Returns a private campaign's terms of privacy and its name. Those have yet to be verified.
pub(super) async fn check_campaign(
    session: &Session,
    policy: &Policy,
    program: &Program,
    keys: &KeyFile,
    options: &PrivacyOptions,
    observer: &mut Observer,
) -> Result<Option<(Terms, Option<String>)>, Exit> {
    let terms = await_admission(session, observer).await?;
    let privacy = terms.as_ref().and_then(|terms| Some((terms.privacy?, terms.name.clone())));
    let ended = terms.as_ref().map(|terms| terms.state).filter(|state| state.has_ended());
    // Nothing is reserved for a campaign that has ended, so the client must not go online in it.
    if let Some(state) = ended.filter(|_| options.ledger.is_some() || privacy.is_some()) {
        observer.warn(missed_campaign(state))?;
        observer.report(Event::CampaignOver { state })?;
        return Err(Exit::Leave);
    }
    options
        .check_terms(keys, session.campaign, privacy.as_ref().map(|it| it.0))
        .map_err(Exit::Failed)?;
    // A site may apply its own policy in `check_study`, so a server must not be able to skip that.
    match terms {
        None if matches!(program, Program::Study(_)) => {
            Err(Exit::Failed(Error::Unfit(NO_STUDIES.into())))
        }
        Some(terms) if ended.is_none() || matches!(program, Program::Study(_)) => {
            check_program(session, policy, program, terms, observer).await.map(|()| privacy)
        }
        _ => Ok(None),
    }
}

/// The warning for a client whose campaign has ended without it.
pub(super) fn missed_campaign(state: CampaignState) -> String {
    format!("The campaign is {state}, and this client was in no round since it started")
}

async fn check_program(
    session: &Session,
    policy: &Policy,
    program: &Program,
    mut terms: CampaignTerms,
    observer: &mut Observer,
) -> Result<(), Exit> {
    let refused = |refusal| Exit::Failed(Error::Refused(refusal));
    let (cause, summary): (BoxError, _) = match (program, terms.study.take()) {
        (Program::Training { .. }, Some(_)) => (CANNOT_ANSWER.into(), CANNOT_ANSWER),
        (Program::Study(_), None) => (CANNOT_TRAIN.into(), CANNOT_TRAIN),
        (Program::Training { evaluate: None, .. }, None) if terms.evaluation.is_some() => {
            (CANNOT_EVALUATE.into(), CANNOT_EVALUATE)
        }
        (Program::Training { learner, .. }, None)
            if let Some(cause) = other_unit(learner, terms.privacy) =>
        {
            (cause.into(), cause)
        }
        (Program::Training { learner: Learner::Records(_), .. }, None)
            if let Some(Err(cause)) = terms.tensors.as_ref().map(check_unmixed) =>
        {
            (cause, "the model mixes examples, as BatchNorm does")
        }
        (Program::Training { learner, .. }, None) => {
            policy.check(&offer(&terms)).map_err(refused)?;
            return check_model(session, terms, learner, observer).await;
        }
        (Program::Study(answerer), Some(study)) => {
            // The size of the list is checked in each round.
            policy.check(&OfferedTerms::of_sums(u32::MAX, terms.colluders)).map_err(refused)?;
            let check = answerer.run(move |answerer| {
                terms
                    .privacy
                    .iter()
                    .try_for_each(|privacy| answerer.check_privacy(privacy.unit))?;
                answerer.check_study(&study)
            });
            match check.await {
                Ok(()) => return Ok(()),
                Err(cause) => (cause, "its data or its policy does not fit the study"),
            }
        }
    };
    session.report_absence(AbsenceReason::Refused, summary).await;
    Err(Exit::Failed(Error::Unfit(cause)))
}

/// Why `learner` cannot train under these terms, if it cannot. Any can evaluate.
pub(super) fn other_unit(learner: &Learner, privacy: Option<Terms>) -> Option<&'static str> {
    match (learner, privacy.map(|it| (it.kind, it.unit))) {
        (_, Some((Kind::Sum, _))) | (Learner::Records(_), Some((_, Unit::Record))) => None,
        (Learner::Records(_), _) => Some(NOT_BY_RECORD),
        (Learner::Model(_), Some((_, Unit::Record))) => Some(ONLY_BY_RECORD),
        (Learner::Model(_), _) => None,
    }
}

/// Fails if a model has the running statistics of a layer that mixes examples.
pub(super) fn check_unmixed(schema: &Schema) -> Result<(), BoxError> {
    // As PyTorch, Keras and Flax name them.
    let patterns =
        ["*running_mean", "*running_var", "*moving_mean*", "*moving_variance*", "*batch_stats*"];
    let Some(tensor) = RunningStatistics(patterns.map(String::from).into()).first_in(schema) else {
        return Ok(());
    };
    Err(format!(
        "tensor {tensor:?} belongs to a layer such as BatchNorm, through which one record would move the \
         others' gradients. Ask the tenant for a model with GroupNorm or LayerNorm"
    )
    .into())
}

/// Checks that the trainer's model has the campaign's tensors and its frozen part.
async fn check_model(
    session: &Session,
    CampaignTerms { tensors, frozen_digest, .. }: CampaignTerms,
    learner: &Learner,
    observer: &mut Observer,
) -> Result<(), Exit> {
    if let Some(tensors) = tensors
        && let Err(cause) = learner.check_tensors(tensors).await
    {
        session.report_absence(AbsenceReason::Refused, OTHER_TENSORS).await;
        return Err(Exit::Failed(Error::Trainer(cause)));
    }
    let has_digest = frozen_digest.is_some();
    let own_digest = if has_digest { learner.frozen_digest().await } else { None };
    match own_digest {
        None if has_digest => observer.warn(
            "The campaign has a digest of its frozen part, and this client gives none to compare",
        )?,
        _ if own_digest != frozen_digest => return Err(Refusal::FrozenPart.into()),
        _ => {}
    }
    Ok(())
}

/// The campaign's terms, unless its server is too old to give them.
async fn await_admission(
    session: &Session,
    observer: &mut Observer,
) -> Result<Option<CampaignTerms>, Exit> {
    let (began, patience) = (Instant::now(), session.patience().unwrap_or(ADMISSION_PATIENCE));
    let mut is_first = true;
    loop {
        match session.terms().await {
            Err(error) if error.code() == Some(Code::NotAdmitted) => {}
            terms => return terms.map_err(Exit::Failed),
        }
        if std::mem::take(&mut is_first) {
            session.report_absence(AbsenceReason::NotAdmitted, "").await;
            observer.report(Event::Waiting { until: "the tenant admits this client".into() })?;
        }
        if began.elapsed() >= patience {
            let detail = "the campaign has not admitted this client: ask the tenant to admit it";
            return Err(Exit::Failed(Problem::new(Code::NotFound, detail).into()));
        }
        tokio::time::sleep(ADMISSION_INTERVAL.min(patience)).await;
    }
}

fn offer(terms: &CampaignTerms) -> OfferedTerms {
    OfferedTerms {
        min_cohort: terms.min_cohort,
        colluders: terms.colluders,
        equal_weights: terms.weighting == Weighting::Equal,
        range: Range::holding(terms.min_range).unwrap_or(Range::MIN),
        precision: terms.precision,
        key_holders: terms.max_key_holders,
        protocol: terms.protocol.unwrap_or(1),
    }
}

/// Why a client that has pinned `pins` would refuse a round of this roster, if it would.
pub(super) fn unpinned(
    roster: &[Peer],
    pins: &BTreeSet<Identity>,
    own: Identity,
) -> Option<String> {
    let mut strangers =
        roster.iter().filter(|it| it.identity != own && !pins.contains(&it.identity));
    let Peer { identity, name, .. } = strangers.next()?;
    let name = name.as_ref().map_or(String::new(), |name| format!(", enrolled as {name:?},"));
    let mut reason = format!("identity {identity}{name} is not among this client's pinned peers");
    if let more @ 1.. = strangers.count() {
        reason += &format!(", nor are {more} more");
    }
    if !pins.contains(&own) {
        reason += ". Its own identity is not there either: did each client give its key file?";
    } else {
        reason += ". If it is a true peer, add its line to the pin file and restart this client";
    }
    Some(reason)
}
