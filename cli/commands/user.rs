//! `eddy user`

use std::io::{self, Write};
use std::path::PathBuf;

use clap::Args;
use eddy_broker::settings;
use eddy_client::Filter;
use eddy_deploy::write_token;
use eddy_protocol::AccessToken;

use crate::outcome::{Outcome, Stop};
use crate::terminal::note;

/// Make a user: a new access token, and the entry for brokers' settings
///
/// The token goes into a file that only you can read. The entry, which holds only its hash, goes to
/// standard output. A user has only the rights that are named here.
#[derive(Args)]
#[command(after_help = "\
Example:
  eddy user ada --receive \"net = 'ak'\" --status >> broker.toml    # then SIGHUP the broker
  eddy sub --token-file ada.token")]
pub struct User {
    /// What logs call it
    name: String,
    /// It may publish the items that match this filter, or with none any item
    #[arg(long, value_name = "FILTER", num_args = 0..=1, default_missing_value = "TRUE")]
    publish: Option<String>,
    /// It may get the items that match this filter, or with none any item
    #[arg(long, value_name = "FILTER", num_args = 0..=1, default_missing_value = "TRUE")]
    receive: Option<String>,
    /// It may read status, metrics and the dashboard
    #[arg(long)]
    status: bool,
    /// It may add and remove stores, remove groups, and run `eddy forget`
    #[arg(long)]
    stores: bool,
    /// It may retract the items that match this filter, or with none any item
    #[arg(long, value_name = "FILTER", num_args = 0..=1, default_missing_value = "TRUE")]
    retract: Option<String>,
    /// It may kick other clients
    #[arg(long)]
    kick: bool,
    /// Where to write the token [default: NAME.token]
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
}

impl User {
    pub fn run(self) -> Outcome {
        let mut more = settings::MoreRights::default();
        (more.retract, more.kick) = (self.retract.as_deref().map(right).transpose()?, self.kick);
        if self.publish.is_none()
            && self.receive.is_none()
            && !self.status
            && !self.stores
            && more == Default::default()
        {
            return Err(Stop::bad_input(
                "give it a right: --publish, --receive, --status, --stores, --retract or --kick",
            ));
        }
        let token = AccessToken::from_random(rand::random());
        let user = settings::User {
            publish: self.publish.as_deref().map(right).transpose()?,
            receive: self.receive.as_deref().map(right).transpose()?,
            status: self.status,
            stores: self.stores,
            ..settings::User::new(&self.name, token.hash()).map_err(Stop::bad_input)?
        };
        let by_name = || format!("{}.token", self.name.replace(['/', '\\'], "-")).into();
        let file = self.token_file.unwrap_or_else(by_name);
        if file.exists() {
            let file = file.display();
            return Err(Stop::bad_input(format_args!(
                "{file} exists already; name another with --token-file"
            )));
        }
        write_token(&file, &token).map_err(Stop::failed)?;
        note(format_args!("the token is in {}", file.display()));
        Ok(write!(io::stdout(), "\n{}{}", user.to_toml(), more.to_toml())?)
    }
}

/// An empty filter is refused, since a variable that was never set must not grant everything.
fn right(text: &str) -> Outcome<Filter> {
    match text.trim() {
        "" => Err(Stop::bad_input("a right's filter is empty; to allow every item, leave it out")),
        "TRUE" => Ok(Filter::everything()),
        _ => Ok(Filter::parse(text)?),
    }
}
