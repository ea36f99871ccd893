//! The cases, each with its load and the systems that take part.

use anyhow::Result;

use crate::flights::{self, Kind};
use crate::load::Load;
use crate::matching::Work;
use crate::stream::{latency, latency_under_load, run_flat_out, singles, throughput};
use crate::systems::System;
use crate::systems::eddy::Eddy;
use crate::systems::nats::Nats;
use crate::systems::relay::Relay;
use crate::systems::zenoh::Zenoh;
use crate::table::{Better, Contest};
use crate::{Plan, Programs, durable, late, replicated};

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Case {
    One,
    Eight,
    Across,
    Far,
    Farther,
    Publishers,
    Subscribers,
    Filters,
    Latency,
    Loaded,
    Selective,
    Large,
    Tls,
    Threads,
    Late,
    Durable,
    Copies,
    Work,
    Calls,
    Latest,
    Matching,
}

const MILLION: Load = Load { count: 1_000_000, ..Load::PLAIN };

const FAR: Load = Load { count: 200_000, size: 1000, hops: 1, is_far: true, ..Load::PLAIN };

impl Case {
    pub async fn run(self, plan: &Plan) -> Result<()> {
        let (label, load) = match self {
            Self::One => ("One subscriber", Load::PLAIN),
            Self::Eight => {
                ("Eight subscribers", Load { count: 500_000, subscribers: 8, ..Load::PLAIN })
            }
            Self::Across => ("Across two brokers", Load { hops: 1, ..Load::PLAIN }),
            Self::Far => ("One long link", FAR),
            Self::Farther => ("Three long links", Load { hops: 3, ..FAR }),
            Self::Selective => {
                ("1% wanted, across two", Load { every: 100, hops: 1, ..Load::PLAIN })
            }
            Self::Large => ("64 KiB bodies", Load { count: 20_000, size: 64 << 10, ..Load::PLAIN }),
            Self::Tls => ("TLS", Load { is_encrypted: true, ..Load::PLAIN }),
            Self::Subscribers => (
                "1,000 subscribers with a filter each",
                Load { subscribers: 1000, keys: 1000, ..MILLION },
            ),
            Self::Filters => {
                ("100,000 filters", Load { subscribers: 10, keys: 100_000, ..MILLION })
            }
            Self::Publishers => return many_publishers(plan).await,
            Self::Loaded => return under_load(plan).await,
            Self::Latency => return when_idle(plan).await,
            Self::Threads => return routing_share(plan).await,
            Self::Late => return late_joiner(plan).await,
            Self::Durable => return to_disk(plan).await,
            Self::Copies => return two_copies(plan).await,
            Self::Work => return work_queue(plan).await,
            Self::Calls => return round_trips(plan).await,
            Self::Latest => return last_values(plan).await,
            Self::Matching => return matching(plan).await,
        };
        let mut contest =
            Contest::of_eddy(plan, async |programs| rate::<Eddy>(programs, load).await)
                .with("nats", || rate::<Nats>(&plan.programs, load));
        // With 100,000 keys, a round of Zenoh takes over a minute.
        if !load.is_encrypted && load.keys <= 1000 {
            contest = contest.with("zenoh", || rate::<Zenoh>(&plan.programs, load));
        }
        if !load.is_encrypted && load.keys == 1 {
            contest = contest.with("relay", || rate::<Relay>(&plan.programs, load));
        }
        contest.run(plan, Better::More, [&format!("{label}, thousands a second")]).await
    }
}

/// An item counts once for each subscription to its key, whether or not that wants it.
async fn rate<S: System>(programs: &Programs, load: Load) -> Result<[f64; 1]> {
    let copies = load.subscriptions() as f64 / load.keys as f64;
    thousands(throughput::<S>(programs, load)).await.map(|[n]| [n * copies])
}

async fn many_publishers(plan: &Plan) -> Result<()> {
    let (programs, load) =
        (&plan.programs, Load { count: 200_000, publishers: 1000, ..Load::PLAIN });
    let contest =
        Contest::of_eddy(plan, async |programs| thousands(singles::<Eddy>(programs, load)).await)
            .with("nats", || thousands(singles::<Nats>(programs, load)))
            .with("zenoh", || thousands(singles::<Zenoh>(programs, load)));
    contest.run(plan, Better::More, ["1,000 publishers of single items, thousands a second"]).await
}

/// Every system gets the same rate: half the median of three rounds of NATS, flat out.
async fn under_load(plan: &Plan) -> Result<()> {
    let (programs, mut rates) = (&plan.programs, [0.0; 3]);
    for rate in &mut rates {
        *rate = throughput::<Nats>(programs, MILLION).await?;
    }
    rates.sort_by(f64::total_cmp);
    let rate = rates[1] / 2.0;
    let contest = Contest::of_eddy(plan, async |programs| {
        latency_under_load::<Eddy>(programs, MILLION, rate).await
    })
    .with("nats", || latency_under_load::<Nats>(programs, MILLION, rate))
    .with("zenoh", || latency_under_load::<Zenoh>(programs, MILLION, rate));
    let label =
        |percent| format!("Latency p{percent} at {:.0} thousand a second, µs", rate / 1000.0);
    contest.run(plan, Better::Less, [&label(50), &label(99)]).await
}

