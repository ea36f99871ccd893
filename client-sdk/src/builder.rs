//! Connecting, with or without options.

use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use eddy_protocol::frame::{Close, CloseCode};
use eddy_protocol::{Clock, DEFAULT_ADDRESS, Secret};
use tokio::net::TcpStream;

use crate::machine::{Machine, Options, State, Wake};
use crate::shared::{Handle, Shared};
use crate::{Client, Error, Result, connection};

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
    addresses: Vec<String>,
    options: Options,
}

impl Builder {
    /// Adds a broker's `HOST:PORT`. They are tried in order. The default is `127.0.0.1:7440`.
    ///
    /// ```
    /// let builder = eddy_client::Client::builder().broker("127.0.0.1:7440").broker("[::1]:7441");
    /// ```
    pub fn broker(mut self, address: impl ToString) -> Self {
        self.addresses.push(address.to_string());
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

    /// How long the broker may be silent before the connection counts as lost. It sends four signs
    /// of life in that time. The default is 30 s, and the least is 500 ms.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let builder = eddy_client::Client::builder().timeout(Duration::from_secs(5));
    /// ```
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.options.timeout = timeout.max(Duration::from_millis(500));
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

    /// How many bytes of items [`Client::history`] may hold in order to sort them. A larger
    /// history is cut short, and begins with a gap. The default is 256 MiB.
    ///
    /// ```
    /// let builder = eddy_client::Client::builder().history_buffer(1 << 30);
    /// ```
    pub fn history_buffer(mut self, bytes: usize) -> Self {
        self.options.history_bytes = bytes.max(1);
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
    pub async fn connect(mut self) -> Result<Client> {
        if self.addresses.is_empty() {
            self.addresses.push(DEFAULT_ADDRESS.into());
        }
        let mut attempts = Vec::new();
        for address in self.addresses {
            match attempt(&address, self.options.clone()).await {
                Ok(client) => return Ok(client),
                Err(reason) => attempts.push((address, reason)),
            }
        }
        Err(Error::Connect { attempts })
    }
}

async fn attempt(address: &str, options: Options) -> Result<Client, Close> {
    let broken = |error| Close::new(CloseCode::Broken, error);
    let stream = tokio::time::timeout(options.connect_timeout, TcpStream::connect(address))
        .await
        .map_err(|_| Close::new(CloseCode::Silent, "the connection timed out"))?
        .map_err(broken)?;
    stream.set_nodelay(true).map_err(broken)?;

    let clock = Clock::start();
    let machine = Machine::new(Secret(rand::random()), options, clock.now().moment);
    let handle = Handle(Arc::new(Shared::new(machine, clock)));
    connection::spawn(handle.0.clone(), stream);
    let greeted = handle.until(Wake::All, |machine| match machine.state() {
        State::Greeting => Poll::Pending,
        State::Open(welcome) => Poll::Ready(Ok(welcome.name.clone())),
        State::Closed(reason) => Poll::Ready(Err(reason.clone())),
    });
    let broker = greeted.await?;
    Ok(Client { handle: Arc::new(handle), broker: broker.into() })
}
