//! From a new socket to its CONNACK: reading CONNECT, authenticating, and setting the session up.

use std::num::NonZeroU16;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use eddy_protocol::transport::Stream;
use eddy_protocol::{AccessToken, Refusal};
use rmqtt_codec::v5::{Connect, ConnectAck, ConnectAckReason};
use tokio::time::timeout;
use tracing::warn;

use super::codec::{Codec, check_text, frame};
use super::connection::{Connection, Ending, Persistence, State};
use super::device::Device;
use super::fault::{Fault, Outcome};
use super::inbound::Inbound;
use super::outbound::Outbound;
use super::output::{MOST_ALIASES, Output};
use super::record::{Holder, Keys, Record};
use super::service::Service;
use super::socket::Socket;
use super::subscriptions::Subscriptions;
use super::takeover::{self, Taken};
use super::will::Will;
use crate::ticket;

/// The largest CONNACK that accepts a client, which has an assigned client id.
const CONNACK_BYTES: u32 = 45;

/// A refused connection: the code of its CONNACK if it gets one, and how the broker counts it if it does.
struct Refused {
    code: Option<ConnectAckReason>,
    kind: Option<Refusal>,
    reason: String,
}

impl Refused {
    fn new(
        code: impl Into<Option<ConnectAckReason>>,
        kind: impl Into<Option<Refusal>>,
        reason: impl ToString,
    ) -> Self {
        Self { code: code.into(), kind: kind.into(), reason: reason.to_string() }
    }
}

impl From<Fault> for Refused {
    fn from(fault: Fault) -> Self {
        Self::new(
            (fault.code as u8).try_into().unwrap_or(ConnectAckReason::ServerUnavailable),
            fault.refusal(),
            fault.reason,
        )
    }
}

/// A client that may connect, and the session that it has been given.
struct Admitted {
    device: Device,
    connect: Connect,
    is_id_assigned: bool,
    will: Option<Box<Will>>,
    session: Taken,
}

pub(super) async fn accept(
    service: Arc<Service>,
    stream: Stream,
    remote: String,
) -> Option<Box<Connection>> {
    let (mut socket, mut codec, most_wait) =
        (Socket::new(stream), Codec::v3(), service.broker.settings().session.timeout);
    let admitted = tokio::select! {
        admitted = timeout(most_wait, admit(&service, &mut socket, &mut codec, &remote)) => {
            admitted.unwrap_or_else(|_| Err(Fault::unavailable("the overlay did not answer in time").into()))
        }
        () = service.stopping.cancelled() => return None,
    };
    let Refused { code, kind, reason } = match admitted {
        Ok(admitted) => return establish(admitted, socket, codec).await,
        Err(refused) => refused,
    };
    match (kind, code) {
        (Some(kind), _) => service.broker.note_refusal(kind, &remote, &format!("MQTT: {reason}")),
        (None, Some(_)) => warn!(remote, "an MQTT client cannot be served: {reason}"),
        (None, None) => {}
    }
    let mut output = Output::new(codec, &Connect::default(), false);
    code.into_iter().for_each(|reason_code| {
        _ = output.send(
            ConnectAck { reason_code, reason_string: output.reason(&reason), ..Default::default() }
                .into(),
        )
    });
    socket.close(output.ready).await;
    None
}

