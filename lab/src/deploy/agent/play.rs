//! A host's part in a replay.

use std::io;

use tokio::sync::mpsc::unbounded_channel;
use tokio::task::LocalSet;

use super::daemon::Daemon;
use super::{answer, clear, say};
use crate::cluster::{Crew, News};
use crate::deploy::order::Part;
use crate::step::BrokerChange;

/// When the input ends, as it does if the connection is lost, it leaves the host as it found it.
pub(super) async fn play(parts: Vec<Part>) -> io::Result<()> {
    let (sender, mut cues) = unbounded_channel();
    std::thread::spawn(move || {
        let mut cues = io::stdin().lines().map_while(|line| serde_json::from_str(&line.ok()?).ok());
        cues.try_for_each(|cue| sender.send(cue))
    });
    let run = async {
        let mut crew = Crew::default();
        answer(parts.iter().try_for_each(|part| join(&mut crew, part)));
        while let Some(cue) = cues.recv().await {
            crew.cue(cue);
        }
        crew.end(BrokerChange::Crash).await;
    };
    LocalSet::new().run_until(run).await;
    for Part { broker, kit, .. } in &parts {
        let log = Daemon::at(&kit.folder).log_tail(usize::MAX);
        log.into_iter().for_each(|log| say(&(broker, News::Log(log))));
    }
    clear()
}

fn join(crew: &mut Crew, &Part { broker, ref kit, ref links }: &Part) -> io::Result<()> {
    let daemon = Daemon::at(&kit.folder);
    daemon.install(kit)?;
    let mut recipe = daemon.recipe(std::env::current_exe()?);
    recipe.arguments.push("--print-cache".into());
    for (link, address) in links.iter().cloned() {
        let relay = crew.add_relay(link, move || Some(address.clone()), None)?;
        recipe.arguments.push(format!("--peer={relay}").into());
    }
    crew.add_broker(broker, recipe, move |news| say(&(broker, news)));
    Ok(())
}
