//! The backend of real broker processes. The clients share one thread with the runner and the
//! relays.

mod socket;

use std::rc::Rc;
use std::time::Duration;

use eddy_broker::core::CacheChange;
use eddy_client::status::{Details, Status};
use eddy_deploy::internal::{Cluster, ClusterObserver, OverlayChange};
use eddy_deploy::{ClusterError, Launch};
use eddy_protocol::frame::Request;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio::task::{LocalSet, spawn_local};
use tokio::time::Instant;

use super::runner::{Backend, SharedRecording, broker_names, new_recording, run_script};
use super::summary::Replay;
use crate::client::{Call, Client};
use crate::clock::Clock;
use crate::script::Script;
use crate::step::{BrokerChange, LinkChange, Step};

/// The recording, and the instant that its times count from.
#[derive(Clone)]
struct Recorder {
    recording: SharedRecording,
    started: Instant,
    has_requests: bool,
}

struct Live<'a> {
    cluster: &'a Cluster,
    recorder: Recorder,
    clients: Vec<UnboundedSender<Call>>,
}

impl Script {
    /// Replays it on broker processes, which have all ended by the time that this returns.
    /// `progress` is told how far into the script the run has got, and once a time beyond its end
    /// if deliveries or calls are slow to finish.
    pub async fn run(
        &self,
        launch: Launch,
        interrupted: impl Future<Output = ()>,
        progress: &mut dyn FnMut(Duration),
    ) -> Result<Replay, ClusterError> {
        let is_request = |(_, step): &(_, Step)| matches!(step, Step::Client(_, Call::Request(..)));
        let has_requests = self.steps.iter().any(is_request);
        let recorder =
            Recorder { recording: new_recording(self), started: Instant::now(), has_requests };
        let clock = Clock(eddy_protocol::Now {
            wall: eddy_protocol::Timestamp::now(),
            ..Clock::default().0
        });
        let launch = Launch { has_relays: true, ..launch };
        let run = async {
            let mut cluster = Cluster::new(&self.layout, launch, Some(Rc::new(recorder.clone())))?;
            let replay = async {
                cluster.start().await?;
                let mut backend = Live::new(self, &cluster, recorder.clone(), clock);
                run_script(self, &mut backend, &recorder.recording, progress).await
            };
            let outcome = tokio::select! {
                outcome = replay => outcome,
                () = interrupted => Err(ClusterError::Interrupted),
            };
            cluster.end(BrokerChange::Crash).await;
            outcome
        };
        LocalSet::new().run_until(run).await
    }
}

impl<'a> Live<'a> {
    fn new(script: &'a Script, cluster: &'a Cluster, recorder: Recorder, clock: Clock) -> Self {
        let names = broker_names(script);
        let clients = (0..script.clients.len()).map(|number| {
            let (client, (calls, queued)) =
                (Client::new(number, names.clone(), clock), unbounded_channel());
            spawn_local(socket::drive(
                client,
                queued,
                recorder.clone(),
                names.clone(),
                cluster.directory().clone(),
            ));
            calls
        });
        Self { cluster, clients: clients.collect(), recorder }
    }
}

impl Backend for Live<'_> {
    fn time(&self) -> Duration {
        self.recorder.started.elapsed()
    }

    async fn wait_until(&mut self, time: Duration) -> Result<(), ClusterError> {
        if time <= self.time() {
            // A runner that is behind must still yield to the clients.
            tokio::task::coop::consume_budget().await;
            return Ok(());
        }
        tokio::select! {
            () = tokio::time::sleep_until(self.recorder.started + time) => Ok(()),
            failure = self.cluster.failure() => Err(failure),
        }
    }

    fn begin(&mut self) {
        self.cluster.shape_links();
    }

    fn call(&mut self, client: usize, call: Call) {
        self.clients[client].send(call).expect("a client lasts as long as its backend");
    }

    fn change_link(&mut self, link: usize, change: LinkChange) {
        self.cluster.apply(OverlayChange::Link(link, change));
    }

    fn change_broker(&mut self, broker: usize, change: BrokerChange) {
        self.cluster.apply(OverlayChange::Broker(broker, change));
    }

    async fn status(&mut self, broker: usize) -> Option<(Status, Details)> {
        self.cluster.directory().status_with_details(broker).await
    }
}

impl ClusterObserver for Recorder {
    fn note_cache(&self, broker: usize, change: CacheChange) {
        self.recording.borrow_mut().meters.absorption.note(broker, change, self.started.elapsed());
    }

    fn note_end(&self, broker: usize) {
        self.recording.borrow_mut().meters.note_end(broker, self.started.elapsed());
    }

    fn wants_requests(&self) -> bool {
        self.has_requests
    }

    fn note_request(&self, from: usize, to: usize, request: &Request) {
        self.recording.borrow_mut().meters.note_request(from, to, request, self.started.elapsed());
    }
}
