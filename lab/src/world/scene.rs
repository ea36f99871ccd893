//! What a user of the world brings to it: apps, the delays of connections, and an eye on the wires.

use std::time::Duration;

use eddy_broker::core::Core;
use eddy_client::machine::Machine;
use eddy_protocol::{Frame, Moment, Now, Timestamp};
use rand::{Rng, RngExt};

use super::{Node, Packet, SocketId, World};

pub(crate) trait Scene: Sized {
    type App: App;

    /// Lets an app read what has come and make its next call. Returns whether it made one.
    fn step(world: &mut World<Self>, client: usize) -> bool;

    /// The delay of a new connection, one way.
    fn delay(world: &mut World<Self>, from: Node, to: Node) -> Duration;

    /// Passes a frame to [`World::send`], or something else in its place.
    fn send(world: &mut World<Self>, socket: SocketId, from: Node, to: Node, frame: Frame);

    fn received(_world: &mut World<Self>, _from: Node, _to: Node, _packet: &Packet) {}

    fn started(world: &mut World<Self>, broker: usize);

    fn ended(world: &mut World<Self>, broker: usize);

    /// A broker has done all that it had to.
    fn rested(&mut self, _broker: usize, _core: &mut Core, _time: Duration) {}
}

/// A program on the client's state machine.
pub(crate) trait App {
    fn machine(&mut self) -> &mut Machine;

    fn clock(&self) -> Clock;

    fn next_wake(&self, time: Duration) -> Moment;

    /// Whether it has a network to dial on.
    fn is_online(&self) -> bool {
        true
    }
}

/// One process's clocks, by what they read at the start of a run.
#[derive(Clone, Copy)]
pub(crate) struct Clock(pub Now);

impl Clock {
    /// No two monotonic clocks start together.
    pub fn random(random: &mut impl Rng) -> Self {
        let moment = Moment(random.random_range(-1_000_000_000..1_000_000_000));
        Self(Now { moment, ..Self::default().0 })
    }

    pub fn read(&self, time: Duration) -> Now {
        Now { moment: self.0.moment + time, wall: self.0.wall + time }
    }

    /// The time of the run at which it reads `moment`.
    pub fn time_of(&self, moment: Moment) -> Duration {
        moment.since(self.0.moment)
    }
}

impl Default for Clock {
    fn default() -> Self {
        Self(Now { moment: Moment(0), wall: Timestamp(1_700_000_000_000_000) })
    }
}
