//! Taking a script's steps at their times, on either backend.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use eddy_client::status::{Details, Status};
use eddy_deploy::ClusterError;
use eddy_deploy::internal::has_joined;

use super::connectivity::Connectivity;
use super::measures::Meters;
use super::summary::Replay;
use super::verdict::{Verdict, settling_time, verdict};
use crate::client::{BrokerNames, Call, Record};
use crate::script::Script;
use crate::step::{BrokerChange, LinkChange, Step};

/// How often the runner checks, while it waits for the overlay.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// Once every link is up, link states that are still on their way get this long to arrive.
const FORMING_PAUSE: Duration = Duration::from_millis(300);

const LONGEST_FORMING: Duration = Duration::from_secs(60);

/// The first wait for deliveries after the script's end. It doubles until they have all come.
const DRAIN_PAUSE: Duration = Duration::from_millis(500);

/// Steps that are later than this change what a script means.
const TOLERABLE_LATENESS: Duration = Duration::from_millis(500);

/// What a script runs on: brokers, links, clients and a clock.
pub(super) trait Backend {
    fn time(&self) -> Duration;

    async fn wait_until(&mut self, time: Duration) -> Result<(), ClusterError>;

    /// The overlay has formed, so links take their delays, rates and losses from here on.
    fn begin(&mut self);

    /// A step will be taken at this time.
    fn foresee(&mut self, _time: Duration, _step: &Step) {}
    fn call(&mut self, client: usize, call: Call);

    fn change_link(&mut self, link: usize, change: LinkChange);

    fn change_broker(&mut self, broker: usize, change: BrokerChange);

    /// `None` if the broker is down.
    async fn status(&mut self, broker: usize) -> Option<(Status, Details)>;
}

/// What the backend, its clients and the runner all write into.
pub(super) struct Recording {
    pub record: Record,
    pub meters: Meters,
}

pub(super) type SharedRecording = Rc<RefCell<Recording>>;

pub(super) fn new_recording(script: &Script) -> SharedRecording {
    let (record, meters) = (Record::new(script.clients.len()), Meters::new(&script.layout));
    Rc::new(RefCell::new(Recording { record, meters }))
}

pub(super) fn broker_names(script: &Script) -> BrokerNames {
    Rc::new(script.topology().nodes().iter().map(|node| node.name.clone()).collect())
}

struct Runner<'a, S> {
    script: &'a Script,
    backend: &'a mut S,
    recording: &'a SharedRecording,
    progress: &'a mut dyn FnMut(Duration),
    connectivity: Connectivity<'a>,
    /// The backend's time at the script's zero.
    zero: Duration,
    next_report: Duration,
    lateness: Duration,
}

/// Runs a script on a backend whose brokers have been started. `progress` is called with the
/// script's time, and once with a time beyond its end if the last deliveries are slow.
pub(super) async fn run_script(
    script: &Script,
    backend: &mut impl Backend,
    recording: &SharedRecording,
    progress: &mut dyn FnMut(Duration),
) -> Result<Replay, ClusterError> {
    let (zero, next_report, lateness) = Default::default();
    let connectivity = Connectivity::new(script.topology());
    let mut runner =
        Runner { script, backend, recording, progress, connectivity, zero, next_report, lateness };
    runner.wait_until_formed().await?;
    let steps = runner.set_up_clients().await?;
    steps.iter().for_each(|(time, step)| runner.backend.foresee(runner.zero + *time, step));
    let (warming, measured) =
        steps.split_at(steps.partition_point(|(time, _)| *time < script.warmup));
    runner.take_all(warming, script.warmup).await?;
    runner.read_all_counters().await;
    recording.borrow_mut().meters.begin(runner.zero + script.warmup..runner.zero + script.end);
    runner.take_all(measured, script.end).await?;
    let verdict = runner.drain().await?;
    runner.read_all_counters().await;

    let Recording { record, meters } = &mut *recording.borrow_mut();
    let mut replay = Replay::new(
        script,
        std::mem::take(record),
        (meters, &runner.connectivity),
        verdict,
        runner.zero,
    );
    if runner.lateness > TOLERABLE_LATENESS {
        let late = runner.lateness.as_secs_f64();
        replay.summary.warnings.push(format!("this machine fell {late:.1} s behind the script"));
    }
    Ok(replay)
}

impl<'a, S: Backend> Runner<'a, S> {
    async fn pause(&mut self, length: Duration) -> Result<(), ClusterError> {
        self.backend.wait_until(self.backend.time() + length).await
    }

