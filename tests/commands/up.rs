//! `eddy up`.
#![cfg(target_os = "linux")]

use std::time::Duration;

use nix::sys::signal::Signal;

use crate::process::{numbers, run, spawn};
use crate::support::soon;

/// A process's parent, unless it has ended.
fn parent_of(process: &str) -> Option<u32> {
    let stat = std::fs::read_to_string(format!("/proc/{process}/stat")).ok()?;
    let mut fields = stat.rsplit_once(") ")?.1.split(' ');
    fields.next().filter(|state| *state != "Z")?;
    fields.next()?.parse().ok()
}

#[tokio::test]
async fn its_brokers_are_ready_when_printed_and_end_with_it_however_it_ends() {
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGKILL] {
        let (mut up, mut addresses) = (spawn(&["up", "line", "3", "--delays"]), Vec::new());
        for name in ["b0\t", "b1\t", "b2\t"] {
            addresses.push(up.line().await.strip_prefix(name).unwrap().to_owned());
        }
        let mut sub = spawn(&["sub", "--count", "1", "-b", &addresses[2]]);
        sub.until_it_says("subscribed").await;
        run(&["pub", "n=1", "-b", &addresses[0]]).await.expect(0, "");
        assert_eq!(numbers(&sub.finish().await.lines()), [1]);

        let all = std::fs::read_dir("/proc").unwrap().flatten();
        let all = all.filter_map(|entry| entry.file_name().into_string().ok());
        let brokers = Vec::from_iter(all.filter(|id| parent_of(id) == up.child.id()));
        assert_eq!(brokers.len(), 3);
        up.signal(signal);
        assert_eq!(up.finish().await.code, (signal != Signal::SIGKILL).then_some(0));
        soon(async {
            while brokers.iter().any(|id| parent_of(id).is_some()) {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        })
        .await;
    }
}
