//! The runtimes that commands run on, and the signals that end them.

use std::io;

use tokio::runtime::Builder;

use crate::outcome::{Outcome, Stop};
use crate::terminal::note;

/// Runs a command on this thread, where it may block on files and pipes, and its connection on
/// another, which goes on answering the broker meanwhile.
pub fn for_client(command: impl Future<Output = Outcome>) -> Outcome {
    run(Builder::new_multi_thread().worker_threads(1), command)
}

/// Runs a broker on so many threads. The default leaves half of the cores to the kernel's network stack, the disk's threads and
/// clients on the same machine.
pub fn for_broker(threads: Option<usize>, broker: impl Future<Output = Outcome>) -> Outcome {
    /// Routing is done by one thread at a time, so more would mostly wait.
    const MOST_BY_DEFAULT: usize = 8;
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    match threads.unwrap_or((cores / 2).clamp(1, MOST_BY_DEFAULT)) {
        1 => on_this_thread(broker),
        threads => run(Builder::new_multi_thread().worker_threads(threads), broker),
    }
}

/// Runs a command on this thread alone.
pub fn on_this_thread(command: impl Future<Output = Outcome>) -> Outcome {
    run(&mut Builder::new_current_thread(), command)
}

/// Runs a command on every core, so that a benchmark is not limited by its own client.
pub fn on_every_core(command: impl Future<Output = Outcome>) -> Outcome {
    run(&mut Builder::new_multi_thread(), command)
}

fn run(builder: &mut Builder, command: impl Future<Output = Outcome>) -> Outcome {
    let runtime = builder.enable_all().build().map_err(cannot_start)?;
    let outcome = runtime.block_on(command);
    // A name that is still being resolved must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

fn cannot_start(error: io::Error) -> Stop {
    Stop::failed(format_args!("cannot start: {error}"))
}

/// Raises the limit on open files. A failure is ignored, since opening a socket then reports it.
pub fn allow_many_files() {
    let _ = rlimit::increase_nofile_limit(u64::MAX);
}

/// How to start brokers as copies of this program. Each needs several file descriptors here.
pub fn launch() -> Outcome<eddy_deploy::Launch> {
    allow_many_files();
    Ok(eddy_deploy::Launch {
        program: std::env::current_exe().map_err(cannot_start)?,
        ..Default::default()
    })
}

/// Completes at SIGINT or SIGTERM. They are caught from this call on, and not from the first poll.
#[cfg(unix)]
pub fn interrupted() -> Outcome<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut interrupt = signal(SignalKind::interrupt()).map_err(cannot_start)?;
    let mut terminate = signal(SignalKind::terminate()).map_err(cannot_start)?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

/// Completes at Ctrl-C.
#[cfg(windows)]
pub fn interrupted() -> Outcome<impl Future<Output = ()>> {
    let mut interrupt = tokio::signal::windows::ctrl_c().map_err(cannot_start)?;
    Ok(async move { _ = interrupt.recv().await })
}

/// Completes when the terminal is closed. Without one, as under `nohup`, SIGHUP is left as it is.
fn hung_up() -> Outcome<impl Future<Output = ()>> {
    #[cfg(unix)]
    let hang_up = {
        use std::io::IsTerminal;

        use tokio::signal::unix::{SignalKind, signal};
        let hang_up = io::stderr().is_terminal().then(|| signal(SignalKind::hangup()));
        hang_up.transpose().map_err(cannot_start)?
    };
    Ok(async move {
        #[cfg(unix)]
        if let Some(mut hang_up) = hang_up {
            hang_up.recv().await;
            return;
        }
        std::future::pending().await
    })
}

/// Like [`interrupted`], for a command that may be blocked on a full pipe and so never poll the
/// future. If it has not finished soon after the signal, the process exits.
pub fn interrupted_with_forced_exit() -> Outcome<impl Future<Output = ()>> {
    const GRACE: std::time::Duration = std::time::Duration::from_secs(3);
    let (signal, hang_up) = (interrupted()?, hung_up()?);
    let (tell, told) = tokio::sync::oneshot::channel();
    tokio::spawn(async move {
        tokio::select! {
            () = signal => {}
            () = hang_up => {}
        }
        let _ = tell.send(());
        tokio::time::sleep(GRACE).await;
        note("error: interrupted while nobody was reading the output");
        std::process::exit(1);
    });
    Ok(async move { _ = told.await })
}

/// Completes at the end of standard input.
pub async fn input_closed() {
    let _ = tokio::task::spawn_blocking(|| io::copy(&mut io::stdin(), &mut io::sink())).await;
}

/// Completes when standard output is a pipe whose reader has gone. A write would show that too,
/// but the next may be long in coming.
pub async fn output_closed() {
    #[cfg(unix)]
    {
        use std::os::fd::AsFd;

        use tokio::io::Interest;
        use tokio::net::unix::pipe::Sender;
        // The checked constructor would make the output non-blocking. This one only watches it.
        let copy = io::stdout().as_fd().try_clone_to_owned();
        if let Ok(output) = copy.and_then(Sender::from_owned_fd_unchecked)
            && output.ready(Interest::ERROR).await.is_ok()
        {
            return;
        }
    }
    std::future::pending().await
}

/// Makes a write beyond the process's limit on file sizes fail, as on a full disk, and not kill it.
pub fn ignore_file_size_signal() -> Outcome {
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        const SIGXFSZ: i32 = 25;
        drop(signal(SignalKind::from_raw(SIGXFSZ)).map_err(cannot_start)?);
    }
    Ok(())
}

/// Calls `reload` at each SIGHUP, for ever. The signal is caught from this call on.
pub fn on_hang_up(mut reload: impl FnMut()) -> Outcome<impl Future<Output = ()>> {
    #[cfg(unix)]
    let mut hang_ups = {
        use tokio::signal::unix::{SignalKind, signal};
        signal(SignalKind::hangup()).map_err(cannot_start)?
    };
    Ok(async move {
        #[cfg(unix)]
        while hang_ups.recv().await.is_some() {
            reload();
        }
        std::future::pending().await
    })
}