    async fn wait_until_formed(&mut self) -> Result<(), ClusterError> {
        let (topology, deadline) = (self.script.topology(), self.backend.time() + LONGEST_FORMING);
        for broker in 0..topology.nodes().len() {
            let links = self.connectivity.linked_to(broker).count();
            let brokers =
                self.connectivity.joined_to(broker, Duration::ZERO..Duration::ZERO).count();
            let is_ready = |(status, _)| has_joined(&status, links, brokers);
            while !self.backend.status(broker).await.is_some_and(is_ready) {
                if self.backend.time() > deadline {
                    return Err(ClusterError::Unlinked(self.script.layout.name(broker).into()));
                }
                self.pause(POLL_INTERVAL).await?;
            }
        }
        self.pause(FORMING_PAUSE).await?;
        self.backend.begin();
        Ok(())
    }

    /// Makes the calls to attach and subscribe that clients begin with at time zero, before the
    /// script's clock starts. Returns the other steps.
    async fn set_up_clients(&mut self) -> Result<Vec<&'a (Duration, Step)>, ClusterError> {
        let (mut rest, mut under_way) = (Vec::new(), BTreeSet::new());
        for timed in &self.script.steps {
            match timed {
                (
                    Duration::ZERO,
                    Step::Client(client, call @ (Call::Attach(_) | Call::Subscribe(_))),
                ) if !under_way.contains(client) => {
                    self.backend.call(*client, call.clone());
                    continue;
                }
                (Duration::ZERO, Step::Client(client, _)) => _ = under_way.insert(*client),
                _ => {}
            }
            rest.push(timed);
        }
        let deadline = self.backend.time() + settling_time(self.script);
        self.pause(POLL_INTERVAL).await?;
        while !self.recording.borrow().record.is_idle() && self.backend.time() < deadline {
            self.pause(POLL_INTERVAL).await?;
        }
        // Whatever is published at zero comes after every subscription has returned.
        self.zero = self.backend.time() + Duration::from_millis(1);
        Ok(rest)
    }

    async fn take_all(
        &mut self,
        steps: &[&(Duration, Step)],
        until: Duration,
    ) -> Result<(), ClusterError> {
        for (time, step) in steps {
            self.wait_for(*time).await?;
            match *step {
                Step::Client(client, ref call) => self.backend.call(client, call.clone()),
                Step::Link(link, change) => {
                    // Brokers forget a link's counts when it has been down for a while.
                    if matches!(change, LinkChange::Down | LinkChange::Silent | LinkChange::Up) {
                        for broker in self.script.topology().links()[link].ends {
                            self.read_counters(broker).await;
                        }
                    }
                    self.backend.change_link(link, change);
                    self.connectivity.change_link(link, change, self.backend.time());
                }
                Step::Broker(broker, change) => {
                    if change != BrokerChange::Start {
                        self.read_counters(broker).await;
                    }
                    self.backend.change_broker(broker, change);
                    self.connectivity.change_broker(broker, change, self.backend.time());
                }
            }
        }
        self.wait_for(until).await
    }

    /// Waits for a time of the script.
    async fn wait_for(&mut self, time: Duration) -> Result<(), ClusterError> {
        while self.next_report <= time {
            self.backend.wait_until(self.zero + self.next_report).await?;
            (self.progress)(self.next_report);
            self.next_report += (self.script.end / 1000).max(Duration::from_millis(100));
        }
        self.backend.wait_until(self.zero + time).await?;
        self.lateness = self.lateness.max(self.backend.time().saturating_sub(self.zero + time));
        Ok(())
    }

    async fn read_counters(&mut self, broker: usize) {
        if let Some((status, details)) = self.backend.status(broker).await {
            let Meters { counters, files, .. } = &mut self.recording.borrow_mut().meters;
            files.read(broker, &status, &details);
            counters.read(broker, (&status, &details), self.script.topology());
        }
    }

    async fn read_all_counters(&mut self) {
        for broker in 0..self.script.topology().nodes().len() {
            self.read_counters(broker).await;
        }
    }

    /// Waits until nothing more is to come, or until it should all have come long ago.
    async fn drain(&mut self) -> Result<Verdict, ClusterError> {
        let (began, longest, mut wait) =
            (self.backend.time(), 2 * settling_time(self.script), DRAIN_PAUSE);
        loop {
            self.backend.wait_until(began + wait.min(longest)).await?;
            let record = &self.recording.borrow().record;
            let verdict = verdict(self.script, record, &self.connectivity);
            if verdict.lost == 0 && record.is_idle() || wait >= longest {
                return Ok(verdict);
            }
            if wait == 2 * DRAIN_PAUSE {
                (self.progress)(self.script.end + wait);
            }
            wait *= 2;
        }
    }
}