async fn thousands(rate: impl Future<Output = Result<f64>>) -> Result<[f64; 1]> {
    Ok([rate.await? / 1000.0])
}

async fn when_idle(plan: &Plan) -> Result<()> {
    let (programs, load) = (&plan.programs, Load { count: 2000, ..Load::PLAIN });
    let contest = Contest::of_eddy(plan, async |programs| latency::<Eddy>(programs, load).await)
        .with("nats", || latency::<Nats>(programs, load))
        .with("zenoh", || latency::<Zenoh>(programs, load))
        .with("zenoh low-latency", || latency::<Zenoh<true>>(programs, load))
        .with("relay", || latency::<Relay>(programs, load));
    contest.run(plan, Better::Less, ["Latency p50, µs", "Latency p99, µs"]).await
}

/// Items are matched outside the lock only if there are several threads, so the broker gets at least two.
async fn routing_share(plan: &Plan) -> Result<()> {
    let load = Load { subscribers: 8, is_encrypted: true, ..Load::PLAIN };
    let programs =
        Programs { threads: plan.programs.threads.max(Some(2)), ..plan.programs.clone() };
    let round = || async {
        let (rate, eddy) = run_flat_out::<Eddy>(&programs, load).await?;
        Ok([rate * load.subscribers as f64 / 1000.0, eddy.routing_share().await?])
    };
    let labels = [
        "TLS and eight subscribers, thousands a second",
        "Routing's share of the broker's processor time, %",
    ];
    Contest::default().with("eddy", round).run(plan, Better::Less, labels).await
}

async fn late_joiner(plan: &Plan) -> Result<()> {
    let contest =
        Contest::of_eddy(plan, async |programs| thousands(late::eddy(programs, MILLION)).await)
            .with("jetstream push", || thousands(late::pushed(&plan.programs, MILLION)))
            .with("jetstream pull", || thousands(late::pulled(&plan.programs, MILLION)));
    contest.run(plan, Better::More, ["A late joiner, thousands a second"]).await
}

async fn to_disk(plan: &Plan) -> Result<()> {
    // A sync for each item is so slow that a hundredth of them is plenty.
    let (programs, few) = (&plan.programs, Load { count: 10_000, ..MILLION });
    let contest =
        Contest::of_eddy(plan, async |programs| thousands(durable::eddy(programs, MILLION)).await)
            .with("jetstream", || thousands(durable::jetstream(programs, MILLION, "2m")))
            .with("jetstream syncing each", || {
                thousands(durable::jetstream(programs, few, "always"))
            });
    contest.run(plan, Better::More, ["To disk, thousands a second"]).await
}

async fn two_copies(plan: &Plan) -> Result<()> {
    let eddy = async |programs: &Programs| thousands(replicated::eddy(programs, MILLION)).await;
    let contest = Contest::of_eddy(plan, eddy)
        .with("jetstream", || thousands(replicated::jetstream(&plan.programs, MILLION)));
    contest.run(plan, Better::More, ["Two copies, thousands a second"]).await
}

async fn work_queue(plan: &Plan) -> Result<()> {
    const JOBS: Load = Load { count: 200_000, ..Load::PLAIN };
    let contest =
        Contest::of_eddy(plan, async |programs| thousands(crate::work::eddy(programs, JOBS)).await)
            .with("jetstream", || thousands(crate::work::jetstream(&plan.programs, JOBS)));
    contest.run(plan, Better::More, ["A work queue, thousands a second"]).await
}

async fn round_trips(plan: &Plan) -> Result<()> {
    const CALLS: Load = Load { count: 10_000, ..Load::PLAIN };
    let contest =
        Contest::of_eddy(plan, async |programs| crate::calls::eddy(programs, CALLS).await)
            .with("nats", || crate::calls::nats(&plan.programs, CALLS));
    contest
        .run(plan, Better::Less, ["A call's round trip p50, µs", "A call's round trip p99, µs"])
        .await
}

async fn last_values(plan: &Plan) -> Result<()> {
    const UPDATES: Load = Load { count: 10_000_000, ..Load::PLAIN };
    let labels = [
        "Last values, µs an update",
        "Last values, MB on disk",
        "Last values, ms for a late joiner",
    ];
    Contest::of_eddy(plan, async |programs| crate::latest::eddy(programs, UPDATES).await)
        .run(plan, Better::Less, labels)
        .await
}

async fn matching(plan: &Plan) -> Result<()> {
    let flights = flights::load(plan.flights.as_deref())?;
    for kind in [Kind::Conjunctions, Kind::Ranges, Kind::Prefixes, Kind::Alternatives] {
        let work = Work::new(kind, &flights)?;
        let mut contest = Contest::default().with("eddy", || async { work.eddy() });
        if !matches!(kind, Kind::Prefixes) {
            contest = contest.with("a-tree", || async { work.a_tree() });
        }
        let matching = format!("{kind:?} ({:.0} matches), µs an item", work.mean_matches());
        contest.run(plan, Better::Less, [&matching, &format!("{kind:?}, ms to build")]).await?;
    }
    Ok(())
}
