//! The fuzz target for an evaluation: a server's request, and the totals that sites can force.
//!
//! An input is a request in JSON, a zero byte, and bytes that give rows and alter totals.

use keyfold_api::{EvaluationTerms, Figures, Metric};
use keyfold_evaluation::{Conclusion, Predictions, PrivateRequest, Request};
use keyfold_model::encoding::private::{PrivateSum, UnitSum};
use keyfold_model::numbers::{self, NamedValues, RealLimit, Values};
use keyfold_privacy::{Kind, Unit};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use crate::private::{assert_bounded, terms};

const MAX_ROWS: usize = 64;

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    use Metric::*;
    let seed = |metrics: &[Metric], classes, edges: Value| {
        let mut terms = EvaluationTerms::new(metrics.iter().copied());
        (terms.classes, terms.sums) = (classes, vec!["cost".into()]);
        let mut request = json!(Request::new(&terms));
        request["edges"] = edges;
        [request.to_string().as_bytes(), &[0, 3, 0, 4, 2, 200, 1, 9, 2]].concat()
    };
    let private = |metrics: &[Metric], classes| {
        let mut terms = EvaluationTerms::new(metrics.iter().copied());
        terms.classes = classes;
        let request = json!(PrivateRequest::new(&terms));
        [request.to_string().as_bytes(), &[0, 3, 0, 4, 2, 200, 1, 9, 2, 4, 30, 5, 77]].concat()
    };
    let all = [Accuracy, Precision, Recall, F1, ConfusionMatrix, Auc, Calibration, Mse];
    vec![
        seed(&all, None, json!([])),
        seed(&all, Some(2), json!([])),
        seed(&[Auc], Some(3), json!(vec![vec![0.5; 1023]; 3])),
        seed(&[Mse], None, json!([])),
        private(&[Accuracy], None),
        private(&[Accuracy, Auc], None),
        private(&[Auc], Some(3)),
    ]
}

pub(crate) fn run(input: &[u8]) -> bool {
    let mut parts = input.splitn(2, |&byte| byte == 0);
    let (text, rest) = (parts.next().unwrap_or_default(), parts.next().unwrap_or_default());
    let Ok(fields) = serde_json::from_slice::<Map<_, _>>(text) else { return false };
    let Some(request) = parse(&fields) else { return run_private(&fields, rest).is_some() };

    // A site that has no answer voids the round, so there are no totals.
    let Ok(mut totals) = request.tally(&predictions(&fields, rest)) else { return true };
    let encoded = numbers::encode(&request.vectors(), &totals, RealLimit::Sum, || 0.0);
    assert!(encoded.is_ok(), "the answer does not have the request's vectors");
    alter(&mut totals, rest);
    if let Ok(Conclusion::Ask(next)) = request.conclude(&totals) {
        let question = next.to_question();
        assert!(Request::parse(&question.request, &question.vectors).is_ok(), "sites would refuse");
    }
    true
}

/// The same steps with differential privacy. The first byte also chooses the unit and the noise.
fn run_private(fields: &Map<String, Value>, bytes: &[u8]) -> Option<()> {
    let question = PrivateRequest::deserialize(fields).ok()?.to_question(1.0);
    let request = PrivateRequest::parse(fields, &question.vectors).ok()?;
    numbers::count(&question.vectors).ok()?;
    let choice = bytes.first().copied().unwrap_or_default();
    let unit = if choice % 2 == 0 { Unit::Client } else { Unit::Record };
    let privacy = PrivateSum { terms: terms(Kind::Sum, unit), bound: question.bound.unwrap() };

    let mut predictions = predictions(fields, bytes);
    predictions.patients = bytes.iter().take(MAX_ROWS).map(|&it| u64::from(it % 4)).collect();
    let mut sum = UnitSum::new(&privacy, &question.vectors);
    // A site sends the sum even if some rows are at fault.
    drop(request.tally(&predictions, unit, &mut sum));
    assert_bounded(sum.x(), if unit == Unit::Client { 1 } else { 4 });

    let sent = privacy.encode(sum.x(), || 0.0);
    let mut totals = privacy.decode(&question.vectors, &sent, 1).unwrap();
    alter(&mut totals, bytes);
    let figures = request.conclude(&totals, 2f64.powi(i32::from(choice as i8) / 2));
    assert!(figures.metrics.values().all(|value| (0.0..=1.0).contains(value)));
    // JSON has no numbers that are not finite, so the catalog could not read one back.
    Figures::deserialize(json!(figures)).unwrap();
    Some(())
}

/// Reads a request as a site does, from a server that sends the vectors that go with it.
fn parse(fields: &Map<String, Value>) -> Option<Request> {
    // No vector's length is the square of more classes, so the server can only send other vectors.
    let can_match = classes(fields) <= u16::MAX.into();
    let vectors = if can_match { Request::deserialize(fields).ok()?.vectors() } else { Vec::new() };
    let request = Request::parse(fields, &vectors).ok()?;
    numbers::count(&vectors).is_ok().then_some(request)
}

fn classes(fields: &Map<String, Value>) -> u64 {
    fields.get("classes").and_then(Value::as_u64).unwrap_or(2)
}

/// Makes a row of each byte.
fn predictions(fields: &Map<String, Value>, bytes: &[u8]) -> Predictions {
    let (classes, rows) = (classes(fields), bytes.iter().take(MAX_ROWS).map(|&it| u64::from(it)));
    let scores = |row: u64| (1..=classes).map(move |class| (row * class % 256) as f64 / 255.0);
    let labels = rows.clone().map(|row| (row % classes) as f64);
    let mut predictions = Predictions::new(labels.collect(), rows.flat_map(scores).collect());
    let names = fields
        .get("sums")
        .and_then(Value::as_array)
        .into_iter()
        .flatten()
        .filter_map(Value::as_str);
    predictions.sums = names.map(|name| (name.into(), 1.5)).collect();
    predictions
}

/// Has each four bytes choose a total, and set it to a small multiple of a power of two.
fn alter(totals: &mut NamedValues, bytes: &[u8]) {
    let vectors = totals.len();
    for &[vector, place, exponent, factor] in bytes.as_chunks().0 {
        let total = i128::from(factor as i8) << (exponent % 110);
        let at = |len: usize| usize::from(place) * len / 256;
        match totals.values_mut().nth(usize::from(vector) % vectors).unwrap() {
            Values::Whole(sums) => {
                let at = at(sums.len());
                sums[at] = total;
            }
            Values::Real(sums) => {
                let at = at(sums.len());
                sums[at] = total as f64;
            }
        }
    }
}
