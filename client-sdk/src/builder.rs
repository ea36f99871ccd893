//! Connecting, with or without options.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use eddy_protocol::transport::{Connector, Stream};
use eddy_protocol::{AccessToken, Clock, DEFAULT_ADDRESS, Secret};

use crate::machine::{Machine, Options, Wake};
use crate::outbox::{self, Folder};
use crate::shared::{Handle, Shared};
use crate::transport::Transport;
use crate::{Authority, Client, Error, Item, Result, Subscription, Token, connection};

/// Connects to the broker at `HOST:PORT`. [`Client::builder`] has the options.
///
/// ```no_run
/// # async fn example() -> eddy_client::Result<()> {
/// let client = eddy_client::connect("127.0.0.1:7440").await?;
/// # Ok(()) }
/// ```
///
/// # Errors
///
/// If no broker answers there.
pub async fn connect(address: impl ToString) -> Result<Client> {
    Client::builder().broker(address).connect().await
}

/// Resumes a session at any broker of the overlay. The subscriptions come in the order in which
/// they were made, and each continues from where it was when the token was made.
///
/// ```no_run
/// # async fn example(client: eddy_client::Client) -> eddy_client::Result<()> {
/// let token = client.detach().await?;
/// let (client, subscriptions) = eddy_client::resume("127.0.0.1:7441", token).await?;
/// # Ok(()) }
/// ```
///
/// # Errors
///
/// If no broker answers there, or the token's secret is wrong. A session that has expired is no
/// error: its subscriptions say so with a gap.
pub async fn resume(address: impl ToString, token: Token) -> Result<(Client, Vec<Subscription>)> {
    Client::builder().broker(address).resume(token).await
}

impl Client {
    /// Starts a client with options.
    ///
    /// ```no_run
    /// # async fn example() -> eddy_client::Result<()> {
    /// let client = eddy_client::Client::builder().broker("127.0.0.1:7441").connect().await?;
    /// # Ok(()) }
    /// ```
    pub fn builder() -> Builder {
        Builder::default()
    }
}

/// A client's options.
///
/// ```no_run
/// # async fn example() -> eddy_client::Result<()> {
/// let client = eddy_client::Client::builder()
///     .brokers(["127.0.0.1:7440", "127.0.0.1:7441"])
///     .receive_buffer(16 << 20)
///     .connect()
///     .await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Builder {
    options: Options,
    transport: Transport,
    outbox: Option<PathBuf>,
    outbox_bytes: Option<u64>,
}

impl Builder {
    /// Adds a broker's `HOST:PORT`. They are tried in order, at first and whenever the connection is
    /// lost. The default is `127.0.0.1:7440`.
    ///
    /// ```
    /// let builder = eddy_client::Client::builder().broker("127.0.0.1:7440").broker("[::1]:7441");
    /// ```
    pub fn broker(mut self, address: impl ToString) -> Self {
        self.options.brokers.push(address.to_string());
        self
    }

    /// Adds several brokers.
    ///
    /// ```
    /// let builder = eddy_client::Client::builder().brokers("a:7440,b:7440".split(','));
    /// ```
    pub fn brokers(self, addresses: impl IntoIterator<Item = impl ToString>) -> Self {
        addresses.into_iter().fold(self, Self::broker)
    }

    /// Encrypts every connection, and takes only brokers whose certificates this authority has signed
    /// for the hosts in their addresses.
    ///
    /// ```no_run
    /// # use eddy_client::{Authority, Client};
    /// let builder = Client::builder().tls(&Authority::load("ca.pem")?);
    /// # Ok::<(), eddy_client::TlsError>(())
    /// ```
    pub fn tls(mut self, authority: &Authority) -> Self {
        self.transport.tls = Some(Connector::new(authority));
        self
    }

