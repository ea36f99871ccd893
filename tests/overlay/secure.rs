//! Overlays with TLS and users. A user's token is its name.

use eddy_broker::Settings;
use eddy_client::status::Status;
use eddy_client::{Authority, Builder, Client};
use eddy_lab::deploy::Signer;
use eddy_protocol::AccessToken;

use crate::harness::Broker;
use crate::support::soon;

pub const USERS: [(&str, &str); 4] = [
    ("admin", "publish = true\nreceive = true\nstatus = true\nstores = true"),
    ("alaska", "receive = \"net = 'ak'\""),
    ("sensor", "publish = \"net = 'ak' OR net = 'hv'\""),
    ("watcher", "status = true"),
];

/// Settings from a document, with these users.
pub fn settings(document: &str, users: &[(&str, &str)]) -> Settings {
    let entry = |(name, rights): &(&str, &str)| {
        let hash = AccessToken::new(name).hash();
        format!("[[users]]\nname = '{name}'\ntoken_hash = '{hash}'\n{rights}\n")
    };
    let mut settings = Settings::default();
    let users = String::from_iter(users.iter().map(entry));
    settings.apply_toml(&format!("listen = '127.0.0.1:0'\n{document}\n{users}")).unwrap();
    settings
}

/// An authority, and a certificate from it that any broker on loopback can use.
pub struct TestAuthority(pub tempfile::TempDir);

impl TestAuthority {
    pub fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let [cert, key] = ["cert.pem", "key.pem"].map(|name| folder.path().join(name));
        Signer::open(folder.path()).unwrap().issue(&[], &cert, &key).unwrap();
        Self(folder)
    }

    pub fn settings(&self, name: &str, peers: &[&Broker], document: &str) -> Settings {
        let mut settings = settings(document, &USERS);
        settings.name = name.into();
        settings.peers = peers.iter().map(|peer| peer.address.clone()).collect();
        let file = |name| Some(self.0.path().join(name));
        let tls = &mut settings.tls;
        (tls.cert, tls.key, tls.ca) = (file("cert.pem"), file("key.pem"), file("ca.pem"));
        settings
    }

    /// A broker, once it is linked with its peers.
    pub async fn start(&self, name: &str, peers: &[&Broker], document: &str) -> Broker {
        let broker = Broker::with(self.settings(name, peers, document)).await;
        for one in peers.iter().copied().chain([&broker]) {
            until_status(one, |status| status.brokers.len() > peers.len()).await;
        }
        broker
    }

    pub fn builder(&self, broker: &Broker, user: &str) -> Builder {
        let authority = Authority::load(self.0.path().join("ca.pem")).unwrap();
        Client::builder().broker(&broker.address).tls(&authority).access_token(user)
    }

    pub async fn client(&self, broker: &Broker, user: &str) -> Client {
        self.builder(broker, user).connect().await.unwrap()
    }
}

/// Waits until a broker's status passes a test, with no need of a connection to it.
pub async fn until_status(broker: &Broker, test: impl Fn(&Status) -> bool) -> Status {
    soon(async {
        loop {
            match broker.handle.status() {
                status if test(&status) => return status,
                _ => tokio::time::sleep(std::time::Duration::from_millis(5)).await,
            }
        }
    })
    .await
}

/// Publishes each number twice: first for California, and then for Alaska.
pub async fn publish_pairs(client: &Client, numbers: std::ops::Range<i64>) {
    for n in numbers {
        for (net, n) in [("ci", -n - 1), ("ak", n)] {
            client.publish(crate::harness::item(n).with("net", net)).await.unwrap();
        }
    }
    soon(client.flush()).await.unwrap();
}
