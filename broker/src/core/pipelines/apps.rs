//! Where each frame about apps goes: those from clients, those from peers, and the messages that are routed here.

use eddy_protocol::RecordId;
use eddy_protocol::frame::{AppPeer, Command, FromApp, Routed, RoutedMessage, ToApp};

use crate::core::Core;
use crate::core::delivery::PublisherSequence;
use crate::core::ids::ConnectionId;
use crate::core::overlay::lane_of;
use crate::core::transport::Outcome;

impl Core {
    pub(in crate::core) fn receive_from_app(
        &mut self,
        client @ (from, record): (ConnectionId, RecordId),
        frame: FromApp,
    ) -> Outcome {
        self.refresh_tree();
        match frame {
            FromApp::Identify(name, will) => self.identify_client(client, &name, will)?,
            FromApp::Clock => self.transport.send(from, ToApp::Clock(self.context.now.wall)),
            FromApp::PublishAs(secret) => {
                if let Some(sequence) = self.delivery.publisher_mut(record) {
                    *sequence = PublisherSequence::lasting(secret.publisher());
                }
            }
            FromApp::Switch(old, new) => self.delivery_mut().begin_switch((record, new), old)?,
            FromApp::Call(sequence, attributes) => {
                self.begin_subscriber_search(client, sequence, attributes)
            }
            FromApp::Member(number, frame) => {
                self.groups_mut().receive_from_client(client, number, frame)
            }
            FromApp::Command(number, command) => self.run_command(client, number, command),
        }
        Ok(())
    }

    fn run_command(&mut self, client: (ConnectionId, RecordId), number: u64, command: Command) {
        // Backups, retractions and commands for a group's home are answered later.
        let outcome = match command {
            Command::Backup(first) => self.pull_backup((client.0, number), first).map(|()| None),
            Command::Retract(filter) => {
                self.retractions_mut().begin((client.0, number), &filter).map(|()| None)
            }
            Command::Group(name, command) => {
                self.groups_mut().send_command(client, number, name, command).map(|()| None)
            }
            Command::Groups => self
                .check_status_right(client.0, "list groups")
                .map(|()| Some(self.groups.list(&self.overlay))),
            Command::Clients => self.list_clients(client).map(Some),
            Command::Kick(name) => self.kick(client, &name).map(Some),
        };
        outcome
            .transpose()
            .into_iter()
            .for_each(|outcome| self.transport.send(client.0, ToApp::Reply(number, outcome)));
    }

    pub(in crate::core) fn receive_from_app_peer(
        &mut self,
        from: ConnectionId,
        frame: AppPeer,
    ) -> Outcome {
        match frame {
            AppPeer::Retractions(all, digest) => {
                self.learn_retractions(Some(from), all)?;
                digest.into_iter().for_each(|digest| self.retractions_mut().compare(from, digest));
            }
            AppPeer::Groups(list) => self.groups_mut().receive_list(from, list)?,
            AppPeer::Search(search) => {
                self.refresh_tree();
                self.receive_subscriber_search(from, &search);
            }
            AppPeer::Routed(routed) => {
                self.refresh_tree();
                self.overlay
                    .receive_routed(&mut self.transport, routed)
                    .into_iter()
                    .for_each(|own| self.receive_routed(own));
            }
        }
        Ok(())
    }

    fn receive_routed(&mut self, Routed { from, message, .. }: Routed) {
        match message {
            RoutedMessage::ToClient(record, frame) => {
                if let Some(connection) = self.delivery.connection_of(record) {
                    self.transport.send_in(lane_of(&frame), connection, frame);
                }
            }
            RoutedMessage::Member(record, number, frame) => {
                self.groups_mut().receive_from_member((from, record, number), frame)
            }
            RoutedMessage::Command(record, number, name, command) => {
                self.groups_mut().run_command((from, record, number), &name, command)
            }
            RoutedMessage::Merge(name, start) => self.groups_mut().take_over(from, name, start),
            RoutedMessage::Merged(name) => self.groups_mut().give_way(from, &name),
            RoutedMessage::AskRetracted(id) => self.report_retraction(from, id),
            RoutedMessage::Retracted(id, position, is_done) => {
                self.retractions.receive_answer(
                    from,
                    (id, position, is_done),
                    self.context.now.moment,
                );
            }
        }
    }

    /// The deferred work for apps.
    pub(in crate::core) fn run_apps(&mut self) {
        self.delivery_mut().finish_switches();
        self.run_retractions();
        self.groups_mut().run();
        while let Some(routed) = self.overlay.pop_routed() {
            self.step(|core| core.receive_routed(routed));
            self.context.has_pending_work = true;
        }
    }
}
