//! What a broker's process needs around the broker: a log, room for connections, and a pid file.

use std::fs::{File, TryLockError};
use std::io::{self, IsTerminal, Write};
use std::path::Path;
use std::time::Duration;

use eddy_broker::Settings;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::outcome::{Outcome, Stop};

/// Lines are written by a thread of their own, and dropped if it falls far behind: a log that
/// nobody reads must not stop the broker.
pub fn start_logging(settings: &Settings) -> Outcome<WorkerGuard> {
    let targets: Targets =
        settings.log.parse().map_err(|error| Stop::bad_input(format_args!("log: {error}")))?;
    let (writer, guard) =
        NonBlockingBuilder::default().buffered_lines_limit(4096).finish(io::stderr());
    let lines = tracing_subscriber::fmt::layer().with_writer(writer);
    let lines = if settings.is_log_json {
        lines.json().flatten_event(true).with_current_span(false).with_span_list(false).boxed()
    } else {
        let in_colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
        lines.with_target(false).with_ansi(in_colour).boxed()
    };
    tracing_subscriber::registry().with(lines).with(targets).init();
    Ok(guard)
}

/// Most systems allow a process 1,024 open files until it asks for more.
pub fn raise_open_file_limit(connections: usize) {
    const OTHER_FILES: u64 = 64;
    let wanted = connections as u64 + OTHER_FILES;
    match rlimit::increase_nofile_limit(wanted) {
        Ok(allowed) if allowed >= wanted => {}
        Ok(allowed) => tracing::info!("the system allows {allowed} open files, and so connections"),
        Err(error) => tracing::warn!("cannot raise the limit on open files: {error}"),
    }
}

/// The file stays locked until what this returns is dropped, and so tells a live pid from a stale one.
pub fn hold_pid_file(path: &Path) -> Outcome<File> {
    /// Whoever looks at the file locks it for a moment too.
    const ATTEMPTS: usize = 20;
    let hold = || {
        let mut file = File::options().create(true).truncate(false).write(true).open(path)?;
        for _ in 0..ATTEMPTS {
            match file.try_lock() {
                Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(10)),
                locked => {
                    locked?;
                    file.set_len(0)?;
                    return file
                        .write_all(format!("{}\n", std::process::id()).as_bytes())
                        .map(|()| file);
                }
            }
        }
        Err(io::Error::other("another broker is running with this pid file"))
    };
    hold().map_err(|error: io::Error| Stop::failed(format_args!("{}: {error}", path.display())))
}
