//! Checks that spare a client useless work: when it joins, and before it trains.
//!
//! They rest on the server's word, so they protect nothing. The protocol makes its own checks.

use std::collections::BTreeSet;
use std::time::Duration;

use keyfold_api::{AbsenceReason, CampaignTerms, Code, Peer, Problem, Weighting};
use keyfold_model::encoding::Range;
use keyfold_protocol::Identity;
use keyfold_protocol::client::{OfferedTerms, Policy, Refusal};
use tokio::time::Instant;

use super::event::{Event, Observer};
use super::exit::{Exit, OTHER_TENSORS};
use super::program::{Callback, Program};
use super::session::Session;
use crate::{BoxError, Error, Trainer};

const ADMISSION_PATIENCE: Duration = Duration::from_secs(600);
const ADMISSION_INTERVAL: Duration = Duration::from_secs(1);

pub(super) const CANNOT_TRAIN: &str =
    "the campaign trains a model, and this site only answers a study";
pub(super) const CANNOT_EVALUATE: &str =
    "the campaign evaluates its model, and this site was given no `evaluate` function";
const NO_STUDIES: &str = "the server is from before studies: ask its operator to upgrade it";
const CANNOT_ANSWER: &str = "the campaign is a study, and this client only trains";

/// Waits to be admitted, and checks the campaign against the policy and the program.
pub(super) async fn check_campaign(
    session: &Session,
    policy: &Policy,
    program: &Program,
    observer: &mut Observer,
) -> Result<(), Exit> {
    let terms = await_admission(session, observer).await?;
    // A site may apply its own policy in `check_study`, so a server must not be able to skip that.
    let is_study = matches!(program, Program::Study(_));
    let Some(mut terms) = terms.filter(|terms| is_study || !terms.state.has_ended()) else {
        return if is_study { Err(Exit::Failed(Error::Unfit(NO_STUDIES.into()))) } else { Ok(()) };
    };
    let refused = |refusal| Exit::Failed(Error::Refused(refusal));
    let (cause, summary): (BoxError, _) = match (program, terms.study.take()) {
        (Program::Training { .. }, Some(_)) => (CANNOT_ANSWER.into(), CANNOT_ANSWER),
        (Program::Study(_), None) => (CANNOT_TRAIN.into(), CANNOT_TRAIN),
        (Program::Training { evaluate: None, .. }, None) if terms.evaluation.is_some() => {
            (CANNOT_EVALUATE.into(), CANNOT_EVALUATE)
        }
        (Program::Training { trainer, .. }, None) => {
            policy.check(&offer(&terms)).map_err(refused)?;
            return check_model(session, terms, trainer, observer).await;
        }
        (Program::Study(answerer), Some(study)) => {
            // The size of the list is checked in each round.
            policy.check(&OfferedTerms::of_sums(u32::MAX, terms.colluders)).map_err(refused)?;
            match answerer.run(move |answerer| answerer.check_study(&study)).await {
                Ok(()) => return Ok(()),
                Err(cause) => (cause, "its data or its policy does not fit the study"),
            }
        }
    };
    session.report_absence(AbsenceReason::Refused, summary).await;
    Err(Exit::Failed(Error::Unfit(cause)))
}

/// Checks that the trainer's model has the campaign's tensors and its frozen part.
async fn check_model(
    session: &Session,
    CampaignTerms { tensors, frozen_digest, .. }: CampaignTerms,
    trainer: &Callback<dyn Trainer>,
    observer: &mut Observer,
) -> Result<(), Exit> {
    let has_digest = frozen_digest.is_some();
    let (fit, own_digest) = trainer
        .run(move |trainer| {
            let fit = tensors.map_or(Ok(()), |tensors| trainer.check_tensors(&tensors));
            let digest = if has_digest && fit.is_ok() { trainer.frozen_digest() } else { None };
            (fit, digest)
        })
        .await;
    if let Err(cause) = fit {
        session.report_absence(AbsenceReason::Refused, OTHER_TENSORS).await;
        return Err(Exit::Failed(Error::Trainer(cause)));
    }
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
