//! `eddy retract`

use clap::Args;
use eddy_client::Filter;

use crate::args::quoted;
use crate::connect::Brokers;
use crate::outcome::{Outcome, Stop};
use crate::terminal::note;

/// Remove the matching items from every store, cache, journal and buffer, for good
///
/// It concerns the items that have been published so far, and no later ones. It exits 3 if some broker is out of reach or
/// has not confirmed it.
#[derive(Args)]
#[command(after_help = "\
Example:
  eddy request \"driver = 'ada'\" --reach all    # see what would go
  eddy retract \"driver = 'ada'\"")]
pub struct Retract {
    /// The filter. TRUE matches everything
    filter: String,
    #[command(flatten)]
    brokers: Brokers,
}

impl Retract {
    pub async fn run(self) -> Outcome {
        // A variable that was never set must not remove everything.
        if self.filter.trim().is_empty() {
            return Err(Stop::bad_input("the filter is empty; to retract every item, give TRUE"));
        }
        let (filter, client) = (Filter::parse(&self.filter)?, self.brokers.connect().await?);
        let outcome = client.retract(filter).await?;
        client.close().await?;
        if self.brokers.has_token() {
            note("This covers only the items that the user's `retract` right matches too.");
        }
        if outcome.out_of_reach.is_empty() && outcome.unconfirmed.is_empty() {
            note("Retracted at every broker.");
            return Ok(());
        }
        note("Retracted, but not yet at every broker.");
        if !outcome.out_of_reach.is_empty() {
            note(format_args!(
                "Out of reach, and so to remove the items once back: {}.",
                quoted(&outcome.out_of_reach)
            ));
        }
        if !outcome.unconfirmed.is_empty() {
            note(format_args!(
                "No confirmation came from {}. An earlier release of Eddy or a failing disk may be the cause.",
                quoted(&outcome.unconfirmed)
            ));
        }
        Err(Stop::Incomplete)
    }
}
