//! The `eddy` command. Each subcommand has a file under `commands`; the other modules are what
//! they share.

mod args;
mod commands;
mod connect;
mod hints;
mod input;
mod member;
mod outcome;
mod output;
mod runtime;
mod session_file;
mod terminal;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::commands::{
    backup, bench, broker, call, certificate, clients, completions, demand, demo, deploy,
    experiment, files, filter, forget, get, groups, man, model, plan, publish, put, replay,
    request, restore, retract, simulate, status, store, subscribe, topology, up, user,
};

/// Publish/subscribe by content, across brokers, with caching on the way.
#[derive(Parser)]
#[command(name = "eddy", version, max_term_width = 100, after_help = AFTER_HELP)]
struct Eddy {
    #[command(subcommand)]
    command: Command,
}

const AFTER_HELP: &str = "\
Example, a terminal each:
  eddy broker
  eddy sub 'mag >= 4.5'
  eddy pub mag=5.1 place=Crete

Exit status: 0 done, 1 failed, 2 bad usage or input, 3 finished with a gap or an incomplete answer.";

#[derive(Subcommand)]
enum Command {
    Demo(demo::Demo),
    Broker(broker::Broker),
    Pub(publish::Publish),
    Sub(subscribe::Subscribe),
    Request(request::Request),
    Call(call::Call),
    Retract(retract::Retract),
    Put(put::Put),
    Get(get::Get),
    Files(files::Files),
    Status(status::Status),
    Store(store::Store),
    Groups(groups::Groups),
    Clients(clients::Clients),
    Forget(forget::Forget),
    Backup(backup::Backup),
    Restore(restore::Restore),
    Filter(filter::Filter),
    Topology(topology::Topology),
    Up(up::Up),
    Bench(bench::Bench),
    Demand(demand::Demand),
    Plan(plan::Plan),
    Model(model::Model),
    Deploy(deploy::Deploy),
    User(user::User),
    Certificate(certificate::Certificate),
    Replay(replay::Replay),
    Experiment(experiment::Experiment),
    Simulate(simulate::Simulate),
    Completions(completions::Completions),
    Man(man::Man),
}

fn main() -> ExitCode {
    outcome::exit_code(match Eddy::parse().command {
        Command::Demo(demo) => runtime::for_client(demo.run()),
        Command::Broker(broker) => broker.run(),
        Command::Pub(publish) => runtime::for_client(publish.run()),
        Command::Sub(subscribe) => runtime::for_client(subscribe.run()),
        Command::Request(request) => runtime::for_client(request.run()),
        Command::Call(call) => runtime::for_client(call.run()),
        Command::Retract(retract) => runtime::for_client(retract.run()),
        Command::Groups(groups) => runtime::for_client(groups.run()),
        Command::Clients(clients) => runtime::for_client(clients.run()),
        Command::Put(put) => runtime::for_client(put.run()),
        Command::Get(get) => runtime::for_client(get.run()),
        Command::Files(files) => runtime::for_client(files.run()),
        Command::Status(status) => runtime::for_client(status.run()),
        Command::Store(store) => runtime::for_client(store.run()),
        Command::Forget(forget) => runtime::for_client(forget.run()),
        Command::Backup(backup) => runtime::for_client(backup.run()),
        Command::Restore(restore) => runtime::on_this_thread(restore.run()),
        Command::Filter(filter) => filter.run(),
        Command::Topology(topology) => topology.run(),
        Command::Up(up) => runtime::on_this_thread(up.run()),
        Command::Bench(bench) => runtime::on_every_core(bench.run()),
        Command::Demand(demand) => runtime::for_client(demand.run()),
        Command::Model(model) => model.run(),
        Command::Plan(plan) => runtime::for_client(plan.run()),
        Command::Deploy(deploy) => runtime::on_this_thread(deploy.run()),
        Command::User(user) => user.run(),
        Command::Certificate(certificate) => certificate.run(),
        Command::Replay(replay) => runtime::on_this_thread(replay.run()),
        Command::Experiment(experiment) => experiment.run(),
        Command::Simulate(simulate) => simulate.run(),
        Command::Completions(completions) => completions.run(Eddy::command()),
        Command::Man(man) => man.run(Eddy::command()),
    })
}