    /// The token with which to authenticate at brokers that have users. It leaves this machine only
    /// over [TLS](Self::tls).
    ///
    /// ```no_run
    /// let token = std::fs::read_to_string("ada.token")?;
    /// let builder = eddy_client::Client::builder().access_token(&token);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn access_token(mut self, token: &str) -> Self {
        self.options.access_token = AccessToken::new(token);
        self
    }

    /// Lets the access token leave this machine without TLS, for a network that is itself trusted.
    ///
    /// ```
    /// let builder = eddy_client::Client::builder().access_token("eddy_…").insecure();
    /// ```
    pub fn insecure(mut self) -> Self {
        self.transport.is_trusted = true;
        self
    }

    /// Connects within the process, for Eddy's own HTTP gateway.
    #[doc(hidden)]
    pub fn within_process(mut self, open: impl Fn() -> Stream + Send + Sync + 'static) -> Self {
        self.transport.local = Some(Arc::new(open));
        self
    }

    /// How long each broker has to take the connection, and then to answer. The default is 5 s.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let builder = eddy_client::Client::builder().connect_timeout(Duration::from_secs(1));
    /// ```
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.options.connect_timeout = timeout;
        self
    }

    /// How long looking a broker's name up may take. The default is 30 s. Its addresses are then tried a
    /// quarter of a second apart, and the first to take the connection is used.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let builder = eddy_client::Client::builder().lookup_timeout(Duration::from_secs(2));
    /// ```
    pub fn lookup_timeout(mut self, timeout: Duration) -> Self {
        self.transport.lookup_timeout = Some(timeout);
        self
    }

    /// The idle timeout: how long the broker may be silent before the connection counts as lost.
    /// The broker sends four heartbeats in that time. The default is 30 s, and the least is 500 ms.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let builder = eddy_client::Client::builder().timeout(Duration::from_secs(5));
    /// ```
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.options.timeout = timeout.max(Duration::from_millis(500));
        self
    }

    /// How long to go on trying after the connection is lost, before the client ends. The default
    /// is for ever, and zero turns reconnecting off.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let builder = eddy_client::Client::builder().reconnect_for(Duration::from_secs(60));
    /// ```
    pub fn reconnect_for(mut self, duration: Duration) -> Self {
        self.options.reconnect_for = duration;
        self
    }

    /// How many bytes of live items may wait for the app, over all its subscriptions. Beyond that
    /// the broker holds them, and then holds publishers back. The default is 4 MiB.
    ///
    /// ```
    /// let builder = eddy_client::Client::builder().receive_buffer(64 << 10);
    /// ```
    pub fn receive_buffer(mut self, bytes: usize) -> Self {
        self.options.receive_bytes = bytes.max(1);
        self
    }

    /// How many bytes of published items may wait for the broker's acknowledgement. Beyond that
    /// [`Client::publish`] waits. The default is 4 MiB.
    ///
    /// ```
    /// let builder = eddy_client::Client::builder().publish_buffer(32 << 20);
    /// ```
    pub fn publish_buffer(mut self, bytes: usize) -> Self {
        self.options.publish_bytes = bytes.max(1);
        self
    }

    /// How many bytes of items [`Client::history`] gathers before it returns. The rest of a larger
    /// history comes as the app reads. The default is 256 MiB.
    ///
    /// A broker of the first release cannot stream a history. There a larger one is cut short, and
    /// begins with a gap.
    ///
    /// ```
    /// let builder = eddy_client::Client::builder().history_buffer(1 << 30);
    /// ```
    pub fn history_buffer(mut self, bytes: usize) -> Self {
        self.options.history_bytes = bytes.max(1);
        self
    }

    /// Lowers [`history_buffer`](Self::history_buffer) at brokers that can stream a history, and
    /// streams any that takes over a second to arrive. It is for Eddy's own command line.
    #[doc(hidden)]
    pub fn streamed_history_buffer(mut self, bytes: usize) -> Self {
        self.options.streamed_history_bytes = bytes;
        self
    }

    /// What brokers' logs and [lists](Client::clients) call the client: up to 255 bytes, with no control characters.
    /// Names need not be unique.
    ///
    /// ```
    /// let builder = eddy_client::Client::builder().name("v7");
    /// ```
    pub fn name(mut self, name: &str) -> Self {
        self.options.name = name.into();
        self
    }

    /// An item of up to 64 KiB, which the client's broker publishes if the client is lost and is not back at some broker
    /// within its `session.will_delay`. Closing, detaching and moving do not publish it.
    ///
    /// ```
    /// # use eddy_client::{Client, Item};
    /// let builder = Client::builder().will(Item::new().with("veh", 7).with("online", false));
    /// ```
    pub fn will(mut self, item: impl Into<Item>) -> Self {
        self.options.will = Some(item.into());
        self
    }

    /// Keeps published items in a folder until a broker has acknowledged them. They outlast a crash with their ids and
    /// times, and the next client to use the folder sends them first. One client can use it at a time.
    ///
    /// ```
    /// let builder = eddy_client::Client::builder().outbox("/var/lib/vehicle/outbox");
    /// ```
    pub fn outbox(mut self, folder: impl Into<PathBuf>) -> Self {
        self.outbox = Some(folder.into());
        self
    }

    /// How many bytes of items may wait in the [outbox](Self::outbox). Beyond that [`Client::publish`] waits, or fails if
    /// no broker is in reach. The default is 1 GiB.
    ///
    /// ```
    /// let builder = eddy_client::Client::builder().outbox("outbox").outbox_size(64 << 20);
    /// ```
    pub fn outbox_size(mut self, bytes: u64) -> Self {
        self.outbox_bytes = Some(bytes.max(1));
        self
    }

    /// Publishes under ids that depend only on this secret, for the `Idempotency-Key` of Eddy's own HTTP gateway.
    #[doc(hidden)]
    pub fn idempotent_as(mut self, secret: Secret) -> Self {
        self.options.idempotent_as = Some(secret);
        self
    }

    /// Connects to the first broker that answers.
    ///
    /// ```no_run
    /// # async fn example() -> eddy_client::Result<()> {
    /// let client = eddy_client::Client::builder().connect().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If none does.
    pub async fn connect(self) -> Result<Client> {
        Ok(self.start(None).await?.0)
    }

    /// Returns a client at once, which goes on looking for a broker. Meanwhile [`publish`](Client::publish) queues items,
    /// in the [outbox](Self::outbox) if there is one, and other calls wait.
    ///
    /// ```no_run
    /// # async fn example() -> eddy_client::Result<()> {
    /// let client = eddy_client::Client::builder().outbox("outbox").connect_in_background().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If the outbox cannot be opened, or the name or the will is bad.
    pub async fn connect_in_background(mut self) -> Result<Client> {
        self.options.is_background = true;
        self.connect().await
    }

    /// Resumes a session as [`resume`](Self::resume) does, but returns at once as
    /// [`connect_in_background`](Self::connect_in_background) does.
    ///
    /// ```no_run
    /// # async fn example(token: eddy_client::Token) -> eddy_client::Result<()> {
    /// let (client, subscriptions) = eddy_client::Client::builder().resume_in_background(token).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If the outbox cannot be opened, or the name or the will is bad.
    pub async fn resume_in_background(
        mut self,
        token: Token,
    ) -> Result<(Client, Vec<Subscription>)> {
        self.options.is_background = true;
        self.resume(token).await
    }

    /// Resumes a session at the first broker that answers, as [`resume`] does.
    ///
    /// ```no_run
    /// # async fn example(token: eddy_client::Token) -> eddy_client::Result<()> {
    /// let builder = eddy_client::Client::builder().brokers(["a:7440", "b:7440"]);
    /// let (client, subscriptions) = builder.resume(token).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If none does, or the token's secret is wrong.
    pub async fn resume(self, token: Token) -> Result<(Client, Vec<Subscription>)> {
        self.start(Some(token)).await
    }

    async fn start(self, token: Option<Token>) -> Result<(Client, Vec<Subscription>)> {
        const OUTBOX_BYTES: u64 = 1 << 30;
        let Self { mut options, mut transport, outbox, outbox_bytes } = self;
        check_identity(&options).map_err(|reason| Error::Invalid(reason.into()))?;
        if options.brokers.is_empty() {
            options.brokers.push(DEFAULT_ADDRESS.into());
        }
        (transport.sends_token, options.reads_clock) = (!options.access_token.is_empty(), true);
        options.allows_delayed_acks = true;
        let folder = match outbox {
            Some(path) => Some(Folder::open(path).await?),
            None => None,
        };
        let (clock, is_background) = (Clock::start_sleepless(), options.is_background);
        let (mut machine, saved) = match token {
            Some(token) => Machine::resume(token, rand::random(), options, clock.now()),
            None => (Machine::new(Secret(rand::random()), options, clock.now().moment), Vec::new()),
        };
        if let Some(folder) = &folder {
            machine.open_outbox(
                folder.state,
                Secret(rand::random()),
                outbox_bytes.unwrap_or(OUTBOX_BYTES),
            );
        }
        let handle = Arc::new(Handle(Arc::new(Shared::new(machine, clock))));
        connection::spawn(handle.0.clone(), transport);
        folder.into_iter().for_each(|folder| outbox::spawn(handle.0.clone(), folder));
        if !is_background
            && let Err(error) = handle.until(Wake::All, |machine| machine.poll_started()).await
        {
            // The outbox must be unlocked before the app tries again.
            if handle.has_outbox {
                handle.running.closed().await;
            }
            return Err(error);
        }
        let subscriptions = saved
            .into_iter()
            .map(|(id, filter)| Subscription::new(handle.clone(), id, filter))
            .collect();
        Ok((Client { handle }, subscriptions))
    }
}

/// Fails if every broker would refuse the client's name or its will.
fn check_identity(Options { name, will, .. }: &Options) -> Result<(), &'static str> {
    /// A broker takes 64 KiB, with the item's header.
    const WILL_BYTES: usize = (64 << 10) - 64;
    match will {
        _ if name.len() > 255 || name.contains(char::is_control) => {
            Err("a client's name has up to 255 bytes, and no control characters")
        }
        Some(will) if will.deadline.is_some() => {
            Err("a will cannot have a deadline; give it a ttl instead")
        }
        Some(will) if will.size_bytes() > WILL_BYTES => Err("a will must be smaller than 64 KiB"),
        _ => Ok(()),
    }
}
