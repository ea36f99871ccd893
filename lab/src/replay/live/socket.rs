//! Running a client on a real socket.

use std::future::pending;
use std::io;
use std::pin::Pin;
use std::rc::Rc;

use eddy_client::machine::Machine;
use eddy_client::{Close, CloseCode};
use eddy_deploy::internal::Directory;
use eddy_protocol::transport::Stream;
use eddy_protocol::{Codec, CodecError, Moment, Progress, Wire};
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::task::spawn_local;

use super::Recorder;
use crate::client::{BrokerNames, Call, Client, Context};

enum Connection {
    None,
    Opening(Pin<Box<dyn Future<Output = io::Result<Stream>>>>),
    Open(Box<Wire<Stream>>),
}

enum ProcessEvent {
    Opened(Stream),
    Progress(Progress),
}

pub(super) async fn drive(
    mut client: Client,
    mut calls: UnboundedReceiver<Call>,
    recorder: Recorder,
    names: BrokerNames,
    directory: Rc<Directory>,
) {
    let (mut connection, clock, mut queued) = (Connection::None, client.clock, Vec::new());
    let random = &mut Xoshiro256PlusPlus::seed_from_u64(rand::random());
    loop {
        let time = recorder.started.elapsed();
        let now = clock.read(time).moment;
        client.machine.handle_timeout(now);
        connection.hang_up_if_done(&mut client.machine);
        while client.step(Context {
            time,
            record: &mut recorder.recording.borrow_mut().record,
            random,
        }) {
            connection.hang_up_if_done(&mut client.machine);
        }
        if client.is_online()
            && let Some(name) = client.machine.poll_dial(now)
        {
            connection.open(names.get_index_of(&name), directory.clone());
        }
        let wake = client.next_wake(time);
        let event = tokio::select! {
            count = calls.recv_many(&mut queued, 1024) => match count {
                0 => return,
                _ => None,
            },
            event = connection.exchange(&mut client.machine, now, &directory) => Some(event),
            () = tokio::time::sleep(wake.since(now)), if wake < Moment::NEVER => None,
        };
        queued.drain(..).for_each(|call| client.queue(call));
        let (machine, now) = (&mut client.machine, clock.read(recorder.started.elapsed()).moment);
        if let Some(Err(error)) = event.map(|event| connection.handle_event(event?, machine, now)) {
            machine.handle_closed(now, Close::new(CloseCode::Broken, error));
        }
    }
}

impl Connection {
    fn open(&mut self, broker: Option<usize>, directory: Rc<Directory>) {
        *self = Self::Opening(Box::pin(async move { directory.connect(broker).await }));
    }

    fn hang_up_if_done(&mut self, machine: &mut Machine) {
        if !machine.wants_connection()
            && let Self::Open(wire) = std::mem::replace(self, Self::None)
        {
            let farewell = machine.take_farewell();
            spawn_local(async move { wire.close(&farewell).await });
        }
    }

    /// Sends what the machine has, and waits for the socket. It can be cancelled without loss.
    async fn exchange(
        &mut self,
        machine: &mut Machine,
        now: Moment,
        directory: &Directory,
    ) -> Result<ProcessEvent, CodecError> {
        Ok(match self {
            Self::None => pending().await,
            Self::Opening(opening) => ProcessEvent::Opened(opening.await?),
            Self::Open(wire) => {
                wire.fill_any(|| {
                    machine.poll_any_transmit(now).map(|frame| directory.add_token(frame))
                })?;
                ProcessEvent::Progress(wire.progress().await?)
            }
        })
    }

    fn handle_event(
        &mut self,
        event: ProcessEvent,
        machine: &mut Machine,
        now: Moment,
    ) -> Result<(), CodecError> {
        match (event, self) {
            (ProcessEvent::Opened(stream), this) => {
                *this = Self::Open(Box::new(Wire::new(stream, Codec::WIDEST)));
                machine.handle_connected(now);
            }
            (ProcessEvent::Progress(Progress::Read { .. }), Self::Open(wire)) => {
                machine.handle_activity(now);
                while let Some(frame) = wire.next_any_frame()? {
                    machine.handle_frame(now, frame);
                }
            }
            (ProcessEvent::Progress(_), _) => {}
        }
        Ok(())
    }
}
