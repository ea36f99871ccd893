//! The random processes that a script can start, and how each expands into steps.
//!
//! Each draws from a generator of its own, so changing one leaves the others' steps as they were.

mod anonymous;
mod churn;
mod clusters;
mod demand;
mod downloads;
mod log;
mod mobility;
mod trace;
mod tracks;

use std::ops::Range;
use std::time::Duration;

use eddy_deploy::topology::Topology;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::Exp1;

pub(crate) use self::anonymous::SHARED_CLIENT_PREFIX;
pub(crate) use self::churn::Failures;
use self::churn::Outages;
pub(crate) use self::clusters::Clusters;
pub(crate) use self::demand::{Demand, TOPIC};
pub(crate) use self::downloads::Downloads;
pub(crate) use self::log::{LoggedRequests, NAME};
pub(crate) use self::mobility::Roaming;
pub(crate) use self::trace::Trace;
pub(crate) use self::tracks::TrackedClients;
use crate::client::{Call, RequestOptions};
use crate::step::{BrokerChange, LinkChange, Payload, Timeline};

type Outcome<T = ()> = Result<T, String>;

pub(crate) struct Workload {
    pub start: Duration,
    pub until: Option<Duration>,
    pub process: Process,
}

pub(crate) enum Process {
    Publishers {
        demand: Demand,
        rate: f64,
        payload: Payload,
    },
    /// Thesis 5.4. `intensity` is the mean number that a broker has for its most popular topic.
    Subscribers {
        demand: Demand,
        intensity: f64,
        stay: Duration,
        request_options: Option<RequestOptions>,
    },
    Requests {
        demand: Demand,
        rate: f64,
        request_options: RequestOptions,
        clusters: Option<Clusters>,
    },
    Downloads(Downloads),
    Roaming(Roaming),
    TrackedClients(TrackedClients),
    LoggedRequests(LoggedRequests),
    LinkChurn {
        failures: Failures,
        fault: LinkChange,
    },
    BrokerChurn {
        failures: Failures,
        fault: BrokerChange,
        among: Vec<usize>,
    },
    ClientChurn {
        trace: Trace,
        demand: Demand,
        departure: Call,
        has_home: bool,
    },
}

/// The state of one workload's expansion into the timeline.
struct Expansion<'a> {
    topology: &'a Topology,
    span: Range<Duration>,
    random: Xoshiro256PlusPlus,
    outages: &'a Outages,
    timeline: &'a mut Timeline,
}

impl Workload {
    /// When it is over, if that does not depend on the script's end.
    pub fn natural_end(&self) -> Option<Duration> {
        self.until.or(match &self.process {
            Process::ClientChurn { trace, .. }
            | Process::BrokerChurn { failures: Failures::Traced(trace), .. } => {
                Some(self.start + trace.length())
            }
            Process::TrackedClients(clients) => {
                Some(self.start.saturating_add(scaled(clients.tracks.length, clients.scale)))
            }
            Process::LoggedRequests(log) => {
                let last = log.requests.last().map_or(0.0, |request| request.time);
                Some(self.start.saturating_add(scaled(last, log.scale)))
            }
            _ => None,
        })
    }
}

/// Adds the steps of workloads to a timeline. An error comes with the line of its workload.
pub(crate) fn expand(
    workloads: &[(usize, Workload)],
    topology: &Topology,
    seed: u64,
    end: Duration,
    timeline: &mut Timeline,
) -> Result<(), (usize, String)> {
    let mut seeds = Xoshiro256PlusPlus::seed_from_u64(seed);
    let seeded = workloads.iter().map(|(line, workload)| (*line, workload, seeds.random()));
    // Brokers fail first, so that nobody is sent to one that is down.
    let (failing, others): (Vec<_>, Vec<_>) = seeded
        .partition(|(_, workload, _)| matches!(workload.process, Process::BrokerChurn { .. }));
    for group in [failing, others] {
        let outages = &Outages::of(timeline, topology);
        for (line, workload, seed) in group {
            let span = workload.start..workload.natural_end().unwrap_or(end).min(end);
            let random = Xoshiro256PlusPlus::seed_from_u64(seed);
            let mut expansion = Expansion { topology, span, random, outages, timeline };
            expansion.run(&workload.process).map_err(|cause| (line, cause))?;
        }
    }
    Ok(())
}

/// The script's time for some seconds of a trace that runs `scale` times as fast.
fn scaled(seconds: f64, scale: f64) -> Duration {
    Duration::try_from_secs_f64(seconds / scale).unwrap_or(Duration::MAX)
}

impl Expansion<'_> {
    fn run(&mut self, process: &Process) -> Outcome {
        match *process {
            Process::Publishers { ref demand, rate, ref payload } => {
                self.publishers(demand, rate, payload)
            }
            Process::Subscribers { ref demand, intensity, stay, request_options } => {
                self.subscribers(demand, intensity, stay, request_options)
            }
            Process::Requests { ref demand, rate, request_options, clusters } => {
                self.requests(demand, rate, request_options, clusters)
            }
            Process::Downloads(ref downloads) => self.downloads(downloads),
            Process::Roaming(ref roaming) => self.roam(roaming),
            Process::TrackedClients(ref clients) => self.follow_tracks(clients),
            Process::LoggedRequests(ref log) => self.follow_log(log),
            Process::LinkChurn { ref failures, fault } => self.churn_links(failures, fault),
            Process::BrokerChurn { ref failures, fault, ref among } => {
                self.churn_brokers(failures, fault, among)
            }
            Process::ClientChurn { ref trace, ref demand, ref departure, has_home } => {
                self.churn_clients(trace, demand, departure, has_home)
            }
        }
    }

    fn seconds(&self) -> f64 {
        (self.span.end - self.span.start).as_secs_f64()
    }

    /// An exponentially distributed time after another, or the end of the span if that is sooner.
    fn after(&mut self, time: Duration, mean_seconds: f64) -> Duration {
        let wait = Duration::try_from_secs_f64(mean_seconds * self.random.sample::<f64, _>(Exp1));
        wait.map_or(Duration::MAX, |wait| time.saturating_add(wait)).min(self.span.end)
    }

    /// The times of a Poisson process over the span.
    fn poisson(&mut self, per_second: f64) -> Outcome<Vec<Duration>> {
        Timeline::check_count(per_second * self.seconds())?;
        let (start, end) = (self.span.start, self.span.end);
        let times =
            std::iter::successors(Some(start), |&time| Some(self.after(time, 1.0 / per_second)));
        Ok(times.skip(1).take_while(|&time| time < end).collect())
    }
}
