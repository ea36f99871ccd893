//! `eddy deploy`

use std::io::{self, Write};
use std::path::PathBuf;

use clap::{Args, Subcommand};
use eddy_client::status::Status;
use eddy_deploy::{Choices, Deployment, Layout, Program};
use serde::Serialize;
use serde_json::json;

use crate::args::{HostArgs, TOPOLOGY_HELP, load_topology, parse_assignment};
use crate::outcome::{Outcome, Stop};
use crate::output::Printer;
use crate::terminal::{Escaped, count, note, spinner, table};

/// Run an encrypted overlay on other machines, through SSH
///
/// A folder here holds every broker's settings, certificate and systemd unit, and the overlay's
/// secrets. Hosts need no root and nothing installed. Every command is safe to repeat, and a host that
/// cannot be reached is reported while the rest go on. --durable, --mqtt, --set, --port and --ssh-config hold
/// until they are given anew.
#[derive(Args)]
#[command(after_help = "\
Example, with a line such as ada@192.0.2.1 for each host in hosts.txt:
  eddy deploy up ring 5 --hosts hosts.txt
  . eddy-deploy/client.env && eddy sub
  eddy deploy down")]
pub struct Deploy {
    #[command(subcommand)]
    command: Command,
    /// The deployment's folder
    #[arg(long, global = true, value_name = "FOLDER", default_value = "eddy-deploy")]
    dir: PathBuf,
    /// Print a line of JSON for each broker
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Write the folder, and touch no host
    #[command(
        after_help = "Example:\n  eddy deploy write Abilene.graphml --hosts hosts.txt --durable"
    )]
    Write(Plan),
    /// Start the brokers, or bring them up to date. With a topology, write the folder first
    #[command(after_help = "Example:\n  eddy deploy up ring 5 --hosts hosts.txt")]
    Up(Plan),
    /// Show each broker
    #[command(after_help = "Example:\n  eddy deploy status --json")]
    Status,
    /// Print the ends of brokers' logs
    #[command(after_help = "Example:\n  eddy deploy logs b0 --lines 100")]
    Logs {
        /// The brokers' names [default: all]
        brokers: Vec<String>,
        /// How many lines of each
        #[arg(short = 'n', long, value_name = "N", default_value_t = 20)]
        lines: usize,
    },
    /// Stop the brokers
    #[command(after_help = "Example:\n  eddy deploy down --purge")]
    Down {
        /// Delete the program, keys, logs and data folders from the hosts too
        #[arg(long)]
        purge: bool,
    },
    #[cfg(unix)]
    #[command(hide = true)]
    Agent,
}

#[derive(Args)]
struct Plan {
    #[arg(num_args = 1..=3, requires = "hosts", help = TOPOLOGY_HELP)]
    topology: Vec<String>,
    /// The seed of a random shape
    #[arg(long, value_name = "N", default_value_t = 0, requires = "hosts")]
    seed: u64,
    /// A setting for every broker. May repeat
    #[arg(long, value_name = "KEY=VALUE", value_parser = parse_assignment, requires = "hosts")]
    set: Vec<(String, String)>,
    /// Give every broker a data folder, or with --durable=false none
    #[arg(long, requires = "hosts", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    durable: Option<bool>,
    /// Serve MQTT, on each host from this port up. 0 stops that
    #[arg(long, value_name = "PORT", requires = "hosts")]
    mqtt: Option<u16>,

    #[command(flatten)]
    hosts: HostArgs,
}

impl Deploy {
    pub async fn run(self) -> Outcome {
        let open = || Deployment::open(&self.dir).map_err(Stop::bad_input);
        match &self.command {
            Command::Write(plan) => {
                let missing = || Stop::bad_input("give a TOPOLOGY, and its hosts with --hosts");
                let brokers = self.write(plan)?.ok_or_else(missing)?.brokers().count();
                note(format_args!(
                    "wrote {} into {}",
                    count(brokers, "broker"),
                    self.dir.display()
                ));
                Ok(())
            }
            Command::Up(plan) => self.up(self.write(plan)?.map_or_else(open, Ok)?, plan).await,
            Command::Status => {
                let busy = spinner("asking the hosts");
                let outcomes = open()?.status().await.map_err(Stop::bad_input)?;
                drop(busy);
                self.print(&outcomes, "status", summarise)
            }
            Command::Logs { brokers, lines } => {
                self.print_logs(&open()?.logs(brokers, *lines).await.map_err(Stop::bad_input)?)
            }
            Command::Down { purge } => {
                let busy = spinner("stopping the brokers");
                let outcomes = open()?.down(*purge).await.map_err(Stop::failed)?;
                drop(busy);
                self.print(&outcomes, "change", ToString::to_string)
            }
            #[cfg(unix)]
            Command::Agent => eddy_deploy::agent::run().await.map_err(Stop::failed),
        }
    }

