//! Publishing and reading numbered items, and subscribing to many filters.

use std::ops::Range;

use eddy_client::{Client, Delivery, Item, Subscription};
use futures_util::{StreamExt, stream};

pub fn item(n: i64, body_bytes: usize) -> Item {
    Item::new().with("n", n).with("x", n % 1000).with("y", n % 997).body(vec![b'x'; body_bytes])
}

pub fn number(item: &Delivery) -> i64 {
    item.get("n").unwrap().as_i64().unwrap()
}

pub async fn publish(client: &Client, numbers: Range<i64>, body_bytes: usize) {
    for n in numbers {
        client.publish(item(n, body_bytes)).await.unwrap();
    }
    client.flush().await.unwrap();
}

/// Checks that the next events are exactly these items, in order.
pub async fn expect(subscription: &mut Subscription, numbers: Range<i64>) {
    for n in numbers {
        assert_eq!(number(&subscription.next().await.unwrap().into_item().unwrap()), n);
    }
}

/// Makes a thousand calls at a time.
pub async fn subscribe_to_all(
    client: &Client,
    filters: impl IntoIterator<Item = String>,
) -> Vec<Subscription> {
    let calls = stream::iter(filters).map(|filter| client.subscribe(filter));
    calls.buffered(1000).map(Result::unwrap).collect().await
}
