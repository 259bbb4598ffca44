//! With enough responses, the round goes to an aggregator.

use super::{Clients, Closed, Committee, Stage};

pub(super) fn close(cohort: &Clients, committee: &Committee, responders: &Clients) -> Closed {
    committee.require(responders.len(), "responded")?;
    Ok(Stage::Aggregate { cohort: cohort.clone(), committee: committee.clone() })
}