    fn write(&self, plan: &Plan) -> Outcome<Option<Deployment>> {
        if plan.topology.is_empty() {
            let alone = || Stop::bad_input("--hosts needs a TOPOLOGY to place on them");
            return if plan.hosts.is_given() { Err(alone()) } else { Ok(None) };
        }
        let mut layout = Layout::new(load_topology(&plan.topology, plan.seed)?);
        let mut choices = Choices::of(&self.dir).map_err(Stop::bad_input)?;
        choices.settings.extend(plan.set.clone());
        match plan.mqtt {
            Some(0) => _ = choices.settings.remove("mqtt.listen"),
            port => choices
                .settings
                .extend(port.map(|port| ("mqtt.listen".into(), format!("0.0.0.0:{port}")))),
        }
        choices.durable = plan.durable.unwrap_or(choices.durable);
        choices.first_port = plan.hosts.port.unwrap_or(choices.first_port);
        layout.set_all(&Vec::from_iter(choices.settings.clone())).map_err(Stop::bad_input)?;
        layout.is_durable = choices.durable;
        let hosts = plan.hosts.load(layout.topology())?.expect("clap requires it");
        Deployment::write(&self.dir, &layout, &hosts, choices).map(Some).map_err(Stop::failed)
    }

    async fn up(&self, mut deployment: Deployment, plan: &Plan) -> Outcome {
        let program = Program::read(&plan.hosts.program()?).map_err(Stop::bad_input)?;
        let busy = spinner("starting the brokers");
        let outcomes = deployment.up(&program).await.map_err(Stop::bad_input)?;
        busy.set_message("waiting for their links");
        let missing = deployment.await_links(&outcomes).await.map_err(Stop::failed)?;
        drop(busy);
        let printed = self.print(&outcomes, "change", ToString::to_string);
        missing.iter().for_each(|line| note(format_args!("warning: {line}")));
        if let Some(eddy_deploy::Outcome { host, broker: Some(broker), .. }) =
            outcomes.iter().find(|one| one.result.is_ok())
        {
            note(format_args!(
                "the dashboard is at {}, and takes the token in admin.token",
                host.url_of(broker)
            ));
            note(format_args!("to be a client: . {}", deployment.environment().display()));
        }
        printed?;
        if missing.is_empty() { Ok(()) } else { Err(Stop::failed("some links have not come up")) }
    }

    fn print<T: Serialize>(
        &self,
        outcomes: &[eddy_deploy::Outcome<T>],
        key: &str,
        show: fn(&T) -> String,
    ) -> Outcome {
        let mut rows = vec![["broker", "host", "address", "state"].map(String::from)];
        let mut printer = Printer::new(true);
        for eddy_deploy::Outcome { host, broker, result, .. } in outcomes {
            let name = broker.as_ref().map(|broker| broker.name.clone());
            let address = broker.as_ref().map(|broker| host.address_of(broker));
            let mut line = json!({"name": name, "host": host.to_string(), "address": address});
            match result {
                Ok(answer) => line[key] = json!(answer),
                Err(cause) => line["error"] = json!(cause),
            }
            if self.json {
                printer.json_line(&line)?;
            }
            let state = result.as_ref().map_or("failed".into(), show);
            rows.push([
                name.unwrap_or_default(),
                host.to_string(),
                address.unwrap_or_default(),
                state,
            ]);
        }
        if self.json { printer.flush() } else { table(&mut io::stdout().lock(), &rows) }?;
        report_failures(outcomes)
    }

    fn print_logs(&self, logs: &[eddy_deploy::Outcome<String>]) -> Outcome {
        if self.json {
            return self.print(logs, "log", String::clone);
        }
        let mut out = io::stdout().lock();
        for (broker, log) in
            logs.iter().filter_map(|one| one.broker.as_ref().zip(one.result.as_ref().ok()))
        {
            log.lines().try_for_each(|line| {
                writeln!(out, "{}: {}", Escaped(&broker.name), Escaped(line))
            })?;
        }
        report_failures(logs)
    }
}

fn report_failures<T>(outcomes: &[eddy_deploy::Outcome<T>]) -> Outcome {
    let failures = outcomes.iter().filter_map(|one| {
        let name = one.broker.as_ref().map_or("former brokers", |broker| &broker.name);
        Some(format!("{name} on {}: {}", one.host, one.result.as_ref().err()?))
    });
    let failures = Vec::from_iter(failures);
    if failures.is_empty() { Ok(()) } else { Err(Stop::failed(failures.join("\nerror: "))) }
}

fn summarise(status: &Status) -> String {
    let up = status.links.iter().filter(|link| link.up).count();
    format!(
        "up {}, reaches {}, {up} of {} up, {}, {} accepted",
        humantime::format_duration(std::time::Duration::from_secs(status.uptime_seconds)),
        count(status.brokers.len(), "broker"),
        count(status.links.len(), "link"),
        count(status.sessions.attached, "client"),
        count(status.items_accepted, "item"),
    )
}
