//! Where a cluster's brokers are, and the way in.

use std::cell::{OnceCell, RefCell};
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use eddy_client::status::Status;
use eddy_client::{Authority, Client};
use eddy_protocol::transport::{self, Connector, Stream};
use eddy_protocol::{AccessToken, Frame};

/// Where one broker can be reached.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Addresses {
    /// For clients and peers.
    pub listen: String,
    /// For HTTP, if it serves that.
    pub http: Option<SocketAddr>,
}

/// What it takes to reach brokers on other machines.
pub(super) struct Pass {
    pub authority: Authority,
    pub token: AccessToken,
    /// Each broker's address, as it is from outside its host.
    pub addresses: Vec<String>,
}

/// A broker is listed while it listens. Every start on this machine takes a new port, so that none
/// has to wait for an old one.
pub(crate) struct Directory {
    listed: RefCell<Vec<Option<Addresses>>>,
    pub(super) pass: OnceCell<Pass>,
}

impl Directory {
    pub(super) fn new(brokers: usize) -> Self {
        Self { listed: RefCell::new(vec![None; brokers]), pass: OnceCell::new() }
    }

    pub(super) fn note_listening(&self, broker: usize, bound: SocketAddr) {
        let listen =
            self.pass.get().map_or(bound.to_string(), |pass| pass.addresses[broker].clone());
        self.listed.borrow_mut()[broker] = Some(Addresses { listen, http: None });
    }

    pub(super) fn note_serving(&self, broker: usize, http: SocketAddr) {
        self.listed.borrow_mut()[broker].iter_mut().for_each(|entry| entry.http = Some(http));
    }

    pub(super) fn note_gone(&self, broker: usize) {
        self.listed.borrow_mut()[broker] = None;
    }

    pub(super) fn all(&self) -> Vec<Option<Addresses>> {
        self.listed.borrow().clone()
    }

    pub fn address_of(&self, broker: usize) -> Option<String> {
        Some(self.listed.borrow()[broker].as_ref()?.listen.clone())
    }

    /// Connects to a broker, unless it is down and so has no address.
    pub async fn connect(&self, broker: Option<usize>) -> io::Result<Stream> {
        let address = broker.and_then(|broker| self.address_of(broker));
        let address = address.ok_or(io::ErrorKind::ConnectionRefused)?;
        let stream = transport::dial(&address).await?;
        match self.pass.get() {
            Some(pass) => Connector::new(&pass.authority).secure(&address, stream).await,
            None => Ok(Box::new(stream)),
        }
    }

    /// Puts the cluster's token into a client's hello, so that actors need know nothing of it.
    pub fn sign(&self, mut frame: Frame) -> Frame {
        if let (Frame::Hello(hello), Some(pass)) = (&mut frame, self.pass.get()) {
            hello.token = pass.token.clone();
        }
        frame
    }

    pub async fn status(&self, broker: usize) -> Option<Status> {
        let mut builder = Client::builder().broker(self.address_of(broker)?);
        if let Some(pass) = self.pass.get() {
            builder = builder.tls(&pass.authority).access_token(pass.token.reveal());
        }
        let client = builder.connect().await.ok()?;
        tokio::time::timeout(Duration::from_secs(2), client.status()).await.ok()?.ok()
    }
}
