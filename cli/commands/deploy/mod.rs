//! `eddy deploy`

mod report;

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Subcommand};
use eddy_broker::settings::parse_duration;
use eddy_deploy::internal::{Progress, Restarts, Rollout};
use eddy_deploy::{Change, Choices, Deployment, Layout, Program, Signer};
use indicatif::ProgressBar;

use self::report::Report;
use crate::args::{HostArgs, TOPOLOGY_HELP, days_parser, load_topology, parse_assignment};
use crate::outcome::{Outcome, Stop};
use crate::terminal::{count, note, spinner};

/// Run an encrypted overlay on other machines, through SSH
///
/// A folder here holds every broker's settings, certificate and systemd unit, and the overlay's
/// secrets. Hosts need no root and nothing installed. Every command is safe to repeat, and a host that
/// cannot be reached is reported while the rest go on. --durable, --mqtt, --set, --port, --days and --ssh-config hold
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
    ///
    /// Running brokers that need another build or other settings restart one at a time. Each must rejoin
    /// the overlay before the next stops. Certificates in the last third of their life are renewed.
    #[command(after_help = "Example:\n  eddy deploy up ring 5 --hosts hosts.txt")]
    Up {
        #[command(flatten)]
        plan: Plan,
        #[command(flatten)]
        pace: Pace,
    },
    /// Restart brokers one at a time, with the build and settings that their hosts have
    #[command(after_help = "Example:\n  eddy deploy restart b0 b1")]
    Restart {
        /// The brokers' names [default: all]
        brokers: Vec<String>,
        #[command(flatten)]
        pace: Pace,
    },
    /// Give brokers new keys and certificates, without a restart
    #[command(after_help = "Example:\n  eddy deploy renew --days 90")]
    Renew {
        /// The brokers' names. Naming a revoked one lets it back in [default: all that are not revoked]
        brokers: Vec<String>,
        #[command(flatten)]
        lifetime: Lifetime,
    },
    /// Shut brokers out of the overlay, by revoking their certificates
    #[command(after_help = "Example:\n  eddy deploy revoke b3")]
    Revoke {
        /// The brokers' names
        #[arg(required = true)]
        brokers: Vec<String>,
    },
    /// Show each broker, and when its certificate expires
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
    #[command(flatten)]
    lifetime: Lifetime,
}

#[derive(Args)]
struct Lifetime {
    /// How many days new certificates last [default: as last given, or 825, the most]
    #[arg(long, value_name = "N", value_parser = days_parser())]
    days: Option<u32>,
}

#[derive(Args)]
struct Pace {
    /// Restart the brokers together, and do not wait for each
    #[arg(long)]
    all_at_once: bool,
    /// How long a restarted broker has to rejoin the overlay
    #[arg(long, value_name = "DURATION", default_value = "2m", value_parser = parse_duration)]
    timeout: Duration,
}

