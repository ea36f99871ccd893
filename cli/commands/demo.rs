//! `eddy demo`

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use clap::Args;
use eddy_broker::{Server, Settings};
use eddy_client::{Client, Delivery, Filter, Item, Subscription};

use crate::outcome::{Outcome, Stop};
use crate::terminal::count;

/// Start a small overlay on this machine, show what it does, check the counts, and exit
#[derive(Args)]
#[command(after_help = "Example:\n  eddy demo")]
pub struct Demo {}

const READINGS: u32 = 10_000;
const PLACES: [&str; 4] = ["Crete", "Alaska", "Chile", "Honshu"];

/// Far longer than the demo takes. It is there so that a fault ends in an error and not a hang.
const TIMEOUT: Duration = Duration::from_secs(30);

macro_rules! say {
    ($($text:tt)*) => { writeln!(io::stdout(), $($text)*)? };
}

impl Demo {
    pub async fn run(self) -> Outcome {
        let outcome = tokio::time::timeout(TIMEOUT, show()).await;
        outcome.map_err(|_| Stop::failed("the demo timed out waiting for items"))?
    }
}

async fn show() -> Outcome {
    let athens = start_broker("athens", &[]).await?;
    let berlin = start_broker("berlin", &[athens]).await?;
    let cairo = start_broker("cairo", &[berlin]).await?;
    let delhi = start_broker("delhi", &[cairo, athens]).await?;
    for broker in [athens, berlin, cairo, delhi] {
        let client = eddy_client::connect(broker).await?;
        while client.status().await?.brokers.len() < 4 {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }
    say!("Four brokers are linked in a ring on loopback: athens, berlin, cairo, delhi.");

    say!("\n1. Filtering. Items go only where a filter wants them.");
    let mut strong = subscribe(cairo, "mag >= 4.5").await?;
    let mut cretan = subscribe(delhi, "place = 'Crete' AND depth < 20").await?;
    let feed = eddy_client::connect(athens).await?;
    publish(&feed, 0..READINGS).await?;
    say!("   athens publishes {}", count(READINGS, "earthquake reading"));
    for (name, subscription) in [("cairo", &mut strong), ("delhi", &mut cretan)] {
        let filter = subscription.filter().clone();
        check(name, &receive(subscription).await?, &filter)?;
    }
    for link in feed.status().await?.links {
        say!("   athens sent {} toward {}", count(link.traffic.items_sent, "item"), link.peer);
    }

    say!("\n2. A late joiner. It was not there, and the caches answer it.");
    let filter = Filter::parse("mag >= 6")?;
    let late = eddy_client::connect(berlin).await?;
    let mut past = late.request(&filter).await?.collect().await?.items;
    past.sort_by_key(Delivery::id);
    check("berlin", &past, &filter)?;

    roam(&feed, [cairo, berlin, delhi]).await?;

    say!("\nEvery count is right. Next, a terminal each:");
    say!("   eddy broker\n   eddy sub 'mag >= 4.5'\n   eddy pub mag=5.1 place=Crete");
    Ok(())
}

async fn roam(feed: &Client, [first, second, third]: [SocketAddr; 3]) -> Outcome {
    const THIRD: u32 = READINGS / 3;
    say!("\n3. A roaming subscriber. It misses nothing while it is away, or on the move.");
    let phone = eddy_client::connect(first).await?;
    let alaskan = phone.subscribe("place = 'Alaska' AND mag >= 3").await?;
    say!("   a phone at {} subscribes to  {}  and detaches", phone.broker_name(), alaskan.filter());
    let token = phone.detach().await?;
    publish(feed, 0..THIRD).await?;

    let (phone, mut subscriptions) = eddy_client::resume(second, token).await?;
    say!("   it resumes at {}", phone.broker_name());
    let (published, moved) = tokio::join!(publish(feed, THIRD..READINGS), phone.move_to(third));
    published.and(Ok(moved?))?;
    say!("   it moves to {} in mid-stream", phone.broker_name());
    let items = receive(&mut subscriptions[0]).await?;
    check("the phone", &items, alaskan.filter())
}

async fn publish(feed: &Client, numbers: Range<u32>) -> Outcome {
    for number in numbers {
        feed.publish(reading(number)).await?;
    }
    Ok(feed.flush().await?)
}

async fn start_broker(name: &str, peers: &[SocketAddr]) -> Outcome<SocketAddr> {
    let mut settings = Settings::default();
    settings.name = name.into();
    settings.listen = "127.0.0.1:0".into();
    settings.peers = peers.iter().map(SocketAddr::to_string).collect();
    let server = Server::bind(settings).await.map_err(Stop::failed)?;
    let address = server.address();
    tokio::spawn(server.run(std::future::pending()));
    Ok(address)
}

async fn subscribe(broker: SocketAddr, filter: &str) -> Outcome<Subscription> {
    let client: Client = eddy_client::connect(broker).await?;
    let subscription = client.subscribe(filter).await?;
    say!("   {} subscribes to  {filter}", client.broker_name());
    Ok(subscription)
}

/// A made-up reading. Strong ones are rare, as they are in life.
fn reading(number: u32) -> Item {
    let scrambled = number.wrapping_mul(2_654_435_761) >> 8;
    let tenths = (scrambled % 9) * (scrambled / 9 % 10);
    Item::new()
        .with("n", number)
        .with("mag", f64::from(tenths) / 10.0)
        .with("depth", scrambled / 90 % 100)
        .with("place", PLACES[scrambled as usize / 9000 % PLACES.len()])
}

/// The readings that match, found with no broker involved.
fn expected(filter: &Filter) -> Vec<Item> {
    (0..READINGS).map(reading).filter(|item| filter.matches(item.attributes())).collect()
}

async fn receive(subscription: &mut Subscription) -> Outcome<Vec<Delivery>> {
    let mut items = Vec::new();
    for _ in expected(subscription.filter()) {
        let event = subscription.next().await.ok_or_else(|| Stop::failed("a stream ended"))?;
        items.push(event.into_item().map_err(Stop::failed)?);
    }
    Ok(items)
}

/// Checks that `items` are the readings that match, each once and in order, and says so.
fn check(who: &str, items: &[Delivery], filter: &Filter) -> Outcome {
    let expected = expected(filter);
    let (got, wanted) = (count(items.len(), "item"), count(expected.len(), "item"));
    let expected = expected.iter().map(|item| item.attributes().view());
    let (false, true) = (items.is_empty(), items.iter().map(Delivery::attributes).eq(expected))
    else {
        return Err(Stop::failed(format_args!("{who} got {got}, and not the {wanted} that match")));
    };
    let mut sources = BTreeMap::<String, usize>::new();
    items.iter().for_each(|item| *sources.entry(item.source().to_string()).or_default() += 1);
    let sources: Vec<_> =
        sources.iter().map(|(source, items)| format!("{items} {source}")).collect();
    say!("   {who} got all {got} with  {filter}  ({})", sources.join(", "));
    Ok(())
}
