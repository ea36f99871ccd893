//! Users' access tokens, and the administrator that every deployment starts with.

use std::path::Path;

use eddy_broker::settings::User;
use eddy_client::Filter;
use eddy_protocol::AccessToken;

use crate::error::DeployError;
use crate::secrets::write_secret;

/// Saves an access token in the form that `--token-file` reads. Only the file's owner can read it.
pub fn write_token(path: &Path, token: &AccessToken) -> Result<(), DeployError> {
    write_secret(path, &format!("{}\n", token.reveal()))
}

/// Makes the user `admin`, with the rights that brokers of every release know. Writes its token, and its entry for brokers' settings.
pub(crate) fn write_admin(token_file: &Path, users_file: &Path) -> Result<(), DeployError> {
    let token = AccessToken::from_random(rand::random());
    let (publish, receive) = (Some(Filter::everything()), Some(Filter::everything()));
    let (name, token_hash) = ("admin".into(), token.hash());
    let admin = User { name, token_hash, publish, receive, status: true, stores: true };
    write_token(token_file, &token)?;
    write_secret(users_file, &admin.to_toml())
}