impl Deploy {
    pub async fn run(self) -> Outcome {
        let open = || Deployment::open(&self.dir).map_err(Stop::bad_input);
        match &self.command {
            Command::Write(plan) => {
                let missing = || Stop::bad_input("give a TOPOLOGY, and its hosts with --hosts");
                let mut deployment = self.write(plan)?.ok_or_else(missing)?;
                deployment.renew_due().map_err(Stop::failed)?.iter().for_each(note);
                let brokers = count(deployment.brokers().count(), "broker");
                note(format_args!("wrote {brokers} into {}", self.dir.display()));
                print_warnings(&mut deployment)
            }
            Command::Up { plan, pace } => {
                self.up(self.write(plan)?.map_or_else(open, Ok)?, plan, pace).await
            }
            Command::Restart { brokers, pace } => self.restart(&open()?, brokers, pace).await,
            Command::Renew { brokers, lifetime } => {
                let mut deployment = open()?;
                lifetime.apply(&mut deployment)?;
                let busy = spinner("renewing the certificates");
                let outcomes = deployment.renew(brokers).await.map_err(Stop::bad_input)?;
                drop(busy);
                print_warnings(&mut deployment)?;
                self.report().changes(&outcomes).map_err(|stop| {
                    stop.reword(|failures| {
                        format!("{failures}\nThe new certificates are in the folder, and `eddy deploy up` sends them.")
                    })
                })
            }
            Command::Revoke { brokers } => self.revoke(open()?, brokers).await,
            Command::Status => {
                let (mut deployment, busy) = (open()?, spinner("asking the hosts"));
                let outcomes = deployment.status_with_expiry().await.map_err(Stop::bad_input)?;
                drop(busy);
                let printed = self.report().statuses(&outcomes);
                let warnings = deployment.certificate_warnings().map_err(Stop::bad_input)?;
                warnings.iter().for_each(|line| note(format_args!("warning: {line}")));
                print_warnings(&mut deployment).and(printed)
            }
            Command::Logs { brokers, lines } => {
                self.report().logs(&open()?.logs(brokers, *lines).await.map_err(Stop::bad_input)?)
            }
            Command::Down { purge } => {
                let busy = spinner("stopping the brokers");
                let outcomes = open()?.down(*purge).await.map_err(Stop::failed)?;
                drop(busy);
                self.report().changes(&outcomes)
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
        Deployment::write_with_days(&self.dir, &layout, &hosts, choices, plan.lifetime.days)
            .map(Some)
            .map_err(Stop::failed)
    }

    async fn up(&self, mut deployment: Deployment, plan: &Plan, pace: &Pace) -> Outcome {
        let program = Program::read(&plan.hosts.program()?).map_err(Stop::bad_input)?;
        plan.lifetime.apply(&mut deployment)?;
        deployment.renew_due().map_err(Stop::bad_input)?.iter().for_each(note);
        print_warnings(&mut deployment)?;
        let busy = spinner("starting the brokers");
        let progress = |progress| show(&busy, progress);
        let rollout = deployment.roll_up(&program, &pace.restarts(&progress)).await;
        let rollout = rollout.map_err(Stop::bad_input)?;
        let missing = missing_links(&deployment, &rollout, busy).await?;
        let finished = self.finish(&rollout, &missing, "up");
        if let Some(eddy_deploy::Outcome { host, broker: Some(broker), .. }) =
            rollout.outcomes.iter().find(|one| one.result.is_ok())
        {
            note(format_args!(
                "the dashboard is at {}, and takes the token in admin.token",
                host.url_of(broker)
            ));
            note(format_args!("to be a client: . {}", deployment.environment().display()));
        }
        finished
    }

    async fn restart(&self, deployment: &Deployment, brokers: &[String], pace: &Pace) -> Outcome {
        let busy = spinner("restarting the brokers");
        let progress = |progress| show(&busy, progress);
        let rollout = deployment.restart(brokers, &pace.restarts(&progress)).await;
        let rollout = rollout.map_err(Stop::bad_input)?;
        let missing = missing_links(deployment, &rollout, busy).await?;
        self.finish(&rollout, &missing, "restart")
    }

    /// Prints the outcomes, and if the restarts of `command` stopped early, what to do.
    fn finish(&self, rollout: &Rollout, missing_links: &[String], command: &str) -> Outcome {
        let printed = self.report().changes(&rollout.outcomes);
        missing_links.iter().for_each(|line| note(format_args!("warning: {line}")));
        let Some(halted) = &rollout.halted else {
            printed?;
            return match missing_links {
                [] => Ok(()),
                _ => Err(Stop::failed("some links have not come up")),
            };
        };
        let left =
            rollout.outcomes.iter().filter(|one| one.result == Ok(Change::Postponed)).count();
        let advice = format!(
            "{halted}, which leaves {} running as before.\n\
             Look at `eddy deploy logs BROKER`, fix the cause, and run `eddy deploy {command}` again. \
             To go back, give `eddy deploy up` the earlier settings or --binary. \
             --timeout waits longer, and --all-at-once does not wait.",
            count(left, "broker")
        );
        Err(match printed {
            Err(Stop::Failed(failures)) => {
                Stop::failed(format_args!("{failures}\nerror: {advice}"))
            }
            _ => Stop::failed(advice),
        })
    }

    async fn revoke(&self, mut deployment: Deployment, brokers: &[String]) -> Outcome {
        let busy = spinner("telling the other brokers");
        let outcomes = deployment.revoke(brokers).await.map_err(Stop::bad_input)?;
        drop(busy);
        let printed = self.report().changes(&outcomes);
        print_warnings(&mut deployment)?;
        note(format_args!(
            "Clients still trust a revoked broker until they use {}, as {} now does.\n\
             Its host has been sent admin.token, and the broker has seen its clients' tokens: \
             replace those if the host is not safe.",
            self.dir.join(Signer::AUTHORITY_WITH_LIST).display(),
            deployment.environment().display()
        ));
        printed.map_err(|stop| {
            stop.reword(|failures| {
                format!(
                    "{failures}\nThese may still let it in. Run `eddy deploy up` once they answer."
                )
            })
        })
    }

    fn report(&self) -> Report {
        Report { is_json: self.json }
    }
}

impl Pace {
    fn restarts<'a>(&self, report: &'a dyn Fn(Progress)) -> Restarts<'a> {
        Restarts { all_at_once: self.all_at_once, timeout: self.timeout, report }
    }
}

impl Lifetime {
    fn apply(&self, deployment: &mut Deployment) -> Outcome {
        self.days.map_or(Ok(()), |days| deployment.set_certificate_days(days).map_err(Stop::failed))
    }
}

fn show(busy: &ProgressBar, progress: Progress) {
    busy.suspend(|| match progress {
        Progress::Restarting { brokers, step, steps } => {
            note(format_args!("restarting {brokers} ({step} of {steps})"));
        }
        Progress::Warning(warning) => note(format_args!("warning: {warning}")),
    });
}

async fn missing_links(
    deployment: &Deployment,
    rollout: &Rollout,
    busy: ProgressBar,
) -> Outcome<Vec<String>> {
    if rollout.halted.is_some() {
        return Ok(Vec::new());
    }
    busy.set_message("waiting for their links");
    deployment.await_links(&rollout.outcomes).await.map_err(Stop::failed)
}

/// Also names the revoked brokers, which are missing from the other output.
fn print_warnings(deployment: &mut Deployment) -> Outcome {
    deployment.take_warnings().iter().for_each(|line| note(format_args!("warning: {line}")));
    for name in deployment.revoked().map_err(Stop::bad_input)? {
        note(format_args!(
            "{name} is revoked, and is left out; naming it to `eddy deploy renew` lets it back in"
        ));
    }
    Ok(())
}
