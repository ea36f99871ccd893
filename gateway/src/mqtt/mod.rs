//! MQTT 3.1.1 and 5. `docs/mqtt.md` has the mapping to items, and how sessions move.
//!
//! Each connection has a task, and a session at the broker under its own user's token. `handshake` takes it up to its CONNACK,
//! and `connection` runs it from there. What outlasts a connection is in a `record`, which is an item in a last-value store.

mod codec;
mod connection;
mod device;
mod directory;
mod fault;
mod handshake;
mod inbound;
mod message;
mod outbound;
mod output;
mod record;
mod replaced;
mod retained;
mod selector;
mod service;
mod socket;
mod subscriptions;
mod takeover;
pub(crate) mod websocket;
mod will;

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use eddy_broker::{Answered, Handle, Listener, SettingsError, StartError, Unanswered};
use eddy_protocol::Refusal;
use eddy_protocol::transport::Stream;
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::timeout;

use self::directory::{Directory, Writer};
pub(crate) use self::service::Counters;
use self::service::Service;

/// How long sessions get to be saved when the broker stops.
const GRACE: Duration = Duration::from_secs(3);

/// A connection from another listener, and what the logs call its other end.
type Adopted = (Stream, String);

/// An MQTT port that is open, and has yet to be served.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let mut settings = eddy_broker::Settings::default();
/// settings.set("listen", "127.0.0.1:0")?;
/// settings.set("mqtt.listen", "127.0.0.1:0")?;
/// let server = eddy_broker::Server::bind(settings).await?;
/// let mqtt = eddy_gateway::MqttGateway::bind(server.handle()).await?;
/// println!("MQTT is at {}", mqtt.address());
/// # let shutdown = async {};
/// server.run(mqtt.run(shutdown)).await;
/// # Ok(())
/// # }
/// ```
pub struct MqttGateway {
    listener: Listener,
    service: Arc<Service>,
    writer: Writer,
    adopted: (mpsc::Sender<Adopted>, mpsc::Receiver<Adopted>),
}

/// What the HTTP port has of an MQTT gateway.
#[derive(Clone, Debug)]
pub(crate) struct Access {
    pub counters: Arc<Counters>,
    adopted: mpsc::Sender<Adopted>,
    message_bytes: usize,
}

impl Access {
    pub async fn serve_websocket(&self, stream: Stream, remote: String) {
        // This fails only if the broker is stopping.
        let _ =
            self.adopted.send((websocket::wrap(stream, self.message_bytes).await, remote)).await;
    }
}

impl MqttGateway {
    /// Listens at the broker's `mqtt.listen`, under its rule for addresses beyond loopback.
    pub async fn bind(broker: Handle) -> Result<Self, StartError> {
        let settings = broker.settings();
        let address = settings
            .mqtt
            .listen
            .as_ref()
            .ok_or(SettingsError::Conflict("MQTT needs mqtt.listen"))?;
        if !settings.mqtt.guest_token.is_empty()
            && broker.identify(&settings.mqtt.guest_token).is_err()
        {
            return Err(
                SettingsError::Conflict("mqtt.guest_token is not the token of any user").into()
            );
        }
        let listener = Listener::bind(address, settings).await?;
        let (directory, writer) = Directory::open(&broker).await;
        Ok(Self {
            listener,
            service: Arc::new(Service::new(broker, directory)),
            writer,
            adopted: mpsc::channel(64),
        })
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.listener.address()
    }

    pub(crate) fn access(&self) -> Access {
        let message_bytes = self.service.converter.packet_bytes.max(1 << 20) * 2;
        Access {
            counters: self.service.counters.clone(),
            adopted: self.adopted.0.clone(),
            message_bytes,
        }
    }

    /// Serves until `shutdown` completes, and then saves every session. The broker must run until this has returned.
    pub async fn run(self, shutdown: impl Future<Output = ()>) {
        let Self { listener, service, writer, adopted: (_sender, mut adopted) } = self;
        let serve = async {
            let (mut shutdown, mut tasks) = (pin!(shutdown), JoinSet::new());
            let limit = service.broker.settings().limits.connections;
            loop {
                let has_room = tasks.len() < limit;
                let refuse = |remote: &str| {
                    let reason =
                        format!("the broker has its limits.connections of {limit} already");
                    service.broker.note_refusal(Refusal::Limit, remote, &reason);
                };
                tokio::select! {
                    (stream, remote) = listener.accept() => match has_room {
                        true => _ = tasks.spawn(serve_socket(service.clone(), stream, remote.to_string())),
                        false => refuse(&remote.to_string()),
                    },
                    Some((stream, remote)) = adopted.recv() => match has_room {
                        true => _ = tasks.spawn(serve_stream(service.clone(), stream, remote)),
                        false => refuse(&remote),
                    },
                    Some(_) = tasks.join_next() => {}
                    () = &mut shutdown => break,
                }
            }
            drop(listener);
            service.stopping.cancel();
            let _ = timeout(GRACE, async { while tasks.join_next().await.is_some() {} }).await;
        };
        tokio::select! {
            () = serve => {}
            () = writer.run() => {}
        }
    }
}

impl std::fmt::Debug for MqttGateway {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter
            .debug_struct("MqttGateway")
            .field("address", &self.address())
            .finish_non_exhaustive()
    }
}

async fn serve_socket(service: Arc<Service>, stream: TcpStream, remote: String) {
    let broker = &service.broker;
    let stream =
        match Box::pin(timeout(broker.settings().limits.handshake, broker.answer_http(stream)))
            .await
        {
            Ok(Ok(Answered { stream, .. })) => stream,
            Ok(Err(Unanswered { reason, .. })) => {
                return Refusal::of(reason.code)
                    .into_iter()
                    .for_each(|kind| broker.note_refusal(kind, &remote, &reason.message));
            }
            Err(_) => {
                return broker.note_refusal(
                    Refusal::Handshake,
                    &remote,
                    "TLS did not finish in time",
                );
            }
        };
    serve_stream(service, stream, remote).await;
}

/// The first and last stages are boxed, so that an idle connection's task does not have room for them.
async fn serve_stream(service: Arc<Service>, stream: Stream, remote: String) {
    let Some(mut connection) = Box::pin(handshake::accept(service, stream, remote)).await else {
        return;
    };
    let ending = connection.run().await;
    Box::pin(connection.finish(ending)).await;
}
