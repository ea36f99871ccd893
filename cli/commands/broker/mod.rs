//! `eddy broker`

mod process;
mod settings;

use std::cell::OnceCell;
use std::io::{self, Write};
use std::path::PathBuf;

use clap::Args;
use eddy_broker::core::CacheChange;
use eddy_broker::{Handle, Server, Settings, StartError};
use eddy_gateway::{Gateway, MqttGateway};

use self::settings::Layers;
use crate::outcome::{Outcome, Stop};
use crate::runtime;

const SUPERSEDED: &str = "another broker has started on a copy of this one's data folder, or this machine's clock is behind \
    an earlier start; stop the copy or give it another --name, and start this one again";

/// Run a broker
///
/// Settings are laid over each other: the defaults, the file, EDDY_* variables, then flags.
/// SIGTERM or Ctrl-C stops the broker once it has passed on what it holds. SIGHUP has it read
/// its peers, users and certificates again.
#[derive(Args)]
#[command(after_help = "\
Example, two linked brokers:
  eddy broker --name a --listen 127.0.0.1:7440
  eddy broker --name b --listen 127.0.0.1:7441 --peer 127.0.0.1:7440 --store '' --data-dir data")]
pub struct Broker {
    #[command(flatten)]
    layers: Layers,
    /// Write its process id into this file, and keep that locked while it runs
    #[arg(long, value_name = "FILE", hide_short_help = true)]
    pid_file: Option<PathBuf>,
    /// Stop cleanly when standard input closes, so as not to outlive the program that started it
    #[arg(long, hide_short_help = true)]
    stop_with_stdin: bool,
    /// Print `cached ID` and `evicted ID` as items come and go. The broker waits for the reader
    #[arg(long, hide_short_help = true)]
    print_cache: bool,
}

impl Broker {
    pub fn run(self) -> Outcome {
        let settings = self.layers.clone().read()?;
        runtime::for_broker(settings.threads, self.serve(settings))
    }

    async fn serve(self, settings: Settings) -> Outcome {
        let _logs = process::start_logging(&settings)?;
        let (http, mqtt, handle) =
            (settings.http.clone(), settings.mqtt.listen.clone(), OnceCell::new());
        process::raise_open_file_limit(
            settings.limits.connections * (1 + http.iter().chain(&mqtt).count()),
        );
        let interrupted = runtime::interrupted()?;
        let reloading =
            runtime::on_hang_up(|| handle.get().into_iter().for_each(|h| self.reload(h)))?;
        runtime::ignore_file_size_signal()?;
        let _pid_file = self.pid_file.as_deref().map(process::hold_pid_file).transpose()?;

        let mut server =
            Server::bind(settings).await.map_err(|error| explain(error, "--listen"))?;
        let broker = handle.get_or_init(|| server.handle()).clone();
        let mut ready = format!("listening on {}\n", server.address());
        let (mut gateway, mut mqtt_gateway) = (None, None);
        if let Some(address) = http {
            let bound = Gateway::bind(&address, broker.clone())
                .await
                .map_err(|error| explain(error, "--http"))?;
            ready += &format!("http on {}\n", gateway.insert(bound).address());
        }
        if mqtt.is_some() {
            let bound = MqttGateway::bind(broker.clone())
                .await
                .map_err(|error| explain(error, "--mqtt"))?;
            gateway = gateway.map(|gateway| gateway.with_mqtt(&bound));
            ready += &format!("mqtt on {}\n", mqtt_gateway.insert(bound).address());
        }
        // The broker keeps running even if standard output is closed.
        let _ = io::stdout().write_all(ready.as_bytes());
        if self.print_cache {
            server.watch_cache(print_changes);
        }
        let shutdown = async {
            tokio::select! {
                () = interrupted => {}
                () = reloading => {}
                () = runtime::input_closed(), if self.stop_with_stdin => {}
            }
        };
        let run = server.run(async {
            match mqtt_gateway {
                Some(gateway) => gateway.run(shutdown).await,
                None => shutdown.await,
            }
        });
        match gateway {
            Some(gateway) => gateway.run_beside(run).await,
            None => run.await,
        }
        if broker.is_superseded() { Err(Stop::failed(SUPERSEDED)) } else { Ok(()) }
    }

    fn reload(&self, broker: &Handle) {
        let reloaded =
            self.layers.clone().read().and_then(|new| broker.reload(&new).map_err(Stop::failed));
        if let Err(Stop::Failed(cause) | Stop::BadInput(cause)) = reloaded {
            tracing::error!("cannot reload, and goes on as it was: {cause}");
        }
    }
}

fn explain(error: StartError, flag: &str) -> Stop {
    match &error {
        StartError::Listen { cause, .. } if cause.kind() == io::ErrorKind::AddrInUse => {
            Stop::failed(format_args!(
                "{error}\nAnother broker may be running; give this one its own port with {flag}."
            ))
        }
        StartError::Exposed { .. } => Stop::bad_input(format_args!(
            "{error}\n`eddy certificate` and `eddy user` make those. On a network that you trust, \
             --insecure does without."
        )),
        StartError::Tls(_) | StartError::Settings(_) => Stop::bad_input(error),
        _ => Stop::failed(error),
    }
}

fn print_changes(changes: &[CacheChange]) {
    let line = |change: &CacheChange| match change {
        CacheChange::Entered(id) => format!("cached {id}\n"),
        CacheChange::Left(id) => format!("evicted {id}\n"),
    };
    let _ = io::stdout().write_all(changes.iter().map(line).collect::<String>().as_bytes());
}
