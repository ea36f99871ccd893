//! `eddy replay`

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use eddy_deploy::Launch;
use eddy_lab::{Script, Summary, rounded};

use crate::args::{HostArgs, parse_assignment};
use crate::outcome::{Outcome, Stop};
use crate::output::make_folder;
use crate::runtime;
use crate::terminal::{Escaped, note, progress_bar, table};

/// Replay a script of publishing, mobility and faults, and check every delivery
///
/// It starts a broker process for each node of the script's topology, here or on --hosts, unless told
/// to simulate. It exits 1 if the delivery promise is broken.
#[derive(Args)]
#[command(after_help = "\
Example, with this in tour.eddy:
  topology ring 4
  0s feed attach b0
  0s phone attach b1
  0s phone subscribe n > 0
  0s feed publish count 50 rate 10
  1s phone detach
  3s phone attach b3

  eddy replay tour.eddy --simulate --out report")]
pub struct Replay {
    /// The script
    script: PathBuf,
    /// Run it on a virtual clock, as fast as it will go
    #[arg(long, conflicts_with = "hosts")]
    simulate: bool,
    /// The seed of its random choices
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Overrule one of its `let` lines. May repeat
    #[arg(long = "let", value_name = "NAME=VALUE", value_parser = parse_assignment)]
    variables: Vec<(String, String)>,
    /// Print the counts and measures as JSON
    #[arg(long)]
    json: bool,
    /// Write a report into this folder, with each client's deliveries over time
    #[arg(long, value_name = "FOLDER")]
    out: Option<PathBuf>,
    #[command(flatten)]
    hosts: HostArgs,
}

impl Replay {
    pub async fn run(self) -> Outcome {
        let variables = self.variables.into_iter().collect();
        let script = Script::load(&self.script, &variables, self.seed).map_err(Stop::bad_input)?;
        script.warnings().iter().for_each(|warning| note(format_args!("warning: {warning}")));
        let hosts = self.hosts.load(script.topology())?;
        self.out.as_deref().map(make_folder).transpose()?;

        let bar = progress_bar(script.duration().as_millis() as u64);
        let mut progress = |time: Duration| match time > script.duration() {
            true if self.simulate => {}
            true => bar.suspend(|| note("the script has ended; waiting for what is still due")),
            false => bar.set_position(time.as_millis() as u64),
        };
        let replay = match self.simulate {
            true => script.simulate(&mut progress),
            false => {
                let launch = Launch {
                    logs: self.out.as_ref().map(|out| out.join("logs")),
                    program: self.hosts.program()?,
                    first_port: self.hosts.port,
                    hosts,
                    ..runtime::launch()?
                };
                script.run(launch, runtime::interrupted()?, &mut progress).await
            }
        };
        bar.finish_and_clear();
        let replay = replay.map_err(Stop::failed)?;

        let summary = &replay.summary;
        summary.warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));
        let printed = print(summary, self.json);
        if let Some(folder) = &self.out {
            replay.write_report(&script, folder).map_err(Stop::failed)?;
            note(format_args!("wrote {}", folder.join("report.html").display()));
        }
        match summary.promise_kept {
            true => Ok(printed?),
            false => Err(Stop::failed(format_args!(
                "the promise broke:\n  {}",
                summary.verdict.breaches.join("\n  ")
            ))),
        }
    }
}

fn print(summary: &Summary, as_json: bool) -> io::Result<()> {
    const MOST_CLIENTS: usize = 12;
    let mut out = io::stdout().lock();
    if as_json {
        return writeln!(out, "{}", serde_json::to_string(summary)?);
    }
    writeln!(out, "{}\n", Escaped(&summary.headline()))?;
    let counts = summary.counts().map(|(label, count)| [label.into(), count.to_string()]);
    let measures = summary
        .measures
        .iter()
        .filter_map(|(measure, value)| Some([measure.label(), rounded((*value)?)]));
    table(&mut out, &Vec::from_iter(counts.chain([Default::default()]).chain(measures)))?;

    let clients = summary.clients.iter().take(MOST_CLIENTS).map(|(name, own)| {
        let [published, received, gaps] =
            [own.published, own.received, own.gaps].map(|count| count.to_string());
        [name.clone(), published, received, gaps]
    });
    let header = ["Client", "Published", "Received", "Gaps"].map(Into::into);
    writeln!(out)?;
    table(&mut out, &Vec::from_iter([header].into_iter().chain(clients)))?;
    if summary.clients.len() > MOST_CLIENTS {
        writeln!(out, "and {} more, which --json lists", summary.clients.len() - MOST_CLIENTS)?;
    }
    if summary.promise_kept { writeln!(out, "\n{}", summary.conclusion()) } else { Ok(()) }
}
