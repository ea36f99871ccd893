//! `eddy forget`

use clap::Args;

use crate::connect::Brokers;
use crate::outcome::Outcome;
use crate::terminal::note;

/// Tell the overlay to stop expecting a broker that is out of reach
///
/// Answers are then complete without its stores, and without the items that only it had. `eddy status`
/// lists the brokers that are out of reach, and the ranges that stores lack.
#[derive(Args)]
#[command(after_help = "Examples:\n  eddy forget edge-7\n  eddy forget edge-7 --holes")]
pub struct Forget {
    /// The name of the broker to forget
    #[arg(value_name = "BROKER")]
    name: String,
    /// Only give up those of its items that stores lack now. It may then be within reach
    #[arg(long)]
    holes: bool,
    #[command(flatten)]
    brokers: Brokers,
}

impl Forget {
    pub async fn run(self) -> Outcome {
        let (client, name) = (self.brokers.connect().await?, &self.name);
        if self.holes {
            client.forget_holes(name).await?;
            note(format_args!("stores no longer expect the items of {name:?} that they lack"));
        } else {
            client.forget(name).await?;
            note(format_args!("the overlay no longer expects {name:?}"));
        }
        Ok(client.close().await?)
    }
}
