//! One client's rate, and the time that `status` takes, beside another client with costly filters.

use std::path::Path;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use eddy_client::{Event, Subscription};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use crate::items::{expect, number, publish, subscribe_to_all};
use crate::processes::Broker;

const ITEMS: i64 = 3_000_000;
const BODY_BYTES: usize = 128;

/// How long the costly client is then read for.
const AFTERWARDS: Duration = Duration::from_secs(10);

fn circle(number: usize) -> String {
    let (x, y) = (2000 + number % 1000, number / 1000);
    format!("(x-{x})*(x-{x})+(y-{y})*(y-{y}) < 4")
}

fn circles(filters: usize, terms: usize) -> Vec<String> {
    let filter =
        |number| Vec::from_iter((number * terms..(number + 1) * terms).map(circle)).join(" OR ");
    (0..filters).map(filter).collect()
}

pub async fn run(binary: &Path) {
    // The last two are as many filters, and as much filter text, as the default limits allow.
    let cases = [
        ("2,000 circles", circles(2000, 1)),
        ("two filters of 1,500 circles", circles(2, 1500)),
        ("199,999 circles", circles(199_999, 1)),
        ("128 filters of 5,800 circles", circles(128, 5800)),
    ];
    for (case, filters) in cases {
        let alone = measure(binary, Vec::new()).await;
        println!("{case}:");
        let beside = measure(binary, filters).await;
        let share = beside / alone;
        println!(
            "  the other got {:.0} thousand items a second, {share:.2} of its rate alone",
            beside / 1000.0
        );
    }
}

/// Items cross a link to the broker that both subscribers use. Returns the plain one's rate.
async fn measure(binary: &Path, filters: Vec<String>) -> f64 {
    let a = Broker::with_defaults(binary, "a", &[]).await;
    let b = Broker::with_defaults(binary, "b", &["--peer", &a.address]).await;
    b.status_when(|status| status.brokers.len() == 2).await;
    let (costly, is_costly) =
        (eddy_client::connect(&b.address).await.unwrap(), !filters.is_empty());
    let plain = eddy_client::connect(&b.address).await.unwrap();
    let mut items = plain.subscribe("n >= 0").await.unwrap();
    let publisher = eddy_client::connect(&a.address).await.unwrap();
    let (watcher, began) = (Watcher::start([&a, &b]), Instant::now());
    let _all = subscribe_to_all(&costly, filters).await;
    let sample = if is_costly { Some(costly.subscribe("x = 0").await.unwrap()) } else { None };
    let (subscribed, while_subscribing) = (began.elapsed(), watcher.stop());

    let (watcher, began) = (Watcher::start([&a, &b]), Instant::now());
    let publishing = tokio::spawn(async move { publish(&publisher, 0..ITEMS, BODY_BYTES).await });
    tokio::spawn(async move { expect(&mut items, 0..ITEMS).await }).await.unwrap();
    let took = began.elapsed();
    publishing.await.unwrap();
    if let Some(mut sample) = sample {
        println!("  it subscribed in {subscribed:.1?}, and {}", read_sample(&mut sample).await);
    }
    let afterwards = watcher.stop();
    if is_costly {
        println!(
            "  the longest status took {while_subscribing:.1?} meanwhile, and {afterwards:.1?} after that"
        );
    }
    ITEMS as f64 / took.as_secs_f64()
}

/// Times `status` at two brokers in turn, and checks that their link is up. It has a thread of its own, so that
/// the other clients' work in this process does not count.
struct Watcher {
    stop: oneshot::Sender<()>,
    thread: JoinHandle<Duration>,
}

impl Watcher {
    fn start(brokers: [&Broker<'_>; 2]) -> Self {
        let (addresses, (stop, mut stopped)) =
            (brokers.map(|one| one.address.clone()), oneshot::channel());
        let watch = async move {
            let (mut clients, mut longest) = (Vec::new(), Duration::ZERO);
            for address in addresses {
                clients.push(eddy_client::connect(address).await.unwrap());
            }
            for client in clients.iter().cycle().take_while(|_| stopped.try_recv().is_err()) {
                let (began, status) = (Instant::now(), client.status().await.unwrap());
                longest = longest.max(began.elapsed());
                assert!(
                    status.links[0].up && status.links[0].error.is_none(),
                    "{:?}",
                    status.links
                );
                sleep(Duration::from_millis(10)).await;
            }
            longest
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        Self { stop, thread: std::thread::spawn(move || runtime.block_on(watch)) }
    }

    /// Returns the longest time.
    fn stop(self) -> Duration {
        self.stop.send(()).unwrap();
        self.thread.join().unwrap()
    }
}

/// Checks that the costly client's one cheap subscription, to every thousandth item, skips only after a gap.
async fn read_sample(sample: &mut Subscription) -> String {
    let (mut next, mut may_skip, mut items, mut gaps) = (0, false, 0, 0);
    let reading = async {
        while next < ITEMS {
            match sample.next().await.unwrap() {
                Event::Gap(_) => (may_skip, gaps) = (true, gaps + 1),
                Event::Item(item) => {
                    assert!(number(&item) == next || may_skip && number(&item) > next);
                    (next, may_skip, items) = (number(&item) + 1000, false, items + 1);
                }
            }
        }
    };
    let state = if timeout(AFTERWARDS, reading).await.is_ok() {
        "has caught up"
    } else {
        "is still behind"
    };
    format!("{state}, with {items} of {} items and {gaps} gaps", ITEMS / 1000)
}
