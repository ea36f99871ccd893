//! A running broker, as the rest of its own process reaches it.

use std::sync::Arc;
use std::time::Duration;

use eddy_protocol::frame::Close;
use eddy_protocol::report::Report;
use eddy_protocol::status::{Details, Status};
use eddy_protocol::transport::{Stream, TlsError};
use eddy_protocol::{AccessToken, BrokerId, Refusal, TokenHash};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep};
use tracing::{info, warn};

use super::connection::Endpoint;
use super::hub::Hub;
use super::tls::{self, Answered, Tls, Unanswered};
use crate::Settings;
use crate::settings::{SettingsError, User};

/// What can be in a connection within the process, each way.
const PIPE_BYTES: usize = 64 << 10;

/// How long a survey waits for the slowest broker, and how often it looks.
const SURVEY_TIMEOUT: Duration = Duration::from_millis(700);
const SURVEY_POLL: Duration = Duration::from_millis(10);

/// A way to a [`Server`](super::Server), cheap to clone.
#[derive(Clone)]
pub struct Handle(pub(super) Arc<Hub>);

/// Why a broker goes on with the settings that it had.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ReloadError {
    /// The new ones do not go together.
    #[error(transparent)]
    Settings(#[from] SettingsError),
    /// A certificate or the key cannot be used.
    #[error(transparent)]
    Tls(#[from] TlsError),
    /// They turn TLS on or off.
    #[error("turning TLS on or off takes a restart")]
    TlsSwitched,
}

impl Handle {
    /// The settings that the broker was started with.
    pub fn settings(&self) -> &Settings {
        &self.0.first_settings
    }

    /// Takes on the peers, users and certificates of `new`: all of them, or on an error none.
    pub fn reload(&self, new: &Settings) -> Result<(), ReloadError> {
        new.check()?;
        let tls = Tls::load(&new.tls)?;
        let trusted = self.0.tls().map(|tls| tls.authority.clone());
        if tls.is_some() != trusted.is_some() {
            return Err(ReloadError::TlsSwitched);
        }
        let has_new_authority = tls.as_ref().map(|tls| &tls.authority) != trusted.as_ref();
        self.0.set_tls(tls);
        self.0.with_core(|core, now| {
            core.reload(now, new);
            if has_new_authority {
                core.distrust_certificates(now);
            }
        });
        let users = new.users.as_ref().map_or(0, |users| users.count());
        info!(peers = new.peers.len(), users, "reloaded");
        if new.users.is_none() && self.settings().users.is_some() {
            warn!("there are no users: nobody gets in now, but after a restart anybody will");
        }
        if self.settings().needs_restart_for(new) {
            warn!(
                "settings other than peers, users and certificates take effect at the next start"
            );
        }
        Ok(())
    }

    /// The broker's status.
    pub fn status(&self) -> Status {
        self.0.with_core(|core, _| core.status())
    }

    /// The broker's status, with its stores' holes and the brokers that are out of reach.
    pub fn status_with_details(&self) -> (Status, Details) {
        self.0.with_core(|core, _| (core.status(), core.details()))
    }

    /// Whether it takes items: it is not stopping, and its disk is not failing.
    pub fn is_accepting(&self) -> bool {
        self.0.with_core(|core, _| core.is_accepting())
    }

    /// Whether it has stopped, or is stopping, because a broker has been started on a copy of its data folder.
    pub fn is_superseded(&self) -> bool {
        self.0.with_core(|core, _| core.is_superseded())
    }

    /// The report of each broker within reach that answers in time.
    pub async fn survey(&self) -> Vec<Report> {
        self.await_survey().await;
        self.0.with_core(|core, _| core.reports())
    }

    /// As `survey`, but each report is JSON with all that its broker said, and comes with its age. This is plumbing between
    /// Eddy's own crates.
    #[doc(hidden)]
    pub async fn survey_as_json(&self) -> Vec<(Duration, Arc<str>)> {
        self.await_survey().await;
        self.0.with_core(|core, _| core.reports_as_json())
    }

    async fn await_survey(&self) {
        let deadline = Instant::now() + SURVEY_TIMEOUT;
        self.0.with_core(|core, now| core.begin_survey(now));
        while !self.0.with_core(|core, _| core.is_survey_done()) && Instant::now() < deadline {
            sleep(SURVEY_POLL).await;
        }
    }

    /// A client's connection from within the process. It has no more rights than any other.
    pub fn connect(&self, remote: &str) -> Stream {
        self.pipe(Endpoint::Local, remote)
    }

    /// A gateway's own connection, which has every right. This is plumbing between Eddy's own crates.
    #[doc(hidden)]
    pub fn connect_internal(&self, remote: &str) -> Stream {
        self.pipe(Endpoint::Internal, remote)
    }

    fn pipe(&self, endpoint: fn(Stream) -> Endpoint, remote: &str) -> Stream {
        let (near, far) = tokio::io::duplex(PIPE_BYTES);
        self.0.accept(endpoint(Box::new(far)), remote.into());
        Box::new(near)
    }

    /// Names this broker in its present run. This is plumbing between Eddy's own crates.
    #[doc(hidden)]
    pub fn own_run(&self) -> (BrokerId, u64) {
        self.0.with_core(|core, _| core.own_run())
    }

    /// Whether a broker is still in a run, or has restarted on its data folder. `None` if it is out of reach. This is plumbing
    /// between Eddy's own crates.
    #[doc(hidden)]
    pub fn is_in_run(&self, run: (BrokerId, u64)) -> Option<bool> {
        self.0.with_core(|core, _| core.is_in_run(run))
    }

    /// Shakes hands with an HTTP caller, if the broker has TLS.
    pub async fn answer_http(&self, stream: TcpStream) -> Result<Answered, Unanswered> {
        tls::answer(self.0.tls().as_ref().map(|tls| &tls.http), stream).await
    }

    /// The user whose token this is, or `None` if the broker has no users.
    pub fn identify(&self, token: &AccessToken) -> Result<Option<Arc<User>>, Close> {
        self.0.with_core(|core, _| core.identify(token))
    }

    /// The hash of a user's token that passes a test. This is plumbing between Eddy's own crates.
    #[doc(hidden)]
    pub fn find_token_hash(&self, test: impl Fn(&TokenHash) -> bool) -> Option<TokenHash> {
        self.0.with_core(|core, _| core.users()?.find_hash(test))
    }

    /// Counts and logs a refusal that was made on the broker's behalf.
    pub fn note_refusal(&self, kind: Refusal, remote: &str, reason: &str) {
        self.0.with_core(|core, now| core.note_refusal(now, kind, remote, reason));
    }
}

impl std::fmt::Debug for Handle {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Handle").finish_non_exhaustive()
    }
}
