//! What a participant tells its program and its log.

use std::fmt;
use std::ops::ControlFlow;

use keyfold_api::{CampaignState, ClientId, Figures, Phase, Void};
use keyfold_privacy::Terms;
use keyfold_protocol::Digest;

use super::exit::Exit;

/// Something that has happened to a participant, as [`Participant::on_event`] reports it.
///
/// [`Participant::on_event`]: crate::Participant::on_event
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// The invitation was accepted, now or on an earlier run.
    #[non_exhaustive]
    Enrolled {
        /// The id under which the tenant sees this client.
        client: ClientId,
    },
    /// The client is online, and waits to be drawn for a round.
    Online,
    /// The client is about to work on its message for a phase. For the upload, that means training.
    #[non_exhaustive]
    Step {
        /// The round's number.
        round: u64,
        /// The phase whose message comes next.
        phase: Phase,
    },
    /// The client takes no further part in this round, and will be back for the next. An update
    /// that it has already sealed stays in the sum.
    #[non_exhaustive]
    SatOut {
        /// The round's number.
        round: u64,
        /// The cause, for people.
        reason: String,
    },
    /// A round for which the client was drawn has ended. It was published unless `void` is set.
    #[non_exhaustive]
    RoundOver {
        /// The round's number.
        round: u64,
        /// Why the round left the model as it was.
        void: Option<Void>,
    },
    /// The campaign is stopped or completed, and `run` is about to return.
    #[non_exhaustive]
    CampaignOver {
        /// Which of the two it is.
        state: CampaignState,
    },
    /// The client cannot go on until this happens. It is reported once, when the wait begins.
    #[non_exhaustive]
    Waiting {
        /// What ends the wait, for people.
        until: String,
    },
    /// Something that may spoil the result, for people. The wording may change.
    #[non_exhaustive]
    Warning {
        /// The warning, as whole sentences.
        text: String,
    },
    /// The site is about to work out its answer to a question or an evaluation.
    #[non_exhaustive]
    Answering {
        /// The round's number.
        round: u64,
    },
    /// The site has evaluated a version of the model. The figures are of its own test rows alone,
    /// and are not sent anywhere.
    #[non_exhaustive]
    Evaluated {
        /// The version, by the server's word.
        model_version: u64,
        /// The campaign's metrics on this site's rows.
        figures: Box<Figures>,
    },
    /// The site has met its first list, and from now on answers only together with those sites.
    #[non_exhaustive]
    ListFixed {
        /// How many they are, this one included.
        sites: usize,
        /// What to compare with the other sites, by a channel that the server does not control.
        fingerprint: Digest,
    },
    /// The campaign is private, and this client has checked and reserved its terms.
    #[non_exhaustive]
    Private {
        /// The terms, with their ε and δ.
        terms: Terms,
        /// How many more rounds this client will attempt.
        attempts_left: u32,
        /// The ε that its own noise gives, if every other client colludes or has been invented.
        epsilon_alone: f64,
        /// Whether the terms have been taken out of a budget.
        has_budget: bool,
    },
    /// The client has used all of its attempts in a private campaign, and `run` is about to return.
    OutOfAttempts,
}

/// A line for a log.
impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Enrolled { client } => write!(f, "Enrolled as client {client}"),
            Self::Online => write!(f, "Online, and waiting for a round"),
            Self::Step { round, phase: Phase::Upload } => write!(f, "Round {round}: training"),
            Self::Step { round, phase } => write!(f, "Round {round}: {phase}"),
            Self::SatOut { round, reason } => write!(f, "Round {round}: sitting out: {reason}"),
            Self::RoundOver { round, void: None } => write!(f, "Round {round}: published"),
            Self::RoundOver { round, void: Some(void) } => write!(f, "Round {round}: void: {void}"),
            Self::CampaignOver { state } => write!(f, "The campaign is {state}"),
            Self::Waiting { until } => write!(f, "Waiting until {until}"),
            Self::Warning { text } => f.write_str(text),
            Self::Answering { round } => write!(f, "Round {round}: answering"),
            Self::Evaluated { model_version, figures } => {
                write!(f, "Version {model_version} on this site's own {} rows", figures.rows)?;
                figures
                    .metrics
                    .iter()
                    .try_for_each(|(name, value)| write!(f, ", {name} {value:.4}"))
            }
            Self::ListFixed { sites, fingerprint } => write!(
                f,
                "This site now answers only together with this list of {sites} sites. Check that \
                 the others have the same fingerprint: {fingerprint}"
            ),
            Self::Private { terms, attempts_left, epsilon_alone, has_budget } => {
                let Terms { unit, epsilon, delta, attempts, .. } = terms;
                let budget = if *has_budget {
                    "That is reserved in this site's budget"
                } else {
                    "This site has no budget"
                };
                write!(
                    f,
                    "The campaign gives each {unit} ε = {epsilon} and δ = {delta:e}, with {attempts_left} of \
                     {attempts} attempts left. {budget}. If all other sites collude, or if none is pinned \
                     and the server invents them, ε is {epsilon_alone:.2}"
                )
            }
            Self::OutOfAttempts => write!(f, "This client has used all of its attempts"),
        }
    }
}

/// The program's handler for events. It returns `Break` to leave the campaign.
type EventHandler = Box<dyn FnMut(&Event) -> ControlFlow<()> + Send>;

/// The program's callback for events, together with their logging.
pub(super) struct Observer(pub EventHandler);

impl Observer {
    /// Logs an event, and passes it on. It fails if the program wants to leave.
    pub(super) fn report(&mut self, event: Event) -> Result<(), Exit> {
        match &event {
            Event::SatOut { .. }
            | Event::Waiting { .. }
            | Event::Warning { .. }
            | Event::ListFixed { .. }
            | Event::Private { .. } => {
                tracing::warn!("{event}");
            }
            // Figures of the site's data are for its program to show, and not for any log.
            Event::Evaluated { .. } => {}
            _ => tracing::debug!(?event),
        }
        (self.0)(&event).continue_value().ok_or(Exit::Leave)
    }

    pub(super) fn warn(&mut self, text: impl Into<String>) -> Result<(), Exit> {
        self.report(Event::Warning { text: text.into() })
    }
}
