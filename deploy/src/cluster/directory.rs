//! The addresses of a cluster's brokers, and the credentials for connecting to them.

use std::cell::{OnceCell, RefCell};
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use eddy_client::status::{Details, Status};
use eddy_client::{Authority, Client};
use eddy_protocol::frame::AnyFrame;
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
    /// For MQTT, if it serves that.
    pub mqtt: Option<SocketAddr>,
}

/// What it takes to reach brokers on other machines.
pub(super) struct RemoteAccess {
    pub authority: Authority,
    pub token: AccessToken,
    /// Each broker's address, as it is from outside its host.
    pub addresses: Vec<String>,
}

/// The addresses of the brokers that are listening. Every start on this machine takes a new port,
/// so that none has to wait for an old one to be free.
pub struct Directory {
    listed: RefCell<Vec<Option<Addresses>>>,
    pub(super) access: OnceCell<RemoteAccess>,
}

impl Directory {
    pub(super) fn new(brokers: usize) -> Self {
        Self { listed: RefCell::new(vec![None; brokers]), access: OnceCell::new() }
    }

    pub(super) fn note_listening(&self, broker: usize, bound: SocketAddr) {
        let listen =
            self.access.get().map_or(bound.to_string(), |access| access.addresses[broker].clone());
        self.listed.borrow_mut()[broker] = Some(Addresses { listen, http: None, mqtt: None });
    }

    pub(super) fn change(&self, broker: usize, change: impl FnMut(&mut Addresses)) {
        self.listed.borrow_mut()[broker].iter_mut().for_each(change);
    }

    pub(super) fn note_gone(&self, broker: usize) {
        self.listed.borrow_mut()[broker] = None;
    }

    pub(super) fn all(&self) -> Vec<Option<Addresses>> {
        self.listed.borrow().clone()
    }

    pub(super) fn address_of(&self, broker: usize) -> Option<String> {
        Some(self.listed.borrow()[broker].as_ref()?.listen.clone())
    }

    /// Connects to a broker, unless it is down and so has no address.
    pub async fn connect(&self, broker: Option<usize>) -> io::Result<Stream> {
        let address = broker.and_then(|broker| self.address_of(broker));
        let address = address.ok_or(io::ErrorKind::ConnectionRefused)?;
        let stream = transport::dial(&address).await?;
        match self.access.get() {
            Some(access) => Connector::new(&access.authority).secure(&address, stream).await,
            None => Ok(Box::new(stream)),
        }
    }

    /// Puts the cluster's access token into a client's hello. Other frames pass unchanged.
    pub fn add_token(&self, mut frame: AnyFrame) -> AnyFrame {
        if let (AnyFrame::Greeting(greeting, _), Some(access)) = (&mut frame, self.access.get())
            && let Frame::Hello(hello) = &mut **greeting
        {
            hello.token = access.token.clone();
        }
        frame
    }

    /// A broker's status, or `None` if it is down or does not answer.
    pub async fn status(&self, broker: usize) -> Option<Status> {
        Some(self.status_with_details(broker).await?.0)
    }

    /// The same, with its details.
    pub async fn status_with_details(&self, broker: usize) -> Option<(Status, Details)> {
        let mut builder = Client::builder().broker(self.address_of(broker)?);
        if let Some(access) = self.access.get() {
            builder = builder.tls(&access.authority).access_token(access.token.reveal());
        }
        let client = builder.connect().await.ok()?;
        tokio::time::timeout(Duration::from_secs(2), client.status_with_details()).await.ok()?.ok()
    }
}
