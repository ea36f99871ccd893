//! Connecting, with or without options.

use std::sync::Arc;
use std::time::Duration;

use eddy_protocol::transport::{Connector, Stream};
use eddy_protocol::{AccessToken, Clock, DEFAULT_ADDRESS, Secret};

use crate::machine::{Machine, Options, Wake};
use crate::shared::{Handle, Shared};
use crate::transport::Transport;
use crate::{Authority, Client, Result, Subscription, Token, connection};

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
        let clock = Clock::start_sleepless();
        let (options, transport) = self.into_parts();
        start(Machine::new(Secret(rand::random()), options, clock.now().moment), transport, clock)
            .await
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
        let clock = Clock::start_sleepless();
        let (options, transport) = self.into_parts();
        let (machine, saved) = Machine::resume(token, rand::random(), options, clock.now());
        let client = start(machine, transport, clock).await?;
        let restore = |(id, filter)| Subscription::new(client.handle.clone(), id, filter);
        let subscriptions = saved.into_iter().map(restore).collect();
        Ok((client, subscriptions))
    }

    fn into_parts(mut self) -> (Options, Transport) {
        if self.options.brokers.is_empty() {
            self.options.brokers.push(DEFAULT_ADDRESS.into());
        }
        self.transport.sends_token = !self.options.access_token.is_empty();
        (self.options, self.transport)
    }
}

async fn start(machine: Machine, transport: Transport, clock: Clock) -> Result<Client> {
    let handle = Handle(Arc::new(Shared::new(machine, clock)));
    connection::spawn(handle.0.clone(), transport);
    handle.until(Wake::All, |machine| machine.poll_started()).await?;
    Ok(Client { handle: Arc::new(handle) })
}
