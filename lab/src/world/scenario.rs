//! What a seeded run or a replay adds to the simulator: the delays of connections, the record that
//! clients write, and hooks that see frames and brokers.

use std::time::Duration;

use eddy_broker::core::{Commit, Core};
use eddy_protocol::frame::AnyFrame;

use super::{Node, Packet, SocketId, World};

pub(crate) trait Scenario: Sized {
    /// Calls [`Client::step`](crate::client::Client::step), and returns its result.
    fn step_client(world: &mut World<Self>, client: usize) -> bool;

    /// The delay of a new connection, one way.
    fn delay(world: &mut World<Self>, from: Node, to: Node) -> Duration;

    /// Passes a frame to [`World::send`], or something else in its place.
    fn send(world: &mut World<Self>, socket: SocketId, from: Node, to: Node, frame: AnyFrame);

    fn received(_world: &mut World<Self>, _from: Node, _to: Node, _packet: &Packet) {}

    fn broker_started(world: &mut World<Self>, broker: usize);

    fn broker_ended(world: &mut World<Self>, broker: usize);

    /// A broker is told whether a commit has succeeded.
    fn commit_ended(
        &mut self,
        _broker: usize,
        _commit: &Commit,
        _has_succeeded: bool,
        _time: Duration,
    ) {
    }

    /// A broker has no more actions for now.
    fn broker_idle(&mut self, _broker: usize, _core: &mut Core, _time: Duration) {}
}
