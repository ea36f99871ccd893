//! `eddy broker`

use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::path::{Path, PathBuf};

use clap::Args;
use eddy_broker::core::CacheChange;
use eddy_broker::settings::{StoreSpec, parse_address};
use eddy_broker::{Server, Settings, StartError};
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::args::parse_assignment;
use crate::outcome::{Outcome, Stop};
use crate::runtime;
use crate::terminal::note;

/// Run a broker
///
/// Settings are laid over each other: the defaults, the file, EDDY_* variables, then flags.
/// SIGTERM or Ctrl-C stops the broker once it has passed on what it holds.
#[derive(Args)]
#[command(after_help = "\
Example, two linked brokers:
  eddy broker --name a --listen 127.0.0.1:7440
  eddy broker --name b --listen 127.0.0.1:7441 --peer 127.0.0.1:7440 --store '' --data-dir data")]
pub struct Broker {
    /// A TOML file of settings
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Its name, which no other broker in the overlay may have [default: HOSTNAME:PORT]
    #[arg(long)]
    name: Option<String>,
    /// Where to listen for clients and peers. Port 0 picks one [default: 127.0.0.1:7440]
    #[arg(long, value_name = "HOST:PORT", value_parser = parse_address)]
    listen: Option<String>,
    /// A broker to link with. May repeat, and any shape of overlay will do
    #[arg(long, value_name = "HOST:PORT", value_parser = parse_address, value_delimiter = ',')]
    peer: Vec<String>,
    /// Keep every item that matches this filter, and answer requests for them. '' is all. May repeat
    #[arg(long, value_name = "FILTER")]
    store: Vec<String>,
    /// Keep stores, the journal and detached sessions in this folder, so that they outlast the broker
    #[arg(long, value_name = "FOLDER")]
    data_dir: Option<PathBuf>,
    /// Any setting, such as cache.placement=nrt. May repeat
    #[arg(long, value_name = "KEY=VALUE", value_parser = parse_assignment)]
    set: Vec<(String, String)>,
    /// Stop cleanly when standard input closes, so as not to outlive the program that started it
    #[arg(long, hide_short_help = true)]
    stop_with_stdin: bool,
    /// Print `cached ID` and `evicted ID` as items come and go. The broker waits for the reader
    #[arg(long, hide_short_help = true)]
    print_cache: bool,
}

impl Broker {
    pub async fn run(self) -> Outcome {
        let (stop_with_stdin, print_cache) = (self.stop_with_stdin, self.print_cache);
        let settings = self.settings()?;
        let _logs = start_logging(&settings.log)?;
        make_room_for_connections(settings.limits.connections);
        let interrupted = runtime::interrupted()?;
        runtime::outlive_file_size_limit()?;
        let mut server = Server::bind(settings).await.map_err(|error| match &error {
            StartError::Listen { cause, .. } if cause.kind() == io::ErrorKind::AddrInUse => Stop::failed(format_args!(
                "{error}\nAnother broker may be running; give this one its own port with --listen."
            )),
            _ => Stop::failed(error),
        })?;
        // A broker is of use whether or not anybody reads this.
        let _ = writeln!(io::stdout(), "listening on {}", server.address());
        if print_cache {
            server.watch_cache(print_changes);
        }
        let shutdown = async {
            tokio::select! {
                () = interrupted => {}
                () = runtime::input_closed(), if stop_with_stdin => {}
            }
        };
        server.run(shutdown).await;
        Ok(())
    }

    fn settings(self) -> Outcome<Settings> {
        let mut settings = Settings::default();
        if let Some(path) = &self.config {
            apply_file(&mut settings, path)
                .map_err(|error| Stop::bad_input(format_args!("{}: {error}", path.display())))?;
        }
        let text = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
        let variables = std::env::vars_os().map(|(name, value)| (text(name), text(value)));
        settings.apply_environment(variables).map_err(Stop::bad_input)?;

        let peers = (!self.peer.is_empty()).then(|| self.peer.join(","));
        let named = [("name", self.name), ("listen", self.listen), ("peers", peers)];
        let named = named.into_iter().filter_map(|(key, value)| Some((key.to_owned(), value?)));
        for (key, value) in self.set.into_iter().chain(named) {
            settings.set(&key, &value).map_err(Stop::bad_input)?;
        }
        settings.data_dir = self.data_dir.or(settings.data_dir);
        for filter in self.store {
            eddy_client::Filter::parse(&filter)?;
            if !settings.stores.iter().any(|store| store.filter == filter) {
                settings.stores.push(StoreSpec { filter, ..StoreSpec::default() });
            }
        }
        settings.check().map_err(Stop::bad_input)?;
        Ok(settings)
    }
}

fn print_changes(changes: &[CacheChange]) {
    let line = |change: &CacheChange| match change {
        CacheChange::Entered(id) => format!("cached {id}\n"),
        CacheChange::Left(id) => format!("evicted {id}\n"),
    };
    let _ = io::stdout().write_all(changes.iter().map(line).collect::<String>().as_bytes());
}

fn apply_file(settings: &mut Settings, path: &Path) -> Result<(), Box<dyn std::error::Error>> {
    const LARGEST_BYTES: u64 = 4 << 20;
    let mut bytes = Vec::new();
    if File::open(path)?.take(LARGEST_BYTES).read_to_end(&mut bytes)? as u64 == LARGEST_BYTES {
        return Err("this is too large to be a settings file".into());
    }
    let (document, warnings) = eddy_records::decode_text_with_warnings(&bytes)?;
    if !warnings.is_empty() {
        let advice = "its encoding is a guess; save it as UTF-8";
        note(format_args!("warning: {}: the file is not UTF-8, so {advice}", path.display()));
    }
    Ok(settings.apply_toml(&document)?)
}

/// Lines are written by a thread of their own, and dropped if it falls far behind: a log that
/// nobody reads must not stop the broker.
fn start_logging(filter: &str) -> Outcome<WorkerGuard> {
    let targets: Targets =
        filter.parse().map_err(|error| Stop::bad_input(format_args!("log: {error}")))?;
    let (writer, guard) =
        NonBlockingBuilder::default().buffered_lines_limit(4096).finish(io::stderr());
    let in_colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let lines = tracing_subscriber::fmt::layer().with_target(false).with_ansi(in_colour);
    tracing_subscriber::registry().with(lines.with_writer(writer)).with(targets).init();
    Ok(guard)
}

/// Most systems allow a process 1,024 open files until it asks for more.
fn make_room_for_connections(connections: usize) {
    const OTHER_FILES: u64 = 64;
    let wanted = connections as u64 + OTHER_FILES;
    match rlimit::increase_nofile_limit(wanted) {
        Ok(allowed) if allowed >= wanted => {}
        Ok(allowed) => tracing::info!("the system allows {allowed} open files, and so connections"),
        Err(error) => tracing::warn!("cannot raise the limit on open files: {error}"),
    }
}