async fn admit(
    service: &Arc<Service>,
    socket: &mut Socket,
    codec: &mut Codec,
    remote: &str,
) -> Result<Admitted, Refused> {
    let first = timeout(
        service.broker.settings().limits.handshake,
        read_packet(socket, service.converter.packet_bytes),
    )
    .await;
    let (packet, header) = first
        .map_err(|_| Refused::new(None, Refusal::Handshake, "CONNECT did not come in time"))??;
    let mut connect = codec
        .decode_connect(packet, header)
        .map_err(|(code, fault)| Refused::new(code, fault.refusal(), fault.reason))?;
    check_text(&connect.client_id)?;
    let is_id_assigned = connect.client_id.is_empty();
    if connect.auth_method.is_some() {
        return Err(Refused::new(
            ConnectAckReason::BadAuthenticationMethod,
            Refusal::Protocol,
            "the only method is a token as the password",
        ));
    } else if connect.max_packet_size.is_some_and(|most| most.get() < CONNACK_BYTES) {
        let reason = format!("a Maximum Packet Size must be at least {CONNACK_BYTES}");
        return Err(Refused::new(
            ConnectAckReason::ImplementationSpecificError,
            Refusal::Protocol,
            reason,
        ));
    } else if !codec.is_v5() && !connect.clean_start {
        if is_id_assigned {
            return Err(Refused::new(
                ConnectAckReason::ClientIdentifierNotValid,
                Refusal::Protocol,
                "a persistent session needs a client id",
            ));
        }
        connect.session_expiry_interval_secs = u32::MAX;
    }
    let client_id = if is_id_assigned {
        format!("eddy{:019x}", rand::random::<u128>() >> 52)
    } else {
        connect.client_id.to_string()
    };
    let device = authenticate(service, connect.password.as_deref(), client_id, remote)?;
    let will = connect.last_will.take().map(|will| Will::new(will, &device)).transpose()?;

    let session = if is_id_assigned {
        takeover::begin(&device).await?
    } else {
        // A client that has given up may be at another broker by now, and its session must not be taken from there.
        let has_given_up = async { socket.input.is_empty() && socket.read().await.is_err() };
        let watch = tokio::select! {
            watch = service.directory.watch(&device.keys) => watch?,
            true = has_given_up => return Err(Refused::new(None, None, "the client has gone")),
        };
        takeover::take_over(&device, watch, connect.clean_start).await?
    };
    Ok(Admitted { device, connect, is_id_assigned, will, session })
}

/// The first packet, and the size of its fixed header.
async fn read_packet(socket: &mut Socket, most_bytes: usize) -> Result<(BytesMut, usize), Refused> {
    loop {
        if socket.input.first().is_some_and(|&kind| kind != 0x10) {
            return Err(Refused::new(
                None,
                Refusal::Protocol,
                "the other end does not speak MQTT, or did not begin with CONNECT",
            ));
        }
        match frame(&socket.input, most_bytes)
            .map_err(|fault| Refused::new(None, fault.refusal(), fault.reason))?
        {
            Some((header, size)) => return Ok((socket.input.split_to(size), header)),
            None => socket.read().await.map_err(|error| Refused::new(None, None, error))?,
        }
    }
}

/// The password is a token or a ticket, and the user name is ignored. A broker without users ignores both.
fn authenticate(
    service: &Arc<Service>,
    password: Option<&[u8]>,
    client_id: String,
    remote: &str,
) -> Result<Device, Refused> {
    let broker = &service.broker;
    let wrong = |reason: &str| {
        Refused::new(ConnectAckReason::BadUserNameOrPassword, Refusal::WrongToken, reason)
    };
    let token = match String::from_utf8_lossy(password.unwrap_or_default()).trim() {
        _ if broker.identify(&AccessToken::default()).is_ok() => AccessToken::default(),
        "" => broker.settings().mqtt.guest_token.clone(),
        given if ticket::is_ticket(given) => ticket::redeem(broker, given).map_err(wrong)?,
        given => AccessToken::new(given),
    };
    let user = broker.identify(&token).map_err(|reason| match token.is_empty() {
        true => Refused::new(
            ConnectAckReason::NotAuthorized,
            Refusal::NoToken,
            "this broker needs an access token as the password",
        ),
        false => wrong(&reason.message),
    })?;
    Ok(Device {
        service: service.clone(),
        remote: remote.into(),
        keys: Keys::new(&token, &client_id),
        client_id,
        token,
        user,
    })
}

