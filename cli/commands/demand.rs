//! `eddy demand`

use std::io::{self, Write};

use clap::Args;
use eddy_lab::planning::write_demand;
use futures_util::future::try_join_all;

use crate::connect::Brokers;
use crate::outcome::{Outcome, Stop};
use crate::terminal::{Escaped, note};

/// Print what brokers' clients have lately requested, as CSV for `eddy plan`
///
/// Each broker that is given is asked, and none is a fall-back for another.
#[derive(Args)]
#[command(after_help = "Example:\n  eddy demand -b 127.0.0.1:7440,127.0.0.1:7441 > demand.csv")]
pub struct Demand {
    #[command(flatten)]
    brokers: Brokers,
}

impl Demand {
    pub async fn run(self) -> Outcome {
        let clients = self.brokers.connect_to_each().await?;
        let asking = clients
            .iter()
            .map(async |client| Ok::<_, Stop>((client.broker_name(), client.demand().await?)));
        let all = try_join_all(asking).await?;
        let reached = clients[0].status().await?.brokers;
        for name in reached.iter().filter(|name| all.iter().all(|(asked, _)| asked != *name)) {
            note(format_args!("warning: {} was not asked; add its address", Escaped(name)));
        }
        let csv = write_demand(&all);
        let mut out = io::stdout().lock();
        match io::IsTerminal::is_terminal(&out) {
            true => String::from_utf8_lossy(&csv)
                .lines()
                .try_for_each(|l| writeln!(out, "{}", Escaped(l)))?,
            false => out.write_all(&csv)?,
        }
        Ok(())
    }
}
