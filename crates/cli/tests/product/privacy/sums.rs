//! Private studies and evaluations.

use futures_util::future::try_join_all;
use keyfold_sdk::{
    Answerer, BoxError, CampaignSpec, CampaignState, EvaluationTerms, Ledger, Metric, NamedValues,
    NewQuestion, Predictions, QuestionInfo, Unit, UnitSum, Vector,
};

use super::{NO_PRIVACY, budget, private, terms};
use crate::harness::{Count, Deployment, Log, Shift, flat, question, while_running};

on_both!(
    a_study_bounds_each_record_and_ends_with_its_last_attempt,
    sites_with_budgets_need_no_list_and_others_keep_theirs,
    an_evaluation_is_a_campaign_of_its_own,
);

/// A site whose records are these vectors.
pub(super) struct Vectors(pub Vec<[f64; 2]>);

impl Answerer for Vectors {
    fn review(&mut self, _: &QuestionInfo) -> Result<(), String> {
        Ok(())
    }

    fn answer(&mut self, _: &QuestionInfo) -> Result<NamedValues, BoxError> {
        Err("this site answers only by unit".into())
    }

    fn check_privacy(&mut self, _: Unit) -> Result<(), BoxError> {
        Ok(())
    }

    fn answer_by_unit(&mut self, _: &QuestionInfo, sum: &mut UnitSum) -> Result<(), BoxError> {
        assert!(!self.0.is_empty(), "a site without records panics");
        Ok(self.0.iter().try_for_each(|vector| sum.add(vector))?)
    }
}

pub(super) fn study(questions: u32, epsilon: f64) -> CampaignSpec {
    let mut spec = private(3, 1, Unit::Record, epsilon);
    (spec.study, spec.rounds, spec.min_roster) = (Some(Default::default()), None, None);
    terms(&mut spec).max_rounds = Some(questions);
    spec
}

pub(super) fn pair() -> NewQuestion {
    question("pair", [Vector::real("x", 2, 0)])
}

pub(super) fn evaluation(epsilon: f64) -> CampaignSpec {
    let mut spec = private(3, 0, Unit::Record, epsilon);
    (spec.min_roster, spec.evaluation) =
        (None, Some(EvaluationTerms::new([Metric::Accuracy, Metric::Auc])));
    spec
}

async fn a_study_bounds_each_record_and_ends_with_its_last_attempt(deployment: &Deployment) {
    let (study, log) =
        (deployment.tenant("tenant").await.study(study(2, NO_PRIVACY)).await, Log::default());
    let refusal = study.admin().ask(study.id, &Count::question()).await.unwrap_err();
    assert!(refusal.to_string().contains("must all be real"), "{refusal}");
    assert!(
        study
            .participant(0)
            .answer(Count::default())
            .await
            .unwrap_err()
            .to_string()
            .contains("record by record")
    );

    let mut wide = pair();
    wide.bound = Some(10.0);
    let asked = [study.ask(&pair()).await, study.ask(&wide).await, study.ask(&pair()).await];
    let records = [vec![[0.5, 0.0]; 4], vec![[30.0, 40.0], [f64::NAN, 9.0]], Vec::new()];
    try_join_all((0..3).map(|site| study.site(site, &log).answer(Vectors(records[site].clone()))))
        .await
        .unwrap();

    let mut answers = Vec::new();
    for id in asked {
        answers.push(study.settled(id).await);
    }
    // Questions that are asked within one millisecond may be answered in any order.
    assert_eq!(
        answers
            .iter()
            .filter(|it| it.failure.as_ref().is_some_and(|it| it.detail.contains("attempts")))
            .count(),
        1
    );
    for (answer, expected) in answers.iter().zip([[2.6, 0.8], [8.0, 8.0], [2.6, 0.8]]) {
        let Some((sums, noise)) = answer.sums.as_ref().zip(answer.noise) else { continue };
        let is_near = sums["x"]
            .real()
            .unwrap()
            .iter()
            .zip(expected)
            .all(|(a, e)| (a - e).abs() < 6.0 * noise);
        assert!(is_near && noise < 0.02, "{answer:?}");
    }
    assert_eq!(log.count("its code panicked"), 2);
    assert!(
        study
            .admin()
            .ask(study.id, &pair())
            .await
            .unwrap_err()
            .to_string()
            .contains("too few sites have attempts")
    );
}