/// Sets the connection up, saves its first record, and queues its CONNACK.
async fn establish(admitted: Admitted, socket: Socket, codec: Codec) -> Option<Box<Connection>> {
    let Admitted {
        device,
        connect,
        is_id_assigned,
        will,
        session: Taken { mut relay, resumed, has_live_record },
    } = admitted;
    let (service, now, expiry_seconds) =
        (device.service.clone(), relay.now(), connect.session_expiry_interval_secs);
    let settings = service.broker.settings();
    let longest = settings
        .mqtt
        .keep_alive
        .filter(|_| codec.is_v5())
        .map(|time| time.as_secs().try_into().unwrap_or(u16::MAX));
    let imposed_keep_alive =
        longest.filter(|&longest| connect.keep_alive == 0 || connect.keep_alive > longest);
    let ack = ConnectAck {
        session_present: resumed.is_some(),
        receive_max: NonZeroU16::new(settings.mqtt.in_flight).unwrap_or(NonZeroU16::MIN),
        max_packet_size: service.converter.packet_bytes.try_into().ok(),
        assigned_client_id: is_id_assigned.then(|| device.client_id.as_str().into()),
        topic_alias_max: MOST_ALIASES,
        server_keepalive_sec: imposed_keep_alive,
        ..Default::default()
    };
    let mut output = Output::new(codec, &connect, expiry_seconds > 0);
    output.send(ack.into());

    let saved = resumed.unwrap_or_else(|| Record { nonce: rand::random(), ..Record::default() });
    let window = connect.receive_max.map_or(u16::MAX, NonZeroU16::get).min(settings.mqtt.in_flight);
    let room_bytes = if expiry_seconds > 0 {
        settings.limits.client.item_bytes / 4
    } else {
        settings.limits.filter_total_bytes
    };
    let mut subscriptions = Subscriptions::new(room_bytes, window);
    subscriptions.restore(saved.subscriptions, saved.replaced, &device, &mut relay.machine);
    if expiry_seconds > 0 {
        relay.machine.keep();
    }
    let holder = Holder { run: service.broker.own_run(), has_copy: settings.journal.copies > 1 };
    let ended = Record {
        generation: relay.generation(),
        nonce: saved.nonce,
        written: now.wall,
        ..Record::default()
    };
    let mut connection = Box::new(Connection {
        inbound: Inbound::new(saved.inbound, expiry_seconds > 0),
        outbound: Outbound::new(saved.outbound, window, &mut output, now.wall),
        persistence: (expiry_seconds > 0).then_some(Persistence {
            nonce: saved.nonce,
            expiry_seconds,
            holder,
        }),
        idle_timeout: match imposed_keep_alive.unwrap_or(connect.keep_alive) {
            0 => Duration::MAX,
            seconds => Duration::from_millis(1500) * seconds.into(),
        },
        state: State::new(now.moment),
        will: None,
        device,
        socket,
        output,
        relay,
        subscriptions,
    });

    let saving = async {
        match expiry_seconds == 0 && has_live_record {
            true => service.directory.save(&ended, &connection.device.keys).finished().await,
            false => connection.save().await,
        }
    };
    let saved: Outcome = timeout(settings.session.timeout, saving)
        .await
        .unwrap_or_else(|_| Err(Fault::unavailable("the broker takes no items")));
    let Err(Fault { reason, .. }) = saved else {
        (connection.will, connection.state) = (will, State::new(connection.relay.now().moment));
        return Some(connection);
    };
    warn!(client = ?connection.device.client_id, "an MQTT client is refused, since its session cannot be saved: {reason}");
    let Connection { output, .. } = &mut *connection;
    output.ready.clear();
    output.send(
        ConnectAck {
            reason_code: ConnectAckReason::ServerUnavailable,
            reason_string: output.reason(&reason),
            ..Default::default()
        }
        .into(),
    );
    connection.finish(Ending::Left { keeps_will: false }).await;
    None
}
