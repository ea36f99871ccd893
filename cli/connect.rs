//! How a command connects to its broker: addresses, TLS and the access token.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use eddy_broker::settings::{parse_address, parse_duration};
use eddy_client::{Authority, Builder, Client, ConnectionEvent};
use eddy_protocol::AccessToken;
use futures_util::future::try_join_all;

use crate::outcome::{Outcome, Stop};
use crate::terminal::note;

const DEFAULT_BROKER: &str = "127.0.0.1:7440";
/// How long most commands go on trying after their connection is lost.
pub const RECONNECT_FOR: Duration = Duration::from_secs(30);

#[derive(Args)]
pub struct Brokers {
    /// The broker to use. Repeat it to give others to fall back on, in order
    #[arg(
        short,
        long = "broker",
        value_name = "HOST:PORT",
        env = "EDDY_BROKER",
        default_value = DEFAULT_BROKER,
        value_delimiter = ',',
        value_parser = parse_broker
    )]
    brokers: Vec<String>,
    /// How long to go on trying after the connection is lost [default: 30s, or --wait if longer; for ever in `eddy sub`]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    reconnect_for: Option<Duration>,
    /// How long each broker has to take the connection and finish the handshake [default: 5s]
    #[arg(long, value_name = "DURATION", value_parser = parse_timeout, hide_short_help = true)]
    connect_timeout: Option<Duration>,
    /// How long looking a broker's name up may take [default: 30s]
    #[arg(long, value_name = "DURATION", value_parser = parse_timeout, hide_short_help = true)]
    lookup_timeout: Option<Duration>,
    /// Use TLS, and trust the brokers that this authority has signed for
    #[arg(long, value_name = "FILE", env = "EDDY_CA", value_parser = parse_path)]
    ca: Option<PathBuf>,
    /// A file with the access token to show. Without one, EDDY_TOKEN may hold the token itself
    #[arg(long, value_name = "FILE", env = "EDDY_TOKEN_FILE", hide_env_values = true, value_parser = parse_path)]
    token_file: Option<PathBuf>,
    /// What brokers' logs and `eddy clients` call this client
    #[arg(long, value_name = "NAME", env = "EDDY_CLIENT_NAME", hide_short_help = true)]
    client_name: Option<String>,
    /// Let the token go to another machine without TLS
    #[arg(long, hide_short_help = true)]
    insecure: bool,
}

impl Brokers {
    pub async fn connect(&self) -> Outcome<Client> {
        self.connect_for(Duration::ZERO).await
    }

    /// A client for a command that is prepared to wait so long, and so goes on reconnecting for at least as long.
    pub async fn connect_for(&self, wait: Duration) -> Outcome<Client> {
        let client = self.builder(RECONNECT_FOR.max(wait))?.connect().await?;
        report_connections(&client);
        Ok(client)
    }

    /// A client at the first of the brokers, for a command whose result would be another's at any other.
    pub async fn connect_to_first(&self) -> Outcome<Client> {
        Ok(self.builder_at(&self.brokers[..1], Duration::ZERO)?.connect().await?)
    }

    /// A client at every one of the brokers, for a command that needs them all.
    pub async fn connect_to_each(&self) -> Outcome<Vec<Client>> {
        let connect = async |address| {
            let builder = self.builder_at(std::slice::from_ref(address), Duration::ZERO)?;
            Ok::<_, Stop>(builder.connect().await?)
        };
        let mut clients = try_join_all(self.brokers.iter().map(connect)).await?;
        clients.sort_by_key(Client::broker_name);
        clients.dedup_by_key(|client| client.broker_name());
        Ok(clients)
    }

    pub fn builder(&self, reconnect_for: Duration) -> Outcome<Builder> {
        self.builder_at(&self.brokers, reconnect_for)
    }

    /// Whether the command shows a token, and so acts under a user's rights.
    pub fn has_token(&self) -> bool {
        read_token(self.token_file.as_deref().filter(|path| *path != ""))
            .is_ok_and(|token| !token.is_empty())
    }

    /// A builder for other brokers, with the same credentials.
    pub fn builder_at(&self, brokers: &[String], reconnect_for: Duration) -> Outcome<Builder> {
        let [ca, token_file] =
            [&self.ca, &self.token_file].map(|path| path.as_deref().filter(|path| *path != ""));
        let mut builder = Client::builder()
            .brokers(brokers)
            .reconnect_for(self.reconnect_for.unwrap_or(reconnect_for))
            .name(self.client_name.as_deref().unwrap_or_default())
            .access_token(&read_token(token_file)?);
        builder = self.connect_timeout.into_iter().fold(builder, Builder::connect_timeout);
        builder = self.lookup_timeout.into_iter().fold(builder, Builder::lookup_timeout);
        if let Some(file) = ca {
            builder = builder.tls(&Authority::load(file).map_err(Stop::bad_input)?);
        }
        Ok(if self.insecure { builder.insecure() } else { builder })
    }
}

/// Says on standard error when the connection is lost, when there is a new one, and why publishing or a group waits.
pub fn report_connections(client: &Client) {
    let mut events = client.events();
    tokio::spawn(async move {
        while let Some(event) = events.next().await {
            match event {
                ConnectionEvent::Connected { .. }
                | ConnectionEvent::PublishingPaused { .. }
                | ConnectionEvent::GroupWaiting { .. }
                | ConnectionEvent::GroupResumed { .. }
                | ConnectionEvent::PublishingResumed => note(event),
                ConnectionEvent::Disconnected { .. } => note(format_args!("{event}; reconnecting")),
                _ => {}
            }
        }
    });
}

/// A variable that is set to nothing counts as not set.
fn parse_broker(text: &str) -> Result<String, String> {
    parse_address(if text.is_empty() { DEFAULT_BROKER } else { text })
}

/// Unlike clap's own parser, this accepts an empty path, which then counts as not set.
fn parse_path(text: &str) -> Result<PathBuf, String> {
    Ok(text.into())
}

/// There is no flag for the token itself, since any user of a machine can read every command line.
fn read_token(file: Option<&Path>) -> Outcome<String> {
    let (place, token) = match file {
        Some(file) => {
            // A token that was given in place of its file must not be shown.
            let name = file.to_string_lossy();
            let is_token = name.starts_with("eddy_") && !file.exists();
            let place = if is_token { "--token-file".into() } else { name };
            let bad =
                |cause: &dyn std::fmt::Display| Stop::bad_input(format_args!("{place}: {cause}"));
            let bytes = std::fs::read(file).map_err(|error| bad(&error))?;
            let text = eddy_records::decode_text(&bytes).map_err(|error| bad(&error))?;
            (place.into_owned(), text)
        }
        None => ("EDDY_TOKEN".into(), std::env::var("EDDY_TOKEN").unwrap_or_default()),
    };
    let token = token.trim();
    let is_one_word = token.bytes().all(|byte| byte.is_ascii_graphic());
    if !is_one_word
        || token.len() > AccessToken::LONGEST_BYTES
        || (token.is_empty() && file.is_some())
    {
        return Err(Stop::bad_input(format_args!(
            "{place}: expected one token, as `eddy user` writes it"
        )));
    }
    Ok(token.into())
}

pub fn parse_timeout(text: &str) -> Result<Duration, String> {
    let timeout = parse_duration(text)?;
    (!timeout.is_zero()).then_some(timeout).ok_or_else(|| "expected a time above zero".into())
}
