//! Running one host's brokers in a replay.

use std::io;

use tokio::sync::mpsc::unbounded_channel;
use tokio::task::LocalSet;

use super::daemon::Daemon;
use super::{answer, remove_folder, send};
use crate::agent_protocol::ReplayBroker;
use crate::processes::{BrokerChange, LinkChange, OverlayChange, ProcessEvent, ProcessGroup};

/// When the input ends, as it does if the connection is lost, this kills the brokers and deletes
/// their files.
pub(super) async fn run(brokers: Vec<ReplayBroker>) -> io::Result<()> {
    let (sender, mut changes) = unbounded_channel();
    std::thread::spawn(move || {
        let mut changes =
            io::stdin().lines().map_while(|line| serde_json::from_str(&line.ok()?).ok());
        changes.try_for_each(|change| sender.send(change))
    });
    let serve = async {
        let mut group = ProcessGroup::default();
        answer(brokers.iter().try_for_each(|replay_broker| add_broker(&mut group, replay_broker)));
        while let Some(change) = changes.recv().await {
            group.apply(change);
        }
        group.end(BrokerChange::Crash).await;
    };
    LocalSet::new().run_until(serve).await;
    for ReplayBroker { broker, broker_files, .. } in &brokers {
        let log = Daemon::at(&broker_files.folder).log_tail(usize::MAX);
        log.into_iter().for_each(|log| send(&(broker, ProcessEvent::Log(log))));
    }
    remove_folder()
}

fn add_broker(
    group: &mut ProcessGroup,
    &ReplayBroker { broker, ref broker_files, ref links, ref down }: &ReplayBroker,
) -> io::Result<()> {
    let daemon = Daemon::at(&broker_files.folder);
    daemon.install(broker_files)?;
    let mut command_line = daemon.command_line(std::env::current_exe()?);
    command_line.arguments.push("--print-cache".into());
    for (link, address) in links.iter().cloned() {
        let relay = group.add_relay(link, move || Some(address.clone()), None)?;
        command_line.arguments.push(format!("--peer={relay}").into());
    }
    down.iter().for_each(|&link| group.apply(OverlayChange::Link(link, LinkChange::Down)));
    group.add_broker(broker, command_line, move |event| send(&(broker, event)));
    Ok(())
}