async fn sites_with_budgets_need_no_list_and_others_keep_theirs(deployment: &Deployment) {
    let mut spec = study(9, NO_PRIVACY);
    spec.min_roster = Some(3);
    let (study, log) = (deployment.tenant("tenant").await.study(spec).await, Log::default());
    let ledgers = [0, 1, 2, 3].map(|it| {
        Ledger::open(budget(deployment, &it.to_string(), Unit::Record, NO_PRIVACY)).unwrap()
    });
    // Site 4 has no budget, and site n has 2^n records.
    let count = async |sites: &[usize]| {
        let run = |&site: &usize| {
            let participant = ledgers
                .get(site)
                .cloned()
                .into_iter()
                .fold(study.site(site, &log), |it, ledger| it.ledger(ledger));
            participant.answer(Vectors(vec![[1.0, 0.0]; 1 << site]))
        };
        let joined = log.count("Online");
        let analyst = async {
            crate::harness::eventually(async || {
                (log.count("Online") == joined + sites.len()).then_some(())
            })
            .await;
            study.sums(&pair()).await.map(|sums| sums["x"].real().unwrap()[0].round())
        };
        while_running(sites.iter().map(run), analyst).await
    };
    assert_eq!(count(&[0, 1, 4]).await, Ok(19.0));
    assert!(count(&[0, 1, 2, 4]).await.unwrap_err().detail.contains("site-4 refuses"));
    assert!(
        study.tenant.keys(0).list().unwrap().is_none()
            && study.tenant.keys(4).list().unwrap().is_some()
    );
    study
        .admin()
        .revoke_client(
            study.absence("site-4", keyfold_sdk::AbsenceReason::SatOut).await.client.unwrap(),
        )
        .await
        .unwrap();
    assert_eq!(count(&[0, 1, 2, 3]).await, Ok(15.0));
}

async fn an_evaluation_is_a_campaign_of_its_own(deployment: &Deployment) {
    let (campaign, log) =
        (deployment.campaign(evaluation(NO_PRIVACY), &flat(&[0.0])).await, Log::default());
    let mut one_patient = Predictions::new(vec![1.0; 50], vec![0.3; 50]);
    one_patient.patients = vec![7; 50];
    let sites = [
        Predictions::new(vec![0.0, 0.0, 1.0], vec![0.1, 0.6, 0.9]),
        Predictions::new(vec![1.0, 0.0, 0.0], vec![0.8, f64::NAN, 0.2]),
        one_patient,
    ];
    let run = |(site, predictions): (usize, Predictions)| {
        campaign.site(site, &log).evaluate(move |_| Ok(predictions.clone())).run(Shift::of(0))
    };
    try_join_all(sites.into_iter().enumerate().map(run)).await.unwrap();

    // The rows that count are 0.1, 0.2 and 0.6 of class 0, and 0.3, 0.8 and 0.9 of class 1.
    let admin = campaign.admin();
    let [evaluation] = &admin.evaluations(campaign.id).await.unwrap()[..] else {
        panic!("there is not one")
    };
    for (metric, expected) in [("accuracy", 4.0 / 6.0), ("auc", 8.0 / 9.0)] {
        let (value, noise) = (evaluation.figures.metrics[metric], evaluation.figures.noise[metric]);
        assert!((value - expected).abs() < 6.0 * noise && noise < 0.005, "{evaluation:?}");
    }
    assert_eq!((evaluation.figures.rows, evaluation.model_version), (6, 0));
    assert_eq!((log.count("training"), log.count("a score at index 1")), (0, 1));
    assert_eq!(admin.campaign(campaign.id).await.unwrap().state, CampaignState::Completed);
}
