//! Finding a client's session, and taking it over from any earlier connection at any broker.
//!
//! 1. Look up the session's latest record.
//! 2. Resume the broker's session from it, which closes the earlier connections within reach.
//! 3. If the record is open, wait for its holder to write a closed one.
//! 4. If a later record has come, resume again from that.

use std::time::Duration;

use eddy_client::machine::Options;
use eddy_client::relay::{Relay, Resume};
use eddy_protocol::Timestamp;
use tokio::time::{Instant, sleep, timeout};

use super::device::Device;
use super::directory::Watch;
use super::fault::{Code, Fault, Outcome};

use super::record::Record;
use super::subscriptions::selector_of;

/// Messages are passed on as they come, so few need to wait each way.
const BUFFER_BYTES: usize = 512 << 10;

/// How often to check that the holder of an open record is still running.
const HOLDER_POLL: Duration = Duration::from_millis(100);

/// How long a lost holder's neighbours get to offer their copy of its last records.
const COPY_WAIT: Duration = Duration::from_millis(250);

pub(super) struct Taken {
    pub relay: Relay,
    /// The session that goes on, if one does.
    pub resumed: Option<Record>,
    /// Whether a record says that there is a session, resumed or not.
    pub has_live_record: bool,
}

/// Begins a session whose client id the gateway has just made up.
pub(super) async fn begin(device: &Device) -> Outcome<Taken> {
    Ok(Taken { relay: open(device, None).await?, resumed: None, has_live_record: false })
}

pub(super) async fn take_over(
    device: &Device,
    mut watch: Watch,
    is_clean_start: bool,
) -> Outcome<Taken> {
    let resumable = |watch: &Watch| {
        watch
            .latest
            .clone()
            .filter(|record| !is_clean_start && !record.has_expired(Timestamp::now()))
    };

    let (first, after) =
        (resumable(&watch), watch.latest.as_ref().map(|record| record.generation.resumed));
    let mut relay =
        open(device, Some(resume_from(first.as_ref(), after.unwrap_or_default(), device))).await?;
    let is_current = wait_for_closed(device, &mut watch).await?;
    if watch.latest.as_ref().is_some_and(|record| record.generation > relay.generation()) {
        return Err(Fault::new(
            Code::SessionTakenOver,
            "a later connection has the same client id",
        ));
    }
    let resumed = resumable(&watch);
    if resumed.as_ref().map(Record::rank) != first.as_ref().map(Record::rank) {
        relay =
            open(device, Some(resume_from(resumed.as_ref(), relay.generation().resumed, device)))
                .await?;
    }

    if let Some(doubt) = watch.doubt.as_ref().filter(|_| !is_clean_start) {
        device.report_gap(doubt);
    }
    let uses_qos_2 = |record: &Record| {
        record.inbound.has_used_qos_2 || record.subscriptions.iter().any(|one| one.qos == 2)
    };
    if !is_current && resumed.as_ref().is_some_and(uses_qos_2) {
        device.report_gap("its last broker did not hand its session over, so QoS 2 may not hold for the last messages");
    }
    let has_live_record = watch.latest.is_some_and(|record| !record.has_expired(Timestamp::now()));
    Ok(Taken { relay, resumed, has_live_record })
}

/// Waits until the latest record is closed, or will not be. Returns whether it is sure to be its holder's last.
async fn wait_for_closed(device: &Device, watch: &mut Watch) -> Outcome<bool> {
    let broker = &device.service.broker;
    let deadline = Instant::now() + broker.settings().limits.handshake;
    loop {
        watch.refresh();
        let Some(holder) = watch.latest.as_ref().and_then(|record| record.holder) else {
            return Ok(true);
        };
        match broker.is_in_run(holder.run) {
            Some(true) if Instant::now() < deadline => {
                _ = timeout(HOLDER_POLL, watch.changed()).await
            }
            // One that has restarted on its data folder still has all that it wrote. One that is just too slow may write more.
            Some(is_running) => return Ok(!is_running),
            None => {
                sleep(if holder.has_copy { COPY_WAIT } else { Duration::ZERO }).await;
                *watch = device.service.directory.watch(&device.keys).await?;
                return Ok(holder.has_copy);
            }
        }
    }
}

fn resume_from(record: Option<&Record>, after: Timestamp, device: &Device) -> Resume {
    let Some(record) = record else {
        return Resume { after, saved: Timestamp::now(), ..Resume::default() };
    };
    let subscriptions = record
        .subscriptions
        .iter()
        .chain(&record.replaced)
        .filter_map(|one| Some((one.id?, selector_of(one, device).ok()?.filter(), one.made)));
    Resume {
        after,
        saved: record.written,
        subscriptions: subscriptions.collect(),
        progress: record.progress.clone(),
    }
}

async fn open(device: &Device, resume: Option<Resume>) -> Outcome<Relay> {
    const LONGEST_NAME_BYTES: usize = 255;
    let id = &device.client_id;
    let options = Options {
        access_token: device.token.clone(),
        name: id[..id.floor_char_boundary(LONGEST_NAME_BYTES)].replace(char::is_control, "?"),
        receive_bytes: BUFFER_BYTES,
        publish_bytes: BUFFER_BYTES,
        ..Options::default()
    };
    Ok(Relay::open(
        device.service.broker.connect(&device.remote),
        options,
        device.keys.secret,
        resume,
    )
    .await?)
}
